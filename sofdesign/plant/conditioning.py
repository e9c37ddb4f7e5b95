"""Change the states of a system in high precision, when its own realisation loses too many digits."""

from __future__ import annotations

from contextlib import suppress
from weakref import WeakKeyDictionary

import flint
import numpy as np
import scipy

from .._base import EPSILON, Array
from .loop import Loop
from .plant import Plant, dense
from .rational import precision

BITS = 256
# Each change of coordinates gains what floating point can see of the matrix, so a few are enough.
PASSES = 3
# Beyond this order the arithmetic takes seconds.
MOST_PRECISE_STATES = 150
# A plant's realisation is replaced when rounding can change its response by this share.
ILL_CONDITIONED = 1e-7
# Balancing would weaken the links between sampled integrators until rounding their poles at 1 outweighed them.
WEAKEST_LINK = 1e-5

_BETTER = WeakKeyDictionary[Plant, Plant | None]()


def conditioned(plant: Plant) -> Plant:
    """Return the plant in better states if it needs them, as the companion form of a fast-sampled system does."""
    if not plant.dt or plant.nx > MOST_PRECISE_STATES:
        return plant
    if plant not in _BETTER:
        _BETTER[plant] = _better(plant)
    return _BETTER[plant] or plant


def _better(plant: Plant) -> Plant | None:
    A, identity = dense(plant.A), np.eye(plant.nx)
    speeds = np.abs(np.linalg.eigvals(A - identity))
    with suppress(np.linalg.LinAlgError):
        resolvent = np.linalg.inv((1 + (np.median(speeds) or 1.0) * np.exp(1.2j)) * identity - A)
        coupling = np.abs(resolvent) @ np.abs(A - np.diag(np.diag(A)))
        if EPSILON * np.abs(np.linalg.eigvals(coupling)).max() < ILL_CONDITIONED:
            return None
    loop = Loop.of(plant)
    with precision(BITS):
        better = Loop.of_system(_settled(_precise(loop.system()), plant.nx, True), plant.nx, *loop.D11.shape)
    return plant._replace(
        **{key: getattr(better, key) for key in ("A", "B", "C", "B1", "C1") if getattr(better, key).size}
    )


def precisely_closed(loop: Loop, K: Array) -> Loop:
    """Return the closed loop from w to z in states that keep its digits. It has no u or y."""
    n, (nz, nw), system = len(loop.A), loop.D11.shape, loop.system()
    with precision(BITS):
        (own, acting), (measured, D) = (
            map(_precise, np.hsplit(rows, [n + nw])) for rows in np.vsplit(system, [n + nz])
        )
        gain = _precise(K)
        closed = own + acting * (_precise(np.eye(len(K))) - gain * D).solve(gain * measured, algorithm="approx")
        return Loop.of_system(_settled(closed, n, loop.discrete), n, nz, nw, loop.discrete)


def _precise(array: Array) -> flint.arb_mat:
    return flint.arb_mat(*array.shape, array.ravel().tolist())


def _floats(precise: flint.arb_mat) -> Array:
    return np.array([float(entry) for entry in precise.entries()]).reshape(precise.nrows(), precise.ncols())


def _settled(system: flint.arb_mat, n: int, discrete: bool) -> Array:
    """Return ``[[A, B], [C, D]]`` with A nearly triangular and balanced."""
    rows, columns = system.nrows(), system.ncols()
    rest = _precise(np.pad(discrete * np.eye(n), ((0, rows - n), (0, columns - n))))
    for done in range(PASSES + 1):
        A = _floats(system - rest)[:n, :n]
        sizes = np.abs(A) + discrete * WEAKEST_LINK * np.eye(n)
        scale = scipy.linalg.matrix_balance(sizes, permute=False, separate=True)[1][0]
        A = A * scale / scale[:, None]
        T = scale[:, None] * (scipy.linalg.schur(A)[1] if done < PASSES else np.eye(n))
        left, right = (_precise(scipy.linalg.block_diag(T, np.eye(size - n))) for size in (rows, columns))
        system = left.solve(system * right, algorithm="approx").mid()
    return _floats(system)
