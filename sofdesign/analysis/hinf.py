"""The H-infinity norm of a stable system: a level-set iteration, and a frequency sweep to check it."""

import math
from typing import NamedTuple, cast

import numpy as np
from scipy.linalg import lapack

from .._base import Array
from .spectrum import eigenvalues

# Each level is set this far above the best peak so far; it is the relative accuracy of the norm.
LEVEL_STEP = 1e-9
# Over a band this narrow, as a ratio of frequencies, the iteration converges quadratically. After a rise this
# small the peak is then within about LEVEL_STEP. In a wider band the midpoint may lie in a dip between peaks.
NARROW, LAST_RISE = 1.05, 3e-5
# Eigenvalues this close to the imaginary axis, relative to their size, count as crossings. A false crossing
# costs one evaluation and a missed one costs a peak, so this is generous.
AXIS_TOLERANCE = 1e-4
# Within this ratio of the feedthrough's gain, I - D'D is too near singular to invert.
NEAR_FEEDTHROUGH = 1.001
# The sweep's grid, on top of points around each resonance; then that many zooms on each of the highest summits.
POINTS_PER_DECADE, ZOOMS, SUMMITS = 15, 6, 6
# From this order on, a sweep in diagonal form is the search's norm, if it is accurate to that share at its peak.
MODAL_STATES, MODAL_ERROR = 36, 1e-7
LARGEST_RESIDUE = 1e100  # beyond this the sweep would overflow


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
        return largest_singular_values(C @ np.linalg.solve(pencils, B[None]) + D)


def largest_singular_values(matrices: Array) -> Array:
    """Return the 2-norm of each matrix in a stack."""
    rows, columns = matrices.shape[1:]
    if min(rows, columns) == 1:
        return cast(Array, np.sqrt((matrices.real**2 + matrices.imag**2).sum(axis=(1, 2))))
    adjoints = matrices.conj().swapaxes(1, 2)
    return np.sqrt(np.linalg.eigvalsh(matrices @ adjoints if rows < columns else adjoints @ matrices)[:, -1])


def bilinear(A: Array, B: Array, C: Array, D: Array) -> System:
    """Map a discrete system to the continuous one with the same norm, by z = (1 + s) / (1 - s)."""
    inverse = np.linalg.inv(A + np.eye(len(A)))
    left = C.dot(inverse)
    return System(np.eye(len(A)) - 2 * inverse, math.sqrt(2) * inverse.dot(B), math.sqrt(2) * left, D - left.dot(B))


def peak(system: System, poles: Array, hints: tuple[float, ...] = (), ceiling: float = math.inf) -> tuple[float, float]:
    """Return the norm and a frequency that attains it (Boyd and Balakrishnan; Bruinsma and Steinbuch, 1990).

    `hints` are frequencies worth trying first. Once the norm is known to pass `ceiling`, the search stops.
    """
    speeds = np.abs(poles)
    resonance = speeds[np.argmax(np.abs(poles.imag) / (speeds * -poles.real))]
    frequencies = np.array([0.0, resonance, *hints])
    best, where = (float(largest_singular_values(system.D[None])[0]) if system.D.any() else 0.0), math.inf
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
        if not best or best > ceiling or (iteration and settled):
            break
        crossings = _crossings(system, best * (1 + LEVEL_STEP))
        if not len(crossings):
            break
        # A level just above the gain at zero or infinity crosses there too, where rounding can hide it.
        crossings = np.concatenate(([0.0], crossings, [4 * crossings[-1]] if where == math.inf else []))
        low, high = crossings[:-1], crossings[1:]
        frequencies, wide, spanning = (low + high) / 2, high > NARROW * low, (high > 4 * low) & (low > 0)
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


class Modal:
    """A system in diagonal form, whose response costs little at many frequencies. It may be ill conditioned."""

    def __init__(self, system: System) -> None:
        poles, vectors = np.linalg.eig(system.A)
        self.system, self.poles = system, poles.astype(complex)
        inputs = lapack.zgesv(vectors, system.B)[2]  # nonsense if the vectors are dependent, which `peak` detects
        self.residues = ((system.C @ vectors).T[:, :, None] * inputs[:, None]).reshape(len(poles), -1)

    @staticmethod
    def pays(system: System) -> bool:
        """Say whether a sweep in this form is cheaper than a Hamiltonian's eigenvalues."""
        return len(system.A) >= MODAL_STATES and system.D.size <= len(system.A)

    def gains(self, frequencies: Array) -> Array:
        responses = (1 / (1j * frequencies[:, None] - self.poles)) @ self.residues
        return largest_singular_values(responses.reshape(-1, *self.system.D.shape) + self.system.D)

    def peak(self) -> tuple[float, float] | None:
        """Return the swept peak, or None if the system itself does not bear it out."""
        if not np.abs(self.residues).max() < LARGEST_RESIDUE:
            return None
        norm, frequency = swept_peak(self, self.poles)
        true = float(self.system.gains(np.array([frequency]))[0])
        at_infinity = float(largest_singular_values(self.system.D[None])[0]), math.inf
        return max((true, frequency), at_infinity) if abs(true - norm) <= MODAL_ERROR * true else None


def swept_peak(system: System | Modal, poles: Array) -> tuple[float, float]:
    """Return the highest local maximum of a frequency sweep. It shares no step with the level-set iteration."""
    speeds, upper = np.abs(poles), poles[poles.imag > 0]
    around = (upper.imag[:, None] + upper.real[:, None] * np.array([-1.5, -0.5, 0, 0.5, 1.5])).ravel()
    decades = math.log10(speeds.max() / speeds.min()) + 4
    grid = np.geomspace(speeds.min() / 100, speeds.max() * 100, int(POINTS_PER_DECADE * decades))
    grid = np.unique(np.r_[0, grid, np.abs(around)])
    gains = system.gains(grid)
    padded = np.r_[0, gains, 0]
    summits = np.flatnonzero((gains >= padded[:-2]) & (gains >= padded[2:]) & (gains >= 0.8 * gains.max()))
    summits = summits[np.argsort(-gains[summits])[:SUMMITS]]
    brackets, rows = grid[np.clip(summits[:, None] + [-1, 0, 1], 0, len(grid) - 1)], np.arange(len(summits))[:, None]
    for _ in range(ZOOMS):  # each zoom splits both sides of every summit in three
        points = brackets[:, [0, 0, 0, 1, 1, 1, 2]]
        points[:, :6] += (np.diff(brackets)[:, :, None] * np.arange(3) / 3).reshape(-1, 6)
        gains = system.gains(points.ravel()).reshape(points.shape)
        brackets = points[rows, np.clip(gains.argmax(axis=1)[:, None] + [-1, 0, 1], 0, 6)]
    return float(gains.max()), float(points.ravel()[gains.argmax()])


def checked_peak(system: System) -> tuple[float, float]:
    """Return the norm by both methods: an optimiser finds the systems on which either one alone misses a peak."""
    poles = eigenvalues(system.A)
    swept = (Modal(system).peak() if Modal.pays(system) else None) or swept_peak(system, poles)
    return max(swept, peak(system, poles, (swept[1],) if swept[1] < math.inf else ()))
