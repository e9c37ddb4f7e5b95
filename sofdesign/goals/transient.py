"""What the goals in time share."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from .._base import Array
from ..analysis.curve import Curve
from ..analysis.inversion import delayed_response, within_reach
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


class Samples(NamedTuple):
    """A true response, shaped (outputs, inputs, times). It is not `whole` if it rings too long to follow."""

    times: Array
    values: Array
    whole: bool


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
        times, y, _ = own.response(sweep(plant, K))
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
        self.rough = not (found and found[1].resolved)
        return found and found[0]

    def _estimate(self, loop: Sweep) -> Estimate:
        if loop.plant._stand_in and (found := self._delayed(loop, in_part=False)):
            fine, coarse = (self._of_samples(found.times, y) for y in found.values)
            return Estimate(fine, abs(fine - coarse) if fine < math.inf else 0.0)
        if (own := self._of_motion(self._motion(loop), CAREFUL)) is None:
            return Estimate(math.inf)
        return Estimate(own[0].top, 0.0 if own[1].resolved and not loop.plant._stand_in else math.inf)

    def _delayed(self, loop: Sweep, *, in_part: bool) -> Samples | None:
        """Return the response at two resolutions. If it rings too long to follow, return its start or nothing."""
        poles, z, w = delayed_poles(loop), self.path.z, self.path.w
        # A power of two keeps the samples where they are while the search moves on.
        horizon = 2.0 ** math.ceil(math.log2(self.start + loop.lag + LIFE / abs(poles.real.max())))
        if (reach := within_reach(poles, horizon, len(z) * len(w))) < horizon and not in_part:
            return None
        return Samples(*delayed_response(loop, z, w, reach, poles, impulse=self.impulse), whole=reach == horizon)

    def response(self, loop: Sweep, sampling: Sampling = CURVE) -> Samples:
        if loop.plant._stand_in and (found := self._delayed(loop, in_part=True)):
            return found._replace(values=found.values[0])
        motion = self._motion(loop)
        times, derivatives, resolved = motion.samples(motion.order, 0, sampling)
        return Samples(times * (self.dt or 1), derivatives[0], resolved)
