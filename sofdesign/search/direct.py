"""Improve a gain by nonsmooth descent on K, after Burke, Henrion, Lewis and Overton (2006)."""

import math

import numpy as np

from .._base import Array, Deadline
from ..goals.measure import Branches
from .bfgs import AIM, IDLE_STEPS, Probe, bfgs
from .box import Box
from .price import Price
from .stage import Point, Stage, Trail
from .task import Task

# A run has stalled when this many iterations, and two more for each parameter, gain too little.
WINDOW = 10
# Too little is also less than this share of the way to the leader's value.
CATCH_UP = 0.02
# A run that settles within this share of that value has found the same optimum.
SAME_VALUE = 2e-3
# BFGS restarts this often while that helps, since a fresh Hessian frees it from a kink that it has over-learnt;
RUNS = 3
# and this often in the polish.
POLISH_RUNS = 30
# It also starts afresh once a value has fallen this many times, since its scaling is then out of date.
REFRESH = 10.0
# A restart begins this far, relatively, from where the last run ended.
JITTER = 1e-3
# Once the poles are inside their region, more margin is worth having only while it comes at this rate.
MARGIN_TOLERANCE = 0.1
# Each level of smoothing is this many times narrower than the last,
NARROWING = 30.0
# until it is within this many tolerances of the truth,
SHARP = 30.0
# or as narrow as this share of the typical pole speed.
LAST_WIDTH = 1e-13
# On a smoothed stage or a surrogate, the true value is taken of every this many iterates.
OFFER_EVERY = 4
# Added to the scaled sensitivity metric, which is singular along changes of the controller's own coordinates.
DAMPING = 1e-8
# That metric takes as long as this many operations, times the entries of K and the square of the parameters.
METRIC_WORK = 0.5
# A descent that only prepares a start is about this rough.
ROUGH_TOLERANCE = 1e-2
# One on a surrogate ends at this share of its first value, since it is then heading for zero.
SURROGATE_FALL = 1e-6
# The first price of a miss, as a multiple of the value.
FIRST_PENALTY = 2.0
# Multiplying the gain by e must gain this many tolerances.
GAIN_PRICE = 10.0


def smoothing_width(task: Task, level: int) -> float:
    """All the starts smooth at the same widths, so that they can be compared on the way."""
    return task.rate / task.states / 10 / NARROWING**level


class Descent:
    """BFGS runs on one stage. Each feasible point that beats the trail's best is added to it.

    A run has converged when it gains less than `tolerance`, relatively. `effort` scales its iteration limit,
    `radius` tightens the bound on the parameters, and a run that is not catching up with the `leader` is given up.
    """

    def __init__(
        self,
        stage: Stage,
        task: Task,
        trail: Trail,
        deadline: Deadline,
        tolerance: float,
        *,
        effort: float = 1.0,
        radius: float = math.inf,
        leader: Trail | None = None,
    ) -> None:
        self.stage, self.task, self.trail, self.deadline = stage, task, trail, deadline
        self.tolerance, self.iterations = tolerance, int(effort * (100 + 20 * task.controller.size))
        self.box = np.clip(task.controller.box, -radius, radius)
        self.leader, self.rival, self.stationary = leader, leader.best.value if leader else math.inf, False
        self.spread: Array | None = None

    def done(self) -> bool:
        return self.trail.best.value <= self.trail.enough or self.deadline.expired

    def run(self, theta: Array, level: int | None, *, restart: bool = False) -> None:
        """Descend on smoothed poles from this level on, if there is one, and then on the stage itself.

        The runs scale the parameters by the loop's sensitivity and by their own sizes, in turn. With `restart`, theta
        is where an earlier run ended.
        """
        runs, idle = POLISH_RUNS if restart else RUNS, 0
        if level is not None and self.stage.needs_smoothing:
            if self._smoothed(theta, level):
                return
            theta, runs = self.trail.best.theta, 1 if self.stage.passing > 0 and not restart else runs
        for run in range(0 if self.deadline.expired else runs):
            before = self.trail.best.value
            self._run(self.stage, self._jittered(theta, run) if run or restart else theta)
            missed = self._leads() and self.trail.audit(self.stage, self._gain) and not self.stage.poles_only
            theta, value = self.trail.best.theta, self.trail.best.value
            idle = 0 if missed or before - value > self._negligible(value, racing=True) else idle + 1
            # A polish tries both scalings before it gives up.
            if self._same(value, self.rival) or (self.stationary and not missed) or self.done() or idle > restart:
                return
            relative = np.sqrt((theta**2 + 0.01 * min(np.median(theta**2) or 1.0, 1.0)) / (1 + theta**2))
            self.spread = relative if self.spread is None else None

    def from_outside(self, theta: Array) -> None:
        """Descend once from a gain that breaks the limits."""
        self._run(self.stage, theta)

    def through_small_gains(self, theta: Array) -> Array:
        """Descend roughly first. Gain then costs more, which keeps a peak out of its flat valleys at high gain."""
        for tolerance in (3 * ROUGH_TOLERANCE, ROUGH_TOLERANCE / 3):
            theta = Descent(self.stage, self.task, self.trail, self.deadline, tolerance)._run(self.stage, theta)
        return theta

    def through_surrogate(self, theta: Array) -> Array:
        """Minimise the surrogates first, such as H2 for H-infinity, which leads into other valleys."""
        smooth = self.stage.surrogate or self.stage
        first = smooth.quick_value(self._gain(theta))
        trail = Trail([Point(theta, 0, first, "direct")], enough=SURROGATE_FALL * first)
        Descent(smooth, self.task, trail, self.deadline, ROUGH_TOLERANCE)._run(smooth, theta)
        for point in trail.points[:0:-OFFER_EVERY]:
            self._offer(point.theta)
        return self.trail.best.theta

    def _jittered(self, theta: Array, run: int) -> Array:
        """Step off a kink, where no single gradient gives a descent direction."""
        noise = JITTER * np.random.default_rng(run).standard_normal(len(theta))
        limit = (1 - JITTER) * self.task.reach
        moved: Array = np.clip(theta * (1 + noise), *np.clip(self.box, -limit, limit))
        return moved if self.stage.unlimited_value(self._gain(moved)) < math.inf else theta

    def _gain(self, theta: Array) -> Array:
        return self.task.controller.loop_gain(theta)

    def _leads(self) -> bool:
        return self.trail.best.value < self.rival

    def _same(self, value: float, other: float) -> bool:
        return abs(value - other) < SAME_VALUE * abs(value - self.stage.origin)

    def _inside(self) -> bool:
        return self.trail.best.value <= self.stage.passing < 0

    def _negligible(self, value: float, *, racing: bool = False) -> float:
        tolerance = MARGIN_TOLERANCE if self._inside() else self.tolerance
        return max(tolerance * abs(value - self.stage.origin), CATCH_UP * (value - self.rival) if racing else 0.0)

    def _smoothed(self, theta: Array, level: int) -> bool:
        """Narrow the smoothing. Say whether the start is over: on the leader's own path, or hopelessly behind."""
        while (width := smoothing_width(self.task, level)) > LAST_WIDTH * self.task.rate and not self.done():
            smooth = self.stage.smoothed(width)
            theta = self._run(smooth, theta)
            value, own = (each.unlimited_value(self._gain(theta)) for each in (self.stage, smooth))
            if self.stage.name == "objective":
                self.trail.smoothed[level] = own
            if self.leader and self._same(value, value + own - self.leader.smoothed.get(level, math.inf)):
                self.trail.offer(self.leader.best.theta, self.rival, "direct")
                return True
            if not own - value > SHARP * self._negligible(value):
                return value - 2 * (own - value) - self._negligible(value, racing=True) > self.rival
            level += 1
        return False

    def _run(self, stage: Stage, theta: Array) -> Array:
        controller, own = self.task.controller, stage is self.stage
        box = Box(self.box, 2 ** np.round(np.log2(1 + theta**2) / 2))  # powers of two leave the first point exact
        price = Price(GAIN_PRICE * self.tolerance * (stage.name == "objective"), stage.origin)
        values = list[float]()

        def objective(x: Array, ceiling: float) -> Probe | None:
            point, slopes = box.point(x)
            allowed, size = not (values and self.deadline.expired), 1 + point.dot(point)
            allowed &= size < reach or bool((np.abs(point) < self.task.reach).all())
            K = controller.loop_gain(point)
            parts = stage.branches(K, price.removed(ceiling, size)) if allowed else None
            misses = [miss for limit in stage.limits if parts and (miss := limit.misses(K, AIM))]
            if parts is None or len(misses) < len(stage.limits):
                return None
            found = Branches.joined(parts, misses)
            if own and values and found.miss <= AIM:
                self.trail.offer(point, found.top, "direct")
            priced = price.added(found, size)

            def whole() -> Branches:
                gradients = found.gradients.dot(controller.slopes(point).reshape(len(point), -1).T)
                return priced._replace(gradients=price.slopes(priced, gradients, point, size) * slopes)

            return Probe(priced, whole)

        root, reach = self._shape(stage, theta, box.scale), self.task.reach.min() ** 2
        first = self.trail.best.value if self.trail.best.value < math.inf else stage.unlimited_value(self._gain(theta))
        penalty = FIRST_PENALTY * (abs(first) + self.task.rate * stage.poles_only)
        self.stationary = False
        for iterate in bfgs(objective, box.coordinates(theta), root, self._negligible, self.done, penalty):
            end, found, self.stationary = iterate
            if values and not own and not len(values) % OFFER_EVERY:
                self._offer(box.point(end)[0])
            value, miss = found.top, found.miss - AIM
            values.append(found.merit(penalty))
            window = WINDOW + (0 if self._inside() else 2 * len(theta))
            stalled = len(values) > window and values[-window] - values[-1] <= self._negligible(value, racing=True)
            if stage.passing > 0 and 0 < value < values[0] / REFRESH and miss <= 0 and not self.done():
                return self._run(stage, box.point(end)[0])
            known = own and len(values) > IDLE_STEPS and self._same(values[-IDLE_STEPS - 1], value)
            if stalled or (known and self._same(self.trail.best.value, self.rival)) or len(values) > self.iterations:
                break
        theta = box.point(end)[0] if values else theta
        if not own and len(values) > 1:
            self._offer(theta)
        return theta

    def _offer(self, theta: Array) -> None:
        self.trail.offer(theta, self.stage.quick_value(self._gain(theta)), "direct")

    def _shape(self, stage: Stage, theta: Array, scale: Array) -> Array:
        """Return a square root of the first guess at the inverse Hessian, up to a factor."""
        if self.spread is not None:
            return np.diag(self.spread)
        if not self.deadline.allows(METRIC_WORK * len(theta) ** 2 * self.task.controller.offset.size):
            return np.eye(len(theta))
        basis, metric = self.task.controller.slopes(theta) * scale[:, None, None], np.zeros((len(theta),) * 2)
        try:
            for term in stage.terms:
                if (sides := term.measure.sensitivity(self._gain(theta), self.task.rate)) is not None:
                    part = np.tensordot(basis, sides[0] @ basis @ sides[1], ([1, 2], [1, 2]))
                    metric += part / part.trace()
            sizes = np.sqrt(np.maximum(np.diag(metric), DAMPING**2))
            values, vectors = np.linalg.eigh(metric / np.outer(sizes, sizes))
        except np.linalg.LinAlgError:
            return np.eye(len(theta))
        root = vectors / np.sqrt(np.maximum(values, 0) + DAMPING) / sizes[:, None]
        return root if np.isfinite(root).all() else np.eye(len(theta))
