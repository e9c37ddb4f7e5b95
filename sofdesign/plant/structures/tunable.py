"""The structure that the user writes as a function."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, real_number
from ..plant import Plant
from ..ranges import Parametrised, Values
from ..scaling import Units
from .blocks import realised
from .controller import Controller, Structure, alike
from .curves import Called, Formula, Probe, placed
from .named import NamedMap, at_speed

# A parameter is at an end of its range within this share of that end; at an end of 0, of the other end.
AT_LIMIT, AT_ZERO = 1e-3, 1e-6


class Tunable(Parametrised, Structure, saved_as="ranges"):
    """The structure of all the controllers that a function returns, for parameters within their ranges.

    Parameters
    ----------
    function : callable
        ``function(**values)`` returns the controller for u = +K y: a python-control system, a matrix, or nested lists
        of numbers and transfer functions. Its order may drop at special values.
    **ranges : (low, high)
        Either end may be None, and a number fixes a parameter.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> lead = sof.Tunable(lambda k, T: k * control.tf([10 * T, 1], [T, 1]), k=(0, 1), T=(0.01, 10))
    >>> design = sof.minimize_abscissa(sof.Process(control.tf(1, [1, 0, 0])), structure=lead)
    >>> sorted(design.parameters), design.abscissa < -0.5
    (['T', 'k'], True)
    """

    _doubted = False

    @cached_property
    def _learnt(self) -> dict[object, tuple[Probe, Formula | None]]:
        """What the calls have shown, for each shape, sample time and set of typical values."""
        return {}

    def _gain(self, values: Values, shape: tuple[int, int], dt: float) -> Array:
        return self._call(values, lambda answer: realised(answer, shape, dt))

    def _free_gain(self, shape: tuple[int, int], dt: float, free: Array) -> Array:
        return self._gain(self._named(free), shape, dt)

    def _controller(self, units: Units, dt: float, gain_bound: ArrayLike | None, fastest: float) -> Controller:
        if gain_bound is not None:
            raise ValueError("gain_bound cannot be combined with a Tunable, whose ranges are its bounds; leave it out")
        if not self._free:
            raise ValueError("structure has no free parameter")
        shape, speed = (len(units.controls), len(units.measurements)), units.rate / (dt or 1)
        gain = lru_cache(lambda entries: self._free_gain(shape, dt, np.frombuffer(entries)))
        middle = placed(lambda p: at_speed(gain(p.tobytes()), units, dt), self._ends, speed)
        if (key := (shape, dt, middle.tobytes())) not in self._learnt:
            probe = Probe(partial(self._free_gain, shape, dt), self._ends, middle)
            self._learnt[key] = probe, probe.formula(shape[0])
        probe, formula = self._learnt[key]
        idle = np.exp(-units.rate) if dt else -units.rate
        curve = formula or Called(probe.gain, probe.shape, shape[0], probe.high, probe.straight, idle)
        return _TunableMap.on(curve, self._free, self._ends, middle, units, dt, structure=self)

    def _doubt(self) -> None:
        """Forget a formula that has turned out wrong."""
        for key, (probe, formula) in self._learnt.items():
            self._learnt[key], self._doubted = (probe, None), self._doubted or formula is not None

    def _take_doubt(self) -> bool:
        """Say, once, that a search followed a wrong formula."""
        doubted, self._doubted = self._doubted, False
        return doubted

    def _record(self) -> Any:
        return self.ranges

    @classmethod
    def _restore(cls, record: Any) -> Self:
        return cls._inert(record)

    def _misfit(self, K: Array, named: Any, plant: Plant, gain_bound: ArrayLike | None) -> str | None:
        values, ranges = named or {}, self.ranges
        fits = values.keys() == ranges.keys() and all(a <= values[name] <= b for name, (a, b) in ranges.items())
        if fits and (self.function is None or alike(K, self._gain(values, (plant.nu, plant.ny), plant.dt), plant.nu)):
            return None
        return "K is not the controller for the stated parameters, or they are outside their ranges"

    def _limit_reached(self, name: str, value: float) -> str | None:
        low, high = self.ranges[name]
        for end, other, side in ((low, high, "lower"), (high, low, "upper")) if low < high else ():
            near = min(AT_LIMIT * abs(end), AT_LIMIT * (high - low)) or AT_ZERO * np.nan_to_num(abs(other), posinf=0)
            if abs(value - end) <= near < np.inf:
                return side
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class _TunableMap(NamedMap):
    structure: Tunable

    drawn_only = True

    def named(self, theta: Array) -> Values:
        """The last digit is dropped, so that the end of a logarithmic range comes out as it was typed."""
        return self.structure._named(np.array([float(f"{value:.15g}") for value in self.values(theta)]))

    def final_gain(self, theta: Array) -> Array:
        K = self._own(self.named(theta))
        if isinstance(self.curve, Formula) and not alike(K, self.gain(theta), len(self.units.controls)):
            self.structure._doubt()
        return K * self.frame if K.shape == self.frame.shape else K

    def _own(self, values: Values) -> Array:
        return self.structure._gain(values, (len(self.units.controls), len(self.units.measurements)), self.dt)

    def theta_for(self, tuned: object) -> Array | None:
        if not isinstance(tuned, Mapping):
            return None
        for name in (name for name in tuned if name not in self.structure.ranges):
            raise ValueError(f"initial has {name!r}, but the parameters are {', '.join(self.structure.ranges)}")
        given = zip(self.labels, self.middle, strict=True)
        values = np.array([real_number(f"initial[{name!r}]", tuned.get(name, usual)) for name, usual in given])
        if not np.isfinite(values).all():
            raise ValueError("initial must give each parameter a finite value")
        return self.theta_at(values)

    def simpler(self) -> list[Structure]:
        return self._without_integrators

    @cached_property
    def _without_integrators(self) -> list[Structure]:
        """The structures in which one parameter is 0, where that takes a pole off the boundary."""

        def integrators(values: Values) -> int:
            K = self._own(values)
            k = len(K) - len(self.units.controls)
            return int((np.abs(np.linalg.eigvals(K[:k, :k]) - bool(self.dt)) < 1e-9 * self.units.rate).sum())

        usual, found = self.structure._named(self.middle), list[Structure]()
        count = integrators(usual)
        for name, (low, high) in zip(self.labels, self.ends.T, strict=True):
            with suppress(ValueError):  # the function need not be defined there
                if count and low <= 0 <= high and integrators(usual | {name: 0.0}) < count:
                    found.append(fixed := copy.copy(self.structure))
                    fixed.ranges = fixed.ranges | {name: (0.0, 0.0)}
        return found
