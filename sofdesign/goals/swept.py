"""Measures that are computed by sampling, over frequency or time."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from .._base import Array, Deadline
from ..analysis.nyquist import is_stable
from ..analysis.panels import UndecidedError
from ..analysis.region import stability_edge
from ..analysis.rounding import worst_excess
from ..analysis.sweep import Sweep, sweep
from ..plant.loop import Loop
from ..plant.process import is_data
from ..proofs.family import Family
from .channel import Channel
from .goal import UNKNOWN, Estimate
from .measure import Branches, Evaluation, Measure

# The search adds this share to its own values, for the coarseness of its samples.
ALLOWANCE = 1e-5
# A correction of the search's values is raised by this share of itself, since it changes as the search moves on.
DRIFT = 0.1
# The search remembers this many frequencies at which the check found more than it did.
MOST_HINTS = 4
# It looks at these shares of such a frequency, or of ten periods of a ripple, to either side.
HINT_OFFSETS = np.array([-1e-2, -1e-3, -1e-5, 1e-5, 1e-3, 1e-2])


class Swept(Measure):
    """It is inf on an unstable loop. `model` is its like on the plant's matrices, which suggests starts and scales."""

    lifts_states = False
    _hints: tuple[float, ...] = ()

    def __init__(self, channel: Channel, margin: float, model: Measure | None = None) -> None:
        self.path, self.margin, self.model = channel, margin, None if is_data(channel.plant) else model
        self._edges = [stability_edge(bool(channel.plant.dt))]

    def reset(self) -> None:
        self._hints = ()

    def _learn(self, loop: Sweep, frequency: float) -> None:
        """Add a frequency that the search's grid lacked."""
        if 0 < frequency < math.inf:
            offsets = HINT_OFFSETS * min(frequency, 20 * math.pi / loop.lag if loop.lag else math.inf)
            self._hints = (*frequency + offsets, *self._hints)[: len(offsets) * MOST_HINTS]

    @abstractmethod
    def _branches(self, loop: Sweep, ceiling: float) -> Branches | None:
        """Return the branches on a stable loop, quickly."""

    @abstractmethod
    def _estimate(self, loop: Sweep) -> Estimate:
        """Return the true value on a stable loop."""

    def branches(self, K: Array, ceiling: float = math.inf) -> Branches | None:
        try:
            loop = sweep(self.path.plant, K)
            found = self._branches(loop.cautious, ceiling) if self._seems_stable(loop) else None
        except np.linalg.LinAlgError:
            return None
        if found is None or not math.isfinite(found.top + found.gradients.sum()):
            return None
        return found.affine(1 + ALLOWANCE, 0.0)

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        found = self.branches(K, ceiling)
        return (
            (math.inf, None) if found is None else (found.top, found.gradients[found.values.argmax()].reshape(K.shape))
        )

    def _seems_stable(self, loop: Sweep) -> bool:
        return is_stable(loop) if loop.data else worst_excess(loop.closed.A, loop.poles, self._edges) < -self.margin

    @np.errstate(all="ignore")
    def estimate(self, K: Array) -> Estimate:
        try:
            loop = sweep(self.path.plant, K)
            if not (is_stable(loop) if loop.plant._stand_in else self._seems_stable(loop)):
                return Estimate(math.inf)
            found = self._estimate(loop)
        except (np.linalg.LinAlgError, UndecidedError):
            return UNKNOWN
        return UNKNOWN if math.isnan(found.value + found.error) else found

    def value(self, K: Array) -> float:
        found = self.estimate(K)
        if found.frequency < math.inf and self.quick_value(K) < found.value < math.inf:
            self._learn(sweep(self.path.plant, K), found.frequency)
        return found.value + found.error

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array] | None:
        return self.model.sensitivity(K, rate) if self.model else None

    def channel(self) -> Loop | None:
        return self.model.channel() if self.model else None

    def full_order(self, regular: Loop, accuracy: float, deadline: Deadline) -> Array:
        assert self.model is not None
        return self.model.full_order(regular, accuracy, deadline)

    def lower_bound(self, family: Family, achieved: float, deadline: Deadline) -> float:
        return self.model.lower_bound(family, achieved, deadline) if self.model and self.path.exact else -math.inf


class Calibrated(Swept):
    """Its quick values may be off by more than the allowance, so each careful one corrects those that follow."""

    _correction, _moved = 0.0, False

    def reset(self) -> None:
        super().reset()
        self._correction, self._moved = 0.0, False

    def branches(self, K: Array, ceiling: float = math.inf) -> Branches | None:
        found, self._moved = super().branches(K), True
        return found and found.affine(1.0, self._correction)

    def value(self, K: Array) -> float:
        value = super().value(K)
        # Only the first careful value after a descent is at its end; the later ones go back along its trail.
        if self._moved and value < math.inf and (quick := super().branches(K)):
            miss = value - quick.top / (1 + ALLOWANCE)
            self._correction, self._moved = miss + DRIFT * abs(miss), False
        return value
