"""The H-infinity norm of a stable system: a level-set iteration, which checks the sweep."""

import math
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from .._base import Array
from ..plant.loop import Loop
from .peaks import INFINITE, Response, largest_squares
from .spectrum import eigenvalues

# Each level is set this far above the best peak so far; it is the relative accuracy of the norm.
LEVEL_STEP = 1e-9
# Over a band this narrow, beside its frequency and its distance from any pole, the iteration converges quadratically.
# After a rise this small the peak is then within about LEVEL_STEP. In a wider band the midpoint may lie in a dip
# between peaks, or on the long flank of a sharp one.
NARROW, LAST_RISE = 0.05, 3e-5
# Eigenvalues this close to the imaginary axis, relative to their size, count as crossings. A false crossing
# costs one evaluation and a missed one costs a peak, so this is generous.
AXIS_TOLERANCE = 1e-4
# Within this ratio of the feedthrough's gain, I - D'D is too near singular to invert.
NEAR_FEEDTHROUGH = 1.001
# The level-set iteration starts from this many of the sweep's highest peaks.
SUMMITS = 4


class System(NamedTuple):
    """Continuous-time state-space matrices."""

    A: Array
    B: Array
    C: Array
    D: Array

    def gains(self, frequencies: Array) -> Array:
        """Return the largest singular value at each finite frequency."""
        A, B, C, D = self
        chunk = max(1, 2**20 // A.size)
        if len(frequencies) > chunk:
            return np.concatenate([self.gains(frequencies[i : i + chunk]) for i in range(0, len(frequencies), chunk)])
        pencils = np.empty((len(frequencies), *A.shape), dtype=complex)
        np.negative(A, out=pencils)
        pencils.reshape(len(frequencies), -1)[:, :: len(A) + 1] += 1j * frequencies[:, None]
        return np.sqrt(largest_squares(C @ np.linalg.solve(pencils, B[None]) + D))


def bilinear(A: Array, B: Array, C: Array, D: Array) -> System:
    """Map a discrete system to the continuous one with the same norm, by z = (1 + s) / (1 - s)."""
    inverse = np.linalg.inv(A + np.eye(len(A)))
    left = C.dot(inverse)
    return System(np.eye(len(A)) - 2 * inverse, math.sqrt(2) * inverse.dot(B), math.sqrt(2) * left, D - left.dot(B))


def peak(system: System, poles: Array, hints: tuple[float, ...] = ()) -> tuple[float, float]:
    """Return the norm and a frequency that attains it (Boyd and Balakrishnan; Bruinsma and Steinbuch, 1990).

    `hints` are frequencies worth trying first.
    """
    speeds = np.abs(poles)
    resonance = speeds[np.argmax(np.abs(poles.imag) / (speeds * -poles.real))]
    frequencies = np.array([0.0, resonance, *hints])
    best, where = (float(np.linalg.norm(system.D, 2)) if system.D.any() else 0.0), math.inf
    wide = np.ones(len(frequencies), dtype=bool)
    for iteration in range(50):
        gains = system.gains(frequencies)
        i, level = gains.argmax(), best * (1 + LEVEL_STEP)
        if gains[i] > best:
            best, where = float(gains[i]), float(frequencies[i])
        if not best and not iteration:  # a response that vanishes at more points than it has zeros is zero
            frequencies = np.geomspace(speeds.min() / 2, speeds.max() * 2, len(poles) + 1)
            wide = frequencies > 0
            continue
        settled = best <= level * (1 + LAST_RISE) and not (wide & (gains > level)).any()
        if not best or (iteration and settled):
            break
        crossings = _crossings(system, best * (1 + LEVEL_STEP))
        if not len(crossings):
            break
        # A level just above the gain at zero or infinity crosses there too, where rounding can hide it.
        crossings = np.concatenate(([0.0], crossings, [4 * crossings[-1]] if where == math.inf else []))
        low, high = crossings[:-1], crossings[1:]
        frequencies, spanning = (low + high) / 2, (high > 4 * low) & (low > 0)
        wide = high - low > NARROW * np.minimum(low, np.abs(1j * frequencies[:, None] - poles).min(axis=1))
        if spanning.any():
            frequencies = np.concatenate((frequencies, np.sqrt(low * high)[spanning], 2 * low[spanning]))
            wide = np.concatenate((wide, wide[spanning], wide[spanning]))
    return best, where


def _crossings(system: System, level: float) -> Array:
    """Return the frequencies at which a singular value equals `level`: the Hamiltonian's imaginary eigenvalues."""
    A, B, C, D = system
    n = len(A)
    if D.any() and np.vdot(D, D) * NEAR_FEEDTHROUGH**2 > level**2 and np.linalg.norm(D, 2) * NEAR_FEEDTHROUGH > level:
        return _imaginary(_pencil_values(A, B / math.sqrt(level), C / math.sqrt(level), D / level))
    H = np.empty((2 * n, 2 * n))
    top, bottom = B.T / level, C.T.dot(C) / level
    if D.any():
        D = D / level
        coupling = D.T.dot(C)
        solved = lapack.dgesv(np.eye(D.shape[1]) - D.T.dot(D), np.hstack((coupling, B.T)))[2] / level
        A, top, bottom = A + B.dot(solved[:, :n]), solved[:, n:], bottom + coupling.T.dot(solved[:, :n])
    H[:n, :n], H[:n, n:], H[n:, :n], H[n:, n:] = A, B.dot(top), -bottom, -A.T
    return _imaginary(eigenvalues(H))


def _pencil_values(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return the Hamiltonian's eigenvalues for level 1 without inverting I - D'D."""
    n, (nz, nw) = len(A), D.shape
    M = np.zeros((2 * n + nw + nz,) * 2)
    x, p, w, z = slice(n), slice(n, 2 * n), slice(2 * n, 2 * n + nw), slice(2 * n + nw, None)
    M[x, x], M[x, w], M[p, p], M[p, z] = A, B, -A.T, -C.T
    M[w, p], M[w, w], M[w, z], M[z, x], M[z, w], M[z, z] = B.T, -np.eye(nw), D.T, C, D, -np.eye(nz)
    real, imaginary, scale = lapack.dggev(M, np.diag(np.arange(len(M)) < 2 * n), compute_vl=0, compute_vr=0)[:3]
    finite = np.abs(scale) > 1e-14
    return cast(Array, (real + 1j * imaginary)[finite] / scale[finite])


def _imaginary(values: Array) -> Array:
    heights, noise = values.imag, 1e-10 * np.abs(values).max(initial=0)
    return np.sort(heights[(heights > 0) & (np.abs(values.real) <= AXIS_TOLERANCE * heights + noise)])


def performance(closed: Loop) -> System:
    """Return the channel from w to z, mapped to continuous time."""
    matrices = closed.A, closed.B1, closed.C1, closed.D11
    return bilinear(*matrices) if closed.discrete else System(*matrices)


def checked_peak(closed: Loop) -> tuple[float, float, float]:
    """Return a stable loop's norm, its frequency, and what the sweep alone made of the norm.

    An optimiser finds the systems on which either method alone misses a peak. In discrete time the frequency is that
    of the continuous system with the same norm.
    """
    response = Response(closed)
    if (peaks := response.peaks()) is None:
        raise np.linalg.LinAlgError("the frequency response overflowed")
    values, _, frequencies, _ = response.singular_values(peaks)
    highest = frequencies[np.argsort(-values)[:SUMMITS]]
    hints = tuple(highest[highest < INFINITE / 2 * np.abs(response.continuous_poles).max()])
    return *peak(performance(closed), response.continuous_poles, hints), float(values.max())
