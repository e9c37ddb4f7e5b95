"""Turn a request into what the search works on: scaled loops, one parameter vector, and stages."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from .._base import EPSILON, Array, Deadline
from ..analysis.region import Edge, Region, edges, stability_edge
from ..analysis.rounding import ROUNDING_MARGIN, worst_excess
from ..analysis.spectrum import eigenvalues
from ..goals.gain_norm import EntrySize
from ..goals.goal import Goal, Site
from ..goals.measure import Measure
from ..goals.poles import PoleExcess
from ..goals.request import Request
from ..goals.stability import pole_excess
from ..plant.conditioning import conditioned
from ..plant.loop import Loop
from ..plant.plant import Plant, dense
from ..plant.scaling import Units, looped, natural_units
from ..plant.structures.controller import Controller, Structure
from ..plant.structures.named import NamedMap
from ..plant.structures.pattern import shaped
from ..plant.structures.states import padded
from .scales import clear_poles, rates
from .stage import Limit, Point, Stage, Term
from .textbook import textbook_gains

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
# No parameter may pass this many natural units.
LARGEST_PARAMETER = 1e8
# Named parameters are drawn this often, to find a first gain.
DRAWS = 40
# Finding the speeds, the units and a first gain may each take this share of the remaining time.
SET_UP_SHARE = 0.3


@dataclass(frozen=True)
class Task:
    """What a start works on.

    `scales` holds the units for each speed at which the loop may have to act, and theta is in the first of them.
    `states` is the largest closed-loop order, `margin` the least stability margin, and `loop` the first plant's.
    With `any_states`, nothing depends on the coordinates of the controller's states. `goals` has the measure of each
    goal on each of its plants. `gentle` is a textbook gain for a process, or a draw of named parameters, if one places
    the poles.
    """

    controller: Controller
    stages: tuple[Stage, ...]
    scales: tuple[Units, ...]
    states: int
    margin: float
    dt: float
    loop: Loop
    any_states: bool
    goals: tuple[list[Measure], ...]
    gentle: Array | None = None

    @property
    def rate(self) -> float:
        return self.scales[0].rate

    @cached_property
    def _factors(self) -> Array:
        """For each scale, its unit of each entry of theta."""
        sizes = np.array([self.controller.sizes(units, self.dt)[self.controller.independent] for units in self.scales])
        return cast(Array, sizes / sizes[0])

    @cached_property
    def reach(self) -> Array:
        """The limit on |theta| beyond which the closed loop loses the plant's own digits at every scale."""
        return cast(Array, LARGEST_PARAMETER * self._factors.max(axis=0))

    def at_scale(self, index: int) -> tuple["Task", Array]:
        """Return the task in the units of another scale, and the factors that bring its theta back."""
        if not index:
            return self, self._factors[0]
        controller = replace(self.controller, span=self.controller.span * self._factors[index])
        scales, factors = self.scales[index:] + self.scales[:index], self._factors[index]
        gentle = None if self.gentle is None else self.gentle / factors
        return replace(self, controller=controller, scales=scales, gentle=gentle), factors

    @property
    def optimises(self) -> bool:
        return self.stages[-1].name == "objective"

    @property
    def audited(self) -> bool:
        """Whether every careful value is a true one."""
        return all(measure.audited for stage in self.stages for measure in stage.measures)

    @property
    def has_channel(self) -> bool:
        return any(term.measure.channel() for stage in self.stages for term in stage.terms)

    def meets(self, point: Point) -> bool:
        return point.stage == len(self.stages) - 1 and point.value <= self.stages[-1].passing

    def point(self, theta: Array, *, careful: bool = True) -> Point:
        """Return a gain as it stands, in the last stage that it reaches."""
        K, point = self.controller.loop_gain(theta), None
        for number, stage in enumerate(self.stages):
            value = stage.value(K) if careful else stage.quick_value(K)
            if point is None or value < math.inf:
                point = Point(theta, number, value, "initial", checked=careful)
            if not value <= stage.passing:
                break
        assert point is not None
        return point

    def theta(self, K: Array) -> Array:
        """Return the allowed parameters nearest to K, which may be of lower order."""
        if isinstance(self.controller, NamedMap):
            return self.controller.theta(K)
        theta, idle = self._padded(K, self.rate), len(self.controller.offset) - len(K)
        if idle > 0 and self.optimises and self.stages[-1].poles_only:  # the idle poles must not be the slowest
            with suppress(np.linalg.LinAlgError):
                poles = eigenvalues(self.loop.bare(idle).closed(self.controller.loop_gain(theta)[idle:, idle:]).A)
                decay = -np.log(np.abs(poles).max() + EPSILON**2) if self.dt else -poles.real.max()
                return self._padded(K, max(self.rate, 2 * decay))
        return theta

    def _padded(self, K: Array, speed: float) -> Array:
        K = padded(K, self.controller.order, replace(self.scales[0], rate=speed), self.dt)
        return self.controller.theta(shaped("initial", K, self.controller.offset.shape))


def controller_loop(shape: tuple[int, ...], order: int, discrete: bool) -> Loop:
    """Return the loop whose closed-loop poles are the controller's own."""
    bare = Plant(np.zeros((order, order)), np.eye(order, shape[0]), np.eye(shape[1], order), dt=discrete)
    return Loop.of(bare)


def compile_task(
    request: Request, structure: Structure, gain_bound: ArrayLike | None, deadline: Deadline | None = None
) -> Task:
    """The plants for which the time does not suffice keep the units of their states."""
    deadline = deadline or Deadline(math.inf)
    structure._require_room(request.plants[0].nu, request.plants[0].ny)
    speeds, loops, each = rates(request, deadline.share(SET_UP_SHARE)), [], []
    for plant in deadline.share(SET_UP_SHARE).during(request.plants):
        loops.append(loop := Loop.of(conditioned(plant), channel=False))
        each.append([natural_units(*loop[:3], loop.discrete, rate) for rate in speeds])
    scales = tuple(map(_common_units, zip(*each, strict=True)))
    states = [units[0].states for units in each] + [np.ones(plant.nx) for plant in request.plants[len(each) :]]
    fastest = min(region.max_frequency or math.inf for regions in request.regions for region in regions)
    K = structure._controller(scales[0], request.dt, gain_bound, fastest)
    scales = scales[:1] if isinstance(K, NamedMap) else scales
    if K.unconstrained:
        K = replace(K, shift=_removable_feedthrough(request, K.order))
    posed = _Posed(request, K, states, scales[0].rate, _least_margin(loops, speeds), max(speeds))
    for goal in request.goals:
        for plant in goal.plants:
            posed.K = goal._restrict(posed.K, posed.site(plant))
    order = max(plant.nx for plant in request.plants) + K.order
    loop, any_states = posed.loop(request.plants[0], channel=False), K.unconstrained and not request.reads_gain
    task = Task(posed.K, posed.stages(), scales, order, posed.margin, request.dt, loop, any_states, posed.goals)
    return (
        replace(task, gentle=_gentle(task, request.plants[0], deadline.share(SET_UP_SHARE))) if posed.K.size else task
    )


def _gentle(task: Task, plant: Plant, deadline: Deadline) -> Array | None:
    """Return the best suggested gain that places the poles; among those that are good enough, the first."""
    controller, rng = task.controller, np.random.default_rng(0)
    for lead in (False, True) if plant._model.around or controller.drawn_only else ():
        gains: Iterable[Array] = (controller.drawn(rng) for _ in range(DRAWS))
        if plant._model.around and plant._model.feedback and not controller.drawn_only:
            gains = textbook_gains(plant._model.feedback, controller, task.scales[0], lead=lead)
        points = []
        for theta in deadline.during(gains):
            points.append(task.point(theta, careful=False))
            if task.optimises and task.meets(points[-1]) and not controller.drawn_only:  # the slower ones are worse
                break
        if placed := [point for point in points if point.stage or point.value <= task.stages[0].passing]:
            return min(placed, key=lambda at: (-at.stage, max(at.value, task.stages[at.stage].enough))).theta
    return None


def _least_margin(loops: list[Loop], speeds: list[float]) -> float:
    """Ask for no more than a stable pole of the plant has already, since it may be one that no gain moves."""
    margin = max(LEAST_MARGIN * speeds[0], min(ABSOLUTE_MARGIN, SLOW_PLANT * max(speeds)))
    for loop in loops:
        edge, apart = stability_edge(loop.discrete), loop.part(~looped(loop.A, loop.B, loop.C)).A
        clear = -edge.excess(clear_poles(loop.A, loop.discrete) + loop.discrete)
        own = np.r_[clear[clear > ROUNDING_MARGIN * max(speeds)], -edge.excess(np.linalg.eigvals(apart))]
        margin = min(margin, float(own[own > 0].min(initial=math.inf)) / 2)
    return margin


def _common_units(each: Sequence[Units]) -> Units:
    controls, measurements = (
        np.exp(np.mean([np.log(getattr(units, name)) for units in each], axis=0))
        for name in ("controls", "measurements")
    )
    return Units(np.ones(0), controls, measurements, each[0].rate)


@dataclass
class _Posed:
    """A request on scaled loops."""

    request: Request
    K: Controller
    units: list[Array]  # of each plant's states
    rate: float
    margin: float
    fastest_rate: float

    def loop(self, plant: Plant, *, channel: bool = True) -> Loop:
        states = np.r_[np.ones(self.K.order), self.units[self.request.index(plant)]]
        full = Loop.of(conditioned(plant), self.K.order, channel=channel).scaled(states)
        if plant._model.uses is not None:
            foreign = plant._model.foreign_states(self.K.loop_gain(self.K.arbitrary(np.random.default_rng(0))))
            full = full.idling(np.flatnonzero(foreign), 0.0 if plant.dt else -FASTEST_POLE * self.fastest_rate)
        return full if self.K.shift is None else full._replace(D=None)

    def site(self, plant: Plant, *, channel: bool = True) -> Site:
        return Site(plant, self.loop(plant, channel=channel), self.margin, self.rate)

    def stages(self) -> tuple[Stage, ...]:
        request = self.request
        places = enumerate(request.bounds, len(request.objectives))
        bounds = {place: bound for place, bound in places if self.goals[place]}
        bounded = [term for place, bound in bounds.items() for term in self._terms(place, 1 / bound._aim)]
        bounded += _tied_entries(self.K)
        stages = [self._pole_stage(last=not bounded and not request.objectives)]
        if bounded:
            limits = self._pole_limits([bound.goal for bound in bounds.values()])
            stages.append(Stage("bounds", tuple(bounded), tuple(limits), passing=1 - BOUND_MARGIN, enough=0.95))
        return (*stages, self._objective_stage(bounded)) if request.objectives else tuple(stages)

    @cached_property
    def goals(self) -> tuple[list[Measure], ...]:
        """A bound that amounts to a region for the poles has none."""
        request = self.request
        regions = [None] * len(request.objectives) + [b.goal._edge(b.limit, request.dt) for b in request.bounds]
        return tuple(
            [goal._measure(self.site(p, channel=goal._subject == "channel")) for p in self._plants(goal) if not region]
            for goal, region in zip(request.goals, regions, strict=True)
        )

    def _plants(self, goal: Goal) -> Sequence[Plant]:
        return goal.plants or self.request.plants[:1]

    def _terms(self, place: int, weight: float) -> list[Term]:
        pairs = zip(self.goals[place], self._plants(self.request.goals[place]), strict=True)
        return [Term(measure, weight, self.request.index(plant)) for measure, plant in pairs]

    def _edges(self, index: int) -> list[Edge]:
        request = self.request
        own = [edge for region in request.regions[index] for edge in edges(region, request.dt)]
        return list(dict.fromkeys([*own, *request.edges(index)]))

    @cached_property
    def _poles(self) -> list[Measure]:
        """A measure for each plant, then one for the controller."""
        request, K, measures = self.request, self.K, []
        for i, plant in enumerate(request.plants):
            site, wanted = self.site(plant, channel=False), self._edges(i)
            measures.append(pole_excess(site._replace(loop=_movable(site.loop, wanted)), wanted))
        if request.controller_regions and K.order:
            K.require_stable_states()
            own = [edge for region in request.controller_regions for edge in edges(region, request.dt)]
            measures.append(PoleExcess(controller_loop(K.offset.shape, K.order, bool(request.dt)), own))
        return measures

    @cached_property
    def _plain(self) -> set[int]:
        """The plants that need only be stable."""
        stable = edges(Region(), self.request.dt)
        return {i for i in range(len(self.request.plants)) if self._edges(i) == stable}

    def _pole_stage(self, *, last: bool) -> Stage:
        stated = any(region.decay for regions in self.request.regions for region in regions)
        enough = -self.rate * ((EXTRA_MARGIN if stated else USEFUL_MARGIN) if last else PASSING_MARGIN)
        return Stage("poles", tuple(map(Term, self._poles)), passing=-self.margin, enough=enough)

    def _pole_limits(self, active: list[Goal]) -> list[Limit]:
        """A norm is infinite on an unstable loop, and so keeps its plant stable without a limit."""
        guarded = {self.request.index(p) for goal in active if goal._subject == "channel" for p in goal.plants}
        return [
            Limit(each, -self.margin, self.rate) for i, each in enumerate(self._poles) if i not in guarded & self._plain
        ]

    def _objective_stage(self, bounded: list[Term]) -> Stage:
        request, subjects = self.request, {goal._subject for goal in self.request.objectives}
        terms = [term for place, goal in enumerate(request.objectives) for term in self._terms(place, goal.weight)]
        limits = [Limit(term.measure, (1 - BOUND_MARGIN) / term.weight, 1 / term.weight) for term in bounded]
        # Lowering the abscissa of every plant keeps them all stable.
        only_abscissa = len(request.goals) == 1 and subjects == {"poles"} and not request.gain_penalty
        if not (only_abscissa and len(self._plain) == len(self._poles) == len(terms)):
            limits += self._pole_limits(request.goals)
        floor = 0.0 if request.dt or "channel" in subjects else -FASTEST_POLE * self.fastest_rate
        return Stage("objective", tuple(terms), tuple(limits), request.gain_penalty, math.inf, floor, request.origin)


def _movable(loop: Loop, wanted: list[Edge]) -> Loop:
    """Leave out the states that the loop does not pass through, if their poles are where they should be."""
    inside = looped(loop.A, loop.B, loop.C)
    if inside.all() or not inside.any():
        return loop
    fixed = eigenvalues(A := loop.part(~inside).A)
    allowed = all((edge.excess(fixed) <= 0).all() for edge in wanted)
    return loop.part(inside) if allowed and worst_excess(A, fixed, [stability_edge(loop.discrete)]) < 0 else loop


def _removable_feedthrough(request: Request, order: int) -> Array | None:
    """Return D if a change of gain removes it: all plants share it, and nothing is asked of K itself."""
    D = dense(request.plants[0].D)
    swept = any(plant._model.feedback for plant in request.plants) or any(g._sweeps for g in request.goals)
    if request.reads_gain or request.controller_regions or swept:
        return None
    return np.pad(D, (order, 0)) if D.any() and all(np.array_equal(D, dense(p.D)) for p in request.plants) else None


def _tied_entries(K: Controller) -> list[Term]:
    """Return the gain bound on parameters that follow from others, where it cannot be a simple box."""
    tied = np.setdiff1d(np.flatnonzero(np.isfinite(K.limit)), K.independent)
    tied = tied[K.span[tied].any(axis=1) | (np.abs(K.origin[tied]) > K.limit[tied])]
    if not len(tied):
        return []
    readers = np.linalg.pinv(K.directions.reshape(len(K.limit), math.prod(K.offset.shape))).T[tied]
    rows = (readers / K.limit[tied, None]).reshape(-1, *K.offset.shape)
    return [Term(EntrySize(rows, -np.tensordot(rows, K.offset, 2)))]
