"""The best feasible point that a global search has found, and the ways in which it looks for a better one."""

import numpy as np

from ..._base import Array, Deadline
from ..conic.clarabel_bridge import Clarabel
from ..lifting.chart import Chart
from ..lifting.damping import Damping
from ..lifting.penalty import PenaltyLoop
from ..lifting.tuned import WEAK
from ..local import solve
from ..problem import QMIProblem
from ..solution import Iteration, Solution
from .envelope import Envelope

# One local solve may take this share of the remaining time; the rest is kept for the bounds.
LOCAL_SHARE = 0.3
# A run inside one box is a gamble, so it is cut off where a run that converges would have ended.
BOX_STEPS = 60
# A run starts this share of the way from its point to the centre of the box, where the barrier is finite.
INSET = 0.01


def completed(problem: QMIProblem, x: Array, fixed: Array, units: Array, deadline: Deadline) -> Array | None:
    """Hold the `fixed` entries of x, which cover the products, and solve the convex problem in the rest."""
    envelope = Envelope(problem, fixed, units, np.where(fixed, x, problem.lower), np.where(fixed, x, problem.upper))
    program = envelope.relaxation.program
    result = Clarabel(program).solve(program.cost, deadline)
    return envelope.x(result.v) if result.verdict == "optimal" else None


class Incumbent:
    """`x` is the best feasible point, with objective `value`; until there is one, it is the nearest miss."""

    def __init__(self, problem: QMIProblem, deadline: Deadline) -> None:
        self.problem, self.deadline = problem, deadline
        self.x: Array = np.clip(0.0, problem.lower, problem.upper)
        self.value = np.inf
        self.history: list[Iteration] = []

    def offer(self, x: Array | None) -> None:
        problem = self.problem
        if x is None:
            return
        if problem._is_feasible(x):
            if problem.objective(x) < self.value:
                self.x, self.value = x, problem.objective(x)
                self.history.append(Iteration(x, self.value, 0.0, 0.0, self.value))
        elif self.value == np.inf and problem.violation(x) < problem.violation(self.x):
            self.x = x

    def descend(self, x0: Array | None) -> Solution:
        """Run the lifting-penalty solver on the whole problem."""
        solution = solve(self.problem, x0, time_limit=self.deadline.share(LOCAL_SHARE).seconds)
        self.offer(solution.x)
        return solution

    def search_box(self, envelope: Envelope, x: Array, units: Array) -> None:
        """Run the lifting-penalty loop once from x, within an envelope's box."""
        boxed = self.problem._replace(lower=envelope.lower, upper=envelope.upper)
        deadline, start = self.deadline.share(LOCAL_SHARE), x + INSET * (envelope.centre - x)
        try:
            loop = PenaltyLoop(Chart(boxed, units), Damping.of(boxed, units, deadline), start, *WEAK)
            self.offer(loop.run(deadline, lambda loop: len(loop.history) == BOX_STEPS).x)
        except np.linalg.LinAlgError:  # the start was on a cone's boundary; the next box gives another
            return
