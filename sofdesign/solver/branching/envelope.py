"""The convex relaxation of a QMI problem on one box: the lifting, with McCormick cuts.

Variables are first centred and scaled, ``x = centre + scale * s``, so that a small box is as well conditioned as
a large one. Each product ``s_i s_j`` that is needed then becomes a new variable. Unlike `relax`, this lifts only
those products, because a lifted square that nothing bounds would leave the dual with no interior.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ..._base import Array, require_memory
from ..blocks import MatrixInequality
from ..lifting.relaxation import relax
from ..problem import ConicConstraint, QMIProblem
from ..products import lifts_objective, product_graph


class Envelope:
    """The `relaxation` over ``lower <= x <= upper`` of a problem without factored blocks.

    `cover` marks the branching variables, which must be bounded. The relaxation's objective lacks `offset`.
    """

    def __init__(self, problem: QMIProblem, cover: Array, units: Array, lower: Array, upper: Array) -> None:
        self.problem, self.lower, self.upper, self.n = problem, lower, upper, len(lower)
        free = lower < upper
        self.branching = np.flatnonzero(cover & free)
        self.centre, self.scale = np.clip(0.0, lower, upper), np.where(free, np.minimum(units, upper - lower), units)
        low, high = lower[self.branching], upper[self.branching]
        self.centre[self.branching], self.scale[self.branching] = (low + high) / 2, (high - low) / 2
        self.low, self.high = (lower - self.centre) / self.scale, (upper - self.centre) / self.scale
        self._choose_products(product_graph(problem) & free & free[:, None], free)
        self.offset = problem.objective(self.centre)
        self.relaxation = relax(self._convex_problem(), np.ones(self.size))

    def x(self, v: Array) -> Array:
        x: Array = np.clip(self.centre + self.scale * v[: self.n], self.lower, self.upper)
        return x

    def errors(self, v: Array) -> Array:
        """Return, for each variable, how far the lifted products that hold it are from true, by their weight."""
        wrong = self.weights * np.abs(v[self.n : self.size] - v[self.i] * v[self.j])
        return np.bincount(self.i, wrong, self.n) + np.bincount(self.j, wrong, self.n)

    def _choose_products(self, graph: Array, free: Array) -> None:
        """Number the lifted products, and list the convex constraints that each branching variable multiplies."""
        self.convex = list(self._convex_constraints())
        self.multiplied: list[tuple[int, int]] = []
        lifted, partners = graph.copy(), graph.copy()
        partners[:, self.branching] = False
        for number, (_, _, slopes) in enumerate(self.convex):
            used = slopes.reshape(self.n, -1).any(axis=1) & free
            for k in self.branching[(partners[self.branching] & used).any(axis=1)]:
                lifted[k] |= used
                self.multiplied.append((k, number))
        # Y >= s s' adds nothing to the cuts unless some variable is squared.
        self.squared = self.branching if graph.diagonal().any() else self.branching[:0]
        lifted[np.ix_(self.squared, self.squared)] = True
        self.i, self.j = np.nonzero(np.triu(lifted | lifted.T))
        self.size = self.n + len(self.i)
        self.column = np.full((self.n, self.n), -1)
        self.column[self.i, self.j] = self.column[self.j, self.i] = np.arange(self.n, self.size)
        self.weights = np.zeros(len(self.i))
        entries = sum(block.constant.size for block in self.problem.blocks) + 6 * self.size
        entries += sum(2 * self.convex[number][1].size for _, number in self.multiplied)
        what = f"the relaxation for global search, with {self.size} unknowns,"
        require_memory(4 * self.size * entries, what, "let fewer variables enter products, or solve locally")

    def _convex_constraints(self) -> Iterator[tuple[str, Array, Array]]:
        """Yield each constraint without products as (cone, constant, slopes) in s; linear ones row by row."""
        for block in self.problem.blocks:
            if not block.quadratic.any():
                yield "semidefinite", block(self.centre), block.linear * self.scale[:, None, None]
        for constraint in self.problem.constraints:
            constant, slopes = constraint.A @ self.centre - constraint.b, (constraint.A * self.scale).T
            if constraint.cone == "second_order":
                yield constraint.cone, constant, slopes
            else:
                yield from ((constraint.cone, constant[[r]], slopes[:, [r]]) for r in range(len(constant)))

    def _convex_problem(self) -> QMIProblem:
        problem, n = self.problem, self.n
        blocks, conic = [], []
        linear: dict[str, list[Array]] = {"zero": [], "nonnegative": []}
        for cone, constant, slopes in self._constraints():
            if cone == "semidefinite":
                blocks.append(MatrixInequality(constant, slopes))
            elif cone == "second_order":
                conic.append(ConicConstraint(slopes.T, -constant, "second_order"))
            else:
                linear[cone].append(np.r_[slopes[:, 0], constant])
        for name in ("zero", "nonnegative"):
            if linear[name]:
                rows = np.array(linear[name])
                conic.append(ConicConstraint(rows[:, :-1], -rows[:, -1], name))
        q, Q = self._padded(problem.q * self.scale), None
        if problem.Q is not None and lifts_objective(problem):
            q = self._lifted(problem.q, problem.Q)
        elif problem.Q is not None:
            q[:n] += 2 * self.scale * (problem.Q @ self.centre)
            Q = np.pad(problem.Q * np.outer(self.scale, self.scale), (0, self.size - n))
        return QMIProblem(q, blocks, Q, *self._bounds(), constraints=conic)

    def _constraints(self) -> Iterator[tuple[str, Array, Array]]:
        """Yield every constraint of the relaxation as (cone, constant, slopes)."""
        for block in self.problem.blocks:
            if block.quadratic.any():
                yield "semidefinite", block(self.centre), self._lifted(block.linear, block.quadratic)
        for cone, constant, slopes in self.convex:
            yield cone, constant, self._padded(slopes)
        for k, number in self.multiplied:
            cone, constant, slopes = self.convex[number]
            for sign, edge in self._sides(k)[: 1 if cone == "zero" else 2]:
                yield cone, *self._times(k, sign, 0.0 if cone == "zero" else edge, constant, slopes)
        for i, j in zip(self.i.tolist(), self.j.tolist(), strict=True):  # McCormick: the product of two bounds
            for first, second in product(self._sides(i), self._sides(j)):
                if i != j or first[0] > second[0]:
                    slopes = second[0] * np.eye(self.n, 1, -j)
                    yield "nonnegative", *self._times(i, *first, np.array([-second[0] * second[1]]), slopes)
        if d := len(self.squared):
            slopes, rows = np.zeros((self.size, d + 1, d + 1)), np.arange(1, d + 1)
            slopes[self.squared, 0, rows] = slopes[self.squared, rows, 0] = 1
            slopes[self.column[np.ix_(self.squared, self.squared)], rows[:, None], rows] = 1
            yield "semidefinite", np.diag(np.eye(1, d + 1)[0]), slopes

    def _sides(self, k: int) -> list[tuple[float, float]]:
        """Return each (sign, edge) with ``sign * (s_k - edge) >= 0``."""
        return [(sign, edge) for sign, edge in ((1.0, self.low[k]), (-1.0, self.high[k])) if np.isfinite(edge)]

    def _times(self, k: int, sign: float, edge: float, constant: Array, slopes: Array) -> tuple[Array, Array]:
        """Lift ``sign * (s_k - edge) * (constant + slopes' s)``. A product with no column has a zero factor."""
        result, lifted = self._padded(-edge * slopes), self.column[k] >= 0
        result[k] += constant
        result[self.column[k, lifted]] += slopes[lifted]
        return -sign * edge * constant, sign * result

    def _lifted(self, linear: Array, quadratic: Array) -> Array:
        """Return the slopes of a quadratic function of x in s and the lifted products, and note their weights."""
        d, slopes = len(quadratic), self._padded(linear)
        slopes[:d] += 2 * np.tensordot(self.centre[:d], quadratic, 1)
        held = np.flatnonzero(self.j < d)
        slopes[self.n + held] = quadratic[self.i[held], self.j[held]]
        factors = np.r_[self.scale, self.scale[self.i] * self.scale[self.j] * np.where(self.i == self.j, 1, 2)]
        slopes *= factors.reshape(-1, *[1] * (slopes.ndim - 1))
        sizes = np.abs(slopes).reshape(self.size, -1).max(axis=1)
        self.weights += sizes[self.n :] / (sizes.max() or 1.0)
        return slopes

    def _padded(self, slopes: Array) -> Array:
        return np.concatenate((slopes, np.zeros((self.size - self.n, *slopes.shape[1:]))))

    def _bounds(self) -> tuple[Array, Array]:
        """Return the box of s and of its products, against which a dual point's residual is charged."""
        ends = (self.low, self.high)
        with np.errstate(invalid="ignore"):
            corners = np.array([a[self.i] * b[self.j] for a in ends for b in ends])
        corners[np.isnan(corners)] = 0  # zero times an infinite bound
        return np.r_[self.low, corners.min(axis=0)], np.r_[self.high, corners.max(axis=0)]
