"""A dense plant with the controller's states appended, so that every controller is a static gain."""

from typing import NamedTuple

import numpy as np
import scipy

from .._base import Array
from .plant import Plant, dense

# A loop is ill-posed when det(I - K D) has cancelled to this share of its terms.
WELL_POSED = 1e-9


class IllPosedError(np.linalg.LinAlgError):
    """I - K D is singular, so the loop has no solution for u."""


def return_inverse(K: Array, D: Array) -> Array:
    """Return inv(I - K D)."""
    loop_gain = K.dot(D)
    inverse = np.linalg.inv(np.eye(len(K)) - loop_gain)
    # The spectral radius of this product does not depend on the units of u and y.
    if np.abs(np.linalg.eigvals(inverse.dot(loop_gain))).max() * WELL_POSED > 1:
        raise IllPosedError("I - K D is singular, so the loop is not well posed")
    return inverse


class Loop(NamedTuple):
    """Matrices as in `Plant`. D is None where it is zero, and an absent channel has size 0."""

    A: Array
    B: Array
    C: Array
    D: Array | None
    B1: Array
    C1: Array
    D11: Array
    D12: Array
    D21: Array
    discrete: bool

    @classmethod
    def of(cls, plant: Plant, order: int = 0, *, channel: bool = True) -> "Loop":
        """Return the loop that ``K = [[Ac, Bc], [Cc, Dc]]`` closes. The controller's states come first."""
        nx, nu, ny, one = plant.nx, plant.nu, plant.ny, np.eye(order)
        B1, C1, D11, D12, D21 = (
            (dense(M) for M in (plant.B1, plant.C1, plant.D11, plant.D12, plant.D21))
            if channel and plant.nw and plant.nz
            else map(np.zeros, ((nx, 0), (0, nx), (0, 0), (0, nu), (ny, 0)))
        )
        D, above, before = dense(plant.D), ((order, 0), (0, 0)), ((0, 0), (order, 0))
        B, C = (scipy.linalg.block_diag(one, dense(M)) if order else dense(M) for M in (plant.B, plant.C))
        B1, C1, D12, D21 = np.pad(B1, above), np.pad(C1, before), np.pad(D12, before), np.pad(D21, above)
        A, feedthrough = np.pad(dense(plant.A), (order, 0)), np.pad(D, (order, 0)) if D.any() else None
        return cls(A, B, C, feedthrough, B1, C1, D11, D12, D21, bool(plant.dt))

    def bare(self, order: int) -> "Loop":
        """Drop the controller's states again."""
        A, B, C, D, B1, C1, D11, D12, D21, discrete = self
        k = slice(order, None)
        return Loop(
            A[k, k], B[k, k], C[k, k], D if D is None else D[k, k], B1[k], C1[:, k], D11, D12[:, k], D21[k], discrete
        )

    def closed(self, K: Array) -> "Loop":
        """Close the loop with K. The result's u and y are those that a further gain, added to K, would see."""
        A, B, C, D, B1, C1, D11, D12, D21, discrete = self
        KC, KD21, feed, B_in, D12_in = K.dot(C), K.dot(D21), D, B, D12
        if D is not None:
            inner = return_inverse(K, D)
            B_in, D12_in, feed = B.dot(inner), D12.dot(inner), D.dot(inner)
            C, D21 = C + feed.dot(KC), D21 + feed.dot(KD21)
        if D11.size:
            B1, C1, D11 = B1 + B_in.dot(KD21), C1 + D12_in.dot(KC), D11 + D12_in.dot(KD21)
        return Loop(A + B_in.dot(KC), B_in, C, feed, B1, C1, D11, D12_in, D21, discrete)

    def transformed(self, T: Array, inverse: Array) -> "Loop":
        """Change to the state T x."""
        return self._replace(
            A=T @ self.A @ inverse, B=T @ self.B, B1=T @ self.B1, C=self.C @ inverse, C1=self.C1 @ inverse
        )

    def scaled(self, units: Array) -> "Loop":
        """Measure the states in these units."""
        down = 1 / units[:, None]
        return self._replace(
            A=self.A * down * units, B=self.B * down, B1=self.B1 * down, C=self.C * units, C1=self.C1 * units
        )
