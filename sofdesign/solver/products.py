"""Which variables multiply which, and the fewest that cover all the products."""

import numpy as np
import scipy

from .._base import Array, Deadline
from .conic.program import RANK_TOLERANCE
from .problem import FactoredInequality, MatrixInequality, QMIProblem

# The share of the remaining time that finding a smallest cover may take; any cover serves if it runs out.
COVER_SHARE = 0.1


def has_products(block: MatrixInequality) -> bool:
    return isinstance(block, FactoredInequality) or bool(block.quadratic.any())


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
        used[: len(block.quadratic)] |= block.quadratic.any(axis=tuple(range(1, block.quadratic.ndim)))
    if problem.Q is not None and lifts_objective(problem):
        used |= problem.Q.any(axis=0)
    return np.flatnonzero(used)


def product_graph(problem: QMIProblem) -> Array:
    """Return the symmetric boolean matrix of the products outside factored blocks."""
    graph = np.zeros((len(problem.q), len(problem.q)), dtype=bool)
    for block in problem.blocks:
        d = len(block.quadratic)
        graph[:d, :d] |= block.quadratic.any(axis=tuple(range(2, block.quadratic.ndim)))
    if lifts_objective(problem):
        graph |= problem.Q != 0
    return graph


def controlling_variables(problem: QMIProblem, deadline: Deadline) -> Array:
    """Mark few variables that leave a convex problem when they are held, such as a gain."""
    cover = smallest_cover(product_graph(problem), np.isfinite(problem.upper - problem.lower), deadline)
    for block in problem.blocks:
        if isinstance(block, FactoredInequality):
            cover |= min(block.right.any(axis=(1, 2)), block.left.any(axis=(1, 2)), key=np.count_nonzero)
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
