"""The local search on a translated problem: where it starts, and what it tries if it finds nothing."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array, Deadline
from ..solver import MatrixInequality, QMIProblem, Solution, SolverStatus, TooLargeError, solve
from ..solver.branching.incumbent import completed
from ..solver.products import has_products, product_graph
from ..solver.units import working_units
from .translation import Translation

# The margins by which a second attempt keeps inside the convex matrix inequalities, relative to the constant
# terms of the others. Each is tried in turn, since one that is too wide leaves no feasible point.
MARGINS = (100.0, 1.0)

# The solver's own messages speak of x0 and of numbered unknowns, which a CVXPY user never sees.
_LOCAL_MESSAGES = {
    SolverStatus.SOLVED: "Converged to a feasible point; a better one may exist elsewhere.",
    SolverStatus.NOT_FOUND: "Did not converge; start from other values, or bound the variables in products.",
    SolverStatus.TIME_LIMIT: "The time limit ended the solve; raise time_limit.",
    SolverStatus.BREAKDOWN: "A subproblem could not be solved; rescale the variables or tighten their bounds.",
}


def starting_point(problem: Any, translation: Translation, deadline: Deadline) -> Array | None:
    """Start from the variables' values. If those leave a convex problem in the others, its solution gives them."""
    qmi, values = translation.qmi, translation.unknowns.values(problem.variables())[translation.order]
    given = ~np.isnan(values)
    if not given.any():
        return None
    x0: Array = np.clip(np.nan_to_num(values), qmi.lower, qmi.upper)
    if given.all():
        return x0
    try:
        expanded = qmi._expanded()
        if product_graph(expanded)[np.ix_(~given, ~given)].any():
            return x0
        with np.errstate(all="ignore"):
            x = completed(expanded, x0, given, working_units(qmi), deadline)
    except TooLargeError:
        return x0
    return x0 if x is None else x


def solve_locally(qmi: QMIProblem, x0: Array | None, deadline: Deadline) -> Solution:
    """Solve; if no run ends at a feasible point, look for one in another way and go on from it."""
    solution = solve(qmi, x0, "auto", time_limit=deadline.share(1.0).seconds)
    if solution.status in (SolverStatus.NOT_FOUND, SolverStatus.BREAKDOWN) and not qmi._is_feasible(solution.x):
        start = _well_inside(qmi, deadline)
        if start is not None:
            solution = solve(qmi, start, "auto", time_limit=deadline.share(1.0).seconds)
    return replace(solution, message=_LOCAL_MESSAGES.get(solution.status, solution.message))


def _well_inside(qmi: QMIProblem, deadline: Deadline) -> Array | None:
    """Look for a feasible point with no objective, and with a margin on the convex matrix inequalities.

    Under P >> 0 alone, runs are drawn to a singular P, where the other factor no longer has any effect.
    """
    products = [block for block in qmi.blocks if has_products(block)]
    convex = [block for block in qmi.blocks if not has_products(block)]
    size = max((np.abs(block.constant).max() for block in products), default=0.0)
    for margin in MARGINS if size and convex else ():
        inner = [MatrixInequality(b.constant - margin * size * np.eye(len(b.constant)), b.linear) for b in convex]
        problem = qmi._replace(q=0 * qmi.q, Q=None, blocks=(*products, *inner))
        x = solve(problem, time_limit=deadline.share(1.0).seconds).x
        if qmi._is_feasible(x):
            return x
    return None
