"""Controller structures, all as one affine map from parameters to K = [[Ac, Bc], [Cc, Dc]]."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..solver.common import Array, real_array, require_memory
from .scaling import Units

# A linear condition on the gain is met, or dependent on the others, at this share of its terms.
LINEAR_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class PID:
    """The structure ``u = (Kp + Ki / s + Kd s / (Tf s + 1)) y``, with matrix gains for a MIMO plant.

    The law is u = +K y, so negative feedback has negative gains. In discrete time 1 / s is ``dt / (z - 1)``,
    and the s of the derivative term is ``(z - 1) / (z dt)``.

    Parameters
    ----------
    Tf : float, optional
        The derivative filter's time constant. By default it is a hundredth of the plant's typical time scale.
    Kp, Ki, Kd : number or (nu, ny) array, optional
        NaN marks a free entry and a number a fixed one; by default all are free. ``PID(Kd=0)`` is a PI controller.
    """

    Tf: float | None = None
    Kp: ArrayLike = math.nan
    Ki: ArrayLike = math.nan
    Kd: ArrayLike = math.nan

    def __post_init__(self) -> None:
        if self.Tf is not None and not (isinstance(self.Tf, numbers.Real) and 0 < self.Tf < math.inf):
            raise ValueError(f"Tf must be a positive time constant, not {self.Tf!r}")


@dataclass(frozen=True, eq=False)
class Controller:
    """The gains ``K = offset + sum_i p[i] directions[i]``, for the user's free parameters p with |p| <= limit.

    The search runs on theta, with ``p = origin + span @ theta``. Each theta is one p in its natural unit, and
    any other p follows from a linear condition.
    """

    order: int
    offset: Array
    directions: Array
    limit: Array
    origin: Array
    span: Array
    independent: Array
    pid: PID | None = None
    shift: Array | None = None  # if set, the search closes a loop without this D, and `gain` puts it back

    @cached_property
    def centre(self) -> Array:
        """The K at theta = 0."""
        centre: Array = self.offset + np.tensordot(self.origin, self.directions, 1)
        return centre

    @cached_property
    def basis(self) -> Array:
        """The change in K for each entry of theta."""
        return np.tensordot(self.span.T, self.directions, 1)

    @cached_property
    def bound(self) -> Array:
        """The limit on |theta|."""
        bound: Array = self.limit[self.independent] / self.span[self.independent, np.arange(self.size)]
        return bound

    @property
    def size(self) -> int:
        return len(self.independent)

    def parameters(self, theta: Array) -> Array:
        p: Array = self.origin + self.span @ theta
        chosen = self.independent
        p[chosen] = np.clip(p[chosen], -self.limit[chosen], self.limit[chosen])  # undo rounding at a bound
        return p

    def loop_gain(self, theta: Array) -> Array:
        """Return the K that closes the search's loops."""
        K: Array = self.centre + theta.dot(self.basis.reshape(self.size, self.offset.size)).reshape(self.offset.shape)
        return K

    def gain(self, theta: Array) -> Array:
        """Return the K for the user's plant."""
        K: Array = self.offset + np.tensordot(self.parameters(theta), self.directions, 1)
        return K if self.shift is None else np.linalg.solve(np.eye(len(K)) + K @ self.shift, K)

    def theta(self, K: Array) -> Array:
        """Return the parameters of the allowed gain nearest to K."""
        if self.shift is not None:
            K = np.linalg.lstsq(np.eye(len(K)) - K @ self.shift, K)[0]
        p = np.linalg.lstsq(self.directions.reshape(len(self.limit), -1).T, (K - self.offset).ravel())[0]
        return self._nearest(p)

    def pid_theta(self, gains: PID) -> Array:
        """Return the parameters of the allowed PID nearest to these gains."""
        assert self.pid is not None
        given, pattern = (np.array([pid.Kp, pid.Ki, pid.Kd]) for pid in (gains, self.pid))
        if given.shape != pattern.shape:
            raise ValueError(
                f"initial has PID gains of shape {given.shape[1:]}, but this plant needs {pattern.shape[1:]}"
            )
        return self._nearest(given[np.isnan(pattern)])

    def theta_of(self, p: Array) -> Array:
        """Return the theta for these values of the user's free parameters."""
        return self.theta(self.offset + np.tensordot(p, self.directions, 1))

    def _nearest(self, p: Array) -> Array:
        theta: Array = p[self.independent] / self.span[self.independent, np.arange(self.size)]
        return np.clip(theta, -self.bound, self.bound)

    def gains(self, theta: Array) -> PID | None:
        """Return the PID gains, if the structure is a PID."""
        if self.pid is None:
            return None
        gains = np.array([self.pid.Kp, self.pid.Ki, self.pid.Kd])
        gains[np.isnan(gains)] = self.parameters(theta)
        return PID(self.pid.Tf, *gains)

    def restricted(self, left: Array, right: Array, target: Array) -> Controller | None:
        """Keep the gains with ``left @ K @ right == target``; return None if there are none."""
        rows = (left @ self.basis @ right).reshape(self.size, target.size).T
        wanted = (target - left @ self.centre @ right).ravel()
        terms = (np.abs(target) + np.abs(left) @ np.abs(self.centre) @ np.abs(right)).ravel()
        sizes = np.maximum(np.abs(rows).max(axis=1, initial=0), np.finfo(float).tiny)
        if not rows.any():
            return self if (np.abs(wanted) <= LINEAR_TOLERANCE * terms).all() else None
        Q, R, pivots = scipy.linalg.qr(rows / sizes[:, None], mode="economic", pivoting=True)
        rank = int((np.abs(np.diag(R)) > LINEAR_TOLERANCE * abs(R[0, 0])).sum())
        tied, free = pivots[:rank], np.sort(pivots[rank:])
        right_sides = Q[:, :rank].T @ (np.c_[np.where(rows.any(axis=1), wanted, 0), -rows[:, free]] / sizes[:, None])
        solved = scipy.linalg.solve_triangular(R[:rank, :rank], right_sides)
        origin, span = np.zeros(self.size), np.eye(self.size)[:, free]
        origin[tied], span[tied] = solved[:, 0], np.where(np.abs(solved[:, 1:]) > LINEAR_TOLERANCE, solved[:, 1:], 0)
        if (np.abs(rows @ origin - wanted) > LINEAR_TOLERANCE * (terms + sizes * np.abs(origin).max())).any():
            return None
        return replace(
            self, origin=self.origin + self.span @ origin, span=self.span @ span, independent=self.independent[free]
        )


def controller(units: Units, dt: float, order: object, structure: object, gain_bound: ArrayLike | None) -> Controller:
    """Check the user's structure options against the plant, and build the map."""
    if isinstance(order, bool) or not isinstance(order, numbers.Integral):
        raise TypeError(f"order must be a whole number of controller states, not {order!r}")
    if order < 0:
        raise ValueError(f"order must be 0 for a static gain, or more, not {order}")
    if isinstance(structure, PID):
        if order:
            raise ValueError("order cannot be combined with a PID structure, which sets its own; leave order out")
        return _pid(structure, units, dt, gain_bound)
    k = int(order)
    sizes = np.outer(np.r_[np.full(k, units.rate), units.controls], 1 / np.r_[np.ones(k), units.measurements])
    require_memory(3 * sizes.size**2, f"a gain of shape {sizes.shape}", "lower order, or use fewer signals")
    pattern = np.full(sizes.shape, np.nan) if structure is None else _pattern("structure", structure, sizes.shape)
    pattern, limit = _limited(pattern, gain_bound)
    free = np.isnan(pattern)
    directions = np.eye(free.size)[free.ravel()].reshape(-1, *free.shape)
    return _unrestricted(k, np.nan_to_num(pattern), directions, limit[free], sizes[free])


def _unrestricted(order: int, offset: Array, directions: Array, limit: Array, sizes: Array) -> Controller:
    return Controller(order, offset, directions, limit, np.zeros(len(sizes)), np.diag(sizes), np.arange(len(sizes)))


def shaped(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    """Return `array` in the shape of K; a flat vector will do for a single row or column."""
    if array.ndim < 2 and array.size == math.prod(shape) and 1 in shape:
        return array.reshape(shape)
    if array.shape != shape:
        raise ValueError(
            f"{name} must have the shape of K, {shape}, but has shape {array.shape}; K has a row for each "
            "controller state and control, and a column for each controller state and measurement"
        )
    return array


def _pattern(name: str, value: object, shape: tuple[int, ...]) -> Array:
    if isinstance(value, np.ndarray | list | tuple) and np.asarray(value, dtype=object).size:
        flat = np.asarray(value, dtype=object).ravel()
        if all(isinstance(entry, bool | np.bool_) for entry in flat):
            raise TypeError(f"{name} is a boolean mask; use NaN for free entries, as in np.where(mask, np.nan, 0)")
    return shaped(name, real_array(name, value, allow_nan=True), shape)


def _limited(pattern: Array, gain_bound: ArrayLike | None) -> tuple[Array, Array]:
    """Return the pattern, with entries bounded by 0 fixed, and the bound on each entry."""
    limit = real_array("gain_bound", np.inf if gain_bound is None else gain_bound, allow_inf=True)
    if (limit < 0).any() or not limit.any():
        raise ValueError("gain_bound must be positive: it limits the absolute value of each entry of K")
    if limit.ndim and limit.shape != pattern.shape:
        limit = shaped("gain_bound", limit, pattern.shape[-2:])
    limit = np.broadcast_to(limit, pattern.shape)
    if (np.abs(pattern) > limit).any():
        raise ValueError("structure fixes an entry at a value beyond gain_bound; raise the bound on that entry")
    pattern = np.where(limit == 0, 0.0, pattern)
    if not np.isnan(pattern).any():
        raise ValueError("structure has no free entry; mark the entries to be designed with NaN")
    return pattern, limit


def _pid(pid: PID, units: Units, dt: float, gain_bound: ArrayLike | None) -> Controller:
    sizes = np.outer(units.controls, 1 / units.measurements)
    rate = units.rate / (dt or 1)
    Tf = 0.01 / rate if pid.Tf is None else float(pid.Tf)
    given = {name: getattr(pid, name) for name in ("Kp", "Ki", "Kd")}
    terms = [_pattern(n, np.full(sizes.shape, v) if np.ndim(v) == 0 else v, sizes.shape) for n, v in given.items()]
    pattern, limit = _limited(np.array(terms), gain_bound)
    free, used = np.isnan(pattern), pattern != 0
    # An integrator that no gain reads, or that repeats another, would be a fixed mode on the stability boundary.
    # So each term gets states on whichever side of it has fewer signals in use.
    sides = [(term.any(axis=1), term.any(axis=0)) for term in used[1:]]
    pole, lag = (Tf / (Tf + dt), dt / (Tf + dt)) if dt else (-1 / Tf, 1 / Tf)
    high_gain = 1 / (Tf + dt)

    def realise(Kp: Array, Ki: Array, Kd: Array) -> Array:
        poles, inputs, outputs = [], [], []
        for gain, (rows, columns), a, b in zip(
            (Ki, -high_gain * Kd), sides, (bool(dt), pole), (dt or 1, lag), strict=True
        ):
            if rows.sum() < columns.sum():
                inputs.append(b * gain[rows] / units.controls[rows, None])
                outputs.append(np.diag(units.controls)[:, rows])
            else:
                speed = rate if gain is Ki else 1.0
                inputs.append(b * speed * np.diag(1 / units.measurements)[columns])
                outputs.append((gain * units.measurements / speed)[:, columns])
            poles += [float(a)] * len(inputs[-1])
        return np.block([[np.diag(poles), np.vstack(inputs)], [np.hstack(outputs), Kp + high_gain * Kd]])

    zero = realise(*np.zeros(pattern.shape))
    directions = np.array([realise(*e.reshape(pattern.shape)) - zero for e in np.eye(free.size)[free.ravel()]])
    sizes = sizes * np.array([1, rate, 1 / rate])[:, None, None]
    order = len(zero) - len(units.controls)
    plain = _unrestricted(order, realise(*np.nan_to_num(pattern)), directions, limit[free], sizes[free])
    return replace(plain, pid=PID(Tf, *pattern))
