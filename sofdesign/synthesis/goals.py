"""What a design may minimise or must respect."""

from __future__ import annotations

import copy
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.measures import GainSize, H2Norm, HinfNorm, Measure, PoleExcess
from ..analysis.region import Disc, HalfPlane, Region
from ..plant.loop import Loop
from ..plant.plant import Plant, as_plants, dense
from ..plant.sparse import MOST_DENSE_STATES
from ..solver.common import Array, TooLargeError, real_array
from ..solver.problem import SYMMETRY_TOLERANCE

Signals = int | str | Sequence[int | str] | None


def _number(name: str, value: object, *, positive: bool = True) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value) or (positive and value <= 0):
        raise ValueError(f"{name} must be a {'positive' if positive else 'finite'} number, not {value}")
    return float(value)


class Goal(ABC):
    """A quantity to be made small. ``2 * goal`` weights it, and ``goal <= 3`` makes it a hard bound.

    On a list of plants it is the worst value over them.
    """

    __array_ufunc__ = None  # lets numpy scalars multiply and compare as plain numbers do
    weight = 1.0
    plants: Sequence[Plant] = ()

    @abstractmethod
    def _measure(self, loop: Loop, margin: float) -> Measure:
        """Return the goal on one plant's loop. Poles within `margin` of instability make a norm infinite."""

    def __mul__(self, weight: float) -> Self:
        weighted = copy.copy(self)
        weighted.weight = self.weight * _number("a goal's weight", weight)
        return weighted

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        return self * (1 / _number("a goal's divisor", divisor))

    def __le__(self, limit: float) -> Bound:
        return Bound(
            self, _number(f"the bound on {self}", limit, positive=not isinstance(self, Abscissa)) / self.weight
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(plant.name or 'plant' for plant in self.plants)})"


@dataclass(frozen=True)
class Bound:
    """A hard upper bound on a goal's unweighted value."""

    goal: Goal
    limit: float

    def __repr__(self) -> str:
        if isinstance(self.goal, StabilityRadius):
            return f"{self.goal} >= {1 / self.limit:g}"
        return f"{self.goal} <= {self.limit:g}"

    def describe(self, value: float) -> str:
        """Return a value of the goal as its user thinks of it."""
        return f"{1 / value if isinstance(self.goal, StabilityRadius) else value:.6g}"

    def __bool__(self) -> bool:
        raise TypeError("a bound has no truth value; write each bound on its own, in subject_to")


class Abscissa(Goal):
    """The largest real part of a closed-loop pole; in discrete time, the largest modulus."""

    def __init__(self, plant: object) -> None:
        self.plants = as_plants(plant)

    def _measure(self, loop: Loop, margin: float) -> Measure:
        return PoleExcess(loop, [Disc(0.0) if loop.discrete else HalfPlane()])


class _ChannelGoal(Goal):
    def __init__(self, plant: object, *, inputs: Signals = None, outputs: Signals = None) -> None:
        self.plants = [_channel(type(self).__name__, each, inputs, outputs) for each in as_plants(plant)]


class H2(_ChannelGoal):
    """The closed-loop H2 norm, not squared, from w to z. `inputs` and `outputs` pick entries by index or name."""

    def _measure(self, loop: Loop, margin: float) -> Measure:
        return H2Norm(loop, margin)


class Hinf(_ChannelGoal):
    """The closed-loop H-infinity norm from w to z. `inputs` and `outputs` pick entries by index or name."""

    def _measure(self, loop: Loop, margin: float) -> Measure:
        return HinfNorm(loop, margin)


class LQ(H2):
    """The square root of the cost ``integral x'Qx + u'Ru``, summed over the unit initial states.

    A number stands for that multiple of I, and a vector for a diagonal. The plant needs no performance channel.
    """

    def __init__(self, plant: object, Q: ArrayLike = 1.0, R: ArrayLike = 1.0) -> None:
        self.plants = [
            _regulated(each, _root("Q", Q, each.nx), _root("R", R, each.nu)) for each in _dense_plants("LQ", plant)
        ]


class StabilityRadius(Goal):
    """The smallest complex change to the plant's A, in the 2-norm, that destabilises the loop.

    Larger is better, so as an objective its reciprocal is minimised, and a bound reads ``goal >= 0.1``.
    """

    def __init__(self, plant: object) -> None:
        self.plants = [
            _regulated(each, np.eye(each.nx), np.zeros((0, each.nu)))
            for each in _dense_plants("StabilityRadius", plant)
        ]

    def _measure(self, loop: Loop, margin: float) -> Measure:
        return HinfNorm(loop, margin)

    def __le__(self, limit: float) -> Bound:
        raise TypeError("a stability radius is bounded from below; write StabilityRadius(plant) >= limit")

    def __ge__(self, limit: float) -> Bound:
        return Bound(self, self.weight / _number(f"the bound on {self}", limit))


class GainNorm(Goal):
    """The Frobenius norm of K."""

    def _measure(self, loop: Loop, margin: float) -> Measure:
        return GainSize()


def checked_region(region: object) -> Region:
    if region is not None and not isinstance(region, Region):
        raise TypeError(f"region must be a sofdesign.Region, such as Region(decay=0.5), not {region!r}")
    return region or Region()


class Poles:
    """The constraint that a plant's closed-loop poles lie in a region; by default, that they are stable."""

    def __init__(self, plant: object, region: Region | None = None) -> None:
        self.plants, self.region = as_plants(plant), checked_region(region)

    def __repr__(self) -> str:
        return f"Poles({', '.join(plant.name or 'plant' for plant in self.plants)}, {self.region})"


class StableController:
    """The constraint that the controller's own poles are stable, and lie in `region` if one is given."""

    def __init__(self, region: Region | None = None) -> None:
        self.region = checked_region(region)

    def __repr__(self) -> str:
        return "StableController()" if self.region == Region() else f"StableController({self.region})"


def _channel(goal: str, plant: Plant, inputs: Signals, outputs: Signals) -> Plant:
    if not (plant.nw and plant.nz):
        raise ValueError(
            f"{goal} needs a performance channel, and the plant has none; give Plant B1 and C1, or pass nmeas and "
            "ncon to Plant.from_system, or use LQ weights Q and R"
        )
    if inputs is None and outputs is None:
        return plant
    w, z = _indices("inputs", inputs, plant.labels("w")), _indices("outputs", outputs, plant.labels("z"))
    labels = {"w": np.take(plant.labels("w"), w), "z": np.take(plant.labels("z"), z)}
    return plant._replace(
        B1=plant.B1[:, w],
        C1=plant.C1[z],
        D11=plant.D11[z][:, w],
        D12=plant.D12[z],
        D21=plant.D21[:, w],
        labels=labels | {signal: plant.labels(signal) for signal in "uy"},
    )


def _indices(name: str, signals: Signals, labels: list[str]) -> list[int]:
    if signals is None:
        return list(range(len(labels)))
    chosen = []
    for signal in np.atleast_1d(np.array(signals, dtype=object)):
        if isinstance(signal, str) and signal in labels:
            chosen.append(labels.index(signal))
        elif isinstance(signal, numbers.Integral) and not isinstance(signal, bool) and 0 <= int(signal) < len(labels):
            chosen.append(int(signal))
        else:
            raise ValueError(f"{name} has {signal!r}; give indices from 0 to {len(labels) - 1}, or names from {labels}")
    if not chosen:
        raise ValueError(f"{name} is empty; leave it out to take every signal")
    return chosen


def _dense_plants(goal: str, plants: object) -> list[Plant]:
    for plant in (found := as_plants(plants)):
        if plant.nx > MOST_DENSE_STATES:
            raise TooLargeError(
                f"{goal} is limited to {MOST_DENSE_STATES} states, not {plant.nx}; reduce the model first"
            )
    return found


def _root(name: str, weight: ArrayLike, order: int) -> Array:
    """Return a square root of a semidefinite weight."""
    matrix = real_array(name, weight)
    if matrix.shape in ((), (order,)):
        matrix = matrix * np.eye(order)
    if matrix.shape != (order, order):
        raise ValueError(f"{name} must be a number, {order} diagonal entries or {order} x {order}, not {matrix.shape}")
    values, vectors = np.linalg.eigh(matrix)
    if max(np.abs(matrix - matrix.T).max(), -values[0]) > SYMMETRY_TOLERANCE * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    root: Array = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root


def _regulated(plant: Plant, on_states: Array, on_controls: Array) -> Plant:
    """Return the plant with a disturbance on every state, and z = (on_states x, on_controls u)."""
    C1, D12 = np.pad(on_states, ((0, len(on_controls)), (0, 0))), np.pad(on_controls, ((plant.nx, 0), (0, 0)))
    return plant._replace(A=dense(plant.A), B1=np.eye(plant.nx), C1=C1, D11=None, D12=D12, D21=None)
