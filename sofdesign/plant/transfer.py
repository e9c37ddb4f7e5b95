"""The response of a state-space system at many points."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from .._base import Array
from .plant import Matrix

# Above this order the diagonal form is tried, and it is kept if its vectors are no nearer to dependent than that.
FEW_STATES, MODAL_CONDITION = 8, 1e5
# A sweep is split so that no array has more entries than this.
MOST_ENTRIES = 2**21


class System(NamedTuple):
    """State-space matrices, perhaps with no state."""

    A: Matrix
    B: Array
    C: Array
    D: Array

    @classmethod
    def split(cls, system: Array, n: int) -> System:
        """Take ``[[A, B], [C, D]]`` apart."""
        return cls(system[:n, :n], system[:n, n:], system[n:, :n], system[n:, n:])

    def joined(self) -> Array:
        return np.block([[self.A, self.B], [self.C, self.D]])


class Transfer:
    """``C inv(sI - A) B + D``, from a triangular form of A. The pole of an isolated integrator stays exact."""

    def __init__(self, system: System) -> None:
        A, B, C, self.D = system
        self.poles, self._above = np.diag(A) + 0j, None
        if np.count_nonzero(A) > np.count_nonzero(self.poles):
            if not np.isfinite(A.sum()):
                raise np.linalg.LinAlgError("the system overflowed")
            A, _, _, scale, _ = lapack.dgebal(A, scale=1)
            B, C = B / scale[:, None], C * scale
            if len(A) > FEW_STATES and np.linalg.cond((modes := np.linalg.eig(A)).eigenvectors) < MODAL_CONDITION:
                self.poles, B, C = modes.eigenvalues + 0j, np.linalg.solve(modes.eigenvectors, B), C @ modes[1]
            else:
                self._above, _, self.poles, Z, _, _ = lapack.zgees(lambda _: 0, A)
                B, C = Z.conj().T @ B, C @ Z
        self._B, self._C = B + 0j, C + 0j

    @cached_property
    def _residues(self) -> Array:
        return (self._C.T[:, :, None] * self._B[:, None]).reshape(len(self.poles), self.D.size)

    @property
    def triangular(self) -> System:
        """The system in complex states. A is a vector if it is diagonal."""
        return System(self.poles if self._above is None else self._above, self._B, self._C, self.D)

    def __call__(self, points: Array) -> Array:
        """Return a matrix for each point."""
        (n, m), p, count = self._B.shape, len(self._C), len(points)
        if count > 1 and count * n * max(m, p) > MOST_ENTRIES:
            return np.concatenate([self(half) for half in np.array_split(points, 2)])
        resolvents = 1 / (points - self.poles[:, None])
        if self._above is None and p * m < FEW_STATES:
            return cast(Array, resolvents.T.dot(self._residues).reshape(count, p, m) + self.D)
        states = self._B[:, :, None] * resolvents[:, None]
        flat = states.reshape(n, m * count)
        if self._above is not None:
            for i in range(n - 2, -1, -1):
                states[i] += self._above[i, i + 1 :].dot(flat[i + 1 :]).reshape(m, count) * resolvents[i]
        return cast(Array, self._C.dot(flat).reshape(p, m, count).transpose(2, 0, 1) + self.D)
