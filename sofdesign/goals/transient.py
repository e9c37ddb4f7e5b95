"""What the goals in time share."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np

from .._base import Array
from ..analysis.curve import Curve
from ..analysis.inversion import delayed_response
from ..analysis.nyquist import delayed_poles
from ..analysis.sweep import Sweep, sweep
from ..analysis.transient import CAREFUL, CURVE, CURVE_REACH, QUICK, Extrema, Motion, Sampling, settled_by
from ..plant.conditioning import conditioned
from ..plant.loop import Loop
from ..plant.plant import Plant
from .channel import Channel, ChannelGoal
from .goal import Estimate, Site
from .h2 import H2Norm
from .measure import Branches
from .norm import balanced_loop
from .swept import Calibrated

# A delayed loop's response is followed for this many time constants of its slowest pole.
LIFE = 16.0


class TimeGoal(ChannelGoal):
    _impulse, _after = False, 0.0

    @abstractmethod
    def _transient(self, site: Site) -> Transient: ...

    @property
    def _sweeps(self) -> bool:
        return True

    def _measure(self, site: Site) -> Transient:
        return self._transient(site)

    def _own(self, plant: Plant, K: Array) -> Transient:
        return self._transient(Site(plant, Loop.of(conditioned(plant), len(K) - plant.nu), 0.0, 1.0))

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        return self._own(plant, K).estimate(K)

    def _curve(self, plant: Plant, K: Array) -> Curve:
        own, inputs, outputs = self._own(plant, K), plant.labels("w"), plant.labels("z")
        times, y = own.response(sweep(plant, K))
        end = CURVE_REACH * max(settled_by(times, y), self._after)
        lines = [
            (f"{outputs[own.path.z[i]]} from {inputs[own.path.w[j]]}", y[i, j, times <= end])
            for i, j in np.argwhere(own.counted)
        ]
        return Curve("sample" if plant.dt else "time", times[times <= end], lines, (self._after, end), (1, -1))

    def _record(self, places: list[int]) -> dict[str, Any]:
        return super()._record(places) | {"impulse": self._impulse, "after": self._after}

    @classmethod
    def _restore(cls, record: dict[str, Any], plants: list[Plant]) -> Self:
        goal = super()._restore(record, plants)
        goal._impulse, goal._after = bool(record["impulse"]), float(record["after"])
        return goal


class Transient(Calibrated):
    """A figure of a response in time. The search takes it from the loop's matrices, and corrects it for delays."""

    obstacle = "a response in time is no matrix inequality"

    def __init__(self, goal: TimeGoal, site: Site) -> None:
        channel: Channel = goal._channel(site.plant)
        self.loop, self.dt, self.impulse = channel.loop(site), float(site.plant.dt), goal._impulse
        self.start = math.ceil(round(goal._after / self.dt, 9)) if self.dt else goal._after
        self.counted: Array = np.ones(self.loop.D11.shape, dtype=bool)
        super().__init__(channel, site.margin, H2Norm(self.loop, site.margin))

    @abstractmethod
    def _of_motion(self, motion: Motion, sampling: Sampling) -> tuple[Branches, Extrema] | None: ...

    @abstractmethod
    def _of_samples(self, times: Array, y: Array) -> float: ...

    def lower_bound(self, *_: object) -> float:
        return -math.inf

    def _motion(self, loop: Sweep) -> Motion:
        return Motion(balanced_loop(self.loop.closed(loop.K)), self.dt, self.impulse)

    def _branches(self, loop: Sweep, ceiling: float) -> Branches | None:
        found = self._of_motion(self._motion(loop), QUICK)
        return found and found[0]

    def _estimate(self, loop: Sweep) -> Estimate:
        if loop.plant._stand_in:
            times, both = self._delayed(loop)
            fine, coarse = (self._of_samples(times, y) for y in both)
            return Estimate(fine, abs(fine - coarse) if fine < math.inf else 0.0)
        if (found := self._of_motion(self._motion(loop), CAREFUL)) is None:
            return Estimate(math.inf)
        return Estimate(found[0].top, 0.0 if found[1].resolved else math.inf)

    def _delayed(self, loop: Sweep) -> tuple[Array, Array]:
        horizon = self.start + loop.lag + LIFE / abs(delayed_poles(loop).real.max())
        # A power of two keeps the samples where they are while the search moves on.
        return delayed_response(
            loop, self.path.z, self.path.w, 2 ** math.ceil(math.log2(horizon)), impulse=self.impulse
        )

    def response(self, loop: Sweep, sampling: Sampling = CURVE) -> tuple[Array, Array]:
        """Return times, and the true response shaped (outputs, inputs, times)."""
        if loop.plant._stand_in:
            times, both = self._delayed(loop)
            return times, both[0]
        motion = self._motion(loop)
        times, derivatives, _ = motion.samples(motion.order, 0, sampling)
        return times * (self.dt or 1), derivatives[0]
