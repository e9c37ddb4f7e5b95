"""A request as tests on boxes of gains, or the reason why it has none."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._base import Array, Deadline, TooLargeError
from ..analysis.region import Edge, edges
from ..goals.goal import Goal
from ..goals.request import Request
from ..plant.conditioning import conditioned
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.sparse import MOST_DENSE_STATES
from ..proofs.boxes import MOST_GAINS
from ..proofs.enclosures.gains import Gains
from ..proofs.enclosures.lifted import LiftedTest
from ..proofs.enclosures.outcome import BoxTest, RangeTest
from ..proofs.enclosures.poles import PoleTest
from ..proofs.enclosures.polynomial import Polynomial
from ..proofs.enclosures.pulled import Pulled
from ..proofs.enclosures.signs import SignTest
from .task import controller_loop

# With at most this many gains, poles alone are searched for without bounds.
MOST_UNBOUNDED = 2
# For each state, the tests on poles take about this many operations, and a norm's that many more for each entry.
POLE_WORK, POINT_WORK = 1000, 30
# Each mode has a residue for each entry of a channel, and the H2 test holds some twenty arrays of that size.
MOST_RESIDUES = 10**6
LEAVE_OUT = "or leave global_search out"


class Criterion(NamedTuple):
    """A test on the plant at this place. It bounds a weighted objective, or else what must not pass `limit`."""

    test: BoxTest
    place: int
    limit: float | None = None
    weight: float = 1.0
    on_poles: bool = False


class Centres:
    """The poles at the centres of boxes. They only guide the tests, so a delay is approximated."""

    def __init__(self, loop: Pulled) -> None:
        self.gains = loop.gains
        self.model = Loop.of(conditioned(loop.plant), len(self.gains.controller.offset) - loop.plant.nu, channel=False)
        self.states = len(self.model.A)

    def poles(self, centres: Array, deadline: Deadline) -> Array:
        """Return the poles for each row of gains, or zeros once the time is up."""
        K, poles = self.gains.controller, np.zeros((len(centres), self.states), complex)
        gains = K.offset + np.tensordot(self.gains.parameters(centres), K.directions, 1)
        count = max(1, MOST_DENSE_STATES // self.states) ** 2
        for first in itertools.takewhile(lambda _: not deadline.expired, range(0, len(gains), count)):
            poles[first : first + count] = self.model.poles(gains[first : first + count])
        return poles


class Criteria:
    """`centres` has one for each plant, and then perhaps the controller's own. `work` is about the cost of one box."""

    def __init__(self, request: Request, gains: Gains, *, poles_only: bool) -> None:
        require_plants(request)
        _require_few(gains)
        per_state = 0 if poles_only else max(map(_entries, request.goals), default=0)
        on_goals = [] if poles_only else _on_goals(request, gains)
        if on_goals or gains.free.sum() > MOST_UNBOUNDED:
            _require_bounds(gains)
        self.centres, on_poles = _on_poles(request, gains)
        self.all = [Criterion(RangeTest(), 0, 0.0), *on_poles, *on_goals]
        self.work = sum(each.states * (POLE_WORK + (each.states + POINT_WORK) * per_state) for each in self.centres)


def require_plants(request: Request) -> None:
    """Refuse plants whose loops cannot be enclosed."""
    for plant in request.plants:
        if plant.nx > MOST_DENSE_STATES:
            raise TooLargeError(
                f"global_search is limited to {MOST_DENSE_STATES} states, not {plant.nx}; reduce the model, {LEAVE_OUT}"
            )
        plant._model.require_enclosable(plant._rounded, LEAVE_OUT)


def _require_few(gains: Gains) -> None:
    if not gains.separable:
        raise ValueError(
            "global_search needs a controller that is affine in its parameters, each within one row or column of K; "
            f"fix Tf and the like, use a static gain or a PID, {LEAVE_OUT}"
        )
    if (count := int(gains.free.sum())) > MOST_GAINS:
        raise ValueError(
            f"global_search takes at most {MOST_GAINS} free gains, not {count}; fix some with structure, {LEAVE_OUT}"
        )


def _require_bounds(gains: Gains) -> None:
    if loose := ", ".join(np.array(gains.controller.names)[gains.free][np.isinf(gains.ends).any(axis=0)]):
        remedy = "give each range both its ends" if gains.controller.drawn_only else "set gain_bound, such as 100"
        raise ValueError(f"global_search needs a bound on {loose}; {remedy}, {LEAVE_OUT}")


def _on_poles(request: Request, gains: Gains) -> tuple[list[Centres], list[Criterion]]:
    loops, found = [Pulled(plant, gains) for plant in request.plants], []
    wanted: list[list[Edge]] = [
        [*(edge for region in regions for edge in edges(region, request.dt)), *request.edges(place)]
        for place, regions in enumerate(request.regions)
    ]
    if request.controller_regions and gains.controller.order:
        own = controller_loop(gains.controller.offset.shape, gains.controller.order, bool(request.dt))
        loops.append(Pulled(Plant(*own[:3], dt=request.dt), gains))
        wanted.append([edge for region in request.controller_regions for edge in edges(region, request.dt)])
    for place, (loop, each) in enumerate(zip(loops, wanted, strict=True)):
        polynomial, distinct = Polynomial(loop), list(dict.fromkeys(each))
        tests = [SignTest(polynomial, distinct), *(PoleTest(loop, edge) for edge in distinct)]
        tests += [LiftedTest(polynomial, edge) for edge in distinct]
        found += [Criterion(test, place, 0.0, on_poles=True) for test in tests]
    return list(map(Centres, loops)), found


def _entries(goal: Goal) -> int:
    """Bound the number of entries in the response that a goal's tests read."""
    plants = goal.plants if goal._subject == "channel" else ()
    for plant in plants:
        if plant.nx * plant.nz * plant.nw > MOST_RESIDUES:
            raise TooLargeError(
                f"global_search is limited to {MOST_RESIDUES:,} for a goal's states times inputs times outputs, and "
                f"{goal} has {plant.nx} x {plant.nw} x {plant.nz}; use fewer signals or states, {LEAVE_OUT}"
            )
    return max(((plant.nz + MOST_GAINS) * (plant.nw + MOST_GAINS) for plant in plants), default=0)


def _on_goals(request: Request, gains: Gains) -> list[Criterion]:
    if request.gain_penalty:
        raise ValueError(f"global_search does not cover gain_penalty; limit the gain with gain_bound, {LEAVE_OUT}")

    def tests(goal: Goal) -> list[tuple[BoxTest, int]]:
        found = [(goal._box_tests(plant, gains), request.index(plant)) for plant in goal.plants]
        if not (found and all(each for each, _ in found)):
            raise ValueError(
                f"global_search does not cover {goal}. It covers poles, Abscissa, Hinf, the sensitivities, and H2 with "
                f"stable weights in the plant's own time domain; state the goal in those terms, {LEAVE_OUT}"
            )
        return [(test, place) for each, place in found for test in each]

    bounds = [bound for bound in request.bounds if bound.goal._edge(bound.limit, request.dt) is None]
    found = [Criterion(*pair, limit=bound.limit) for bound in bounds for pair in tests(bound.goal)]
    return found + [Criterion(*pair, weight=goal.weight) for goal in request.objectives for pair in tests(goal)]
