"""Solve the relaxation itself, with no penalty."""

import numpy as np

from ..._base import Array, Deadline, TooLargeError
from .clarabel_bridge import Clarabel, ConicResult
from .newton import Iterate
from .program import Program

# Duality gap and residuals, relative to a cost of unit size, at which a convex program counts as solved.
CONVEX_TOLERANCE = 1e-7
# A well-posed program takes 10 to 25 steps; one that needs more than this is left to Clarabel.
MOST_STEPS = 60
# An iterate this large is running off along a ray.
DIVERGENCE = 1e12
# The barrier weight of a cold start, for data of unit size.
COLD_WEIGHT = 0.05


def solve_convex(program: Program, start: Array, deadline: Deadline) -> ConicResult:
    """Minimise the unpenalised cost."""
    iterate = Iterate(program, start, COLD_WEIGHT)
    for _ in range(MOST_STEPS):
        scale = CONVEX_TOLERANCE * max(1.0, abs(float(program.cost @ iterate.v)))
        solved = max(iterate.duality_gap, 10 * iterate.infeasibility) <= scale
        solved = solved and iterate.dual_residual(program.cost) <= CONVEX_TOLERANCE
        if solved or deadline.expired:
            y = iterate.to_original @ iterate.y
            return ConicResult("optimal" if solved else "time_limit", iterate.v, iterate.z, y)
        if max(np.abs(iterate.v).max(), iterate.duality_gap) > DIVERGENCE or not iterate.consistent:
            break
        try:
            iterate.step(program.cost)
        except np.linalg.LinAlgError:
            break
    try:
        return Clarabel(program).solve(program.cost, deadline)
    except TooLargeError:
        return ConicResult("breakdown", start, iterate.z, np.zeros(len(program.f)))
