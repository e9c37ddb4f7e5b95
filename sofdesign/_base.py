"""What every part shares: arrays, argument checks, the clock, and the limits on memory and threads."""

import math
import numbers
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401 - loaded first, so that the thread limit covers scipy's BLAS as well as numpy's
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array = NDArray[Any]
Item = TypeVar("Item")
EPSILON = math.ulp(1.0)

# The most working memory that one solve may plan for.
MEMORY_LIMIT = 2 * 1024**3
# What one core does in an eigenvalue routine, for steps that cannot be interrupted.
OPERATIONS_PER_SECOND = 1e9


class TooLargeError(ValueError):
    """The request is beyond the size that its method can handle.

    Examples
    --------
    >>> import sofdesign as sof
    >>> try:
    ...     sof.stabilize(sof.Plant(1, 1, 1), order=100_000)
    ... except sof.TooLargeError as error:
    ...     print(str(error).partition(":")[0])
    a gain of shape (100001, 100001) is too large
    """


class NotApplicableError(ValueError):
    """A goal has no finite value on this plant, whatever the gain."""


class Deadline:
    """A time limit that started when this object was made."""

    seconds: float
    _start: float

    def __init__(self, seconds: float) -> None:
        if not real_number("time_limit", seconds, "a number of seconds") > 0:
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

    def allows(self, operations: float) -> bool:
        """Say whether a step of this many floating-point operations is likely to end in time."""
        return operations <= OPERATIONS_PER_SECOND * self.remaining and not self.expired

    def afford(self, operations: float) -> None:
        """Raise TimeoutError unless it `allows` them."""
        if not self.allows(operations):
            raise TimeoutError("the time limit leaves no room for this step")

    def during(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the first item, and the others while there is time."""
        for item in items:
            yield item
            if self.expired:
                return

    def share(self, fraction: float) -> "Deadline":
        """Return a deadline that ends after this fraction of the remaining time."""
        return Deadline(max(fraction * self.remaining, math.ulp(0.0)))


def real_number(name: str, value: object, kind: str = "a number") -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {kind}, not {value!r}")
    return float(value)


def whole_number(name: str, value: object, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def percent(share: float) -> str:
    """Give two digits, or the whole number, and never an exponent."""
    digits = np.format_float_positional(100 * share, 2, fractional=False, trim="-")
    return f"{100 * share:,.0f} %" if abs(share) >= 0.1 else f"{digits} %"


def one_of(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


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


_thread_pools = cache(ThreadpoolController)


def one_blas_thread() -> AbstractContextManager[object]:
    """Hold BLAS to one thread: on matrices this small more threads are slower, and change the rounding."""
    limit: AbstractContextManager[object] = _thread_pools().limit(limits=1, user_api="blas")
    return limit
