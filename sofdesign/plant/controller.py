"""Controller structures, all as one affine map from parameters to K = [[Ac, Bc], [Cc, Dc]]."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..solver.common import Array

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
        The derivative filter's time constant. By default it is a hundredth of the plant's typical time scale,
        or slower if the region limits the frequency.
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

    def _stacked(self) -> Array:
        return np.array([self.Kp, self.Ki, self.Kd], dtype=float)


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

    def within_limits(self, theta: Array) -> bool:
        return bool((np.abs(self.parameters(theta)) <= self.limit).all())

    def admits(self, K: Array, gains: PID | None) -> bool:
        """Say whether K has this structure and is within the limits. A PID may be in other state coordinates."""
        if K.shape != self.offset.shape or (gains is None) != (self.pid is None):
            return False
        if gains is None or self.pid is None:
            given, pattern = K, np.where(self.directions.any(axis=0), np.nan, self.offset)
        else:
            given, pattern = gains._stacked(), self.pid._stacked()
            own = self.offset + np.tensordot(given[np.isnan(pattern)], self.directions, 1)
            k, points = self.order, 2j * 100.0 ** np.arange(-2, 3)[:, None, None]
            one, other = (
                M[k:, k:] + M[k:, :k] @ np.linalg.inv(points * np.eye(k) - M[:k, :k]) @ M[:k, k:] for M in (K, own)
            )
            if not np.allclose(one, other, rtol=1e-6, atol=0):
                return False
        free = np.isnan(pattern)
        return bool((given == pattern)[~free].all() and (np.abs(given[free]) <= self.limit).all())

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
        return self._nearest(self.coordinates(K))

    def coordinates(self, K: Array) -> Array:
        """Return the user's free parameters for the gain of this structure nearest to K."""
        directions = self.directions.reshape(len(self.limit), -1)
        sizes = np.abs(directions).max(axis=1)
        p: Array = np.linalg.lstsq(directions.T / sizes, (K - self.offset).ravel())[0] / sizes
        return p

    def pid_theta(self, gains: Array) -> Array:
        """Return the parameters of the allowed PID nearest to these stacked gains."""
        assert self.pid is not None
        return self._nearest(np.nan_to_num(gains[np.isnan(self.pid._stacked())]))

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
        gains = self.pid._stacked()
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
