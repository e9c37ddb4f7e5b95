"""A design request in the user's own terms, checked once."""

import copy
import hashlib
import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
import scipy

from .._base import real_number
from ..analysis.region import Disc, HalfPlane, Region
from ..plant.plant import Plant, require_alike, require_few, with_period
from ..plant.uncertain import Uncertain
from .goal import Bound, Goal, Specification
from .poles import Poles, StableController, checked_region
from .signals import modelled

Constraint = Bound | Specification | Poles | StableController
_DIGESTS = WeakKeyDictionary[Plant, bytes]()


@dataclass(frozen=True)
class Request:
    """`plants` holds each distinct plant once, and `regions` what its poles must meet, stability included."""

    objectives: tuple[Goal, ...]
    bounds: tuple[Bound, ...]
    plants: tuple[Plant, ...]
    regions: tuple[tuple[Region, ...], ...]
    controller_regions: tuple[Region, ...]
    gain_penalty: float

    @property
    def dt(self) -> float:
        return self.plants[0].dt

    @property
    def goals(self) -> list[Goal]:
        return [*self.objectives, *(bound.goal for bound in self.bounds)]

    @property
    def origin(self) -> float:
        """The objective from which progress is measured; for a spectral radius, that of a marginal loop."""
        radius = self.dt and {goal._subject for goal in self.objectives} == {"poles"}
        return self.objectives[0].weight if radius else 0.0

    @property
    def reads_gain(self) -> bool:
        """Whether the entries of K matter, and not only the controller that they make."""
        return bool(self.gain_penalty) or any(goal._subject == "gain" for goal in self.goals)

    @property
    def reads_poles(self) -> bool:
        """Whether it asks more of the poles than stability."""
        stable = {*self.regions} == {(Region(),)} and not self.controller_regions
        return not stable or any(goal._subject == "poles" for goal in self.goals)

    def on(self, model: Callable[[Plant], Plant]) -> "Request":
        """Return the same request about models of its plants."""

        def moved(goal: Goal) -> Goal:
            goal = copy.copy(goal)
            goal.plants = list(map(model, goal.plants))
            return goal

        bounds, plants = tuple(replace(b, goal=moved(b.goal)) for b in self.bounds), tuple(map(model, self.plants))
        return replace(self, objectives=tuple(map(moved, self.objectives)), bounds=bounds, plants=plants)

    def boxes(self, goal: Goal | None = None) -> dict[Uncertain, list[Plant]]:
        """Return the uncertain plants of the request or of one goal, each with its scenarios as the user gave them."""
        found: dict[Uncertain, list[Plant]] = {}
        for plant in self.plants if goal is None else goal.plants:
            if plant._scenario is not None:
                found.setdefault(plant._scenario.box, []).append(plant._scenario.plant or plant)
        return found

    def with_scenario(self, plant: Plant, place: int | None) -> "Request":
        """Add a plant of a box, to be stabilised as the others are, and perhaps to the goal at this place."""
        wider, goals = self, self.goals
        if _dynamics(plant) not in self._places:
            regions = self.regions[self.index(self.boxes()[plant._scenario.box][0])]
            wider = replace(self, plants=(*self.plants, plant), regions=(*self.regions, regions))
        if place is not None:
            goals[place] = goal = copy.copy(goals[place])
            goal.plants = [*goal.plants, goal._prepared(plant)]
        count = len(self.objectives)
        bounds = tuple(replace(bound, goal=goal) for bound, goal in zip(self.bounds, goals[count:], strict=True))
        return replace(wider, objectives=tuple(goals[:count]), bounds=bounds)

    def require_certain(self, what: str) -> None:
        if self.boxes():
            raise ValueError(f"{what} does not search a box; give it a list of plants in place of the uncertain one")

    def require_matrices(self, what: str) -> None:
        if any(not plant._model.exact for plant in self.plants):
            raise ValueError(
                f"{what} needs a plant with finitely many poles, and so no delay or measured data; "
                "sample the process, so that its delay is a whole number of steps"
            )

    def edges(self, index: int) -> list[HalfPlane | Disc]:
        """Return the edges that bounds on goals put on one plant's poles."""
        return self._edges.get(index, [])

    @cached_property
    def _edges(self) -> dict[int, list[HalfPlane | Disc]]:
        found: dict[int, list[HalfPlane | Disc]] = {}
        for bound in self.bounds:
            if edge := bound.goal._edge(bound._aim, self.dt):
                for plant in bound.goal.plants:
                    found.setdefault(self.index(plant), []).append(edge)
        return found

    def index(self, plant: Plant) -> int:
        """Return the place in `plants` of the one with the same dynamics."""
        return self._places[_dynamics(plant)]

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {_dynamics(plant): i for i, plant in reversed(list(enumerate(self.plants)))}


def request(minimize: object, subject_to: object, region: object, gain_penalty: object) -> Request:
    objectives, constraints = _listed(minimize), _listed(subject_to)
    goals = [goal for goal in objectives if isinstance(goal, Goal)]
    for wrong in (goal for goal in objectives if not isinstance(goal, Goal)):
        raise TypeError(f"minimize takes goals such as Hinf(plant), not {wrong!r}; constraints go in subject_to")
    for wrong in (item for item in constraints if not isinstance(item, Constraint)):
        raise TypeError(f"subject_to takes Poles, StableController and bounds such as Hinf(plant) <= 3, not {wrong!r}")
    penalty = real_number("gain_penalty", gain_penalty)
    if not 0 <= penalty < math.inf or (penalty and not goals):
        raise ValueError("gain_penalty must be a weight of 0 or more, and needs an objective to be added to")
    listed = [each for item in constraints for each in (item._bounds if isinstance(item, Specification) else [item])]
    bounds = [item for item in listed if isinstance(item, Bound)]
    poles = [item for item in constraints if isinstance(item, Poles)]
    named = [plant for goal in goals + [bound.goal for bound in bounds] for plant in goal.plants]
    named += [plant for item in poles for plant in item.plants]
    if not named:
        raise ValueError("no goal or constraint names a plant; add Poles(plant) to subject_to")
    require_alike(named := with_period(named))
    plants: dict[Hashable, Plant] = {}
    for plant in named:  # a goal such as LQ holds a plain copy of a process, and the report should know the process
        known = plants.setdefault(key := _dynamics(plant), plant)
        plants[key] = plant if plant._model.around and not known._model.around else known
    require_few(len(plants))
    regions = {key: [checked_region(region)] for key in plants}
    for item in poles:
        for plant in item.plants:
            regions[_dynamics(plant)].append(item.region)
    for key, plant in plants.items():
        _require_meaningful(plant, regions[key])
    return Request(
        tuple(goals),
        tuple(bounds),
        tuple(plants.values()),
        tuple(tuple(dict.fromkeys(r for r in each if r != Region())) or (Region(),) for each in regions.values()),
        tuple(item.region for item in constraints if isinstance(item, StableController)),
        penalty,
    )


def _require_meaningful(plant: Plant, regions: list[Region]) -> None:
    if plant._model.data:
        plant._model.data.require_integrators()
    if any(region != Region() for region in regions):
        modelled("a region for the poles", [plant])
    if not plant._model.exact and any(region != Region(region.decay) for region in regions):
        raise ValueError(
            "a delay gives the loop infinitely many poles, ever faster and less damped, so damping and max_frequency "
            "can never hold; keep decay alone, and bound Sensitivity to get damping"
        )


def _listed(items: object) -> list[object]:
    return (
        [] if items is None else list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    )


def _dynamics(plant: Plant) -> Hashable:
    """Return a key that two plants share just when they are the same from u to y, whether sparse or dense."""
    if plant not in _DIGESTS:
        digest = hashlib.sha256()
        for matrix in (plant.A, plant.B, plant.C, plant.D, *plant._model.fingerprint()):
            if scipy.sparse.issparse(matrix):
                rows, columns, values = scipy.sparse.find(matrix)
                places = np.ravel_multi_index((rows, columns), matrix.shape)
            else:
                values = matrix.ravel()[places := np.flatnonzero(matrix)]
            for part in (np.array([*matrix.shape, len(places)]), np.sort(places), values[np.argsort(places)]):
                digest.update(part.tobytes())
        _DIGESTS[plant] = digest.digest()
    return plant._scenario and plant._scenario.box, _DIGESTS[plant]
