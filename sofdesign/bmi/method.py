"""The solve method: translate, solve, check the point on the user's own constraints, and report as CVXPY does."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution as CvxpySolution

from .._base import Deadline
from ..solver import Solution, SolverStatus
from ..solver.branching.tree import branch_and_bound, checked_gap
from ..solver.products import product_variables
from .conic import cp
from .diagnosis import conflict, vanishing
from .duals import dual_values
from .one_sided import from_one_side
from .polynomials import evaluable
from .search import solve_locally, starting_point
from .translation import Translation

# CVXPY has no status for a search that found no feasible point and proved nothing.
NOT_FOUND = "not_found"
# How far a user's constraint may be violated, relative to its sides where they pass 1. It is ten times the
# solver's tolerance, because one convex atom becomes several conic constraints whose violations add up.
ACCEPTED_VIOLATION = 1e-5
# A verbose solve prints at most this many steps, evenly spaced.
PRINTED_STEPS = 25


def register() -> None:
    cp.Problem.register_solve("bmi", solve_bmi)


def solve_bmi(
    problem: Any,
    *,
    time_limit: float = 60,
    global_search: bool = False,
    gap: float = 1e-4,
    verbose: bool = False,
    warm_start: bool = True,
) -> float | None:
    """Solve a CVXPY problem with products of variables, and return ``problem.value``."""
    deadline, gap = Deadline(time_limit), checked_gap(gap)
    if not isinstance(global_search, bool | np.bool_):
        raise TypeError(f"global_search must be True or False, not {global_search!r}")
    if not problem.variables():
        raise ValueError("the problem has no variables; there is nothing to solve for")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise ValueError(f"the parameter {parameter.name()} has no value; set it before solving")
    translation = Translation(problem)
    x0 = starting_point(problem, translation, deadline) if warm_start else None
    if verbose:
        unknowns, products = len(translation.order), len(product_variables(translation.qmi))
        start = "no start" if x0 is None else "the variables' values"
        print(f"sofdesign: {unknowns} unknowns, {products} of them in products; from {start}", flush=True)
    if global_search:
        names = [translation.unknowns.names[k] for k in translation.order]
        solution = branch_and_bound(translation.qmi, gap, deadline, names, x0, translation.shift)
    else:
        tight = from_one_side(problem, translation, deadline) if x0 is None else None
        solution = tight or solve_locally(translation.qmi, x0, deadline)
    _report(problem, translation, solution, global_search, deadline)
    if verbose:
        _print_run(problem, solution, translation.shift)
    return None if problem.value is None else float(problem.value)


def _sign(problem: Any) -> float:
    return 1.0 if isinstance(problem.objective, cp.Minimize) else -1.0


def _print_run(problem: Any, solution: Solution, shift: float) -> None:
    print(f"{'step':>6}{'objective':>16}{'lifting gap':>14}{'penalty':>12}")
    count = len(solution.history)
    for step in np.unique(np.linspace(1, count, min(count, PRINTED_STEPS), dtype=int)):
        at = solution.history[step - 1]
        print(f"{step:6}{_sign(problem) * (at.objective + shift):16.7g}{at.lifting_gap:14.2e}{at.penalty:12.2e}")
    stats = problem.solver_stats
    print(f"{problem.status} in {stats.solve_time:.2f} s, value {problem.value}, bound {stats.extra_stats['bound']}")
    print(stats.extra_stats["message"])


def _report(problem: Any, translation: Translation, solution: Solution, is_global: bool, deadline: Deadline) -> None:
    """Set the problem's status, value and statistics, and the variables' values."""
    variables, sign = problem.variables(), _sign(problem)
    for variable in variables:
        variable.save_value(translation.unknowns.value(variable, solution.x[translation.position]))
    message, value = solution.message, None
    if solution.status == SolverStatus.INFEASIBLE:
        status, value, message = cp.INFEASIBLE, sign * np.inf, message + conflict(problem, deadline)
    elif solution.status == SolverStatus.UNBOUNDED:
        status, value = cp.UNBOUNDED_INACCURATE, -sign * np.inf
    elif not translation.qmi._is_feasible(solution.x):
        status = NOT_FOUND
    elif (broken := _first_broken(problem)) is not None:
        status, message = NOT_FOUND, f"The point found breaks `{broken}`; rescale that constraint or its variables."
    else:
        status = cp.USER_LIMIT if not solution.success else cp.OPTIMAL if is_global else cp.OPTIMAL_INACCURATE
        value = float(np.asarray(evaluable(problem.objective.expr).value).item())
        for warning in vanishing(translation, solution.x):
            message += f" {warning}"
            warnings.warn(warning, stacklevel=4)
    if status not in cp.settings.SOLUTION_PRESENT:
        for variable in variables:
            variable.save_value(None)
    duals = _saved_duals(problem, translation, solution if status == cp.OPTIMAL_INACCURATE else None)
    primal = {v.id: v._value for v in variables if v._value is not None}
    record: Any = CvxpySolution
    problem._status, problem._value, problem._solution = status, value, record(status, value, primal, duals, {})
    problem._solver_stats = _Statistics(solution, message, sign, translation.shift, deadline.elapsed)


class _Statistics(SolverStats):
    """The bound can take as long as the solve, so `extra_stats` is made when it is first read."""

    def __init__(self, solution: Solution, message: str, sign: float, shift: float, seconds: float) -> None:
        self.solver_name, self.solve_time, self.num_iters = "bmi", seconds, len(solution.history)
        self._outcome = solution, message, sign, shift

    @cached_property
    def extra_stats(self) -> dict[str, Any]:  # type: ignore[override]
        solution, message, sign, shift = self._outcome
        bound = None if solution.lower_bound is None else sign * (solution.lower_bound + shift)
        return {"bound": bound, "message": message, "method": solution.method}


def _saved_duals(problem: Any, translation: Translation, solution: Solution | None) -> dict[int, Any]:
    """Set the duals of a converged solution; otherwise clear those that an earlier solve left."""
    found = None
    if solution is not None and solution._multipliers is not None:
        found = dual_values(translation, solution.x, solution._multipliers)
    for constraint, conic in zip(problem.constraints, translation.typed, strict=False):
        for i, dual in enumerate(constraint.dual_variables):
            dual.save_value(found and found[id(conic)][i].reshape(dual.shape))
    return {constraint.id: constraint.dual_value for constraint in problem.constraints} if found else {}


def _first_broken(problem: Any) -> Any:
    """Return a constraint that the variables' values break, by CVXPY's own evaluation; None if all hold."""
    for constraint in [*problem.constraints, *(c for variable in problem.variables() for c in variable.domain)]:
        sides = [np.asarray(abs(side.toarray() if hasattr(side, "toarray") else side)) for side in _sides(constraint)]
        size = max(np.max(side, where=np.isfinite(side), initial=1.0) for side in sides)
        if not np.max(np.abs(evaluable(constraint).residual)) <= ACCEPTED_VIOLATION * size:
            return constraint
    return None


def _sides(constraint: Any) -> list[Any]:
    return [evaluable(arg).value * 1.0 for arg in constraint.args]
