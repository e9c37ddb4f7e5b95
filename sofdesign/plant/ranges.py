"""A user's function of named parameters, and the range of each."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import numpy as np

from .._base import Array, real_number

Values = dict[str, float]
Result = TypeVar("Result")
MOST_PARAMETERS = 100


def in_words(values: Mapping[str, float], digits: int = 6) -> str:
    return ", ".join(f"{name}={value:.{digits}g}" for name, value in values.items())


class Parametrised:
    """The function is None in a design that was saved, since a file never holds code."""

    function: Callable[..., Any] | None
    ranges: dict[str, tuple[float, float]]

    def __init__(self, function: Callable[..., Any], /, **ranges: Any) -> None:
        kind = type(self).__name__
        if not callable(function) or hasattr(function, "input_labels"):
            raise TypeError(f"{kind} takes a function of the parameters first, not {type(function).__name__}")
        self.function, self.ranges = function, {name: _range(name, ends) for name, ends in ranges.items()}
        if not 0 < len(self._free) <= MOST_PARAMETERS:
            raise ValueError(f"{kind} needs from 1 to {MOST_PARAMETERS} parameters that vary, each as name=(low, high)")
        try:
            signature = inspect.signature(function)
        except ValueError:  # a built-in function need not show its arguments
            return
        try:
            signature.bind_partial(**ranges)
            signature.bind(**ranges)
        except TypeError as error:
            raise TypeError(f"the ranges do not fit the function, which takes {signature}: {error}") from None

    @classmethod
    def _inert(cls, ranges: Mapping[str, Any]) -> Self:
        inert = object.__new__(cls)
        inert.function = None
        inert.ranges = {name: _range(name, [float(end) for end in ends]) for name, ends in ranges.items()}
        return inert

    @property
    def _free(self) -> list[str]:
        return [name for name, (low, high) in self.ranges.items() if low < high]

    @property
    def _ends(self) -> Array:
        """The lows and the highs of the parameters that vary."""
        return np.array([self.ranges[name] for name in self._free]).reshape(-1, 2).T

    def _named(self, free: Array) -> Values:
        given = dict(zip(self._free, np.clip(free, *self._ends).tolist(), strict=True))
        return {name: given.get(name, low) for name, (low, _) in self.ranges.items()}

    def _call(self, values: Values, read: Callable[[Any], Result]) -> Result:
        """Call the function and read its answer. Any failure names the values."""
        kind = type(self).__name__
        if self.function is None:
            raise ValueError(
                f"this {kind} comes from a saved design, which holds no code; make it again with its function"
            )
        try:
            answer = self.function(**values)
        except Exception as error:
            raise ValueError(f"the function of {kind} raised {error!r} at {in_words(values, 12)}") from error
        try:
            return read(answer)
        except (ValueError, TypeError) as error:
            raise ValueError(f"the function of {kind} gave a bad answer at {in_words(values, 12)}: {error}") from error

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """What has been learnt from the function stays behind."""
        return {"function": self.function, "ranges": self.ranges}

    def __repr__(self) -> str:
        ranges = (f"{name}=({low:g}, {high:g})" for name, (low, high) in self.ranges.items())
        return f"{type(self).__name__}({', '.join(ranges)})"


def _range(name: str, ends: Any) -> tuple[float, float]:
    ends = (None, None) if ends is None else (ends, ends) if np.isscalar(ends) and not isinstance(ends, str) else ends
    if not isinstance(ends, tuple | list | np.ndarray) or len(ends) != 2:
        raise TypeError(f"{name} must be a range (low, high), with None for an open end, not {ends!r}")
    low, high = (
        sign * math.inf if end is None else real_number(f"each end of {name}", end)
        for sign, end in zip((-1, 1), ends, strict=True)
    )
    if not (low < high or (math.isfinite(high) and low == high)):
        raise ValueError(
            f"the range {name}=({low:g}, {high:g}) is crossed or empty; give (low, high) with low below high"
        )
    return low, high
