"""A design request in the user's own terms, checked once."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import scipy

from .._base import real_number
from ..analysis.region import Disc, HalfPlane, Region
from ..plant.plant import Plant, require_alike
from .goal import Bound, Goal
from .poles import Poles, StableController, checked_region

Constraint = Bound | Poles | StableController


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
    def reads_gain(self) -> bool:
        """Whether the entries of K matter, and not only the controller that they make."""
        return bool(self.gain_penalty) or any(goal._subject == "gain" for goal in self.goals)

    def edges(self, index: int) -> list[HalfPlane | Disc]:
        """Return the edges that bounds on goals put on one plant's poles."""
        named = [bound for bound in self.bounds for plant in bound.goal.plants if self.index(plant) == index]
        return [edge for bound in named if (edge := bound.goal._edge(bound.limit, self.dt))]

    def index(self, plant: Plant) -> int:
        """Return the place in `plants` of the one with the same dynamics."""
        return next(i for i, known in enumerate(self.plants) if _same_dynamics(plant, known))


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
    bounds = [item for item in constraints if isinstance(item, Bound)]
    poles = [item for item in constraints if isinstance(item, Poles)]
    named = [plant for goal in goals + [bound.goal for bound in bounds] for plant in goal.plants]
    named += [plant for item in poles for plant in item.plants]
    if not named:
        raise ValueError("no goal or constraint names a plant; add Poles(plant) to subject_to")
    require_alike(named)
    plants = [plant for i, plant in enumerate(named) if not any(_same_dynamics(plant, other) for other in named[:i])]
    regions = [
        [checked_region(region), *(item.region for item in poles if any(_same_dynamics(plant, p) for p in item.plants))]
        for plant in plants
    ]
    return Request(
        tuple(goals),
        tuple(bounds),
        tuple(plants),
        tuple(tuple(dict.fromkeys(r for r in each if r != Region())) or (Region(),) for each in regions),
        tuple(item.region for item in constraints if isinstance(item, StableController)),
        penalty,
    )


def _listed(items: object) -> list[object]:
    return (
        [] if items is None else list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
    )


def _same_dynamics(one: Plant, other: Plant) -> bool:
    pairs = ((getattr(one, key), getattr(other, key)) for key in "ABCD")
    return one is other or (
        one.nx == other.nx and not any((scipy.sparse.csr_array(a) != scipy.sparse.csr_array(b)).nnz for a, b in pairs)
    )
