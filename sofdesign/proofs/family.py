"""The closed-loop characteristic polynomial as an exact function of the free parameters.

A parameter that changes K by a matrix of rank one enters the polynomial affinely. If all do, it is a sum of products of
distinct parameters, times fixed polynomials, and its values at the corners of a cube determine them all. A parameter
that is tied to several entries has powers up to its rank, and needs a finer grid.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from flint import fmpq, fmpq_mat, fmpq_poly

from .._base import Array, Deadline
from ..analysis.region import Region
from ..plant.plant import Plant
from ..plant.rational import matrix, rational
from ..plant.structures.controller import Controller
from .exact import EDGE_SLACK, Boundary, ExactLoop

# A corner and the side of the cube. Another is tried if some corner makes the loop ill posed.
CUBES = ((fmpq(0), fmpq(1)), (fmpq(3, 11), fmpq(-7, 13)), (fmpq(-5, 17), fmpq(101, 37)))

MOST_TIED_POINTS = 200

Monomial = tuple[int, ...]
Support = tuple[set[int], set[int]]


def support(direction: Array) -> Support:
    """Return the rows and the columns of K that a parameter changes."""
    rows, columns = direction.nonzero()
    return set(rows), set(columns)


def meet(one: Support, other: Support) -> bool:
    """Say whether two parameters can be multiplied. Two changes to one row, or one column, have rank one together."""
    return all(len(first | second) > 1 for first, second in zip(one, other, strict=True))


@dataclass(frozen=True)
class Family:
    """One plant under every gain of a structure. Linear conditions on the gain are ignored, which only adds gains.

    Each parameter is counted from the middle of its range, or from its one end.
    """

    plant: Plant
    controller: Controller
    regions: Sequence[Region]
    slack: float = EDGE_SLACK

    @property
    def degree(self) -> int:
        return self.plant.nx + self.controller.order

    @cached_property
    def loop(self) -> ExactLoop:
        return ExactLoop.of(self.plant, self.controller.order)

    @cached_property
    def _matrices(self) -> tuple[fmpq_mat, list[fmpq_mat]]:
        offset, directions = self.controller.exact()
        each = [matrix(direction) for direction in directions]
        return sum((M * middle for M, middle in zip(each, self.middles, strict=True) if middle), matrix(offset)), each

    @cached_property
    def middles(self) -> list[fmpq]:
        ends = zip(self.controller.low, self.controller.high, strict=True)
        finite = [[rational(end) for end in pair if math.isfinite(end)] for pair in ends]
        return [sum(pair, fmpq()) / (len(pair) or 1) for pair in finite]

    @cached_property
    def radii(self) -> list[fmpq | None]:
        """Half of each range, or None if it is open."""
        ends = zip(self.controller.low, self.controller.high, strict=True)
        return [(rational(high) - rational(low)) / 2 if math.isfinite(high - low) else None for low, high in ends]

    @cached_property
    def signs(self) -> list[int]:
        """The sign of each parameter whose range is open at one end alone, and else 0."""
        ends = zip(self.controller.low, self.controller.high, strict=True)
        return [math.isfinite(low) - math.isfinite(high) for low, high in ends]

    @cached_property
    def boundaries(self) -> list[Boundary]:
        """Half-planes and discs that contain the regions; the first bounds the decay."""
        dt, decay = self.plant.dt, max(region.decay for region in self.regions) * (1 - self.slack)
        if dt:  # near 1, a radius is known by its distance from 1
            radius = (
                1 + rational(math.expm1(-decay * dt)) if decay * dt < 1 else rational(math.exp(-decay * dt) + 1e-300)
            )
            return [Boundary(radius, True)]
        speeds = [region.max_frequency for region in self.regions if region.max_frequency is not None]
        discs = [Boundary(rational(min(speeds) * (1 + self.slack)), True)] if speeds else []
        return [Boundary(rational(-decay), False), *discs]

    def gain(self, parameters: dict[int, fmpq]) -> fmpq_mat:
        K, directions = self._matrices
        for i, value in parameters.items():
            K = K + directions[i] * value
        return K

    def passes(self, parameters: Sequence[fmpq]) -> bool:
        """Say whether these parameters put every pole inside the boundaries."""
        try:
            polynomial = self.loop.polynomial(self.gain(dict(enumerate(parameters))))
        except ZeroDivisionError:
            return False
        return all(boundary.encloses(polynomial, self.degree) for boundary in self.boundaries)

    def monomials(self, most: int) -> list[Monomial] | None:
        """Return the products that can occur, shortest first; None if there are more than `most`."""
        supports = list(map(support, self.controller.directions[: most + 1]))
        found: list[Monomial] = [()]
        for monomial in found:
            if len(monomial) < min(*self.controller.offset.shape, self.degree + self.plant.nu):
                later = range(monomial[-1] + 1 if monomial else 0, len(supports))
                found += [(*monomial, j) for j in later if all(meet(supports[i], supports[j]) for i in monomial)]
            if len(found) > most:
                return None
        return found

    def expansion(self, most: int, deadline: Deadline) -> dict[Monomial, fmpq_poly] | None:
        """Return the polynomial that multiplies each product; None if there are too many, or time runs out."""
        if len(self.controller.directions) >= most:
            return None
        if max(ranks := [direction.rank() for direction in self._matrices[1]]) > 1:
            return self._tied_expansion(ranks, deadline) if 2 ** len(ranks) <= most else None
        monomials = self.monomials(most)
        for base, side in CUBES if monomials else ():
            terms: dict[Monomial, fmpq_poly] = {}
            corner = dict.fromkeys(range(len(self.controller.directions)), base) if base else {}
            try:
                for monomial in monomials or ():
                    if deadline.expired:
                        return None
                    terms[monomial] = self.loop.polynomial(self.gain(corner | dict.fromkeys(monomial, base + side)))
            except ZeroDivisionError:
                continue
            for i in range(len(self.controller.directions)):  # take differences along each side of the cube
                for monomial in (monomial for monomial in terms if i in monomial):
                    rest = tuple(j for j in monomial if j != i)
                    terms[monomial] = (terms[monomial] - terms[rest]) / side
                    terms[rest] -= base * terms[monomial]
            return {monomial: term for monomial, term in terms.items() if not monomial or term != 0}
        return None

    def _tied_expansion(self, ranks: list[int], deadline: Deadline) -> dict[Monomial, fmpq_poly] | None:
        """Interpolate along one parameter after another."""
        if math.prod(rank + 1 for rank in ranks) > MOST_TIED_POINTS:
            return None
        places = list(itertools.product(*(range(rank + 1) for rank in ranks)))
        for base, side in CUBES:
            values = {}
            try:
                for at in places:
                    if deadline.expired:
                        return None
                    values[at] = self.loop.polynomial(self.gain({i: base + side * step for i, step in enumerate(at)}))
            except ZeroDivisionError:
                continue
            for i, steps in enumerate(range(rank + 1) for rank in ranks):
                solve = fmpq_mat([[(base + side * step) ** power for power in steps] for step in steps]).inv()
                values = {
                    at: sum(
                        (values[(*at[:i], step, *at[i + 1 :])] * solve[at[i], step] for step in steps), fmpq_poly([])
                    )
                    for at in places
                }
            terms = {tuple(i for i, power in enumerate(at) for _ in range(power)): values[at] for at in places}
            return {monomial: term for monomial, term in terms.items() if not monomial or term != 0}
        return None
