"""The tuned lifting-penalty method: one primal-dual iterate, while the penalty mu rises and the barrier t falls.

Each step lowers the merit ``objective + mu tr S + t (barrier + damping)``. Only at its minimum does t fall.
"""

from collections.abc import Callable

import numpy as np

from ..._base import Array, Deadline
from ..solution import Iteration, Run, SolverStatus
from .arc import Model, Point
from .chart import Chart
from .damping import Damping

# A run has converged when its duality gap is this share of the objective.
TOLERANCE = 2e-7
# Where the infimum lies at infinity, each further digit costs more than all before it. So a run ends sooner as its
# next minimum takes longer: at this gap after that many steps, and at the cube of their share of it before.
ACCEPTABLE, SLOW_STEPS = 1e-2, 300
# A run that was only cut short has converged at this gap.
CUT_SHORT = 1e-3
# A descent has ended when as many steps again would gain under this share of the duality gap.
REMAINDER = 0.3
# Down to this gap, a run that has met no negative curvature only needs to come near each minimum.
ROUGH = 1e-4
# The Lagrangian's gradient, times the size of x, may be this share of the objective. Its effect is of second order.
STATIONARY = 1e-2
# An objective under this, or under this share of its natural size if that is less, counts as zero.
SMALLEST_SIZE = 1e-3
# The factor by which t falls is within this range. Its lower end rises with the square of the steps at the last t.
REDUCTION = (0.001, 0.2)
# The dual of S is mu I minus the constraints' pull, and the penalty is exact while that is definite. When its least
# eigenvalue is under this share of mu, mu and t grow by those factors: the point must leave the boundary again.
EXACT_SHARE, PENALTY_GROWTH, WEIGHT_GROWTH = 0.2, 3.0, 2.0
# That is tested at each minimum, and when a step has swollen the gap by this factor, since there may be no minimum.
SWELLING = 1.2
# A run whose penalty has grown this often sits at an infeasible stationary point; one this far out has run away.
MOST_STIFFENINGS, FARTHEST = 25, 1e12
# Once the objective is this many times its first size below zero, t and mu grow with it, or the steps would crawl.
DEEP = 10.0
# After a step shorter than this the next is more cautious, within that range; after one this long, less.
SHORT, CAUTION, LONG = 0.3, (0.01, 1.0), 0.9
# Steps shorter than this, that many times in a row, are a breakdown.
STALL_LENGTH, STALL_COUNT = 1e-5, 5
# At a minimum of the merit, the objective has at most about this share of the duality gap left to fall.
LEFT_TO_FALL = 0.6


class PenaltyLoop:
    """One run from x, which need not be feasible. It uses up its chart."""

    def __init__(self, chart: Chart, damping: Damping, x: Array, t: float, mu: float) -> None:
        self.chart, self.damping, self.t, self.mu = chart, damping, t, mu
        u = chart.admit(x, t / mu)
        s = chart.values(u)
        self.point = Point(u, s, [t * cone.inverse(each) for cone, each in zip(chart.cones, s, strict=True)])
        self.history: list[Iteration] = []
        self.length, self.caution, self.swollen = 1.0, 0.0, False
        self.steps_at_t, self.stalls, self.stiffenings = 0, 0, 0
        self.forked = False  # it has met negative curvature, where another run might have turned the other way
        self.floor = -np.inf  # about the least objective in the valley of its last minimum
        self.depth = DEEP * max(1.0, abs(chart.objective(u)))
        self.accepted, self.accuracy = self.point, np.inf

    @property
    def x(self) -> Array:
        return self.chart.x(self.point.u)

    @property
    def duality_gap(self) -> float:
        return self.t * self.chart.degree

    @property
    def charge(self) -> float:
        """The penalty term, ``mu tr S``."""
        return self.mu * float(self.chart.trace.dot(self.point.u))

    def run(self, deadline: Deadline, stop: Callable[["PenaltyLoop"], bool] | None = None) -> Run:
        """Step until the run converges or is lost, or until `stop` says so."""
        self.chart.deadline = deadline
        while not deadline.expired:
            try:
                self.step()
            except TimeoutError:
                break
            except np.linalg.LinAlgError:
                return self._result(SolverStatus.BREAKDOWN)
            done = self.accuracy <= max(TOLERANCE, ACCEPTABLE * min(self.steps_at_t / SLOW_STEPS, 1) ** 3)
            if done or self._lost():
                return self._result(SolverStatus.NOT_FOUND)
            if stop is not None and stop(self):
                return self._result(SolverStatus.NOT_FOUND, CUT_SHORT)
        return self._result(SolverStatus.TIME_LIMIT, CUT_SHORT)

    def step(self) -> None:
        """Adapt t or mu if the merit is at its minimum, and then lower it, unless the run has converged."""
        if (depth := -self.chart.objective(self.point.u)) > self.depth:
            self._grow(depth / self.depth, depth / self.depth)
            self.depth = depth
        model = self._model()
        self.forked |= model.equations.reduced.concave
        centred = self._centred(model.decrement(self.t, self.mu))
        if (centred or self.swollen) and self.chart.exactness(self.point.z) < EXACT_SHARE * self.mu:
            self.stiffenings += 1
            self._grow(WEIGHT_GROWTH, PENALTY_GROWTH)
            model = self._model()
        elif centred:
            self.floor = (self.chart.objective(self.point.u) - LEFT_TO_FALL * self.duality_gap) * self.chart.cost_unit
            gap = self.duality_gap / self._size()
            if gap <= ACCEPTABLE and self._stationary():
                self.accepted, self.accuracy = self.point, gap
                if gap <= TOLERANCE:
                    return
            least = min(REDUCTION[0] * max(self.steps_at_t, 1) ** 2, REDUCTION[1])
            factor = float(np.clip((1 - model.affine_length(self.mu)) ** 2, least, REDUCTION[1]))
            self.t, self.steps_at_t = self.t * max(factor, min(1.0, TOLERANCE / gap) / 2), 0
        self._advance(model)

    def _centred(self, decrement: float) -> bool:
        """Without bounds on the factors, a large decrement can hide any descent, however convex the merit has been."""
        degree, tame = self.chart.degree, not (self.forked or self.damping.loose)
        rough = tame and self.history and self.duality_gap >= ROUGH * self._size()
        return decrement * (1 + self.steps_at_t / max(1, REMAINDER * degree)) <= (degree if rough else 1)

    def _lost(self) -> bool:
        problem, x = self.chart.problem, self.point.u[: self.chart.n]
        far = (
            np.abs(x).max() > FARTHEST
            and np.isinf(np.where(x > 0, problem.upper, problem.lower)[np.abs(x) > FARTHEST]).any()
        )
        return bool(far or self.stiffenings > MOST_STIFFENINGS or self.duality_gap < TOLERANCE**2 * self._size())

    def _model(self) -> Model:
        return Model(self.chart, self.damping, self.point, self.t, self.caution)

    def _size(self) -> float:
        """Return the size of the objective at the present point, which no start can have inflated."""
        chart = self.chart
        value = chart.objective(self.point.u) + chart.problem._offset / chart.cost_unit
        return max(abs(value), SMALLEST_SIZE / max(1.0, chart.cost_unit))

    def _stationary(self) -> bool:
        residual = self.chart.residual(self.point.u, self.point.z)
        return residual <= STATIONARY * self._size() and self.chart.problem._is_feasible(self.x)

    def _grow(self, weight: float, penalty: float) -> None:
        """Multiply t and mu by these factors, and change the duals to match."""
        chart, z = self.chart, [weight * each for each in self.point.z]
        for i, slack in enumerate(chart.slacks, len(chart.constraints)):
            z[i] += (penalty - weight) * self.mu * slack.identity
        self.point = self.point._replace(z=z)
        self.t, self.mu, self.length = weight * self.t, penalty * self.mu, 1.0

    def _advance(self, model: Model) -> None:
        chart, charge = self.chart, self.charge
        self.point, self.length = model.advance(self.t, self.mu, self.length)
        self.swollen, self.steps_at_t = self.charge > SWELLING * charge, self.steps_at_t + 1
        if self.length < SHORT:
            self.caution = min(max(4 * self.caution, CAUTION[0]), CAUTION[1])
        elif self.length > LONG:
            self.caution /= 4
        x, u, unit = self.x, self.point.u, chart.cost_unit
        penalised = unit * (chart.objective(u) + self.charge)
        self.history.append(Iteration(x, chart.problem.objective(x), chart.gap(u), self.mu * unit, penalised))
        self.stalls = self.stalls + 1 if self.length < STALL_LENGTH else 0
        if self.stalls == STALL_COUNT:
            raise np.linalg.LinAlgError("the steps have stalled")

    def _result(self, failure: SolverStatus, acceptable: float = ACCEPTABLE) -> Run:
        chart, solved = self.chart, self.accuracy <= acceptable
        ahead = chart.objective(self.point.u) < chart.objective(self.accepted.u) and chart.problem._is_feasible(self.x)
        u, _, z = self.accepted if solved and not ahead else self.point
        status = SolverStatus.SOLVED if solved else failure
        return Run(chart.x(u), status, chart.gap(u), self.history, self.accuracy, chart.multipliers(z))
