"""The inequalities of one lifting round, and their assembly into a problem.

Each goal numbers its variables locally: the gain's step, then the level's step, then its own.
"""

from dataclasses import dataclass, field

import numpy as np

from .._base import Array
from ..solver import FactoredInequality, MatrixInequality, QMIProblem
from ..solver.affine import Affine, MatrixVariable, symmetric_part
from ..solver.blocks import Parts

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
    cost: float = 0.0  # what its first own variable adds to the objective
    own: int = 0
    inequalities: list[Parts] = field(default_factory=list)

    def step(self, left: Array, right: Array) -> Affine:
        """Return ``left @ dK @ right``, in its real form."""
        slopes = real_form(left @ self.basis @ right)
        return Affine.of(np.zeros(slopes.shape[1:]), slopes)

    def level(self, level: Level, order: int) -> Affine:
        """Return the level times I."""
        return Affine.of(level.start * np.eye(order), level.slope * np.eye(order)[None], [len(self.basis)])

    def symmetric(self, order: int, *, hermitian: bool = False) -> Affine:
        """Return a new matrix variable; a Hermitian one in its real form."""
        start, i = len(self.basis) + 1 + self.own, np.arange(order)
        X = MatrixVariable.packed(start, order)
        if hermitian:
            below = X.numbers - np.maximum.outer(i, i) + order * (order + 1) // 2
            skew, signs = np.where(np.eye(order), X.numbers, below), np.sign(i[:, None] - i)
            X = MatrixVariable(np.block([[X.numbers, skew], [skew, X.numbers]]), real_form(X.scale * (1 + 1j * signs)))
        self.own += len(X.columns)
        return Affine.variable(X)

    def lyapunov(self, order: int, *, hermitian: bool = False) -> tuple[Affine, Affine]:
        """Return P = I + dP and dP, for a new variable that stays definite."""
        dP = self.symmetric(order, hermitian=hermitian)
        identity = np.eye(len(dP.constant))
        self.require(dP + (1 - SHRINKAGE) * identity)
        return dP + identity, dP

    def require(self, F: Affine, U: Affine | None = None, V: Affine | None = None) -> None:
        """Require ``F - U V - V' U' >= 0`` of the symmetric part, where the factors have no constant term."""
        if U is None or V is None or not V.matrix.any():
            self.inequalities.append(Parts(F.merged(symmetric=True)))
            return
        # The penalty weighs all directions alike, so a congruence first shrinks those with slack to spare.
        slacks, vectors = np.linalg.eigh(symmetric_part(F.constant))
        T = vectors / np.sqrt(np.maximum(np.abs(slacks), 1))
        self.inequalities.append(Parts(T.T @ F.merged(symmetric=True) @ T, left=T.T @ U, right=V @ T))


def zeros(rows: int, columns: int) -> Affine:
    return Affine.of(np.zeros((rows, columns)))


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def real_form(matrices: Array) -> Array:
    """Embed a complex matrix in a real one of twice the order."""
    if matrices.dtype.kind != "c":
        return matrices
    return np.block([[matrices.real, -matrices.imag], [matrices.imag, matrices.real]])


def assemble(pieces: list[Piece], lower: Array, upper: Array) -> QMIProblem:
    """Join the pieces. The bounds cover the shared variables: the gain's step and the level's."""
    shared = len(lower)
    n = shared + sum(piece.own for piece in pieces)
    q, start = np.eye(1, n, shared - 1)[0], shared
    blocks: list[MatrixInequality] = []
    for piece in pieces:
        numbers = np.r_[:shared, start : start + piece.own]
        for parts in piece.inequalities:
            if start > shared and piece.own:
                left, right = (each and each.renumbered(numbers) for each in (parts.left, parts.right))
                parts = parts._replace(linear=parts.linear.renumbered(numbers), left=left, right=right)
            blocks.append((FactoredInequality if parts.left else MatrixInequality)._of(n, parts))
        if piece.cost:
            q[start] = piece.cost
        start += piece.own
    free = np.full(n - shared, np.inf)
    return QMIProblem(q, blocks, lower=np.r_[lower, -free], upper=np.r_[upper, free])
