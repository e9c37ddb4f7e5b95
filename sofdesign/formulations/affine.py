"""Matrices that are affine in the variables of one lifting round, and their assembly into a problem.

An affine matrix is an array whose first axis holds the constant, then one coefficient for each variable.
Each goal numbers its variables locally: the gain's step, then the level's step, then its own.
"""

from dataclasses import dataclass, field

import numpy as np

from .._base import Array
from ..solver import FactoredInequality, MatrixInequality, QMIProblem
from ..solver.conic.packing import symmetric_basis

# A round may shrink each Lyapunov matrix, which starts as I, by this factor. The solver's damping limits its growth.
SHRINKAGE = 0.03


@dataclass(frozen=True)
class Level:
    """The bound on a goal's value, ``start + slope * step``. A hard bound has no slope."""

    start: float
    slope: float = 0.0


@dataclass
class Piece:
    """One goal's inequalities."""

    basis: Array  # the change in K for each step variable
    own: int
    cost: float = 0.0  # what its first own variable adds to the objective
    inequalities: list[tuple[Array, Array | None, Array | None]] = field(default_factory=list)
    quadratics: list[tuple[Array, Array]] = field(default_factory=list)
    _used: int = 0

    def constant(self, matrix: Array) -> Array:
        affine = np.zeros((len(self.basis) + 2 + self.own, *matrix.shape), dtype=matrix.dtype)
        affine[0] = matrix
        return affine

    def zeros(self, rows: int, columns: int) -> Array:
        return self.constant(np.zeros((rows, columns)))

    def step(self, left: Array, right: Array) -> Array:
        """Return ``left @ dK @ right``."""
        terms = left @ self.basis @ right
        affine = self.constant(np.zeros_like(terms[0]))
        affine[1 : len(terms) + 1] = terms
        return affine

    def level(self, level: Level, order: int) -> Array:
        """Return the level times I."""
        affine = self.constant(level.start * np.eye(order))
        affine[len(self.basis) + 1] = level.slope * np.eye(order)
        return affine

    def symmetric(self, order: int, *, hermitian: bool = False) -> Array:
        """Return a new matrix variable."""
        basis = symmetric_basis(order)
        if hermitian:
            lower = np.tril(basis, -1)[np.trace(basis, axis1=1, axis2=2) == 0]
            basis = np.concatenate((basis, 1j * (lower - lower.swapaxes(1, 2))))
        affine, start = self.constant(np.zeros_like(basis[0])), len(self.basis) + 2 + self._used
        affine[start : start + len(basis)] = basis
        self._used += len(basis)
        return affine

    def lyapunov(self, order: int, *, hermitian: bool = False) -> tuple[Array, Array]:
        """Return P = I + dP and dP, for a new variable that stays definite."""
        dP, identity = self.symmetric(order, hermitian=hermitian), self.constant(np.eye(order))
        self.require(dP + (1 - SHRINKAGE) * identity)
        return identity + dP, dP

    def require(self, F: Array, U: Array | None = None, V: Array | None = None) -> None:
        """Require ``F - U V - V* U* >= 0``, where the factors have no constant term."""
        if U is None or V is None or not (U.any() and V.any()):
            self.inequalities.append((_real(F), None, None))
            return
        # The penalty weighs all directions alike, so a congruence first shrinks those with slack to spare.
        slacks, vectors = np.linalg.eigh(F[0])
        T = vectors / np.sqrt(np.maximum(np.abs(slacks), 1))
        self.inequalities.append((_real(adjoint(T) @ F @ T), _real(adjoint(T) @ U), _real(V @ T)))

    def require_quadratic(self, F: Array, products: Array) -> None:
        """Require ``F + sum_ij x_i x_j products[i, j] >= 0``, where x is the gain's step."""
        self.quadratics.append((_real(F), _real(products)))


def adjoint(affine: Array) -> Array:
    return affine.conj().swapaxes(-1, -2)


def triangular(order: int) -> int:
    return order * (order + 1) // 2


def _real(affine: Array) -> Array:
    """Embed a complex matrix in a real one of twice the order."""
    if affine.dtype.kind != "c":
        return affine
    return np.block([[affine.real, -affine.imag], [affine.imag, affine.real]])


def assemble(pieces: list[Piece], lower: Array, upper: Array) -> QMIProblem:
    """Join the pieces. The bounds cover the shared variables: the gain's step and the level's."""
    shared = len(lower)
    n = shared + sum(piece.own for piece in pieces)
    q, start = np.eye(1, n, shared - 1)[0], shared
    blocks: list[MatrixInequality] = []
    for piece in pieces:
        columns = np.r_[:shared, start : start + piece.own]

        def placed(affine: Array, columns: Array = columns) -> Array:
            coefficients = np.zeros((n, *affine.shape[1:]))
            coefficients[columns] = affine[1:]
            return coefficients

        for F, U, V in piece.inequalities:
            F = (F + adjoint(F)) / 2
            if U is None or V is None:
                blocks.append(MatrixInequality(F[0], placed(F)))
            else:
                blocks.append(FactoredInequality(F[0], placed(F), placed(U), placed(V)))
        blocks += [MatrixInequality(F[0], placed(F), products) for F, products in piece.quadratics]
        if piece.cost:
            q[start] = piece.cost
        start += piece.own
    free = np.full(n - shared, np.inf)
    return QMIProblem(q, blocks, lower=np.r_[lower, -free], upper=np.r_[upper, free])
