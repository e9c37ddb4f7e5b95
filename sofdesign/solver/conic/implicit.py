"""A semidefinite cone whose coefficients are sparse, or hold matrix variables, and are never written out."""

from __future__ import annotations

import numpy as np
import scipy

from ..._base import Array
from ..affine import Affine, symmetric_part
from .matrix_cones import MatrixCone

# A sparse block of the Schur complement is built from at most this many numbers at a time.
CHUNK = 2**20


class Implicit(MatrixCone):
    """The symmetric part of `affine`, in that many variables, is semidefinite. A tangent adds slopes to its `base`."""

    def __init__(self, affine: Affine, count: int) -> None:
        super().__init__(np.arange(count), symmetric_part(affine.constant))
        self.base = self.affine = affine

    def tilt(self, slopes: Affine) -> None:
        self.affine = (self.base + slopes).merged(symmetric=True)

    def append(self, column: int, coefficient: Array) -> None:
        extra, constant, tilted = Affine.of(0 * coefficient, coefficient[None], [column]), self.constant, self.affine
        Implicit.__init__(self, self.base + extra, column + 1)
        self.constant, self.affine = constant, tilted + extra

    def restricted(self, kept: Array) -> Implicit:
        own = kept[: len(self.columns)]
        return Implicit(self.affine.restricted(own).renumbered(np.cumsum(own) - 1), int(own.sum()))

    def linear(self, v: Array) -> Array:
        return symmetric_part(self.affine.linear(v))

    def adjoint(self, z: Array) -> Array:
        return self.affine.adjoint(z, len(self.columns))

    def rows(self) -> tuple[Array, Array]:
        raise NotImplementedError("an implicit cone has no dense rows")

    def schur(self, R: Array) -> Array:
        """Return the block of the Schur complement, for the scaling R."""
        affine, count, m = self.affine, len(self.columns), self.order
        if affine.terms or not affine.sparse:
            scaled = symmetric_part((R.T @ affine @ R).dense(count)).reshape(count, -1)
            return scaled @ scaled.T
        # Only the entries that some coefficient holds count, so this is a small piece of a Kronecker product.
        G, entries = R @ R.T, affine.matrix.tocoo()
        i, j = np.divmod(entries.coords[1], m)
        held, place = np.unique(np.maximum(i, j) * m + np.minimum(i, j), return_inverse=True)
        M = scipy.sparse.csc_array((entries.data, (affine.columns[entries.coords[0]], place)), (count, len(held)))
        (rows, columns), block, step = np.divmod(held, m), np.zeros((count, count)), CHUNK // (len(held) + count) + 1
        for own in (np.s_[first : first + step] for first in range(0, len(held), step)):
            by_row, by_column = G[:, rows[own]], G[:, columns[own]]
            kronecker = by_row[rows] * by_column[columns] + by_row[columns] * by_column[rows]
            some = M[:, own].tocsr()
            touched = np.flatnonzero(np.diff(some.indptr))
            block[touched] += some[touched] @ (M @ kronecker).T / 2
        return block
