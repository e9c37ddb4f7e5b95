"""Closed loops in rational arithmetic. Every float is a rational number, so nothing here is rounded."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import flint
import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.rational import Rounded, matrix, precision

# Exact arithmetic is used up to this closed-loop order; its cost grows with about the fifth power.
MOST_EXACT_STATES = 40
# Bits to which roots are enclosed. The enclosures are rigorous at any precision; more bits decide closer cases.
PRECISION = 128
# A region includes its edge, and its numbers are rounded, so proofs of impossibility use an edge this much further out.
EDGE_SLACK = 1e-9


@dataclass(frozen=True)
class ExactLoop:
    """A, B, C and D of a `Loop`."""

    A: fmpq_mat
    B: fmpq_mat
    C: fmpq_mat
    D: fmpq_mat | None

    @classmethod
    def of(cls, plant: Plant, order: int) -> "ExactLoop":
        """Return the plant's loop for a controller of this order. A transfer matrix must have an exact realisation."""
        loop = Loop.of(plant, channel=False)
        if plant._rounded is not None:
            assert plant._rounded.exact is not None
            loop = Loop.of_system(plant._rounded.exact, plant.nx, 0, 0)
        loop = loop.with_states(order)
        return cls(matrix(loop.A), matrix(loop.B), matrix(loop.C), None if loop.D is None else matrix(loop.D))

    def closed(self, K: fmpq_mat) -> "ExactLoop":
        """Close the loop as `Loop.closed` does; raise ZeroDivisionError if it is ill posed."""
        if self.D is None:
            return ExactLoop(self.A + self.B * K * self.C, self.B, self.C, None)
        inner = self._return_difference(K).inv()
        B, D = self.B * inner, self.D * inner
        return ExactLoop(self.A + B * K * self.C, B, self.C + D * K * self.C, D)

    def polynomial(self, K: fmpq_mat) -> fmpq_poly:
        """Return det(I - K D) times the characteristic polynomial, which is affine in each entry of K."""
        polynomial = self.closed(K).A.charpoly()
        return polynomial if self.D is None else polynomial * self._return_difference(K).det()

    def _return_difference(self, K: fmpq_mat) -> fmpq_mat:
        assert self.D is not None
        return matrix(np.eye(K.nrows())) - K * self.D


@dataclass(frozen=True)
class Boundary:
    """The open half-plane ``Re s < edge``, or for a disc ``|s| < edge``."""

    edge: fmpq
    disc: bool

    @classmethod
    def of_stability(cls, discrete: bool) -> "Boundary":
        return cls(fmpq(int(discrete)), discrete)

    def coefficients(self, polynomial: fmpq_poly, degree: int) -> list[fmpq]:
        """Map the inside to the left half-plane, and return the coefficients in ascending powers.

        The map is linear, and a monic polynomial with every root inside gets positive coefficients.
        """
        if not self.disc:
            mapped = polynomial(fmpq_poly([self.edge, 1]))
        else:  # s = edge (1 + w) / (1 - w), by Horner's rule
            mapped, power = fmpq_poly([]), fmpq_poly([1])
            for i in range(degree, -1, -1):
                mapped, power = (
                    mapped * fmpq_poly([self.edge, self.edge]) + power * polynomial[i],
                    power * fmpq_poly([1, -1]),
                )
        return [mapped[i] for i in range(degree + 1)]

    def encloses(self, polynomial: fmpq_poly, degree: int) -> bool:
        """Say whether the polynomial has this degree and every root inside."""
        if polynomial.degree() != degree:
            return False
        whole = fmpq_poly(self.coefficients(polynomial / polynomial[degree], degree)).numer()
        coefficients = [whole[i] for i in range(degree + 1)]
        return all(c > 0 for c in coefficients) and all(minor > 0 for minor in hurwitz_minors(coefficients))


def known_exactly(mark: Rounded | None) -> bool:
    return mark is None or mark.exact is not None


def hurwitz_minors(coefficients: list[Any]) -> Iterator[Any]:
    """Yield the leading minors of the Hurwitz matrix, up to order n - 1, and stop after a zero one.

    This is Routh's table with its known common factors divided out, so it works for integers and for polynomials.
    """
    descending = coefficients[::-1]
    upper, lower = descending[::2], descending[1::2]
    minors: list[Any] = []
    for _ in range(len(coefficients) - 2):
        minors.append(lower[0])
        yield lower[0]
        if lower[0] == 0:
            return
        row = [lower[0] * a - upper[0] * b for a, b in zip(upper[1:], [*lower[1:], 0], strict=False)]
        upper, lower = lower, [entry // minors[-3] for entry in row] if len(minors) > 2 else row


def roots(polynomial: fmpq_poly, bits: int = PRECISION) -> list[Any]:
    """Return a rigorous enclosure of each distinct root. A real root's has no imaginary part."""
    with precision(bits):
        return [root for root, _ in polynomial.numer().complex_roots()]


def sharp_roots(polynomial: fmpq_poly) -> list[Any]:
    """Return `roots`, with those that are floats given exactly, so that one on an edge counts as inside."""
    with precision(PRECISION):
        factors = [factor for factor, _ in polynomial.factor()[1]]
        return [root for f in factors for root in ([flint.acb(-f[0] / f[1])] if f.degree() == 1 else roots(f))]
