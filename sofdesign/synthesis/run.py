"""The starts on one request, with the proofs that steer them. Its approximation is each goal's grid and model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

from .._base import Array, Deadline
from ..goals.goal import UNKNOWN
from ..goals.request import Request
from ..plant.structures.pid import PID
from ..proofs.impossibility import Finding
from ..results.account import Account, Stop
from ..results.candidate import Candidate
from ..results.outcome import Status, Step
from ..results.verification import check, pid_mark
from ..search.cautions import cautions
from ..search.finish import finalists
from ..search.knowledge import Knowledge
from ..search.recipes import Strategy
from ..search.refinement import refine
from ..search.search import Search
from ..search.stage import Point, Trail
from .driver import SAME_OBJECTIVE, Approximation
from .progress import progress_bar
from .settings import Settings

# The share of the time limit that the starts may use,
SEARCH_SHARE = 0.9
# and that they may use once there is an objective value to polish.
OPTIMISING_SHARE = 0.5
# Proofs may use this share of the remaining time.
PROOF_SHARE = 0.5
# Up to this order a start is quicker than any proof, so all wait for it to fail.
QUICK_STATES = 30
# The slower ones wait until this many starts have failed,
STARTS_BEFORE_PROOFS = 5
# or with few gains, for this share of the time limit.
SLOW_SHARE = 0.2


class Run(Approximation):
    """With `on_models` the plants are reduced models, about which a proof says nothing to the user."""

    search: Search
    _opening: Strategy
    _sound: Strategy  # from the latest gain that passed the check
    _misled = False  # the last gain rests on a gross mistake, and is no place to go on from

    def __init__(self, request: Request, settings: Settings, deadline: Deadline, *, on_models: bool = False) -> None:
        super().__init__(request, settings, deadline)
        self.task, self.on_models = settings.task(request, deadline), on_models
        self.strategy = settings.strategy(self.task, request.plants[0])
        self.knowledge, self.finding = Knowledge(request, self.task), Finding()
        self.glanced, self.examined, self._latest = on_models, False, Trail()

    def settle_poles(self) -> bool:
        """Try the slower proofs before any start, and say whether they have found a gain or that there is none."""
        self._glance()
        if self.finding.reason is None:
            self._examine(SEARCH_SHARE)
        if (witness := self._witness()) is not None:
            self.strategy = replace(self.strategy, initial=witness, source=self.finding.source)
        return self.finding.reason is not None or witness is not None

    def candidates(self, last: Candidate | None, explore: bool) -> Iterator[Candidate]:
        if last is None:
            self._opening = self._sound = self.strategy
            self._learn_from_initial()
            if self.task.states > QUICK_STATES:
                self._glance()
        elif not self._misled:
            self.strategy = replace(self.strategy, initial=self._latest.best.theta, source=self._latest.best.method)
        else:
            self.strategy, explore = self._sound, True
        if not explore:
            self.search.resume(self._latest, self.deadline.share(SEARCH_SHARE))
        elif self.finding.reason is None:
            self._explore()
        if self.finding.reason is not None:
            yield replace(Candidate.impossible(self.request, self.finding.reason), discarded=self.knowledge.discarded)
        else:
            yield from self._checked()

    def outcome(self, best: Candidate, stop: Stop) -> Candidate:
        """The search may have misjudged the initial gain, which the result must be no worse than."""
        theta, last = self._opening.initial, self.task.stages[-1]
        if theta is None or best.status == Status.INFEASIBLE or stop == "interrupt" or self.task.audited:
            return best
        value = last.unlimited_value(self.task.controller.loop_gain(theta)) if self.task.optimises else math.inf
        if best.solved and not value < best.value + SAME_OBJECTIVE * abs(best.value):
            return best
        given = self._candidate(Trail([Point(theta, len(self.task.stages) - 1, value, self._opening.source)]), "")
        return given if given.beats(best) else best

    def _learn_from_initial(self) -> None:
        """If the user's gain seems to miss the request, find out whether that is the search's own mistake."""
        theta = self.strategy.initial
        if theta is None or self.task.audited or isinstance(self.settings.initial, Candidate):
            return
        if not self.task.meets(point := self.task.point(theta)):
            verdict = check(self.request, self.task.controller.final_gain(theta), self.deadline, brief=True)
            if verdict.broken is None:
                refine(self.task, self.request, point, verdict.goals, holds=True)

    def from_box(self, theta: Array, deadline: Deadline) -> Candidate:
        """Run one start, from a gain that branch and bound has found."""
        self.deadline, self.strategy = deadline, replace(self.strategy, initial=theta, source="branching")
        self.search = search = Search(self.task, self.strategy, deadline, 1, 1)
        search.run(lambda _: False)
        if not search.trails:
            raise KeyboardInterrupt
        search.baselines.append(search.ranked[0])  # so that none of the value is traded for a smaller gain
        for found in self._checked():
            if found.solved:
                break
            self.refine(found)
        return found

    def refine(self, found: Candidate) -> bool:
        trusted = [measure for stage in self.task.stages for measure in stage.measures if not measure.audited]
        if self.search.outdated and found.searched == math.inf:  # the corrections have left the search no gain
            changed = sum(measure.refine(cast(Array, found.K), UNKNOWN) for measure in trusted) > 0
        else:
            changed = refine(self.task, self.request, self._latest.best, found.verdict.goals, holds=found.solved)
        self._misled = any(measure.audited for measure in trusted)
        if found.solved:
            self._sound = replace(self.strategy, initial=self._latest.best.theta, source=self._latest.best.method)
        return changed

    def _explore(self) -> None:
        settings, deadline = self.settings, self.deadline.share(SEARCH_SHARE)
        self.search = search = Search(self.task, self.strategy, deadline, settings.starts, settings.n_jobs)
        if self.task.optimises and self.task.stages[-1].poles_only and not self.on_models:  # its bound needs no gain
            search.learn(self.knowledge.lower_bound(math.inf, settings.lower_bound, self.deadline))
        with progress_bar(settings.progress, settings.starts) as advance:
            search.run(lambda trail: self._after_start(trail, advance))
        if not search.trails:
            raise KeyboardInterrupt

    def _after_start(self, trail: Trail, advance: Callable[[float], None]) -> bool:
        """Steer the search by what is now known, tell the user, and say whether to stop."""
        self._steer(self.search)
        advance(self.search.ranked[0].best.value)
        callback = self.settings.callback
        stopped = callback is not None and any(callback(step) is True for step in self._steps(trail))
        return stopped or self.finding.reason is not None

    def _steer(self, search: Search) -> None:
        if not self.on_models:
            self._consult_proofs(search)
        met = self.task.meets(search.ranked[0].best)
        if met and self.task.optimises:
            search.deadline.seconds = min(search.deadline.seconds, OPTIMISING_SHARE * self.deadline.seconds)
        if (met and self.strategy.source != "initial" and not self.task.optimises) or self.knowledge.obstacle:
            search.starts = len(search.trails)

    def _consult_proofs(self, search: Search) -> None:
        """Bound the objective once there is one. While no start places the poles, try the slower proofs."""
        best, count = search.ranked[0].best, len(search.trails)
        if self.task.meets(best) and self.task.optimises and not self.knowledge.bounded:
            search.learn(self.knowledge.lower_bound(best.value, self.settings.lower_bound, self.deadline))
        placed = best.stage > 0 or self.task.meets(best)
        if not placed:
            self._glance()
        slow = self.knowledge.few_gains and self.deadline.elapsed > SLOW_SHARE * self.deadline.seconds
        if not (placed or self.examined or self.finding.reason) and (
            slow or count >= min(STARTS_BEFORE_PROOFS, search.starts or math.inf)
        ):
            self._examine(PROOF_SHARE)
            if (witness := self._witness()) is not None:
                search.start_from(witness, search.deadline, self.finding.source)

    def _glance(self) -> None:
        """Try the quick proofs, once."""
        if not self.glanced:
            self.glanced, self.finding = True, self.knowledge.examine(self.deadline.share(PROOF_SHARE), thorough=False)

    def _examine(self, share: float) -> None:
        self.examined = True
        if self.finding.witness is None:
            self.finding = self.knowledge.examine(self.deadline.share(share), thorough=True)

    def _witness(self) -> Array | None:
        """Return a gain that a proof has found. Lifting takes none from a search by another method."""
        witness, searched = self.finding.witness, self.finding.source != "initial"
        if witness is None or (searched and self.settings.method == "lifting"):
            return None
        return self.task.controller.theta_of(witness)

    def _checked(self) -> Iterator[Candidate]:
        """Yield the finalists, and then the nearest miss."""
        for trail, large_gain in finalists(self.search, self.deadline):
            yield self._candidate(trail, large_gain)
        yield self._candidate(self.search.ranked[0], None)

    def _candidate(self, trail: Trail, large_gain: str | None) -> Candidate:
        """`large_gain` is None for a gain that the search itself has not passed."""
        task, search, self._latest, theta = self.task, self.search, trail, trail.best.theta
        K, pid = task.controller.final_gain(theta), cast(PID | None, task.controller.tuned(theta))
        verdict = check(self.request, K, self.deadline, mark=pid_mark(pid, self.request.plants[0]))
        solved = verdict.broken is None and task.controller.within_limits(theta)
        if large_gain is None:  # a fixed pole may lie on the region's edge
            solved &= len(task.stages) == 1 and verdict.abscissa - bool(task.dt) <= -task.margin
        stop: Stop = "interrupt" if search.interrupted else "time limit" if search.deadline.expired else "finished"
        account = Account(starts=len(search.trails), stop=stop, method=self.settings.method)
        if solved:
            remarks, doubtful = (
                (*verdict.cautions, *cautions(task, theta, self.deadline)),
                search.doubtful(verdict.value),
            )
            account = replace(account, large_gain=large_gain or "", unconfirmed=bool(doubtful), cautions=remarks)
        else:
            miss = verdict.broken or "its margin is too thin to trust, or it breaks gain_bound"
            account = replace(account, miss=miss, evidence=self.finding.evidence or "", richer=task.controller.richer)
            account = replace(account, suspicion=self.knowledge.suspicion(theta) or "")
        return Candidate(
            self.request,
            Status.SOLVED if solved else Status.NOT_FOUND,
            account,
            K,
            pid or task.controller.named(theta),
            verdict,
            trail.best.value if solved or task.meets(trail.best) else math.inf,
            self.knowledge.bound_below(verdict.value),
            tuple(self._steps(trail)),
            self.knowledge.discarded,
        )

    def _steps(self, trail: Trail) -> Iterator[Step]:
        for point in trail.points:
            K, stage = self.task.controller.gain(point.theta), self.task.stages[point.stage].name
            yield Step(K, stage, point.value, point.method, *point.lifting)
