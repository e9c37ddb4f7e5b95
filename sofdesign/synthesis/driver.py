"""The one driver: search, check, and refine what the search sees, until the check finds nothing missing."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace

from .._base import Deadline
from ..goals.request import Request
from ..results.account import Stop
from ..results.candidate import Candidate
from ..results.outcome import Status
from .settings import Settings

# Refinements that have moved the objective by more than this share may have changed which start is best.
MOVED = 0.02
# Two rounds have the same objective within this share.
SAME_OBJECTIVE = 1e-3


class Approximation(ABC):
    """What the search sees in place of the truth: a grid, some scenarios, a smaller model. They can be nested."""

    most_rounds = 8
    explores_first = True  # it is near enough to the truth for all the starts to be worth trying on it
    always_explores = False  # a refinement changes too much for one start to follow it

    def __init__(self, request: Request, settings: Settings, deadline: Deadline) -> None:
        self.request, self.settings, self.deadline = request, settings, deadline

    @abstractmethod
    def candidates(self, last: Candidate | None, explore: bool) -> Iterator[Candidate]:
        """Search from the last gain, and from other starts too if `explore`. Yield checked gains, best first."""

    @abstractmethod
    def refine(self, found: Candidate) -> bool:
        """Add what the check of the latest candidate found missing, and say whether there was anything."""

    def outcome(self, best: Candidate, stop: Stop) -> Candidate:
        """Return the result, given the best candidate and why the rounds ended."""
        return best


def drive(approximation: Approximation) -> Candidate:
    best = last = None
    explore, explored, deadline = approximation.explores_first, math.nan, approximation.deadline
    stop: Stop = "rounds"
    try:
        for rounds_left in reversed(range(approximation.most_rounds)):
            for found in approximation.candidates(last, explore):
                last, best = found, _better(best, found)
                refined = found.status != Status.INFEASIBLE and not _cut_short(found, deadline)
                if (refined := refined and rounds_left > 0 and approximation.refine(found)) or found.solved:
                    break
            assert last is not None
            explored = last.searched if explore else explored
            settled = (
                explore or approximation.settings.starts == 1 or math.isclose(last.searched, explored, rel_tol=MOVED)
            )
            if (
                last.status == Status.INFEASIBLE
                or _cut_short(last, deadline)
                or (rounds_left and settled and not refined)
            ):
                stop = _cut_short(last, deadline) or "finished"
                break
            follows = refined and last.searched < math.inf and bool(last.request.objectives)
            explore = approximation.always_explores or not follows
    except (KeyboardInterrupt, TimeoutError) as error:
        if best is None:
            raise
        stop = "time limit" if isinstance(error, TimeoutError) else "interrupt"
    assert best is not None
    return approximation.outcome(best.noting(stop=stop) if stop == "interrupt" else best, stop)


def _cut_short(found: Candidate, deadline: Deadline) -> Stop | None:
    return "interrupt" if found.account.stop == "interrupt" else "time limit" if deadline.expired else None


def _better(best: Candidate | None, found: Candidate) -> Candidate:
    """A later round that only confirms the value has the later word on how it was searched for."""
    if best is None or not best.beats(found):
        return found
    if best.beats(found, SAME_OBJECTIVE):
        return best
    own = best.account
    return replace(best, account=replace(found.account, cautions=own.cautions, large_gain=own.large_gain))
