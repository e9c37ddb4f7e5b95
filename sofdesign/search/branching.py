"""Branch and bound over a few gains."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base import EPSILON, Array, Deadline
from ..goals.request import Request
from ..plant.structures.controller import Controller
from ..proofs.enclosures.boxes import Boxes
from ..proofs.enclosures.gains import Gains
from ..proofs.enclosures.outcome import Outcome, effort
from .criteria import Criteria

# The search ends when its queue has this many bytes. Sorting and joining it take up to four times as many.
MOST_BYTES = 150e6
# A batch has at most this many boxes, and about that many operations.
LARGEST_BATCH, BATCH_WORK = 400, 2e7
# Each round takes this share of the queue, those with the least bounds.
ROUND_SHARE = 0.25
# Towards infinity, a box is split at most this many times more often than across.
LEAD = 2
# At most this many discarded boxes are kept for the picture.
MOST_DRAWN = 20_000
# The gap is closed with this share of it to spare, so that the user's own arithmetic agrees.
SPARE = 1e-6
REASONS = "a pole fails", "a bound fails", "no better than the result"
POLES, BOUND, OBJECTIVE = range(3)
OPEN = -1


class Queue(NamedTuple):
    """Boxes, each with the bound on its objective and a hint for each test."""

    boxes: Boxes
    lower: Array
    hints: Array

    def take(self, rows: Any) -> Queue:
        return Queue(self.boxes[rows], self.lower[rows], self.hints[rows])

    @classmethod
    def joined(cls, parts: Sequence[Queue]) -> Queue:
        boxes, lower, hints = zip(*parts, strict=True)
        return cls(Boxes.joined(boxes), np.concatenate(lower), np.concatenate(hints))


class Branching:
    """Each allowed gain is in a box of the queue, or in one that is proved to fail or to be no better than `_floor`.

    Making one raises ValueError if the request cannot be searched. `anchor` has some parameters, stabilising ones if
    any are known, and `best` is the objective of the best gain so far. Without a gap, only the poles count.
    """

    def __init__(self, request: Request, controller: Controller, anchor: Array, gap: float | None = None) -> None:
        self.gains, self.gap = Gains(replace(controller, shift=None), anchor), gap or 0.0
        self.criteria = Criteria(request, self.gains, poles_only=gap is None)
        boxes = Boxes.covering(self.gains)
        self.queue = Queue(
            boxes, np.full(len(boxes), -np.inf), np.full((len(boxes), len(self.criteria.all)), np.nan + 0j)
        )
        self.best = self._floor = math.inf
        self.examined, self._optimises = 0, bool(request.objectives) and gap is not None
        self._origin = request.origin
        self._gone: list[tuple[Boxes, Array]] = []
        self._undecided, self._room = boxes[:0], MOST_DRAWN * (boxes.low.shape[1] == 2)
        self._batch = int(np.clip(BATCH_WORK / self.criteria.work, 1, LARGEST_BATCH))

    @property
    def lower(self) -> float:
        """No allowed gain has a smaller objective. It is infinite if none meets the request."""
        return min(self._floor, float(self.queue.lower.min(initial=math.inf)))

    @property
    def cutoff(self) -> float:
        """The bound that closes the gap. A spectral radius is judged by its distance from 1 too."""
        room = min(abs(self.best), abs(self.best - self._origin))
        return self.best - self.gap * room * (1 - SPARE) if self.best < math.inf else math.inf

    @property
    def full(self) -> bool:
        boxes, lower, hints = self.queue
        return 4 * boxes.low.nbytes + lower.nbytes + hints.nbytes > MOST_BYTES

    @property
    def discarded(self) -> dict[str, Array]:
        """With two gains, the outlines of the boxes that were ruled out, for each reason."""
        outlines = {
            reason: [boxes[reasons == code].outlines() for boxes, reasons in self._gone]
            for code, reason in enumerate(REASONS)
        }
        return {reason: np.concatenate(each) for reason, each in outlines.items() if sum(map(len, each))}

    def rule_out(self) -> None:
        """Take note that another proof has left no gain."""
        self.queue = self.queue.take(np.s_[:0])

    def evidence(self) -> str:
        """Say what a search that has neither a gain nor a proof has seen."""
        left = Boxes.joined([self.queue.boxes, self._undecided])
        names = np.array(self.gains.controller.names)[self.gains.free]
        deepest = left[[left.depth.sum(axis=1).argmax()]].centres[0]
        place = ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, deepest, strict=True))
        return (
            f"Branch and bound tested {self.examined:,} boxes of gains and found none that passes. It ruled out every "
            f"gain but those in {len(left):,} box{'es' * (len(left) > 1)}, the smallest near {place}; that is no proof."
        )

    @np.errstate(all="ignore")  # a test that meets inf or NaN keeps its box
    def run(self, offer: Callable[[Array], float], deadline: Deadline, most: float = math.inf) -> None:
        """Test up to about `most` boxes. `offer` takes promising parameters, and returns the best objective yet."""

        def going() -> bool:
            return (self._optimises or self.best == math.inf) and self.examined < most and not deadline.expired

        while len(self.queue.lower) and not self.full and going():
            order = np.argsort(self.queue.lower, kind="stable")
            halves, done = [], 0
            try:
                while done < ROUND_SHARE * len(order) and going():
                    halves.append(self._step(self.queue.take(order[done : done + self._batch]), offer, deadline))
                    done += self._batch
            finally:
                self.queue = Queue.joined([self.queue.take(np.sort(order[done:])), *halves])

    def _step(self, batch: Queue, offer: Callable[[Array], float], deadline: Deadline) -> Queue:
        """Test some boxes, and return the halves of those that are left."""
        trial = _Trial(batch, self.cutoff)
        tested = np.flatnonzero(trial.reasons == OPEN)
        self.examined += len(tested)
        poles = [each.poles(batch.boxes.centres[tested], deadline) for each in self.criteria.centres]
        for column, (test, place, limit, weight, on_poles) in enumerate(self.criteria.all):
            rows, level = np.flatnonzero(trial.reasons == OPEN), self.cutoff / weight if limit is None else limit
            with suppress(np.linalg.LinAlgError):
                if len(rows) and level < math.inf:
                    own = poles[place][np.searchsorted(tested, rows)]
                    outcome = test(batch.boxes[rows], own, level, batch.hints[rows, column], deadline)
                    batch.hints[rows, column] = outcome.hints
                    trial.plan(rows, outcome, level)
                    if limit is None:
                        trial.raise_bounds(rows, outcome, weight)
                    else:
                        trial.constrain(rows, outcome, limit, POLES if on_poles else BOUND)
        left = trial.reasons == OPEN
        if len(hopeful := np.flatnonzero(left & trial.allowed & (trial.value < self.best))):
            centre = batch.boxes.centres[hopeful[trial.value[hopeful].argmin()]]
            self.best = min(self.best, offer(self.gains.parameters(centre)))
        self._floor = min(self._floor, float(batch.lower[trial.reasons == OBJECTIVE].min(initial=math.inf)))
        if self._room > 0:
            self._room -= int((~left).sum())
            self._gone.append((batch.boxes[~left], trial.reasons[~left]))
        return self._split(batch.take(left), trial.need[left], trial.shares[left])

    def _split(self, left: Queue, need: Array, shares: Array) -> Queue:
        """Cut each box across its neediest side; among equals, the one that was cut least."""
        boxes, cuts = left.boxes, left.boxes.cuts(shares)
        ahead = boxes.endless & (boxes.depth > boxes.depth.min(axis=1, keepdims=True) + LEAD)
        axes = np.lexsort((boxes.depth, -need, ahead, np.isnan(cuts)))[:, 0]
        stuck = np.isnan(cuts).all(axis=1)
        self._floor = min(self._floor, float(left.lower[stuck].min(initial=math.inf)))
        if stuck.any() and len(self._undecided) < MOST_DRAWN:
            self._undecided = Boxes.joined([self._undecided, boxes[stuck]])
        boxes, lower, hints = left.take(~stuck)
        return Queue(boxes.halves(axes[~stuck], cuts[~stuck]), np.tile(lower, 2), np.tile(hints, (2, 1)))


class _Trial:
    """What the tests have said of a batch. `allowed` and `value` are guesses about the centres."""

    def __init__(self, batch: Queue, cutoff: float) -> None:
        self.lower, self.cutoff, shape = batch.lower, cutoff, batch.boxes.low.shape
        self.reasons = np.where(batch.lower >= cutoff, OBJECTIVE, OPEN)
        self.allowed, self.value = np.ones(shape[0], bool), np.full(shape[0], -np.inf)
        self.need, self.shares, self._effort = np.zeros(shape), np.full(shape, 0.5), np.full(shape[0], np.inf)

    def plan(self, rows: Array, outcome: Outcome, level: float) -> None:
        """Split for the easiest test that the centre fails; if it fails none, for the last that has an opinion."""
        own = effort(outcome.need)
        cost = np.where(outcome.estimate > level, own, np.inf)
        leads = (cost <= self._effort[rows]) & (own < np.inf)
        rows = rows[leads]
        self.need[rows], self.shares[rows], self._effort[rows] = outcome.need[leads], outcome.shares[leads], cost[leads]

    def raise_bounds(self, rows: Array, outcome: Outcome, weight: float) -> None:
        bound = outcome.lower * weight
        self.lower[rows] = np.fmax(self.lower[rows], bound - EPSILON * np.abs(bound))
        self.value[rows] = np.fmax(self.value[rows], weight * outcome.estimate)
        self.reasons[rows[self.lower[rows] >= self.cutoff]] = OBJECTIVE

    def constrain(self, rows: Array, outcome: Outcome, limit: float, reason: int) -> None:
        self.allowed[rows[outcome.estimate > limit]] = False
        self.reasons[rows[outcome.lower > limit]] = reason
