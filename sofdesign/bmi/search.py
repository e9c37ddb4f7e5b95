"""The local search on a translated problem, and where it starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import Array, Deadline
from ..solver import QMIProblem, Solution, SolverStatus, TooLargeError, solve
from ..solver.branching.incumbent import completed
from ..solver.local import BOUND_SHARE
from ..solver.products import product_graph
from ..solver.units import working_units
from .translation import Translation

# The solver's own messages speak of x0 and of numbered unknowns, which a CVXPY user never sees.
_LOCAL_MESSAGES = {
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
    solution = solve(qmi, x0, time_limit=deadline.share(1 - BOUND_SHARE).seconds)
    if solution.status not in _LOCAL_MESSAGES:
        return solution
    return replace(solution, message=_LOCAL_MESSAGES[solution.status])
