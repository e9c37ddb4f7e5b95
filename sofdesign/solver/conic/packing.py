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


def pack(matrices: Array) -> Array:
    """Pack the last two axes, which hold symmetric matrices, into one (Clarabel's order)."""
    rows, columns, weights = triangle(matrices.shape[-1])
    return matrices[..., rows, columns] * weights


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
