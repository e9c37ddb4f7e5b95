"""Improve a gain by rounds of the lifting-penalty solver. No step here uses a gradient in K.

Each round re-centres the matrix inequalities at the present gain, solves them, and searches along the step.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._base import Array, Deadline
from ..solver.lifting.penalty import Effort, PenaltyLoop
from ..solver.lifting.relaxation import relax
from .rounds import hermite_round, lyapunov_round
from .stage import Stage, Trail
from .task import Task

# The first smoothing width, times the number of states, as a share of the typical pole speed.
FIRST_WIDTH = 0.2
# A round that gains less than this share of the smoothed value has stalled, and the width shrinks by that factor.
STALL, STALL_WHEN_STABLE, NARROWING = 0.02, 0.1, 5.0
# When minimising, a round that gains less than this share of the value has converged.
CONVERGED = 3e-4
# Narrowing cannot help once the smoothed value is within this share of the true one, or below the last width.
SHARP, LAST_WIDTH = 0.2, 1e-12
# A quick round is one majorise-minimise step, solved roughly. A thorough one runs the whole penalty loop, and
# is used once quick rounds gain less than the last share. The penalties are about the size of the multipliers.
QUICK_PENALTY, THOROUGH_PENALTY, QUICK_SHARE, SLOW = 0.5, 0.7, 0.1, 0.1
# On a norm, a quick round that overshoots raises the penalty this much, and that many idle rounds end the run.
PENALTY_GROWTH, IDLE_ROUNDS = 4.0, 4
# A norm's level starts above its value by a share of the last round's gain, within these limits.
HEADROOM, HEADROOM_SHARE = (5e-4, 0.02), 0.2
EFFORT = Effort(tolerance=1e-3, steps=25, takeovers=1, feasible=False)
# Multiplying the gain by e must gain this share of the value, or a flat valley would lead to infinite gain.
GAIN_PRICE = 0.005
LINE_SEARCH_TRIALS, LONGEST_STEP = 10, 8.0


@dataclass(frozen=True)
class Plan:
    """How one start uses the lifting-penalty solver."""

    formulation: str
    rounds: int
    thorough: bool


class Lifting:
    """The rounds of one stage, from the trail's best point."""

    def __init__(self, stage: Stage, task: Task, trail: Trail, deadline: Deadline) -> None:
        self.stage, self.task, self.trail, self.deadline = stage, task, trail, deadline
        self.smoothing = stage.needs_smoothing
        self.width, self.merit_stage, self.price = FIRST_WIDTH * task.rate / task.states, stage, 0.0
        self.last: tuple[float | None, float | None] = None, None
        self.penalty, self.headroom, self.thorough, self.idle = QUICK_PENALTY, HEADROOM[1], False, 0

    @property
    def done(self) -> bool:
        return self.deadline.expired or self.trail.best.value <= self.trail.enough

    def run(self, plan: Plan, theta: Array) -> None:
        previous = theta
        for _ in range(plan.rounds):
            if self.done:
                break
            previous, (theta, gain, merit, length) = theta, self._round(plan.formulation, theta, previous)
            if self._poles_settled(plan, theta, gain, merit) if self.smoothing else self._norm_settled(gain, length):
                break
        self.trail.audit(self.stage, self.task.controller.loop_gain)

    def _round(self, formulation: str, theta: Array, previous: Array) -> tuple[Array, float, float, float]:
        """Return the next point, the share of the merit gained, its merit, and how much of the step it took."""
        self.merit_stage, self.price = self.stage.smoothed(self.width), 0.0
        before = self._merit(theta, offer=False)
        self.price = GAIN_PRICE * abs(before) if self.stage.passing < 0 else 0.0
        point, length = self._search(theta, self._step(formulation, theta), shorten=True)
        if previous is not theta:
            point, _ = self._search(point, point - previous, shorten=False)
        self.price = 0.0
        after = self._merit(point, offer=False)
        return point, (before - after) / (abs(after) or 1.0) if math.isfinite(before) else 0.0, after, length

    def _norm_settled(self, gain: float, length: float) -> bool:
        """Adapt the next round, since a norm's multipliers are not known in advance; or say that none is needed."""
        if not self.thorough and length < 1:  # the step overshot, so the penalty was not exact
            self.penalty *= PENALTY_GROWTH
        elif not self.thorough and length > 2:
            self.penalty /= 2
        self.headroom = float(np.clip(gain * HEADROOM_SHARE, *HEADROOM))
        self.thorough = not self.thorough and length >= 1 and gain < SLOW
        self.idle = self.idle + 1 if gain < CONVERGED else 0
        return self.idle == IDLE_ROUNDS

    def _poles_settled(self, plan: Plan, theta: Array, gain: float, merit: float) -> bool:
        """After a slow round, turn thorough or narrow the smoothing; say when neither can help."""
        if plan.thorough and not self.thorough and gain < SLOW:
            self.thorough = True
        elif gain < self._stall(merit):
            true = self.stage.quick_value(self.task.controller.loop_gain(theta))
            sharp = merit - true <= (SHARP if self.stage.passing < 0 else 10 * CONVERGED) * abs(true)
            self.idle = self.idle + 1 if sharp and gain < self._stall(merit) / 3 else 0
            self.width /= NARROWING
        return self.idle == 2 or self.width < LAST_WIDTH * self.task.rate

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
            effort = replace(EFFORT, tolerance=min(EFFORT.tolerance, self.headroom / 10))
            origin = np.zeros(len(posed.problem.q))
            loop = PenaltyLoop(relax(posed.problem, origin + 1, secants=True), self.deadline, effort)
            if self.thorough:
                x = loop.from_point(origin, max(THOROUGH_PENALTY, self.penalty)).x
            else:
                x = loop.one_subproblem(origin, self.penalty, QUICK_SHARE)
        except np.linalg.LinAlgError:
            return np.zeros_like(theta)
        self.last = (loop.history[-1].lifting_gap, loop.history[-1].penalty) if loop.history else (None, None)
        return posed.scale * x[: len(theta)]

    def _merit(self, theta: Array, *, offer: bool = True) -> float:
        K = self.task.controller.loop_gain(theta)
        value = self.stage.quick_value(K)
        if offer:
            self.trail.offer(theta, value, "lifting", self.last)
        if self.smoothing and value < math.inf:
            value = self.merit_stage.unlimited_value(K)
        return value + self.price * math.log1p(theta @ theta) / 2

    def _search(self, origin: Array, step: Array, *, shorten: bool) -> tuple[Array, float]:
        """Double the step while that helps. If the whole step does not, and `shorten`, halve it until one does."""
        bound = self.task.controller.bound
        best, value, taken, length, factor = origin, self._merit(origin, offer=False), 0.0, 1.0, 2.0
        for trial in range(LINE_SEARCH_TRIALS):
            if self.done or not step.any() or length > LONGEST_STEP:
                break
            point = np.clip(origin + length * step, -bound, bound)
            found = self._merit(point)
            if found < value:
                best, value, taken = point, found, length
            elif shorten and not trial:
                factor = 0.5
            elif best is not origin or factor > 1:
                break
            length *= factor
        return best, taken
