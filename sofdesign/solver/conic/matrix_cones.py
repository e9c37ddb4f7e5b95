"""Semidefinite cones: general ones, and the lifting, whose structure makes its Schur block cheap."""

from abc import abstractmethod
from functools import cache
from typing import cast

import numpy as np
from scipy.linalg import lapack

from ..._base import Array
from .cones import Cone, Frame
from .packing import pack, symmetric_basis, triangle, unpack


class MatrixCone(Cone):
    """A semidefinite constraint; subclasses hold its coefficients."""

    def __init__(self, columns: Array, constant: Array) -> None:
        super().__init__(columns)
        self.constant, self.degree, self.identity = constant, len(constant), np.eye(len(constant))

    @abstractmethod
    def schur(self, R: Array) -> Array:
        """Return the inner products of the coefficients ``R' G_i R``."""

    def margin(self, s: Array) -> float:
        return float(np.linalg.eigvalsh(s)[0])

    def inverse(self, s: Array) -> Array:
        return np.linalg.inv(s)

    def frame(self, s: Array, z: Array) -> Frame:
        return _MatrixFrame(self, s, z)


class _MatrixFrame(Frame):
    def __init__(self, cone: MatrixCone, s: Array, z: Array) -> None:
        root, failed = lapack.dpotrf(z, lower=1)
        squares, vectors, unconverged = lapack.dsyevd(root.T.dot(s).dot(root))
        if failed or unconverged or not squares[0] > 0:
            raise np.linalg.LinAlgError("the iterate left the semidefinite cone")
        self.cone, self.values = cone, np.sqrt(squares)
        inverse_roots = self.values**-0.5
        self.R = root.dot(vectors * inverse_roots)  # R' s R = centre, and z = R centre R'
        self.centre = cone.identity * self.values
        self.relative = inverse_roots[:, None] * inverse_roots

    def schur(self) -> Array:
        return self.cone.schur(self.R)

    def to_frame(self, ds: Array) -> Array:
        return cast(Array, self.R.T.dot(ds).dot(self.R))

    def to_dual(self, dz: Array) -> Array:
        return cast(Array, self.R.dot(dz).dot(self.R.T))

    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        product = ds.dot(dz)
        right = (2 * target) * self.cone.identity - weight * (product + product.T)
        return cast(Array, right / (self.values[:, None] + self.values))

    def spread(self, direction: Array) -> tuple[float, float]:
        values = lapack.dsyev(direction * self.relative, compute_v=0, overwrite_a=1)[0]
        return values[0], values[-1]


class Semidefinite(MatrixCone):
    """``constant + sum_i v[columns[i]] coefficients[i] >= 0``."""

    def __init__(self, constant: Array, coefficients: Array, columns: Array) -> None:
        super().__init__(columns, constant)
        # With the variable as the last axis, scaling all coefficients is two runs of large matrix products.
        self.matrix = np.ascontiguousarray(coefficients.reshape(len(columns), constant.size).T)
        rows, others, weights = triangle(self.degree)
        self._packed_rows, self._weights = rows * self.degree + others, weights[:, None]

    def linear(self, v: Array) -> Array:
        return cast(Array, self.matrix.dot(v[self.index]).reshape(self.constant.shape))

    def adjoint(self, z: Array) -> Array:
        return cast(Array, z.ravel().dot(self.matrix))

    def rows(self) -> tuple[Array, Array]:
        return pack(self.constant), self.matrix[self._packed_rows] * self._weights

    def schur(self, R: Array) -> Array:
        m, k = self.degree, len(self.columns)
        scaled = R.T @ R.T.dot(self.matrix.reshape(m, m * k)).reshape(m, m, k)
        packed = scaled.reshape(m * m, k).take(self._packed_rows, axis=0)
        packed *= self._weights
        return cast(Array, packed.T.dot(packed))


@cache
def _kronecker_weights(order: int) -> Array:
    weights = triangle(order)[2]
    return cast(Array, np.outer(weights, weights) / 2)


class Lifting(MatrixCone):
    """``[[I, W'], [W, Y]] >= 0``, that is Y >= W W', for the p x r matrix ``W = sum_i v[columns[i]] factors[i]``.

    Y is packed in the variables from `start` on. The paper's lifting is the case W = x, with r = 1.
    """

    def __init__(self, factors: Array, columns: Array, start: int) -> None:
        k, self.p, self.r = factors.shape
        self.lifted = slice(start, start + self.p * (self.p + 1) // 2)
        constant = np.diag(np.r_[np.ones(self.r), np.zeros(self.p)])
        super().__init__(np.r_[columns, np.arange(start, self.lifted.stop)], constant)
        self.factors, self.factor_columns = factors, columns
        self.flat = factors.reshape(k, self.p * self.r)
        self.trace = pack(np.eye(self.p))

    def W(self, v: Array) -> Array:
        return cast(Array, v[self.factor_columns].dot(self.flat).reshape(self.p, self.r))

    def linear(self, v: Array) -> Array:
        r, W = self.r, self.W(v)
        result = np.zeros(self.constant.shape)
        result[r:, :r], result[:r, r:], result[r:, r:] = W, W.T, unpack(v[self.lifted])
        return result

    def adjoint(self, z: Array) -> Array:
        r = self.r
        return np.concatenate((2 * self.flat.dot(z[r:, :r].ravel()), pack(z[r:, r:])))

    def rows(self) -> tuple[Array, Array]:
        r, k = self.r, len(self.factors)
        coefficients = np.zeros((len(self.columns), *self.constant.shape))
        coefficients[:k, r:, :r], coefficients[k:, r:, r:] = self.factors, symmetric_basis(self.p)
        return pack(self.constant), pack(coefficients).T

    def schur(self, R: Array) -> Array:
        """Build the block from G = R R' alone: Y's part is a symmetric Kronecker product, with no scaling pass."""
        r, k, G = self.r, len(self.factors), R.dot(R.T)
        G11, G21, G22 = G[:r, :r], G[r:, :r], G[r:, r:]
        left = G22 @ self.factors
        mixed = left @ G21.T
        images = left @ G11 + G21 @ self.factors.swapaxes(1, 2) @ G21
        block = np.empty((len(self.columns), len(self.columns)))
        block[:k, :k] = 2 * self.flat.dot(images.reshape(self.flat.shape).T)
        block[:k, k:] = pack(mixed + mixed.swapaxes(1, 2))
        block[k:, :k] = block[:k, k:].T
        rows, columns, _ = triangle(self.p)
        by_row, by_column = G22.take(rows, axis=1), G22.take(columns, axis=1)
        kronecker = by_row.take(rows, axis=0) * by_column.take(columns, axis=0)
        kronecker += by_row.take(columns, axis=0) * by_column.take(rows, axis=0)
        np.multiply(kronecker, _kronecker_weights(self.p), out=block[k:, k:])
        return block
