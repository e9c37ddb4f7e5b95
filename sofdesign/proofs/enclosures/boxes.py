"""Boxes of gains, in coordinates that stay well behaved as the gains grow."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..._base import Array
from .balls import ROUNDING, Ball, joined
from .gains import Gains

# No side gets shorter than this share of its ends, or that share of its first length.
SHORTEST, SMALLEST = 1e-13, 1e-30
# A cut leaves at least this share of a side on either hand.
LEAST_SHARE = 1 / 32
# A picture shows a side that reaches infinity out to this share of its h.
HORIZON = 1e-4
FIELDS = ("low", "high", "far", "depth")

Side = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Boxes:
    """Each row is a box, and each column a coordinate that runs from `low` to `high`. `depth` counts its splits.

    Where `far` is 0 throughout, the coordinates are the gains. In each group, one gain may be far: it is ``far / h``,
    where h is its coordinate, and the group's other gains are their coordinates over h. So h = 0 stands for infinity.
    In a 2 by 2 block, the coordinate opposite to the far gain is its Schur complement, which follows the thin layer
    where a large K is nearly singular. A gain is far only while it is its group's largest, in units of `reach`,
    and beyond 1.
    """

    gains: Gains
    reach: Array
    low: Array
    high: Array
    far: Array
    depth: Array

    @classmethod
    def covering(cls, gains: Gains) -> Boxes:
        """Cover the gains' ranges. Up to two bounded gains, or one that is alone in its group, are never far."""
        (low, high), units = gains.ends, np.abs(gains.controller.span[gains.free]).max(axis=1, initial=0)
        reach, pieces = np.maximum(np.where(units, units, 1.0), 2 * np.abs(np.clip(0, low, high))), []
        for group in gains.groups:
            if np.isfinite(high - low)[group].all() and (len(group) == 1 or len(low) <= 2):
                reach[group] = np.inf
            pieces.append(list(_pieces(gains, group, reach)))
        sides = np.array(
            [
                [own[i] for i in range(len(low))]
                for own in (reduce(dict.__or__, each) for each in itertools.product(*pieces))
            ]
        )
        return cls(gains, reach, sides[..., 0], sides[..., 1], sides[..., 2], np.zeros(sides.shape[:2], np.int16))

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, rows: Any) -> Boxes:
        return replace(self, **{key: getattr(self, key)[rows] for key in FIELDS})

    @classmethod
    def joined(cls, parts: Sequence[Boxes]) -> Boxes:
        whole: Any = {key: np.concatenate([getattr(part, key) for part in parts]) for key in FIELDS}
        return replace(parts[0], **whole)

    @cached_property
    def centres(self) -> Array:
        return self.at((self.low + self.high)[:, None] / 2)[:, 0]

    @property
    def corners(self) -> Array:
        """Each box's corners. Side i is at its upper end where bit i of the corner's place is set."""
        count = self.low.shape[1]
        upper = np.arange(2**count)[:, None] >> np.arange(count) & 1
        return np.where(upper, self.high[:, None], self.low[:, None])

    @property
    def endless(self) -> Array:
        """Which sides reach to infinity."""
        return np.asarray((self.far != 0) & (self.low == 0))

    def outlines(self) -> Array:
        """Return the gains at the corners of two-sided boxes, in order around each. Infinity is brought near."""
        corners = self.corners[:, [0, 1, 3, 2]]
        return self.at(np.where((self.far[:, None] != 0) & (corners == 0), HORIZON * self.high[:, None], corners))

    def at(self, coordinates: Array) -> Array:
        """Return the gains at some coordinates of each box."""
        p, h = self._homogeneous(coordinates)
        return np.asarray(p.mid / h)

    def _homogeneous(self, coordinates: Array) -> tuple[Ball, Array]:
        """Return each gain as p / h, where h is its group's."""
        far, h = self.far[:, None], np.ones(coordinates.shape)
        for group in self.gains.groups:
            h[..., group] = np.where(far, coordinates, 1.0)[..., group].prod(axis=2, keepdims=True)
        p = Ball.of(np.where(far, far, coordinates))
        if self.gains.square:
            opposite = far[..., ::-1]
            whole = p * h + p[..., [1, 0, 0, 1]] * p[..., [2, 3, 3, 2]] / np.where(opposite, opposite, 1.0)
            p = Ball(np.where(opposite, whole.mid, p.mid), np.where(opposite, whole.radius, p.radius))
        return p, h

    @cached_property
    def products(self) -> Ball:
        """Each monomial at each corner, times every h. Within a box they are a positive combination of these."""
        corners, gains = self.corners, self.gains
        (p, h), rows = self._homogeneous(corners), []
        for monomial in gains.monomials:
            factors = [p[..., i] for i in monomial]
            if gains.square and len(monomial) == 2:  # the far gain times its complement is the whole determinant
                own = np.where(self.far[:, None], self.far[:, None], corners)[..., monomial]
                elsewhere = np.count_nonzero(np.delete(self.far, monomial, 1), axis=1, keepdims=True)
                factors = [Ball.of(own[..., 0]), Ball.of(np.where(elsewhere, 0.0, own[..., 1]))]
            factors += [Ball.of(h[..., group[0]]) for group in gains.groups if not {*group} & {*monomial}]
            rows.append(reduce(Ball.__mul__, factors)[:, None])
        return joined(rows, 1)

    @cached_property
    def anchored(self) -> Ball:
        """`products`, for the gains counted from the anchor."""
        return self.gains.from_anchor @ self.products

    def excesses(self) -> Ball:
        """Return, at each corner, some amounts that are positive only where the box holds no gain of its own."""
        (p, h), (low, high) = self._homogeneous(self.corners), self.gains.ends
        parts: list[Ball] = [Ball.of(h) * low - p, p - Ball.of(h) * high, p - self.reach, -p - self.reach]
        return joined([part.swapaxes(1, 2) for part in parts], 1)

    def cuts(self, shares: Array) -> Array:
        """Return the coordinates at these shares of each side; NaN where it is too short to be split."""
        lengths, shares = self.high - self.low, np.where(self.endless, 0.0, shares)
        cuts = self.low + np.clip(np.nan_to_num(shares, nan=0.5), LEAST_SHARE, 1 - LEAST_SHARE) * lengths
        return np.where((lengths > SHORTEST * np.abs(cuts)) & (self.depth < -math.log2(SMALLEST)), cuts, np.nan)

    def halves(self, axes: Array, cuts: Array) -> Boxes:
        """Split each box across one axis; the first halves come first."""
        chosen = np.arange(self.low.shape[1]) == axes[:, None]
        first = replace(self, high=np.where(chosen, cuts, self.high), depth=self.depth + chosen)
        return Boxes.joined([first, replace(first, low=np.where(chosen, cuts, self.low), high=self.high)])


def _pieces(gains: Gains, group: list[int], reach: Array) -> Iterator[dict[int, Side]]:
    """Yield a group's sides where no gain is far, and then where each is, towards each of its ends."""
    low, high = np.clip(gains.ends, -reach, reach)
    yield {i: (low[i], high[i], 0.0) for i in group}
    for i, end in [(j, end) for j in group for end in gains.ends[:, j] if abs(end) > reach[j]]:
        sides = {j: (min(low[j], 0.0), max(high[j], 0.0), 0.0) for j in group}
        if gains.square:
            limit = np.abs(gains.ends).max(axis=0)
            most = (limit[3 - i] + min(limit[i ^ 1] * reach[i ^ 2], limit[i ^ 2] * reach[i ^ 1]) / reach[i]) * (
                1 + ROUNDING
            )
            sides[3 - i] = -most, most, 0.0
        yield sides | {i: (reach[i] / abs(end) * (1 - ROUNDING), 1.0, math.copysign(reach[i], end))}


def faces(values: Array) -> Iterator[tuple[Array, Array]]:
    """For each side, yield the values at its lower corners and at its upper ones. The last axis has the corners."""
    for i in range(values.shape[-1].bit_length() - 1):
        split = values.reshape(*values.shape[:-1], values.shape[-1] >> i + 1, 2, 2**i)
        yield split[..., 0, :], split[..., 1, :]


def changes(values: Array) -> Array:
    """Return half the mean size of the change along each coordinate, in place of the corners."""
    return np.stack([np.abs(upper - lower).mean(axis=(-2, -1)) / 2 for lower, upper in faces(values)], axis=-1)


def shares(sizes: Array) -> Array:
    """Return how far along each side something affine with these sizes at the corners has their geometric mean."""
    means = [np.sqrt([face.mean(axis=(-2, -1)) for face in pair]) for pair in faces(sizes)]
    return np.stack([lower / (lower + upper) for lower, upper in means], axis=-1)
