"""Improve a gain by rounds of the lifting-penalty solver. No step here uses a gradient in K.

Each round re-centres the matrix inequalities at the present gain, solves them, and searches along the step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..analysis.measures import PoleExcess
from ..solver.common import Array, Deadline
from ..solver.penalty import Effort, PenaltyLoop
from ..solver.relaxation import relax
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
        self.smoothing = any(isinstance(term.measure, PoleExcess) for term in stage.terms)
        self.width, self.merit_stage, self.price = FIRST_WIDTH * task.rate / task.states, stage, 0.0
        self.last: tuple[float | None, float | None] = None, None
        self.penalty, self.length, self.headroom = QUICK_PENALTY, 1.0, HEADROOM[1]

    @property
    def done(self) -> bool:
        return self.deadline.expired or self.trail.best.value <= self.trail.enough

    def run(self, plan: Plan, theta: Array) -> None:
        self._rounds(plan, theta)
        self.trail.audit(self.stage, self.task.controller.loop_gain)

    def _rounds(self, plan: Plan, theta: Array) -> None:
        previous, thorough, idle = theta, False, 0
        for _ in range(plan.rounds):
            if self.done:
                return
            self.merit_stage, self.price = self.stage.smoothed(self.width), 0.0
            before = self._merit(theta, offer=False)
            self.price = GAIN_PRICE * abs(before) if self.stage.passing < 0 else 0.0
            self.length = 0.0
            point = self._search(theta, self._step(plan.formulation, theta, thorough), shorten=True)
            if previous is not theta:
                point = self._search(point, point - previous, shorten=False)
            previous, theta, self.price = theta, point, 0.0
            after = self._merit(theta, offer=False)
            gain = (before - after) / (abs(after) or 1.0) if math.isfinite(before) else 0.0
            if not self.smoothing:
                thorough = self._adapt(gain, thorough)
                idle = idle + 1 if gain < CONVERGED else 0
                if idle == IDLE_ROUNDS:
                    return
            elif plan.thorough and not thorough and gain < SLOW:
                thorough = True
            elif gain < self._stall(after):
                true = self.stage.quick_value(self.task.controller.loop_gain(theta))
                sharp = after - true <= (SHARP if self.stage.passing < 0 else 10 * CONVERGED) * abs(true)
                idle = idle + 1 if sharp and gain < self._stall(after) / 3 else 0
                self.width /= NARROWING
                if idle == 2 or self.width < LAST_WIDTH * self.task.rate:
                    return

    def _adapt(self, gain: float, thorough: bool) -> bool:
        """On a norm, the multipliers' size is not known in advance. Return whether the next round is thorough."""
        if not thorough and self.length < 1:  # the step overshot, so the penalty was not exact
            self.penalty *= PENALTY_GROWTH
        elif not thorough and self.length > 2:
            self.penalty /= 2
        self.headroom = float(np.clip(gain * HEADROOM_SHARE, *HEADROOM))
        return not thorough and self.length >= 1 and gain < SLOW

    def _stall(self, value: float) -> float:
        if self.stage.passing < 0:
            return STALL if value > 0 else STALL_WHEN_STABLE
        return 10 * CONVERGED

    def _step(self, formulation: str, theta: Array, thorough: bool) -> Array:
        try:
            if formulation == "hermite":
                posed = hermite_round(self.stage, self.task, theta, self.width)
            else:
                posed = lyapunov_round(self.stage, self.task, theta, self.width, headroom=self.headroom)
            effort = replace(EFFORT, tolerance=min(EFFORT.tolerance, self.headroom / 10))
            origin = np.zeros(len(posed.problem.q))
            loop = PenaltyLoop(relax(posed.problem, origin + 1, secants=True), self.deadline, effort)
            if thorough:
                x = loop.from_point(origin, max(THOROUGH_PENALTY, self.penalty)).x
            else:
                x = loop.one_subproblem(origin, self.penalty, QUICK_SHARE)
        except np.linalg.LinAlgError:
            return np.zeros_like(theta)
        self.last = (loop.history[-1].lifting_gap, loop.history[-1].penalty) if loop.history else (None, None)
        step: Array = posed.scale * x[: len(theta)]
        return step

    def _merit(self, theta: Array, *, offer: bool = True) -> float:
        K = self.task.controller.loop_gain(theta)
        value = self.stage.quick_value(K)
        if offer:
            self.trail.offer(theta, value, "lifting", self.last)
        if self.smoothing and value < math.inf:
            value = self.merit_stage.evaluate(K)[0]
        return value + self.price * math.log1p(theta @ theta) / 2

    def _search(self, origin: Array, step: Array, *, shorten: bool) -> Array:
        """Double the step while that helps. If the whole step does not, and `shorten`, halve it until one does."""
        bound = self.task.controller.bound
        best, value, length, factor = origin, self._merit(origin, offer=False), 1.0, 2.0
        for trial in range(LINE_SEARCH_TRIALS):
            if self.done or not step.any() or length > LONGEST_STEP:
                break
            point = np.clip(origin + length * step, -bound, bound)
            found = self._merit(point)
            if found < value:
                best, value = point, found
                self.length = length if shorten else self.length
            elif shorten and not trial:
                factor = 0.5
            elif best is not origin or factor > 1:
                break
            length *= factor
        return best
