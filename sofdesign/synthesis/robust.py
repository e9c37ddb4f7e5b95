"""Design for uncertain plants: on a few scenarios, adding the worst case until there is none worse.

This is the dynamic inner approximation of Apkarian, Dao and Noll (2015).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from .._base import Deadline
from ..goals.request import Request
from ..results.design import Design, gain_fields
from ..results.outcome import Status
from ..results.verification import Verdict, check, pid_mark
from ..results.worst_case import widened, worst_cases
from .settings import Settings

# The scenarios suffice when the worst case raises the objective by less than this share.
ENOUGH = 1e-3
# The worst case moves with the gain, so bounds are held this much tighter, and that many times more after each miss.
INSET, INSET_GROWTH, MOST_INSET = 5e-5, 2.0, 1e-2
# The share of the time for the rounds, which leaves some for a last search; and of the rest of theirs for one design.
ROUNDS_SHARE, ROUND_SHARE = 0.85, 0.5
MOST_ROUNDS = 60
SEARCHED = "The box was searched for its worst case, which is no proof."

Solve = Callable[[Request, Settings, Deadline], Design]


def design_robust(request: Request, settings: Settings, deadline: Deadline, solve: Solve) -> Design:
    rounds = _Rounds(request, settings, deadline.share(ROUNDS_SHARE), solve)
    try:
        rounds.run()
    except TimeoutError:
        rounds.ending = "The time limit ended the rounds"
    except KeyboardInterrupt:
        if rounds.last is None:
            raise
        rounds.ending = "An interrupt ended the rounds"
    if rounds.best is None and rounds.found is not None:
        with suppress(TimeoutError, KeyboardInterrupt):
            rounds.best = rounds.on_whole_box(rounds.found, deadline, thorough=True)[0]
    return replace(rounds.outcome(), elapsed=deadline.elapsed, options=settings.recorded(request.plants[0]))


class _Rounds:
    """`best` holds over the whole box, as far as the search shows. `last` is the latest design on the scenarios."""

    def __init__(self, request: Request, settings: Settings, deadline: Deadline, solve: Solve) -> None:
        self.request, self.settings, self.deadline, self.solve = request, settings, deadline, solve
        self.best: Design | None = None
        self.last: Design | None = None
        self.found: Design | None = None  # the latest that succeeded there
        self.inset, self.ending, self.miss = INSET, "", "the time limit ended the search for the worst case"

    def run(self) -> None:
        """Follow one start while the scenarios grow, and try the others once they suffice."""
        explore = not self.request.objectives
        for _ in range(MOST_ROUNDS):
            design = self._design(explore)
            if not design.success and not explore:
                design, explore = self._design(True), True
            if not design.success:
                return
            if self.best is not None and _no_worse(self.best, design):
                self.best = replace(self.best, message=_message(design, self.best))
                return
            settled = self._examine(design)
            if settled and (explore or self.settings.starts == 1):
                return
            if "interrupted" in design.message:
                raise KeyboardInterrupt
            self.deadline.afford(0)
            explore = settled or not self.request.objectives
        self.ending = "The worst case kept moving"

    def _design(self, explore: bool) -> Design:
        request, initial = self.request, self.last or self.settings.initial
        tighter = [
            b._tightened(self.inset) if b.goal._subject == "channel" and request.boxes(b.goal) else b
            for b in request.bounds
        ]
        settings = replace(self.settings, initial=initial, starts=self.settings.starts if explore else 1)
        self.last = self.solve(replace(request, bounds=tuple(tighter)), settings, self.deadline.share(ROUND_SHARE))
        return self.last

    def _examine(self, design: Design) -> bool:
        """Keep the design if the scenarios suffice, and say so."""
        self.found = design
        for thorough in (False, True):
            whole, grown = self.on_whole_box(design, self.deadline, thorough=thorough)
            if whole is None or (self.request.objectives and not _no_worse(whole, design)):
                return False
            if not grown:  # else the quick search may have stopped short
                break
        self.best = whole
        return True

    def on_whole_box(self, design: Design, deadline: Deadline, *, thorough: bool) -> tuple[Design | None, bool]:
        """Search the box, and add the scenarios that matter. Return the design if it holds, and whether any did."""
        K = design.K
        assert K is not None
        found = worst_cases(self.request, K, deadline, thorough=thorough)
        whole, telling = widened(self.request, found), [each for each in found if each.matters]
        self.request, verdict = (
            widened(self.request, telling),
            check(whole, K, deadline, mark=pid_mark(design.pid, whole.plants[0])),
        )
        if verdict.broken is not None:
            self.miss, self.inset = verdict.broken, min(self.inset * INSET_GROWTH, MOST_INSET)
            return None, True
        return _restated(design, whole, verdict), bool(telling)

    def outcome(self) -> Design:
        last = self.last
        assert last is not None
        if self.best is not None:
            ending = f" {self.ending}, so a better gain may exist." * bool(self.ending and self.request.objectives)
            return replace(self.best, message=self.best.message + ending)
        if not last.success:
            where = " No gain serves these scenarios, and so none serves the box." * (last.status == Status.INFEASIBLE)
            return replace(last, message=last.message + where, _request=self.request)
        message = (
            f"No gain was found for the whole box, though one may exist. The best attempt fails: {self.miss}. "
            "Try a longer time_limit, a richer controller or narrower ranges."
        )
        failed = replace(last, message=message, value=None, lower_bound=None, certificate=None, _request=self.request)
        return replace(failed, **gain_fields(last.K, last._named, solved=False))


def _no_worse(one: Design, other: Design) -> bool:
    return not one._score > other._score + ENOUGH * abs(other._score)


def _restated(design: Design, request: Request, verdict: Verdict) -> Design:
    whole = replace(design, certificate=verdict.certificate, _request=request, **verdict.figures())
    return replace(whole, message=_message(design, whole))


def _message(searched: Design, whole: Design) -> str:
    """Return what a search said, with the figures for the whole box."""
    message = searched.message.replace(f"objective {searched._score:.6g}", f"objective {whole._score:.6g}")
    if not whole._request.objectives:
        message = message.replace(f" {searched.abscissa or 0:.4g}", f" {whole.abscissa or 0:.4g}", 1)
    return f"{message} {SEARCHED}"
