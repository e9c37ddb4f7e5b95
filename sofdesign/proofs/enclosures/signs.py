"""Show that every gain in a box leaves a pole beyond an edge, from the characteristic polynomial's coefficients.

Let it be a_0 s^n + a_1 s^(n-1) + ... If its roots are stable, a_0 a_k > 0 and a_k a_(k+1) > a_(k-1) a_(k+2). If they
have a damping of at least d, a_1^2 > 2 d^2 a_0 a_2. If they lie within a radius r, |a_k| <= C(n, k) r^k |a_0|.
Each is a quadratic form, which is nowhere positive on a box if it is not so on any pair of corners. Only these
conditions reach the poles that a growing gain sends to infinity.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from flint import fmpq, fmpq_poly

from ..._base import EPSILON, Array, Deadline
from ...analysis.region import Disc, Edge, HalfPlane
from ...plant.rational import rational
from ..exact import MOST_EXACT_STATES, Boundary
from ..family import Family
from .balls import TINY, Ball, joined
from .boxes import Boxes, changes, shares
from .outcome import BoxTest, Outcome
from .poles import EDGE_ERROR
from .pulled import Pulled

# Without exact arithmetic this many coefficients follow the first, and so that is the greatest relative degree.
LEADING = 8

# The edge for a level on the abscissa lies this much beyond it, relatively.
BEYOND_LEVEL = 1e-12

Form = tuple[int, int, float, int, int]  # (i, j, c, k, l) stands for a_i a_j - c a_k a_l


@dataclass(eq=False)
class SignTest(BoxTest):
    """The bound is infinite where a form that must be positive is not."""

    loop: Pulled
    edges: Sequence[Edge]

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array) -> Outcome:
        outcome = Outcome.silent(boxes, np.full(len(boxes), -np.inf), np.full(len(boxes), -np.inf), hints)
        table, forms = self._conditions
        if not forms:
            return outcome
        i, j, c, k, m = map(np.array, zip(*forms, strict=True))
        corners = table.mid @ boxes.products.mid
        middle = corners.mean(axis=2)
        owners, failed = np.nonzero(middle[:, i] * middle[:, j] < c * middle[:, k] * middle[:, m])
        i, j, c, k, m = (each[failed] for each in (i, j, c[:, None], k, m))
        first, second, third, fourth = (corners[owners, each] for each in (i, j, k, m))
        sizes = np.abs(first * second) + np.abs(c * third * fourth)
        moves = sum(
            changes(one) * np.abs(other).mean(axis=1, keepdims=True)
            for one, other in ((first, second), (second, first), (c * third, fourth), (fourth, c * third))
        )
        need = (
            moves
            / np.abs(middle[owners, i] * middle[owners, j] - c[:, 0] * middle[owners, k] * middle[owners, m])[:, None]
        )
        outcome.estimate[outcome.take_easiest(owners, need, shares(np.sqrt(sizes)))] = np.inf
        hopeful = np.flatnonzero((first * second <= c * third * fourth).all(axis=1))
        values = table[np.c_[i, j, k, m][hopeful]] @ boxes.products[owners[hopeful]]
        pairs = (
            values[:, 0, :, None] * values[:, 1, None] - (values[:, 2] * c[hopeful])[:, :, None] * values[:, 3, None]
        )
        outcome.lower[owners[hopeful][((pairs + pairs.swapaxes(1, 2)).high <= 0).all(axis=(1, 2))]] = np.inf
        return outcome

    @cached_property
    def _conditions(self) -> tuple[Ball, list[Form]]:
        """Return what multiplies each monomial in the coefficients of some polynomials, and the forms on those rows."""
        n, exact, forms = self.loop.order, self._exact(), []
        if exact is None and (self.loop.delays or len(self.loop.gains.monomials[-1]) > 2):
            return Ball.of(0.0), []
        tables = [
            self._leading() if exact is None else _rounded([[each[n - k] for each in exact] for k in range(n + 1)])
        ]
        count = tables[0].shape[0]
        for edge in dict.fromkeys(self.edges):
            if isinstance(edge, Disc):
                forms += [
                    (0, 0, (math.comb(n, k) * edge.offset**k) ** -2 * (1 - EDGE_ERROR), k, k)
                    for k in range(1, min(count, LEADING + 1))
                    if edge.offset**k > TINY
                ]
            if isinstance(edge, HalfPlane) and edge.turn.imag:
                forms += [(1, 1, 2 * edge.turn.imag**2 * (1 - EDGE_ERROR), 0, 2)] * (count > 2)
            elif isinstance(edge, HalfPlane) or (isinstance(edge, Disc) and exact is not None):
                disc, first = isinstance(edge, Disc), len(tables) * count
                offset = edge.offset if edge.offset == disc else edge.offset + EDGE_ERROR * abs(edge.offset)
                if exact is None:
                    tables.append(_shift(n, count, offset) @ tables[0])
                else:
                    columns = [Boundary(rational(offset), disc).coefficients(each, n)[::-1] for each in exact]
                    tables.append(_rounded(list(zip(*columns, strict=True))))
                forms += [(0, first + k, 0.0, 0, 0) for k in range(count)]
                forms += [(k, k + 1, 1.0, k - 1, k + 2) for k in range(first + 1, first + count - 2)]
        return joined(tables, 0), forms

    def _exact(self) -> list[fmpq_poly] | None:
        """Return the polynomial that multiplies each monomial, if the loop is small."""
        loop, gains = self.loop, self.loop.gains
        if (
            loop.order > MOST_EXACT_STATES
            or loop.delays
            or not gains.free.all()
            or loop.order != loop.plant.nx + gains.controller.order
        ):
            return None
        unlimited = replace(
            gains.controller, low=np.full(gains.free.shape, -np.inf), high=np.full(gains.free.shape, np.inf)
        )
        terms = Family(loop.plant, unlimited, ()).expansion(2 ** len(gains.free), Deadline(math.inf))
        return [terms.get(monomial, fmpq_poly([])) for monomial in gains.monomials] if terms else None

    def _leading(self) -> Ball:
        """Return the first coefficients from Markov's parameters. Where the pattern of zeros makes one zero, it is."""
        n, system, gains = self.loop.order, self.loop.system, self.loop.gains
        A, reached = system[:n, :n], system[:n, n:]
        markov, traces, power, own = [system[n:, n:]], [], A, [Ball.of(1.0)]
        for k in range(1, min(n, LEADING) + 1):  # Newton's identities give det(sI - A)
            markov.append(system[n:, :n] @ reached)
            traces.append(power[np.arange(n), np.arange(n)].sum(0))
            own.append(_convolved(own, traces)[-1] / -k)
            reached, power = A @ reached, power @ A

        def entry(i: int, j: int) -> list[Ball]:
            return [M[i, j] for M in markov]

        columns = [own]
        for monomial in gains.monomials[1:]:
            i, j = monomial[0], monomial[-1]
            minor = [-each for each in entry(i, i)]
            if i != j:
                straight, crossed = _convolved(entry(i, i), entry(j, j)), _convolved(entry(i, j), entry(j, i))
                minor = [one - other for one, other in zip(straight, crossed, strict=True)]
            columns.append(_convolved(own, minor))
        flat: Ball = joined([each.reshape(1) for each in itertools.chain(*columns)], 0)
        return flat.reshape(len(columns), -1).swapaxes(0, 1)


@dataclass(eq=False)
class LevelTest(BoxTest):
    """The same conditions, for the abscissa. They reach its optimum, where poles meet and each alone moves fast."""

    loop: Pulled
    _known: tuple[float, SignTest] | None = None

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array) -> Outcome:
        offset = level + BEYOND_LEVEL * abs(level)
        if self._known is None or self._known[0] != offset:
            self._known = offset, SignTest(self.loop, [Disc(offset) if self.loop.discrete else HalfPlane(offset)])
        outcome = self._known[1](boxes, poles, 0.0, hints)
        lower, estimate = (np.where(each > 0, offset, -np.inf) for each in outcome[:2])
        return outcome._replace(lower=lower, estimate=estimate)


def _rounded(rows: Sequence[Sequence[fmpq]]) -> Ball:
    """Round exact numbers; one that is too large becomes NaN."""
    exact = np.array(rows, dtype=object)
    mid = np.where(np.abs(exact) < fmpq(2) ** 500, exact, math.nan).astype(float)
    return Ball(mid, 2 * EPSILON * np.abs(mid) + TINY * (exact != 0))


def _convolved(one: Sequence[Ball], other: Sequence[Ball]) -> list[Ball]:
    """Multiply two series of one length."""
    return [sum((one[i] * other[k - i] for i in range(1, k + 1)), one[0] * other[k]) for k in range(len(one))]


def _shift(n: int, count: int, by: float) -> Ball:
    """Return the matrix that takes the first coefficients of chi(s) to those of chi(s + by)."""
    entries = [[math.comb(n - j, k - j) * by ** (k - j) if j <= k else 0.0 for j in range(count)] for k in range(count)]
    return Ball.of(np.array(entries), EDGE_ERROR)
