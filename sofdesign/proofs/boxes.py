"""Branch and bound over a box of a few gains, on exact Bernstein bounds of the Routh-Hurwitz conditions.

A polynomial lies between its least and greatest Bernstein coefficient on a box. So where one of the conditions has
no positive coefficient, no gain in that box is stable. All coefficients are whole numbers, and nothing is rounded.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any, Literal, cast

import numpy as np
from flint import fmpq, fmpz_mpoly_ctx

from .._base import Array, Deadline
from .exact import hurwitz_minors
from .family import Family

MOST_GAINS = 4
# A condition with more Bernstein coefficients than this is left out, which only weakens the test.
MOST_COEFFICIENTS = 5000
# The search gives up after splitting this many coefficients, a few seconds' work, so that its outcome does not
# depend on the clock; or at boxes this many halvings deep, which close in on a marginally stable gain.
MOST_WORK, MOST_DEPTH = 4e6, 150


def search_box(families: Sequence[Family], deadline: Deadline) -> Array | Literal["empty"] | None:
    """Return "empty" if no parameters within their limits pass, some that do pass, or None if undecided."""
    limit = cast(list[fmpq], families[0].radii)
    conditions = [_bernstein(c, len(limit)) for family in families for c in _conditions(family, deadline)]
    queue, work = deque([([fmpq()] * len(limit), [fmpq(1)] * len(limit), conditions)]), 0
    while queue:
        corner, sides, conditions = queue.popleft()
        if any(condition.max() <= 0 for condition in conditions):
            continue
        conditions = [condition for condition in conditions if condition.min() <= 0]
        work += 100 + sum(condition.size for condition in conditions)
        witness = _passing_corner(conditions, len(limit))
        if witness is not None:
            point = [(2 * (a + b * w) - 1) * c for a, b, w, c in zip(corner, sides, witness, limit, strict=True)]
            if all(family.passes(point) for family in families):
                return np.array(
                    [float(value + middle) for value, middle in zip(point, families[0].middles, strict=True)]
                )
        if not conditions or deadline.expired or work > MOST_WORK or math.prod(sides) < fmpq(1, 2**MOST_DEPTH):
            return None
        axis = _steepest(conditions)
        sides = [side / 2 if i == axis else side for i, side in enumerate(sides)]
        lower, upper = zip(*(_halves(condition, axis) for condition in conditions), strict=True)
        queue.append((corner, sides, list(lower)))
        queue.append(([a + sides[i] if i == axis else a for i, a in enumerate(corner)], sides, list(upper)))
    return "empty"


def _conditions(family: Family, deadline: Deadline) -> Iterator[Any]:
    """Yield polynomials in t, where p = limit (2 t - 1), that are all positive wherever the family passes."""
    limit, n = cast(list[fmpq], family.radii), family.degree
    terms = family.expansion(2**MOST_GAINS, deadline)
    if terms is None:
        return
    ring = fmpz_mpoly_ctx.get(("t", len(limit)), "lex")
    products = [math.prod((2 * ring.gen(i) - 1 for i in monomial), start=ring.constant(1)) for monomial in terms]
    polynomials = [term * math.prod(limit[i] for i in monomial) for monomial, term in terms.items()]

    def combined(columns: list[list[fmpq]]) -> list[Any]:
        scale = math.lcm(*(int(entry.denom()) for column in columns for entry in column))
        rows = zip(*columns, strict=True)
        return [
            sum((entry * scale).numer() * product for entry, product in zip(row, products, strict=True)) for row in rows
        ]

    # The polynomial carries the factor det(I - K D), its leading coefficient, and so do the minors of odd order.
    (lead,) = combined([[polynomial[n]] for polynomial in polynomials])
    for boundary in family.boundaries:
        coefficients = combined([boundary.coefficients(polynomial, n) for polynomial in polynomials])
        yield from (coefficient * lead for coefficient in coefficients)
        for order, minor in enumerate(hurwitz_minors(coefficients), 1):
            condition = minor * lead if order % 2 else minor
            if math.prod(max(int(d), 0) + 1 for d in condition.degrees()) > MOST_COEFFICIENTS or deadline.expired:
                break
            yield condition


def _bernstein(polynomial: Any, count: int) -> Array:
    """Return a positive multiple of the Bernstein coefficients on the unit box."""
    array = np.zeros([max(int(degree), 0) + 1 for degree in polynomial.degrees()], dtype=object)
    for powers, coefficient in polynomial.terms():
        array[tuple(map(int, powers))] = int(coefficient)
    for axis in range(count):
        d = array.shape[axis] - 1
        change = [
            [math.comb(i, j) * math.factorial(j) * math.factorial(d - j) for j in range(d + 1)] for i in range(d + 1)
        ]
        array = np.moveaxis(np.tensordot(np.array(change, dtype=object), array, (1, axis)), 0, axis)
    return array // (math.gcd(*array.ravel()) or 1)


def _halves(array: Array, axis: int) -> tuple[Array, Array]:
    """Split by de Casteljau's rule, with sums in place of averages."""
    rows = np.moveaxis(array, axis, 0)
    d = len(rows) - 1
    lower, upper = np.empty_like(rows), np.empty_like(rows)
    for i in range(d + 1):
        lower[i], upper[d - i] = rows[0] * 2 ** (d - i), rows[-1] * 2 ** (d - i)
        rows = rows[:-1] + rows[1:]
    return np.moveaxis(lower, 0, axis), np.moveaxis(upper, 0, axis)


def _passing_corner(conditions: list[Array], count: int) -> tuple[int, ...] | None:
    """Return a corner at which every condition is positive; there the coefficients are the values."""
    corners = (corner for corner in np.ndindex(*[2] * count))
    return next((c for c in corners if all(condition[tuple(-i for i in c)] > 0 for condition in conditions)), None)


def _steepest(conditions: list[Array]) -> int:
    """Return the axis along which the condition nearest to failing everywhere varies most."""
    nearest = min(conditions, key=lambda c: c.max() / (c.max() - c.min()))
    changes = [
        np.abs(np.diff(nearest, axis=i)).max() * (size - 1) if size > 1 else 0 for i, size in enumerate(nearest.shape)
    ]
    return changes.index(max(changes))
