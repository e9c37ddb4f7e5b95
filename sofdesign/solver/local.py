"""`solve`: run one of the local methods, and decide what may be claimed about its result."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .clarabel_bridge import ConicResult
from .common import Array, Deadline, TooLargeError, real_array
from .convex import lower_bound, proves_infeasible, solve_convex
from .malm import AugmentedLagrangian
from .problem import QMIProblem
from .reference import Reference
from .relaxation import Relaxation, product_variables, relax, working_units
from .solution import Run, Solution, SolverStatus
from .threads import one_blas_thread
from .tuned import tuned_runs

METHODS = ("lifting", "reference", "malm")
# A variable in a product that has no bounds is assumed to lie within this many working units. The next
# radius is tried when one turns out to hold the solution back, or to exclude every feasible point.
ASSUMED_RADII = (30.0, 3e3, 3e5)
# The row tr Y <= kappa counts as active above this share of kappa.
ACTIVE_TRACE = 0.99

_MESSAGES = {
    SolverStatus.SOLVED: "Converged to a feasible point; a better one may exist elsewhere.",
    SolverStatus.INFEASIBLE: "No feasible point exists: a checked dual certificate shows that the relaxation has none.",
    SolverStatus.UNBOUNDED: "The objective appears unbounded below: it keeps falling as x grows. Add bounds.",
    SolverStatus.NOT_FOUND: "Did not converge to a feasible point, though one may exist; try another x0.",
    SolverStatus.TIME_LIMIT: "The time limit ended the solve; x is the best point so far. Raise time_limit.",
    SolverStatus.BREAKDOWN: "A subproblem could not be solved; rescale the variables or tighten their bounds.",
}


@dataclass(frozen=True)
class _Outcome:
    run: Run
    bound: float | None = None
    note: str = ""


def solve(
    problem: QMIProblem, x0: ArrayLike | None = None, method: str = "lifting", time_limit: float = 60
) -> Solution:
    """Find a local minimum of a QMI problem, and a lower bound on the global one.

    Parameters
    ----------
    problem : QMIProblem
    x0 : (n,) array, optional
        Where to start. It need not be feasible.
    method : {"lifting", "reference", "malm"}
        The tuned lifting-penalty method, the method as published, or the augmented Lagrangian.
    time_limit : float
        Seconds.

    Examples
    --------
    >>> from sofdesign.solver import MatrixInequality
    >>> outside = MatrixInequality([[-1.0]], [[[0.0]]], [[[[1.0]]]])  # x**2 >= 1
    >>> solution = solve(QMIProblem([1.0], [outside], lower=-0.5, upper=2))
    >>> solution.success, round(solution.objective, 4)
    (True, 1.0)
    """
    deadline = Deadline(time_limit)
    if not isinstance(problem, QMIProblem):
        raise TypeError(f"problem must be a QMIProblem, not {type(problem).__name__}")
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}")
    if x0 is not None:
        x0 = real_array("x0", x0)
        if x0.shape != problem.q.shape:
            raise ValueError(f"x0 must have shape {problem.q.shape} to match q, but has shape {x0.shape}")
        x0 = np.clip(x0, problem.lower, problem.upper)
    with one_blas_thread(), np.errstate(all="ignore"):
        outcome = _Solver(problem if method == "lifting" else problem._expanded(), x0, method, deadline).outcome()
    run = outcome.run
    objective, bound = problem.objective(run.x), outcome.bound
    if bound is not None and problem._is_feasible(run.x):
        bound = min(bound, objective)  # x may be infeasible within the tolerance, and so just beat the bound
    message = f"{_MESSAGES[run.status]} {outcome.note}".strip()
    violation, history = problem.violation(run.x), tuple(run.history)
    return Solution(
        run.x, objective, violation, run.status, message, bound, run.lifting_gap, method, history, deadline.elapsed
    )


class _Solver:
    def __init__(self, problem: QMIProblem, x0: Array | None, method: str, deadline: Deadline) -> None:
        self.problem, self.x0, self.method, self.deadline = problem, x0, method, deadline
        self.start = np.clip(0.0, problem.lower, problem.upper) if x0 is None else x0
        self.box = np.maximum(-problem.lower, problem.upper)
        self.units = np.maximum(working_units(problem), np.abs(self.start))
        products = product_variables(problem)
        self.unboxed = products[~np.isfinite(self.box[products])]

    def outcome(self) -> _Outcome:
        """Solve within growing assumed radii, until the radius no longer matters."""
        objectives: list[float] = []
        for radius in ASSUMED_RADII:
            reach = np.where(np.isfinite(self.box), self.box, radius * self.units)
            outcome, confined = self._within(reach)
            if not len(self.unboxed) or outcome.run.status == SolverStatus.INFEASIBLE:
                return outcome
            note = (
                f"Variables {self.unboxed.tolist()} enter products without finite bounds, so their size was assumed "
                f"to be at most {reach[self.unboxed].max():.3g}; give lower and upper to remove this assumption."
            )
            outcome = replace(outcome, note=note)
            if not confined or self.deadline.expired:
                return outcome
            if self.problem._is_feasible(outcome.run.x):
                objectives.append(self.problem.objective(outcome.run.x))
                self.units = np.maximum(self.units, np.abs(outcome.run.x) / radius)
        falls = -np.diff(objectives)
        if len(falls) and falls[-1] >= falls[0] > 0:
            return replace(outcome, run=replace(outcome.run, status=SolverStatus.UNBOUNDED))
        return outcome

    def _within(self, reach: Array) -> tuple[_Outcome, bool]:
        """Solve with ``|x| <= reach`` on the products; also say whether that restriction may have mattered."""
        try:
            relaxation = relax(self.problem, self.units, reach, secants=self.method == "lifting")
        except TooLargeError:
            if self.method != "malm":
                raise
            return _Outcome(self._best([AugmentedLagrangian(self.problem, self.deadline).run(self.start)])), False
        convex, warm = solve_convex(relaxation.program, relaxation.point(self.start, 0.1), self.deadline)
        if convex.verdict == "infeasible":
            proved = self._infeasible(relaxation, convex)
            return _Outcome(self._stopped(SolverStatus.INFEASIBLE if proved else SolverStatus.NOT_FOUND)), True
        if convex.verdict == "unbounded":
            return _Outcome(self._along_ray()), False
        bound = lower_bound(relaxation, convex)
        if len(self.unboxed) and relaxation.program.trace @ convex.v > ACTIVE_TRACE * relaxation.kappa:
            bound, warm = None, None  # the assumed radius is all that holds the relaxation
        if self.method == "lifting":
            runs = list(tuned_runs(relaxation, warm, bound, self.x0, self.deadline))
        elif self.method == "reference":
            runs = [Reference(relax(self.problem, np.ones(len(reach)), reach), self.deadline).run(self.start)]
        else:
            runs = [AugmentedLagrangian(self.problem, self.deadline).run(self.start)]
        run = self._best(runs)
        if self.method == "malm" and np.abs(run.x / reach)[self.unboxed].max(initial=0) > ASSUMED_RADII[-1]:
            unbounded = bound is None and self.problem.objective(run.x) < self.problem.objective(self.start)
            if unbounded and run.status == SolverStatus.NOT_FOUND and self.problem._is_feasible(run.x):
                run = replace(run, status=SolverStatus.UNBOUNDED)
        confined = relaxation.program.trace @ relaxation.point(run.x) > ACTIVE_TRACE * relaxation.kappa
        return _Outcome(run, bound), bool(confined) and self.method != "malm"

    def _infeasible(self, relaxation: Relaxation, convex: ConicResult) -> bool:
        if len(self.unboxed):  # a proof may not lean on the assumed radius
            relaxation = relax(self.problem, self.units, secants=True)
            convex, _ = solve_convex(relaxation.program, relaxation.point(self.start, 0.1), self.deadline)
        return proves_infeasible(relaxation, convex)

    def _along_ray(self) -> Run:
        """The relaxation has a ray, which cannot involve lifted variables: any feasible point can follow it."""
        feasibility = self.problem._replace(q=np.zeros_like(self.problem.q), Q=None)
        run = _Solver(feasibility, self.x0, self.method, self.deadline).outcome().run
        return replace(run, status=SolverStatus.UNBOUNDED) if run.status == SolverStatus.SOLVED else run

    def _stopped(self, status: SolverStatus) -> Run:
        return Run(self.start, status, 0.0, [])

    def _best(self, runs: list[Run]) -> Run:
        """Pick by the original problem's own numbers, whatever the runs say of themselves."""
        problem = self.problem
        runs = [run if np.isfinite(run.x).all() else self._stopped(SolverStatus.BREAKDOWN) for run in runs]
        feasible = [run for run in runs if problem._is_feasible(run.x)]
        solved = [run for run in feasible if run.status == SolverStatus.SOLVED]
        if feasible:
            best = min(solved or feasible, key=lambda run: problem.objective(run.x))
        else:
            best = min(runs, key=lambda run: problem.violation(run.x))
            best = replace(best, status=SolverStatus.NOT_FOUND) if best.status == SolverStatus.SOLVED else best
        if not solved and self.deadline.expired:
            best = replace(best, status=SolverStatus.TIME_LIMIT)
        return best
