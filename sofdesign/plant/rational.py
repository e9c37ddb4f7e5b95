"""Matrices of rational numbers. Every float is one, so nothing here is rounded."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from flint import ctx, fmpq, fmpq_mat
from numpy.typing import ArrayLike

from .._base import Array

_PRECISION_LOCK = threading.RLock()


@dataclass(frozen=True, eq=False)
class Rounded:
    """Marks floats that only stand for a system, such as a transfer matrix or a PID.

    `exact` is its ``[[A, B], [C, D]]`` in rationals, or None if no exact realisation has the floats' order.
    """

    exact: Array | None


@contextmanager
def precision(bits: int) -> Iterator[None]:
    """Compute with this many bits. flint has one such setting for the whole process, so threads take turns."""
    with _PRECISION_LOCK, ctx.workprec(bits):
        yield


def rational(value: float | fmpq) -> fmpq:
    return value if isinstance(value, fmpq) else fmpq(*float(value).as_integer_ratio())


def rationals(array: ArrayLike) -> Array:
    return np.array([rational(value) for value in np.ravel(array).tolist()], dtype=object).reshape(np.shape(array))


def matrix(array: Array) -> fmpq_mat:
    return fmpq_mat(*array.shape, [rational(value) if value else 0 for value in array.ravel().tolist()])


def entries(exact: fmpq_mat) -> Array:
    return np.array(exact.entries(), dtype=object).reshape(exact.nrows(), exact.ncols())


def rounded(exact: Array) -> tuple[Array, Rounded | None]:
    """Return the nearest floats, and their mark if they differ."""
    floats = exact.astype(float)
    return floats, Rounded(exact) if np.isfinite(floats).all() and (rationals(floats) != exact).any() else None
