"""One start: a seeded first gain, taken through the stages by the chosen methods."""

import math

import numpy as np

from .._base import Array, Deadline, TooLargeError, one_blas_thread
from .direct import Descent
from .lifting import Lifting, Plan
from .recipes import Strategy, lifting_recipe, recipe
from .rounds import hermite_obstacle
from .seeds import riccati_seeds
from .stage import Point, Stage, Trail
from .task import Task

# "auto" lifts first up to this closed-loop order, for this many rounds on poles and on any later stage.
AUTO_STATES, AUTO_POLE_ROUNDS, AUTO_LATER_ROUNDS = 10, 4, 1
MOST_ROUNDS = 100
# Relative tolerances of a start on the objective and on constraints.
OBJECTIVE_TOLERANCE, CONSTRAINT_TOLERANCE = 3e-4, 1e-2
# An abscissa converges slowly where poles meet, so starts leave more of it to the polish.
POLE_TOLERANCE = 1e-3
# Ranges, as powers of ten, of a random start's size in natural units, of its distance from the leader relative to
# the leader's size, and of its first smoothing width times the number of states, relative to the typical speed.
SIZES, DISTANCES, WIDTHS = (-2.0, 2.0), (-1.5, 0.3), (-4.0, 0.0)
FIRST_WIDTH = 0.1
# The range, as powers of ten, by which a start at high gain amplifies the leader.
AMPLIFICATION = (1.5, 2.5)

# The costs and noises that make a singular Riccati problem regular, as a share of the plant's own; and their range,
# as powers of ten, in the softer designs.
REGULARISATION, SOFTNESS = 1e-2, (-2.5, 0.5)
# How far, in natural units, the first start of a dynamic controller moves to connect its states.
NUDGE = 0.3
# method="lifting" is refused above this closed-loop order: a Newton step costs its sixth power.
MOST_LIFTED_STATES = 40
# A norm that has fallen to this share of its first value is zero for every purpose.
NEGLIGIBLE_NORM = 1e-12


def require_suitable(task: Task, strategy: Strategy) -> None:
    """Refuse a method or formulation that cannot handle this task."""
    if strategy.formulation == "hermite":
        for obstacle in filter(None, (hermite_obstacle(stage, task) for stage in task.stages)):
            raise ValueError(f'formulation="hermite" does not apply here: {obstacle}; use formulation="lyapunov"')
    if strategy.method == "lifting" and task.states > MOST_LIFTED_STATES:
        raise TooLargeError(
            f'method="lifting" is limited to {MOST_LIFTED_STATES} closed-loop states, and this loop has '
            f'{task.states}; use method="auto"'
        )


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
        self.rng, self.recipe = np.random.default_rng([strategy.seed, index]), recipe(task, strategy, index)
        near_leader = self.recipe.origin == "leader" and leader is not None
        self.trail = Trail(independent=not near_leader)
        self.varied = self.recipe.origin in ("random", "leader", "softer riccati")  # by chance, and in its scale
        independent_before = sum(recipe(task, strategy, earlier).origin != "leader" for earlier in range(index))
        self.trail.scale = (
            leader.scale if leader and near_leader else independent_before % len(task.scales) * self.varied
        )
        self.task, self.factors = task.at_scale(self.trail.scale)

    def run(self) -> None:
        (theta, method), trail = self._first_gain(), self.trail
        for number, stage in enumerate(self.task.stages):
            stage.reset()
            value = stage.quick_value(self.task.controller.loop_gain(theta))
            if number and value == math.inf:
                return
            trail.points.append(Point(theta, number, value, method))
            trail.enough = NEGLIGIBLE_NORM * value if stage.enough == 0 else stage.enough
            last = number == len(self.task.stages) - 1
            trail.enough = max(trail.enough, self.strategy.enough) if last else trail.enough
            if len(theta) and (last or value > stage.passing):
                self._improve(stage)
            trail.audit(stage, self.task.controller.loop_gain)
            if trail.best.value > stage.passing:
                return
            theta, method = trail.best.theta, trail.best.method

    def _first_gain(self) -> tuple[Array, str]:
        origin, controller = self.recipe.origin, self.task.controller
        if origin == "given" and self.strategy.initial is not None:
            return self.strategy.initial, "initial"
        if origin in ("riccati", "softer riccati") and controller.size:
            softer = origin != "riccati"
            size = 10 ** self.rng.uniform(*SOFTNESS) if softer else REGULARISATION
            if seeds := riccati_seeds(self.task, self.rng, size, softer, self.deadline):
                return min(seeds, key=lambda theta: self.task.point(theta, careful=False).rank), "riccati"
        if origin == "amplified leader" and self.leader is not None:
            amplified = self.leader.best.theta / self.factors * 10 ** self.rng.uniform(*AMPLIFICATION)
            limit = np.minimum(controller.bound, self.task.reach / 2)
            return np.clip(amplified, -limit, limit), "initial"
        return np.zeros(controller.size) if origin in ("zero", "riccati") else self._random_gain(), "initial"

    def _random_gain(self) -> Array:
        size, bound = self.task.controller.size, self.task.controller.bound
        noise = self.rng.standard_normal(size)
        if self.leader is not None and not self.trail.independent:
            leader = self.leader.best.theta / self.factors
            sizes = np.sqrt(leader**2 + 0.1 * np.median(leader**2) + 1e-2)
            theta = leader + noise * sizes * 10 ** self.rng.uniform(*DISTANCES)
        else:
            theta = noise * 10 ** self.rng.uniform(*SIZES)
        reach = np.minimum(bound, np.finfo(float).max)
        return np.where(np.abs(theta) < bound, theta, reach * self.rng.uniform(-1, 1, size))

    def _improve(self, stage: Stage) -> None:
        trail, method, controller = self.trail, self.strategy.method, self.task.controller
        theta = trail.best.theta
        if self.varied and trail.best.value <= trail.enough and len(trail.points) == 1:
            trail.enough = 1.001 * trail.best.value  # a lucky guess still goes through the method that was asked for
        if controller.has_free_states and controller.cut_off(theta):
            # While Bc or Cc is zero the controller's states are cut off, and no first-order step connects them.
            theta = self._nudged(stage, theta)
        plan = self._plan(stage)
        if plan is not None:
            Lifting(stage, self.task, trail, self.deadline).run(plan, theta)
            theta = trail.best.theta if trail.best.method == "lifting" else theta
        if method != "lifting":
            rate, states = self.task.rate, self.task.states
            width = rate / states * (10 ** self.rng.uniform(*WIDTHS) if self.varied else FIRST_WIDTH)
            tolerance = POLE_TOLERANCE if stage.poles_only else OBJECTIVE_TOLERANCE
            tolerance = tolerance if stage.name == "objective" else CONSTRAINT_TOLERANCE
            rival = self.leader.best.value if self.leader is not None and stage.name == "objective" else math.inf
            descent = Descent(stage, self.task, trail, self.deadline, tolerance, rival=rival)
            theta = self.recipe.prepare(descent, theta) if self.recipe.prepare else theta
            descent.run(theta, width)

    def _nudged(self, stage: Stage, theta: Array) -> Array:
        """Return a gain near theta at which the stage is still defined."""
        bound, noise = self.task.controller.bound, NUDGE * self.rng.standard_normal(len(theta))
        for _ in range(8):
            nudged: Array = np.clip(theta + noise, -bound, bound)
            if stage.quick_value(self.task.controller.loop_gain(nudged)) < math.inf:
                return nudged
            noise /= 4
        return theta

    def _plan(self, stage: Stage) -> Plan | None:
        method, formulation = self.strategy.method, self.strategy.formulation
        if method == "direct" or (
            method == "auto" and (self.index or self.recipe.origin == "riccati" or self.task.states > AUTO_STATES)
        ):
            return None
        preferred, thorough = lifting_recipe(self.index)
        if formulation == "auto":
            formulation = "lyapunov" if hermite_obstacle(stage, self.task) else preferred
        if method == "auto":
            return Plan(formulation, AUTO_POLE_ROUNDS if stage.passing < 0 else AUTO_LATER_ROUNDS, thorough=False)
        return Plan(formulation, MOST_ROUNDS, thorough=thorough or stage.passing > 0)
