"""The lifted problem in the coordinates u = (x, S), where Y = W W' + S.

The lifting is then S >= 0, its gap is tr S, and a straight step in u is an arc in (x, Y) that uses up none of the
lifting's slack. In exchange each constraint is quadratic in u, so the cones here are tangents at the present point.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from ..._base import Array, Deadline
from ..blocks import FactoredInequality
from ..conic.cones import Cone, Lorentz, Orthant, adjoint
from ..conic.implicit import Implicit
from ..conic.matrix_cones import Semidefinite, Slack
from ..conic.packing import pack, triangle, unpack
from ..conic.program import RANK_TOLERANCE
from ..problem import QMIProblem
from ..products import has_products, lifted_variables, lifts_objective, matrix_variables
from .equalities import Equalities
from .relaxation import box_rows, checked_size, entrywise_block
from .tangents import Entrywise, Factored, ImplicitEntrywise, ImplicitFactored, implicit_block

# A constraint that the start breaks is relaxed by a shift, which is charged like S. The shift starts at this many
# times S for each degree of its cone, so that its price exceeds the constraint's pull.
SHIFT_SIZE = 5.0
# Past this many floating-point operations for S, conjugate gradients are faster than a direct solution.
DIRECT_OPERATIONS = 5e7


class Chart:
    """A problem with x in `units` and its objective in `cost_unit`.

    Its `cones` are the `constraints` and then the `slacks`, whose traces are penalised: each S, and the shifts.
    The convex matrix inequalities are tightened by `margin` working units in each diagonal entry.
    """

    deadline = Deadline(np.inf)  # that of the run, for a step that is long

    def __init__(self, problem: QMIProblem, units: Array, margin: float = 0.0) -> None:
        self.problem, self.units, self.n, self.lifted = problem, units, len(units), lifted_variables(problem)
        n, d = self.n, len(self.lifted)
        self.matrices = [replace(each, scale=each.scale * units[each.numbers]) for each in matrix_variables(problem)]
        self.entries = slice(n, n + d * (d + 1) // 2)
        self.size = checked_size(problem, d, dense=False, matrices=self.matrices)
        self.liftings = [Slack(d, n)] if d else []
        self.constraints: list[Cone] = []
        self._sizes: list[Array | float] = []
        self._factored: dict[int, Factored | ImplicitFactored] = {}
        self._add_blocks()
        for block, cone, size in zip(problem.blocks, self.constraints, self._sizes, strict=True):
            if margin and not has_products(block):
                if isinstance(cone, Implicit):
                    sizes = cone.affine.diagonal_sizes()
                else:
                    sizes = np.einsum("i,i...->i...", units, np.abs(block.linear)).max(axis=0) / size
                cone.constant = cone.constant - margin * sizes * cone.identity
        self._add_rows()
        self._entrywise = {
            i: ImplicitEntrywise(cone, self.lifted, self.entries)
            if isinstance(cone, Implicit)
            else Entrywise(cone, self.lifted, self.entries)
            for i, cone in enumerate(self.constraints)
            if i not in self._factored and ((cone.columns >= n) & (cone.columns < self.entries.stop)).any()
        }
        self.slacks: list[Cone] = [*self.liftings]
        self.iterative = self._elimination_cost() > DIRECT_OPERATIONS
        self._allowances: list[Array | float] = [1.0] * len(self.slacks)
        self.equalities = Equalities.of(problem, units)
        self._set_cost()
        self._count()

    def _elimination_cost(self) -> float:
        """Return roughly the floating-point operations that S adds to a direct solution of the Newton equations."""
        total = (self.size - self.n) ** 3 / 3
        for cone in self.constraints:
            if isinstance(cone, Implicit):
                return np.inf if self.liftings else 0.0
            scaling = 8 * cone.order if isinstance(cone, Semidefinite) else 0
            total += len(cone.matrix) * np.count_nonzero(cone.columns >= self.n) * (2 * len(cone.columns) + scaling)
        return total

    def _count(self) -> None:
        self.cones = self.constraints + self.slacks
        self.degree = sum(cone.degree for cone in self.cones)
        self.trace = self.adjoint([cone.identity * (cone in self.slacks) for cone in self.cones])
        self.cost: Array = np.pad(self.cost, (0, self.size - len(self.cost)))

    def _add_blocks(self) -> None:
        start = self.entries.stop
        for block in self.problem.blocks:
            if isinstance(block, FactoredInequality):
                factored = (ImplicitFactored if block._parts else Factored)(block, self.units, start)
                self._factored[len(self.constraints)] = factored
                self.liftings.append(factored.slack)
                cone, size, start = factored.cone, factored.size, factored.slack.lifted.stop
            else:
                cone, size = (implicit_block if block._parts else entrywise_block)(block, self.units, self.lifted)
            self.constraints.append(cone)
            self._sizes.append(size)
        self.size = start

    def _add_rows(self) -> None:
        """Add a cone for each second-order constraint, and one for all rows, with the box last."""
        problem, n, units = self.problem, self.n, self.units
        fixed, box = box_rows(problem.lower / units, problem.upper / units, self.lifted, self.lifted, self.size)
        rows: dict[str, list[Array]] = {"zero": [], "nonnegative": []}
        for constraint in problem.constraints:
            own = np.c_[constraint.A * units, np.zeros((len(constraint.b), self.size - n)), -constraint.b]
            if constraint.cone == "second_order":
                self._sizes.append(size := np.abs(own).max() or 1.0)
                self.constraints.append(Lorentz(own[:, -1] / size, own[:, :-1] / size))
            else:
                rows[constraint.cone].append(own)
        nonnegative = np.concatenate([*rows["nonnegative"], *box, np.eye(1, self.size + 1, self.size)])
        nonnegative[~nonnegative.any(axis=1), -1] = 1  # 0 >= 0 would leave no interior
        if len(nonnegative) > 1 or not self.constraints:
            nonnegative = nonnegative[: max(1, len(nonnegative) - 1)]
            sizes = np.abs(nonnegative).max(axis=1)
            self.constraints.append(
                Orthant(nonnegative[:, -1] / sizes, nonnegative[:, :-1] / sizes[:, None], self.lifted)
            )
        zero = np.concatenate(rows["zero"] + fixed)
        zero /= (np.abs(zero[:, :n]).max(axis=1) + ~zero[:, :n].any(axis=1))[:, None]
        self.E, self.f = zero[:, :n], -zero[:, -1]

    @cached_property
    def basis(self) -> Array | None:
        """The directions in x that keep the equalities, if there are any."""
        return scipy.linalg.null_space(self.E, RANK_TOLERANCE) if len(self.E) else None

    def _set_cost(self) -> None:
        problem, units = self.problem, self.units
        Q = np.zeros((0, 0)) if problem.Q is None else problem.Q * np.outer(units, units)
        self.cost = np.zeros(self.size)
        self.cost[: self.n] = problem.q * units
        if lifts_objective(problem):
            self.cost[self.entries] = pack(Q[np.ix_(self.lifted, self.lifted)])
        self.cost_unit = float(max(np.abs(self.cost).max(), np.abs(Q).max(initial=0))) or 1.0
        self.cost, self.Q = self.cost / self.cost_unit, Q / self.cost_unit
        self.has_cost = bool(self.cost.any() or Q.any())

    def point(self, x: Array, spread: float) -> Array:
        """Return the u with ``S = spread I`` that is nearest to x and meets the equalities, if any does."""
        u = spread * self.trace
        u[: self.n] = x / self.units
        if len(self.E):
            u[: self.n] += np.linalg.lstsq(self.E, self.f - self.E @ u[: self.n], RANK_TOLERANCE)[0]
        return u

    def _margins(self, u: Array) -> list[float]:
        return [cone.margin(value) for cone, value in zip(self.constraints, self.values(u), strict=False)]

    def margin(self, x: Array) -> float:
        """Return the least eigenvalue of any constraint at x, with no help from S."""
        return min(self._margins(self.point(x, 0.0)))

    def admit(self, x: Array, spread: float) -> Array:
        """Return a start at x with ``S = spread I``, and give a shift to each cone that it is not well inside."""
        u, degrees = self.point(x, spread), []
        if not min(margins := self._margins(u)) > 0:
            u += self._raised_level(min(1.0, 10 * spread) / 3 - np.array(margins))
            margins = self._margins(u)
        for cone, margin in zip(self.constraints, margins, strict=True):
            if not margin > 1e-3 * min(1.0, spread):
                room = min(1.0, 10 * spread) - 1.5 * margin
                cone.append(self.size, room / (SHIFT_SIZE * spread * cone.degree) * cone.identity)
                degrees.append(cone.degree)
                self.size += 1
        if degrees:
            self.slacks.append(Orthant(np.zeros(len(degrees)), np.eye(len(degrees), self.size, len(u))))
            self._allowances.append(1 + np.array(degrees))  # a cone with no interior needs its shift for ever
            self._count()
        return np.concatenate((u, SHIFT_SIZE * spread * np.array(degrees)))

    def _raised_level(self, lacks: Array) -> Array | float:
        """A level, which the objective lowers and which widens each block, does better than a shift."""
        problem, count, cost = self.problem, len(self.problem.blocks), self.cost[: self.n]
        for k in np.flatnonzero(cost * np.isinf(np.where(cost > 0, problem.upper, problem.lower)))[: min(count, 1)]:
            du = np.eye(1, self.size, int(k))[0] * np.sign(cost[k])
            rises = np.array([cone.margin(rise) for cone, rise in zip(self.cones, self.changes(du, du), strict=True)])
            if rises[:count].min() > 0 and rises.min() >= 0 and not self.E[:, k].any():
                return np.asarray(du * max(0.0, (lacks[:count] / rises[:count]).max()))
        return 0.0

    def exactness(self, z: list[Array]) -> float:
        """Return the least eigenvalue of the slacks' duals."""
        parts = zip(self.slacks, z[len(self.constraints) :], self._allowances, strict=True)
        return min((slack.margin(allowance * dual) for slack, dual, allowance in parts), default=np.inf)

    def residual(self, u: Array, z: list[Array]) -> float:
        """Return the most that the Lagrangian changes, to first order, as one variable moves by its own size."""
        gradient = (self.gradient(u) - self.adjoint(z))[: self.n]
        if len(self.E):
            gradient -= np.linalg.lstsq(self.E.T, gradient, RANK_TOLERANCE)[0].dot(self.E)
        return float(np.abs(gradient * u[: self.n]).max())

    def multipliers(self, z: list[Array]) -> list[Array]:
        """Return the duals of the blocks and then of the second-order constraints, in the problem's own units."""
        return [self.cost_unit * dual / size for dual, size in zip(z, self._sizes, strict=False)]

    def x(self, u: Array) -> Array:
        x: Array = np.minimum(np.maximum(u[: self.n] * self.units, self.problem.lower), self.problem.upper)
        return x

    def gap(self, u: Array) -> float:
        """Return the lifting gap in the problem's own units."""
        i = np.arange(len(self.lifted))
        own = float(u[self.n + i * (i + 3) // 2].dot(self.units[self.lifted] ** 2))
        return own + float(
            sum(each.size * u[each.slack.lifted].dot(each.slack.trace) for each in self._factored.values())
        )

    def objective(self, u: Array) -> float:
        return float(self.cost.dot(u)) + self.quadratic(u)

    def quadratic(self, u: Array) -> float:
        x = u[: len(self.Q)]
        return float(x.dot(self.Q).dot(x))

    def gradient(self, u: Array) -> Array:
        return self.cost + self.quadratic_pull(u)

    def quadratic_pull(self, u: Array) -> Array:
        gradient = np.zeros(self.size)
        gradient[: len(self.Q)] = 2 * self.Q.dot(u[: len(self.Q)])
        return gradient

    def values(self, u: Array) -> list[Array]:
        """Return each cone's value, and make the cones tangent at u."""
        self.move_to(0 * u)
        values = [cone.constant + change for cone, change in zip(self.cones, self.changes(u, u), strict=True)]
        self.move_to(u)
        return values

    def move_to(self, u: Array) -> None:
        """Make the cones tangent at u."""
        for each in self._factored.values():
            each.move_to(u)
        if self._entrywise:
            x, (rows, columns, weights) = u[self.lifted], triangle(len(self.lifted))
            slopes, entries = np.zeros((len(rows), len(x))), np.arange(len(rows))
            slopes[entries, rows] = weights * x[columns]
            slopes[entries, columns] += weights * x[rows]
            for cone in self._entrywise.values():
                cone.tilt(slopes)

    def changes(self, linear: Array, bent: Array) -> list[Array]:
        """Return each cone's linear term at one step plus its quadratic term at another."""
        lifted = linear
        if self._entrywise:
            x, (rows, columns, weights), lifted = bent[self.lifted], triangle(len(self.lifted)), linear.copy()
            lifted[self.entries] += weights * x[rows] * x[columns]
        changes = [cone.linear(lifted if i in self._entrywise else linear) for i, cone in enumerate(self.cones)]
        for i, each in self._factored.items():
            changes[i] += each.bend(bent)
        return changes

    def adjoint(self, z: list[Array]) -> Array:
        return adjoint(self.cones, z, self.size)

    def _entrywise_curvature(self, z: list[Array]) -> Array:
        total = np.zeros(self.size)
        for i in self._entrywise:
            total[self.cones[i].index] += self.cones[i].adjoint(z[i])
        return -2 * unpack(total[self.entries])

    def curvature(self, z: list[Array]) -> Array:
        """Return the Hessian in x of the Lagrangian."""
        hessian = 2 * self.Q if len(self.Q) else np.zeros((self.n, self.n))
        if self._entrywise:
            hessian[self.lifted[:, None], self.lifted] += self._entrywise_curvature(z)
        for i, each in self._factored.items():
            hessian[each.used[:, None], each.used] += each.curvature(z[i])
        return hessian

    def pull(self, dz: list[Array], du: Array) -> Array:
        """Return the change in the Lagrangian's gradient that is of second order in a step (du, dz)."""
        total = np.zeros(self.size)
        if self._entrywise:
            total[self.lifted] = self._entrywise_curvature(dz).dot(du[self.lifted])
        for i, each in self._factored.items():
            total[each.used] += each.pull(dz[i], du)
        return total
