"""Inverses of the part that one cone adds to the Newton equations of a matrix variable, at the cost of its cube.

On a subspace of its own order a cone is about ``M1 X M1' +- M2 X M2'``, as ``A'X + X A`` is exactly. The eigenvectors
of that pair make the map diagonal.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import cast

import numpy as np

from ..._base import EPSILON, Array
from ..affine import Affine, MatrixVariable, Term

# A term is a congruence if its factors are multiples of each other to this share.
CONGRUENT = 1e-9
# An eigenvalue of the map is raised to this share of what the other cones add, so that a singular map does no harm.
FLOOR = 0.01


class Preconditioner:
    """The `maps` are the cones in their frames. X has the `damping` too, and perhaps ``weight @ X @ weight``.

    Each inverse overstates the solution, since it leaves cones out. So the one that states the least is the nearest.
    """

    def __init__(self, variable: MatrixVariable, maps: list[Affine], damping: Array, weight: Array | float = 0) -> None:
        self.variable, self.order, self.counts = variable, len(variable.scale), variable.adjoint(variable.scale)
        weight = weight + np.diag(np.sqrt(damping[variable.numbers.diagonal()]) / variable.scale.diagonal())
        others = []
        for terms in ([term for term in each.terms if term.variable.key == variable.key] for each in maps):
            for L, _, R in terms[:1]:
                ratio = np.vdot(L, R.T) / np.vdot(L, L)
                if len(terms) == 1 and np.abs(R.T - ratio * L).max() <= CONGRUENT * np.abs(R).max():
                    weight += abs(ratio) * L.T @ L
                else:
                    others.append(terms)
        self.inverses = [inverse for terms in others for inverse in _inverses(terms, weight)]
        if weight.any() or not self.inverses:
            inverse = np.linalg.inv(weight + np.eye(self.order) * (EPSILON * weight.trace() or 1.0))
            self.inverses.append(lambda residual: inverse @ residual @ inverse)

    def __call__(self, residuals: Array) -> Array:
        """Return a direction for each residual, on the variable's own columns."""
        variable = self.variable
        matrices = residuals.take(variable.numbers, axis=-1) * (variable.scale / self.counts[variable.places])
        best, least = matrices, np.full(len(residuals), np.inf)
        for inverse in self.inverses:
            found = inverse(matrices)
            stated = np.abs(np.vecdot(*(each.reshape(len(least), self.order**2) for each in (found, matrices))))
            best, least = np.where((stated < least)[:, None, None], found, best), np.fmin(stated, least)
        return variable.adjoint(best) / self.counts


def _inverses(terms: Sequence[Term], weight: Array) -> Iterator[Callable[[Array], Array]]:
    """Yield one for each subspace that a term of the cone spans."""
    for left in (term.left for term in terms if len(term.left) >= len(weight)):
        subspace = np.linalg.qr(left)[0] if len(left) > len(weight) else np.eye(len(weight))
        with suppress(np.linalg.LinAlgError):
            yield _Diagonalised([(subspace.T @ L, subspace.T @ R.T) for L, _, R in terms], weight)


def _leading_pair(pairs: list[tuple[Array, Array]]) -> tuple[Array, Array, float]:
    """Return M1, M2 and a sign, with ``M1 X M1' + sign M2 X M2'`` nearest to plus or minus the sum of sym(L X R')."""
    sizes = [np.sqrt(np.linalg.norm(L) / (np.linalg.norm(R) or 1.0)) or 1.0 for L, R in pairs]
    factors = np.array([M for (L, R), size in zip(pairs, sizes, strict=True) for M in (L / size, R * size)])
    basis, triangle = np.linalg.qr(factors.reshape(len(factors), -1).T)
    half = triangle[:, ::2] @ triangle[:, 1::2].T / 2
    values, vectors = np.linalg.eigh(half + half.T)
    top = np.argsort(-np.abs(values))[:2]
    M1, M2 = (basis @ (vectors[:, top] * np.sqrt(np.abs(values[top])))).T.reshape(2, *factors.shape[1:])
    return M1, M2, float(np.sign(values[top].prod()))


class _Diagonalised:
    """With ``X = T Y T*`` and ``N = M1 T``, the map is ``N (D o Y) N*``.

    The real plus the imaginary part of T stands for it. Dividing by D then mixes each entry with its conjugates'.
    """

    def __init__(self, pairs: list[tuple[Array, Array]], weight: Array) -> None:
        M1, M2, sign = _leading_pair(pairs)
        values, T = np.linalg.eig(np.linalg.solve(M1, M2))
        D = 1 + sign * np.outer(values, values.conj())
        # Where D vanishes, the other cones are all that holds X.
        shares = np.sqrt(np.abs((T.conj() * (weight @ T)).sum(axis=0)) / (np.abs(M1 @ T) ** 2).sum(axis=0))
        floor = np.maximum(FLOOR * np.outer(shares, shares), EPSILON)
        E = 0.5 / np.where(np.abs(D) < floor, floor, D)
        self.T, self.partner = T.real + T.imag, np.arange(len(T)) + np.sign(values.imag).astype(int)
        F, self.inverse = E[:, self.partner], np.linalg.inv(M1 @ self.T)
        self.weights = (E + F).real, (F - E).real, -(E + F).imag, (F - E).imag

    def _divided(self, Y: Array, sign: float) -> Array:
        """Divide by D, or with a negative sign by its conjugate."""
        (same, both, rows, columns), swapped = self.weights, Y.take(self.partner, axis=-2)
        crossed = swapped * both + Y * (sign * columns)
        return cast(Array, Y * same + swapped * (sign * rows) + crossed.take(self.partner, axis=-1))

    def __call__(self, residual: Array) -> Array:
        T, inverse = self.T, self.inverse
        middle = inverse.T @ self._divided(T.T @ residual @ T, -1.0) @ inverse
        return cast(Array, T @ self._divided(inverse @ middle @ inverse.T, 1.0) @ T.T)
