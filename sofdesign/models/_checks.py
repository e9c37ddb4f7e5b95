"""Checks on the physical parameters of the models."""

from __future__ import annotations

import math
import numbers


def _numbers(values: dict[str, float]) -> None:
    for name, value in values.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(f"{name} must be a number, not {value!r}")


def positive(**values: float) -> None:
    _numbers(values)
    for name, value in values.items():
        if not 0 < value < math.inf:
            raise ValueError(f"{name} must be positive and finite, not {value}")


def not_negative(**values: float) -> None:
    _numbers(values)
    for name, value in values.items():
        if not 0 <= value < math.inf:
            raise ValueError(f"{name} must be zero or positive, and finite, not {value}")


def size(n: int, least: int) -> int:
    if isinstance(n, bool) or not isinstance(n, numbers.Integral):
        raise TypeError(f"n must be a whole number of states, not {n!r}")
    if n < least:
        raise ValueError(f"n must be at least {least} states, not {n}")
    return int(n)
