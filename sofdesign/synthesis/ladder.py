"""A run that also tries the simpler structures inside its own: lower orders, or a PID without Ki or Kd."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from .._base import Array, Deadline
from ..results.design import Design
from ..results.outcome import Status
from ..search.search import Search
from .run import STARTS_BEFORE_PROOFS, Run, infeasible

# Each simpler structure gets at most this many starts.
RUNG_STARTS = 4
# They get this share of the remaining time between them.
RUNGS_SHARE = 0.5


class Ladder(Run):
    """The rungs are climbed once, when the first starts have neither settled the request nor reached its bound."""

    climbed = False
    best: Design | None = None  # of the rungs
    ruled_out = False  # every rung is proved impossible

    def _steer(self, search: Search) -> None:
        super()._steer(search)
        unmet = not search.task.meets(search.ranked[0].best)
        due = len(search.trails) >= STARTS_BEFORE_PROOFS if unmet else self.task.optimises
        if due and not self.climbed and self.finding.reason is None and not search.finished():
            self._climb(search, search.deadline)
            if self.best is not None and not self.task.optimises:
                search.starts = len(search.trails)

    def _outcome(self, search: Search) -> Design:
        own = super()._outcome(search)
        if not (own.success or self.climbed or search.interrupted):
            self._climb(search, self.deadline)
            own = (self.best and self.verified(search)) or own
        best, obstacle = self.best, self.knowledge.obstacle
        # A lower order has been padded and searched on, but a PID cannot keep the states of a term that is zero.
        if best and best._named and (not own.success or (self.task.optimises and best._score < own._score)):
            structure = self.settings.structure
            terms = best.parameters or {x: getattr(best.pid, x) for x in ("Ki", "Kd") if np.any(getattr(structure, x))}
            dropped = " and ".join(f"{name} = 0" for name, term in terms.items() if not np.any(term))
            bound = self.knowledge.bound_below(best._score)
            own = replace(best, lower_bound=bound, options=self.options)._told(f"It has {dropped}.")
        elif obstacle and obstacle.caveat.settled_by_simpler and self.ruled_out:
            return infeasible(obstacle.reason, self.request, self.settings, self.deadline)
        return replace(own, elapsed=self.deadline.elapsed)

    def _climb(self, search: Search, deadline: Deadline) -> None:
        """Design each rung from the best of those before it, and start once more from the best of all."""
        self.climbed, rungs, impossible = True, self.task.controller.simpler(), 0
        starts = min(self.settings.starts or RUNG_STARTS, RUNG_STARTS)
        brief = replace(
            self.settings, order=0, starts=starts, lower_bound=False, n_jobs=1, progress=False, callback=None
        )
        for place, rung in enumerate(rungs):
            if search.interrupted or deadline.expired or (self.best and not self.task.optimises):
                break
            settings, time = (
                replace(brief, structure=rung, initial=self.best),
                deadline.share(RUNGS_SHARE / (len(rungs) - place)),
            )
            try:
                run = Run(self.request, settings, time, on_models=self.on_models)
            except ValueError:  # it has no free gain, or none that makes the goal finite
                continue
            design = run.design()
            search.interrupted |= run.interrupted
            impossible += design.status == Status.INFEASIBLE or run.knowledge.obstacle is not None
            if design.success and (self.best is None or design._score < self.best._score):
                self.best = design
        self.ruled_out = impossible == len(rungs)
        if self.best is not None and self.knowledge.obstacle is None:
            seeded = replace(self.settings, initial=self.best).strategy(self.task, self.request.plants[0])
            search.start_from(cast(Array, seeded.initial), deadline)
