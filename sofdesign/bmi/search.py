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
from .conic import cp
from .polynomials import degree, kind
from .translation import Translation

# Each one-sided problem may take this share of the remaining time.
RELAXED_SHARE = 0.4
# Its solution has made that side tight if the equalities hold to this share of its size.
TIGHT = 1e-3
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


def one_sided_start(problem: Any, translation: Translation, deadline: Deadline) -> Array | None:
    """Relax the equalities of symmetric matrices to inequalities, each way in turn, and return the nearer solution.

    An equality leaves no interior, and its feasible points are hard to find. The objective often makes one side tight.
    """
    symmetric = {id(each) for each in problem.constraints if _is_symmetric_equality(each, translation)}
    found = []
    for sign in (-1, 1) if symmetric else ():
        relaxed = [sign * each.expr >> 0 if id(each) in symmetric else each for each in problem.constraints]
        other = Translation(cp.Problem(problem.objective, relaxed))
        solution = solve(other.qmi, time_limit=deadline.share(RELAXED_SHARE).seconds)
        if len(other.order) == len(translation.order) and other.qmi._is_feasible(solution.x):
            found.append(solution.x[other.position][translation.order])
            if translation.qmi.violation(found[-1]) <= TIGHT * np.abs(found[-1]).max():
                break
    return min(found, key=translation.qmi.violation, default=None)


def _is_symmetric_equality(constraint: Any, translation: Translation) -> bool:
    if kind(constraint) not in ("Equality", "Zero") or constraint.expr.ndim != 2 or constraint.expr.size == 1:
        return False
    polynomial = translation.expand(constraint.expr)
    return degree(polynomial) == 2 and all(c.shape == c.T.shape and np.allclose(c, c.T) for c in polynomial.values())


def solve_locally(qmi: QMIProblem, x0: Array | None, deadline: Deadline) -> Solution:
    solution = solve(qmi, x0, time_limit=deadline.share(1 - BOUND_SHARE).seconds)
    if solution.status not in _LOCAL_MESSAGES:
        return solution
    return replace(solution, message=_LOCAL_MESSAGES[solution.status])
