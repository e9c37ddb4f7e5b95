"""Symmetric matrices as vectors."""

import math
from functools import cache

import numpy as np

from ..._base import Array


@cache
def triangle(order: int) -> tuple[Array, Array, Array]:
    """Return rows, columns and weights that pack a symmetric matrix and keep inner products."""
    rows, columns = np.tril_indices(order)
    return rows, columns, np.where(rows == columns, 1.0, math.sqrt(2.0))


@cache
def places(order: int) -> tuple[Array, Array, Array]:
    """Return where the packed entries lie in a flat matrix, and which of them each entry is, with its factor."""
    rows, columns, weights = triangle(order)
    spread = np.empty((order, order), dtype=int)
    spread[rows, columns] = spread[columns, rows] = np.arange(len(rows))
    return rows * order + columns, spread, 1 / weights[spread]


def pack(matrices: Array) -> Array:
    """Pack the last two axes, which hold symmetric matrices, into one (Clarabel's order)."""
    order = matrices.shape[-1]
    packed: Array = matrices.reshape(*matrices.shape[:-2], order**2).take(places(order)[0], axis=-1)
    return packed * triangle(order)[2]


def unpack(packed: Array) -> Array:
    """Invert `pack`."""
    _, spread, factors = places(math.isqrt(2 * packed.shape[-1]))
    matrices: Array = packed.take(spread, axis=-1) * factors
    return matrices


def symmetric_basis(order: int) -> Array:
    """Return the orthonormal basis of symmetric matrices whose coordinates `pack` gives."""
    return unpack(np.eye(order * (order + 1) // 2))
