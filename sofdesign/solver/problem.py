"""The problem class: a quadratic objective under quadratic matrix inequalities and conic constraints."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, real_array
from .blocks import FactoredInequality, MatrixInequality, least_eigenvalue, symmetrised, tolerance

ConeName = Literal["zero", "nonnegative", "second_order"]


class ConicConstraint:
    """The constraint that ``A @ x - b`` lies in a cone.

    Parameters
    ----------
    A : (k, n) array
    b : (k,) array
    cone : {"zero", "nonnegative", "second_order"}
        With r = A x - b these mean r = 0, r >= 0 and r[0] >= norm(r[1:]).

    Examples
    --------
    >>> from sofdesign.solver import MatrixInequality, QMIProblem, solve
    >>> disc = MatrixInequality([[4]], [[[0]]], [[[[-1]]]])  # x^2 <= 4
    >>> above = ConicConstraint([[1]], [1], "nonnegative")  # x >= 1
    >>> solve(QMIProblem([1], [disc], constraints=[above])).x.round(3)
    array([1.])
    """

    def __init__(self, A: ArrayLike, b: ArrayLike, cone: ConeName) -> None:
        if cone not in ("zero", "nonnegative", "second_order"):
            raise ValueError(f'cone must be "zero", "nonnegative" or "second_order", not {cone!r}')
        self.A, self.b, self.cone = np.atleast_2d(real_array("A", A)), np.atleast_1d(real_array("b", b)), cone
        if self.A.ndim != 2 or not self.A.size:
            raise ValueError(f"A must be a matrix and not empty, but has shape {self.A.shape}")
        if self.b.shape != (len(self.A),):
            raise ValueError(f"b must have one entry for each of the {len(self.A)} rows of A, not shape {self.b.shape}")

    def __repr__(self) -> str:
        return f"ConicConstraint({self.cone!r}, rows={len(self.A)})"


class QMIProblem:
    """Minimise ``x' Q x + q' x`` subject to matrix inequalities, a box and conic constraints.

    Parameters
    ----------
    q : (n,) array
    blocks : sequence of MatrixInequality
    Q : (n, n) symmetric array, optional
        May be indefinite.
    lower, upper : number or (n,) array, optional
        Infinite entries leave that side free.
    constraints : sequence of ConicConstraint, optional

    Examples
    --------
    >>> from sofdesign.solver import solve
    >>> outside = MatrixInequality([[-4]], [[[0]]], [[[[1]]]])  # x^2 >= 4
    >>> solve(QMIProblem([1], [outside], lower=0, upper=5)).x.round(3)
    array([2.])
    """

    _offset = 0.0  # a constant of the objective, which only sets the scale of tolerances

    def __init__(
        self,
        q: ArrayLike,
        blocks: Iterable[MatrixInequality],
        Q: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        *,
        constraints: Iterable[ConicConstraint] = (),
    ) -> None:
        self.q = real_array("q", q)
        if self.q.ndim != 1 or not self.q.size:
            raise ValueError(f"q must be a vector and not empty, but has shape {self.q.shape}")
        n = len(self.q)
        for name, given in (("blocks", blocks), ("constraints", constraints)):
            if not isinstance(given, Iterable | MatrixInequality | ConicConstraint):
                raise TypeError(f"{name} must be a list, which may be empty, not {type(given).__name__}")
        self.blocks = tuple([blocks] if isinstance(blocks, MatrixInequality) else blocks)
        self.constraints = tuple([constraints] if isinstance(constraints, ConicConstraint) else constraints)
        for i, block in enumerate(self.blocks):
            if not isinstance(block, MatrixInequality):
                raise TypeError(f"blocks[{i}] must be a MatrixInequality, not {type(block).__name__}")
            if block._count != n:
                raise ValueError(f"blocks[{i}].linear has {block._count} matrices, but q has {n} entries")
        for i, constraint in enumerate(self.constraints):
            if not isinstance(constraint, ConicConstraint):
                raise TypeError(f"constraints[{i}] must be a ConicConstraint, not {type(constraint).__name__}")
            if constraint.A.shape[1] != n:
                raise ValueError(f"constraints[{i}].A has {constraint.A.shape[1]} columns, but q has {n} entries")
        self.Q: Array | None = None
        if Q is not None:
            Q = real_array("Q", Q)
            if Q.shape != (n, n):
                raise ValueError(f"Q must have shape ({n}, {n}) to match q, but has shape {Q.shape}")
            self.Q = symmetrised("Q", Q)
        self.lower, self.upper = _bound("lower", lower, n, -np.inf), _bound("upper", upper, n, np.inf)
        for i in np.flatnonzero(self.lower > self.upper).tolist():
            raise ValueError(f"lower[{i}] = {self.lower[i]} is above upper[{i}] = {self.upper[i]}; swap or widen them")

    def objective(self, x: ArrayLike) -> float:
        """Return ``x' Q x + q' x``."""
        x = np.asarray(x, dtype=float)
        return float(self.q @ x + (0.0 if self.Q is None else x @ self.Q @ x))

    def violation(self, x: ArrayLike) -> float:
        """Return the largest amount by which x breaks a constraint; 0 if it breaks none."""
        x = np.asarray(x, dtype=float)
        if not np.isfinite(x).all():
            return np.inf
        excesses = [excess for excess, _ in self._excesses(x)]
        return max(0.0, *excesses, *(-least_eigenvalue(block(x)) for block in self.blocks))

    def _replace(self, **changes: Any) -> "QMIProblem":
        """Return a copy with some attributes changed. The new values are not checked."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def _implicit(self) -> bool:
        return any(block._parts for block in self.blocks)

    def _dense(self) -> "QMIProblem":
        """Return the problem with all its coefficients written out."""
        blocks = tuple(map(copy.copy, self.blocks))
        for block in blocks:
            block._write_out()
        return self._replace(blocks=blocks)

    def _expanded(self) -> "QMIProblem":
        blocks = self._dense().blocks
        return self._replace(blocks=tuple(b.expanded() if isinstance(b, FactoredInequality) else b for b in blocks))

    def _is_feasible(self, x: Array) -> bool:
        if not np.isfinite(x).all():
            return False
        linear = all(excess <= tolerance(size, size) for excess, size in self._excesses(x))
        return linear and all(block._holds(x) for block in self.blocks)

    def _excesses(self, x: Array) -> Iterator[tuple[float, float]]:
        """Yield the violation at x of the box and of each conic constraint, with the size of its data."""
        yield float(np.maximum(self.lower - x, x - self.upper).max()), 1.0
        for constraint in self.constraints:
            r = constraint.A @ x - constraint.b
            sizes = np.abs(constraint.A) @ np.maximum(np.abs(x), 1) + np.abs(constraint.b)
            if constraint.cone == "second_order":
                yield float(np.linalg.norm(r[1:]) - r[0]), sizes.max()
            else:
                yield from zip((np.abs(r) if constraint.cone == "zero" else -r).tolist(), sizes, strict=True)

    def __repr__(self) -> str:
        return f"QMIProblem(n={len(self.q)}, blocks={list(self.blocks)}, constraints={list(self.constraints)})"


def _bound(name: str, value: ArrayLike | None, n: int, free: float) -> Array:
    bound = real_array(name, free if value is None else value, allow_inf=True)
    if bound.shape not in ((), (n,)):
        raise ValueError(f"{name} must be a number or have shape ({n},), but has shape {bound.shape}")
    if (bound == -free).any():
        raise ValueError(f"{name} contains {-free}, which no x can meet; use {free} for no bound")
    return np.broadcast_to(bound, (n,)).copy()
