"""The PID structure."""

import itertools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array
from ..plant import Plant
from ..rational import Rounded, entries, matrix, rational, rationals, rounded
from ..scaling import Units
from .controller import Caveat, Controller, Structure, entry_sizes, require_room, transfer
from .curves import Formula, typical
from .named import NamedMap
from .pattern import as_pattern, limited

# The default derivative filter is this many times faster than the speed at which the loop must act.
FILTER_SPEED = 100.0


@dataclass(frozen=True, eq=False)
class PID(Structure):
    """The structure ``u = (Kp + Ki / s + Kd s / (Tf s + 1)) y``, with matrix gains for a MIMO plant.

    The law is u = +K y, so negative feedback has negative gains; but on a `Process` y is the error, and the gains
    have the textbook sign. In discrete time 1 / s is ``dt / (z - 1)``, and the s of the derivative term is
    ``(z - 1) / (z dt)``.

    Parameters
    ----------
    Tf : float or (low, high), optional
        The derivative filter's time constant. By default it is a hundredth of the time scale of the loop,
        or slower if the region limits the frequency. Given a range, it is tuned too.
    Kp, Ki, Kd : number or (nu, ny) array, optional
        NaN marks a free entry and a number a fixed one; by default all are free. ``PID(Kd=0)`` is a PI controller.
    nonnegative : bool
        No free gain may be negative.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 1]))
    >>> round(sof.verify(process, sof.PID(Kp=2, Ki=2, Kd=0)).crossover, 3)
    2.0
    """

    Tf: float | tuple[float, float] | None = None
    Kp: ArrayLike = math.nan
    Ki: ArrayLike = math.nan
    Kd: ArrayLike = math.nan
    nonnegative: bool = field(default=False, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        times = tuple(self.Tf) if isinstance(self.Tf, tuple | list) else (1.0 if self.Tf is None else self.Tf,)
        positive = all(isinstance(time, numbers.Real) and 0 < float(time) < math.inf for time in times)
        if positive and len(times) == 2 and times[0] < times[1]:
            object.__setattr__(self, "Tf", times)
        elif not positive or isinstance(self.Tf, tuple | list):
            raise ValueError(f"Tf must be a positive time constant, or a range (low, high) of them, not {self.Tf!r}")

    def _gains(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("Tf", "Kp", "Ki", "Kd")}

    def _with_filter(self, found: "PID") -> "PID":
        """Fix the filter time, if it was left open, at the allowed one nearest to that of a design."""
        times = (0, math.inf) if self.Tf is None else np.broadcast_to(self.Tf, 2)
        return replace(self, Tf=float(np.clip(np.min(found.Tf or 1.0), *times)))

    def _misfit(self, K: Array, named: Any, plant: Plant, gain_bound: ArrayLike | None) -> str | None:
        return Structure._misfit(self._with_filter(named) if named else self, K, named, plant, gain_bound)

    def _stacked(self) -> Array:
        return np.array([self.Kp, self.Ki, self.Kd], dtype=float)

    def _matrices(self, shape: tuple[int, ...]) -> Array:
        """Return Kp, Ki and Kd as matrices, stacked; a number stands for every entry."""
        given = {"Kp": self.Kp, "Ki": self.Ki, "Kd": self.Kd}
        return np.array([as_pattern(name, v if np.ndim(v) else np.full(shape, v), shape) for name, v in given.items()])

    def _gain(self, name: str, plant: Plant) -> tuple[Array, Rounded | None]:
        """Return K for a PID with all its gains."""
        gains = self._matrices((plant.nu, plant.ny))
        if np.isnan(gains).any() or (not isinstance(self.Tf, numbers.Real) and gains[2].any()):
            raise ValueError(f"{name} as a PID needs Kp, Ki and Kd, and Tf unless Kd is 0")
        return rounded(self._exact(plant))

    def _exact(self, plant: Plant) -> Array:
        return self._realised(Units(np.ones(0), np.ones(plant.nu), np.ones(plant.ny), 1.0), plant.dt)

    def _realised(self, units: Units, dt: float) -> Array:
        gains = self._matrices((len(units.controls), len(units.measurements)))
        return _realisation(rationals(gains), gains != 0, cast(float, self.Tf) if gains[2].any() else 1.0, dt, units)

    def _require_room(self, nu: int, ny: int) -> None:
        pattern = self._matrices((nu, ny))
        count, order = int(np.isnan(pattern).sum()), int(pattern[1:].any(axis=(1, 2)).sum()) * min(nu, ny)
        entries = (nu + order) * (ny + order) * (3 if isinstance(self.Tf, tuple) else 1)  # for three powers of Tf
        require_room(count, entries, f"a PID with {count:,} free gains", "fix some at 0, or use fewer signals")

    def _controller(self, units: Units, dt: float, gain_bound: ArrayLike | None, fastest: float) -> Controller:
        sizes = _sizes(units, dt)
        Tf = float(np.min(self.Tf or 1 / min(FILTER_SPEED * units.rate / (dt or 1), fastest / 2)))
        pattern, limit = limited(self._matrices(sizes.shape[1:]), gain_bound)
        free = np.isnan(pattern)
        offset, slopes = _linear(pattern, Tf, dt, units)
        order, pid = len(offset) - len(units.controls), PID(Tf, *pattern, nonnegative=self.nonnegative)
        own = {"pid": pid, "default_filter": self.Tf is None, "unrounded": (offset, slopes)}
        fixed = _PIDMap.of(order, offset.astype(float), slopes.dense(float), limit[free], sizes[free], **own)
        fixed = replace(fixed, low=np.zeros(fixed.size)) if self.nonnegative else fixed
        return (
            _FilterMap.around(fixed, self.Tf, units, dt) if isinstance(self.Tf, tuple) and pattern[2].any() else fixed
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class _PIDMap(Controller):
    pid: PID
    default_filter: bool
    unrounded: "tuple[Array, _Slopes]"

    has_free_states = False
    richer = "a general controller in place of the PID"

    def sizes(self, units: Units, dt: float) -> Array:
        return _sizes(units, dt)[np.isnan(self.pid._stacked())]

    @property
    def names(self) -> list[str]:
        free = np.isnan(self.pid._stacked())
        return [f"K{'pid'[term]}" + f"[{i}, {j}]" * (free[0].size > 1) for term, i, j in np.argwhere(free)]

    def remark(self, theta: Array) -> str:
        matters = self.default_filter and np.any(self.tuned(theta).Kd)
        return "Tf is the default; PID(Tf=(low, high)) tunes it too, which may do better." * bool(matters)

    def exact(self) -> tuple[Array, Array]:
        return self.unrounded[0], self.unrounded[1].dense(object)

    def coordinates(self, K: Array) -> Array:
        """Each Kp shares its entry with a Kd, but every other gain has one of its own in Bc or Cc."""
        gains, rows, columns, values, _ = self.unrounded[1]
        p, values, rest = np.zeros(len(self.low)), values.astype(float), K - self.offset
        own = (rows < self.order) | (columns < self.order)
        p[gains[own]] = rest[rows[own], columns[own]] / values[own]
        direct = ~np.isin(gains, gains[own])
        p[gains[direct]] = (rest - np.tensordot(p, self.directions, 1))[rows[direct], columns[direct]]
        return p

    def simpler(self) -> list[Structure]:
        """Return the PIDs without the terms that can vanish, which have fewer states."""
        terms = [name for name in ("Kd", "Ki") if _can_vanish(getattr(self.pid, name))]
        dropped = [chosen for count in (2, 1) for chosen in itertools.combinations(terms, count)]
        return [replace(self.pid, **cast(Any, dict.fromkeys(chosen, 0.0))) for chosen in dropped]

    def simpler_in_response(self) -> list[Structure]:
        """With Kd = 0 the filter is stable and unseen. An integrator acts at rest however small Ki is."""
        return [replace(self.pid, Ki=0.0)] * _can_vanish(self.pid.Ki)

    def caveat(self, allowed: Callable[[Array], bool]) -> Caveat | None:
        """A term that loses rank has fewer states, which matters unless their poles are allowed. And Tf may be ours."""
        assumed, settled = [], True
        if self.default_filter and np.any(self.pid.Kd):
            assumed, settled = [f"Tf={self.pid.Tf:.4g}"], False
        poles = np.diag(self.offset)[: self.order]
        for name, gain, pole in (
            ("integrator", self.pid.Ki, poles[:1]),
            ("derivative filter", self.pid.Kd, poles[-1:]),
        ):
            states = min((np.asarray(gain) != 0).any(axis=axis).sum() for axis in (0, 1))
            if states and (states > 1 or _can_vanish(gain)) and not allowed(pole):
                assumed, settled = [*assumed, f"its {name}{'s' * bool(states > 1)}"], settled and states == 1
        remedy = "Try another Tf, fewer entries in Ki and Kd, or a general order."
        return Caveat(f"the PID has {' and '.join(assumed)}", remedy, settled) if assumed else None

    def require_stable_states(self) -> None:
        if np.any(self.pid.Ki):
            raise ValueError("StableController cannot hold for a PID, whose integrator is not stable; use PID(Ki=0)")

    def admits(self, K: Array, tuned: Structure | None) -> bool:
        """K may be in other state coordinates, and lack the states of a term that is zero."""
        order = len(K) - len(self.offset) + self.order
        if not 0 <= order == K.shape[1] - self.offset.shape[1] + self.order <= self.order or not isinstance(tuned, PID):
            return False
        given, pattern = tuned._stacked(), self.pid._stacked()
        own = self.offset + np.tensordot(given[np.isnan(pattern)], self.directions, 1)
        one, other = (transfer(M, k, 2j * 100.0 ** np.arange(-2, 3)) for M, k in ((K, order), (own, self.order)))
        return np.allclose(one, other, rtol=1e-6, atol=0) and self._fits(given, pattern)

    def tuned(self, theta: Array) -> PID:
        gains = self.pid._stacked()
        gains[np.isnan(gains)] = self.parameters(theta)
        return PID(self.pid.Tf, *gains)

    def theta_for(self, tuned: object) -> Array | None:
        if not isinstance(tuned, PID):
            return None
        free = np.isnan(self.pid._stacked())
        return self.nearest(np.nan_to_num(tuned._matrices(free.shape[1:])[free]))


@dataclass(frozen=True, eq=False, kw_only=True)
class _FilterMap(NamedMap):
    """A PID whose filter is tuned too. Its last parameter is Tf + dt, in whose powers K is a short formula."""

    fixed: _PIDMap
    times: tuple[float, float]

    richer = _PIDMap.richer

    @classmethod
    def around(cls, fixed: _PIDMap, times: tuple[float, float], units: Units, dt: float) -> Controller:
        pattern, count = fixed.pid._stacked(), fixed.size
        spans = rationals([1, 2, 4]) * rational(times[1] + dt)
        each = [_linear(pattern, span - rational(dt), dt, units) for span in spans]
        stacks = np.array([[offset, *slopes.dense(object)] for offset, slopes in each])
        solve = entries(matrix(np.array([[span**-power for power in range(3)] for span in spans])).inv())
        used, coefficients = stacks.astype(bool).any(axis=0), np.zeros(stacks.shape)
        coefficients[:, used] = solve @ stacks[:, used]
        powers = np.c_[np.repeat(np.eye(count + 1, count, -1), 3, axis=0), np.tile([0, -1, -2], count + 1)]
        ends = np.c_[[fixed.low, fixed.high], np.add(times, dt)]
        return cls.on(
            Formula(powers, np.concatenate(coefficients.swapaxes(0, 1))),
            [*fixed.names, "Tf"],
            ends,
            typical(*ends),
            units,
            dt,
            fixed=fixed,
            times=times,
        )

    def simpler(self) -> list[Structure]:
        return [replace(pid, Tf=self.times) for pid in cast(list[PID], self.fixed.simpler())]

    def simpler_in_response(self) -> list[Structure]:
        return [replace(pid, Tf=self.times) for pid in cast(list[PID], self.fixed.simpler_in_response())]

    def require_stable_states(self) -> None:
        self.fixed.require_stable_states()

    def tuned(self, theta: Array) -> PID:
        gains, values = self.fixed.pid._stacked(), self.values(theta)
        gains[np.isnan(gains)] = values[:-1]
        return PID(float(np.clip(values[-1] - self.dt, *self.times)), *gains)

    def theta_for(self, tuned: object) -> Array | None:
        if not isinstance(tuned, PID):
            return None
        time = np.exp(np.log(self.ends[:, -1]).mean()) if tuned.Tf is None else np.mean(tuned.Tf) + self.dt
        return self.theta_at(np.r_[self.fixed.parameters(cast(Array, self.fixed.theta_for(tuned))), time])


def _sizes(units: Units, dt: float) -> Array:
    rate = units.rate / (dt or 1)
    return cast(Array, entry_sizes(units, 0) * np.array([1, rate, 1 / rate])[:, None, None])


class _Slopes(NamedTuple):
    """The entries of K that each free gain of a PID changes, and in rational numbers by how much."""

    gains: Array
    rows: Array
    columns: Array
    values: Array
    shape: tuple[int, ...]

    def dense(self, kind: type) -> Array:
        directions: Array = np.zeros(self.shape, dtype=kind)
        directions[self.gains, self.rows, self.columns] = self.values
        return directions


def _linear(pattern: Array, filter_time: float, dt: float, units: Units) -> tuple[Array, _Slopes]:
    """Return K with the free gains at 0, and its slopes in them. Within a term no two gains share an entry."""
    free, parts = np.isnan(pattern), []

    def realised(gains: Array) -> Array:
        return _realisation(rationals(gains), pattern != 0, filter_time, dt, units)

    zero, numbers = realised(np.zeros(free.shape)), free.cumsum().reshape(free.shape) - 1
    for term in np.eye(3)[:, :, None, None] * free:
        ones, numbered = realised(term) - zero, realised(term * numbers) - zero
        at = ones.nonzero()
        parts.append(((numbered[at] / ones[at]).astype(int), *at, ones[at]))
    gains, rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    return realised(np.nan_to_num(pattern)), _Slopes(gains, rows, columns, values, (free.sum(), *zero.shape))


def _realisation(gains: Array, used: Array, filter_time: float, sample_time: float, units: Units) -> Array:
    """Return K in rational numbers, for stacked gains of which only those marked as used can be nonzero.

    An integrator that no gain reads, or that repeats another, would be a fixed mode on the stability boundary.
    So each term gets states on whichever side of it has fewer signals in use.
    """
    (Kp, Ki, Kd), Tf, dt, rate = (
        gains,
        rational(filter_time),
        rational(sample_time),
        rational(units.rate / (sample_time or 1)),
    )
    controls, measurements = rationals(units.controls), rationals(units.measurements)
    integral = Ki, used[1], int(bool(dt)), dt or 1, rate
    derivative = -Kd / (Tf + dt), used[2], *((Tf / (Tf + dt), dt / (Tf + dt)) if dt else (-1 / Tf, 1 / Tf)), 1
    poles, inputs, outputs = [], [], []
    for gain, marks, pole, drive, speed in (integral, derivative):
        rows, columns = marks.any(axis=1), marks.any(axis=0)
        if rows.sum() < columns.sum():
            inputs.append(gain[rows] * drive / controls[rows, None])
            outputs.append(np.diag(controls)[:, rows])
        else:
            inputs.append(np.diag(1 / measurements)[columns] * drive * speed)
            outputs.append((gain * measurements / speed)[:, columns])
        poles += [pole] * len(inputs[-1])
    return rationals(
        np.block(
            [[np.diag(np.array(poles, dtype=object)), np.vstack(inputs)], [np.hstack(outputs), Kp + Kd / (Tf + dt)]]
        )
    )


def _can_vanish(pattern: ArrayLike) -> bool:
    return bool(np.any(pattern) and not np.nan_to_num(pattern).any())
