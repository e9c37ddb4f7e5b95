"""Show that every gain in a box leaves a pole beyond an edge, from the characteristic polynomial's coefficients.

Let it be a_0 s^n + a_1 s^(n-1) + ... If its roots are stable, a_0 a_k > 0 and a_k a_(k+1) > a_(k-1) a_(k+2). If they
have a damping of at least d, a_1^2 > 2 d^2 a_0 a_2. If they lie within a radius r, |a_k| <= C(n, k) r^k |a_0|.
Each is a quadratic form, which is nowhere positive on a box if it is not so on any pair of corners. Only these
conditions reach the poles that a growing gain sends to infinity.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..._base import Array, Deadline
from ...analysis.region import Disc, Edge, HalfPlane
from .balls import TINY, Ball, joined
from .boxes import Boxes, changes, shares
from .outcome import BoxTest, Outcome
from .poles import EDGE_ERROR
from .polynomial import LEADING, Polynomial

Form = tuple[int, int, float, int, int]  # (i, j, c, k, m) stands for a_i a_j - c a_k a_m


class SignTest(BoxTest):
    """The bound is infinite where a form that must be positive is not."""

    def __init__(self, polynomial: Polynomial, edges: Sequence[Edge]) -> None:
        self.polynomial, self.edges = polynomial, edges

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array, deadline: Deadline) -> Outcome:
        outcome, (table, forms) = Outcome.silent(boxes, hints), self._conditions
        if not forms:
            return outcome
        i, j, c, k, m = map(np.array, zip(*forms, strict=True))
        corners = table.mid @ boxes.products.mid
        middle = corners.mean(axis=2)
        shortfall = c * middle[:, k] * middle[:, m] - middle[:, i] * middle[:, j]
        owners, failed = np.nonzero(shortfall > 0)
        rows, c = np.c_[i, j, k, m][failed], c[failed, None]
        first, second, third, fourth = np.moveaxis(corners[owners[:, None], rows], 1, 0)
        products = (first, second), (second, first), (c * third, fourth), (fourth, c * third)
        moves = sum(changes(one) * np.abs(other).mean(axis=1, keepdims=True) for one, other in products)
        cuts = shares(np.sqrt(np.abs(first * second) + np.abs(c * third * fourth)))
        outcome.estimate[outcome.take_easiest(owners, moves / shortfall[owners, failed, None], cuts)] = np.inf
        hopeful = (first * second <= c * third * fourth).all(axis=1)
        a = table[rows[hopeful]] @ boxes.products[owners[hopeful]]
        pairs = a[:, 0, :, None] * a[:, 1, None] - (a[:, 2] * c[hopeful])[:, :, None] * a[:, 3, None]
        outcome.lower[owners[hopeful][nowhere_positive(pairs)]] = np.inf
        return outcome

    @cached_property
    def _conditions(self) -> tuple[Ball, list[Form]]:
        """Return the coefficients of some polynomials, one under another, and the forms on those rows."""
        if (plain := self.polynomial.plain) is None:
            return Ball.of(0.0), []
        n, count, tables, forms = self.polynomial.loop.order, plain.shape[0], [plain], list[Form]()
        for edge in self.edges:
            if isinstance(edge, Disc):
                sizes = {k: math.comb(n, k) * edge.offset**k for k in range(1, min(count, LEADING + 1))}
                forms += [(0, 0, (1 - EDGE_ERROR) / size**2, k, k) for k, size in sizes.items() if size > TINY]
            if isinstance(edge, HalfPlane) and edge.turn.imag and count > 2:
                forms.append((1, 1, 2 * edge.turn.imag**2 * (1 - EDGE_ERROR), 0, 2))
            if (mapped := self.polynomial.mapped(edge)) is not None:
                first = len(tables) * count
                tables.append(mapped)
                forms += [(0, first + k, 0.0, 0, 0) for k in range(count)]
                forms += [(k, k + 1, 1.0, k - 1, k + 2) for k in range(first + 1, first + count - 2)]
        return joined(tables, 0), forms


def nowhere_positive(pairs: Ball) -> Array:
    """Judge quadratic forms by their values on each pair of corners, which the last two axes hold."""
    return np.asarray(((pairs + pairs.swapaxes(-1, -2)).high <= 0).all(axis=(-2, -1)))
