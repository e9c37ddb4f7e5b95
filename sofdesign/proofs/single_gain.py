"""The exact set of values of a single free gain that stabilise."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from flint import fmpq, fmpq_poly

from .._base import Deadline
from .exact import PRECISION, hurwitz_minors, roots
from .family import Family


def intervals(families: Sequence[Family], deadline: Deadline) -> list[tuple[float, float]] | None:
    """Return the open intervals, cut to the gain's range, on which every family passes.

    Return None if time runs out, or if the loop is never well posed.
    A pole can cross a boundary only where an end coefficient, or the last Hurwitz minor, of the mapped polynomial
    vanishes. Between the real roots of these, one exact test decides the whole interval.
    """
    (middle,), (radius,), (sign,) = families[0].middles, families[0].radii, families[0].signs
    critical = [fmpq_poly([0, 1])] * abs(sign) if radius is None else [fmpq_poly([-(radius**2), 0, 1])]
    for family in families:
        terms = family.expansion(2, deadline)
        if terms is None:
            return None
        powers, n = [terms.get((0,) * k, fmpq_poly([])) for k in range(max(map(len, terms)) + 1)], family.degree
        critical.append(fmpq_poly([power[n] for power in powers]))
        for boundary in family.boundaries:
            columns = zip(*(boundary.coefficients(power, n) for power in powers), strict=True)
            coefficients = [fmpq_poly(list(column)) for column in columns]
            scale = math.lcm(*(int(c.denom()) for c in coefficients))
            minor = fmpq_poly([1]).numer()
            for minor in hurwitz_minors([(c * scale).numer() for c in coefficients]):  # noqa: B007 - the last is kept
                if deadline.expired:
                    return None
            critical += [coefficients[0], coefficients[-1], fmpq_poly(minor)]
    if any(polynomial == 0 for polynomial in critical):  # a necessary strict inequality fails for every gain
        return []
    if (ends := _real_roots([each(fmpq_poly([-middle, 1])) for each in critical], deadline)) is None:  # of the gain
        return None
    low, high = [end.low for end in ends], [end.high for end in ends]
    inner = [_simple_between(a, b) for a, b in zip(high, low[1:], strict=False)]
    samples = [low[0].floor() - 1, *inner, high[-1].ceil() + 1] if ends else [0]
    found = []
    for sample, span in zip(
        samples, itertools.pairwise([-math.inf, *(end.value for end in ends), math.inf]), strict=True
    ):
        if deadline.expired:
            return None
        offset = fmpq(sample) - middle
        allowed = sign * offset >= 0 if radius is None else abs(offset) <= radius
        if allowed and all(family.passes([offset]) for family in families):
            found.append(span)
    return found


class _Root(NamedTuple):
    low: fmpq
    high: fmpq
    value: float


def _real_roots(polynomials: list[fmpq_poly], deadline: Deadline) -> list[_Root] | None:
    """Return disjoint enclosures of all their real roots, in order; None if time runs out.

    Different irreducible factors share no root, so each is taken alone, and enough bits tell their roots apart.
    """
    factors = {str(factor): factor for each in deadline.during(polynomials) for factor, _ in each.factor()[1]}
    bits = PRECISION
    while True:
        real = [z.real for each in deadline.during(factors.values()) for z in roots(each, bits) if z.imag.is_zero()]
        if deadline.expired:
            return None
        ends = sorted(
            _Root(_exact(x.mid()) - _exact(x.rad()), _exact(x.mid()) + _exact(x.rad()), float(x)) for x in real
        )
        if all(one.high < other.low for one, other in itertools.pairwise(ends)):
            return ends
        bits *= 2


def _exact(number: object) -> fmpq:
    mantissa, exponent = number.man_exp()  # type: ignore[attr-defined]
    return fmpq(mantissa) * fmpq(2) ** int(exponent)


def _simple_between(low: fmpq, high: fmpq) -> fmpq:
    """Return a point strictly between two others, with few digits, which keeps the exact test cheap."""
    for bits in itertools.count(0, 8):
        point = fmpq(((low + high) * 2**bits / 2).floor(), 2**bits)
        if low < point < high:
            return point
    raise AssertionError
