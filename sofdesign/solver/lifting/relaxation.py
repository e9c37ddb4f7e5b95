"""Lift a QMI problem to a convex program in v = (x, Y): Y >= x x' as in the paper, or Y >= W W' for factors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ..._base import Array, require_memory
from ..affine import MatrixVariable
from ..blocks import FactoredInequality, MatrixInequality, largest
from ..conic.cones import Cone, Lorentz, Orthant
from ..conic.matrix_cones import Lifting, Semidefinite
from ..conic.packing import pack, symmetric_basis, triangle
from ..conic.program import RANK_TOLERANCE, Program
from ..problem import QMIProblem
from ..products import lifted_variables
from ..solution import Iteration

# Conjugate gradients keep at least this many directions for each unknown outside the matrix variables.
KEPT_DIRECTIONS = 4


@dataclass(frozen=True)
class Relaxation:
    """A lifted problem. Its first variables are ``x / units``, and its cost is the objective over `cost_unit`."""

    problem: QMIProblem
    program: Program
    lifted: Array
    units: Array
    cost_unit: float
    kappa: float

    def x(self, v: Array) -> Array:
        x: Array = np.minimum(np.maximum(v[: len(self.units)] * self.units, self.problem.lower), self.problem.upper)
        return x

    def point(self, x: Array, spread: float = 0.0) -> Array:
        """Return the v for x, with ``Y = W W' + spread I`` in scaled variables."""
        v = np.zeros(len(self.program.cost))
        v[: len(x)] = x / self.units
        for lifting in self.program.liftings:
            W = lifting.W(v)
            v[lifting.lifted] = pack(W @ W.T + spread * np.eye(len(W)))
        return v

    def gap(self, v: Array) -> float:
        """Return the lifting gap in the problem's own units."""
        squares, weights = self._squares
        return max(0.0, self.program.gap(v) + float((v[squares] - v[self.lifted] ** 2).dot(weights)))

    @cached_property
    def _squares(self) -> tuple[Array, Array]:
        """Where the diagonal of Y >= x x' sits in v, and what unscaling adds to the weight of each entry."""
        i = np.arange(len(self.lifted))
        return len(self.units) + i * (i + 3) // 2, self.units[self.lifted] ** 2 - 1

    def iteration(self, v: Array, mu: float) -> Iteration:
        """Describe v, under the penalty mu on the scaled cost, for a history."""
        x, penalised = self.x(v), self.program.cost.dot(v) + mu * self.program.gap(v)
        return Iteration(x, self.problem.objective(x), self.gap(v), mu * self.cost_unit, penalised * self.cost_unit)

    def enclosure(self) -> tuple[Array, Array]:
        """Return bounds on v that the lifting of every feasible x meets."""
        size, n = len(self.program.cost), len(self.units)
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        lower[:n], upper[:n] = self.problem.lower / self.units, self.problem.upper / self.units
        for lifting in self.program.liftings:
            lengths = _row_bounds(lifting, np.maximum(-lower, upper))
            if np.isfinite(lengths).all():
                upper[lifting.lifted] = pack(np.outer(lengths, lengths))
            lower[lifting.lifted] = np.where(lifting.trace > 0, 0, -upper[lifting.lifted])
        return lower, upper


def _row_bounds(lifting: Lifting, reach: Array) -> Array:
    """Bound the length of each row of W, given ``|v| <= reach``."""
    reach = reach[lifting.factor_columns]
    if not np.isfinite(reach).all():
        return np.full(lifting.p, np.inf)
    return cast(Array, np.linalg.norm(np.tensordot(reach, np.abs(lifting.factors), 1), axis=1))


def relax(problem: QMIProblem, units: Array, reach: Array | None = None, *, secants: bool = False) -> Relaxation:
    """Lift a problem, given that the variables in products satisfy ``|x| <= reach``.

    The paper bounds Y by tr Y <= kappa with kappa = 2 reach'reach; without a reach that row is dropped.
    With `secants`, each boxed variable also gets the tighter ``Y_ii <= (l + u) x_i - l u``.
    """
    n, lifted = len(problem.q), lifted_variables(problem)
    Q = np.zeros((0, 0)) if problem.Q is None else problem.Q * np.outer(units, units)
    epigraph = bool(Q.size and np.delete(Q, lifted, axis=0).any())
    size = checked_size(problem, len(lifted), dense=True) + epigraph
    problem = problem._dense()
    cost = np.zeros(size)
    cost[:n] = problem.q * units
    cones = _lifted_cones(problem, units, lifted)
    if epigraph:
        cost[-1] = np.abs(Q).max()
        cones.append(_epigraph(Q / cost[-1], size))
    elif Q.size:
        products = pack(Q[np.ix_(lifted, lifted)])
        cost[n : n + len(products)] = products
    chosen = lifted if secants else lifted[:0]
    equalities, inequalities = box_rows(problem.lower / units, problem.upper / units, chosen, lifted, size)
    kappa, trace = np.inf, np.zeros(size)
    liftings = [cone for cone in cones if isinstance(cone, Lifting)]
    if liftings and reach is not None:
        kappa = 2 * sum(np.sum(_row_bounds(lifting, reach / units) ** 2) for lifting in liftings) or 1.0
        for lifting in liftings:
            trace[lifting.lifted] = lifting.trace
        inequalities.append(np.r_[-trace, kappa][None])
    for constraint in problem.constraints:
        rows = np.c_[constraint.A * units, np.zeros((len(constraint.b), size - n)), -constraint.b]
        if constraint.cone == "second_order":
            rows /= np.abs(rows).max() or 1.0
            cones.append(Lorentz(rows[:, -1], rows[:, :-1]))
        else:
            (equalities if constraint.cone == "zero" else inequalities).append(rows)
    zero, nonnegative = _normalised(equalities), _normalised(inequalities)
    if len(nonnegative) or not cones:
        nonnegative = nonnegative if len(nonnegative) else np.eye(1, size + 1, size)  # 1 >= 0
        cones.append(Orthant(nonnegative[:, -1], nonnegative[:, :-1]))
    cost_unit = float(np.abs(cost).max()) or 1.0
    program = Program(cost / cost_unit, cones, zero[:, :-1], -zero[:, -1])
    return Relaxation(problem, program, lifted, units, cost_unit, float(kappa))


def checked_size(problem: QMIProblem, d: int, *, dense: bool, matrices: Sequence[MatrixVariable] = ()) -> int:
    """Return the number of unknowns in (x, Y), or refuse a lifting that would not fit in memory.

    Unless `dense`, blocks keep their structure, and the Newton equations are not formed in the `matrices`.
    """
    n, size = len(problem.q), len(problem.q) + d * (d + 1) // 2
    held = apart = sum(len(each.columns) for each in matrices)
    floats, extra = 0, 0
    for block in problem.blocks:
        p, r = block._factors[0].shape if isinstance(block, FactoredInequality) else (0, 0)
        extra += (own := p * (p + 1) // 2)
        if block._parts and not dense:
            apart += own
            floats += block.constant.size * (1 + (size - held) * bool(matrices))
        else:
            floats += (n + own) * (p + r) ** 2 if p else size * block.constant.size
    size += extra
    rows = np.isfinite([problem.lower, problem.upper]).sum() + sum(len(each.b) for each in problem.constraints)
    floats += size * int(rows + KEPT_DIRECTIONS * (size - apart) * bool(matrices))
    remedy = 'let fewer variables enter products, or use method="malm", which does not lift'
    require_memory(6 * (size - apart) ** 2 + 4 * floats, f"the lifted problem, with {size} unknowns,", remedy)
    return size


def _lifted_cones(problem: QMIProblem, units: Array, lifted: Array) -> list[Cone]:
    d, start = len(lifted), len(units) + len(lifted) * (len(lifted) + 1) // 2
    cones: list[Cone] = [Lifting(np.eye(d)[:, :, None], lifted, len(units))] if d else []
    for block in problem.blocks:
        if isinstance(block, FactoredInequality):
            inequality, lifting = _factored_block(block, units, start)
            cones += [inequality, lifting]
            start = lifting.lifted.stop
        else:
            cones.append(entrywise_block(block, units, lifted)[0])
    return cones


def semidefinite(constant: Array, coefficients: Array, columns: Array, kept: Array | None = None) -> Semidefinite:
    """Drop unused variables other than those `kept`, unless they are few and would only break up a contiguous run."""
    used = np.flatnonzero(coefficients.reshape(len(columns), -1).any(axis=1))
    used = used if kept is None else np.union1d(used, kept)
    if len(used) and 4 * len(used) > 3 * (used[-1] - used[0]):
        return Semidefinite(constant, coefficients[used[0] : used[-1] + 1], columns[used[0] : used[-1] + 1])
    return Semidefinite(constant, coefficients[used], columns[used])


def entrywise_block(block: MatrixInequality, units: Array, lifted: Array) -> tuple[Semidefinite, Array]:
    """Return the block in (x, Y), and the size that it was divided by. It keeps the columns of its lifted x."""
    own = lifted[: np.searchsorted(lifted, len(block.quadratic))]
    rows, columns, weights = triangle(len(own))
    i, j = own[rows], own[columns]
    coefficients = np.concatenate((block.linear, block.quadratic[i, j]))
    coefficients *= np.r_[units, weights * units[i] * units[j]].reshape(-1, *[1] * block.constant.ndim)
    size = np.maximum(largest(coefficients, block.constant), largest(block.constant, block.constant))[..., None, None]
    size += size == 0
    coefficients /= size
    return semidefinite(block.constant / size, coefficients, np.arange(len(coefficients)), own), size


def _factored_block(block: FactoredInequality, units: Array, start: int) -> tuple[Cone, Lifting]:
    """Split U V + V'U' into W+ W+' - W- W-'. Keep the first by a Schur complement, and lift the second."""
    (n, m, r), scale, used = block.left.shape, units[:, None, None], block._product_variables()
    U, Vt = block.left * scale / np.sqrt(2), block.right.swapaxes(1, 2) * scale / np.sqrt(2)
    span = column_span((U - Vt)[used])  # W- lives in this subspace, so Y need be no larger
    lifting = Lifting(span.T @ (U - Vt)[used], used, start)
    Y = np.arange(start, lifting.lifted.stop)
    coefficients = np.zeros((n + len(Y), m + r, m + r))
    coefficients[:n, :m, :m] = block.linear * scale
    coefficients[n:, :m, :m] = span @ symmetric_basis(lifting.p) @ span.T
    coefficients[:n, :m, m:], coefficients[:n, m:, :m] = U + Vt, (U + Vt).swapaxes(1, 2)
    constant = np.eye(m + r)
    constant[:m, :m] = block.constant
    return semidefinite(constant, coefficients, np.r_[np.arange(n), Y]), lifting


def column_span(matrices: Array) -> Array:
    """Return an orthonormal basis, of at least one vector, that holds every column of these matrices."""
    sizes = np.linalg.norm(matrices, axis=(1, 2), keepdims=True)
    return orthonormal_span((matrices / np.where(sizes > 0, sizes, 1)).swapaxes(1, 2).reshape(-1, matrices.shape[1]))


def orthonormal_span(rows: Array) -> Array:
    """Return the same for these rows, as columns."""
    if not rows.any():
        return np.eye(rows.shape[1], 1)
    _, values, vectors = np.linalg.svd(rows, full_matrices=False)
    return cast(Array, vectors[values > RANK_TOLERANCE * values[0]].T)


def _epigraph(Q: Array, size: int) -> Cone:
    """Return the cone ``x' Q x <= t`` for a semidefinite Q, where t is the last variable."""
    values, vectors = np.linalg.eigh(Q)
    kept = values > RANK_TOLERANCE * values[-1]
    matrix = np.zeros((2 + kept.sum(), size))
    matrix[:2, -1], matrix[2:, : len(Q)] = 1, 2 * (vectors[:, kept] * np.sqrt(values[kept])).T
    return Lorentz(np.r_[1.0, -1.0, np.zeros(kept.sum())], matrix)


def box_rows(lower: Array, upper: Array, secants: Array, lifted: Array, size: int) -> tuple[list[Array], list[Array]]:
    """Return the box as equality and inequality rows [G, h]."""
    n = len(lower)
    fixed, curved = lower == upper, np.isin(np.arange(n), secants) & np.isfinite(upper - lower) & (lower < upper)

    def rows(chosen: Array, slope: Array | float, constant: Array) -> Array:
        block = np.zeros((chosen.sum(), size + 1))
        block[np.arange(len(block)), np.flatnonzero(chosen)], block[:, -1] = slope, constant[chosen]
        return block

    plain = ~fixed & ~curved  # a secant implies its variable's box
    low, high = np.where(curved, lower, 0), np.where(curved, upper, 0)
    chords = rows(curved, (low + high)[curved], -low * high)
    position = np.searchsorted(lifted, np.flatnonzero(curved))
    chords[np.arange(len(chords)), n + position * (position + 3) // 2] = -1
    sides = [rows(plain & np.isfinite(lower), 1, -lower), rows(plain & np.isfinite(upper), -1, upper)]
    return [rows(fixed, 1, -lower)], [*sides, chords]


def _normalised(blocks: list[Array]) -> Array:
    rows = np.concatenate(blocks)
    sizes = np.abs(rows).max(axis=1)
    return cast(Array, rows[sizes > 0] / sizes[sizes > 0, None])
