"""Algorithms 1 and 2 of Liu, Yang and Yu (Mathematics 8(2):153, 2020), with their parameters, on Clarabel."""

import numpy as np

from ..._base import Array, Deadline
from ..conic.clarabel_bridge import Clarabel
from ..solution import Iteration, Run, SolverStatus
from .relaxation import Relaxation

MU_1, S_1, S_2 = 0.25, 4.0, 1.4
EPSILON_1 = EPSILON_2 = 1e-6
LARGE_GAP = 0.1
# The paper's loops have no cap. These end an inner loop that only Clarabel's noise keeps moving,
# and an outer loop that is stuck at an infeasible point.
MOST_INNER_STEPS = 1000
LARGEST_MU = 1e10
# An inner loop that hit its cap has converged only if its second half moved no further than this: noise, not drift.
NOISE = 1e-4


class _StoppedError(Exception):
    """A subproblem was not solved."""


class Reference:
    """The published method on a relaxation in the problem's own units. A point v holds (x, Y)."""

    def __init__(self, relaxation: Relaxation, deadline: Deadline) -> None:
        self.relaxation, self.omega, self.deadline = relaxation, relaxation.program, deadline
        self.solver = Clarabel(self.omega)
        self.f = self.omega.cost * relaxation.cost_unit
        self.history: list[Iteration] = []
        self.settled = False

    def run(self, x0: Array) -> Run:
        self.latest = self.relaxation.point(x0)
        try:
            status = self.algorithm_1(self.latest)
        except _StoppedError:
            status = SolverStatus.TIME_LIMIT if self.deadline.expired else SolverStatus.BREAKDOWN
        return Run(self.relaxation.x(self.latest), status, self.relaxation.gap(self.latest), self.history)

    def algorithm_1(self, v: Array) -> SolverStatus:
        """The lifting-penalty method."""
        v = self.algorithm_2(v, np.zeros_like(self.f), 1.0)  # step 1: minimise the gap alone, problem (9)
        self.history.clear()
        mu = MU_1
        while mu <= LARGEST_MU:
            v = self.algorithm_2(v, self.f, mu)  # step 2
            gap = self.omega.gap(v)
            mu *= S_1 if gap > LARGE_GAP else S_2  # step 3
            if gap <= EPSILON_1:  # step 4
                return SolverStatus.SOLVED if self.settled else SolverStatus.NOT_FOUND
        return SolverStatus.NOT_FOUND

    def algorithm_2(self, v: Array, f: Array, mu: float) -> Array:
        """Majorise and minimise ``f + mu (tr Y - x'x)`` over Omega, for fixed mu."""
        for _ in range(MOST_INNER_STEPS):
            result = self.solver.solve(f + mu * self.omega.gap_gradient(v), self.deadline)  # step 2, problem (10)
            if result.verdict != "optimal" or self.deadline.expired:
                raise _StoppedError
            previous, v = v, result.v
            self.latest = v
            self.history.append(self.relaxation.iteration(v, mu / self.relaxation.cost_unit))
            if np.linalg.norm(v - previous) <= EPSILON_2:  # step 3
                self.settled = True
                return v
        self.settled = bool(np.linalg.norm(self.history[-1].x - self.history[-MOST_INNER_STEPS // 2].x) <= NOISE)
        return v
