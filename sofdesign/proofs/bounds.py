"""Lower bounds on the H2 and H-infinity norms that hold for every stabilising controller, of any order.

Let s be a point outside the stable region, and let (p, a) be a left null vector of [[A - sI, B], [C1, D12]]. Then
every stable closed loop T has ``a T(s) = p B1 + a D11``, whatever the controller; right null vectors on the
measurement side say the like. The least norm of any T that meets some of these conditions is a lower bound, and a
feasible point of the dual of the full-order convex problem. The points decide only how tight it is, so they come
from a regularised Hamiltonian; at the exact ones it is the full-order optimum.
"""

import math
from typing import NamedTuple, cast

import numpy as np
import scipy

from .._base import Array, Deadline
from ..plant.loop import Loop

# Added to the Gram matrices, scaled to a unit diagonal. It can only lower the bound, and it keeps rounding errors
# of relative size 1e-16 from raising it by more than the last share, which is taken off as well.
REGULARISATION, SAFETY = 1e-11, 1e-4
# Each condition's null vector is taken to be wrong by this much.
VECTOR_ERROR = 1e-9
# The weight on u that makes a singular problem regular, for choosing points only.
CHEAP_CONTROL = 1e-6
# A point on the stability boundary is moved outside by this share of its size.
OFF_BOUNDARY = 1e-4
# The H2 bound joins both sides' conditions when there are at most this many.
MOST_JOINT_CONDITIONS = 400
# The eigenvectors of a pencil take this many operations, times the cube of its order.
QZ_WORK = 30


class _Conditions(NamedTuple):
    """``rows[i] @ T(points[i]) = values[i]``; `states` holds the null vectors' other parts."""

    points: Array
    rows: Array
    values: Array
    states: Array


def _normalised(loop: Loop) -> tuple[Loop, float, float]:
    """Scale time, w, z, u and y to unit size; return the factors on the norms and on time."""
    time = 1.0 if loop.discrete else float(np.linalg.norm(loop.A, 2)) or 1.0
    A, B, B1 = loop.A / time, loop.B / time, loop.B1 / time
    z = float(np.linalg.norm(loop.C1, 2) or np.linalg.norm(loop.D12, 2)) or 1.0
    w = float(np.linalg.norm(B1, 2) or np.linalg.norm(loop.D21, 2)) or 1.0
    scaled = loop._replace(
        A=A, B=B, B1=B1 / w, C1=loop.C1 / z, D11=loop.D11 / (z * w), D12=loop.D12 / z, D21=loop.D21 / w
    )
    return scaled, z * w, time


def _conditions(loop: Loop, deadline: Deadline, gamma: float = math.inf) -> _Conditions:
    """Return the control side's conditions, at the points that matter for a norm of gamma."""
    inputs = np.vstack((loop.B, loop.D12))
    sizes = np.linalg.norm(inputs, axis=0)
    inputs, n = inputs[:, sizes > 0] / sizes[sizes > 0], len(loop.A)
    system = np.hstack((np.vstack((loop.A, loop.C1)), inputs))
    states = np.eye(*system.shape) * (np.arange(system.shape[1]) < n)
    points, vectors = [], []
    deadline.afford(QZ_WORK * (len(system) + system.shape[1] + loop.B1.shape[1]) ** 3)
    if len(system) > system.shape[1]:
        for point, guess in _hamiltonian_modes(loop, inputs, gamma):
            deadline.afford(0)
            null = np.linalg.qr(system - point * states, "complete").Q[:, system.shape[1] :].conj().T
            points.append(point)
            vectors.append(guess @ null.conj().T @ null)
    elif len(system) == system.shape[1]:  # a square system has null vectors only at its zeros
        (tops, bottoms), left = scipy.linalg.eig(system, states, left=True, right=False, homogeneous_eigvals=True)
        for top, bottom, vector in zip(tops, bottoms, left.T.conj(), strict=True):
            zero = top / bottom if abs(bottom) > 1e-6 * abs(top) else 0.0
            if (abs(zero) - 1 if loop.discrete else zero.real) > 1e-6:
                points.append(zero)
                vectors.append(vector)
    found = np.array(vectors, dtype=complex).reshape(-1, len(system))
    lengths = np.linalg.norm(found, axis=1)
    found, at = found[lengths > 0] / lengths[lengths > 0, None], np.array(points, dtype=complex)[lengths > 0]
    kept = np.linalg.norm(found @ system - at[:, None] * (found @ states), axis=1) < 1e-4 * VECTOR_ERROR
    p, a = found[kept, :n], found[kept, n:]
    return _Conditions(at[kept], a, p @ loop.B1 + a @ loop.D11, p)


def _hamiltonian_modes(loop: Loop, inputs: Array, gamma: float) -> list[tuple[complex, Array]]:
    """Return the mirrored poles of the best full-information loop, each with its costate and output."""
    n = len(loop.A)
    B, D = np.hstack((inputs[:n], loop.B1 / gamma)), np.hstack((inputs[n:], loop.D11 / gamma))
    R = np.diag(np.r_[np.full(inputs.shape[1], CHEAP_CONTROL**2), -np.ones(loop.B1.shape[1])])
    (nz, m), zeros = D.shape, np.zeros
    # Unknowns: costate, z, state, inputs. The point s has A'p + C'z = s p, and the state moves with its mirror image.
    costate = np.block(
        [
            [loop.A.T, loop.C1.T, zeros((n, n + m))],
            [B.T, D.T, zeros((m, n)), R],
            [zeros((nz, n)), -np.eye(nz), loop.C1, D],
        ]
    )
    moved, plain = np.hstack((zeros((n, n + nz)), loop.A, B)), np.eye(n, 2 * n + nz + m, n + nz)
    left = np.vstack((costate, plain if loop.discrete else -moved))
    right = np.vstack((np.eye(n, len(left)), zeros((m + nz, len(left))), moved if loop.discrete else plain))
    (tops, bottoms), vectors = scipy.linalg.eig(left, right, homogeneous_eigvals=True)
    modes = []
    for top, bottom, vector in zip(tops, bottoms, vectors.T, strict=True):
        if abs(bottom) > 1e-9 * abs(top):
            point = top / bottom
            if loop.discrete and abs(point) > 1 - 1e-9:
                modes.append(
                    (point * max(1, (1 + OFF_BOUNDARY * abs(point - 1) + 1e-9) / abs(point)), vector[: n + nz])
                )
            elif not loop.discrete and point.real > -1e-9 * abs(point):
                modes.append((complex(max(point.real, OFF_BOUNDARY * abs(point), 1e-9), point.imag), vector[: n + nz]))
    return modes


def _kernel(points: Array, discrete: bool) -> Array:
    kernel: Array = 1 / (np.outer(points, points.conj()) - 1 if discrete else points[:, None] + points.conj())
    return kernel


def _padded(gram: Array, kernel: Array) -> Array:
    """Enlarge a Gram matrix by enough to cover its own rounding and the error in the null vectors."""
    padded: Array = gram + np.diag(
        REGULARISATION * np.diag(gram).real + VECTOR_ERROR**2 / SAFETY * np.diag(kernel).real
    )
    return padded


def h2_bound(loop: Loop, deadline: Deadline) -> float:
    """Return a number that no stabilising controller's H2 norm is below."""
    loop, size, time = _normalised(loop)
    (nz, nw), left, right = loop.D11.shape, _conditions(loop, deadline), _conditions(loop.dual(), deadline)
    if not loop.discrete:  # the norm is finite only if T vanishes at infinity, as the kernel assumes
        sides = [left, right]
    else:  # T(z) / z vanishes at infinity, and has the same norm
        sides = [side._replace(values=side.values / side.points[:, None]) for side in (left, right)]
    squares = []
    for side in sides:
        kernel = _kernel(side.points, loop.discrete)
        squares.append(_least_square(_padded(side.rows @ side.rows.conj().T * kernel, kernel), side.values))
    left, right = sides
    if len(left.points) and len(right.points) and left.values.size + right.values.size <= MOST_JOINT_CONDITIONS:
        # Entry by entry, each condition reads row @ T(point) @ column = value.
        points = np.r_[left.points.repeat(nw), right.points.repeat(nz)]
        rows = np.vstack((left.rows.repeat(nw, axis=0), np.tile(np.eye(nz), (len(right.points), 1))))
        columns = np.vstack((np.tile(np.eye(nw), (len(left.points), 1)), right.rows.repeat(nz, axis=0)))
        kernel = _kernel(points, loop.discrete)
        gram = _padded((rows @ rows.conj().T) * (columns @ columns.conj().T) * kernel, kernel)
        squares.append(_least_square(gram, np.r_[left.values.ravel(), right.values.ravel()][:, None]))
    return (1 - SAFETY) * size * math.sqrt(time * max(squares))


def _least_square(gram: Array, values: Array) -> float:
    return float(np.sum(np.abs(_whitener(gram) @ values) ** 2))


def _whitener(gram: Array) -> Array:
    """Return W with W gram W* = I."""
    return cast(Array, scipy.linalg.solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True))


def hinf_bound(loop: Loop, ceiling: float, deadline: Deadline) -> float:
    """Return a number that no stabilising controller's H-infinity norm is below. `ceiling` is a norm achieved."""
    loop, size, _ = _normalised(loop)
    best, high = 0.0 if loop.discrete else _at_infinity(loop), ceiling / size
    for step in range(8):  # the points are best just above the optimum, so bisect towards it
        gamma, before = (best + high) / 2 if step else high, best
        try:
            best = max(
                best, _pick_bound(loop, _conditions(loop, deadline, gamma), _conditions(loop.dual(), deadline, gamma))
            )
        except TimeoutError:
            break
        high = gamma if best < 0.999 * gamma else high
        if best > 0.999 * high or before < best < 1.001 * before or not best:
            break
    return (1 - SAFETY) * size * best


def _at_infinity(loop: Loop) -> float:
    """Return the gain of the rows and the columns of D11 that no controller can touch."""
    parts = (loop.D11[~loop.D12.any(axis=1)], loop.D11[:, ~loop.D21.any(axis=0)])
    return max(float(np.linalg.norm(part, 2)) if part.size else 0.0 for part in parts)


def _pick_bound(loop: Loop, left: _Conditions, right: _Conditions) -> float:
    """Return the least gamma at which the two-sided Pick matrix of the conditions is semidefinite."""
    energies, states = [], []
    for side in (left, right):
        kernel = _kernel(side.points, loop.discrete)
        whitener = _whitener(_padded(side.rows @ side.rows.conj().T * kernel, kernel))
        energy = side.values @ side.values.conj().T * kernel
        energies.append(whitener @ (energy - REGULARISATION * np.diag(np.diag(energy))) @ whitener.conj().T)
        states.append(whitener @ side.states)
    k, energy = len(left.points), scipy.linalg.block_diag(energies[0], energies[1].conj())
    coupling = np.zeros_like(energy)
    coupling[:k, k:] = states[0] @ states[1].T
    coupling += coupling.conj().T
    gamma = 0.0
    for _ in range(8 if len(energy) else 0):  # any vector that makes gamma^2 I + gamma coupling - energy negative
        v = np.linalg.eigh(gamma * coupling - energy - (0 if gamma else 1e-3 * coupling))[1][:, 0]
        half, square = np.vdot(v, coupling @ v).real / 2, max(np.vdot(v, energy @ v).real, 0.0)
        gamma = max(gamma, math.sqrt(half**2 + square) - half)
    return gamma
