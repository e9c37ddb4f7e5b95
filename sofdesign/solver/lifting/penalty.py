"""The tuned lifting-penalty method: one primal-dual iterate, while the penalty rises and the barrier falls."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..._base import Array, Deadline, TooLargeError
from ..conic.clarabel_bridge import Clarabel
from ..conic.matrix_cones import Lifting
from ..conic.newton import Iterate
from ..solution import Iteration, Run, SolverStatus
from .relaxation import Relaxation

# The lifting's dual block is mu I minus the constraints' pull on Y, and the penalty is exact while that block is
# definite. So mu doubles when the block's least eigenvalue is under the first share of mu, and halves when it
# is over the second. The gap itself is no guide: an interior iterate keeps it near t / mu for any mu.
# Halving matters because a needlessly stiff penalty makes the anchor crawl.
EXACTNESS_BAND = (0.2, 0.85)
# The dual block means little unless the last step was at least this long, which leaves the iterate centred.
CENTRED_LENGTH = 0.5
# Past this penalty, on a cost of unit size, the run sits at an infeasible stationary point.
LARGEST_PENALTY = 1e9
SMALLEST_PENALTY = 1e-6
# The penalty and barrier weight of a start from a given point, for data of unit size.
COLD_PENALTY, COLD_WEIGHT = 0.3, 0.1
# The dual residual may exceed the duality gap by this factor: its effect on the objective is second order.
RESIDUAL_ALLOWANCE = 100.0
# That allowance grows with the objective only this far: beyond, it would pass the whole gradient as a residual.
LARGEST_RESIDUAL_SCALE = 1e3
# An interior iterate keeps mu times the lifting gap near the duality gap; within this factor the lifting is closed.
GAP_ALLOWANCE = 10.0
# Steps shorter than this, that many times in a row, are a breakdown.
STALL_LENGTH, STALL_COUNT = 1e-3, 5


@dataclass(frozen=True)
class Effort:
    """How hard one run tries. `tolerance` is the duality gap at which it stops, on a cost of unit size."""

    tolerance: float = 2e-7
    steps: int = 400
    takeovers: int = 30
    feasible: bool = True  # go on until x itself meets the feasibility tolerance


class PenaltyLoop:
    """One run on a relaxation. `stop` may end it early, given each new x and the duality gap."""

    def __init__(
        self,
        relaxation: Relaxation,
        deadline: Deadline,
        effort: Effort,
        stop: Callable[[Array, float], bool] | None = None,
    ) -> None:
        self.relaxation, self.program, self.deadline = relaxation, relaxation.program, deadline
        self.effort, self.stop = effort, stop
        self.liftings = [(i, cone) for i, cone in enumerate(self.program.cones) if isinstance(cone, Lifting)]
        self.history: list[Iteration] = []
        self.mu = 0.0

    def from_point(self, x: Array, mu: float = COLD_PENALTY, weight: float = COLD_WEIGHT) -> Run:
        """Start with the anchor at x, which need not be feasible."""
        self.mu = mu if self.liftings else 0.0
        return self._run(Iterate(self.program, self.relaxation.point(x, weight / mu), weight))

    def one_subproblem(self, x: Array, mu: float, share: float) -> Array:
        """Take one majorise-minimise step from x, solved until the duality gap is that share of its gain."""
        self.mu, v = mu, self.relaxation.point(x, COLD_WEIGHT / mu)
        iterate, cost = Iterate(self.program, v, COLD_WEIGHT), self.program.majoriser(mu, v)
        for _ in range(self.effort.steps):
            try:
                iterate.step(cost)
            except np.linalg.LinAlgError:
                return self._take_over(v).x
            wanted = max(share * abs(self.program.cost.dot(iterate.v - v)), self.effort.tolerance)
            if max(iterate.duality_gap, iterate.infeasibility) <= wanted or self.deadline.expired:
                break
        return self._record(iterate.v)

    def from_relaxation(self, iterate: Iterate) -> Run:
        """Go on from an iterate of the unpenalised relaxation, with a penalty the size of its dual block."""
        sizes = [np.trace(iterate.z[i][cone.r :, cone.r :]) / cone.p for i, cone in self.liftings]
        self._raise_penalty(iterate, max(SMALLEST_PENALTY, *sizes) if sizes else 0.0)
        return self._run(iterate)

    def _run(self, iterate: Iterate) -> Run:
        stalls = 0
        for step in range(self.effort.steps):
            if self.deadline.expired:
                return self._result(iterate.v, SolverStatus.TIME_LIMIT)
            if step and self.liftings and iterate.length > CENTRED_LENGTH:
                self._adapt_penalty(iterate)
            cost, gap = self.program.majoriser(self.mu, iterate.v), iterate.duality_gap
            x = self._record(iterate.v)
            if self._converged(iterate, cost, gap, x):
                return self._result(iterate.v, SolverStatus.SOLVED)
            if self.mu > LARGEST_PENALTY or (self.stop is not None and self.stop(x, gap)):
                break
            try:
                iterate.step(cost, self.mu)
            except np.linalg.LinAlgError:
                return self._take_over(iterate.v)
            stalls = stalls + 1 if iterate.length < STALL_LENGTH else 0
            if stalls == STALL_COUNT:
                return self._take_over(iterate.v)
        return self._result(iterate.v, SolverStatus.NOT_FOUND)

    def _adapt_penalty(self, iterate: Iterate) -> None:
        least = min(lapack.dsyev(iterate.z[i][cone.r :, cone.r :], compute_v=0)[0][0] for i, cone in self.liftings)
        if least < EXACTNESS_BAND[0] * self.mu:
            self._raise_penalty(iterate, self.mu)
        elif EXACTNESS_BAND[1] * self.mu < least and self.mu > SMALLEST_PENALTY and iterate.length < 1:
            self.mu /= 2
            iterate.z = [
                z / 2 if isinstance(c, Lifting) else z for c, z in zip(self.program.cones, iterate.z, strict=True)
            ]

    def _raise_penalty(self, iterate: Iterate, increase: float) -> None:
        """Add to mu, and to the dual exactly what keeps its residual unchanged."""
        self.mu += increase
        iterate.z = list(iterate.z)
        for i, lifting in self.liftings:
            normal = np.hstack((-lifting.W(iterate.v), np.eye(lifting.p)))
            iterate.z[i] = iterate.z[i] + increase * normal.T.dot(normal)

    def _converged(self, iterate: Iterate, cost: Array, gap: float, x: Array) -> bool:
        size = max(1.0, abs(self.program.cost.dot(iterate.v)))
        residual = RESIDUAL_ALLOWANCE * self.effort.tolerance * min(size, LARGEST_RESIDUAL_SCALE) * max(1.0, self.mu)
        return (
            max(gap, iterate.infeasibility) <= self.effort.tolerance * size
            and iterate.dual_residual(cost) <= residual
            and self._closed(iterate.v, x)
        )

    def _closed(self, v: Array, x: Array) -> bool:
        if self.effort.feasible:
            return self.relaxation.problem._is_feasible(x)
        return self.mu * self.program.gap(v) <= GAP_ALLOWANCE * self.effort.tolerance

    def _take_over(self, v: Array) -> Run:
        """Finish with plain majorise-minimise steps on Clarabel."""
        try:
            solver = Clarabel(self.program)
        except TooLargeError:
            return self._result(v, SolverStatus.BREAKDOWN)
        for _ in range(self.effort.takeovers):
            cost = self.program.majoriser(self.mu, v)
            result = solver.solve(cost, self.deadline)
            if result.verdict != "optimal":
                return self._result(v, SolverStatus.TIME_LIMIT if self.deadline.expired else SolverStatus.BREAKDOWN)
            decrease, v = abs(cost @ (v - result.v)), result.v
            if not self._closed(v, self._record(v)):
                self.mu *= 2
            elif decrease <= self.effort.tolerance * max(1.0, abs(float(self.program.cost @ v))):
                return self._result(v, SolverStatus.SOLVED)
        return self._result(v, SolverStatus.NOT_FOUND)

    def _record(self, v: Array) -> Array:
        self.history.append(self.relaxation.iteration(v, self.mu))
        return self.history[-1].x

    def _result(self, v: Array, status: SolverStatus) -> Run:
        return Run(self.relaxation.x(v), status, self.relaxation.gap(v), self.history)
