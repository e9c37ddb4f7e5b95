"""The integrated absolute error."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .._base import Array
from ..analysis.closed_loop import ClosedLoop
from ..analysis.curve import Curve
from ..analysis.simulation import Simulation
from ..analysis.transient import Extrema, Motion, Sampling
from ..plant.plant import Plant
from ..plant.structures.controller import Controller
from ..plant.transfer import System
from .channel import Channel
from .goal import Estimate, Site
from .measure import Branches
from .signals import Signals, Weight, modelled, unambiguous
from .transient import TimeGoal, Transient

# The gradient takes in at most this many sign changes a signal,
MOST_LOBES = 40
# and none between lobes below this share of the whole.
LEAST_LOBE = 1e-7


class IAE(TimeGoal):
    """The integral of the absolute step response, summed over the inputs and outputs.

    It is finite only if the response ends at 0.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
    inputs, outputs : index or name, or a list of them, optional
        The entries of w and of z that count; by default all, but for a process the outputs are e.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 1]))
    >>> design = sof.synthesize(sof.IAE(process, inputs="d"), structure=sof.PID(Kp=3, Kd=0), gain_bound=3)
    >>> round(design.value, 3)  # 1 / Ki, as the error does not swing
    0.333
    """

    _at_rest = "the response does not end at 0."
    _off_rest = "use PeakResponse"

    def __init__(self, plant: object, *, inputs: Signals = None, outputs: Signals = None) -> None:
        plants = modelled("IAE", unambiguous(plant, inputs, outputs))
        if plants[0]._model.around:
            inputs = ["r", "d"] if inputs is None and "n" in plants[0]._model.groups else inputs
            outputs = "e" if outputs is None else outputs
        self._select(plants, inputs, outputs)

    def _transient(self, site: Site) -> Transient:
        return _Area(self, site)

    def _restrict(self, K: Controller, site: Site) -> Controller:
        return self._finite_at_rest(K, _integrated(self._channel(site.plant)))

    def _curve(self, plant: Plant, K: Array) -> Curve:
        return super()._curve(plant, K)._replace(sides=())


def _integrated(channel: Channel) -> Channel:
    return replace(channel, weights=((np.s_[:], Weight(System.split(1 - np.eye(2), 1), 0)),))


class _Area(Transient):
    """The total variation of the response's integral."""

    def _estimate(self, loop: ClosedLoop) -> Estimate:
        return Estimate(math.inf) if _integrated(self.path).unbounded(loop) else super()._estimate(loop)

    def _of_motion(self, motion: Motion, sampling: Sampling) -> tuple[Branches, Extrema]:
        found = motion.extrema(0, 0, sampling)
        signals, values = found.outputs * motion.nw + found.inputs, found.values.copy()
        lobes = np.abs(_rises(signals, values))
        ends = np.diff(signals, prepend=-1).astype(bool) | np.diff(signals, append=-1).astype(bool)
        sizes = np.where(ends, np.inf, np.maximum(lobes[:-1], lobes[1:]))
        count = min(MOST_LOBES * self.counted.size, (sizes > LEAST_LOBE * lobes.sum()).sum())
        kept = np.sort(np.argsort(-sizes)[:count])
        if not len(kept):
            raise np.linalg.LinAlgError("the response overflowed")
        values[kept], gradients = motion.exact(0, found.outputs[kept], found.inputs[kept], found.times[kept])
        turns, step = -np.diff(np.sign(_rises(signals[kept], values[kept]))), self.dt or 1
        area = step * np.abs(_rises(signals, values)).sum()
        return Branches.single(float(area), step * np.tensordot(turns, gradients, 1)), found

    def _of_simulation(self, found: Simulation) -> Estimate:
        integrals = found.samples(0)[1]
        return Estimate(float(np.abs(np.diff(integrals)).sum()), float(found.errors(0, integrals).sum()))


def _rises(signals: Array, values: Array) -> Array:
    """Return the change from each point to the next of the same signal, with a 0 before and after all."""
    return np.pad(np.diff(values) * (np.diff(signals) == 0), 1)
