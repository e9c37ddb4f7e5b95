"""Poles that no gain of a structure can move. Floating point only suggests them; exact ranks prove them."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from flint import fmpq, fmpq_mat, fmpq_poly

from .._base import Array, Deadline
from ..plant.loop import Loop
from ..plant.plant import Plant, dense
from ..plant.rational import matrix
from ..plant.scaling import reached
from .exact import MOST_EXACT_STATES, Boundary, ExactLoop, known_exactly, roots
from .family import Family

# At most this many ways to cover the free entries with rows and columns are tried.
MOST_COVERS = 256
# The exact rank test works on a matrix of at most this order.
MOST_RANK_ORDER = 400
# It takes this many operations, times the fourth power of the order and the bits in an entry.
RANK_WORK = 0.01
# Making one entry of a matrix exact takes as long as this many operations.
ENTRY_WORK = 200
# A pole that two unrelated gains leave within this relative distance looks fixed.
LOOKS_FIXED = 1e-7
STRUCTURAL = "fixed by the structure"


@dataclass(frozen=True)
class FixedModes:
    """The roots of `polynomial` are closed-loop poles under every gain, because they are `cause`."""

    polynomial: fmpq_poly
    cause: str

    @property
    def poles(self) -> list[Any]:
        return roots(self.polynomial)

    @property
    def of_plant(self) -> bool:
        """Whether no controller at all moves them."""
        return self.cause != STRUCTURAL

    def stable(self, discrete: bool) -> bool:
        return Boundary.of_stability(discrete).encloses(self.polynomial, self.polynomial.degree())


def fixed_modes(family: Family, deadline: Deadline) -> Iterator[FixedModes]:
    """Yield fixed modes while there is time. On a large plant only those that the pattern of zeros shows are found."""
    known = []
    for modes in unconnected_modes(family.plant):
        known.append(modes.polynomial)
        yield modes
    if known_exactly(family.plant._rounded) and family.degree <= MOST_EXACT_STATES:
        with suppress(TimeoutError):
            yield from _by_rank(family, known, deadline)


def _by_rank(family: Family, known: list[fmpq_poly], deadline: Deadline) -> Iterator[FixedModes]:
    deadline.afford(ENTRY_WORK * family.controller.directions.size)
    rng, count = np.random.default_rng(0), len(family.controller.directions)
    common, free = fmpq_poly([]), np.abs(family.controller.directions).sum(axis=0) > 0
    try:
        base = family.loop.closed(family.gain({}))
        for _ in range(3):  # what several arbitrary gains share includes every fixed mode
            deadline.afford(0)
            gain = family.gain({i: fmpq(int(value), 7) for i, value in enumerate(rng.integers(-99, 99, count))})
            common = common.gcd(family.loop.polynomial(gain))
            if common.degree() < 1:
                return
    except ZeroDivisionError:
        return
    for factor, _ in common.factor()[1]:
        for rows, columns, cause in () if factor in known else _covers(free):
            if _loses_rank(base, factor, rows, columns, deadline):
                yield FixedModes(factor, cause if free.all() else _cause(family.loop, factor, deadline))
                break


def _cause(loop: ExactLoop, factor: fmpq_poly, deadline: Deadline) -> str:
    """Blame the plant where it is at fault, and the structure otherwise."""
    for rows, columns, cause in itertools.islice(_covers(np.ones((loop.B.ncols(), loop.C.nrows()), dtype=bool)), 2):
        if _loses_rank(loop, factor, rows, columns, deadline):
            return cause
    return STRUCTURAL


def _covers(free: Array) -> Iterator[tuple[list[int], list[int], str]]:
    """Yield sets of rows and columns of K that between them hold every free entry."""
    yield np.flatnonzero(free.any(axis=1)).tolist(), [], "uncontrollable"
    yield [], np.flatnonzero(free.any(axis=0)).tolist(), "unobservable"
    patterns, group = np.unique(free, axis=0, return_inverse=True)
    for choice in itertools.islice(itertools.product((False, True), repeat=len(patterns)), 1, MOST_COVERS):
        rows = np.array(choice)[group.ravel()]
        if not rows.all():
            yield (
                np.flatnonzero(rows).tolist(),
                np.flatnonzero(free[~rows].any(axis=0)).tolist(),
                STRUCTURAL,
            )


def _loses_rank(loop: ExactLoop, factor: fmpq_poly, rows: list[int], columns: list[int], deadline: Deadline) -> bool:
    """Test ``rank [[A - sI, B_rows], [C_columns, D]] < n`` at the roots s of an irreducible polynomial.

    This is the condition of Anderson and Clements (1981). A root is represented exactly by the companion matrix.
    """
    n, d = loop.A.nrows(), factor.degree()
    if (order := (n + max(len(rows), len(columns))) * d) > MOST_RANK_ORDER:
        return False
    deadline.afford(RANK_WORK * order**4 * factor.numer().height_bits())
    A, B, C = (np.array(M.tolist(), dtype=object) for M in (loop.A, loop.B, loop.C))
    D = np.zeros((len(C), B.shape[1]), dtype=object) if loop.D is None else np.array(loop.D.tolist(), dtype=object)
    system = np.block([[A, B[:, rows]], [C[columns], D[np.ix_(columns, rows)]]])
    companion = np.eye(d, k=-1, dtype=object)
    companion[:, -1] = [-factor[i] / factor[d] for i in range(d)]
    pencil = np.kron(system, np.eye(d, dtype=object))
    pencil[: n * d, : n * d] -= np.kron(np.eye(n, dtype=object), companion)
    return bool(fmpq_mat(pencil.tolist()).rank() < n * d)


def unconnected_modes(plant: Plant) -> Iterator[FixedModes]:
    """Yield the modes of states that no input reaches, or no output sees, by the pattern of zeros alone."""
    for A, B, cause in ((plant.A, plant.B, "uncontrollable"), (plant.A.T, plant.C.T, "unobservable")):
        apart = np.flatnonzero(~reached(A, B))
        if 0 < len(apart) <= MOST_EXACT_STATES and plant._rounded is None:
            for factor, _ in matrix(dense(A[apart][:, apart])).charpoly().factor()[1]:
                yield FixedModes(factor, cause)


def nearly_fixed(loop: Loop, gains: list[Array]) -> Array:
    """Return the poles that all these gains leave in place to within rounding. This proves nothing."""
    first, *others = (np.linalg.eigvals(loop.closed(K).A) for K in gains)
    moves = np.max([np.abs(first[:, None] - poles).min(axis=1) for poles in others], axis=0)
    return cast(Array, first[moves <= LOOKS_FIXED * np.median(np.abs(first))])
