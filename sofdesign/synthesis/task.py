"""Turn a request into what the search works on: scaled loops, one parameter vector, and stages."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.measures import EntrySize, Norm, PoleExcess
from ..analysis.region import Disc, HalfPlane, Region, edges
from ..plant.controller import LINEAR_TOLERANCE, Controller
from ..plant.loop import Loop
from ..plant.plant import Plant, dense
from ..plant.scaling import Units, natural_units
from ..plant.structure import controller
from ..solver.common import Array
from .goals import H2, Abscissa, GainNorm, Goal
from .request import Request
from .stage import Limit, Stage, Term

# `stabilize` goes on until the poles are this share of the plant's typical speed inside the boundary.
# A user who states a decay rate has chosen the margin, and gets only a little more.
USEFUL_MARGIN, EXTRA_MARGIN = 0.25, 0.02
# When a later stage follows, the poles need only get inside: more margin may cost a gain that spoils a norm.
PASSING_MARGIN = 1e-4
# Poles nearer the boundary than this share of the typical speed do not count as inside.
LEAST_MARGIN = 1e-8
# Other tools read a real part above -1e-9 as zero, so the margin is at least this, unless the plant is that slow.
ABSOLUTE_MARGIN, SLOW_PLANT = 2e-9, 1e-5
# The search keeps this far, relatively, inside a bound on a norm, so that recomputing it cannot break the bound.
BOUND_MARGIN = 1e-7
# A pole this many times faster than the plant's typical one is as good as infinitely fast.
FASTEST_POLE = 1e4


@dataclass(frozen=True)
class Task:
    """`rate` is a typical pole speed, `states` the largest closed-loop order, `margin` the least stability margin."""

    controller: Controller
    stages: tuple[Stage, ...]
    rate: float
    states: int
    margin: float
    discrete: bool

    @property
    def optimises(self) -> bool:
        return self.stages[-1].name == "objective"


def controller_loop(shape: tuple[int, ...], order: int, discrete: bool) -> Loop:
    """Return the loop whose closed-loop poles are the controller's own."""
    bare = Plant(np.zeros((order, order)), np.eye(order, shape[0]), np.eye(shape[1], order), dt=discrete)
    return Loop.of(bare)


def compile_task(request: Request, order: object, structure: object, gain_bound: ArrayLike | None) -> Task:
    each = [natural_units(dense(p.A), dense(p.B), dense(p.C), bool(p.dt)) for p in request.plants]
    controls, measurements, rate = (
        np.exp(np.mean([np.log(getattr(units, name)) for units in each], axis=0))
        for name in ("controls", "measurements", "rate")
    )
    rate = min(float(rate), 1.0) if request.dt else float(rate)
    fastest = min(region.max_frequency or math.inf for regions in request.regions for region in regions)
    K = controller(Units(np.ones(0), controls, measurements, rate), request.dt, order, structure, gain_bound, fastest)
    goals = [*request.objectives, *(bound.goal for bound in request.bounds)]
    if structure is None and gain_bound is None:
        K = replace(K, shift=_removable_feedthrough(request, goals, K.order))
    if request.dt and K.order and structure is None and gain_bound is None:
        # In discrete time a slow controller state has its pole near 1, and the search should start there.
        start = (1 - rate) * np.pad(np.eye(K.order), [(0, len(controls)), (0, len(measurements))])
        K = replace(K, offset=start)

    def loop(plant: Plant, *, channel: bool = True) -> Loop:
        full = Loop.of(plant, K.order, channel=channel).scaled(
            np.r_[np.ones(K.order), each[request.index(plant)].states]
        )
        return full if K.shift is None else full._replace(D=None)

    for goal in goals:
        for plant in goal.plants if isinstance(goal, H2) and not request.dt else ():
            K = _without_feedthrough(K, loop(plant), goal)
    margin = max(LEAST_MARGIN * rate, min(ABSOLUTE_MARGIN, SLOW_PLANT * rate))

    def terms(goal: Goal, weight: float) -> list[Term]:
        plants = goal.plants or request.plants[:1]
        return [Term(goal._measure(loop(p, channel=not isinstance(goal, Abscissa)), margin), weight) for p in plants]

    poles, plain = _pole_measures(request, K, [loop(plant, channel=False) for plant in request.plants])
    bounded = [term for b in request.bounds if not isinstance(b.goal, Abscissa) for term in terms(b.goal, 1 / b.limit)]
    bounded += _tied_entries(K)
    objective = [term for goal in request.objectives for term in terms(goal, goal.weight)]
    stated = any(region.decay for regions in request.regions for region in regions)
    last = not bounded and not objective
    enough = -rate * ((EXTRA_MARGIN if stated else USEFUL_MARGIN) if last else PASSING_MARGIN)
    stages = [Stage("poles", tuple(map(Term, poles)), passing=-margin, enough=enough)]

    def pole_limits(active: list[Goal]) -> list[Limit]:
        """A norm is infinite on an unstable loop, and so keeps its plant stable without a limit."""
        guarded = {request.index(p) for goal in active if not isinstance(goal, Abscissa) for p in goal.plants}
        return [Limit(measure, -margin, rate) for i, measure in enumerate(poles) if i not in guarded & plain]

    if bounded:
        limits = pole_limits([bound.goal for bound in request.bounds])
        stages.append(Stage("bounds", tuple(bounded), tuple(limits), passing=1 - BOUND_MARGIN, enough=0.95))
    if objective:
        limits = [Limit(term.measure, (1 - BOUND_MARGIN) / term.weight, 1 / term.weight) for term in bounded]
        if not (len(goals) == 1 and isinstance(goals[0], Abscissa) and len(plain) == len(poles) == len(objective)) or (
            request.gain_penalty
        ):
            limits += pole_limits(goals)
        floor = 0.0 if request.dt or any(isinstance(t.measure, Norm) for t in objective) else -FASTEST_POLE * rate
        origin = objective[0].weight if request.dt and all(isinstance(g, Abscissa) for g in request.objectives) else 0.0
        stages.append(
            Stage("objective", tuple(objective), tuple(limits), request.gain_penalty, math.inf, floor, origin)
        )
    return Task(K, tuple(stages), rate, max(plant.nx for plant in request.plants) + K.order, margin, bool(request.dt))


def _pole_measures(request: Request, K: Controller, loops: list[Loop]) -> tuple[list[PoleExcess], set[int]]:
    """Return a measure for each plant, then one for the controller; and the plants that need only be stable."""
    wanted = [[edge for region in regions for edge in edges(region, request.dt)] for regions in request.regions]
    for bound in request.bounds:
        if isinstance(bound.goal, Abscissa):
            if request.dt and bound.limit <= 0:
                raise ValueError(f"{bound} is empty: in discrete time it bounds the spectral radius, which is positive")
            for plant in bound.goal.plants:
                wanted[request.index(plant)].append(Disc(bound.limit) if request.dt else HalfPlane(bound.limit))
    plain = {i for i, found in enumerate(wanted) if found == edges(Region(), request.dt)}
    measures = [PoleExcess(loop, list(dict.fromkeys(found))) for loop, found in zip(loops, wanted, strict=True)]
    if request.controller_regions and K.order:
        if K.pid is not None and np.any(np.asarray(K.pid.Ki) != 0):
            raise ValueError("StableController cannot hold for a PID, whose integrator is not stable; use PID(Ki=0)")
        own = [edge for region in request.controller_regions for edge in edges(region, request.dt)]
        measures.append(PoleExcess(controller_loop(K.offset.shape, K.order, bool(request.dt)), own))
    return measures, plain


def _removable_feedthrough(request: Request, goals: list[Goal], order: int) -> Array | None:
    """Return D if a change of gain removes it: all plants share it, and nothing is asked of K itself."""
    D = dense(request.plants[0].D)
    if request.gain_penalty or request.controller_regions or any(isinstance(goal, GainNorm) for goal in goals):
        return None
    return np.pad(D, (order, 0)) if D.any() and all(np.array_equal(D, dense(p.D)) for p in request.plants) else None


def _without_feedthrough(K: Controller, loop: Loop, goal: Goal) -> Controller:
    """Keep the gains that leave no direct path from w to z, as a continuous-time H2 norm needs."""
    left, right, target = loop.D12, loop.D21, -loop.D11
    if loop.D is not None and left.any() and right.any():
        # The condition is on inv(I - K D) K. Fixing its product with D21 or D12 makes it linear in K.
        if np.linalg.matrix_rank(right) == len(right):
            part = target @ np.linalg.pinv(right)
            reachable = np.allclose(part @ right, target, rtol=0, atol=LINEAR_TOLERANCE * np.abs(target).max())
            linear = left + part @ loop.D, np.eye(len(right)), part
        else:
            part = np.linalg.pinv(left) @ target
            reachable = np.allclose(left @ part, target, rtol=0, atol=LINEAR_TOLERANCE * np.abs(target).max())
            linear = np.eye(len(part)), right + loop.D @ part, part
        restricted = K.restricted(*linear) if reachable else None
    else:
        restricted = K.restricted(left, right, target)
    if restricted is None:
        raise ValueError(
            f"{goal} is infinite for every allowed gain, because none cancels the feedthrough D11 + D12 K D21; "
            "filter w or z so that D11 = 0, or use an H-infinity goal"
        )
    return restricted


def _tied_entries(K: Controller) -> list[Term]:
    """Return the gain bound on parameters that follow from others, where it cannot be a simple box."""
    tied = np.setdiff1d(np.flatnonzero(np.isfinite(K.limit)), K.independent)
    tied = tied[K.span[tied].any(axis=1) | (np.abs(K.origin[tied]) > K.limit[tied])]
    if not len(tied):
        return []
    readers = np.linalg.pinv(K.directions.reshape(len(K.limit), math.prod(K.offset.shape))).T[tied]
    rows = (readers / K.limit[tied, None]).reshape(-1, *K.offset.shape)
    return [Term(EntrySize(rows, -np.tensordot(rows, K.offset, 2)))]
