"""The speeds at which the loop must act, which set the units of the search."""

from __future__ import annotations

import itertools
import math
from contextlib import suppress
from typing import cast

import numpy as np
import scipy

from .._base import EPSILON, Array, Deadline
from ..analysis.region import stability_edge
from ..analysis.riccati import MOST_RICCATI_STATES, state_feedback
from ..analysis.rounding import ROUNDING_MARGIN, balanced_blocks, pole_errors
from ..analysis.spectrum import eigenvalues
from ..goals.request import Request
from ..plant.conditioning import conditioned
from ..plant.loop import Loop
from ..plant.plant import dense
from ..plant.scaling import looped, natural_units, pass_band

# Speeds this many times apart belong to different time scales.
GAP = 1e3
# Two scales nearer than this factor are searched as one.
SAME_SCALE = 5.0
MOST_SCALES = 4
# Rounding splits a multiple pole at the origin by less than this share of its matrix's size.
SPLIT_INTEGRATOR = 1e-3
# A Riccati design has left a pole alone if it moved by less than this share of its speed.
UNMOVED = 1e-3
# The slowest scale comes first among those whose poles moved by this much in all.
FULLY_MOVED = 0.5


def rates(request: Request, deadline: Deadline) -> list[float]:
    """Return the speeds worth searching at, the likeliest first. In discrete time a speed is |z - 1|, at most 1.

    Of many plants, only those count for which there is time.
    """
    found = _passed(request, _plants_rates(request, deadline), deadline)
    # The equations are posed in the units of some scale, and may fail in those of the wrong one.
    designed = next(filter(None, (_designed_rates(request, rate, deadline) for rate in found)), [])
    found = _passed(request, designed, deadline) + found
    lagging = [speed for plant in deadline.during(request.plants) if (speed := plant._model.speed)]
    if lagging:  # the poles of a model that only stands in are no guide
        found = [min(lagging) * (request.dt or 1), *found * all(plant._model.exact for plant in request.plants)]
    step, regions = request.dt or 1, [region for each in request.regions for region in each]
    slowest = step * max(region.decay for region in regions)
    fastest = min(step * min(region.max_frequency or math.inf for region in regions), 1.0 if request.dt else math.inf)
    distinct: list[float] = []
    for rate in (min(max(rate, slowest), fastest) for rate in found):
        if all(max(rate / other, other / rate) > SAME_SCALE for other in distinct):
            distinct.append(rate)
    return distinct[:MOST_SCALES]


def _passed(request: Request, speeds: list[float], deadline: Deadline) -> list[float]:
    """Lower each speed to one that every plant passes."""
    for loop in (Loop.of(conditioned(plant), channel=False) for plant in deadline.during(request.plants)):
        speeds = [pass_band(*loop[:3], loop.discrete, speed) for speed in dict.fromkeys(speeds)]
    return speeds


def clear_poles(A: Array, discrete: bool) -> Array:
    """Return the poles less those that only rounding tells from integrators; in discrete time, as z - 1."""
    found, motion = [], A - discrete * np.eye(len(A))
    for block, terms in balanced_blocks(motion, np.abs(A) + discrete * np.eye(len(A))):
        poles, errors = pole_errors(block, terms)
        noise = np.minimum(errors, SPLIT_INTEGRATOR * np.abs(block).max() + ROUNDING_MARGIN * terms.max())
        found.append(poles[np.abs(poles) > noise])
    poles = np.concatenate(found)
    return poles[np.abs(poles) > ROUNDING_MARGIN * max(np.abs(poles).max(initial=0), _link(motion))]


def _link(A: Array) -> float:
    """Return the typical coupling between states: the only speed that a chain of integrators has."""
    links = np.abs(A[(A != 0) & ~np.eye(len(A), dtype=bool)])
    return float(np.exp(np.log(links).mean())) if len(links) else 0.0


def _plants_rates(request: Request, deadline: Deadline) -> list[float]:
    """Begin with the slowest scale that reaches every unstable pole: anything much faster is negligible."""
    poles, links, count, discrete = [], [], 0, bool(request.dt)
    for plant in map(conditioned, deadline.during(request.plants)):
        A, inside = dense(plant.A), looped(plant.A, plant.B, plant.C)
        inside |= not inside.any()
        count += inside.sum()
        poles.append(clear_poles(A[np.ix_(inside, inside)], discrete))
        links.append(_link(A[np.ix_(inside, inside)]) or 1.0)
    every = np.concatenate(poles)
    if not len(every):
        return links
    speeds = np.abs(every)
    # An undamped pole must be moved too, on whichever side of the boundary rounding puts it.
    unstable = stability_edge(discrete).excess(every + discrete) > -math.sqrt(EPSILON) * speeds
    groups = _groups(speeds, np.ones(len(speeds)))
    first = next(rate for rate, _, top in groups if top >= speeds[unstable].max(initial=0))
    means = [rate for rate, _, _ in groups]
    # An integrator has no speed of its own, so a loop around it may act between two scales.
    between = [math.sqrt(a * b) for a, b in itertools.pairwise(means)] if len(every) < count else []
    return [first, *means, *between]


def _designed_rates(request: Request, rate: float, deadline: Deadline) -> list[float]:
    """Return the speeds of the poles that the best state feedback moves, or else the best observer."""
    speeds, moves = [], []
    for plant in deadline.during(
        plant for goal in request.goals if goal._subject == "channel" for plant in goal.plants
    ):
        if plant.nx > MOST_RICCATI_STATES or plant._model.around or deadline.expired:
            continue
        loop = Loop.of(conditioned(plant))
        units = natural_units(loop.A, loop.B, loop.C, loop.discrete, rate)
        loop = loop.scaled(units.states).in_signals(units.controls, units.measurements)
        for side in (loop, loop.dual()):
            with suppress(np.linalg.LinAlgError):
                placed = eigenvalues(side.A + side.B @ state_feedback(side)) - loop.discrete
                speeds.append(np.abs(placed))
                moves.append(_moves(eigenvalues(side.A) - loop.discrete, placed))
                break
    moved = np.concatenate([[], *moves]) > UNMOVED
    if not moved.any():
        return []
    groups = _groups(np.concatenate(speeds)[moved], np.concatenate(moves)[moved])
    return [rate for rate, _, _ in sorted(groups, key=lambda group: -min(group[1], FULLY_MOVED))]


def _moves(before: Array, after: Array) -> Array:
    """Return how far feedback has moved each pole, relatively, and at most 1.

    Almost no feedback moves a sensitive pole, so the move counts only as far as the loop has gain at that speed.
    """
    speeds = np.abs(after)
    shifts = np.minimum(np.abs(after[:, None] - before) / speeds[:, None], 1)
    points = speeds[:, None] * np.exp(1.2j)
    loop_gains = np.abs(np.prod((points - after) / (points - before), axis=1) - 1)
    return cast(Array, shifts[scipy.optimize.linear_sum_assignment(shifts)] * np.fmin(loop_gains, 1) ** 2)


def _groups(speeds: Array, weights: Array) -> list[tuple[float, float, float]]:
    """Return each time scale's mean speed, its weight and its top speed, from the slowest on."""
    order = np.argsort(speeds)
    parts = np.split(order, 1 + np.flatnonzero(speeds[order][1:] > GAP * speeds[order][:-1]))
    means = [float(np.exp(np.average(np.log(speeds[part]), weights=weights[part]))) for part in parts]
    return [(mean, weights[part].sum(), speeds[part].max()) for mean, part in zip(means, parts, strict=True)]
