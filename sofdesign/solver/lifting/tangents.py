"""Cones whose constraints are quadratic in (x, S), and which are moved to stay tangent to them."""

from typing import cast

import numpy as np

from ..._base import Array
from ..conic.cones import Cone
from ..conic.matrix_cones import Lifting, transposed
from ..conic.packing import symmetric_basis
from ..problem import FactoredInequality
from .relaxation import column_span, semidefinite


class Factored:
    """The cone of ``F(x) + span S span' - U(x) V(x) - V(x)' U(x)'``, for an S that starts at column `start`."""

    def __init__(self, block: FactoredInequality, units: Array, start: int) -> None:
        self.used, scale = block._product_variables(), units[:, None, None]
        linear, U, V = block.linear * scale, (block.left * scale)[self.used], (block.right * scale)[self.used]
        product = np.abs(U).max(initial=0) * np.abs(V).max(initial=0)
        self.size = max(np.abs(block.constant).max(), np.abs(linear).max(), product) or 1.0
        self.U, self.V, self.shapes = U / self.size, V, (U.shape[1:], V.shape[1:])
        span = column_span(U - transposed(V))
        self.slack = slack_cone(span.shape[1], start)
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


def slack_cone(order: int, start: int) -> Lifting:
    """Return the cone S >= 0: a lifting with no W."""
    return Lifting(np.zeros((0, order, 0)), np.zeros(0, dtype=int), start)


class Entrywise:
    """A cone that holds entries of Y = x x' + S. Its slopes in x follow from those in S."""

    def __init__(self, cone: Cone, lifted: Array, entries: slice) -> None:
        self.cone, self.held = cone, np.isin(lifted, cone.columns)
        self.positions = np.searchsorted(cone.columns, lifted[self.held])
        self.slopes = cone.matrix[:, self.positions]
        self.first = int(np.searchsorted(cone.columns, entries.start))
        self.entries = cone.columns[self.first :] - entries.start

    def tilt(self, slopes: Array) -> None:
        """`slopes` is the derivative of the packed x x'."""
        matrix = self.cone.matrix
        matrix[:, self.positions] = (
            self.slopes + matrix[:, self.first : self.first + len(self.entries)] @ slopes[self.entries][:, self.held]
        )
