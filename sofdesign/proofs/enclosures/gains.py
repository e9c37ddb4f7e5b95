"""A structure's free gains, each of which multiplies one signal into another."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import EPSILON, Array
from ...plant.structures.controller import Controller
from ..family import Monomial, Support, meet, support
from .balls import ROUNDING, Ball, joined


@dataclass(frozen=True, eq=False)
class Gains:
    """The controllers ``K = offset + left @ diag(p) @ right``. `free` says which of the structure's gains p holds.

    Norms are computed around the `anchor`, some parameters that stabilise the loop if any are known. Around an
    open loop, large terms would cancel near its poles on the axis.
    """

    controller: Controller
    anchor: Array

    @cached_property
    def free(self) -> Array:
        """A gain that a necessary condition fixes is left out. Other conditions are ignored, which only adds gains."""
        return np.asarray(self.controller.span.any(axis=1) | self.controller.narrowed)

    @cached_property
    def ends(self) -> Array:
        return np.array([self.controller.low, self.controller.high])[:, self.free]

    def parameters(self, p: Array) -> Array:
        whole = np.tile(self.controller.origin, (*p.shape[:-1], 1))
        whole[..., self.free] = p
        return whole

    def gain(self, p: Array) -> Ball:
        K = self.controller
        return (Ball.of(np.moveaxis(K.directions, 0, 2), EPSILON) * self.parameters(p)).sum(2) + Ball.of(
            K.offset, EPSILON
        )

    @cached_property
    def from_anchor(self) -> Ball:
        """The matrix that takes the monomials of p to those of p less the anchor."""
        start, each = -self.anchor[self.free], list(map(set, self.monomials))
        return Ball.of(
            np.array([[start[list(one - other)].prod() * (other <= one) for other in each] for one in each]), ROUNDING
        )

    @cached_property
    def _supports(self) -> list[Support]:
        return list(map(support, self.controller.directions[self.free]))

    @property
    def separable(self) -> bool:
        """Whether each gain acts within one row or one column of K."""
        return self.controller.affine and all(1 in map(len, each) for each in self._supports)

    @cached_property
    def factors(self) -> tuple[Ball, Ball]:
        pairs = [
            (M.any(axis=1), M.sum(axis=0)) if len(rows) == 1 else (M.sum(axis=1), M.any(axis=0))
            for M, (rows, _) in zip(self.controller.directions[self.free], self._supports, strict=True)
        ]
        left, right = (Ball.of(np.array(side, dtype=float), EPSILON) for side in zip(*pairs, strict=True))
        return left.swapaxes(0, 1), right

    @cached_property
    def monomials(self) -> list[Monomial]:
        """The products of gains that can occur, shortest first."""
        supports, count = self._supports, len(self._supports)
        subsets = (each for size in range(count + 1) for each in itertools.combinations(range(count), size))
        return [
            each for each in subsets if all(meet(supports[i], supports[j]) for i, j in itertools.combinations(each, 2))
        ]

    @cached_property
    def square(self) -> bool:
        """Whether the gains are the entries of a 2 by 2 block, whose products occur only as its determinant."""
        directions = self.controller.exact()[1][self.free]
        entries = (directions != 0).sum() == (directions == 1).sum() == 4 == len(directions)
        return bool(entries) and self.monomials[5:] == [(0, 3), (1, 2)]

    @cached_property
    def groups(self) -> list[list[int]]:
        """Sets of gains that can grow together along a ray, as the loop is affine in each set, or is `square`."""
        groups: list[list[int]] = []
        for i, own in enumerate(self._supports):
            apart = (each for each in groups if self.square or not any(meet(own, self._supports[j]) for j in each))
            home = next(apart, [])
            groups += [] if home else [home]
            home.append(i)
        return groups

    @cached_property
    def _expansions(self) -> list[tuple[Array, Array, Array]]:
        """Leibniz's formula for the minors of each size: its terms' rows and columns, and their signs in each minor."""
        found = []
        for size, group in itertools.groupby(self.monomials[1:], len):
            subsets, orders = np.array(list(group)), np.array(list(itertools.permutations(range(size))))
            signs = np.linalg.det(-np.eye(size)[orders]).round()
            rows, columns = np.repeat(subsets, len(orders), axis=0), subsets[:, orders].reshape(-1, size)
            found.append((rows, columns, np.kron(np.eye(len(subsets)), signs[:, None])))
        return found

    def coefficients(self, M22: Any, change: Any = None) -> tuple[Any, Any]:
        """Return what multiplies each monomial in det(I - P M22), and its derivative as M22 moves along `change`.

        The matrices are stacked, and are balls or plain.
        """
        values, slopes = [np.ones((M22.shape[0], 1))], [np.zeros((M22.shape[0], 1))]
        for rows, columns, signs in self._expansions:
            entries, moves = M22[:, rows, columns], None if change is None else change[:, rows, columns]
            value, slope = entries[..., 0], None if moves is None else moves[..., 0]
            for i in range(1, rows.shape[1]):
                slope = None if moves is None else slope * entries[..., i] + value * moves[..., i]
                value = value * entries[..., i]
            values.append(value @ signs)
            slopes += [] if slope is None else [slope @ signs]
        return joined(values, 1), joined(slopes, 1)
