"""What every test on boxes is asked, and answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base import Array, Deadline
from ...analysis.region import Disc, HalfPlane
from .boxes import Boxes, changes

# The edge for a level on the abscissa lies this much beyond it, relatively.
BEYOND_LEVEL = 1e-12


class Outcome(NamedTuple):
    """For each box. Only `lower` is proved: no gain in the box that stabilises the loop has a smaller value.

    `estimate` is a guess at the value at the centre. `need` says how many times too long each side is for the test to
    reach its level, and `shares` how far along to cut it. The halves of a box inherit its `hints`.
    """

    lower: Array
    estimate: Array
    need: Array
    shares: Array
    hints: Array

    @classmethod
    def silent(cls, boxes: Boxes, hints: Array) -> "Outcome":
        """Return an outcome that knows nothing, and expects no split to help."""
        lower, estimate = np.full((2, len(boxes)), -np.inf)
        return cls(lower, estimate, np.full(boxes.low.shape, np.inf), np.full(boxes.low.shape, 0.5), hints)

    def take_easiest(self, owners: Array, need: Array, shares: Array) -> Array:
        """Give each box the need and the shares of its easiest trial, and return the boxes that own any."""
        order = np.lexsort((effort(need), owners))
        rows, firsts = np.unique(owners[order], return_index=True)
        self.need[rows], self.shares[rows] = need[order[firsts]], shares[order[firsts]]
        return rows


class BoxTest(ABC):
    @abstractmethod
    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array, deadline: Deadline) -> Outcome:
        """Try to prove values above the level, given the poles at each centre."""


class RangeTest(BoxTest):
    """Positive where a far box lies outside the gains' ranges, or within other far boxes."""

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array, deadline: Deadline) -> Outcome:
        outcome = Outcome.silent(boxes, hints)
        if boxes.far.any():
            excesses = boxes.excesses()
            centre = excesses.mid.mean(axis=2)
            owners, broken = np.nonzero(centre > 0)
            need = changes(excesses.mid[owners, broken]) / centre[owners, broken, None]
            outcome.estimate[outcome.take_easiest(owners, need, np.full(need.shape, 0.5))] = np.inf
            outcome.lower[np.fmax.reduce(excesses.low.min(axis=2), axis=1) > 0] = np.inf
        return outcome


@dataclass(eq=False)
class AtLevel(BoxTest):
    """Bound the abscissa by a test that only says whether a pole is beyond an edge."""

    make: Callable[[HalfPlane | Disc], BoxTest]
    discrete: bool
    _known: tuple[float, BoxTest] | None = None

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array, deadline: Deadline) -> Outcome:
        offset = level + BEYOND_LEVEL * abs(level)
        if self._known is None or self._known[0] != offset:
            self._known = offset, self.make(Disc(offset) if self.discrete else HalfPlane(offset))
        outcome = self._known[1](boxes, poles, 0.0, hints, deadline)
        lower, estimate = (np.where(each > 0, offset, -np.inf) for each in outcome[:2])
        return outcome._replace(lower=lower, estimate=estimate)


def effort(need: Array) -> Array:
    """Return about how many splits a test needs."""
    return np.asarray(np.nan_to_num(np.log1p(need).sum(axis=-1), nan=np.inf, posinf=np.inf))
