"""Which variables multiply which, and the fewest that cover all the products."""

import numpy as np
import scipy

from .._base import Array, Deadline
from .affine import Affine, MatrixVariable
from .blocks import FactoredInequality, MatrixInequality
from .conic.program import RANK_TOLERANCE
from .problem import QMIProblem

# The share of the remaining time that finding a smallest cover may take; any cover serves if it runs out.
COVER_SHARE = 0.1


def _products(block: MatrixInequality) -> Array:
    sizes = block._product_sizes
    return np.asarray(sizes.any(axis=tuple(range(2, sizes.ndim))))


def has_products(block: MatrixInequality) -> bool:
    return isinstance(block, FactoredInequality) or bool(block._product_sizes.any())


def lifts_objective(problem: QMIProblem) -> bool:
    """Say whether the objective is not convex."""
    if problem.Q is None:
        return False
    values = np.linalg.eigvalsh(problem.Q)
    return bool(values[0] < -RANK_TOLERANCE * values[-1])


def product_variables(problem: QMIProblem) -> Array:
    """Return the variables in any product, factored or not."""
    factored = [block._product_variables() for block in problem.blocks if isinstance(block, FactoredInequality)]
    return np.unique(np.concatenate([lifted_variables(problem), *factored]))


def lifted_variables(problem: QMIProblem) -> Array:
    """Return the variables that Y >= x x' must cover. A convex objective needs no lifting, and adds none."""
    used = np.zeros(len(problem.q), dtype=bool)
    for block in problem.blocks:
        own = _products(block)
        used[: len(own)] |= own.any(axis=1)
    if problem.Q is not None and lifts_objective(problem):
        used |= problem.Q.any(axis=0)
    return np.flatnonzero(used)


def product_graph(problem: QMIProblem) -> Array:
    """Return the symmetric boolean matrix of the products outside factored blocks."""
    graph = np.zeros((len(problem.q), len(problem.q)), dtype=bool)
    for block in problem.blocks:
        d = len(own := _products(block))
        graph[:d, :d] |= own
    if lifts_objective(problem):
        graph |= problem.Q != 0
    return graph


def matrix_variables(problem: QMIProblem) -> list[MatrixVariable]:
    """Return the matrix variables that blocks hold by their structure, and in which the problem has no curvature."""
    maps = [each for block in problem.blocks for each in block._parts or () if isinstance(each, Affine)]
    found = list({term.variable.key: term.variable for each in maps for term in each.terms}.values())
    if not found:
        return []
    curved, inside = np.zeros((2, len(problem.q)), dtype=bool)
    curved[lifted_variables(problem)] = True
    curved |= problem.Q is not None and problem.Q.any(axis=0)
    inside[np.concatenate([each.columns for each in found])] = True
    for sides in (block._sides() for block in problem.blocks if isinstance(block, FactoredInequality)):
        if all((side & inside).any() for side in sides):
            curved |= min((side & inside for side in sides), key=np.count_nonzero)
    return [each for each in found if not curved[each.columns].any()]


def controlling_variables(problem: QMIProblem, deadline: Deadline) -> Array:
    """Mark few variables that leave a convex problem when they are held, such as a gain."""
    cover = np.zeros(len(problem.q), dtype=bool)
    if len(lifted_variables(problem)):
        cover = smallest_cover(product_graph(problem), np.isfinite(problem.upper - problem.lower), deadline)
    for block in problem.blocks:
        if isinstance(block, FactoredInequality):
            cover |= min(block._sides()[::-1], key=np.count_nonzero)
    return cover


def smallest_cover(graph: Array, bounded: Array, deadline: Deadline) -> Array:
    """Mark a factor of every product: as few unbounded variables as possible, and then as few in all."""
    n, (i, j) = len(graph), np.nonzero(np.triu(graph))
    if not len(i):
        return np.zeros(n, dtype=bool)
    rows = np.arange(len(i))
    incidence = scipy.sparse.csc_array((np.ones(2 * len(i)), (np.r_[rows, rows], np.r_[i, j])), shape=(len(i), n))
    result = scipy.optimize.milp(
        np.where(bounded, 1.0, n + 1.0),
        integrality=np.ones(n),
        bounds=scipy.optimize.Bounds(0, 1),
        constraints=scipy.optimize.LinearConstraint(incidence, lb=1),
        options={"time_limit": deadline.share(COVER_SHARE).seconds},
    )
    cover = np.zeros(n, dtype=bool) if result.x is None else np.round(result.x) == 1
    for a, b in zip(i, j, strict=True):  # complete it, if the time ran out
        if not (cover[a] or cover[b]):
            cover[a if bounded[a] else b] = True
    return cover
