"""Finish a crawling run: Newton's method on the logarithmic barrier of the problem itself, with exact curvature.

The lifting's penalty charges every direction alike, so it crawls along a curved valley, such as that of a Lyapunov
matrix following a gain. From a strictly feasible point the barrier has no such cost, and every iterate is feasible.
"""

import numpy as np
import scipy

from .._base import Array, Deadline
from .problem import ConicConstraint, FactoredInequality, MatrixInequality, QMIProblem

# The duality gap at which the path starts and ends, relative to the objective's size. A wide start lets the
# iterate leave the boundary, along which steps are short. The end is the penalty loop's own tolerance.
FIRST_GAP, LAST_GAP = 0.1, 2e-7
# The barrier weight falls by this factor whenever the squared Newton decrement is below `CENTRED`.
REDUCTION, CENTRED = 5.0, 0.01
# A path that needs more steps than this is running off, or crawling too.
MOST_STEPS = 600
# A step must gain this share of what its slope promises (Armijo), and is halved at most this many times.
SUFFICIENT_DECREASE, MOST_HALVINGS = 1e-2, 40
# Curvature is replaced by its absolute value, and by at least this share of the convex part's.
LEAST_CURVATURE = 1e-4
# Added to the unit diagonal of the convex part, which is singular if a direction moves no constraint.
RIDGE = 1e-14


def barrier_path(problem: QMIProblem, x: Array, cost_unit: float, deadline: Deadline) -> Array | None:
    """Follow the central path from x to a stationary point. Return None unless it ends there, no worse than x."""
    if not problem._is_feasible(x):
        return None
    if not problem.q.any() and problem.Q is None:
        return x
    barrier, ceiling = _Barrier(problem), problem.objective(x)
    weight = FIRST_GAP * max(abs(ceiling), cost_unit) / barrier.degree
    try:
        for _ in range(MOST_STEPS):
            if deadline.expired:
                break
            x, decrement = barrier.step(x, weight)
            if decrement > CENTRED:
                continue
            objective = problem.objective(x)
            tolerance = LAST_GAP * max(abs(objective), cost_unit)
            if weight * barrier.degree <= tolerance:
                return x if objective <= ceiling + tolerance else None
            weight /= REDUCTION
    except np.linalg.LinAlgError:
        pass  # x was on the boundary, or rounding stopped the steps
    return None


class _Barrier:
    """The function ``objective / weight - sum log det`` on the subspace that the equalities leave."""

    def __init__(self, problem: QMIProblem) -> None:
        self.problem, identity, fixed = problem, np.eye(len(problem.q)), problem.lower == problem.upper
        self.blocks = [*problem.blocks, *(_arrow(c) for c in problem.constraints if c.cone == "second_order")]
        rows = [c for c in problem.constraints if c.cone == "nonnegative"]
        A = np.vstack([identity[~fixed], -identity[~fixed], *(c.A for c in rows)])
        b = np.concatenate([problem.lower[~fixed], -problem.upper[~fixed], *(c.b for c in rows)])
        kept = np.isfinite(b) & A[:, ~fixed].any(axis=1)
        self.A, self.b = A[kept], b[kept]
        E = np.vstack([identity[fixed], *(c.A for c in problem.constraints if c.cone == "zero")])
        self.basis = identity[:, ~fixed] if len(E) == fixed.sum() else scipy.linalg.null_space(E)
        self.degree = max(1, len(self.b) + sum(len(block.constant) for block in self.blocks))

    def value(self, x: Array, weight: float) -> float:
        slacks = self.A @ x - self.b
        try:
            pivots = np.concatenate([slacks, *(np.linalg.cholesky(block(x)).diagonal() ** 2 for block in self.blocks)])
        except np.linalg.LinAlgError:
            return np.inf
        return self.problem.objective(x) / weight - float(np.log(pivots).sum()) if (pivots > 0).all() else np.inf

    def step(self, x: Array, weight: float) -> tuple[Array, float]:
        """Take one damped Newton step, and return the squared decrement before it."""
        value = self.value(x, weight)
        if not np.isfinite(value):
            raise np.linalg.LinAlgError("the point is not strictly feasible")
        direction, decrement = self._direction(x, weight)
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            if self.value(x + length * direction, weight) <= value - SUFFICIENT_DECREASE * length * decrement:
                return x + length * direction, decrement
        raise np.linalg.LinAlgError("no step lowers the barrier function")

    def _direction(self, x: Array, weight: float) -> tuple[Array, float]:
        problem, N = self.problem, self.basis
        Q = np.zeros((len(x), len(x))) if problem.Q is None else 2 * problem.Q / weight
        rows = self.A / (self.A @ x - self.b)[:, None]
        gradient, convex, rest = problem.q / weight + Q @ x - rows.sum(axis=0), rows.T @ rows, Q
        for block in self.blocks:
            root = np.linalg.inv(np.linalg.cholesky(block(x)))
            slopes, curvature = _derivatives(block, x, root.T @ root)
            scaled = root @ slopes @ root.T
            gradient -= np.trace(scaled, axis1=1, axis2=2)
            convex += scaled.reshape(len(x), -1) @ scaled.reshape(len(x), -1).T
            rest[: len(curvature), : len(curvature)] -= curvature
        sizes = np.sqrt(np.diag(N.T @ convex @ N))
        N = N / np.where(sizes > 0, sizes, 1)
        metric = N.T @ convex @ N + RIDGE * np.eye(N.shape[1])
        values, vectors = scipy.linalg.eigh(N.T @ rest @ N, metric, check_finite=False)
        pull = gradient @ N @ vectors
        lengths = pull / np.maximum(np.abs(1 + values), LEAST_CURVATURE)
        return -N @ (vectors @ lengths), float(pull @ lengths)


def _derivatives(block: MatrixInequality, x: Array, dual: Array) -> tuple[Array, Array]:
    """Return a block's slopes at x, and the Hessian of its inner product with `dual` over the first variables."""
    if isinstance(block, FactoredInequality):
        half = block.left @ np.tensordot(x, block.right, 1) + np.tensordot(x, block.left, 1) @ block.right
        mixed = np.tensordot(dual @ block.left, block.right, ((1, 2), (2, 1)))
        return block.linear - half - half.swapaxes(1, 2), -2 * (mixed + mixed.T)
    d, slopes = len(block.quadratic), block.linear.copy()
    slopes[:d] += 2 * np.tensordot(x[:d], block.quadratic, 1)
    return slopes, 2 * np.tensordot(block.quadratic, dual, 2)


def _arrow(constraint: ConicConstraint) -> MatrixInequality:
    """Return a second-order cone as the matrix inequality ``[[t, x'], [x, t I]] >= 0``."""
    vectors = np.vstack((-constraint.b, constraint.A.T))
    matrices = vectors[:, :1, None] * np.eye(len(constraint.b))
    matrices[:, 0] = matrices[:, :, 0] = vectors
    return MatrixInequality(matrices[0], matrices[1:])
