"""Cones whose constraints are quadratic in (x, S), and which are moved to stay tangent to them."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy

from ..._base import Array
from ..affine import Affine, MatrixVariable
from ..blocks import FactoredInequality, MatrixInequality, Parts
from ..conic.cones import Cone
from ..conic.implicit import Implicit
from ..conic.matrix_cones import Slack, transposed
from ..conic.packing import symmetric_basis
from .relaxation import column_span, orthonormal_span, semidefinite


class Factored:
    """The cone of ``F(x) + span S span' - U(x) V(x) - V(x)' U(x)'``, for an S that starts at column `start`."""

    def __init__(self, block: FactoredInequality, units: Array, start: int) -> None:
        self.used, scale = block._product_variables(), units[:, None, None]
        linear, U, V = block.linear * scale, (block.left * scale)[self.used], (block.right * scale)[self.used]
        product = np.abs(U).max(initial=0) * np.abs(V).max(initial=0)
        self.size = max(np.abs(block.constant).max(), np.abs(linear).max(), product) or 1.0
        self.U, self.V, self.shapes = U / self.size, V, (U.shape[1:], V.shape[1:])
        span = column_span(U - transposed(V))
        self.slack = Slack(span.shape[1], start)
        coefficients = np.concatenate((linear / self.size, span @ symmetric_basis(self.slack.p) @ span.T))
        columns = np.r_[np.arange(len(units)), self.slack.columns]
        self.cone = semidefinite(block.constant / self.size, coefficients, columns, self.used)
        self.positions = np.searchsorted(self.cone.columns, self.used)
        self.slopes = self.cone.matrix[:, self.positions]

    def _factors(self, u: Array) -> tuple[Array, Array]:
        x = u[self.used]
        U, V = (x.dot(side.reshape(len(x), -1)) for side in (self.U, self.V))
        return U.reshape(self.shapes[0]), V.reshape(self.shapes[1])

    def bend(self, du: Array) -> Array:
        half = np.dot(*self._factors(du))
        return cast(Array, -half - half.T)

    def move_to(self, u: Array) -> None:
        U, V = self._factors(u)
        half = self.U @ V + U @ self.V
        self.cone.matrix[:, self.positions] = self.slopes - self.cone.entries(half + transposed(half)).T

    def curvature(self, z: Array) -> Array:
        k = len(self.used)
        mixed = transposed(z @ self.U).reshape(k, -1).dot(self.V.reshape(k, -1).T)
        return cast(Array, 2 * (mixed + mixed.T))

    def pull(self, z: Array, du: Array) -> Array:
        """Return ``curvature(z) @ du``, without the matrix."""
        (U, V), k = self._factors(du), len(self.used)
        return cast(
            Array, 2 * (self.U.reshape(k, -1).dot(z.dot(V.T).ravel()) + self.V.reshape(k, -1).dot(U.T.dot(z).ravel()))
        )


class ImplicitFactored:
    """The same for a block that is held by its structure."""

    def __init__(self, block: FactoredInequality, units: Array, start: int) -> None:
        n, self.used = len(units), np.arange(len(units))
        linear, U, V = (
            each.renumbered(self.used, units) for each in (cast(Parts, block._parts).linear, *block._factors)
        )
        self.size = max(np.abs(block.constant).max(), linear.sizes(n).max(), U.sizes(n).max() * V.sizes(n).max()) or 1.0
        self.U, self.V = U * (1 / self.size), V
        span = orthonormal_span(np.concatenate((U.T.row_span(), V.row_span())))
        self.slack = Slack(span.shape[1], start)
        S = span @ Affine.variable(self.slack.variable) @ span.T
        self.cone = Implicit(linear * (1 / self.size) + S, self.slack.lifted.stop)

    def bend(self, du: Array) -> Array:
        half = self.U.linear(du) @ self.V.linear(du)
        return cast(Array, -half - half.T)

    def move_to(self, u: Array) -> None:
        self.cone.tilt(self.U @ (-2 * self.V.linear(u)) + -2 * self.U.linear(u) @ self.V)

    def curvature(self, z: Array) -> Array:
        return np.array([self.pull(z, np.eye(1, len(self.used), k)[0]) for k in self.used.tolist()])

    def pull(self, z: Array, du: Array) -> Array:
        U, V, n = self.U, self.V, len(self.used)
        return cast(Array, 2 * (U.adjoint(z @ V.linear(du).T, n) + V.adjoint(U.linear(du).T @ z, n)))


def implicit_block(block: MatrixInequality, units: Array, lifted: Array) -> tuple[Implicit, float]:
    """Return what `entrywise_block` does, for a block that is held by its structure."""
    (linear, products, d, *_), n = cast(Parts, block._parts), len(units)
    affine, Y = linear.renumbered(np.arange(n), units), MatrixVariable.packed(n, len(lifted))
    if products:
        products = replace(products, matrix=scipy.sparse.csr_array(products.matrix))  # so that x y and y x add up
        place = np.ix_(*[np.searchsorted(lifted, np.arange(d)).clip(max=len(lifted) - 1)] * 2)
        affine += products.renumbered(
            Y.numbers[place].ravel(), (Y.scale[place] * np.outer(units[:d], units[:d])).ravel()
        )
    count = n + len(Y.columns) * bool(products)
    size = max(np.abs(block.constant).max(), affine.sizes(count).max()) or 1.0
    return Implicit(affine * (1 / size), count), size


class Entrywise:
    """A cone that holds entries of Y = x x' + S. Its slopes in x follow from those in S."""

    def __init__(self, cone: Cone, lifted: Array, entries: slice) -> None:
        self.cone, self.held = cone, np.isin(lifted, cone.columns)
        self.positions: Any = np.searchsorted(cone.columns, lifted[self.held])
        if len(self.positions) and np.ptp(self.positions) < len(self.positions):
            self.positions = np.s_[self.positions[0] : self.positions[-1] + 1]
        self.slopes = cone.matrix[:, self.positions].copy()
        first = int(np.searchsorted(cone.columns, entries.start))
        self.entries = cone.columns[first:] - entries.start
        self.products = np.ascontiguousarray(cone.matrix[:, first:])

    def tilt(self, slopes: Array) -> None:
        """`slopes` is the derivative of the packed x x'."""
        self.cone.matrix[:, self.positions] = self.slopes + self.products.dot(slopes[self.entries][:, self.held])


class ImplicitEntrywise:
    """The same for a sparse cone."""

    def __init__(self, cone: Implicit, lifted: Array, entries: slice) -> None:
        own = (cone.base.columns >= entries.start) & (cone.base.columns < entries.stop)
        self.cone, self.lifted = cone, lifted
        self.entries, self.matrix = cone.base.columns[own] - entries.start, cone.base.matrix[np.flatnonzero(own)]

    def tilt(self, slopes: Array) -> None:
        matrix = scipy.sparse.csr_array(slopes[self.entries].T) @ self.matrix
        self.cone.tilt(Affine(0 * self.cone.constant, self.lifted, matrix))
