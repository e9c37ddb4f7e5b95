"""First gains for a process: gentle PI and PID controllers that undo its gain at one frequency."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from .._base import Array
from ..plant.feedback import Feedback
from ..plant.scaling import Units
from ..plant.structures.controller import Controller
from ..plant.structures.pid import FILTER_SPEED, PID
from ..plant.structures.states import padded

# The frequencies, as shares of the loop's speed, and the loop gains there. Only an unstable process gets the last.
FREQUENCIES, LOOP_GAINS = (0.99, 0.3, 0.1, 0.01), (0.3, 0.03, 1.5)
# Integral action has these shares of the proportional action at that frequency, and any derivative action that one.
RESETS, LEAD = (1.0, 0.1), 2.0
# The signs of the process's entries are read this far below the loop's speed.
NEAR_REST = 1e-3


def textbook_gains(process: Feedback, controller: Controller, units: Units, *, lead: bool) -> Iterator[Array]:
    """Yield parameters of the structure, the fastest first. For a stable process the last nearly always stabilise."""
    rate, scales = units.rate / (process.dt or 1), units.controls / units.measurements[-len(process.delay) :, None]
    low = NEAR_REST * min(rate, process.data.low if process.data else rate)
    rest, above = process.response(1j * low * np.array([1, np.e])) + np.finfo(float).tiny
    signs = np.sign((rest * 1j ** np.round(np.log(np.abs(rest / above)))).real)
    unstable = process.unstable_poles(low)
    for frequency in rate * np.array(FREQUENCIES):
        G = signs * np.abs(process.response(np.array([1j * frequency]))[0])
        if not np.isfinite(G).all():
            continue
        inverse = np.linalg.pinv(G * scales) * scales.T * (-1) ** unstable
        for gain, reset in itertools.product(LOOP_GAINS[: 2 + bool(unstable)], RESETS):
            Kp = gain * (np.hstack((inverse, -inverse)) if process.two_dof else inverse)
            pid = PID(1 / FILTER_SPEED / frequency, Kp, Kp * reset * frequency, lead * LEAD * Kp / frequency)
            yield _nearest(pid, process, controller, units)


def _nearest(pid: PID, process: Feedback, controller: Controller, units: Units) -> Array:
    if (theta := controller.theta_for(pid)) is not None:
        return theta
    K = pid._realised(units, process.dt).astype(float)
    K = K if len(K) <= len(controller.offset) else np.asarray(pid.Kp)
    return controller.theta(padded(K, controller.order, units, process.dt))
