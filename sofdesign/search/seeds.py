"""First gains from Riccati designs, fitted or reduced to the structure."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from .._base import EPSILON, Array, Deadline, TooLargeError, require_memory
from ..analysis.riccati import MOST_RICCATI_STATES, around, h2_controller, regularised, state_feedback
from ..analysis.rounding import ROUNDING_MARGIN
from ..analysis.spectrum import Schur, eigenvalues
from ..plant.loop import Loop
from ..plant.structures.controller import entry_sizes, transfer
from ..plant.structures.states import in_modes, padded
from .task import Task

# The fit uses this many frequencies a decade, from a little below the ideal loop's poles to a little above.
FIT_POINTS, FIT_REACH = 4, 3.0
# The fit holds this many copies of its matrix.
FIT_COPIES = 5
# It takes as long as this many operations, times that matrix's entries and the parameters.
FIT_WORK = 0.2
# A combination of parameters with this share of the others' effect is left at zero.
REDUNDANT = 1e-9
# How near the H-infinity level is taken to the least one: for a controller that is kept whole, and for any other.
FULL_ACCURACY, ROUGH_ACCURACY = 1e-3, 0.2


def riccati_seeds(task: Task, rng: np.random.Generator, size: float, always: bool, deadline: Deadline) -> list[Array]:
    """Return parameters near the ideal controllers of one goal, regularised by the share `size`."""
    units, controller = task.scales[0], task.controller
    measures = [term.measure for stage in task.stages[::-1] for term in stage.terms if term.measure.channel()]
    measure = measures[rng.integers(len(measures)) if always else 0] if measures else task.stages[0].terms[0].measure
    loop = (measure.channel() or task.loop).bare(controller.order).in_signals(units.controls, units.measurements)
    if len(loop.A) > MOST_RICCATI_STATES:
        return []
    seeds, free = [], controller.has_free_states and controller.order > 0
    regular = partial(regularised, size=size if measures else 1.0, rate=task.rate, always=always or not measures)
    with suppress(np.linalg.LinAlgError, TimeoutError, TooLargeError):
        deadline.afford(0)
        loop = regular(loop)
        with suppress(np.linalg.LinAlgError):
            seeds += [] if free or loop.D21.any() or not loop.B1.any() else [_from_state_feedback(task, loop, deadline)]
        loop, n = regular(loop.dual()).dual(), len(loop.A)
        plain, accuracy = loop._replace(D=None), ROUGH_ACCURACY if always else FULL_ACCURACY
        K = around(measure.full_order(plain, accuracy, deadline) if free or always else h2_controller(plain), loop.D)
        seeds += (
            _reduced_seeds(task, loop.with_states(n), K) if free else [_fitted(task, loop.with_states(n), K, deadline)]
        )
    return [seed for seed in seeds if (np.abs(seed) < task.reach).all()]


def _from_state_feedback(task: Task, loop: Loop, deadline: Deadline) -> Array:
    above = ((len(loop.A), 0), (0, 0))
    D = None if loop.D is None else np.pad(loop.D, above)
    sensed = loop._replace(C=np.vstack((np.eye(len(loop.A)), loop.C)), D=D, D21=np.pad(loop.D21, above))
    return _fitted(task, sensed, np.pad(state_feedback(loop), ((0, 0), (0, len(loop.C)))), deadline)


def _reduced_seeds(task: Task, loop: Loop, K: Array) -> Iterator[Array]:
    units, controller = task.scales[0], task.controller
    for reduced in _reduced(loop, K, len(loop.A) // 2, controller.order):
        sizes = entry_sizes(replace(units, rate=1.0), len(reduced) - len(units.controls))
        own = in_modes(reduced * sizes, units, loop.discrete)
        yield controller.nearest(controller.coordinates(padded(own, controller.order, units, task.dt)))


def _fitted(task: Task, loop: Loop, ideal: Array, deadline: Deadline) -> Array:
    """Return the parameters whose control, on the ideal loop's own measurements, changes its z the least.

    The ideal controller's last inputs are the plant's y, and its last outputs the plant's u.
    """
    closed, controller, units = loop.closed(ideal), task.controller, task.scales[0]
    nu, ny, nw = len(units.controls), len(units.measurements), loop.B1.shape[1]
    poles = eigenvalues(closed.A)
    s = (poles - 1) / (poles + 1) if loop.discrete else poles
    low, high = np.abs(s).min() / FIT_REACH, np.abs(s).max() * FIT_REACH
    if not 0 < low < high < math.inf:
        raise np.linalg.LinAlgError("the ideal loop is not stable")
    frequencies = np.geomspace(low, high, int(FIT_POINTS * math.log10(high / low)))
    floats = 2 * len(frequencies) * nu * ny * controller.size  # in the matrix of the least-squares problem
    require_memory(FIT_COPIES * floats, "the fit", "start elsewhere")
    deadline.afford(FIT_WORK * floats * controller.size)
    points = (1 + 1j * frequencies) / (1 - 1j * frequencies) if loop.discrete else 1j * frequencies
    driven = np.linalg.solve(
        points[:, None, None] * np.eye(len(poles)) - closed.A, np.hstack((closed.B1, closed.B[:, -nu:]))[None]
    )
    measured = closed.C @ driven[..., :nw] + closed.D21
    effect = np.linalg.qr(closed.C1 @ driven[..., nw:] + closed.D12[:, -nu:]).R
    signals = np.linalg.qr(np.concatenate((measured[:, -ny:], ideal[-nu:] @ measured), axis=1).mT).R.mT
    y, u = units.measurements[:, None] * signals[:, :ny], signals[:, ny:]
    # Each point stands for a band as wide as its frequency, but fast dynamics must not drown the rest.
    effect = effect * np.sqrt(np.minimum(frequencies, task.rate))[:, None, None]
    centre = transfer(controller.centre, controller.order, points)
    changes = [
        transfer(controller.centre + direction, controller.order, points) - centre for direction in controller.basis
    ]
    columns = (
        np.array([effect / units.controls @ change @ y for change in changes]).reshape(len(changes), -1).view(float)
    )
    target = (effect @ (u - centre @ y / units.controls[:, None])).ravel().view(float)
    sizes = np.linalg.norm(columns, axis=1) + np.finfo(float).tiny
    theta = np.linalg.lstsq(columns.T / sizes, target, rcond=REDUNDANT)[0] / sizes
    return controller.clipped(theta)


def _reduced(loop: Loop, K: Array, n: int, order: int) -> list[Array]:
    """Return the controller cut to this order: its weakest states in the closed loop dropped, and held at rest."""
    if order >= n:
        return [K]
    closed = loop.closed(K)
    schur, discrete = Schur(closed.A), loop.discrete
    B, C = schur.Z.T @ closed.B1, closed.C1 @ schur.Z
    gramians = schur.gramians(float(discrete), discrete, C.T @ C, B @ B.T)
    seen, reached = (_root(schur.Z[:n] @ gramian @ schur.Z[:n].T) for gramian in gramians)
    left, values, right = np.linalg.svd(seen.T @ reached)
    if not values[order - 1] > 0:
        raise np.linalg.LinAlgError("the ideal controller has too few states that act")
    kept = max(order, int((values > ROUNDING_MARGIN * values[0]).sum()))
    down, up = (seen @ left[:, :kept] / np.sqrt(values[:kept])).T, reached @ right[:kept].T / np.sqrt(values[:kept])
    M = np.block([[down @ K[:n, :n] @ up, down @ K[:n, n:]], [K[n:, :n] @ up, K[n:, n:]]])
    weak = np.s_[order:kept]
    rows, columns = np.delete(M, weak, axis=0), np.delete(M, weak, axis=1)
    cut = np.delete(rows, weak, axis=1)
    return [cut, cut + rows[:, weak] @ np.linalg.solve(discrete * np.eye(kept - order) - M[weak, weak], columns[weak])]


def _root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh((gramian + gramian.T) / 2)
    return cast(Array, vectors * np.sqrt(np.maximum(values, EPSILON**2 * values[-1])))
