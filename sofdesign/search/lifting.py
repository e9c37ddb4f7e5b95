"""Improve a gain by rounds of the lifting-penalty solver. No step here uses a gradient in K.

Each round re-centres the matrix inequalities at the present gain, solves them, and searches along the step.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import Array, Deadline, TooLargeError
from ..solver.lifting.chart import Chart
from ..solver.lifting.damping import Damping
from ..solver.lifting.penalty import PenaltyLoop
from ..solver.solution import Run
from ..solver.stacks import stacked
from .rounds import Round, hermite_round, lyapunov_round
from .stage import Point, Stage, Trail
from .task import Task

# A round that gains less than this share of the smoothed value has stalled, and the width shrinks by that factor.
STALL, STALL_WHEN_STABLE, NARROWING = 0.02, 0.1, 5.0
# When minimising, a round that gains less than this share of the value has converged.
CONVERGED = 3e-4
# On a surrogate it is this share, and there are at most that many rounds.
ROUGH = 1e-2
SURROGATE_ROUNDS = 10
# Narrowing cannot help once the smoothed value is within this share of the true one, or below the last width.
SHARP, LAST_WIDTH = 0.2, 1e-12
# That many rounds in a row that have converged end the run.
IDLE_ROUNDS = 2
# A norm's level starts above its value by the share that the last round gained, within these limits.
HEADROOM = (3e-3, 0.3)
# The damping's width, as a share of the usual one, that lets each entry of a Lyapunov matrix move by about 1.
NARROW_DAMPING = 0.03
# Multiplying the gain by e must gain this share of the value, or a flat valley would lead to infinite gain.
GAIN_PRICE = 0.005
# When minimising, it must gain this many tolerances.
NORM_PRICE = 20.0
# A round on norms may start this much worse than the last one ended, further along that one's step.
DETOUR = 0.05
# Its gain is drawn towards this multiple of the way back to zero, so that it does not drift where the norm is flat.
PULL = 2.5
LINE_SEARCH_TRIALS, LONGEST_STEP = 10, 8.0


class Effort(NamedTuple):
    """How a round runs the penalty loop."""

    penalty: float  # the least first one
    spread: float  # the most that S starts at, as a share of the constraints' margin
    steps: int
    accuracy: float  # the duality gap at which it ends, as a share of its gain
    gap: float  # the first duality gap, as a multiple of the headroom


# To bring poles into their region takes only a direction, for the line search.
TO_STABILISE = Effort(3.0, 1.0, 4, 0.3, 5.0)
# To minimise them takes more, as does the Hermite form, whose level says less about the poles.
ON_POLES = Effort(3.0, 1.0, 10, 0.1, 1.0)
# A norm's kinks need the round's own minimum.
ON_NORMS = Effort(10.0, 0.1, 20, 0.1, 1.0)


class Lifting:
    """The rounds of one stage, from the trail's best point. `width` is the first smoothing width."""

    def __init__(
        self, stage: Stage, task: Task, trail: Trail, deadline: Deadline, width: float, tolerance: float = CONVERGED
    ) -> None:
        self.stage, self.task, self.trail, self.deadline = stage, task, trail, deadline
        self.smoothing = stage.needs_smoothing
        self.width, self.merit_stage, self.price = width, stage, 0.0
        self.last: tuple[float | None, float | None] = None, None
        self.headroom, self.idle, self.tolerance = HEADROOM[1], 0, tolerance

    @property
    def done(self) -> bool:
        return self.deadline.expired or self.trail.best.value <= self.trail.enough

    def run(self, formulation: str, rounds: int, theta: Array) -> None:
        rough = self.stage.passing < 0 and formulation == "lyapunov"
        previous, self.effort = theta, TO_STABILISE if rough else ON_POLES if self.smoothing else ON_NORMS
        for _ in range(rounds):
            if self.done:
                break
            previous, (theta, gain, merit) = theta, self._round(formulation, theta, previous)
            if self._poles_settled(theta, gain, merit) if self.smoothing else self._norm_settled(gain):
                break
        self.trail.audit(self.stage, self.task.controller.loop_gain)

    def through(self, surrogate: Stage, theta: Array) -> Array:
        """Take a few rounds on a surrogate, such as H2 for H-infinity, and return where they end if that is allowed."""
        trail = Trail([Point(theta, 0, surrogate.quick_value(self.task.controller.loop_gain(theta)), "lifting")])
        Lifting(surrogate, self.task, trail, self.deadline, self.width, ROUGH).run("lyapunov", SURROGATE_ROUNDS, theta)
        return trail.best.theta if self._merit(trail.best.theta) < math.inf else theta

    def _round(self, formulation: str, theta: Array, previous: Array) -> tuple[Array, float, float]:
        """Return the next point, the share of the merit gained, and its merit."""
        self.merit_stage, self.price = self.stage.smoothed(self.width), 0.0
        before = self._merit(theta, offer=False)
        minimising = NORM_PRICE * min(self.tolerance, CONVERGED) * (self.stage.name == "objective")
        self.price = abs(before) * (GAIN_PRICE if self.stage.passing < 0 else minimising)
        origin, start = theta, before + self._charge(theta)
        theta = theta if self.smoothing else self._ahead(theta, previous, start)
        step = self._step(formulation, theta)
        for limit in self.stage.limits:
            limit.measure.aimed_at(self.task.controller.loop_gain(theta + step), limit.limit)
        point = self._search(theta, step, shorten=True)
        if previous is not origin:
            point = self._search(point, point - previous, shorten=False)
        if theta is not origin and not self._merit(point, offer=False) < start:
            point = origin
        self.price = 0.0
        after = self._merit(point, offer=False)
        return point, (before - after) / (abs(after) or 1.0) if math.isfinite(before) else 0.0, after

    def _ahead(self, theta: Array, previous: Array, value: float) -> Array:
        """Go on along the last round's step, though that leaves the ridge: the next round comes back to it."""
        for length in (1.0, 0.5) if previous is not theta else ():
            point = self.task.controller.clipped(theta + length * (theta - previous))
            if self._merit(point) <= value + DETOUR * abs(value):
                return point
        return theta

    def _norm_settled(self, gain: float) -> bool:
        self.idle = self.idle + 1 if gain < self.tolerance else 0
        self.headroom = float(np.clip(gain, min(HEADROOM[0] * self.tolerance / CONVERGED, HEADROOM[0]), HEADROOM[1]))
        return self.idle == IDLE_ROUNDS

    def _poles_settled(self, theta: Array, gain: float, merit: float) -> bool:
        """After a slow round, narrow the smoothing; say when that cannot help."""
        if gain < self._stall(merit):
            true = self.stage.quick_value(self.task.controller.loop_gain(theta))
            sharp = merit - true <= (SHARP if self.stage.passing < 0 else 10 * CONVERGED) * abs(true)
            self.idle = self.idle + 1 if sharp and gain < self._stall(merit) / 3 else 0
            self.width /= NARROWING
        return self.idle == IDLE_ROUNDS or self.width < LAST_WIDTH * self.task.rate

    def _stall(self, value: float) -> float:
        if self.stage.passing < 0:
            return STALL if value > 0 else STALL_WHEN_STABLE
        return 10 * CONVERGED

    def _step(self, formulation: str, theta: Array) -> Array:
        try:
            if formulation == "hermite":
                posed = hermite_round(self.stage, self.task, theta, self.width)
            else:
                posed = lyapunov_round(self.stage, self.task, theta, self.width, headroom=self.headroom)
            run = self._solved(posed, theta)
        except np.linalg.LinAlgError:
            return np.zeros_like(theta)
        except TooLargeError:
            raise TooLargeError(
                f'method="lifting" would need over 2 GB for {len(theta)} free gains on these goals and '
                f'{self.task.states} states; fix some gains, or use method="auto"'
            ) from None
        self.last = (run.lifting_gap, run.history[-1].penalty) if run.history else (None, None)
        return posed.scale * run.x[: len(theta)]

    def _solved(self, posed: Round, theta: Array) -> Run:
        """Run the loop from the present gain, which the headroom leaves inside the cones."""
        problem, origin, centre, effort = posed.problem, posed.start, posed.start, self.effort
        problem = stacked(problem)[0] if any(not each.lifts_states for each in self.stage.measures) else problem
        chart = Chart(problem, np.ones(len(origin)))
        if not self.smoothing:
            centre[: len(theta)] = -PULL * theta / posed.scale
        damping = Damping.of(problem, chart.units, self.deadline).around(centre, NARROW_DAMPING, NARROW_DAMPING)
        t, room = effort.gap * self.headroom / chart.degree, chart.margin(origin)
        mu = max(effort.penalty, t / (effort.spread * room) if room > 0 else 0.0)

        def enough(loop: PenaltyLoop) -> bool:
            wanted = effort.accuracy * max(self.headroom, -problem.objective(loop.x))
            return len(loop.history) == effort.steps or (loop.duality_gap < wanted and loop.steps_at_t > 1)

        return PenaltyLoop(chart, damping, origin, t, mu).run(self.deadline, enough)

    def _merit(self, theta: Array, *, offer: bool = True) -> float:
        K = self.task.controller.loop_gain(theta)
        value = self.stage.quick_value(K)
        if offer:
            self.trail.offer(theta, value, "lifting", self.last)
        if self.smoothing and value < math.inf:
            value = self.merit_stage.unlimited_value(K)
        return value + self._charge(theta)

    def _charge(self, theta: Array) -> float:
        return self.price * math.log1p(theta @ theta) / 2

    def _search(self, origin: Array, step: Array, *, shorten: bool) -> Array:
        """Double the step while that helps. If the whole step does not, and `shorten`, halve it until one does."""
        best, value, length, factor = origin, self._merit(origin, offer=False), 1.0, 2.0
        for trial in range(LINE_SEARCH_TRIALS):
            if self.done or not step.any() or length > LONGEST_STEP:
                break
            point = self.task.controller.clipped(origin + length * step)
            found = self._merit(point)
            if found < value:
                best, value = point, found
            elif shorten and not trial:
                factor = 0.5
            elif best is not origin or factor > 1:
                break
            length *= factor
        return best
