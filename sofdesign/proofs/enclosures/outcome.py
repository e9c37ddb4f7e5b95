"""What every test on boxes is asked, and answers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..._base import Array
from .boxes import Boxes, changes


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
    def silent(cls, boxes: Boxes, lower: Array, estimate: Array, hints: Array) -> "Outcome":
        """Return an outcome that expects no split to help."""
        return cls(lower, estimate, np.full(boxes.low.shape, np.inf), np.full(boxes.low.shape, 0.5), hints)

    def take_easiest(self, owners: Array, need: Array, shares: Array) -> Array:
        """Give each box the need and the shares of its easiest trial, and return the boxes that own any."""
        order = np.lexsort((effort(need), owners))
        rows, firsts = np.unique(owners[order], return_index=True)
        self.need[rows], self.shares[rows] = need[order[firsts]], shares[order[firsts]]
        return rows


class BoxTest(ABC):
    @abstractmethod
    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array) -> Outcome:
        """Try to prove values above the level, given the poles at each centre."""


class RangeTest(BoxTest):
    """Positive where a far box lies outside the gains' ranges, or within other far boxes."""

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array) -> Outcome:
        if not boxes.far.any():
            return Outcome.silent(boxes, np.full(len(boxes), -np.inf), np.full(len(boxes), -np.inf), hints)
        excesses, rows = boxes.excesses(), np.arange(len(boxes))
        centre = np.nan_to_num(excesses.mid.mean(axis=2), nan=-np.inf)
        need = np.where(centre[..., None] > 0, changes(excesses.mid) / centre[..., None], np.inf)
        outcome = Outcome.silent(boxes, np.fmax.reduce(excesses.low.min(axis=2), axis=1), centre.max(axis=1), hints)
        return outcome._replace(need=need[rows, effort(need).argmin(axis=1)])


def effort(need: Array) -> Array:
    """Return about how many splits a test needs."""
    return np.asarray(np.nan_to_num(np.log1p(need).sum(axis=-1), nan=np.inf, posinf=np.inf))
