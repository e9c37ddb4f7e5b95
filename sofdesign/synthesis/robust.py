"""Design for uncertain plants: on a few scenarios, adding the worst case until there is none worse.

This is the dynamic inner approximation of Apkarian, Dao and Noll (2015).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from .._base import Deadline
from ..goals.request import Request
from ..results.account import Account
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
# With no gain for the whole box after this share of the rounds' time, the constraints alone are met first.
PATIENCE = 0.5
OUT_OF_TIME = "The time limit ended the rounds"
SEARCHED = "The box was searched for its worst case, which is no proof."

Solve = Callable[[Request, Settings, Deadline], Design]


def design_robust(request: Request, settings: Settings, deadline: Deadline, solve: Solve) -> Design:
    rounds = _Rounds(request, settings, deadline.share(ROUNDS_SHARE), solve)
    try:
        rounds.run()
    except TimeoutError:
        rounds.ending = OUT_OF_TIME
    except KeyboardInterrupt:
        if rounds.last is None:
            raise
        rounds.ending = "An interrupt ended the rounds"
    with suppress(TimeoutError, KeyboardInterrupt):
        rounds.salvage(deadline)
    return replace(rounds.outcome(), elapsed=deadline.elapsed, options=settings.recorded(request.plants[0]))


class _Rounds:
    """`best` holds over the whole box, as far as the search shows. `last` is the latest design on the scenarios."""

    def __init__(self, request: Request, settings: Settings, deadline: Deadline, solve: Solve) -> None:
        self.request, self.settings, self.deadline, self.solve = request, settings, deadline, solve
        self.best: Design | None = None
        self.last: Design | None = None
        self.hopes: list[Design] = []  # those since `best` that no search has refuted
        self.inset, self.ending, self.miss = INSET, "", "the time limit ended the search for the worst case"

    def run(self) -> None:
        """Follow one start while the scenarios grow, and try the others once they suffice."""
        explore = secured = not self.request.objectives
        for _ in range(MOST_ROUNDS):
            late = self.deadline.elapsed > PATIENCE * self.deadline.seconds
            if late and self.last and not (secured or self.best or self.hopes):
                secured = True
                self._secure()
            design = self._design(explore)
            if not design.success and not explore:
                design, explore = self._design(True), True
            if not design.success:
                self.ending = "The last round failed"
                return
            if self.best is not None and _no_worse(self.best, design):
                self.best = replace(self.best, _account=design._account)._told(SEARCHED)
                return
            settled = self._examine(design)
            if settled and (explore or self.settings.starts == 1):
                return
            if design._account.stop == "interrupt":
                raise KeyboardInterrupt
            self.deadline.afford(0)
            explore = settled or not self.request.objectives
        self.ending = "The worst case kept moving"

    def _secure(self) -> None:
        """Meet the constraints alone. Such a gain has room to spare, so it needs few rounds."""
        asked, bare = self.request, replace(self.request, objectives=(), gain_penalty=0.0)
        rounds = _Rounds(bare, replace(self.settings, initial=self.last), self.deadline, self.solve)
        try:
            rounds.run()
        finally:
            self.request = replace(rounds.request, objectives=asked.objectives, gain_penalty=asked.gain_penalty)
            if rounds.last and (rounds.best or rounds.hopes):
                self.last = rounds.last._told(source="constraints")
                self.hopes.append(self.last)

    def salvage(self, deadline: Deadline) -> None:
        """After the rounds were cut short, keep the latest design that holds over the box, if it is the best."""
        for design in reversed(self.hopes):
            if (whole := self.on_whole_box(design, deadline, thorough=True)[0]) is not None:
                self.best = self.best if self.best and _no_worse(self.best, whole) else whole
                return

    def _design(self, explore: bool) -> Design:
        request, initial = self.request, self.last or self.settings.initial
        tighter = [
            replace(b, _inset=self.inset) if b.goal._subject == "channel" and request.boxes(b.goal) else b
            for b in request.bounds
        ]
        settings = replace(self.settings, initial=initial, starts=self.settings.starts if explore else 1)
        self.last = self.solve(replace(request, bounds=tuple(tighter)), settings, self.deadline.share(ROUND_SHARE))
        return self.last

    def _examine(self, design: Design) -> bool:
        """Keep the design if the scenarios suffice, and say so."""
        self.hopes.append(design)
        for thorough in (False, True):
            whole, grown = self.on_whole_box(design, self.deadline, thorough=thorough)
            if whole is None:
                self.hopes.pop()
            if whole is None or (self.request.objectives and not _no_worse(whole, design)):
                return False
            if not grown:  # else the quick search may have stopped short
                break
        self.best, self.hopes = whole, []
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
            ending = f"{self.ending}, so a better gain may exist." * bool(self.ending and self.request.objectives)
            return self.best._told(ending)
        if not last.success:
            where = " No gain serves these scenarios, and so none serves the box." * (last.status == Status.INFEASIBLE)
            return replace(last, message=last.message + where, _request=self.request)
        advice = "a longer time_limit" + ", a richer controller or narrower ranges" * (self.ending != OUT_OF_TIME)
        failed = replace(last, value=None, lower_bound=None, certificate=None, _request=self.request)
        account = Account("box", miss=self.miss, advice=f"Try {advice}.")
        return replace(failed, **gain_fields(last.K, last._named, solved=False), _account=account)._told()


def _no_worse(one: Design, other: Design) -> bool:
    return not one._score > other._score + ENOUGH * abs(other._score)


def _restated(design: Design, request: Request, verdict: Verdict) -> Design:
    return replace(design, certificate=verdict.certificate, _request=request, **verdict.figures())._told(SEARCHED)
