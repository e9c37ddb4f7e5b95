"""Enclose a system's response and its characteristic polynomial, at a cost for each point that is linear in its order.

In the basis V of its computed modes, A is T + E exactly. T is diagonal, but for a triangular block of the modes that
are nearly defective, and E is small and known only by the sums of its rows. With R = inv(sI - T), the resolvent is
inv(I - R E) R and the determinant is det(sI - T) det(I - R E), and a bound on the rows of R E bounds both.
"""

import numpy as np
import scipy

from ..._base import Array
from .balls import Ball, joined, neumann

# A mode is nearly defective if its unit left and right vectors have a smaller product than this.
DEFECTIVE = 1e-4
# Modes this near to one that is, relative to the largest, stay with it.
NEIGHBOUR = 1e-7
# A basis with a worse condition than this gives way to Schur's.
WORST_BASIS = 1e8


class Enclosed:
    """The system ``[[A, B], [C, D]]`` with n states. It answers plain points plainly, and balls with balls."""

    def __init__(self, system: Ball, n: int) -> None:
        scale = scipy.linalg.matrix_balance(system.mid[:n, :n], permute=False, separate=True)[1][0] if n else np.ones(0)
        A, B, C = (
            system[:n, :n] * (scale / scale[:, None]),
            system[:n, n:] * (1 / scale[:, None]),
            system[n:, :n] * scale,
        )
        V, T, self._coupled = _modes(A.mid) if n else (A.mid, A.mid, 0)
        moved = Ball.of(V).solve(joined([A @ V - Ball.of(V) @ T, B], 1))
        self._T, self._rows, self._B, self._C = T, moved[:, :n].magnitudes().sum(1).most, moved[:, n:], C @ V
        self._D, k = system[n:, n:], self._coupled
        self._residues = (self._C.swapaxes(0, 1)[k:, :, None] * self._B[k:, None]).reshape(n - k, self._D.mid.size)

    def plain(self, points: Array) -> Array:
        k, inverse = self._coupled, 1 / (points[:, None] - np.diag(self._T))
        response = (inverse[:, k:] @ self._residues.mid).reshape(len(points), *self._D.shape) + self._D.mid
        states = np.zeros((k, len(points), self._B.shape[1]), complex)
        for i in reversed(range(k)):
            states[i] = (self._B.mid[i] + np.tensordot(self._T[i, i + 1 : k], states[i + 1 :], 1)) * inverse[:, i, None]
        return np.asarray(response + np.tensordot(self._C.mid[:, :k], states, 1).swapaxes(0, 1) if k else response)

    def __call__(self, points: Ball) -> Ball:
        """Return a matrix for each point."""
        k, inverse = self._coupled, 1 / (points[:, None] - np.diag(self._T))
        response = (inverse[:, k:] @ self._residues).reshape(*points.shape, *self._D.shape) + self._D
        states = (inverse[:, k:].magnitudes() @ self._B.most[k:]).most
        if k:
            coupled = _substituted(inverse, self._T[:k, :k], self._B)
            response, states = (
                response + (coupled @ self._C[:, :k].swapaxes(0, 1)).swapaxes(1, 2),
                np.maximum(states, coupled.most.max(axis=2)),
            )
        rows = self._perturbation(inverse)
        outputs = (rows @ self._C.most.T).most * neumann(rows.most.max(axis=1, initial=0))[:, None]
        return response.widened(outputs[:, :, None] * states[:, None])

    def log_determinant(self, points: Ball) -> Ball:
        """Return log |det(sI - A)|. If the rows of F sum to f < 1/4, then log |det(I - F)| is within 2 f of zero."""
        differences = points[:, None] - np.diag(self._T)
        total = self._perturbation(1 / differences).sum(1).most
        return differences.log_modulus().sum(1).widened(np.where(total < 0.25, 2 * total, np.inf))

    def _perturbation(self, inverse: Ball) -> Ball:
        """Bound the sum of each row of |R E|."""
        k, sizes = self._coupled, inverse.magnitudes()
        rows = sizes[:, k:] * self._rows[k:]
        if not k:
            return rows
        above = Ball.of(self._T[:k, :k]).most
        return joined([_substituted(sizes, above, Ball.of(self._rows[:, None]))[:, 0], rows], 1)


def _substituted(inverse: Ball, T: Array, B: Ball) -> Ball:
    """Return the transpose of inv(sI - T) B at each point, given the reciprocals of its diagonal."""
    count, k, m = inverse.shape[0], len(T), B.shape[1]
    states = Ball(np.zeros((count * m, k), np.result_type(inverse.mid, T)), np.zeros((count * m, k)))
    for i in reversed(range(k)):
        links = np.flatnonzero(T[i, i + 1 :]) + i + 1
        row = ((states[:, links] @ T[i, links, None]).reshape(count, m) + B[i]) * inverse[:, i, None]
        states.mid[:, i], states.radius[:, i] = row.mid.ravel(), row.radius.ravel()
    return states.reshape(count, m, k)


def _modes(A: Array) -> tuple[Array, Array, int]:
    """Return V and T with A V near V T, and the order of T's triangular block, which comes first."""
    poles, left, right = scipy.linalg.eig(A, left=True)
    defective = np.abs((left.conj() * right).sum(axis=0)) < DEFECTIVE
    defective = (np.abs(poles[:, None] - poles[defective]) <= NEIGHBOUR * np.abs(poles).max()).any(axis=1)
    V, T, k = right + 0j, np.diag(poles), 0
    if defective.any():
        block, Z, k = scipy.linalg.schur(A + 0j, sort=lambda pole: defective[np.abs(poles - pole).argmin()])
        V, T = (
            np.hstack((Z[:, :k], right[:, ~defective])),
            scipy.linalg.block_diag(block[:k, :k], np.diag(poles[~defective])),
        )
    if k == defective.sum() and np.linalg.cond(V, 1) < WORST_BASIS:
        return V, T, k
    T, V = scipy.linalg.schur(A + 0j)
    return V, T, len(A)
