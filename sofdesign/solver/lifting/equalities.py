"""Quadratic equalities, which a problem states as pairs of opposite 1 x 1 blocks.

Such a pair leaves the iterate a tube as thin as the barrier's weight. An arc soon leaves it, so each trial step is
brought back by Newton's method.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np

from ..._base import Array
from ..problem import QMIProblem

# Two blocks are opposite if they agree to this many digits.
DIGITS = 12
NEWTON_STEPS = 3


class Equalities(NamedTuple):
    """The terms ``linear @ x + x' quadratic x`` of each, in working units."""

    linear: Array
    quadratic: Array

    @classmethod
    def of(cls, problem: QMIProblem, units: Array) -> Equalities | None:
        blocks = [block for block in problem.blocks if block.constant.shape[-1] == 1 and block.quadratic.any()]
        n, d = len(units), max((len(block.quadratic) for block in blocks), default=0)
        seen, found = set[bytes](), []
        for block in blocks:
            count, spare = block.constant.size, (0, d - len(block.quadratic))
            products = np.pad(block.quadratic.reshape(*block.quadratic.shape[:2], count), (spare, spare, (0, 0)))
            columns = block.linear.reshape(n, count), products.reshape(-1, count), block.constant.ravel()
            for row in np.vstack(columns).T:
                key = (row / (np.abs(row).max() or 1.0)).round(DIGITS) + 0.0
                found += [row] * ((0.0 - key).tobytes() in seen)
                seen.add(key.tobytes())
        if not found:
            return None
        rows = np.array(found) * np.r_[units, np.outer(units[:d], units[:d]).ravel(), 0]
        rows /= np.abs(rows).max(axis=1, keepdims=True)
        return cls(rows[:, :n], rows[:, n:-1].reshape(-1, d, d))

    def slopes(self, x: Array) -> Array:
        slopes, d = self.linear.copy(), self.quadratic.shape[1]
        slopes[:, :d] += 2 * self.quadratic.dot(x[:d])
        return slopes

    def bend(self, dx: Array) -> Array:
        head = dx[: self.quadratic.shape[1]]
        return cast(Array, self.quadratic.dot(head).dot(head))

    def correction(self, x: Array, normals: Array, step: Array, tangent: Array) -> Array:
        """Return the move along `normals` that leaves the step only the second-order terms of its tangent."""
        move, slopes, wanted = np.zeros(len(x)), self.slopes(x), self.bend(tangent)
        for _ in range(NEWTON_STEPS):
            error = slopes.dot(move) + self.bend(step + move) - wanted
            if np.isfinite(error).all():
                move -= np.linalg.lstsq(self.slopes(x + step + move).dot(normals.T), error)[0].dot(normals)
        return move
