"""How far rounding can move each pole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from .._base import EPSILON, Array
from ..plant.scaling import FEW_STATES, closure
from .region import Edge
from .spectrum import eigenvalues

# Rounding may change a matrix by this share of its size: a few hundred times the unit roundoff.
ROUNDING_MARGIN = 1e-13


def blocks(pattern: Array) -> Iterator[tuple[Array, ...]]:
    """Yield an index for each diagonal block of a matrix that is triangular but for the order of its states.

    The poles of one block owe nothing to the others, however fast those are.
    """
    if len(pattern) > FEW_STATES:
        labels = scipy.sparse.csgraph.connected_components(pattern != 0, connection="strong")[1]
    else:
        labels = ((paths := closure(pattern != 0)) & paths.T).argmax(axis=1)
    return (np.ix_(labels == label, labels == label) for label in set(labels.tolist()))


def worst_excess(A: Array, poles: Array, edges: Sequence[Edge]) -> float:
    """Return how far outside the edges rounding could put one of these, the poles of A, if they are well apart."""
    excess = max([max(edge.excess(poles).tolist()) for edge in edges])
    rounding = ROUNDING_MARGIN * max(np.abs(poles).tolist())
    if abs(excess) > 100 * rounding:
        return float(excess + rounding)
    each = [eigenvalues(A[block]) for block in blocks(A)]
    return float(max(edge.excess(own).max() + ROUNDING_MARGIN * np.abs(own).max() for own in each for edge in edges))


def pole_errors(A: Array, terms: Array) -> tuple[Array, Array]:
    """Return the poles of A and a first-order bound on each one's error. `terms` bounds what each entry summed."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    overlaps = np.maximum(np.abs(np.einsum("ij,ij->j", left.conj(), right)), EPSILON**2)
    return poles, ROUNDING_MARGIN * np.linalg.norm(terms, 1) / overlaps


def balanced_blocks(A: Array, terms: Array) -> Iterator[tuple[Array, Array]]:
    for block in blocks(terms):
        units = scipy.linalg.lapack.dgebal(terms[block], scale=1)[3]
        yield A[block] * units / units[:, None], terms[block] * units / units[:, None]
