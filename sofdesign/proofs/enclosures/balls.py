"""Arrays of complex discs that contain the exact result of each operation.

flint's balls take a microsecond for each number, and a search needs billions, so these are numpy arrays. They rest on
IEEE arithmetic, on matrix products that sum their terms in some order, and on elementary functions that are good to a
few units in the last place. An overflow or a division by zero gives inf or NaN, with which no comparison holds.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np

from ..._base import EPSILON, Array

# More than the relative error of one complex operation, or of the few real ones that give its radius.
ROUNDING = 8 * EPSILON
# A ball is exactly zero or has at least this radius. That covers underflow, and no product of radii underflows.
TINY = 1e-150


class Ball:
    """The numbers within `radius` of `mid`. A plain operand is taken to be exact."""

    __array_ufunc__ = None  # numpy leaves mixed operations to this class

    def __init__(self, mid: Array, radius: Array) -> None:
        self.mid, self.radius = mid, radius

    @classmethod
    def of(cls, value: Any, error: float = 0.0) -> Ball:
        """Return the ball around numbers that are known to this relative error."""
        if isinstance(value, Ball):
            return value
        mid = np.asarray(value)
        floor = TINY * (mid != 0)
        return cls(mid, floor + error * np.abs(mid) if error else floor)

    @cached_property
    def _size(self) -> Array:
        return np.abs(self.mid)

    @cached_property
    def most(self) -> Array:
        """An upper bound on the modulus."""
        return np.asarray((self._size + self.radius) * (1 + ROUNDING))

    @property
    def least(self) -> Array:
        """A lower bound on the modulus, and 0 if the ball may hold that."""
        return np.maximum(self._size * (1 - ROUNDING) - self.radius * (1 + ROUNDING), 0.0)

    @property
    def low(self) -> Array:
        """A lower bound on the real part."""
        real = self.mid.real
        return np.asarray(real - (self.radius * (1 + ROUNDING) + ROUNDING * np.abs(real)))

    @property
    def high(self) -> Array:
        """An upper bound on the real part."""
        return -(-self).low

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mid.shape

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.mid[index], self.radius[index])

    def reshape(self, *shape: int) -> Ball:
        return Ball(self.mid.reshape(shape), self.radius.reshape(shape))

    def swapaxes(self, one: int, other: int) -> Ball:
        return Ball(self.mid.swapaxes(one, other), self.radius.swapaxes(one, other))

    def conj(self) -> Ball:
        return Ball(self.mid.conj(), self.radius)

    def __neg__(self) -> Ball:
        return Ball(-self.mid, self.radius)

    def __add__(self, other: Any) -> Ball:
        other = Ball.of(other)
        mid = self.mid + other.mid
        return Ball(mid, (self.radius + other.radius + ROUNDING * np.abs(mid)) * (1 + ROUNDING))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Ball:
        return self + -Ball.of(other)

    def __rsub__(self, other: Any) -> Ball:
        return Ball.of(other) - self

    def __mul__(self, other: Any) -> Ball:
        return self._product(Ball.of(other), np.multiply, ROUNDING)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> Ball:
        return self._product(Ball.of(other), np.matmul, ROUNDING + 2 * self.shape[-1] * EPSILON)

    def __rmatmul__(self, other: Any) -> Ball:
        return Ball.of(other) @ self

    def _product(self, other: Ball, times: np.ufunc, error: float) -> Ball:
        radius = times(self.most, other.radius + (error * other._size)) + times(self.radius, other.most)
        return Ball(times(self.mid, other.mid), radius * (1 + error) + TINY * (radius > 0))

    def __truediv__(self, other: Any) -> Ball:
        return self * (1.0 / Ball.of(other))

    def __rtruediv__(self, other: float) -> Ball:
        inverse = Ball(1 / self.mid, (self.radius / self.least + ROUNDING) / self._size * (1 + ROUNDING) + TINY)
        return inverse if other == 1 else inverse * other

    def sum(self, axis: int) -> Ball:
        error = ROUNDING + self.shape[axis] * EPSILON
        return Ball(self.mid.sum(axis), (self.radius + error * self._size).sum(axis) * (1 + error))

    def exp(self) -> Ball:
        mid = np.exp(self.mid)
        return Ball(mid, np.abs(mid) * (np.expm1(self.radius) + ROUNDING) * (1 + 2 * ROUNDING) + TINY)

    def log_modulus(self) -> Ball:
        mid = np.log(self._size)
        return Ball(mid, (self.radius / self.least + ROUNDING * (1 + np.abs(mid))) * (1 + ROUNDING))

    def widened(self, extra: Array) -> Ball:
        return Ball(self.mid, (self.radius + extra) * (1 + ROUNDING) + TINY)

    def solve(self, right: Ball) -> Ball:
        """Return ``inv(self) @ right``: with W near the inverse and F = I - W self, it is inv(I - F) W right."""
        near = np.linalg.inv(self.mid)
        rows, guess = (np.eye(len(near)) - near @ self).magnitudes().sum(1).most, near @ right
        return guess.widened(rows[:, None] * guess.most.max(axis=0, initial=0) * neumann(rows.max(initial=0)))

    def magnitudes(self) -> Ball:
        return Ball.of(self.most)


def neumann(norm: Array) -> Array:
    """Bound the norm of inv(I - F), given that of F; with room for the rounding of a few factors beside it."""
    return np.where(norm < 0.5, (1 + 4 * ROUNDING) / (1 - norm), np.inf)


@overload
def joined(parts: Sequence[Ball], axis: int) -> Ball: ...
@overload
def joined(parts: Sequence[Any], axis: int) -> Any: ...
def joined(parts: Sequence[Any], axis: int) -> Any:
    """Concatenate balls, or plain arrays."""
    if not any(isinstance(part, Ball) for part in parts):
        return np.concatenate(parts, axis)
    parts = list(map(Ball.of, parts))
    return Ball(joined([part.mid for part in parts], axis), joined([part.radius for part in parts], axis))
