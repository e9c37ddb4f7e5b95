"""Search the box of an uncertain plant for the worst case of stability and of each goal.

The box is sampled, and a bounded ascent starts from the worst samples that lie apart. It finds peaks inside the box as
well as corners, and proves nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from .._base import Array, Deadline
from ..analysis.closed_loop import closed_loop, in_s
from ..analysis.region import Edge, Region, edges
from ..goals.goal import Goal, Site
from ..goals.request import Request
from ..goals.sensitivity import Sensitivity
from ..goals.stability import pole_excess
from ..plant.conditioning import conditioned
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.uncertain import Scenario, Uncertain
from .models import models

# At most this many ascents, from samples that differ by that share of some range.
ASCENTS, APART = 3, 0.3
# An ascent takes differences over this share of a range. It ends on gaining that share of the samples' spread, or after
# so many gradients.
STEP, SETTLED, MOST_GRADIENTS = 1e-3, 1e-5, 12
# A plant is no worse than another if its score is this near, relatively.
TOLERANCE = 1e-6
# A sample this far beyond the scenarios, relatively, is worth adding as it is; and the end of an ascent that far.
PLAIN_MISS, CLEAR_MISS = 5e-3, 2e-3
# A bound whose worst case comes this near is held there from then on.
NEARLY_ACTIVE = 0.99

Score = Callable[[Plant, bool], float]  # of a plant, as the search sees it or else as the check does


class Worst(NamedTuple):
    """A plant that is worse than the scenarios so far, for the goal at this place or else for stability."""

    plant: Plant
    goal: int | None
    matters: bool  # it breaks a requirement, or nearly, or raises the objective


class _EndOfAscentError(Exception):
    """The score is as bad as can be, or the ascent has come to a peak that is known."""


def worst_cases(request: Request, K: Array, deadline: Deadline, *, thorough: bool) -> list[Worst]:
    """Unless `thorough`, settle for samples if they already show K to be far off. Raise TimeoutError at the limit."""
    searches = list(_searches(request, K)) if all(box.function for box in request.boxes()) else []
    for ascents in (ASCENTS,) if thorough else (0, ASCENTS):
        found = []
        for search in searches:
            if thorough and search.goal is not None:
                search.audit(deadline)
            far_off = max(search.limit, search.known + abs(search.known) * CLEAR_MISS)
            plant, value = search.worst(ascents, deadline, math.inf if thorough else far_off)
            least = search.known + abs(search.known) * (TOLERANCE if ascents else PLAIN_MISS)
            if value > least and (ascents or value > search.limit):
                found.append(Worst(plant, search.goal, value > search.limit))
            if search.goal is None and value > max(search.limit, search.known):
                # The goals mean nothing on an unstable loop, and will be at their worst on one that is barely stable.
                places = [i for i, goal in enumerate(request.goals) if search.box in request.boxes(goal)]
                return [Worst(plant, place, True) for place in places] or [Worst(plant, None, True)]
        if found:
            return found
    return []


def _searches(request: Request, K: Array) -> Iterator[_Search]:
    for box, plants in request.boxes().items():
        wanted = [edge for region in request.regions[request.index(plants[0])] for edge in edges(region, request.dt)]
        yield _Search(box, plants, partial(_excess, K, wanted), None, 0.0)
        # A slow pole can hide a fast one that is about to cross.
        yield _Search(box, plants, partial(_least_damping, K), None, 0.0)
    values = [[score(K, goal, plant, prepared=True) for plant in goal.plants] for goal in request.objectives]
    level = max(
        (goal.weight * max(each) for goal, each in zip(request.objectives, values, strict=True) if each), default=0
    )
    limits = [level / goal.weight for goal in request.objectives]
    limits += [bound.limit - (1 - NEARLY_ACTIVE) * abs(bound.limit) for bound in request.bounds]
    for place, (goal, limit) in enumerate(zip(request.goals, limits, strict=True)):
        for box, plants in request.boxes(goal).items():
            yield _Search(box, plants, partial(score, K, goal), place, limit)


def _site(plant: Plant, K: Array, *, channel: bool) -> Site:
    model = models(plant, K)[0]
    return Site(model, Loop.of(conditioned(model), len(K) - plant.nu, channel=channel), 0.0, 1.0)


def _excess(K: Array, wanted: list[Edge], plant: Plant, careful: bool = True) -> float:
    """A model's poles say nothing of a true delay, so those are always found with care."""
    measure = pole_excess(_site(plant, K, channel=False), wanted)
    return measure.value(K) if not plant._model.exact else measure.quick_value(K)


def _least_damping(K: Array, plant: Plant, careful: bool) -> float:
    """Where the poles are not all known, the Nyquist curve's distance from -1 stands for their damping."""
    if not plant._model.exact:
        return -1 / Sensitivity(plant)._value(models(plant, K)[0], K, np.zeros(0)).value or 1.0
    try:
        s = in_s(closed_loop(models(plant, K)[0], K).poles, plant.dt)
    except np.linalg.LinAlgError:
        return math.inf
    return float((s.real / (np.abs(s) + np.finfo(float).tiny)).max())


def score(K: Array, goal: Goal, plant: Plant, careful: bool = False, *, prepared: bool = False) -> float:
    own = plant if prepared else goal._prepared(plant)
    measure = goal._measure(_site(own, K, channel=goal._subject == "channel"))
    value = math.nan if careful else measure.quick_value(K)
    return measure.value(K) if careful or measure.rough else value


def least_stable(plants: Sequence[Plant], K: Array) -> Plant:
    return max(plants, key=partial(_excess, K, edges(Region(), plants[0].dt)))


class _Search:
    """One score over one box. `known` is its worst value on the scenarios so far."""

    def __init__(self, box: Uncertain, plants: list[Plant], score: Score, goal: int | None, limit: float) -> None:
        self.box, self.score, self.goal, self.limit = box, score, goal, limit
        self.plants, self.careful = plants, False
        self.tried = {plant: score(plant, False) for plant in plants}
        self.known = max(self.tried.values())

    def audit(self, deadline: Deadline) -> None:
        """Score the samples as the check does. If the search is blind to anything there, go on without it."""
        plants = [*self.plants, *self.box._samples()]
        quick = {plant: self._scored(plant, deadline) for plant in plants}
        self.careful, self.tried = True, {}
        misses = [self._scored(plant, deadline) - quick[plant] for plant in plants]
        if max(misses) > PLAIN_MISS * abs(max(self.tried.values())):
            self.known = max(self.tried[plant] for plant in self.plants)
        else:
            self.careful, self.tried = False, quick

    def _scored(self, plant: Plant, deadline: Deadline) -> float:
        if plant not in self.tried:
            if deadline.expired:
                raise TimeoutError("the time limit ended the search for the worst case")
            self.tried[plant] = self.score(plant, self.careful)
        return self.tried[plant]

    def _place(self, plant: Plant) -> Array:
        assert isinstance(plant._scenario, Scenario)
        return self.box._point(plant._scenario.values)

    def worst(self, ascents: int, deadline: Deadline, enough: float) -> tuple[Plant, float]:
        """Return the worst plant found. No further ascent starts once one is worse than `enough`."""
        values = [self._scored(plant, deadline) for plant in self.box._samples()]
        starts, ends, spread = list[Array](), list[Array](), np.ptp(values)
        ascents = min(ascents, 1) if max(values) + spread < self.limit else ascents
        varies = TOLERANCE * abs(values[0]) < spread < math.inf
        for point in map(self._place, sorted(self.tried, key=lambda plant: -self.tried[plant])) if varies else ():
            if len(starts) < ascents and all(np.abs(point - start).max() > APART for start in starts):
                starts.append(point)
        for start in starts:
            with suppress(_EndOfAscentError):
                ends.append(self._ascend(start, spread, ends, deadline))
            if max(self.tried.values()) > enough:
                break
        plant = max(self.tried, key=self.tried.__getitem__)
        return plant, self.tried[plant]

    def _ascend(self, start: Array, spread: float, ends: list[Array], deadline: Deadline) -> Array:
        def fall(point: Array) -> float:
            value = self._scored(self.box._at(point), deadline)
            if not value < math.inf or any(np.abs(point - end).max() < APART / 2 for end in ends):
                raise _EndOfAscentError
            return (self.known - value) / spread

        options = {"eps": STEP, "ftol": SETTLED, "gtol": 10 * STEP, "maxfun": MOST_GRADIENTS * (len(start) + 1)}
        found = scipy.optimize.minimize(fall, start, method="L-BFGS-B", bounds=[(0, 1)] * len(start), options=options)
        return np.asarray(found.x)


def widened(request: Request, found: list[Worst]) -> Request:
    for plant, goal, _ in found:
        request = request.with_scenario(plant, goal)
    return request
