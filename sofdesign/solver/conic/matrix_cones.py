"""Semidefinite cones: general ones, and the lifting, whose structure makes its Schur block cheap."""

from functools import cache, cached_property
from typing import cast

import numpy as np
from scipy.linalg import lapack

from ..._base import Array
from ..affine import MatrixVariable
from .cones import Cone, Frame
from .packing import pack, places, symmetric_basis, triangle, unpack


class MatrixCone(Cone):
    """A semidefinite constraint, or a stack of them along a first axis; subclasses hold the coefficients."""

    def __init__(self, columns: Array, constant: Array) -> None:
        super().__init__(columns)
        self.constant, self.order = constant, constant.shape[-1]
        self.degree, self.identity = constant.size // self.order, np.zeros_like(constant) + np.eye(self.order)

    def margin(self, s: Array) -> float:
        return float(np.linalg.eigvalsh(s).min())

    def inverse(self, s: Array) -> Array:
        return np.linalg.inv(s)

    def frame(self, s: Array, z: Array) -> Frame:
        return MatrixFrame(self, s, z)


def transposed(matrices: Array) -> Array:
    """Transpose a matrix or each of a stack; a vector stays as it is."""
    return matrices.T if matrices.ndim < 3 else matrices.swapaxes(-1, -2)


class MatrixFrame(Frame):
    """LAPACK is called directly on a single matrix, which saves most of the time on a small one."""

    def __init__(self, cone: MatrixCone, s: Array, z: Array) -> None:
        if s.ndim == 2:
            root, failed = lapack.dpotrf(z, lower=1)
            squares, vectors, unconverged = lapack.dsyevd(root.T.dot(s).dot(root))
        else:
            root, failed, unconverged = np.linalg.cholesky(z), 0, 0
            squares, vectors = np.linalg.eigh(transposed(root) @ s @ root)
        if failed or unconverged or not squares.min() > 0:
            raise np.linalg.LinAlgError("the iterate left the semidefinite cone")
        self.values = values = np.sqrt(squares)[..., None, :]
        inverse_roots = values**-0.5
        self.R = root @ (vectors * inverse_roots)  # R' s R = centre, and z = R centre R'
        self.cone, self.Rt, self.centre = cone, np.ascontiguousarray(transposed(self.R)), cone.identity * values
        self.relative, self.sums = transposed(inverse_roots) * inverse_roots, transposed(values) + values

    def schur(self, cone: Cone) -> Array:
        return own(self.R) if (own := getattr(cone, "schur", None)) else super().schur(cone)

    def scaled(self, matrix: Array) -> Array:
        # With the variable as the last axis, scaling all coefficients is two runs of large matrix products.
        m, k = self.cone.order, matrix.shape[1]
        Rt = self.Rt.reshape(-1, 1, m, m)
        rows, spread, weights = _layout(len(Rt), m)
        half = Rt[:, 0] @ matrix.take(spread, axis=0).reshape(len(Rt), m, m * k)
        packed = (Rt @ half.reshape(len(Rt), m, m, k)).reshape(len(spread), k).take(rows, axis=0)
        packed *= weights[:, None]
        return cast(Array, packed)

    def to_frame(self, ds: Array) -> Array:
        return cast(Array, self.Rt @ ds @ self.R)

    def to_dual(self, dz: Array) -> Array:
        return cast(Array, self.R @ dz @ self.Rt)

    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        right = (2 * target) * self.cone.identity
        if weight:
            product = ds @ dz
            right -= weight * (product + transposed(product))
        return cast(Array, right / self.sums)

    def ratios(self, direction: Array) -> Array:
        if direction.ndim > 2:
            return np.linalg.eigvalsh(direction * self.relative)
        return cast(Array, lapack.dsyev(direction * self.relative, compute_v=0, overwrite_a=1)[0])

    def raised(self, least: float) -> Array | None:
        if self.values.min() ** 2 >= least:
            return None
        return self.to_dual(self.cone.identity * np.maximum(self.values, least / self.values))


@cache
def _layout(count: int, order: int) -> tuple[Array, Array, Array]:
    """Return, for a stack, where its lower triangles lie, which entry of theirs each entry is, and their weights."""
    (lower, spread, _), blocks = places(order), np.arange(count)[:, None]
    rows, entries = order**2 * blocks + lower, len(lower) * blocks + spread.ravel()
    return rows.ravel(), entries.ravel(), np.tile(triangle(order)[2], count)


class Semidefinite(MatrixCone):
    """``constant + sum_i v[columns[i]] coefficients[i] >= 0``. Its `matrix` holds the lower triangles alone."""

    def __init__(self, constant: Array, coefficients: Array, columns: Array) -> None:
        super().__init__(columns, constant)
        self._lower, self._spread, self._weights = _layout(self.degree // self.order, self.order)
        self._counts, self.matrix = np.round(self._weights**2), np.ascontiguousarray(self.entries(coefficients).T)

    def entries(self, values: Array) -> Array:
        return values.reshape(*values.shape[: -self.constant.ndim], self.constant.size).take(self._lower, axis=-1)

    def linear(self, v: Array) -> Array:
        return cast(Array, (self.matrix @ v[self.index]).take(self._spread).reshape(self.constant.shape))

    def adjoint(self, z: Array) -> Array:
        return cast(Array, (z.take(self._lower) * self._counts) @ self.matrix)

    def rows(self) -> tuple[Array, Array]:
        return pack(self.constant).ravel(), self._weights[:, None] * self.matrix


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

    @cached_property
    def variable(self) -> MatrixVariable:
        return MatrixVariable.packed(self.lifted.start, self.p)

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
        block[k:, k:] = _kronecker(G22)
        return block


class Slack(Lifting):
    """``S >= 0``: a lifting with no W, which needs none of its arithmetic."""

    def __init__(self, order: int, start: int) -> None:
        super().__init__(np.zeros((0, order, 0)), np.zeros(0, dtype=int), start)

    def linear(self, v: Array) -> Array:
        return unpack(v[self.lifted])

    def adjoint(self, z: Array) -> Array:
        return pack(z)

    def schur(self, R: Array) -> Array:
        return _kronecker(R.dot(R.T))


def _kronecker(G: Array) -> Array:
    """Return the matrix of ``G @ Y @ G`` on a packed Y."""
    rows, columns, _ = triangle(len(G))
    by_row, by_column = G.take(rows, axis=1), G.take(columns, axis=1)
    kronecker: Array = by_row.take(rows, axis=0) * by_column.take(columns, axis=0)
    kronecker += by_row.take(columns, axis=0) * by_column.take(rows, axis=0)
    kronecker *= _kronecker_weights(len(G))
    return kronecker
