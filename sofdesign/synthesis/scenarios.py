"""A few plants in place of a box of them, to which its worst cases are added (Apkarian, Dao and Noll, 2015)."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

from .._base import Deadline
from ..goals.request import Request
from ..results.account import Account, Stop
from ..results.candidate import Candidate
from ..results.outcome import Status
from ..results.verification import check, pid_mark
from ..results.worst_case import widened, worst_cases
from .driver import SAME_OBJECTIVE, Approximation, drive
from .settings import Settings

# The worst case moves with the gain, so bounds are held this much tighter; twice as much after each miss,
FIRST_INSET = 5e-5
# up to this.
MOST_INSET = 1e-2
# The share of the time for the rounds, which leaves some for a last search of the box.
ROUNDS_SHARE = 0.85
# The share of the rest of theirs for one design.
ROUND_SHARE = 0.5
# With no gain for the whole box after this share of the rounds' time, the constraints alone are met first.
PATIENCE = 0.5

Solve = Callable[[Request, Settings, Deadline], Candidate]


class Scenarios(Approximation):
    """A candidate is solved once a thorough search of the box has found nothing worse than the scenarios."""

    most_rounds = 60
    explores_first = False

    def __init__(self, request: Request, settings: Settings, deadline: Deadline, solve: Solve) -> None:
        super().__init__(request, settings, deadline.share(ROUNDS_SHARE))
        self.solve, self.overall, self.inset, self.missing = solve, deadline, FIRST_INSET, False
        self.explores_first = self.secured = not request.objectives
        self.settled: Candidate | None = None
        self.unrefuted: list[Candidate] = []  # those since then that may hold over the box too

    def candidates(self, last: Candidate | None, explore: bool) -> Iterator[Candidate]:
        late = self.deadline.elapsed > PATIENCE * self.deadline.seconds
        if late and last and not (self.secured or self.settled or self.unrefuted):
            last = self._secure(last)
        if last and last.searched == math.inf and last.account.stop == "time limit":  # its starts stalled
            last, self.settings = None, replace(self.settings, seed=self.settings.seed + 1)
        request, settings = self.request, self.settings
        bounds = (
            replace(b, _inset=self.inset) if b.goal._subject == "channel" and request.boxes(b.goal) else b
            for b in request.bounds
        )
        settings = replace(settings, initial=last or settings.initial, starts=settings.starts if explore else 1)
        found = self.solve(replace(request, bounds=tuple(bounds)), settings, self.deadline.share(ROUND_SHARE))
        self.missing = not found.solved and found.account.stop == "time limit"
        if not found.solved:
            yield replace(found, request=request, searched=math.inf).noting(box=True)
        elif self.settled and not found.beats(self.settled, SAME_OBJECTIVE):
            yield replace(self.settled, account=found.account).noting(box=True)
        else:
            self.unrefuted.append(found)
            yield self._examined(found)

    def refine(self, found: Candidate) -> bool:
        return self.missing

    def outcome(self, best: Candidate, stop: Stop) -> Candidate:
        """After the rounds were cut short, keep the latest gain that holds over the box, if it is the best."""
        with suppress(TimeoutError, KeyboardInterrupt):
            searched = (self._on_box(found, self.overall, thorough=True)[0] for found in self.unrefuted[::-1])
            whole = next((each for each in searched if each.solved), best)
            best = whole if whole.beats(best) else best
        return best.noting(rounds=stop)

    def _secure(self, last: Candidate) -> Candidate:
        """Meet the constraints alone. Such a gain has room to spare, so it needs few rounds."""
        asked, self.secured = self.request, True
        bare = replace(asked, objectives=(), gain_penalty=0.0)
        found = drive(inner := Scenarios(bare, replace(self.settings, initial=last), self.deadline, self.solve))
        self.request = replace(inner.request, objectives=asked.objectives, gain_penalty=asked.gain_penalty)
        self.unrefuted += [found.noting(source="constraints")] * found.solved
        return found if found.solved else last

    def _examined(self, found: Candidate) -> Candidate:
        self.missing, miss = True, "the time limit ended the search for the worst case"
        with suppress(TimeoutError):
            for thorough in (False, True):
                whole, grown = self._on_box(found, self.deadline, thorough=thorough)
                if whole.verdict.broken:
                    self.unrefuted.pop()
                    miss = whole.verdict.broken
                if not whole.solved or (self.request.objectives and found.beats(whole, SAME_OBJECTIVE)):
                    break
                if thorough or not grown:  # else the quick search may have stopped short
                    self.missing, self.settled, self.unrefuted = False, whole, []
                    return whole
        account = Account("box", stop=found.account.stop, miss=miss)
        return replace(found, request=self.request, status=Status.NOT_FOUND, account=account)

    def _on_box(self, found: Candidate, deadline: Deadline, *, thorough: bool) -> tuple[Candidate, bool]:
        """Search the box, and add the scenarios that matter. Return the gain's verdict there, and whether any did."""
        assert found.K is not None
        cases = worst_cases(self.request, found.K, deadline, thorough=thorough)
        whole, telling = widened(self.request, cases), [each for each in cases if each.matters]
        verdict = check(whole, found.K, deadline, mark=pid_mark(found.pid, whole.plants[0]))
        self.request = widened(self.request, telling)
        self.inset = min(self.inset * (2 if verdict.broken else 1), MOST_INSET)
        return found.judged(whole, verdict).noting(box=True), bool(telling)
