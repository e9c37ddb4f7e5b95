"""Eigenvalues, Schur forms and Lyapunov equations of small dense matrices, with little call overhead."""

import cmath
import math
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from .._base import Array
from .region import Disc, HalfPlane

# Newton's method on the shift stops at this error in log(trace); its last step squares what is left.
SHIFT_TOLERANCE = 1e-4
# It starts at the ceiling, if that is within this many times the last gap.
NEAR_GAP = 10.0


@lru_cache(64)
def identity(order: int) -> Array:
    """Return one that is shared, and so cannot be written to."""
    matrix = np.eye(order)
    matrix.flags.writeable = False
    return matrix


def _require(info: int, A: Array) -> None:
    if info or not cmath.isfinite(np.vdot(A, A)):
        raise np.linalg.LinAlgError("the eigenvalues could not be computed")


def eigenvalues(A: Array) -> Array:
    _require(0, A)
    real, imaginary, _, _, info = lapack.dgeev(A, compute_vl=0, compute_vr=0, lwork=40 * len(A))
    _require(info, real)
    return cast(Array, real + 1j * imaginary)


def right_modes(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and the right eigenvectors, both complex."""
    _require(0, A)
    real, imaginary, _, packed, info = lapack.dgeev(A, compute_vl=0, lwork=40 * len(A))
    _require(info, real)
    return real + 1j * imaginary, packed.dot(_unpacking((imaginary > 0).tobytes()))


@lru_cache(32)
def _unpacking(firsts: bytes) -> Array:
    """LAPACK stores a conjugate pair of eigenvectors as a real and an imaginary column."""
    mixing, (first,) = np.eye(len(firsts), dtype=complex), np.frombuffer(firsts, dtype=bool).nonzero()
    mixing[first + 1, first], mixing[first, first + 1], mixing[first + 1, first + 1] = 1j, 1, -1j
    return mixing


class Modes:
    """Eigenvalues with their left and right eigenvectors."""

    def __init__(self, A: Array) -> None:
        _require(0, A)
        real, imaginary, self._left, self._right, info = lapack.dgeev(A, lwork=40 * len(A))
        _require(info, real)
        self.values: Array = real + 1j * imaginary

    def derivative(self, i: int, B: Array, C: Array) -> Array:
        """Return the derivative of eigenvalue i of ``A + B K C`` in K, at K = 0."""
        left, right, sign = self._left[:, i], self._right[:, i], self.values[i].imag
        if sign:  # LAPACK stores a conjugate pair as a real and an imaginary column
            first, unit = (i, 1j) if sign > 0 else (i - 1, -1j)
            left = self._left[:, first] - unit * self._left[:, first + 1]
            right = self._right[:, first] + unit * self._right[:, first + 1]
        return cast(Array, left.dot(B)[:, None] * (C.dot(right) / left.dot(right)))


class Schur:
    """A = Z T Z*, for solving several Lyapunov equations. They are posed and answered in Z's coordinates."""

    def __init__(self, A: Array) -> None:
        _require(0, A)
        if A.dtype.kind == "c":
            self.T, _, self.values, self.Z, _, info = lapack.zgees(lambda _: 0, A, lwork=40 * len(A))
            self._solve = lapack.ztrsyl
        else:
            self.T, _, real, imaginary, self.Z, _, info = lapack.dgees(lambda *_: 0, A, lwork=40 * len(A))
            self.values, self._solve = real + 1j * imaginary, lapack.dtrsyl
        _require(info, self.T)
        self.identity = identity(len(A))

    def gramians(self, shift: float, discrete: bool, Q: Array, R: Array) -> tuple[Array, Array]:
        """Return the observability gramian for Q and the controllability gramian for R.

        With M = T - shift I they solve ``M* P + P M = -Q`` and ``M X + X M* = -R``. In discrete time they solve
        ``T* P T - shift^2 P = -Q`` and its dual, by the Cayley transform, which keeps T's triangular shape.
        """
        M = self.T - shift * self.identity if shift else self.T
        if discrete:
            inverse = np.linalg.inv(self.T + shift * self.identity)
            M, adjoint = M.dot(inverse), inverse.conj().T
            Q, R = 2 * adjoint.dot(Q).dot(inverse), 2 * inverse.dot(R).dot(adjoint)
        P, p_scale, _ = self._solve(M, M, Q, trana="C")
        X, x_scale, _ = self._solve(M, M, R, tranb="C")
        return P / -p_scale, X / -x_scale


class Smoothed(NamedTuple):
    """A smoothed excess, and its gradient in A. The gramians are in the coordinates of Z."""

    value: float
    gap: float
    gradient: Array | None
    Z: Array
    gramians: tuple[Array, ...]

    def certificates(self) -> list[Array]:
        """Return the Lyapunov matrix that certifies the value, and its dual."""
        return [self.Z @ each @ self.Z.conj().T for each in self.gramians]


def smoothed_excess(
    A: Array, guide: HalfPlane | Disc, width: float, gap: float = 0.0, ceiling: float = math.inf
) -> Smoothed:
    """Return the least shift of the guide's edge at which the Lyapunov solution has trace 1 / (2 width).

    This is the smoothed abscissa of Vanbiervliet et al. (2009), extended to discs and turned half-planes. It is
    smooth in A, and at least `width` above the true excess. `gap` is a guess at the difference. Above `ceiling`, it
    may return a lesser value that is above it too, and no gradient.
    """
    disc = isinstance(guide, Disc)
    if isinstance(guide, Disc):
        turn, schur = complex(1), Schur(A - guide.centre * np.eye(len(A)))
    else:
        turn, schur = guide.turn, Schur(guide.turn * A if guide.turn.imag else A)
    T, identity = schur.T, schur.identity
    edge = max((np.abs(schur.values) if disc else schur.values.real).tolist())
    room = ceiling + guide.offset - edge
    if room < width / 2:
        return Smoothed(edge + width / 2 - guide.offset, gap, None, schur.Z, ())
    # In a line search the ceiling is the last value, which changes smoothly even where the gap does not.
    low, high, log_gap = math.log(width / 2), math.inf, math.log(max(room if room < NEAR_GAP * gap else gap, width))
    for _ in range(60):
        shift = edge + math.exp(log_gap)
        P, X = schur.gramians(shift, disc, identity, identity)
        trace, overlap = float(np.vdot(identity, P).real), float(np.vdot(P, X).real)
        if not (0 < trace < math.inf and 0 < overlap < math.inf):  # rounding put the shift on a pole
            low = log_gap
            log_gap = min(log_gap + 3, (low + high) / 2)
            continue
        # A disc's equation has the right side -shift I, so that its trace scales as a half-plane's does.
        error = math.log(2 * width * trace * (shift if disc else 1))
        fall = 2 * overlap / trace * (shift if disc else 1) - (1 / shift if disc else 0)
        step = error / (fall * math.exp(log_gap))
        if abs(error) < SHIFT_TOLERANCE or high - low < SHIFT_TOLERANCE:
            break
        if (least := shift + error / fall - guide.offset) > ceiling:  # log(trace) is convex in the shift
            return Smoothed(least, gap, None, schur.Z, ())
        low, high = (log_gap, high) if error > 0 else (low, log_gap)
        log_gap += min(step, 10.0)
        if not low < log_gap < high:
            log_gap = (low + high) / 2 if high < math.inf else low + 3
    else:
        raise np.linalg.LinAlgError("the smoothed abscissa did not converge")
    gap = math.exp(log_gap + (step if abs(error) < SHIFT_TOLERANCE else 0.0))
    gradient = (P.dot(T).dot(X) if disc else P.dot(X)) * (2 / (trace * fall))
    gradient = schur.Z.dot(gradient).dot(schur.Z.conj().T)
    gradient = (turn.conjugate() * gradient).real if turn.imag else gradient
    return Smoothed(edge + gap - guide.offset, gap, gradient, schur.Z, (P, X))
