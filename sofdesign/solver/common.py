"""Array checks, the clock and the size limit that every part of the solver shares."""

from __future__ import annotations

import math
import numbers
import time
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# The most working memory that one solve may plan for.
MEMORY_LIMIT = 2 * 1024**3


class TooLargeError(ValueError):
    """The request is beyond the size that its method can handle."""


class Deadline:
    """A time limit that started when this object was made."""

    seconds: float
    _start: float

    def __init__(self, seconds: float) -> None:
        if isinstance(seconds, bool) or not isinstance(seconds, numbers.Real):
            raise TypeError(f"time_limit must be a number of seconds, not {seconds!r}")
        if not seconds > 0:
            raise ValueError(f"time_limit must be a positive number of seconds, not {seconds}")
        self.seconds = float(seconds)
        self._start = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    @property
    def remaining(self) -> float:
        return max(self.seconds - self.elapsed, 0.0)

    @property
    def expired(self) -> bool:
        return self.elapsed >= self.seconds

    def share(self, fraction: float) -> Deadline:
        """Return a deadline that ends after this fraction of the remaining time."""
        return Deadline(max(fraction * self.remaining, math.ulp(0.0)))


def real_array(name: str, value: object, *, allow_inf: bool = False, allow_nan: bool = False) -> Array:
    """Return a float64 copy of `value`, or raise an error that names the argument."""
    if hasattr(value, "toarray"):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} has rows of different lengths; give a rectangular array") from error
    if array.dtype.kind == "O" and all(isinstance(entry, numbers.Real) for entry in array.flat):
        array = array.astype(float)
    if array.dtype.kind == "c":
        if array.imag.any():
            raise ValueError(f"{name} has complex entries; only real data is supported")
        array = array.real
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {type(value).__name__} data")
    array = np.array(array, dtype=np.float64, order="C")
    if not allow_nan and np.isnan(array).any():
        raise ValueError(f"{name} contains NaN; every entry must be a number")
    if not allow_inf and np.isinf(array).any():
        raise ValueError(f"{name} contains inf; every entry must be finite")
    return array


def require_memory(floats: float, what: str, remedy: str) -> None:
    """Refuse a request whose arrays would pass the memory limit."""
    if 8 * floats > MEMORY_LIMIT:
        raise TooLargeError(
            f"{what} is too large: it needs about {8 * floats / 1024**3:.3g} GB of memory, and the limit is "
            f"{MEMORY_LIMIT / 1024**3:.0f} GB; {remedy}"
        )


@cache
def triangle(order: int) -> tuple[Array, Array, Array]:
    """Return rows, columns and weights that pack a symmetric matrix and keep inner products."""
    rows, columns = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2.0))


def pack(matrices: Array) -> Array:
    """Pack the last two axes, which hold symmetric matrices, into one (Clarabel's order)."""
    rows, columns, weights = triangle(matrices.shape[-1])
    packed: Array = matrices[..., rows, columns] * weights
    return packed


def unpack(packed: Array) -> Array:
    """Invert `pack`."""
    order = math.isqrt(2 * packed.shape[-1])
    rows, columns, weights = triangle(order)
    matrices = np.empty((*packed.shape[:-1], order, order))
    matrices[..., rows, columns] = matrices[..., columns, rows] = packed / weights
    return matrices


def symmetric_basis(order: int) -> Array:
    """Return the orthonormal basis of symmetric matrices whose coordinates `pack` gives."""
    return unpack(np.eye(order * (order + 1) // 2))
