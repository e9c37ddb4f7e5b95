"""One start: a seeded first gain, taken through the stages by the chosen methods."""

import math

import numpy as np

from .._base import Array, Deadline, TooLargeError, one_blas_thread
from .direct import Descent, smoothing_width
from .lifting import Lifting
from .moderation import MODERATE
from .placement import place_poles
from .recipes import FORMULATIONS, Strategy, origin
from .rounds import hermite_obstacle
from .seeds import riccati_seeds
from .stage import Point, Stage, Trail
from .task import DRAWS, Task

# "auto" begins to stabilise a loop of up to this order with one round of lifting.
AUTO_STATES = 6
# On the sensitivities of several loops, lifting reaches optima that descent misses. The first start gets this many
# rounds of it,
AUTO_ROUNDS = 6
# with up to this many parameters.
AUTO_PARAMETERS = 30
# Lifting gives a start this many rounds on poles,
POLE_ROUNDS = 100
# and this many on norms, where the polish takes the leader further.
NORM_ROUNDS = 40
# One step of a round takes as long as this many operations, times the cube of the parameters.
NEWTON_WORK = 0.1
# Posing a round and its first step take as long as this many operations for each goal on each plant.
PIECE_WORK = 2e6
# Relative tolerances of a start on the objective and on constraints.
OBJECTIVE_TOLERANCE, CONSTRAINT_TOLERANCE = 3e-4, 1e-2
# An abscissa converges slowly where poles meet, so starts leave more of it to the polish.
POLE_TOLERANCE = 1e-3
# The range, as powers of ten, of a start's distance from the leader, relative to the leader's size.
DISTANCES = (-1.5, 0.3)
# A random start smooths the poles at a level in this range; the narrow ones keep it from the first start's path.
LEVELS = (0, 4)
# Lifting narrows the smoothing by itself. Its first width is this power of ten times that of level 0.
WIDTHS = (-3.0, 1.0)
# The range, as powers of ten, by which a start at high gain amplifies the leader.
AMPLIFICATION = (1.5, 2.5)

# The costs and noises that make a singular Riccati problem regular, as a share of the plant's own; and their range,
# as powers of ten, in the softer designs.
REGULARISATION, SOFTNESS = 1e-2, (-2.5, 0.5)
# How far, in natural units, the first start of a dynamic controller moves to connect its states.
NUDGE = 0.3
# An unstable first gain for a process comes this many times nearer to a stable one, at most that often.
RETREAT, RETREATS = 3.0, 10
# method="lifting" is refused above this closed-loop order: a round would take minutes.
MOST_LIFTED_STATES = 200
# A norm that has fallen to this share of its first value is zero for every purpose.
NEGLIGIBLE_NORM = 1e-12


def require_suitable(task: Task, strategy: Strategy) -> None:
    """Refuse a method or formulation that cannot handle this task."""
    if strategy.formulation == "hermite":
        for obstacle in filter(None, (hermite_obstacle(stage, task) for stage in task.stages)):
            raise ValueError(f'formulation="hermite" does not apply here: {obstacle}; use formulation="lyapunov"')
    if strategy.method != "lifting":
        return
    if not task.controller.affine:
        raise ValueError('method="lifting" needs a controller that is affine in its parameters; use method="auto"')
    needed = task.stages[task.gentle is not None and len(task.stages) > 1 :]
    for obstacle in filter(None, (measure.obstacle for stage in needed for measure in stage.measures)):
        raise ValueError(f'method="lifting" cannot take this goal: {obstacle}. Use method="auto"')
    if any(_too_large(stage, task) for stage in needed):
        raise TooLargeError(
            f'method="lifting" is limited to {MOST_LIFTED_STATES} closed-loop states, and this loop has '
            f'{task.states}; use method="auto"'
        )


def _too_large(stage: Stage, task: Task) -> bool:
    return task.states > MOST_LIFTED_STATES and any(measure.lifts_states for measure in stage.measures)


def run_start(task: Task, strategy: Strategy, index: int, leader: Trail | None, deadline: Deadline) -> Trail:
    """Run start number `index`. The result depends on the arguments alone, so starts may run anywhere."""
    start = _Start(task, strategy, index, leader, deadline)
    trail = start.trail
    with one_blas_thread(), np.errstate(all="ignore"):
        try:
            start.run()
        except KeyboardInterrupt:
            trail.interrupted = True
    return trail.rescaled(start.factors)


class _Start:
    def __init__(self, task: Task, strategy: Strategy, index: int, leader: Trail | None, deadline: Deadline) -> None:
        self.strategy, self.index, self.leader, self.deadline = strategy, index, leader, deadline
        self.rng, self.origin = np.random.default_rng([strategy.seed, index]), origin(task, strategy, index)
        if self.origin == "amplified leader" and leader and np.abs(leader.best.theta).max() > MODERATE:
            self.origin = "small"  # the optimum that is still missing is then the one at low gain
        near_leader = "leader" in self.origin and leader is not None
        self.trail = Trail(independent=not near_leader or self.origin != "leader")
        self.varied = self.origin in (
            "random",
            "surrogate",
            "small",
            "leader",
            "softer riccati",
        )  # by chance, and in its scale
        if leader and near_leader:
            self.trail.scale = leader.scale
        elif self.varied and len(task.scales) > 1:  # the independent starts take the scales in turn
            turn = sum("leader" not in origin(task, strategy, earlier) for earlier in range(index))
            self.trail.scale = turn % len(task.scales)
        self.task, self.factors = task.at_scale(self.trail.scale)

    def run(self) -> None:
        for stage in self.task.stages:
            stage.reset()
        (theta, method), trail = self._first_gain(), self.trail
        placing = self.strategy.method != "lifting" and self.origin != "given"
        if placing and (placed := place_poles(self.task, theta, self.rng, self.deadline)):
            trail.points, trail.enough, trail.endless = placed.points, placed.enough, True
            return
        for number, stage in enumerate(self.task.stages):
            value, last = stage.quick_value(self.task.controller.loop_gain(theta)), stage is self.task.stages[-1]
            if number and value == math.inf:
                return
            trail.points.append(Point(theta, number, value, method))
            trail.enough = NEGLIGIBLE_NORM * value if stage.enough == 0 else stage.enough
            trail.enough = max(trail.enough, self.strategy.enough) if last else trail.enough
            if len(theta) and (last or value > stage.passing):
                if self._skips(stage):
                    theta, method = trail.best.theta, "direct"
                    continue
                self._improve(stage)
            leads = self.leader is None or trail.best.value < self.leader.best.value
            if leads if last else not trail.best.value <= stage.passing:  # else nothing rests on its value
                trail.audit(stage, self.task.controller.loop_gain)
            if trail.best.value > stage.passing:
                return
            theta, method = trail.best.theta, trail.best.method

    def _skips(self, stage: Stage) -> bool:
        """Once the bounds are known to be within reach, meet them on the way down. That gets there in fewer steps,
        and the objective keeps the gain from corners where nothing else would.
        """
        trail, last = self.trail, self.task.stages[-1]
        known = self.leader is not None or self.origin == "given"
        if stage.name != "bounds" or stage is last or not known or self._rounds(stage) or last.needs_smoothing:
            return False
        if self.strategy.method == "lifting":
            return False
        ahead = Trail([Point(trail.best.theta, trail.best.stage + 1, math.inf, "direct")])
        descent = Descent(last, self.task, ahead, self.deadline, OBJECTIVE_TOLERANCE, leader=self._leader(last))
        descent.from_outside(trail.best.theta)
        if ahead.best.value < math.inf:
            trail.offer(ahead.best.theta, stage.quick_value(self.task.controller.loop_gain(ahead.best.theta)), "direct")
        return trail.best.value <= stage.passing

    def _leader(self, stage: Stage) -> Trail | None:
        return self.leader.rescaled(1 / self.factors) if self.leader and stage.name == "objective" else None

    def _first_gain(self) -> tuple[Array, str]:
        """On a process, begin with a gain that is stable already, since that costs so little."""
        if self.origin == "given" and self.strategy.initial is not None:
            return self.strategy.initial, self.strategy.source
        (theta, method), task, anchor = self._drawn_gain(), self.task, self.task.gentle
        if anchor is None:
            return theta, method
        if not self.varied and "leader" not in self.origin:
            better = task.point(theta, careful=False).rank < task.point(anchor, careful=False).rank
            return (theta, method) if better else (anchor, "initial")
        if self.leader is not None and not self.trail.independent:
            anchor = self.leader.best.theta / self.factors
        anew = task.controller.drawn_only and self.trail.independent  # retreating would lead them all into one valley
        for _ in range(DRAWS if anew else RETREATS):
            if task.stages[0].quick_value(task.controller.loop_gain(theta)) <= task.stages[0].passing:
                break
            theta = task.controller.drawn(self.rng) if anew else anchor + (theta - anchor) / RETREAT
        return theta, method

    def _drawn_gain(self) -> tuple[Array, str]:
        controller = self.task.controller
        if self.origin in ("riccati", "softer riccati") and controller.size:
            softer = self.origin != "riccati"
            size = 10 ** self.rng.uniform(*SOFTNESS) if softer else REGULARISATION
            if seeds := riccati_seeds(self.task, self.rng, size, softer, self.deadline):
                return min(seeds, key=lambda theta: self.task.point(theta, careful=False).rank), "riccati"
        if self.origin == "amplified leader" and self.leader is not None:
            amplified = self.leader.best.theta / self.factors * 10 ** self.rng.uniform(*AMPLIFICATION)
            return controller.clipped(np.clip(amplified, -self.task.reach / 2, self.task.reach / 2)), "initial"
        return np.zeros(controller.size) if self.origin in ("zero", "riccati") else self._random_gain(), "initial"

    def _random_gain(self) -> Array:
        if self.leader is None or self.trail.independent:
            return self.task.controller.drawn(self.rng)
        leader = self.leader.best.theta / self.factors
        noise, sizes = self.rng.standard_normal(len(leader)), np.sqrt(leader**2 + 0.1 * np.median(leader**2) + 1e-2)
        return self.task.controller.inside(leader + noise * sizes * 10 ** self.rng.uniform(*DISTANCES), self.rng)

    def _improve(self, stage: Stage) -> None:
        trail, method, controller = self.trail, self.strategy.method, self.task.controller
        theta = trail.best.theta
        if self.varied and trail.best.value <= trail.enough and len(trail.points) == 1:
            trail.enough = 1.001 * trail.best.value  # a lucky guess still goes through the method that was asked for
        if controller.has_free_states and controller.cut_off(theta):
            # While Bc or Cc is zero the controller's states are cut off, and no first-order step connects them.
            theta = self._nudged(stage, theta)
        level = int(self.rng.integers(*LEVELS)) if self.varied else 0
        if rounds := self._rounds(stage):
            width = smoothing_width(self.task, 0) * (10 ** self.rng.uniform(*WIDTHS) if self.varied else 1.0)
            lifting = Lifting(stage, self.task, trail, self.deadline, width)
            if self.origin == "surrogate" and stage.surrogate:
                theta = lifting.through(stage.surrogate, theta)
            lifting.run(self._formulation(stage), rounds, theta)
            theta = trail.best.theta if trail.best.method == "lifting" else theta
        if method != "lifting":
            tolerance = POLE_TOLERANCE if stage.poles_only else OBJECTIVE_TOLERANCE
            tolerance = tolerance if stage.name == "objective" else CONSTRAINT_TOLERANCE
            descent = Descent(stage, self.task, trail, self.deadline, tolerance, leader=self._leader(stage))
            prepare = {"surrogate": descent.through_surrogate, "small": descent.through_small_gains}.get(self.origin)
            descent.run(prepare(theta) if prepare and stage.surrogate else theta, level)

    def _nudged(self, stage: Stage, theta: Array) -> Array:
        """Return a gain near theta at which the stage is still defined."""
        noise = NUDGE * self.rng.standard_normal(len(theta))
        for _ in range(8):
            nudged = self.task.controller.clipped(theta + noise)
            if stage.quick_value(self.task.controller.loop_gain(nudged)) < math.inf:
                return nudged
            noise /= 4
        return theta

    def _rounds(self, stage: Stage) -> int:
        """Return the most rounds of lifting that this start gives to a stage."""
        if (
            _too_large(stage, self.task)
            or not self.task.controller.affine
            or any(each.obstacle for each in stage.measures)
        ):
            return 0
        if self.strategy.method != "auto":
            return (POLE_ROUNDS if stage.needs_smoothing else NORM_ROUNDS) if self.strategy.method == "lifting" else 0
        if not self.deadline.allows(NEWTON_WORK * self.task.controller.size**3 + PIECE_WORK * len(stage.measures)):
            return 0
        if self.index or (self.origin == "given" and self.task.optimises):
            return 0
        task, controller = self.task, self.task.controller
        if len(task.stages) == 1:
            unplaced = task.gentle is None and self.trail.best.value > stage.passing
            return int(unplaced and task.states <= AUTO_STATES)
        several = min(len(task.scales[0].controls), len(task.scales[0].measurements)) > 1
        affine = not (controller.has_free_states and controller.order) and controller.size <= AUTO_PARAMETERS
        on_frequencies = stage.name == "objective" and not any(each.lifts_states for each in stage.measures)
        return AUTO_ROUNDS if several and affine and on_frequencies else 0

    def _formulation(self, stage: Stage) -> str:
        if self.strategy.formulation != "auto":
            return self.strategy.formulation
        return "lyapunov" if hermite_obstacle(stage, self.task) else FORMULATIONS[self.index % len(FORMULATIONS)]
