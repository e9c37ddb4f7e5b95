"""Read a user's stack of sparse matrices."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._base import real_array


class SparseStack(NamedTuple):
    """`rows` is a sparse matrix that has each matrix of the stack as one flat row."""

    rows: Any
    shape: tuple[int, ...]


def sparse_stack(name: str, value: Any) -> SparseStack | None:
    """Read a sparse array, or nested lists with some sparse matrix in them. Return None for anything else."""
    if not _holds_sparse(value):
        return None
    coordinates, entries, shape = _entries(name, value)
    flat = (math.prod(shape[:-2]), math.prod(shape[-2:]))
    places = np.divmod(np.ravel_multi_index(coordinates, shape), flat[1] or 1)
    return SparseStack(scipy.sparse.csr_array((real_array(name, entries), places), shape=flat), shape)


def _holds_sparse(value: Any) -> bool:
    return hasattr(value, "tocoo") or (isinstance(value, list | tuple) and any(map(_holds_sparse, value)))


def _entries(name: str, value: Any) -> tuple[Any, Any, tuple[int, ...]]:
    """Return the coordinates and the values of the entries, and the shape."""
    if hasattr(value, "tocoo"):
        array = value.tocoo()
        return np.array(array.coords, dtype=int), array.data, array.shape
    if not _holds_sparse(value):
        array = real_array(name, value)
        return np.argwhere(array).T, array[array != 0], array.shape
    coordinates, entries, shapes = zip(*(_entries(name, each) for each in value), strict=True)
    if len(set(shapes)) > 1:
        raise ValueError(f"{name} has matrices of different shapes: {sorted(set(shapes))}")
    first = np.repeat(np.arange(len(value)), [len(each) for each in entries])
    return np.vstack((first, np.hstack(coordinates))), np.concatenate(entries), (len(value), *shapes[0])
