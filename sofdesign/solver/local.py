"""`solve`: run one of the local methods, and decide what may be claimed about its result."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, Deadline, TooLargeError, one_blas_thread, one_of, real_array
from .conic.clarabel_bridge import ConicResult
from .conic.convex import solve_convex
from .conic.newton import Iterate
from .lifting.certificates import lower_bound, proves_infeasible, proves_ray
from .lifting.reference import Reference
from .lifting.relaxation import Relaxation, product_variables, relax
from .lifting.tuned import tuned_runs
from .malm import AugmentedLagrangian
from .problem import QMIProblem
from .solution import Run, Solution, SolverStatus
from .units import working_units

METHODS = ("lifting", "auto", "reference", "malm")
# A variable in a product that has no bounds is assumed to lie within this many working units. The next
# radius is tried when one turns out to hold the solution back, or to exclude every feasible point.
ASSUMED_RADII = (30.0, 3e3, 3e5)
# The row tr Y <= kappa counts as active above this share of kappa.
ACTIVE_TRACE = 0.99
# Past the last radius, an objective this many times its natural size below zero is falling without limit,
# and not merely approaching an infimum.
RUNAWAY_FALL = 100.0
# Objectives within this share of their natural size are the same optimum, at the accuracy of the loosest method.
SAME_OBJECTIVE = 1e-4
# A ray moves the variables whose entries exceed this share of its largest; the rest is noise.
RAY_SHARE = 1e-3
# The relaxation starts this far inside its lifting cone, in squared working units.
START_SPREAD = 0.1

_MESSAGES = {
    SolverStatus.SOLVED: "Converged to a feasible point; a better one may exist elsewhere.",
    SolverStatus.INFEASIBLE: "No feasible point exists: a checked dual certificate shows that the relaxation has none.",
    SolverStatus.UNBOUNDED: "The objective appears unbounded below: it falls as x grows. Add bounds.",
    SolverStatus.NOT_FOUND: "Did not converge to a feasible point, though one may exist; try another x0.",
    SolverStatus.TIME_LIMIT: "The time limit ended the solve; x is the point reached. Raise time_limit.",
    SolverStatus.BREAKDOWN: "A subproblem could not be solved; rescale the variables or tighten their bounds.",
}


def solve(
    problem: QMIProblem, x0: ArrayLike | None = None, method: str = "lifting", time_limit: float = 60
) -> Solution:
    """Find a local minimum of a QMI problem, and a lower bound on the global one.

    Parameters
    ----------
    problem : QMIProblem
    x0 : (n,) array, optional
        Where to start. It need not be feasible.
    method : {"lifting", "auto", "reference", "malm"}
        The tuned lifting-penalty method alone; the same, with a barrier method to finish runs that crawl;
        the method as published; or the augmented Lagrangian.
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
    one_of("method", method, METHODS)
    if x0 is not None:
        x0 = real_array("x0", x0)
        if x0.shape != problem.q.shape:
            raise ValueError(f"x0 must have shape {problem.q.shape} to match q, but has shape {x0.shape}")
        x0 = np.clip(x0, problem.lower, problem.upper)
    method, barrier = ("lifting", True) if method == "auto" else (method, False)
    with one_blas_thread(), np.errstate(all="ignore"):
        solver = _Solver(problem if method == "lifting" else problem._expanded(), x0, method, deadline, barrier)
        run, bound = solver.run(), solver.bound
        objective, violation = problem.objective(run.x), problem.violation(run.x)
        if bound is not None and problem._is_feasible(run.x):
            bound = min(bound, objective)  # x may be infeasible within the tolerance, and so just beat the bound
    method += "+barrier" * run.by_barrier
    message, history = " ".join([_MESSAGES[run.status], *solver.notes]), tuple(run.history)
    return Solution(
        run.x, objective, violation, run.status, message, bound, run.lifting_gap, method, history, deadline.elapsed
    )


class _Solver:
    """One solve. `run` also leaves the lower `bound`, and `notes` for the message."""

    def __init__(
        self, problem: QMIProblem, x0: Array | None, method: str, deadline: Deadline, barrier: bool = False
    ) -> None:
        self.barrier = barrier
        self.problem, self.x0, self.method, self.deadline = problem, x0, method, deadline
        self.start = np.clip(0.0, problem.lower, problem.upper) if x0 is None else x0
        self.box = np.maximum(-problem.lower, problem.upper)
        self.units = np.maximum(working_units(problem), np.abs(self.start))
        self.products = product_variables(problem)
        self.unboxed = self.products[~np.isfinite(self.box[self.products])]
        self.bound: float | None = None
        self.notes: list[str] = []

    def run(self) -> Run:
        units = self.units
        try:
            run = self._unboxed() if len(self.unboxed) else self._boxed()
        except TooLargeError:
            if self.method != "malm":
                raise
            run = self._best([AugmentedLagrangian(self.problem, self.deadline).run(self.start)])
        except np.linalg.LinAlgError:  # the scaled data overflowed
            run = self._stopped(SolverStatus.BREAKDOWN)
        if self._ran_away(run.x, units):
            return replace(run, status=SolverStatus.UNBOUNDED)
        return self._no_worse_than_x0(run)

    def _boxed(self) -> Run:
        """Solve a problem whose products have bounds, so that one relaxation serves for claims and for runs."""
        relaxation, convex, warm = self._relaxed(self.box)
        if proves_infeasible(relaxation, convex, self.deadline):
            return self._stopped(SolverStatus.INFEASIBLE)
        if proves_ray(relaxation, convex):
            return self._along_ray()
        # With products, often only the relaxation goes far, and a local minimum still needs the fine units.
        if convex.verdict == "unbounded" and not len(self.products) and self._widen_units(convex.v[: len(self.box)]):
            return self._boxed()
        self.bound = lower_bound(relaxation, convex, self.deadline)
        run = self._best(self._runs(relaxation, warm, self.box))
        if run.status == SolverStatus.SOLVED and not len(self.products) and convex.verdict == "optimal":
            optimum = relaxation.cost_unit * float(relaxation.program.cost @ convex.v)
            if not self._reaches(run.x, optimum):  # a convex problem has no other local minimum
                return replace(run, status=SolverStatus.NOT_FOUND)
        return run

    def _unboxed(self) -> Run:
        """Solve within growing assumed radii, until the radius no longer matters."""
        relaxation, convex, _ = self._relaxed(None)  # a claim may not lean on an assumed radius
        if proves_infeasible(relaxation, convex, self.deadline):
            return self._stopped(SolverStatus.INFEASIBLE)
        self.bound = lower_bound(relaxation, convex, self.deadline)
        if self.method == "malm":
            return self._best(self._runs(relaxation, None, self.box))
        runs = [self._stopped(SolverStatus.NOT_FOUND)]
        for radius in ASSUMED_RADII:
            reach = np.where(np.isfinite(self.box), self.box, radius * self.units)
            self.notes = [
                f"Variables {self.unboxed.tolist()} enter products without finite bounds, so their size was assumed "
                f"to be at most {reach[self.unboxed].max():.3g}; give lower and upper to remove this assumption."
            ]
            relaxation, convex, warm = self._relaxed(reach)
            if proves_ray(relaxation, convex):
                return self._along_ray()
            if convex.verdict == "infeasible":
                continue
            trace, active = relaxation.program.trace, ACTIVE_TRACE * relaxation.kappa
            run = self._best(self._runs(relaxation, None if trace @ convex.v > active else warm, reach))
            if trace @ relaxation.point(run.x) <= active:
                return run if self.problem._is_feasible(run.x) else self._best([run, *runs[1:]])
            runs.append(replace(run, status=SolverStatus.NOT_FOUND))  # only the radius stopped it
            if self.deadline.expired:
                break
            if self.problem._is_feasible(run.x):
                self.units = np.maximum(self.units, np.abs(run.x) / radius)
        return self._best(runs[::-1])

    def _widen_units(self, ray: Array) -> bool:
        """A false ray ends at distant bounds: measure the variables it moves by those. Say if there were any."""
        moved = (np.abs(ray) > RAY_SHARE * np.abs(ray).max()) & np.isfinite(self.box) & (self.box > self.units)
        self.units = np.where(moved, self.box, self.units)
        return bool(moved.any())

    def _relaxed(self, reach: Array | None) -> tuple[Relaxation, ConicResult, Iterate | None]:
        relaxation = relax(self.problem, self.units, reach, secants=self.method == "lifting" or reach is None)
        start = relaxation.point(self.start, START_SPREAD)
        return relaxation, *solve_convex(relaxation.program, start, self.deadline)

    def _runs(self, relaxation: Relaxation, warm: Iterate | None, reach: Array) -> list[Run]:
        if self.deadline.expired:
            return [self._stopped(SolverStatus.TIME_LIMIT)]
        if self.method == "lifting":
            return list(tuned_runs(relaxation, warm, self.bound, self.x0, self.deadline, barrier=self.barrier))
        if self.method == "reference":
            return [Reference(relax(self.problem, np.ones(len(reach)), reach), self.deadline).run(self.start)]
        return [AugmentedLagrangian(self.problem, self.deadline).run(self.start)]

    def _along_ray(self) -> Run:
        """The relaxation has a ray, which cannot involve lifted variables: any feasible point can follow it."""
        feasibility = self.problem._replace(q=np.zeros_like(self.problem.q), Q=None)
        run = _Solver(feasibility, self.x0, self.method, self.deadline).run()
        return replace(run, status=SolverStatus.UNBOUNDED) if run.status == SolverStatus.SOLVED else run

    def _ran_away(self, x: Array, units: Array) -> bool:
        """Say whether x followed a falling objective past the last radius, with no bound known to stop it."""
        far = (np.abs(x) > ASSUMED_RADII[-1] * units) & np.isinf(
            np.where(x > 0, self.problem.upper, self.problem.lower)
        )
        if self.bound is not None or not far.any():
            return False
        return self.problem.objective(x) < -RUNAWAY_FALL * self._objective_size(units) and self.problem._is_feasible(x)

    def _no_worse_than_x0(self, run: Run) -> Run:
        problem, x0 = self.problem, self.x0
        if x0 is None or run.status == SolverStatus.INFEASIBLE or not problem._is_feasible(x0):
            return run
        if problem._is_feasible(run.x) and problem.objective(run.x) <= problem.objective(x0):
            return run
        if run.status == SolverStatus.SOLVED and not self._reaches(run.x, problem.objective(x0)):
            run = replace(run, status=SolverStatus.NOT_FOUND)
        self.notes.append("x is x0, which is feasible: the method found nothing better.")
        return replace(run, x=x0, lifting_gap=0.0)

    def _objective_size(self, units: Array) -> float:
        q, Q = self.problem.q, self.problem.Q
        return float(np.abs(q) @ units + (0 if Q is None else units @ np.abs(Q) @ units))

    def _reaches(self, x: Array, target: float) -> bool:
        return self.problem.objective(x) <= target + SAME_OBJECTIVE * max(self._objective_size(self.units), abs(target))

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
