"""A dense plant with the controller's states appended, so that every controller is a static gain."""

from typing import NamedTuple

import numpy as np

from .._base import Array
from .plant import Plant, dense

# A loop is ill-posed when det(I - K D) has cancelled to this share of its terms.
WELL_POSED = 1e-9


class IllPosedError(np.linalg.LinAlgError):
    """I - K D is singular, so the loop has no solution for u."""


def return_inverse(K: Array, D: Array) -> Array:
    """Return inv(I - K D)."""
    inverse = np.linalg.inv(np.eye(len(K)) - K.dot(D))
    if cancellation(K, D, inverse) * WELL_POSED > 1:
        raise IllPosedError("I - K D is singular, so the loop is not well posed")
    return inverse


def cancellation(K: Array, D: Array, inverse: Array) -> float:
    """Return how many times larger the terms of I - K D are than it is. This does not depend on the signals' units."""
    return float(np.abs(np.linalg.eigvals(inverse.dot(K.dot(D)))).max())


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
        nx, nu, ny = plant.nx, plant.nu, plant.ny
        B1, C1, D11, D12, D21 = (
            (dense(M) for M in (plant.B1, plant.C1, plant.D11, plant.D12, plant.D21))
            if channel and plant._has_channel
            else map(np.zeros, ((nx, 0), (0, nx), (0, 0), (0, nu), (ny, 0)))
        )
        A, B, C, D = (dense(M) for M in (plant.A, plant.B, plant.C, plant.D))
        return cls(A, B, C, D if D.any() else None, B1, C1, D11, D12, D21, bool(plant.dt)).with_states(order)

    @classmethod
    def of_system(cls, system: Array, n: int, nz: int, nw: int, discrete: bool = False) -> "Loop":
        """Invert `system`."""
        (A, B1, B), (C1, D11, D12), (C, D21, D) = (
            np.hsplit(rows, [n, n + nw]) for rows in np.vsplit(system, [n, n + nz])
        )
        return cls(A, B, C, D if np.count_nonzero(D) else None, B1, C1, D11, D12, D21, discrete)

    def system(self) -> Array:
        """Return all the matrices as one, with rows for (x, z, y) and columns for (x, w, u)."""
        D = np.zeros((len(self.C), self.B.shape[1])) if self.D is None else self.D
        return np.block([[self.A, self.B1, self.B], [self.C1, self.D11, self.D12], [self.C, self.D21, D]])

    def with_states(self, order: int) -> "Loop":
        """Put this many controller states first, each with an input and an output of its own."""
        if not order:
            return self
        A, B, C, D, B1, C1, D11, D12, D21, discrete = self

        def moved(M: Array, down: int = order, across: int = order) -> Array:
            wider = np.zeros((len(M) + down, M.shape[1] + across))
            wider[down:, across:] = M
            return wider

        A, B, C, D = moved(A), moved(B), moved(C), D if D is None else moved(D)
        B[:order, :order] = C[:order, :order] = np.eye(order)
        return Loop(A, B, C, D, moved(B1, across=0), moved(C1, 0), D11, moved(D12, 0), moved(D21, across=0), discrete)

    def dual(self) -> "Loop":
        """Return the transposed loop, in which sensors and actuators have changed places."""
        A, B, C, D, B1, C1, D11, D12, D21, discrete = self
        return Loop(A.T, C.T, B.T, D if D is None else D.T, C1.T, B1.T, D11.T, D21.T, D12.T, discrete)

    def in_signals(self, controls: Array, measurements: Array) -> "Loop":
        """Measure u and y in these units."""
        down = 1 / measurements[:, None]
        D = None if self.D is None else self.D * down * controls
        return self._replace(B=self.B * controls, C=self.C * down, D=D, D12=self.D12 * controls, D21=self.D21 * down)

    def part(self, states: Array) -> "Loop":
        """Keep these states alone."""
        A = self.A[np.ix_(states, states)]
        return self._replace(A=A, B=self.B[states], B1=self.B1[states], C=self.C[:, states], C1=self.C1[:, states])

    def idling(self, states: Array, pole: float) -> "Loop":
        """Cut some of the controller's states off from K, and give them this pole."""
        A, B, C = self.A.copy(), self.B.copy(), self.C.copy()
        A[states, states], B[states], C[states] = pole, 0, 0
        return self._replace(A=A, B=B, C=C)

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

    def terms(self, K: Array, closed: "Loop") -> Array:
        """Bound what each entry of the closed loop's A sums, which sets its rounding."""
        sizes: Array = np.abs(self.A) + np.abs(closed.B) @ np.abs(K) @ np.abs(self.C)
        return sizes

    def poles(self, gains: Array) -> Array:
        """Return the poles under each of a stack of gains, passing over any at which the loop is ill posed."""
        if self.D is not None:
            gains = np.linalg.pinv(np.eye(gains.shape[-2]) - gains @ self.D) @ gains
        return np.linalg.eigvals(np.nan_to_num(self.A + self.B @ gains @ self.C, posinf=0, neginf=0)) + 0j

    def transformed(self, T: Array, inverse: Array) -> "Loop":
        """Change to the state T x."""
        return self._replace(
            A=T @ self.A @ inverse, B=T @ self.B, B1=T @ self.B1, C=self.C @ inverse, C1=self.C1 @ inverse
        )

    def scaled(self, units: Array) -> "Loop":
        """Measure the states in these units."""
        (A, B, C, D, B1, C1), down = self[:6], 1 / units[:, None]
        return Loop(A * down * units, B * down, C * units, D, B1 * down, C1 * units, *self[6:])
