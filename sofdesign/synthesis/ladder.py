"""A run that also tries the simpler structures inside its own: lower orders, or a PID without Ki or Kd."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from .._base import Array, Deadline
from ..results.account import Stop
from ..results.candidate import Candidate
from ..results.outcome import Status
from ..search.search import Search
from .driver import drive
from .run import STARTS_BEFORE_PROOFS, Run

# Each simpler structure gets at most this many starts.
RUNG_STARTS = 4
# They get this share of the remaining time between them.
RUNGS_SHARE = 0.5


class Ladder(Run):
    """The rungs are climbed once, when the first starts have neither settled the request nor reached its bound."""

    climbed = False
    simpler: Candidate | None = None  # the best of the rungs
    ruled_out = False  # every rung is proved impossible

    def _steer(self, search: Search) -> None:
        super()._steer(search)
        met = self.task.meets(search.ranked[0].best)
        due = self.task.optimises if met else len(search.trails) >= STARTS_BEFORE_PROOFS
        if due and not self.climbed and self.finding.reason is None and not search.finished():
            self._climb(search.deadline, met=met)
            if self.simpler is not None and not self.task.optimises:
                search.starts = len(search.trails)

    def outcome(self, best: Candidate, stop: Stop) -> Candidate:
        if (best := super().outcome(best, stop)).status == Status.INFEASIBLE:
            return best
        if not (best.solved or self.climbed or stop == "interrupt"):
            self._climb(self.deadline, met=False)
            best = next((found for found in self._checked() if found.solved), best) if self.simpler else best
        simpler, obstacle = self.simpler, self.knowledge.obstacle
        # A lower order has been padded and searched on, but a PID cannot keep the states of a term that is zero.
        if simpler and simpler.named and simpler.beats(best) and (self.task.optimises or not best.solved):
            terms = simpler.named
            if not isinstance(terms, dict):
                terms = {x: getattr(terms, x) for x in ("Ki", "Kd") if np.any(getattr(self.settings.structure, x))}
            dropped = " and ".join(f"{name} = 0" for name, term in terms.items() if not np.any(term))
            return replace(simpler, lower_bound=self.knowledge.bound_below(simpler.value)).noting(f"It has {dropped}.")
        if obstacle and obstacle.caveat.settled_by_simpler and self.ruled_out:
            return replace(Candidate.impossible(self.request, obstacle.reason), discarded=best.discarded)
        return best

    def _climb(self, deadline: Deadline, *, met: bool) -> None:
        """Design each rung from the best of those before it, and start once more from the best of all."""
        search, controller, impossible = self.search, self.task.controller, 0
        in_response = not (self.request.reads_poles or self.request.reads_gain)
        rungs = controller.simpler_in_response() if met and in_response else controller.simpler()
        self.climbed, starts = True, min(self.settings.starts or RUNG_STARTS, RUNG_STARTS)
        brief = replace(
            self.settings, order=0, starts=starts, lower_bound=False, n_jobs=1, progress=False, callback=None
        )
        for place, rung in enumerate(rungs):
            if search.interrupted or deadline.expired or (self.simpler and not self.task.optimises):
                break
            time = deadline.share(RUNGS_SHARE / (len(rungs) - place))
            try:
                run = Run(
                    self.request, replace(brief, structure=rung, initial=self.simpler), time, on_models=self.on_models
                )
            except ValueError:  # it has no free gain, or none that makes the goal finite
                continue
            found = drive(run)
            search.interrupted |= found.account.stop == "interrupt"
            impossible += found.status == Status.INFEASIBLE or run.knowledge.obstacle is not None
            if found.solved and (self.simpler is None or found.beats(self.simpler)):
                self.simpler = found
        self.ruled_out = not met and impossible == len(rungs)
        if self.simpler is not None and self.knowledge.obstacle is None:
            seeded = replace(self.settings, initial=self.simpler).strategy(self.task, self.request.plants[0])
            search.start_from(cast(Array, seeded.initial), deadline)
