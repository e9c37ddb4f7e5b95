"""One call of a design function, from the compiled task to the verified `Design`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, cast

from .._base import Array, Deadline
from ..goals.request import Request
from ..plant.structures.pid import PID
from ..proofs.impossibility import Finding, Reason
from ..results.account import Account
from ..results.design import Design, gain_fields
from ..results.outcome import Status, Step
from ..results.verification import Verdict, check, pid_mark
from ..search.finish import candidates
from ..search.knowledge import Knowledge
from ..search.search import Search
from ..search.stage import Trail
from .messages import failure, progress_bar, success
from .settings import Settings

# The share of the time limit that the starts may use, and may use once there is an objective value to polish.
SEARCH_SHARE, OPTIMISING_SHARE = 0.9, 0.5
# Proofs may use this share of the remaining time. The slower ones wait until that many starts have failed.
PROOF_SHARE, STARTS_BEFORE_PROOFS = 0.5, 5
# With few gains they wait for no more than this share of the time limit.
SLOW_SHARE = 0.2


class Run:
    """With `on_models` the plants are reduced models, about which a proof says nothing to the user."""

    def __init__(self, request: Request, settings: Settings, deadline: Deadline, *, on_models: bool = False) -> None:
        self.request, self.settings, self.deadline, self.on_models = request, settings, deadline, on_models
        self.options, self.task = settings.recorded(request.plants[0]), settings.task(request, deadline)
        self.strategy = settings.strategy(self.task, request.plants[0])
        self.knowledge, self.finding = Knowledge(request, self.task), Finding()
        self.interrupted, self.examined = False, False

    def settle_poles(self) -> bool:
        """Try the slower proofs before any start, and say whether they have found a gain or that there is none."""
        self.finding = self.knowledge.examine(self.deadline.share(PROOF_SHARE), thorough=False)
        if self.finding.reason is None:
            self._examine(SEARCH_SHARE)
        if (witness := self._witness()) is not None:
            self.strategy = replace(self.strategy, initial=witness, source=self.finding.source)
        return self.finding.reason is not None or witness is not None

    def design(self) -> Design:
        if not (self.on_models or self.examined):
            self.finding = self.knowledge.examine(self.deadline.share(PROOF_SHARE), thorough=False)
        if self.finding.reason is None:
            search = self._search()
        if self.finding.reason is not None:
            design = infeasible(self.finding.reason, self.request, self.settings, self.deadline)
        else:
            design = self._outcome(search)
            self.interrupted = search.interrupted
        return replace(design, _discarded=self.knowledge.discarded)

    def _outcome(self, search: Search) -> Design:
        return self.verified(search) or self._nearest_miss(search)

    def _search(self) -> Search:
        settings, deadline = self.settings, self.deadline.share(SEARCH_SHARE)
        search = Search(self.task, self.strategy, deadline, settings.starts, settings.n_jobs)
        if self.task.optimises and self.task.stages[-1].poles_only and not self.on_models:  # its bound needs no gain
            search.learn(self.knowledge.lower_bound(math.inf, settings.lower_bound, self.deadline))
        with progress_bar(settings.progress, settings.starts) as advance:
            search.run(lambda trail: self._after_start(search, trail, advance))
        if not search.trails:
            raise KeyboardInterrupt
        return search

    def _after_start(self, search: Search, trail: Trail, advance: Callable[[float], None]) -> bool:
        """Steer the search by what is now known, tell the user, and say whether to stop."""
        self._steer(search)
        advance(search.ranked[0].best.value)
        callback = self.settings.callback
        stopped = callback is not None and any(callback(step) is True for step in self._steps(trail))
        return stopped or self.finding.reason is not None

    def _steer(self, search: Search) -> None:
        if not self.on_models:
            self._consult_proofs(search)
        if self.task.optimises and search.task.meets(search.ranked[0].best):
            search.deadline.seconds = min(search.deadline.seconds, OPTIMISING_SHARE * self.deadline.seconds)
        found = (
            self.strategy.source != "initial" and not self.task.optimises and search.task.meets(search.ranked[0].best)
        )
        if found or self.knowledge.obstacle is not None:
            search.starts = len(search.trails)

    def verified(self, search: Search) -> Design | None:
        for trail, remark in candidates(search, self.deadline):
            verdict = self._check(trail)
            if verdict.broken is None and self.task.controller.within_limits(trail.best.theta):
                return self._design(success(search, trail, verdict, remark, self.deadline), trail, verdict, solved=True)
        return None

    def _nearest_miss(self, search: Search) -> Design:
        nearest = search.ranked[0]
        verdict = self._check(nearest)
        clear = verdict.abscissa - bool(self.request.dt) <= -self.task.margin
        if verdict.broken is None and clear and len(self.task.stages) == 1:  # a fixed pole lies on the region's edge
            return self._design(success(search, nearest, verdict, "", self.deadline), nearest, verdict, solved=True)
        account = failure(search, verdict, self.knowledge.suspicion(nearest.best.theta), self.finding.evidence)
        return self._design(account, nearest, verdict, solved=False)

    def _consult_proofs(self, search: Search) -> None:
        """Bound the objective once there is one. While no start places the poles, try the slower proofs."""
        best, count = search.ranked[0].best, len(search.trails)
        if search.task.meets(best) and self.task.optimises and not self.knowledge.bounded:
            search.learn(self.knowledge.lower_bound(best.value, self.settings.lower_bound, self.deadline))
        placed = best.stage > 0 or search.task.meets(best)
        slow = self.knowledge.few_gains and self.deadline.elapsed > SLOW_SHARE * self.deadline.seconds
        if not (placed or self.examined) and (slow or count >= min(STARTS_BEFORE_PROOFS, search.starts or math.inf)):
            self._examine(PROOF_SHARE)
            if (witness := self._witness()) is not None:
                search.start_from(witness, search.deadline, self.finding.source)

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

    def _check(self, trail: Trail) -> Verdict:
        return check(
            self.request, self._gain(trail), self.deadline, mark=pid_mark(self._pid(trail), self.request.plants[0])
        )

    def _pid(self, trail: Trail) -> PID | None:
        return cast(PID | None, self.task.controller.tuned(trail.best.theta))

    def _gain(self, trail: Trail) -> Array:
        return self.task.controller.final_gain(trail.best.theta)

    def _steps(self, trail: Trail) -> Iterator[Step]:
        for point in trail.points:
            K, stage = self.task.controller.gain(point.theta), self.task.stages[point.stage].name
            yield Step(K, stage, point.value, point.method, *point.lifting)

    def _design(self, account: Account, trail: Trail, verdict: Verdict, *, solved: bool) -> Design:
        named = self._pid(trail) or self.task.controller.named(trail.best.theta)
        methods = dict.fromkeys(point.method for point in trail.points if point.method != "initial")
        figures: dict[str, Any] = verdict.figures() | ({} if solved else {"value": None})
        return Design(
            message="",
            **gain_fields(self._gain(trail), named, solved=solved),
            **figures,
            lower_bound=self.knowledge.bound_below(verdict.value) if solved else None,
            certificate=verdict.certificate if solved else None,
            method="+".join(methods) or "initial",
            history=tuple(self._steps(trail)),
            elapsed=self.deadline.elapsed,
            options=self.options,
            _request=self.request,
            _account=account,
        )._told()


def infeasible(reason: Reason, request: Request, settings: Settings, deadline: Deadline) -> Design:
    absent: Any = dict.fromkeys(
        ("K", "best_attempt", "value", "lower_bound", "poles", "abscissa", "certificate", "pid")
    )
    about = {"elapsed": deadline.elapsed, "options": settings.recorded(request.plants[0]), "_request": request}
    return Design(Status.INFEASIBLE, f"{reason.proof} {reason.advice}", method="proof", history=(), **absent | about)
