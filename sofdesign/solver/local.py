"""`solve`: run one of the local methods, and decide what may be claimed about its result."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, Deadline, TooLargeError, one_blas_thread, one_of, real_array
from .claims import Claims
from .lifting.penalty import TOLERANCE
from .lifting.reference import Reference
from .lifting.relaxation import relax
from .lifting.tuned import Starts
from .malm import AugmentedLagrangian
from .problem import QMIProblem
from .products import product_variables
from .solution import Run, Solution, SolverStatus
from .stacks import stacked, unstacked
from .units import working_units

METHODS = ("lifting", "auto", "reference", "malm")
# The reference method takes a factor with no bounds to lie within this many working units. The next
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
# The lower bound, once asked for, may take the time that was left, or this share of the limit.
BOUND_SHARE = 0.05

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
        The tuned lifting-penalty method, which "auto" also chooses; the method as published; or the augmented
        Lagrangian.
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
    method = "lifting" if method == "auto" else method
    with one_blas_thread(), np.errstate(all="ignore"):
        # The bound may be asked for after the caller has changed the problem, so the solver keeps its own copy.
        posed = copy.deepcopy(problem)
        posed, groups = stacked(posed) if method == "lifting" else (posed._expanded(), [])
        solver = _Solver(posed, x0, method, deadline)
        run = solver.run()
        objective, violation = posed.objective(run.x), posed.violation(run.x)
        ceiling = objective if posed._is_feasible(run.x) else np.inf
    bound: Any = partial(_bound, solver.claims, ceiling, max(deadline.remaining, BOUND_SHARE * deadline.seconds))
    message, history = " ".join([_MESSAGES[run.status], *solver.notes]), tuple(run.history)
    multipliers = None if run.multipliers is None else unstacked(run.multipliers, groups)
    outcome = run.status, message, bound, run.lifting_gap, method, history, deadline.elapsed
    return Solution(run.x, objective, violation, *outcome, _multipliers=multipliers)


def _bound(claims: Claims, ceiling: float, seconds: float) -> float | None:
    """x may be infeasible within the tolerance, and so just beat the bound; then its objective is the `ceiling`."""
    claims.deadline = Deadline(max(seconds, math.ulp(0.0)))
    return None if claims.bound is None else min(claims.bound, ceiling)


class _Solver:
    """One solve. `run` also leaves `notes` for the message."""

    def __init__(self, problem: QMIProblem, x0: Array | None, method: str, deadline: Deadline) -> None:
        self.problem, self.x0, self.method, self.deadline = problem, x0, method, deadline
        self.start = np.clip(0.0, problem.lower, problem.upper) if x0 is None else x0
        self.box = np.maximum(-problem.lower, problem.upper)
        self.units = np.maximum(working_units(problem), np.abs(self.start))
        self.products = product_variables(problem)
        self.claims = Claims(problem, self.units, deadline)
        self.notes: list[str] = []

    def run(self) -> Run:
        units = self.units
        try:
            run = self._searched()
        except TooLargeError:
            if self.method != "malm":
                raise
            run = self._best([AugmentedLagrangian(self.problem, self.deadline).run(self.start)])
        except np.linalg.LinAlgError:  # the scaled data overflowed
            run = self._stopped(SolverStatus.BREAKDOWN)
        if self._ran_away(run, units):
            return replace(run, status=SolverStatus.UNBOUNDED)
        if run.status == SolverStatus.SOLVED and run.accuracy > TOLERANCE:
            self.notes.append(
                f"Progress had become slow, so the duality gap is {run.accuracy:.0e} of the objective; that often "
                "means that the infimum is approached only as x grows."
            )
        return self._no_worse_than_x0(run)

    def _searched(self) -> Run:
        """Run the method. The relaxation comes first, except where the tuned method can do without it."""
        runs: list[Run] = []
        starts = Starts(self.problem, self.units, self.deadline) if self.method == "lifting" else None
        first = len(self.products) or self.problem._implicit
        if starts and first:
            runs += starts.first(self.x0)
            if not (starts.found or self.claims.within_reach):
                runs += starts.restarts()
            if starts.found or not self.claims.within_reach:
                return self._best(runs)
        if self.claims.infeasible:
            return self._stopped(SolverStatus.INFEASIBLE)
        if self.claims.has_ray:
            return self._along_ray()
        if self._widen_units():
            return self._searched()
        if self.deadline.expired:
            runs.append(self._stopped(SolverStatus.TIME_LIMIT))
        elif starts and not any(self._ran_away(run, self.units) for run in runs):
            runs += starts.restarts() if first else starts.first(self.x0)
        elif self.method == "malm":
            runs.append(AugmentedLagrangian(self.problem, self.deadline).run(self.start))
        elif self.method == "reference":
            runs.append(self._within_radii() if np.isinf(self.box[self.products]).any() else self._reference(self.box))
        return self._checked_if_convex(self._best(runs))

    def _checked_if_convex(self, run: Run) -> Run:
        """A convex problem has no local minimum but that of its relaxation."""
        relaxation, convex = self.claims.solved
        if run.status != SolverStatus.SOLVED or len(self.products) or convex.verdict != "optimal":
            return run
        optimum = relaxation.cost_unit * float(relaxation.program.cost @ convex.v)
        return run if self._reaches(run.x, optimum) else replace(run, status=SolverStatus.NOT_FOUND)

    def _reference(self, reach: Array) -> Run:
        return self._best([Reference(relax(self.problem, np.ones(len(reach)), reach), self.deadline).run(self.start)])

    def _within_radii(self) -> Run:
        """Run the reference method within growing assumed radii, until the radius no longer matters."""
        runs, unboxed = [self._stopped(SolverStatus.NOT_FOUND)], self.products[np.isinf(self.box[self.products])]
        for radius in ASSUMED_RADII:
            reach = np.where(np.isfinite(self.box), self.box, radius * self.units)
            self.notes = [
                f"Variables {unboxed.tolist()} enter products without finite bounds, so their size was assumed "
                f"to be at most {reach[unboxed].max():.3g}; give lower and upper to remove this assumption."
            ]
            within = Claims(self.problem, self.units, self.deadline, reach)
            relaxation, convex = within.solved
            if within.has_ray:
                return self._along_ray()
            if convex.verdict == "infeasible":
                continue
            run = self._reference(reach)
            if relaxation.program.trace @ relaxation.point(run.x) <= ACTIVE_TRACE * relaxation.kappa:
                return run if self.problem._is_feasible(run.x) else self._best([run, *runs[1:]])
            runs.append(replace(run, status=SolverStatus.NOT_FOUND))  # only the radius stopped it
            if self.deadline.expired:
                break
            if self.problem._is_feasible(run.x):
                self.units = np.maximum(self.units, np.abs(run.x) / radius)
        return self._best(runs[::-1])

    def _widen_units(self) -> bool:
        """A false ray ends at distant bounds: measure the variables it moves by those. Say if there were any.

        With products, often only the relaxation goes far, and a local minimum still needs the fine units.
        """
        convex = self.claims.solved[1]
        ray = np.abs(convex.v[: len(self.box)])
        moved = (ray > RAY_SHARE * ray.max()) & np.isfinite(self.box) & (self.box > self.units)
        if convex.verdict != "unbounded" or len(self.products) or not moved.any():
            return False
        self.units = np.where(moved, self.box, self.units)
        self.claims = Claims(self.problem, self.units, self.deadline)
        return True

    def _along_ray(self) -> Run:
        """The relaxation has a ray, which cannot involve lifted variables: any feasible point can follow it."""
        feasibility = self.problem._replace(q=np.zeros_like(self.problem.q), Q=None)
        run = _Solver(feasibility, self.x0, self.method, self.deadline).run()
        return replace(run, status=SolverStatus.UNBOUNDED) if run.status == SolverStatus.SOLVED else run

    def _ran_away(self, run: Run, units: Array) -> bool:
        """Say whether x followed a falling objective past the last radius, with no bound known to stop it."""
        x, ended = run.x, self.deadline.expired or (run.status == SolverStatus.SOLVED and self.method == "lifting")
        far = (np.abs(x) > ASSUMED_RADII[-1] * units) & np.isinf(
            np.where(x > 0, self.problem.upper, self.problem.lower)
        )
        if ended or not far.any() or self.claims.bound is not None:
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
            least = min((problem.objective(run.x) for run in feasible if not problem.violation(run.x)), default=np.inf)
            solved = [run for run in solved if self._reaches(run.x, least)]
            best = min(solved or feasible, key=lambda run: problem.objective(run.x))
        else:
            best = min(runs, key=lambda run: problem.violation(run.x))
            best = replace(best, status=SolverStatus.NOT_FOUND) if best.status == SolverStatus.SOLVED else best
        if not solved and self.deadline.expired:
            best = replace(best, status=SolverStatus.TIME_LIMIT)
        return best
