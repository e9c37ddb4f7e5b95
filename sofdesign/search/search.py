"""Run starts until more of them stop helping."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

import numpy as np

from .._base import Array, Deadline
from .direct import Descent, smoothing_width
from .lifting import Lifting
from .recipes import Strategy
from .stage import Point, Trail
from .starts import run_start
from .task import Task

# Starts run in generations. Those of one generation depend only on earlier generations, so they can run in
# parallel with the same result. The first is a single start, because most plants need no more.
GENERATION = 4
# The most starts when the user sets none: while no gain meets the request, and once one does.
MOST_STARTS, MOST_OPTIMISING_STARTS = 400, 40
# The relative tolerance of the polish.
POLISH_TOLERANCE = 3e-5
# Poles that meet converge too slowly for that.
POLE_POLISH_TOLERANCE = 2e-4
# A polish by lifting has at most this many rounds.
POLISH_ROUNDS = 200
# Two starts agree when their values are this close, relatively; a start helps when it gains more than this.
AGREEMENT = 5e-3
# Poles converge slowly where they meet, so their values agree less well.
POLE_AGREEMENT = 0.02
# The search ends within this share of the lower bound. A value is confirmed by a start or a bound within that one.
NEAR_BOUND, CONFIRMED = 2e-3, 0.02
# Optimising stops when this many starts agree on the best value, or this many in a row have not helped.
AGREEING_STARTS, IDLE_STARTS = 3, 10
# While no second independent start agrees, and no lower bound is within this share, it takes that many in a row.
FAR, DOUBTFUL_STARTS = 0.1, 20
# A stability margin under this share of the useful one is thin, and is worth that many more starts.
THIN, THIN_STARTS = 0.02, 3
# Above this order a start takes seconds: a thin margin is accepted, and that many idle starts end the search.
SLOW_STATES, SLOW_STARTS = 60, 3


@dataclass
class Search:
    """The trails of all starts so far, in order."""

    task: Task
    strategy: Strategy
    deadline: Deadline
    starts: int | None
    n_jobs: int
    bound: float = -math.inf  # no gain has a smaller objective
    trails: list[Trail] = field(default_factory=list)
    interrupted: bool = False
    outdated: int = 0  # this many of the trails have values from before a refinement
    extra: list[Trail] = field(default_factory=list)  # from starts that a proof or a simpler structure suggested
    baselines: list[Trail] = field(default_factory=list)  # gains as they stand, which a result must not be worse than

    def __post_init__(self) -> None:
        units = self.task.scales[0]
        if self.strategy.initial is not None:
            self._keep(self.strategy.initial, self.strategy.source)
        if self.task.optimises and self.task.controller.has_free_states:
            self._keep(self.task.theta(np.zeros((len(units.controls), len(units.measurements)))))

    def start_from(self, theta: Array, deadline: Deadline, source: str = "initial") -> None:
        """Run one more start, from a gain that was found elsewhere."""
        self._keep(theta, source)
        self.extra.append(run_start(self.task, replace(self.strategy, initial=theta, source=source), 0, None, deadline))

    def resume(self, trail: Trail, deadline: Deadline) -> None:
        """Go on from one trail, after the measures have changed. The other starts no longer rank, but still count."""
        kept, self.baselines, self.extra = self.baselines, [], []
        self.outdated, self.deadline = len(self.trails), deadline
        for each in kept:
            self._keep(each.best.theta, each.best.method)
        onward = replace(self.strategy, initial=trail.best.theta, source=trail.best.method)
        found = run_start(self.task, onward, 0, None, deadline)
        if found.interrupted:
            raise KeyboardInterrupt
        earlier = [point for point in trail.points if point.rank > found.best.rank]
        later = [point for point in found.points if not earlier or point.rank < earlier[-1].rank]
        self.extra.append(replace(found, points=earlier + (later or [found.best])))

    def _keep(self, theta: Array, source: str = "initial") -> None:
        if self.task.meets(point := self.task.point(theta)):
            self.baselines.append(Trail([replace(point, method=source)]))

    @property
    def ranked(self) -> list[Trail]:
        return sorted(
            self.trails[self.outdated :] + [trail for trail in self.extra if trail.points] + self.baselines,
            key=lambda trail: (trail.best.rank, not trail.polished),
        )

    def run(self, report: Callable[[Trail], bool]) -> None:
        """`report` hears of each trail, and may return True to stop."""
        try:
            for trail in self._results():
                if trail.points:
                    self.trails.append(trail)
                    if report(trail):
                        self.interrupted = True
                self.interrupted |= trail.interrupted
                if self.interrupted or self.deadline.expired or (self.finished() and not self._agreed_too_soon()):
                    return
        except KeyboardInterrupt:
            self.interrupted = True

    def polished(self, deadline: Deadline) -> Trail:
        """Return the leader after a finer descent, which it gets once."""
        leader = self.ranked[0]
        lifts, last = self.strategy.method == "lifting", self.task.stages[-1]
        wanted = not (lifts and last.needs_smoothing) and self.task.optimises and self.task.controller.size
        if not wanted or leader.polished or leader.endless or self.at_bound():
            return leader
        task, factors = self.task.at_scale(leader.scale)
        trail, stage = replace(leader.rescaled(1 / factors), polished=True), task.stages[-1]
        stage.reset()
        tolerance = POLE_POLISH_TOLERANCE if stage.poles_only else POLISH_TOLERANCE
        if lifts:
            lifting = Lifting(stage, task, trail, deadline, smoothing_width(task, 0), tolerance)
            lifting.run("lyapunov", POLISH_ROUNDS, trail.best.theta)
        else:
            descent = Descent(stage, task, trail, deadline, tolerance, effort=3)
            descent.run(trail.best.theta, max(trail.smoothed, default=None), restart=True)
        self.extra.insert(0, trail.rescaled(factors))
        return self.extra[0]

    def _agreed_too_soon(self) -> bool:
        """Starts that stall on one plateau agree too. The polish shows that, by leaving them far behind."""
        best = self.ranked[0].best
        if self.starts or not self.task.meets(best) or self.task.stages[-1].poles_only or not self._far(best):
            return False
        self.polished(self.deadline)
        return self.ranked[0].best.value < best.value - CONFIRMED / 2 * abs(best.value) and not self.finished()

    def _far(self, best: Point) -> bool:
        return self.bound < best.value - FAR * abs(best.value - self.task.stages[-1].origin)

    def _results(self) -> Iterator[Trail]:
        yield run_start(self.task, self.strategy, 0, None, self.deadline)
        with ExitStack() as stack:
            spread = None if self.n_jobs == 1 else _workers(self.n_jobs, stack)
            while True:
                first, leader = len(self.trails), self._leader()
                jobs = [
                    (self.task, self.strategy, index, leader, self.deadline)
                    for index in range(first, first + GENERATION)
                ]
                yield from (run_start(*job) for job in jobs) if spread is None else spread(jobs)

    def _leader(self) -> Trail | None:
        leader = self.ranked[0]
        return replace(leader, points=[leader.best]) if self.task.optimises and self.task.meets(leader.best) else None

    def learn(self, bound: float) -> None:
        """Take note of a lower bound on the objective."""
        if bound > -math.inf:
            enough = bound + NEAR_BOUND / 10 * abs(bound - self.task.stages[-1].origin)
            self.bound, self.strategy = bound, replace(self.strategy, enough=enough)

    def at_bound(self) -> bool:
        """Say whether no gain can be much better than the best one."""
        leader, last = self.ranked[0], self.task.stages[-1]
        near = leader.best.value - self.bound <= NEAR_BOUND * abs(leader.best.value - last.origin)
        return self.task.meets(leader.best) and (near or leader.best.value <= leader.enough)

    def doubtful(self, value: float) -> bool:
        """Say whether a design of this value rests on one start alone, with the lower bound far away."""
        if not self.task.optimises or not self.task.controller.size or self.at_bound():
            return False
        scale = CONFIRMED * abs(value - self.task.stages[-1].origin)
        near = [trail for trail in self.trails if self._value(trail) - value <= scale]
        return value - self.bound > scale and len(near) < 2

    def finished(self) -> bool:
        best, count = self.ranked[0].best, len(self.trails)
        if count == self.starts or not self.task.controller.size:
            return True
        if not self.task.meets(best):
            return self.starts is None and count >= MOST_STARTS
        if not self.task.optimises:
            return self._margin_settled(best)
        return self.at_bound() or (self.starts is None and self._optimum_settled(best))

    def _value(self, trail: Trail) -> float:
        return trail.best.value if self.task.meets(trail.best) else math.inf

    def _agrees(self, trail: Trail, best: Point) -> bool:
        last = self.task.stages[-1]
        share = POLE_AGREEMENT if last.poles_only else AGREEMENT
        return self._value(trail) - best.value <= share * abs(best.value - last.origin)

    def _margin_settled(self, best: Point) -> bool:
        last = self.task.stages[-1]
        thin = last.passing < 0 and best.value > THIN * last.enough and self.task.states <= SLOW_STATES
        first = next((i for i, trail in enumerate(self.trails) if self.task.meets(trail.best)), 0)
        return (
            not thin
            or len(self.trails) - first > THIN_STARTS
            or sum(self._agrees(trail, best) for trail in self.trails) > 1
        )

    def _optimum_settled(self, best: Point) -> bool:
        count, agrees = len(self.trails), [self._agrees(trail, best) for trail in self.trails]
        if len({trail.scale for trail in self.trails}) < len(self.task.scales):
            return False
        if count > 2 * GENERATION and self.ranked[0].endless:
            return True
        # A start near the leader often returns to it, so only the independent starts count as a second opinion.
        agreeing = sum(agree and trail.independent for agree, trail in zip(agrees, self.trails, strict=True))
        far = self._far(best)
        # Starts agree too soon on poles, and in the wide false valleys of parameters such as a notch's frequency.
        bent = self.task.controller.drawn_only and self.task.controller.bent
        # So do those of lifting, which has no Riccati design to begin one elsewhere.
        more = bent * len(best.theta) + (self.task.stages[-1].poles_only or self.strategy.method == "lifting")
        if agreeing >= AGREEING_STARTS - (not far) + more:
            return True
        idle = count - agrees.index(True) if any(agrees) else count
        patience = DOUBTFUL_STARTS if bent or (far and agreeing < 2) else IDLE_STARTS
        return idle > (SLOW_STARTS if self.task.states > SLOW_STATES else patience) or count >= MOST_OPTIMISING_STARTS


def _workers(
    n_jobs: int, stack: ExitStack
) -> Callable[[list[tuple[Task, Strategy, int, Trail | None, Deadline]]], list[Trail]]:
    import joblib

    parallel = stack.enter_context(joblib.Parallel(n_jobs=n_jobs))
    return lambda jobs: list(parallel(joblib.delayed(run_start)(*job) for job in jobs))
