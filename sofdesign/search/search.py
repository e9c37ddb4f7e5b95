"""Run starts until more of them stop helping."""

import itertools
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field

from .._base import Deadline
from .stage import Point, Trail
from .starts import RECIPES, Strategy, run_start
from .task import Task

# Starts run in generations. Those of one generation depend only on earlier generations, so they can run in
# parallel with the same result. The first is a single start, because most plants need no more.
GENERATION = 4
# The most starts when the user sets none: while no gain meets the request, and once one does.
MOST_STARTS, MOST_OPTIMISING_STARTS = 400, 40
# Two starts agree when their values are this close, relatively; a start helps when it gains more than this.
AGREEMENT = 2e-3
# Optimising stops when this many starts agree on the best value, or this many in a row have not helped.
AGREEING_STARTS, IDLE_STARTS = 3, 10
# A stability margin under this share of the useful one is thin, and is worth that many more starts, up to the
# order at which a start takes seconds.
THIN, THIN_STARTS, THIN_STATES = 0.02, 3, 60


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
    extra: list[Trail] = field(default_factory=list)  # from starts that a proof suggested

    @property
    def ranked(self) -> list[Trail]:
        return sorted(self.trails + self.extra, key=lambda trail: trail.best.rank)

    def meets(self, point: Point) -> bool:
        return point.stage == len(self.task.stages) - 1 and point.value <= self.task.stages[-1].passing

    def run(self, report: Callable[[Trail], bool]) -> None:
        """`report` hears of each trail, and may return True to stop."""
        try:
            for trail in self._results():
                if trail.points:
                    self.trails.append(trail)
                    if report(trail):
                        self.interrupted = True
                self.interrupted |= trail.interrupted
                if self.interrupted or self.deadline.expired or self._finished():
                    return
        except KeyboardInterrupt:
            self.interrupted = True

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

    def _leader(self) -> Point | None:
        best = self.ranked[0].best
        return best if self.task.optimises and self.meets(best) else None

    def _finished(self) -> bool:
        best, last, count = self.ranked[0].best, self.task.stages[-1], len(self.trails)
        if count == self.starts or not self.task.controller.size:
            return True
        if not self.meets(best):
            return self.starts is None and count >= MOST_STARTS
        values = [trail.best.value if self.meets(trail.best) else math.inf for trail in self.trails]
        if not self.task.optimises:
            first = next((i for i, value in enumerate(values) if value < math.inf), 0)
            thin = last.passing < 0 and best.value > THIN * last.enough and self.task.states <= THIN_STATES
            return not thin or count - first > THIN_STARTS or _agreeing(values, best.value, 0.0) > 1
        if (
            best.value <= self.ranked[0].enough
            or best.value - self.bound <= AGREEMENT * abs(best.value - last.origin) / 2
        ):
            return True
        if self.starts is not None:
            return False
        helped = next((i for i, value in enumerate(values) if _agreeing([value], best.value, last.origin)), 0)
        # A start near the leader often returns to it, so only the independent starts count as a second opinion.
        independent = [value for value, recipe in zip(values, itertools.cycle(RECIPES)) if not recipe.near_leader]
        agreeing = _agreeing(independent, best.value, last.origin)
        return agreeing >= AGREEING_STARTS or count - helped > IDLE_STARTS or count >= MOST_OPTIMISING_STARTS


def _agreeing(values: list[float], best: float, origin: float) -> int:
    return sum(value - best <= AGREEMENT * abs(best - origin) for value in values)


def _workers(
    n_jobs: int, stack: ExitStack
) -> Callable[[list[tuple[Task, Strategy, int, Point | None, Deadline]]], list[Trail]]:
    import joblib

    parallel = stack.enter_context(joblib.Parallel(n_jobs=n_jobs))
    return lambda jobs: list(parallel(joblib.delayed(run_start)(*job) for job in jobs))
