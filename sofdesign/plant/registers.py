"""A plant with short all-pass filters in place of its long sampled delays, for the search alone."""

from __future__ import annotations

import numpy as np
import scipy

from .._base import Array
from .delays import PADE_ORDERS, all_pass, pade_order
from .feedback import Rational
from .plant import Matrix, Plant, dense
from .process import Process
from .rational import Rounded
from .sparse import MOST_DENSE_STATES
from .transfer import System


def shortened(plant: Plant) -> Plant:
    """Return such a model of a sampled plant. A process keeps its true delays in its frequency response."""
    if isinstance(plant, Process):
        if plant._model.system is None:
            return plant
        system = _shortened(plant._model.system)
        about = plant.delay, plant.dt, plant._model.names, plant.two_dof
        return Process._of(Rational(system, Rounded(None), *about, short=True), plant.name)
    B, C = dense(plant.B), dense(plant.C)
    B, C = B if plant.B1 is None else np.c_[B, dense(plant.B1)], C if plant.C1 is None else np.r_[C, dense(plant.C1)]
    A, B, C, _ = _shortened(System(plant.A, B, C, np.zeros((len(C), B.shape[1]))))
    channel = {"B1": B[:, plant.nu :], "C1": C[plant.ny :]}
    channel = {key: matrix for key, matrix in channel.items() if matrix.size}
    return plant._replace(A=A, B=B[:, : plant.nu], C=C[: plant.ny], labels=plant._labels, **channel)


def _shortened(system: System) -> System:
    A, B, C, D = system
    registers = [states for states in _registers(A, B, C) if len(states) > PADE_ORDERS[1] + 2]
    if not registers:
        return system
    A, kept, order = scipy.sparse.lil_array(A, copy=True), np.ones(len(B), dtype=bool), pade_order(len(registers))
    for states in registers:
        # The first and the last state stay, so that nothing changes around them.
        first, last, own = states[0], states[-1], states[1 : order + 1]
        links = dense(A[states[1:], states[:-1]])
        gain = np.prod(np.sign(links)) * np.exp(np.log(np.abs(links)).sum())
        short = all_pass(len(states) - 2, order)
        A[states[1:], states[:-1]], kept[states[order + 1 : -1]] = 0, False
        A[np.ix_([*own, last], [*own, first])] = np.block([[short.A, short.B], [gain * short.C, gain * short.D]])
    A = A.tocsr()[kept][:, kept]
    return System(A if kept.sum() > MOST_DENSE_STATES else dense(A), B[kept], C[:, kept], D)


def _registers(A: Matrix, B: Array, C: Array) -> list[list[int]]:
    """Return each run of states in which every one is read by the next alone, and that reads nothing else."""
    rows, columns = A.nonzero()
    only_read = (np.bincount(columns, minlength=len(B)) == 1) & ~C.any(axis=0)
    only_reading = (np.bincount(rows, minlength=len(B)) == 1) & ~B.any(axis=1)
    shifts = only_reading[rows] & only_read[columns]
    later, earlier = rows[shifts], columns[shifts]
    following, runs = dict(zip(earlier.tolist(), later.tolist(), strict=True)), []
    for start in np.setdiff1d(earlier, later).tolist():
        runs.append(run := [start])
        while run[-1] in following:
            run.append(following[run[-1]])
    return runs
