"""What an engineer asks of a stable loop: each goal beside its limit, and the margins and speed of a process."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._base import Array
from ..analysis.closed_loop import ClosedLoop, closed_loop
from ..analysis.inversion import measured_step
from ..analysis.margins import balanced, open_loop
from ..analysis.panels import UndecidedError
from ..analysis.suprema import Path, peak, unit_gains
from ..goals.goal import Estimate, Goal
from ..goals.h2 import H2
from ..goals.hinf import Hinf
from ..goals.margins import DiskMargin, GainMargin, PhaseMargin
from ..goals.peak_response import PeakResponse
from ..goals.request import Request
from ..goals.sensitivity import Sensitivity
from ..goals.step_response import SETTLED, Overshoot
from ..goals.transient import Samples
from ..plant.plant import Plant
from ..plant.ranges import Values, in_words
from .models import models
from .worst_case import least_stable

# A bound is active, and an objective is among the worst, within this share.
ACTIVE = 0.01
# An overshoot below this is the noise of the response.
NOISE = 1e-6
# A disk margin this near 2 takes in every positive gain, and this share of the shortest time constant is no delay.
ROUNDING = 1e-10
# On data, a step response is first followed for this many radians of the crossover.
FIRST_HORIZON = 30.0
# The delay that several loops can take is a guarantee, which need not be tight: it gets this many panels of ripple.
DELAY_PANELS = 40


class GoalValue(NamedTuple):
    """A goal's unweighted value. `limit` is None for an objective; an `active` goal holds the design back.

    On an uncertain plant, `worst` has the parameters that give this value.
    """

    name: str
    value: float
    limit: float | None
    active: bool
    worst: Values | None = None


class LoopFigures(NamedTuple):
    gain_margin: float
    phase_margin: float
    delay_margin: float
    disk_margin: float
    Ms: float
    crossover: float | None
    overshoot: float
    settling_time: float


def goal_values(request: Request, estimates: Sequence[Sequence[Estimate]]) -> tuple[GoalValue, ...]:
    scales = [math.inf] * len(request.objectives) + [abs(bound.limit) for bound in request.bounds]
    each = [  # the message states an objective's error
        [found.established(scale) for found in own] for own, scale in zip(estimates, scales, strict=True)
    ]
    values = [float(np.max(own)) for own in each]
    places = [
        goal.plants[int(np.argmax(own))]._scenario if goal.plants else None
        for goal, own in zip(request.goals, each, strict=True)
    ]
    worst = max((goal.weight * value for goal, value in zip(request.objectives, values, strict=False)), default=0.0)
    limits = [None] * len(request.objectives) + [bound.limit for bound in request.bounds]
    found = []
    for goal, value, limit, place in zip(request.goals, values, limits, places, strict=True):
        level = worst / goal.weight if limit is None else limit
        stated = limit if limit is None else goal._stated(limit)
        active = bool(value >= level - ACTIVE * abs(level))
        found.append(GoalValue(repr(goal), goal._stated(value), stated, active, place and place.values))
    return tuple(found)


def worst_values(request: Request, K: Array, goals: Sequence[GoalValue]) -> dict[str, Values]:
    """Return the worst of an uncertain plant's scenarios, for stability and for each goal by its name."""
    if not (plants := [plant for plant in request.plants if plant._scenario]):
        return {}
    return {"stability": least_stable(plants, K)._scenario.values} | {
        goal.name: goal.worst for goal in goals if goal.worst
    }


def figure_goals(plants: Sequence[Plant]) -> list[Goal]:
    """Return the goals whose worst cases give the figures of a report on these uncertain plants."""
    goals: list[Goal] = []
    for plant in plants:
        if plant._model.around:
            goals += [Sensitivity(plant), *(DiskMargin([plant], signal) for signal in ("dr" if plant.nu > 1 else "r"))]
            goals += [GainMargin([plant]), PhaseMargin([plant])] if plant.nu == plant._tracked == 1 else []
            goals += [] if plant._model.data else [Overshoot([plant])]
        elif plant._has_channel:
            goals += [H2(plant), Hinf(plant)]
    return goals


def loop_figures(plants: Sequence[Plant], K: Array) -> LoopFigures | None:
    """Return the worst of each figure over the processes among these plants."""
    each = [_figures(models(plant, K)[0], K) for plant in plants if plant._model.around]
    if not each:
        return None
    table = np.array([figures._replace(crossover=figures.crossover or math.inf) for figures in each])
    least, most = (LoopFigures._make(row.tolist()) for row in (table.min(axis=0), table.max(axis=0)))  # keeping NaN
    slowest = None if least.crossover == math.inf else least.crossover
    return least._replace(Ms=most.Ms, crossover=slowest, overshoot=most.overshoot, settling_time=most.settling_time)


def _figures(process: Plant, K: Array) -> LoopFigures:
    try:
        return _established(process, K)
    except (np.linalg.LinAlgError, UndecidedError):  # it is stable, but only exact arithmetic can tell
        return LoopFigures._make([math.nan] * len(LoopFigures._fields))


def _established(process: Plant, K: Array) -> LoopFigures:
    loop, none = closed_loop(process, K), np.zeros(0)

    def stated(goal: DiskMargin | GainMargin | PhaseMargin | Sensitivity) -> float:
        return goal._stated(goal._value(process, K, none).established())

    if process.nu == process._tracked == 1:
        disk, frequencies = stated(DiskMargin([process])), unit_gains(loop)[0]
        delays = (np.angle(open_loop(loop, frequencies)) + math.pi) / frequencies
        margins = stated(GainMargin([process])), stated(PhaseMargin([process])), float(delays.min(initial=math.inf))
    else:
        disk = float(np.min([stated(DiskMargin([process], signal)) for signal in "dr"]))
        gain = math.inf if disk >= 2 - ROUNDING else (2 + disk) / (2 - disk)
        margins = gain, math.degrees(2 * math.atan(disk / 2)), _safe_delay(loop)
    if not (loop.dt or loop.data) and loop.loop_gain(1j * loop.grid(1)[-1:])[0] >= 1:
        margins = *margins[:2], 0.0  # any delay at all meets a gain above 1
    errors = np.arange(min(process._tracked, process.nu))
    t, e, whole = step_response(process, K, errors, errors, (-SETTLED, SETTLED))
    e = e[errors, errors]
    step = (float(-e.min()) if e.min() < -NOISE else 0.0, _settling(t, e, loop.dt)) if whole else (math.nan, math.nan)
    return LoopFigures(*margins, disk, stated(Sensitivity(process)), _crossover(loop), *step)


def step_response(process: Plant, K: Array, z: Array, w: Array, levels: tuple[float, ...] = ()) -> Samples:
    loop = closed_loop(process, K)
    if loop.data:
        horizon = FIRST_HORIZON / (_crossover(loop) or np.median(loop.data.frequencies))
        return Samples(*measured_step(loop, z, w, horizon))
    return PeakResponse(process, inputs=w.tolist(), outputs=z.tolist())._own(process, K).response(loop, levels)


def _settling(t: Array, errors: Array, dt: float) -> float:
    sizes = np.abs(errors).max(axis=0)
    last = np.flatnonzero(sizes > SETTLED).max(initial=-1)
    if last in (-1, len(t) - 1):
        return 0.0 if last < 0 else math.inf
    time = float(np.interp(SETTLED, sizes[[last + 1, last]], t[[last + 1, last]]))
    return dt * math.ceil(time / dt) if dt else time


def _crossover(loop: ClosedLoop) -> float | None:
    """Return the highest frequency at which the largest loop gain falls through 1."""
    frequencies, falling = unit_gains(loop)
    return float(frequencies[falling].max()) if falling.any() else None


def _safe_delay(loop: ClosedLoop) -> float:
    """Return a delay that every input may get, by the small-gain theorem and ``|exp(-jwt) - 1| <= w t``."""
    ny, inputs = loop.plant._tracked, np.arange(loop.plant.nu)
    path = Path(2 * ny + inputs, ny + inputs, lambda s, M: s[:, None, None] * M, scaled=balanced)
    found = peak(loop, path, DELAY_PANELS)
    if found.upper * ROUNDING > np.abs(loop.features).max():  # the loop gain never falls off
        return 0.0
    return 1 / found.upper if found.upper else math.inf


def figure_rows(
    goals: Sequence[GoalValue], figures: LoopFigures | None, worst: dict[str, Values], single: bool
) -> Iterator[tuple[str, str]]:
    """Yield the lines of a summary."""
    if len(goals) > 1 or any(goal.limit is not None for goal in goals):
        width = max(len(goal.name) for goal in goals)
        several = sum(goal.limit is None for goal in goals) > 1
        roles = [
            "minimised" + ", active" * (goal.active and several)
            if goal.limit is None
            else f"limit {goal.limit:.4g}" + ", active" * goal.active
            for goal in goals
        ]
        lines = (f"{goal.name:{width}}  {goal.value:<10.4g}{role}\n" for goal, role in zip(goals, roles, strict=True))
        yield "goals", "".join(lines)
    if worst:
        width = max(map(len, worst))
        yield "worst case", "".join(f"{name:{width}}  {in_words(values, 4)}\n" for name, values in worst.items())
    if figures is None:
        return
    gain, phase, delay, disk, Ms, crossover, overshoot, settling = figures
    margins = f"gain {gain:.3g}, phase {phase:.1f} degrees, delay {delay:.3g}, disk {disk:.3g}"
    yield "margins", margins if single else f"{margins}; each holds for all the loops at once"
    yield "sensitivity", f"Ms {Ms:.4g}" + (f", crossover at {crossover:.4g} rad per unit time" if crossover else "")
    settles = f"within 2 % from time {settling:.4g}" if settling < math.inf else "never stays within 2 %"
    step = f"overshoot {100 * overshoot:.1f} %, {settles}"
    yield "setpoint step", "not established: it rings too long to follow" if math.isnan(overshoot) else step
    if math.isnan(gain + phase + delay + disk + Ms + (crossover or 0)):
        yield "", "A figure given as nan could not be established."
