"""What the search, the check and the saved design ask of every goal."""

from __future__ import annotations

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Self

from .._base import Array, real_number
from ..analysis.curve import Curve
from ..analysis.region import Disc, HalfPlane
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.structures.controller import Controller
from ..proofs.enclosures.gains import Gains
from ..proofs.enclosures.outcome import BoxTest
from .measure import Measure

# A figure is stated if its error is below this share of it.
ESTABLISHED = 2e-3


def called(plant: Plant) -> str:
    return plant.name or type(plant).__name__.lower()


def distinct(plants: Sequence[Plant]) -> list[Plant]:
    """Let the first scenario of each uncertain plant stand for the others."""
    keys = [plant._scenario.box if plant._scenario else place for place, plant in enumerate(plants)]
    return [plants[keys.index(key)] for key in dict.fromkeys(keys)]


def names(plants: Sequence[Plant]) -> list[str]:
    return ["uncertain " * bool(plant._scenario) + called(plant) for plant in distinct(plants)]


def checked_number(name: str, value: object, *, positive: bool = True) -> float:
    number = real_number(name, value)
    if not math.isfinite(number) or (positive and number <= 0):
        raise ValueError(f"{name} must be a {'positive' if positive else 'finite'} number, not {value}")
    return number


class Estimate(NamedTuple):
    """A value, how far the truth may be from it, and the frequency at which it is taken if there is one."""

    value: float
    error: float = 0.0
    frequency: float = math.nan

    def established(self, scale: float = 0.0) -> float:
        """Return the value as it may be stated: NaN unless its error is small beside it, or beside `scale`."""
        known = self.error < math.inf and self.error <= ESTABLISHED * max(abs(self.value), scale)
        return self.value if known else math.nan


# It meets no bound, and is stated as NaN.
UNKNOWN = Estimate(math.inf, math.inf)


class Site(NamedTuple):
    """Where a goal is searched: a plant, and its scaled loop. Poles within `margin` of instability count as unstable.

    `rate` is the speed at which the loop must act.
    """

    plant: Plant
    loop: Loop
    margin: float
    rate: float


class Goal(ABC):
    """A quantity to be made small. ``2 * goal`` weights it, and ``goal <= 3`` makes it a hard bound.

    On a list of plants it is the worst value over them.
    """

    __array_ufunc__ = None  # lets numpy scalars multiply and compare as plain numbers do
    weight = 1.0
    plants: Sequence[Plant] = ()
    # What it is a function of. A goal on a channel needs a dense loop, and is infinite on an unstable one.
    _subject: ClassVar[Literal["poles", "channel", "gain"]]
    _relation = "<="
    _saved_as: ClassVar[str]
    _kinds: ClassVar[list[type[Goal]]] = []

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        """Saved designs hold the class's name, so one that is renamed gives its old name here."""
        cls._saved_as = saved_as or cls.__name__
        Goal._kinds.append(cls)

    @abstractmethod
    def _measure(self, site: Site) -> Measure:
        """Return the goal as the search sees it."""

    @abstractmethod
    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        """Return the unweighted value on one of the user's own plants, whose loop has these poles."""

    @property
    def _sweeps(self) -> bool:
        """Whether its measure closes the plant's own loop, and not only the site's."""
        return False

    def _prepared(self, plant: Plant) -> Plant:
        """Return one of the user's plants in the form that `plants` holds."""
        return plant

    def _restrict(self, K: Controller, site: Site) -> Controller:
        """Keep the gains for which the goal can be finite."""
        return K

    def _edge(self, limit: float, dt: float) -> HalfPlane | Disc | None:
        """Return the edge of a pole region, if a bound on the goal amounts to one."""
        return None

    def _box_tests(self, plant: Plant, gains: Gains) -> list[BoxTest]:
        """Return tests that bound it from below on a box of gains, the cheapest first; none if it has no such bound."""
        return []

    def _stated(self, value: float) -> float:
        """Return a value as the user thinks of it."""
        return value

    def _curve(self, plant: Plant, K: Array) -> Curve | None:
        """Return what the goal measures on a stable loop, if that can be drawn."""
        return None

    def _record(self, places: list[int]) -> dict[str, Any]:
        """Return the saved form; `places` says where its plants are saved."""
        return {"goal": self._saved_as, "weight": self.weight, "plants": places}

    @classmethod
    def _restore(cls, record: dict[str, Any], plants: list[Plant]) -> Self:
        restored = object.__new__(cls)  # the saved plants already carry the channel that the constructor derives
        restored.plants = [plants[i] for i in record["plants"]]
        return restored * float(record["weight"])

    def __mul__(self, weight: float) -> Self:
        weighted = copy.copy(self)
        weighted.weight = self.weight * checked_number("a goal's weight", weight)
        return weighted

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        return self * (1 / checked_number("a goal's divisor", divisor))

    def __le__(self, limit: float) -> Bound:
        return Bound(
            self, checked_number(f"the bound on {self}", limit, positive=self._subject != "poles") / self.weight
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join([*names(self.plants), *self._details()])})"

    def _details(self) -> list[str]:
        return []


@dataclass(frozen=True)
class Bound:
    """A hard upper bound on a goal's unweighted value."""

    goal: Goal
    limit: float
    _inset: float = 0.0  # the share by which the search keeps inside the limit

    @property
    def _aim(self) -> float:
        return self.limit - self._inset * abs(self.limit)

    def __repr__(self) -> str:
        return f"{self.goal} {self.goal._relation} {self.goal._stated(self.limit):g}"

    def __bool__(self) -> bool:
        raise TypeError("a bound has no truth value; write each bound on its own, in subject_to")


class Specification:
    """A constraint that stands for several bounds."""

    _bounds: list[Bound]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._bounds))})"
