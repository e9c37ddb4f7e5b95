"""A design that branch and bound then improves on, brackets, or proves impossible."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

from .._base import Array, Deadline, percent
from ..goals.request import Request
from ..plant.structures.controller import Controller, Structure
from ..proofs.impossibility import Reason, advice, within
from ..results.account import Account
from ..results.candidate import Candidate
from ..results.outcome import Status
from ..search.branching import Branching
from ..search.criteria import require_plants
from ..search.knowledge import AS_SAMPLED
from ..search.search import Search
from .driver import drive
from .ladder import Ladder
from .run import STARTS_BEFORE_PROOFS, Run
from .settings import Settings

# The shares of the remaining time for the local design, for each simpler structure, and for a start from a box.
LOCAL_SHARE, SIMPLER_SHARE, START_SHARE = 0.3, 0.25, 0.3
# A box's centre is started from if it beats the best gain by this share of the gap.
WORTH_A_START = 0.1


class _Local(Ladder):
    """The boxes take over once a few starts have failed."""

    def _steer(self, search: Search) -> None:
        super()._steer(search)
        if len(search.trails) >= 2 * STARTS_BEFORE_PROOFS and not search.task.meets(search.ranked[0].best):
            search.starts = len(search.trails)


def search_globally(request: Request, settings: Settings, deadline: Deadline) -> Candidate:
    request.require_certain("global_search")
    require_plants(request)
    bounding = replace(settings, lower_bound=settings.lower_bound is not False)
    local = _Local(request, bounding, deadline.share(LOCAL_SHARE))
    controller = local.task.controller
    if choice := controller.size or controller.narrowed:  # any refusal comes before the starts
        Branching(request, controller, controller.origin, settings.gap)
    found = drive(local)
    if not choice:  # a finite norm leaves just one gain
        return replace(found, lower_bound=found.value if request.objectives else None)
    if (
        found.status == Status.INFEASIBLE
        or found.account.stop == "interrupt"
        or (found.solved and not request.objectives)
    ):
        return found
    return _GlobalSearch(local, found, deadline).outcome()


class _GlobalSearch:
    """A PID without Ki or Kd has fewer states than the boxes of its full form, so each such form has boxes too."""

    def __init__(self, local: Run, best: Candidate, deadline: Deadline) -> None:
        self.local, self.best, self.deadline = local, best, deadline
        self.request, self.gap, self.controller = local.request, local.settings.gap, local.task.controller
        self.convex = -math.inf if best.lower_bound is None else best.lower_bound
        self.searched: list[Branching] = []
        self.covered = True  # every simpler form has boxes
        self.interrupted, self.misses, self.waiting = False, 0, 0

    @property
    def value(self) -> float:
        return self.best.value

    def outcome(self) -> Candidate:
        simpler = [] if self.controller.has_free_states else map(self._simpler, self.controller.simpler())
        controllers, runs = zip(*filter(None, simpler), (self.controller, self.local), strict=True)
        self.searched = [Branching(self.request, each, self._anchor(each), self.gap) for each in controllers]
        last = self.searched[-1]
        last.best = self.value
        if self.convex >= last.cutoff:
            return self._bracketed(self.convex)
        try:
            for run, branching in zip(runs, self.searched, strict=True):
                self._search(run, branching, self.deadline.share(1 if branching is last else SIMPLER_SHARE))
            for run, branching in zip(runs, self.searched, strict=True):
                self._search(run, branching, self.deadline)
        except KeyboardInterrupt:
            self.interrupted = True
        lower = min(branching.lower for branching in self.searched)
        found = self._bracketed(lower) if self.best.solved else self._unmet(lower)
        return replace(found, discarded=last.discarded)

    def _simpler(self, structure: Structure) -> tuple[Controller, Run | None] | None:
        """Return a simpler form's gains, and a run on them unless a goal seems infinite there; the boxes will tell."""
        settings = replace(self.local.settings, structure=structure, initial=None, method="auto", formulation="auto")
        with suppress(ValueError):
            if (run := Run(self.request, settings, self.deadline)).task.controller.size:
                return run.task.controller, run
        with suppress(ValueError):  # it has no free gain
            return settings.task(replace(self.request, objectives=(), bounds=())).controller, None
        self.covered = False
        return None

    def _anchor(self, controller: Controller) -> Array:
        theta = controller.theta_for(self.best.named)
        if theta is not None:
            return controller.parameters(theta)
        K = self.best.K
        return controller.coordinates(K if K is not None and K.shape == controller.offset.shape else controller.centre)

    def _search(self, run: Run | None, branching: Branching, deadline: Deadline) -> None:
        if run and run.knowledge.obstacle is not None:
            branching.rule_out()
        branching.best = self.value
        branching.run(lambda p: self._offer(run, branching, p) if run else self.value, deadline)

    def _offer(self, run: Run, branching: Branching, parameters: Array) -> float:
        """Start from a better gain. After each that fails its check, twice as many are passed over."""
        point = run.task.point(run.task.controller.theta_of(parameters))
        margin = WORTH_A_START * (self.value - branching.cutoff) if self.best.solved else 0.0
        if not (run.task.meets(point) and point.value < self.value - margin):
            return self.value
        if self.waiting:
            self.waiting -= 1
            return self.value
        found = run.from_box(point.theta, self.deadline.share(START_SHARE))
        if found.beats(self.best):
            self.best = found.noting(source="branching")
        else:
            self.misses, self.waiting = self.misses + 1, 2**self.misses
        if found.account.stop == "interrupt":
            raise KeyboardInterrupt
        return self.value

    def _bracketed(self, lower: float) -> Candidate:
        if not self.request.objectives:
            return self.best
        bound, best = min(max(lower, self.convex), self.value), self.best
        self.searched[-1].best = self.value
        if bound >= self.searched[-1].cutoff:
            best = best.noting(unconfirmed=False, stop="finished")
            verdict = f"It is globally optimal within {percent(self.gap)}: no allowed gain is below {bound:.6g}."
        elif bound > -math.inf:
            verdict = f"The global optimum lies between {bound:.6g} and {self.value:.6g}; {self._ending()}."
        else:
            verdict = f"The global search proved no lower bound; {self._ending()}."
        sentences = [verdict, *[AS_SAMPLED] * self.controller.drawn_only]
        if assumed := self._assumption():
            sentences.append(f"That holds while {assumed[0]}.")
        return replace(best, lower_bound=bound if bound > -math.inf else None).noting(*sentences)

    def _unmet(self, lower: float) -> Candidate:
        if lower < math.inf:
            undecided = next(each for each in reversed(self.searched) if each.lower < math.inf)
            return self.best.noting(undecided.evidence(), f"{self._ending().capitalize()}.", evidence="")
        count = sum(branching.examined for branching in self.searched)
        reason = (
            f"No gain{within(self.controller)} meets the request: branch and bound tested {count:,} boxes, and each "
            "allowed gain lies in one where a pole or a bound is proved to fail throughout."
        )
        reason = f"{AS_SAMPLED} {reason}" if self.controller.drawn_only else reason
        if assumed := self._assumption():
            return replace(
                self.best, account=Account(proof=f"It is impossible while {assumed[0]}. {reason} {assumed[1]}")
            )
        remedy = advice(self.local.knowledge.families[0], bounded=bool(self.request.bounds))
        return Candidate.impossible(self.request, Reason(reason, remedy))

    def _assumption(self) -> tuple[str, str] | None:
        """Name what the boxes assume of the structure, and the remedy, unless they cover all of it."""
        on_poles = any(goal._subject == "poles" for goal in self.request.objectives)
        plant = self.request.plants[0]  # with one input or output, a PID's simpler forms are all that lose a state
        settled = self.covered and not self.controller.drawn_only and 1 in (plant.nu, plant.ny)
        caveat = self.controller.caveat(lambda poles: settled or (not on_poles and self.local.knowledge.allows(poles)))
        return None if caveat is None or (caveat.settled_by_simpler and self.covered) else caveat[:2]

    def _ending(self) -> str:
        narrower = "narrower ranges" if self.controller.drawn_only else "a smaller gain_bound"
        if self.interrupted:
            return "an interrupt ended the search"
        if self.deadline.expired:
            return f"the time limit ended the search, so try a longer one, or {narrower}"
        if any(branching.full for branching in self.searched):
            return f"the queue of boxes is full, so try a wider gap or {narrower}"
        return "rounding hides the answer in the boxes that are left"
