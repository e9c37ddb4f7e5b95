"""What the goals in time share."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np

from .._base import Array
from ..analysis.closed_loop import ClosedLoop, closed_loop
from ..analysis.curve import Curve
from ..analysis.simulation import Simulation, rings_too_long, simulation
from ..analysis.transient import CAREFUL, CURVE, CURVE_REACH, QUICK, Extrema, Motion, Sampling, settled_by
from ..plant.conditioning import conditioned
from ..plant.loop import Loop
from ..plant.plant import Plant
from .channel import Channel, ChannelGoal
from .goal import Estimate, Site
from .h2 import H2Norm
from .measure import Branches
from .norm import balanced_loop
from .swept import Swept

# A loop without delays is also simulated, as a second method, up to this order.
MOST_SIMULATED_STATES = 100
# A response is drawn and reported if its error is below this share of its size.
FAITHFUL = 1e-3
# Samples that blur a turning point by this share are a radian apart, and may miss one.
ROUGH = 0.04


class Samples(NamedTuple):
    """A true response, shaped (outputs, inputs, times). It is not `whole` if it could not be followed to its end."""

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
        return self._own(plant, K).confirmed(K)

    def _curve(self, plant: Plant, K: Array) -> Curve:
        own, inputs, outputs = self._own(plant, K), plant.labels("w"), plant.labels("z")
        times, y, _ = own.response(closed_loop(plant, K))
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


class Transient(Swept):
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
    def _of_simulation(self, found: Simulation) -> Estimate: ...

    def lower_bound(self, *_: object) -> float:
        return -math.inf

    def _motion(self, loop: ClosedLoop) -> Motion:
        return Motion(balanced_loop(self.loop.closed(loop.K)), self.dt, self.impulse)

    def _branches(self, loop: ClosedLoop, ceiling: float) -> Branches | None:
        found = self._of_motion(self._motion(loop), QUICK)
        self.rough = not (found and found[1].blur < ROUGH)
        return found and found[0]

    def _estimate(self, loop: ClosedLoop) -> Estimate:
        if not loop.plant._model.exact:
            return self._of_simulation(self._simulated(loop))
        if (own := self._of_motion(self._motion(loop), CAREFUL)) is None:
            return Estimate(math.inf)
        size = max(own[0].top, np.abs(own[1].values).max())
        return Estimate(own[0].top, own[1].blur * size if own[1].blur < ROUGH else math.inf)

    def confirmed(self, K: Array) -> Estimate:
        """Return `estimate`. The error of one by matrix exponentials is what a simulation does not bear out."""
        found, loop = self.estimate(K), closed_loop(self.path.plant, K)
        if not (found.value < math.inf and self._worth_simulating(loop)):
            return found
        other = self._of_simulation(self._simulated(loop))
        if other.error < found.error or not other.value < math.inf:
            return min(found, other, key=lambda each: each.error)
        return found._replace(error=max(abs(found.value - other.value) - other.error, found.error))

    def _worth_simulating(self, loop: ClosedLoop) -> bool:
        rational = not (loop.dt or not loop.plant._model.exact)
        return rational and len(self.loop.A) <= MOST_SIMULATED_STATES and not rings_too_long(loop)

    def _simulated(self, loop: ClosedLoop) -> Simulation:
        return simulation(loop, self.path.z, self.path.w, self.start, impulse=self.impulse)

    @np.errstate(all="ignore")
    def response(self, loop: ClosedLoop, levels: tuple[float, ...] = ()) -> Samples:
        """Return the response; if it rings too long to follow, its start. Given levels, show where it crosses them."""
        if not loop.plant._model.exact or (levels and self._worth_simulating(loop)):
            found, order = self._simulated(loop), 1 + self.impulse
            times, y = found.samples(order, levels)
            whole = bool(found.errors(order, y).max() <= FAITHFUL * np.abs(y).max())
            if whole or not loop.plant._model.exact:
                return Samples(times, y, whole)
        times, y, blur = self._motion(loop).response(CAREFUL if levels else CURVE)
        return Samples(times * (self.dt or 1), y, blur <= FAITHFUL)
