"""The characteristic polynomial's coefficients, highest first, with a column for each product of gains."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from flint import fmpq, fmpq_poly

from ..._base import EPSILON, Deadline
from ...analysis.region import Disc, Edge, HalfPlane, stability_edge
from ...plant.rational import rational
from ..exact import MOST_EXACT_STATES, Boundary
from ..family import Family
from .balls import TINY, Ball, joined
from .poles import EDGE_ERROR
from .pulled import Pulled

# Without exact arithmetic this many coefficients follow the first, and so that is the greatest relative degree.
LEADING = 8


@dataclass(eq=False)
class Polynomial:
    """A small loop has all its coefficients, from exact arithmetic, and a large one has the first few."""

    loop: Pulled

    @cached_property
    def plain(self) -> Ball | None:
        if self._exact is not None:
            return _rounded([[each[k] for each in self._exact] for k in reversed(range(self.loop.order + 1))])
        return None if self.loop.delays or len(self.loop.gains.monomials[-1]) > 2 else self._leading()

    def mapped(self, edge: Edge) -> Ball | None:
        """Return those of a polynomial that is stable wherever the poles are within the edge, if there is one."""
        n, disc = self.loop.order, isinstance(edge, Disc)
        if self.plain is None or not (isinstance(edge, Disc) or (isinstance(edge, HalfPlane) and not edge.turn.imag)):
            return None
        strict = edge == stability_edge(self.loop.discrete)  # any other edge belongs to its region
        offset = edge.offset + EDGE_ERROR * abs(edge.offset) * (not strict)
        if self._exact is None:
            return None if disc else _shift(n, self.plain.shape[0], offset) @ self.plain
        columns = [Boundary(rational(offset), disc).coefficients(each, n)[::-1] for each in self._exact]
        return _rounded(list(zip(*columns, strict=True)))

    @cached_property
    def _exact(self) -> list[fmpq_poly] | None:
        loop, gains, endless = self.loop, self.loop.gains, np.full(self.loop.gains.free.shape, np.inf)
        whole = gains.free.all() and loop.order == loop.plant.nx + gains.controller.order and not loop.delays
        if loop.order > MOST_EXACT_STATES or not whole:
            return None
        family = Family(loop.plant, replace(gains.controller, low=-endless, high=endless), ())
        terms = family.expansion(2 ** len(endless), Deadline(math.inf))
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
