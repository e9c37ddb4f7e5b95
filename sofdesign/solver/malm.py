"""The paper's comparison method: an augmented Lagrangian with projected multipliers, and exact gradients."""

from collections.abc import Iterator

import numpy as np
import scipy

from .._base import Array, Deadline
from .problem import ConeName, QMIProblem
from .solution import Iteration, Run, SolverStatus

# The paper's parameters: c starts at C_1, and grows GAMMA-fold whenever the residual fails to shrink by TAU.
C_1, GAMMA, TAU = 1.0, 10.0, 0.25
RESIDUAL_TOLERANCE = 1e-6
# L-BFGS-B also stops when it stalls. Its end point is stationary only if the projected gradient is below this
# share of the objective's coefficients.
STATIONARITY_TOLERANCE = 1e-2
# Past this c the subproblem is too ill-conditioned to make progress.
LARGEST_C = 1e14
# An x this large is running off to infinity.
DIVERGENCE = 1e15
_INNER_OPTIONS = {"ftol": 1e-15, "gtol": 1e-7, "maxiter": 2000}


def _project(cone: ConeName | None, r: Array) -> Array:
    """Project on the dual of a constraint's cone; None is the semidefinite cone."""
    if cone is None:
        values, vectors = np.linalg.eigh(r)
        projection: Array = (vectors * np.maximum(values, 0)) @ vectors.T
        return projection
    if cone != "second_order":
        return r if cone == "zero" else np.maximum(r, 0)
    tail = np.linalg.norm(r[1:])
    if tail <= abs(r[0]):
        return r if r[0] > 0 else np.zeros_like(r)
    return np.concatenate(([1.0], r[1:] / tail)) * float(r[0] + tail) / 2


class AugmentedLagrangian:
    """The method on a problem without factored blocks."""

    def __init__(self, problem: QMIProblem, deadline: Deadline) -> None:
        self.problem, self.deadline, self.c = problem, deadline, C_1
        self.multipliers = [np.zeros_like(block.constant) for block in problem.blocks]
        self.multipliers += [np.zeros_like(constraint.b) for constraint in problem.constraints]

    def run(self, x: Array) -> Run:
        problem, previous, status = self.problem, np.inf, SolverStatus.NOT_FOUND
        history: list[Iteration] = []
        bounds = scipy.optimize.Bounds(problem.lower, problem.upper)
        while self.c <= LARGEST_C and np.abs(x).max() < DIVERGENCE:
            inner = scipy.optimize.minimize(
                self.lagrangian,
                x,
                jac=True,
                method="L-BFGS-B",
                bounds=bounds,
                options=_INNER_OPTIONS,
                callback=self._watch,
            )
            gradient = self.lagrangian(inner.x)[1]
            x, updated = inner.x, [multiplier for multiplier, _ in self._estimates(inner.x)]
            change = sum(np.sum((new - old) ** 2) for new, old in zip(updated, self.multipliers, strict=True))
            residual, self.multipliers = np.sqrt(change) / self.c, updated
            history.append(Iteration(x, problem.objective(x), 0.0, self.c, float(inner.fun)))
            if self.deadline.expired:
                return Run(x, SolverStatus.TIME_LIMIT, 0.0, history)
            if residual <= RESIDUAL_TOLERANCE and problem._is_feasible(x):
                status = SolverStatus.SOLVED if self._stationary(x, gradient) else SolverStatus.NOT_FOUND
                break
            self.c, previous = self.c * (GAMMA if residual >= TAU * previous else 1), residual
        return Run(x, SolverStatus.NOT_FOUND if np.abs(x).max() >= DIVERGENCE else status, 0.0, history)

    def _stationary(self, x: Array, gradient: Array) -> bool:
        problem = self.problem
        size = np.abs(problem.q).max() + (0 if problem.Q is None else (np.abs(problem.Q) @ (1 + np.abs(x))).max())
        if not size:
            return True
        step = np.clip(-gradient / size, problem.lower - x, problem.upper - x)
        return bool(np.abs(step).max() <= STATIONARITY_TOLERANCE)

    def lagrangian(self, x: Array) -> tuple[float, Array]:
        """Return the augmented Lagrangian, less a constant, and its gradient."""
        problem = self.problem
        value, gradient = problem.objective(x), problem.q + (0 if problem.Q is None else 2 * problem.Q @ x)
        for multiplier, pull in self._estimates(x):
            value, gradient = value + np.vdot(multiplier, multiplier) / (2 * self.c), gradient - pull
        return value, gradient

    def _estimates(self, x: Array) -> Iterator[tuple[Array, Array]]:
        """Yield each constraint's next multiplier, and that multiplier times the constraint's Jacobian."""
        multipliers = iter(self.multipliers)
        for block in self.problem.blocks:
            d, entries = len(block.quadratic), block.constant.size
            linear = block.linear.reshape(len(x), entries)
            slopes = (x[:d] @ block.quadratic.reshape(d, d * entries)).reshape(d, entries)
            value = block.constant + (x @ linear + x[:d] @ slopes).reshape(block.constant.shape)
            multiplier = _project(None, next(multipliers) - self.c * value)
            pull = linear @ multiplier.ravel()
            pull[:d] += 2 * slopes @ multiplier.ravel()
            yield multiplier, pull
        for constraint in self.problem.constraints:
            multiplier = _project(constraint.cone, next(multipliers) - self.c * (constraint.A @ x - constraint.b))
            yield multiplier, multiplier @ constraint.A

    def _watch(self, x: Array) -> None:
        if self.deadline.expired or np.abs(x).max() >= DIVERGENCE:
            raise StopIteration
