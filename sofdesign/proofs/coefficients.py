"""A stable polynomial has coefficients of one sign. Find a weighted sum of them that no gain makes positive."""

import math

import numpy as np
import scipy
from flint import fmpq, fmpq_mat, fmpq_poly

from .._base import Array
from ..plant.rational import rational
from .exact import Boundary
from .family import Family, Monomial

# A weight below this share of the largest is the linear program's rounding.
NEGLIGIBLE_WEIGHT = 1e-9


def sign_obstacle(family: Family, terms: dict[Monomial, fmpq_poly], boundary: Boundary) -> list[int] | None:
    """Return the powers whose coefficients cannot all be positive together, if that can be proved."""
    n, radii = family.degree, family.radii
    rows = [boundary.coefficients(term, n) for term in terms.values()]
    bounds = [
        None if any(radii[i] is None for i in monomial) else math.prod(radii[i] or 0 for i in monomial)
        for monomial in terms
    ]
    sides = [math.prod(family.signs[i] for i in monomial) for monomial in terms]
    # With feedthrough the polynomial carries the factor det(I - K D), which may have either sign.
    varies = any(term[n] != 0 for monomial, term in terms.items() if monomial)
    powers: set[int] = set()
    for sign in (1, -1) if varies else (1 if terms[()][n] > 0 else -1,):
        signed = [[sign * entry for entry in row] for row in rows]
        weights = _weights(
            signed[0], signed[1:], [fmpq(bound) if bound is not None else None for bound in bounds[1:]], sides[1:]
        )
        if weights is None:
            return None
        powers |= {i for i, weight in enumerate(weights) if weight}
    return sorted(powers)


def _weights(
    constant: list[fmpq], slopes: list[list[fmpq]], bounds: list[fmpq | None], sides: list[int]
) -> list[fmpq] | None:
    """Return y >= 0, not all zero, with ``y @ (constant + m @ slopes) <= 0`` for all |m| <= bounds, checked exactly.

    An unbounded m has the sign in `sides`, unless that is 0.
    """
    free = [row for row, bound, side in zip(slopes, bounds, sides, strict=True) if bound is None and not side]
    signed = [[side * entry for entry in row] for row, side in zip(slopes, sides, strict=True) if side]
    boxed = [[bound * entry for entry in row] for row, bound in zip(slopes, bounds, strict=True) if bound is not None]

    def proves(y: list[fmpq]) -> bool:
        def total(row: list[fmpq]) -> fmpq:
            return sum((a * b for a, b in zip(row, y, strict=True)), fmpq())

        largest = total(constant) + sum((abs(total(row)) for row in boxed), fmpq())
        largest = max([largest, *map(total, signed)])
        return bool(all(weight >= 0 for weight in y) and any(y) and largest <= 0 and not any(map(total, free)))

    count = len(constant)
    for i in range(count):
        if proves(single := [fmpq(int(i == j)) for j in range(count)]):
            return single
    guess = _guess(constant, free, signed, boxed)
    for rows in (free, [*free, constant], [*free, *signed]) if guess is not None else ():
        assert guess is not None
        if proves(y := _on_null_space(guess, rows)):
            return y
    return None


def _guess(
    constant: list[fmpq], free: list[list[fmpq]], signed: list[list[fmpq]], boxed: list[list[fmpq]]
) -> list[fmpq] | None:
    """Solve for the weights in floating point, after scaling each coefficient to unit size."""
    count, spare = len(constant), len(boxed)
    sizes = [max(abs(row[i]) for row in (constant, *free, *signed, *boxed)) or fmpq(1) for i in range(count)]

    def scaled(rows: list[list[fmpq]], *, level: bool = False) -> Array:
        exact = [[entry / size for entry, size in zip(row, sizes, strict=True)] for row in rows]
        tops = [(max(map(abs, row)) or 1) if level else 1 for row in exact]
        return np.array([[float(e / top) for e in row] for row, top in zip(exact, tops, strict=True)]).reshape(
            -1, count
        )

    equalities = np.pad(np.vstack((scaled(free, level=True), np.ones(count))), ((0, 0), (0, spare)))
    result = scipy.optimize.linprog(
        np.r_[scaled([constant])[0], np.ones(spare)],
        np.block(
            [
                [scaled(boxed), -np.eye(spare)],
                [-scaled(boxed), -np.eye(spare)],
                [scaled(signed, level=True), np.zeros((len(signed), spare))],
            ]
        ),
        np.zeros(2 * spare + len(signed)),
        equalities,
        np.eye(len(equalities))[-1],
    )
    if not result.success or result.fun > NEGLIGIBLE_WEIGHT:
        return None
    return [rational(y) / size if y > NEGLIGIBLE_WEIGHT else fmpq() for y, size in zip(result.x, sizes, strict=False)]


def _on_null_space(guess: list[fmpq], rows: list[list[fmpq]]) -> list[fmpq]:
    """Keep the guess's zeros and its free entries, and solve exactly for the rest so that ``rows @ y = 0``."""
    support, y = [i for i, weight in enumerate(guess) if weight], list(guess)
    if not rows:
        return y
    reduced, rank = fmpq_mat([[row[i] for i in support] for row in rows]).rref()
    for row in reduced.tolist()[:rank]:
        pivot = next(j for j, entry in enumerate(row) if entry)
        y[support[pivot]] = -sum((row[j] * guess[support[j]] for j in range(pivot + 1, len(support))), fmpq())
    return y
