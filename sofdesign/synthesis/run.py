"""One call of a design function, from the compiled task to the verified `Design`."""

import itertools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._base import Array, Deadline
from ..goals.request import Request
from ..plant.structures.pid import PID
from ..proofs.impossibility import Finding
from ..results.design import Design
from ..results.outcome import Status, Step
from ..results.verification import Verdict, check
from ..search.knowledge import Knowledge
from ..search.moderation import moderate
from ..search.search import Search
from ..search.stage import Trail
from ..search.starts import polish, run_start
from .settings import Settings

# The share of the time limit that the starts may use, and may use once there is an objective value to polish.
SEARCH_SHARE, OPTIMISING_SHARE = 0.9, 0.5
# The share of what is then left for polishing, and again for shrinking the gain.
POLISH_SHARE = 0.9
# How many of the best gains are tried, should the first fail the final check.
CANDIDATES = 5
# Proofs may use this share of the remaining time. The slower ones wait until that many starts have failed.
PROOF_SHARE, STARTS_BEFORE_PROOFS = 0.5, 5


class Run:
    """With `on_models` the plants are reduced models, about which a proof says nothing to the user."""

    def __init__(self, request: Request, settings: Settings, deadline: Deadline, *, on_models: bool = False) -> None:
        self.request, self.settings, self.deadline, self.on_models = request, settings, deadline, on_models
        self.options, self.task = settings.recorded(request.plants[0]), settings.task(request)
        self.strategy = settings.strategy(self.task, request.plants[0])
        self.knowledge, self.finding = Knowledge(request, self.task), Finding()

    def design(self) -> Design:
        if not self.on_models:
            self.finding = self.knowledge.examine(self.deadline.share(PROOF_SHARE), thorough=False)
        if self.finding.reason is None:
            search = self._search()
        if self.finding.reason is not None:
            return infeasible(self.finding.reason, self.request, self.settings, self.deadline)
        return self._verified(search) or self._nearest_miss(search)

    def _search(self) -> Search:
        settings, deadline = self.settings, self.deadline.share(SEARCH_SHARE)
        search = Search(self.task, self.strategy, deadline, settings.starts, settings.n_jobs)
        with _progress_bar(settings.progress, settings.starts) as advance:
            search.run(lambda trail: self._after_start(search, trail, advance))
        if not search.trails:
            raise KeyboardInterrupt
        return search

    def _after_start(self, search: Search, trail: Trail, advance: Callable[[float], None]) -> bool:
        """Steer the search by what is now known, tell the user, and say whether to stop."""
        if not self.on_models:
            self._consult_proofs(search)
        if self.task.optimises and search.meets(search.ranked[0].best):
            search.deadline.seconds = min(search.deadline.seconds, OPTIMISING_SHARE * self.deadline.seconds)
        if self.knowledge.obstacle is not None:
            search.starts = len(search.trails)
        advance(search.ranked[0].best.value)
        callback = self.settings.callback
        stopped = callback is not None and any(callback(step) is True for step in self._steps(trail))
        return stopped or self.finding.reason is not None

    def _verified(self, search: Search) -> Design | None:
        for trail, remark in itertools.islice(self._candidates(search), CANDIDATES):
            verdict = check(self.request, self._gain(trail), self.deadline)
            if verdict.broken is None and self.task.controller.within_limits(trail.best.theta):
                return self._design(Status.SOLVED, f"{self._success(search, verdict)} {remark}".strip(), trail, verdict)
        return None

    def _nearest_miss(self, search: Search) -> Design:
        nearest = search.ranked[0]
        verdict = check(self.request, self._gain(nearest), self.deadline)
        clear = verdict.abscissa - bool(self.request.dt) <= -self.task.margin
        if verdict.broken is None and clear and len(self.task.stages) == 1:  # a fixed pole lies on the region's edge
            return self._design(Status.SOLVED, self._success(search, verdict), nearest, verdict)
        return self._design(Status.NOT_FOUND, self._failure(search, verdict), nearest, verdict)

    def _consult_proofs(self, search: Search) -> None:
        """Bound the objective once there is one. While no start places the poles, try the slower proofs."""
        best, count = search.ranked[0].best, len(search.trails)
        if search.meets(best) and self.task.optimises and not self.knowledge.bounded:
            search.bound = self.knowledge.lower_bound(best.value, self.settings.lower_bound, self.deadline)
        placed = best.stage > 0 or search.meets(best)
        if not placed and count == min(STARTS_BEFORE_PROOFS, search.starts or STARTS_BEFORE_PROOFS):
            if self.finding.witness is None:
                self.finding = self.knowledge.examine(self.deadline.share(PROOF_SHARE), thorough=True)
            if self.finding.witness is not None:
                seeded = replace(self.strategy, initial=self.task.controller.theta_of(self.finding.witness))
                search.extra.append(run_start(self.task, seeded, 0, None, search.deadline))

    def _candidates(self, search: Search) -> Iterator[tuple[Trail, str]]:
        """Yield the gains worth checking, best first, each with a remark for the user."""
        ranked = [trail for trail in search.ranked if trail.best.stage or search.meets(trail.best)]
        if ranked and search.meets(ranked[0].best) and not search.interrupted:
            try:
                polished = polish(self.task, search.strategy, ranked[0], self.deadline.share(POLISH_SHARE))
                yield moderate(
                    self.task, polished, self.deadline.share(POLISH_SHARE), descend=search.strategy.method != "lifting"
                )
            except KeyboardInterrupt:
                search.interrupted = True
        for trail in ranked[:2]:
            yield trail, ""
        for trail in ranked[:1]:  # rounding can spoil an extreme gain, and spare an earlier one
            for end in (len(trail.points) // 2, len(trail.points) // 8):
                yield Trail(trail.points[: end + 1]), ""

    def _gain(self, trail: Trail) -> Array:
        return self.task.controller.gain(trail.best.theta)

    def _steps(self, trail: Trail) -> Iterator[Step]:
        for point in trail.points:
            K, stage = self.task.controller.gain(point.theta), self.task.stages[point.stage].name
            yield Step(K, stage, point.value, point.method, *point.lifting)

    def _success(self, search: Search, verdict: Verdict) -> str:
        measure = "spectral radius" if self.request.dt else "abscissa"
        found = f"Found a stabilising gain with {measure} {verdict.abscissa:.4g}"
        if self.task.optimises and self.request.objectives:
            found = f"Found a stabilising gain with objective {verdict.value:.6g}, the best of {_starts(search)}"
        if search.interrupted:
            return f"{found}, before the search was interrupted."
        return f"{found}; the time limit ended the search." if search.deadline.expired else f"{found}."

    def _failure(self, search: Search, verdict: Verdict) -> str:
        ended = "before the interrupt" if search.interrupted else f"in {_starts(search)}"
        advice = "a higher order, looser constraints or another seed"
        if search.deadline.expired:
            ended, advice = "within the time limit", f"a longer time_limit, {advice}"
        miss = verdict.broken or "its margin is too thin to trust, or it breaks gain_bound"
        hint = self.knowledge.suspicion() or f"Try {advice}."
        return f"No gain was found {ended}, though one may exist. The best attempt fails: {miss}. {hint}"

    def _design(self, status: Status, message: str, trail: Trail, verdict: Verdict) -> Design:
        solved, K = status == Status.SOLVED, self._gain(trail)
        methods = dict.fromkeys(point.method for point in trail.points if point.method != "initial")
        return Design(
            status=status,
            message=message,
            K=K if solved else None,
            best_attempt=None if solved else K,
            value=verdict.value if solved else None,
            lower_bound=self.knowledge.bound_below(verdict.value) if solved else None,
            poles=np.concatenate(verdict.poles) if verdict.poles else None,
            abscissa=verdict.abscissa if verdict.poles else None,
            certificate=verdict.certificate if solved else None,
            pid=cast(PID | None, self.task.controller.tuned(trail.best.theta)) if solved else None,
            method="+".join(methods) or "initial",
            history=tuple(self._steps(trail)),
            elapsed=self.deadline.elapsed,
            options=self.options,
            _request=self.request,
        )


def infeasible(reason: str, request: Request, settings: Settings, deadline: Deadline) -> Design:
    absent: Any = dict.fromkeys(
        ("K", "best_attempt", "value", "lower_bound", "poles", "abscissa", "certificate", "pid")
    )
    about = {"elapsed": deadline.elapsed, "options": settings.recorded(request.plants[0]), "_request": request}
    return Design(Status.INFEASIBLE, reason, method="proof", history=(), **absent | about)


def _starts(search: Search) -> str:
    return f"{len(search.trails)} start{'s' * (len(search.trails) != 1)}"


@contextmanager
def _progress_bar(wanted: bool, total: int | None) -> Iterator[Callable[[float], None]]:
    if not wanted:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc="designing", unit=" starts", leave=False, file=sys.stderr) as bar:

        def advance(best: float) -> None:
            bar.set_postfix_str(f"best {best:.6g}", refresh=False)
            bar.update()

        yield advance
