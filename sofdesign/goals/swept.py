"""Measures that are computed by sampling, over frequency or time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np

from .._base import Array, Deadline
from ..analysis import on_data
from ..analysis.closed_loop import KEPT, ClosedLoop, closed_loop
from ..analysis.nyquist import is_stable
from ..analysis.panels import UndecidedError
from ..analysis.region import stability_edge
from ..analysis.rounding import worst_excess
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..proofs.family import Family
from .channel import Channel
from .goal import UNKNOWN, Estimate
from .grid import search_grid
from .measure import Branches, Measure

# The search adds this share to its own values, for the coarseness of its samples.
ALLOWANCE = 1e-5
# A correction is raised by this share of itself, since it changes as the search moves on; and by more each time.
DRIFT = 0.1
# A value that is still off by this share after a correction is beyond that, and is audited instead.
GROSS = 0.25
# The search remembers this many frequencies at which the check found more than it did.
MOST_HINTS = 4
# It looks at these shares of such a frequency, or of ten periods of a ripple, to either side.
HINT_OFFSETS = np.array([-1e-2, -1e-3, -1e-5, 1e-5, 1e-3, 1e-2])


class Swept(Measure, ABC):
    """It is inf on an unstable loop. `model` is its like on the plant's matrices, which suggests starts and scales."""

    lifts_states = False
    audited = False
    _hints: tuple[float, ...] = ()
    _correction, _misses = 0.0, 0

    def __init__(self, channel: Channel, margin: float, model: Measure | None = None) -> None:
        self.path, self.margin, self.model = channel, margin, None if channel.plant._model.data else model
        self._edges = [stability_edge(bool(channel.plant.dt))]
        self._last: tuple[bytes, Branches | None] = b"", None

    def refine(self, K: Array, truth: Estimate) -> bool:
        self._last, lag = (b"", None), self.path.plant._model.lag
        if not (true := truth.value + truth.error) < math.inf:
            return self._audit()
        if 0 < truth.frequency < math.inf and self.quick_value(K) < truth.value:
            offsets = HINT_OFFSETS * min(truth.frequency, 20 * math.pi / lag if lag else math.inf)
            self._hints = (*truth.frequency + offsets, *self._hints)[: len(offsets) * MOST_HINTS]
            self._last = b"", None
        if (quick := self.quick_value(K)) < math.inf:
            miss = true - quick + ALLOWANCE * abs(quick)
            if (self._correction or self.audited) and abs(miss) > GROSS * abs(true):
                return self._audit()
            self._correction += miss + DRIFT * 2**self._misses * abs(miss)
            self._misses = (self._misses + 1) * (miss > 0)
        self._last = b"", None
        return True

    def _audit(self) -> bool:
        changed, self.audited, self._correction, self._last = not self.audited, True, 0.0, (b"", None)
        return changed

    def _grid(self, loop: ClosedLoop) -> Array:
        return search_grid(loop, self.path, self._hints)

    @abstractmethod
    def _branches(self, loop: ClosedLoop, ceiling: float) -> Branches | None:
        """Return the branches on a stable loop, quickly."""

    @abstractmethod
    def _estimate(self, loop: ClosedLoop) -> Estimate:
        """Return the true value on a stable loop."""

    def branches(self, K: Array, ceiling: float = math.inf) -> Branches | None:
        if (key := K.tobytes()) == self._last[0]:
            return self._last[1]
        try:
            loop = closed_loop(self.path.plant, K)
            found = self._branches(loop.cautious, ceiling - self._correction) if self._seems_stable(loop) else None
        except np.linalg.LinAlgError:
            return None
        if found is None or not math.isfinite(found.top + found.gradients.sum()):
            return None
        self._last = key, found.affine(1 + ALLOWANCE, self._correction)
        return self._last[1]

    def _seems_stable(self, loop: ClosedLoop) -> bool:
        if not loop.data:
            return worst_excess(loop.closed.A, loop.poles, self._edges) < -self.margin
        return is_stable(loop) if self.audited else _seems_stable_on_data(loop)

    @np.errstate(all="ignore")
    def estimate(self, K: Array) -> Estimate:
        try:
            loop = closed_loop(self.path.plant, K)
            if not (self._seems_stable(loop) if loop.plant._model.exact else is_stable(loop)):
                return Estimate(math.inf)
            found = self._estimate(loop)
        except (np.linalg.LinAlgError, UndecidedError):
            return UNKNOWN
        return UNKNOWN if math.isnan(found.value + found.error) else found

    def value(self, K: Array) -> float:
        found = self.estimate(K)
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


@lru_cache(KEPT)
def _seems_stable_on_data(loop: ClosedLoop) -> bool:
    return on_data.seems_stable(loop, search_grid(loop, _whole_axis(loop.plant), ()))


@lru_cache(KEPT)
def _whole_axis(plant: Plant) -> Channel:
    return Channel(plant, np.zeros(0, int), np.zeros(0, int))
