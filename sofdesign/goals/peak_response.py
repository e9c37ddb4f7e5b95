"""The largest value of a response."""

from __future__ import annotations

import math

import numpy as np

from .._base import Array, one_of, real_number
from ..analysis.simulation import Simulation
from ..analysis.transient import Extrema, Motion, Sampling
from ..plant.plant import Plant
from ..plant.structures.controller import Controller
from .goal import Estimate, Site
from .h2 import has_direct_path, without_direct_path
from .measure import Branches
from .signals import Signals, modelled, unambiguous
from .transient import TimeGoal, Transient

# The search follows this many of the highest peaks.
MOST_PEAKS = 4
# A peak is known by the logarithm of its time, plus this for each signal before its own.
SIGNAL_KEY = 1e2


class PeakResponse(TimeGoal):
    """The largest absolute output from some time on, when any one input is a unit step or impulse.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
    signal : {"step", "impulse"}
    inputs, outputs : index or name, or a list of them, optional
        The entries of w and of z that count; by default all.
    after : float
        The time from which the response counts.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 1]))
    >>> design = sof.synthesize(sof.PeakResponse(process, inputs="d", outputs="y"), gain_bound=4)
    >>> round(design.value, 3)
    0.2
    """

    def __init__(
        self, plant: object, signal: str = "step", *, inputs: Signals = None, outputs: Signals = None, after: float = 0
    ) -> None:
        one_of("signal", signal, ("step", "impulse"))
        if not 0 <= real_number("after", after) < math.inf:
            raise ValueError(f"after must be a time of 0 or more, not {after}")
        self._impulse, self._after = signal == "impulse", float(after)
        self._select(modelled(type(self).__name__, unambiguous(plant, inputs, outputs)), inputs, outputs)

    def _transient(self, site: Site) -> Transient:
        return Peak(self, site)

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        own = self._own(plant, K)
        return Estimate(math.inf) if self._passes_impulse and has_direct_path(own.loop, K) else own.confirmed(K)

    @property
    def _passes_impulse(self) -> bool:
        return self._impulse and not self._after

    def _restrict(self, K: Controller, site: Site) -> Controller:
        restricted = without_direct_path(K, self._channel(site.plant).loop(site)) if self._passes_impulse else K
        if restricted is None:
            raise ValueError(
                f"{self} is infinite for every allowed gain, because the impulse itself reaches an output; "
                "choose other signals, or give after a time above 0"
            )
        return restricted

    def _details(self) -> list[str]:
        return ["impulse"] * self._impulse + super()._details() + [f"after={self._after:g}"] * bool(self._after)


class Peak(Transient):
    def _heights(self, values: Array) -> tuple[Array, Array]:
        """Return the heights of some values, and their slopes."""
        return np.abs(values), np.sign(values)

    def _of_motion(self, motion: Motion, sampling: Sampling) -> tuple[Branches, Extrema]:
        found = motion.extrema(motion.order, self.start, sampling)
        heights = np.where(self.counted[found.outputs, found.inputs], self._heights(found.values)[0], -np.inf)
        kept = np.argsort(-heights)[: min(MOST_PEAKS, np.isfinite(heights).sum())]
        if not len(kept):
            raise np.linalg.LinAlgError("the response overflowed")
        outputs, inputs, times = found.outputs[kept], found.inputs[kept], found.times[kept]
        values, gradients = motion.exact(motion.order, outputs, inputs, times)
        heights, signs = self._heights(values)
        keys = np.log(times + 1e-9 * found.times.max()) + SIGNAL_KEY * (outputs * motion.nw + inputs)
        return Branches(heights, signs[:, None] * gradients.reshape(len(kept), -1), keys, float(heights.max())), found

    def _of_simulation(self, found: Simulation) -> Estimate:
        if self.impulse and found.jumps()[self.counted].any():
            return Estimate(math.inf)
        times, y = found.samples(order := 1 + self.impulse)
        heights = self._heights(y[self.counted][:, times >= min(self.start, times[-1])])[0].max(axis=1)
        return Estimate(
            float(heights.max()), float((heights + found.errors(order, y)[self.counted]).max() - heights.max())
        )
