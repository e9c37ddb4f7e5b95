"""Affine constraints ``h + G v in cone``, with the Nesterov-Todd arithmetic that a Newton step needs.

Each cone touches only the variables in its `columns`. A `Frame` is the scaling at one primal-dual pair
(s, z): in it both become the same point, `centre`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from .common import Array, pack, symmetric_basis, triangle, unpack

# Columns in up to this many contiguous runs are addressed by slices, several times faster than by index arrays.
MOST_RUNS = 3


class Frame(ABC):
    centre: Array

    @abstractmethod
    def schur(self) -> Array:
        """Return this cone's block of the Schur complement."""

    @abstractmethod
    def to_frame(self, ds: Array) -> Array:
        """Scale a primal direction."""

    @abstractmethod
    def to_dual(self, dz: Array) -> Array:
        """Unscale a dual direction."""

    @abstractmethod
    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        """Solve ``centre o d = target e - weight ds o dz`` for d, where o is the cone's product."""

    @abstractmethod
    def spread(self, direction: Array) -> tuple[float, float]:
        """Return the extreme eigenvalues of a scaled direction, relative to the centre."""


class Cone(ABC):
    degree: int
    constant: Array
    identity: Array

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self.index: slice | Array = columns
        self._runs: list[tuple[slice, slice]] = []
        edges = [0, *(np.flatnonzero(np.diff(columns) != 1) + 1), len(columns)]
        if len(columns) and len(edges) <= MOST_RUNS + 1:
            self._runs = [(slice(a, b), slice(columns[a], columns[a] + b - a)) for a, b in pairwise(edges)]
        if len(self._runs) == 1:
            self.index = self._runs[0][1]

    def accumulate(self, H: Array, block: Array) -> None:
        """Add a matrix over this cone's columns to one over all variables."""
        if not self._runs:
            H[self.columns[:, None], self.columns] += block
        for own_rows, rows in self._runs:
            for own_columns, columns in self._runs:
                H[rows, columns] += block[own_rows, own_columns]

    def value(self, v: Array) -> Array:
        value: Array = self.constant + self.linear(v)
        return value

    @abstractmethod
    def linear(self, v: Array) -> Array:
        """Return G v."""

    @abstractmethod
    def adjoint(self, z: Array) -> Array:
        """Return G' z, on this cone's columns."""

    @abstractmethod
    def rows(self) -> tuple[Array, Array]:
        """Return h and G as a vector and a matrix over this cone's columns."""

    @abstractmethod
    def margin(self, s: Array) -> float:
        """Return the smallest eigenvalue of s."""

    @abstractmethod
    def inverse(self, s: Array) -> Array:
        """Return the dual point that is centred with s at barrier weight 1."""

    @abstractmethod
    def frame(self, s: Array, z: Array) -> Frame:
        """Return the scaling at an interior pair; raise LinAlgError at any other."""


class _VectorCone(Cone):
    def __init__(self, constant: Array, matrix: Array) -> None:
        used = np.flatnonzero(matrix.any(axis=0))
        super().__init__(np.arange(used[0], used[-1] + 1) if len(used) else used)
        self.constant, self.matrix = constant, np.ascontiguousarray(matrix[:, self.index])

    def linear(self, v: Array) -> Array:
        product: Array = self.matrix @ v[self.index]
        return product

    def adjoint(self, z: Array) -> Array:
        product: Array = z @ self.matrix
        return product

    def rows(self) -> tuple[Array, Array]:
        return self.constant, self.matrix


class Orthant(_VectorCone):
    """``constant + matrix @ v >= 0``."""

    def __init__(self, constant: Array, matrix: Array) -> None:
        super().__init__(constant, matrix)
        self.degree, self.identity = len(constant), np.ones(len(constant))
        counts = np.count_nonzero(self.matrix, axis=1)
        self.bounds = np.flatnonzero(counts <= 1)  # these rows add only to the Schur complement's diagonal
        self.general = np.flatnonzero(counts > 1)
        self.bound_squares, self.general_rows = self.matrix[self.bounds] ** 2, self.matrix[self.general]

    def margin(self, s: Array) -> float:
        return float(s.min())

    def inverse(self, s: Array) -> Array:
        return 1 / s

    def frame(self, s: Array, z: Array) -> Frame:
        return _OrthantFrame(self, s, z)


class _OrthantFrame(Frame):
    def __init__(self, cone: Orthant, s: Array, z: Array) -> None:
        self.cone, self.scale, self.centre = cone, np.sqrt(z / s), np.sqrt(z * s)

    def schur(self) -> Array:
        cone = self.cone
        scaled = cone.general_rows * self.scale[cone.general, None]
        block: Array = np.dot(scaled.T, scaled)
        block.ravel()[:: len(block) + 1] += self.scale[cone.bounds] ** 2 @ cone.bound_squares
        return block

    def to_frame(self, ds: Array) -> Array:
        scaled: Array = self.scale * ds
        return scaled

    def to_dual(self, dz: Array) -> Array:
        return self.to_frame(dz)

    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        correction: Array = (target - weight * ds * dz) / self.centre
        return correction

    def spread(self, direction: Array) -> tuple[float, float]:
        ratios = direction / self.centre
        return ratios.min(), ratios.max()


def _reflected(x: Array) -> Array:
    result = -x
    result[0] = x[0]
    return result


def _lorentz_norm(x: Array) -> float:
    tail = float(np.linalg.norm(x[1:]))
    if not x[0] > tail:
        raise np.linalg.LinAlgError("the iterate left the second-order cone")
    return math.sqrt((x[0] - tail) * (x[0] + tail))


def _boost(unit: Array, x: Array) -> Array:
    """Apply the symmetric Lorentz transformation that takes the cone's identity to `unit`."""
    inner = unit[1:] @ x[1:]
    result: Array = x + np.multiply.outer(unit, x[0] + inner / (1 + unit[0]))
    result[0] = unit[0] * x[0] + inner
    return result


class Lorentz(_VectorCone):
    """``s[0] >= norm(s[1:])`` for ``s = constant + matrix @ v``."""

    def __init__(self, constant: Array, matrix: Array) -> None:
        super().__init__(constant, matrix)
        self.degree, self.identity = 1, np.eye(1, len(constant))[0]

    def margin(self, s: Array) -> float:
        return float(s[0] - np.linalg.norm(s[1:]))

    def inverse(self, s: Array) -> Array:
        return _reflected(s) / _lorentz_norm(s) ** 2

    def frame(self, s: Array, z: Array) -> Frame:
        return _LorentzFrame(self, s, z)


class _LorentzFrame(Frame):
    def __init__(self, cone: Lorentz, s: Array, z: Array) -> None:
        s_norm, z_norm = _lorentz_norm(s), _lorentz_norm(z)
        self.cone, self.factor, self.size = cone, math.sqrt(z_norm / s_norm), math.sqrt(s_norm * z_norm)
        self.unit = (_reflected(s) / s_norm + z / z_norm) / math.sqrt(2 + 2 * (s @ z) / self.size**2)
        self.centre = self.to_frame(s)

    def schur(self) -> Array:
        scaled = self.to_frame(self.cone.matrix)
        block: Array = scaled.T @ scaled
        return block

    def to_frame(self, ds: Array) -> Array:
        return self.factor * _boost(self.unit, ds)

    def to_dual(self, dz: Array) -> Array:
        return self.to_frame(dz)

    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        right = -weight * (ds[0] * dz + dz[0] * ds)
        right[0] = target - weight * (ds @ dz)
        head = _reflected(self.centre) @ right / self.size**2
        result: Array = (right - head * self.centre) / self.centre[0]
        result[0] = head
        return result

    def spread(self, direction: Array) -> tuple[float, float]:
        relative = _boost(_reflected(self.centre) / self.size, direction) / self.size
        tail = np.linalg.norm(relative[1:])
        return relative[0] - tail, relative[0] + tail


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
        scaled: Array = self.R.T.dot(ds).dot(self.R)
        return scaled

    def to_dual(self, dz: Array) -> Array:
        dual: Array = self.R.dot(dz).dot(self.R.T)
        return dual

    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        product = ds.dot(dz)
        right = (2 * target) * self.cone.identity - weight * (product + product.T)
        correction: Array = right / (self.values[:, None] + self.values)
        return correction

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
        product: Array = self.matrix.dot(v[self.index]).reshape(self.constant.shape)
        return product

    def adjoint(self, z: Array) -> Array:
        product: Array = z.ravel().dot(self.matrix)
        return product

    def rows(self) -> tuple[Array, Array]:
        return pack(self.constant), self.matrix[self._packed_rows] * self._weights

    def schur(self, R: Array) -> Array:
        m, k = self.degree, len(self.columns)
        scaled = R.T @ R.T.dot(self.matrix.reshape(m, m * k)).reshape(m, m, k)
        packed = scaled.reshape(m * m, k).take(self._packed_rows, axis=0)
        packed *= self._weights
        block: Array = packed.T.dot(packed)
        return block


@cache
def _kronecker_weights(order: int) -> Array:
    weights = triangle(order)[2]
    return np.outer(weights, weights) / 2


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
        W: Array = v[self.factor_columns].dot(self.flat).reshape(self.p, self.r)
        return W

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
