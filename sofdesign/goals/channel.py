"""The signals that a goal looks at."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from .._base import Array
from ..analysis.closed_loop import STILL, ClosedLoop, within
from ..analysis.peaks import largest_squares
from ..compleib._store import lacks_channel
from ..plant.loop import Loop
from ..plant.measured import SAME_FREQUENCY
from ..plant.plant import Plant, as_plants
from ..plant.structures.controller import Controller
from ..plant.transfer import System
from ..proofs.enclosures.gains import Gains
from ..proofs.enclosures.pulled import Pulled
from ..proofs.enclosures.weighted import Filter, Weighted
from .goal import Goal, Site
from .signals import Band, Signals, Weight, checked_band, indices

EVERYWHERE = (0.0, math.inf)
# In a state-space model of a weighted loop, the weights' integrators leak at this share of the loop's speed.
LEAK = 1e-3
# A gain that grows this many times over the lowest decade grows without bound.
GROWTH = 3.0
# A band's ends get a neighbour this near, relatively, so that a peak just inside shows.
EDGE = 1e-3
# A controller is given integrators for a weight with at most this many in a row.
MOST_INTEGRATIONS = 3


@dataclass(frozen=True, eq=False)
class Channel:
    """The closed loop from some entries of w to some of z, in a band. Each weight has its own part of those outputs."""

    plant: Plant
    z: Array
    w: Array
    weights: tuple[tuple[slice, Weight], ...] = ()
    band: Band = EVERYWHERE

    @property
    def plain(self) -> bool:
        return not self.weights and self.exact

    @property
    def exact(self) -> bool:
        """Whether `loop` has just this channel's norms."""
        fits = all(
            (W.poles.real < 0).all() and (W.dt or not self.plant.dt or not len(W.poles)) for _, W in self.weights
        )
        return fits and self.band == EVERYWHERE and self.plant._model.exact

    @cached_property
    def poles(self) -> Array:
        """The weights' poles, but for integrators."""
        poles = np.concatenate([np.zeros(0, complex), *(weight.poles for _, weight in self.weights)])
        return np.asarray(poles[poles != 0])

    @cached_property
    def integrates(self) -> bool:
        return not self.band[0] and not all(weight.poles.all() for _, weight in self.weights)

    @cached_property
    def grids(self) -> dict[object, Array]:
        """Those that the search has used."""
        return {}

    def names(self) -> str:
        """Name its signals, or count them if they are many."""
        sides = [np.take(self.plant.labels(key), at) for key, at in (("w", self.w), ("z", self.z))]
        return " to ".join(", ".join(each) if len(each) < 3 else f"{len(each)} signals" for each in sides)

    def alone(self) -> Plant:
        """Return the plant with no other w or z."""
        plant, z, w = self.plant, self.z, self.w
        if np.array_equal(z, np.arange(plant.nz)) and np.array_equal(w, np.arange(plant.nw)):
            return plant
        labels = {"w": np.take(plant.labels("w"), w), "z": np.take(plant.labels("z"), z)}
        return plant._replace(
            B1=plant.B1[:, w],
            C1=plant.C1[z],
            D11=plant.D11[z][:, w],
            D12=plant.D12[z],
            D21=plant.D21[:, w],
            labels=labels | {signal: plant.labels(signal) for signal in "uy"},
        )

    def loop(self, site: Site) -> Loop:
        """Return the site's loop on this channel, with the weights' states last."""
        (A, B, C, D, B1, C1, D11, D12, D21, discrete), z, w = site.loop, self.z, self.w
        B1, C1, D11, D12, D21 = B1[:, w], C1[z], D11[z][:, w], D12[z], D21[:, w]
        if self.weights:
            each = [weight.model(len(z[rows]), self.plant.dt, LEAK * site.rate) for rows, weight in self.weights]
            W = System(*(scipy.linalg.block_diag(*matrices) for matrices in zip(*each, strict=True)))
            after = ((0, 0), (0, len(W.A)))
            A, B, B1 = (
                np.block([[np.pad(A, after)], [W.B @ C1, W.A]]),
                np.vstack((B, W.B @ D12)),
                np.vstack((B1, W.B @ D11)),
            )
            C, C1, D11, D12 = np.pad(C, after), np.hstack((W.D @ C1, W.C)), W.D @ D11, W.D @ D12
        return Loop(A, B, C, D, B1, C1, D11, D12, D21, discrete)

    def weighted_loop(self, gains: Gains) -> Weighted:
        """Return the channel as the tests on boxes of gains see it."""
        filters = [Filter.of(rows, weight.system, sampled=bool(weight.dt)) for rows, weight in self.weights]
        return Weighted(Pulled(self.plant, gains, self.z, self.w), filters, self.poles, self.band)

    def grid(self, loop: ClosedLoop, density: int) -> Array:
        return self.in_band(loop.grid(density, self.poles))

    def in_band(self, grid: Array) -> Array:
        if self.band == EVERYWHERE:
            return grid
        high = min(self.band[1], grid[-1] if self.plant.dt else max(grid[-1], self.band[0] / STILL))
        low = self.band[0] or min(grid[0], high / 10)
        return within(np.concatenate((grid, (low * (1 + EDGE), high * (1 - EDGE)))), low, high)

    def weighted(self, s: Array, M: Array) -> Array:
        parts = [weight.applied(s, M[:, rows]) for rows, weight in self.weights] or [M]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def response(self, loop: ClosedLoop, frequencies: Array) -> Array:
        return self.weighted(1j * frequencies, loop.response(1j * frequencies, self.z, self.w))

    def squares(self, loop: ClosedLoop, frequencies: Array) -> Array:
        return largest_squares(self.response(loop, frequencies))

    def factors(self, loop: ClosedLoop, frequencies: Array) -> tuple[Array, Array, Array]:
        """Return the response, and L and R such that it changes by ``L dK R``."""
        T, left, right = loop.factors(s := 1j * frequencies, self.z, self.w)
        both = self.weighted(s, np.concatenate((T, left), axis=2))
        return both[..., : len(self.w)], both[..., len(self.w) :], right

    def unbounded(self, loop: ClosedLoop) -> bool:
        """Say whether the gain grows without bound towards frequency 0."""
        if not self.integrates:
            return False
        slowest = np.abs(np.concatenate((loop.features, self.poles))).min()
        lower, higher = self.squares(loop, STILL * slowest * np.array([1, 10]))
        return bool(lower > GROWTH**2 * higher)


class ChannelGoal(Goal):
    """A goal on some of a plant's signals. A plain plant is cut down to them, and a process is kept whole."""

    _subject = "channel"
    _inputs: Signals = None
    _outputs: Signals = None
    _weights: tuple[Weight, ...] = ()  # one for all the outputs, or one for each item of them
    _band: Band | None = None

    def _select(
        self, plant: object, inputs: Signals, outputs: Signals, weight: object = None, band: object = None
    ) -> None:
        self._inputs, self._outputs = (
            None if x is None else np.array(x, dtype=object, ndmin=1).tolist() for x in (inputs, outputs)
        )
        self._weights, self._band = (
            self._weights or (() if weight is None else (Weight.of("weight", weight),)),
            checked_band(band),
        )
        self.plants = [self._prepared(each) for each in as_plants(plant)]
        for each in self.plants:
            self._require_fit(self._channel(each))

    def _prepared(self, plant: Plant) -> Plant:
        if not plant._has_channel:
            raise ValueError(
                f"{type(self).__name__} needs a performance channel, and "
                + (
                    lacks_channel(plant.name)
                    or "the plant has none; give Plant B1 and C1, or pass nmeas and ncon with a python-control system, "
                    "or use LQ weights Q and R"
                )
            )
        return plant if plant._model.feedback else Channel(plant, *self._places(plant)).alone()

    def _places(self, plant: Plant) -> tuple[Array, Array]:
        return indices("outputs", self._outputs, plant, "z"), indices("inputs", self._inputs, plant, "w")

    def _channel(self, plant: Plant) -> Channel:
        z, w = self._places(plant) if plant._model.feedback else (np.arange(plant.nz), np.arange(plant.nw))
        items: Any = self._outputs
        sizes = [len(indices("outputs", item, plant, "z")) for item in items] if len(self._weights) > 1 else [len(z)]
        ends = np.cumsum(sizes).tolist()
        parts = tuple(
            (slice(end - size, end), W.on(plant.dt)) for size, end, W in zip(sizes, ends, self._weights, strict=False)
        )
        return Channel(plant, z, w, parts, self._band or EVERYWHERE)

    def _require_fit(self, channel: Channel) -> None:
        plant, (low, high) = channel.plant, channel.band
        for rows, weight in channel.weights:
            weight.require_fit(len(channel.z[rows]), plant.dt, channel.band)
        data = plant._model.data
        if data and (high < data.low * (1 - SAME_FREQUENCY) or low > data.high):
            raise ValueError(
                f"band=({low:g}, {high:g}) is empty on this data, which covers {data.low:g} to {data.high:g}; "
                "move the band into that range"
            )
        if low * plant.dt >= math.pi:
            raise ValueError(
                f"band=({low:g}, {high:g}) is empty: it starts beyond the Nyquist frequency {math.pi / plant.dt:g}; "
                "lower it"
            )

    def _finite_at_rest(self, K: Controller, channel: Channel) -> Controller:
        """Give a controller of free order the integrators that the goal needs, or refuse a structure without them."""
        rng, order, fixed = np.random.default_rng(0), K.order, 0
        for _ in range(MOST_INTEGRATIONS + 1):
            for each in _with_tied_setpoints(K, channel.plant):
                if not (
                    channel.integrates and channel.unbounded(ClosedLoop(channel.plant, each.gain(each.arbitrary(rng))))
                ):
                    return each
            # Its last states become integrators: they feed only the control, and the integrators after them.
            rows, fixed = order - fixed, fixed + min(channel.plant.nu, channel.plant._tracked)
            if not K.has_free_states or fixed > order:
                break
            left, right = np.eye(rows, len(K.offset)), np.eye(K.offset.shape[1])[:, order - fixed : rows]
            at_rest = bool(channel.plant.dt) * np.eye(rows)[:, order - fixed :]
            if (restricted := K.restricted(left, right, at_rest)) is None:
                break
            K = replace(restricted, narrowed=K.narrowed or order > 1)
        raise ValueError(
            f"{self} is infinite for every controller of this structure, special values aside: {self._at_rest} "
            f"Use a PID or a higher order if the error must vanish at rest; otherwise {self._off_rest}"
        )

    _at_rest = "the weight integrates, and the loop does not cancel that."
    _off_rest = "move the weight's pole off 0, or start the band above 0"

    def _details(self) -> list[str]:
        chosen = {"inputs": self._inputs, "outputs": self._outputs}
        details = [f"{key}={' '.join(map(str, np.ravel(names)))}" for key, names in chosen.items() if names is not None]
        return details + self._shaping()

    def _shaping(self) -> list[str]:
        band = [f"band=({self._band[0]:g}, {self._band[1]:g})"] if self._band else []
        return ["weighted"] * bool(self._weights) + band

    def _record(self, places: list[int]) -> dict[str, Any]:
        own = {"inputs": self._inputs, "outputs": self._outputs, "band": self._band}
        own["weights"] = [weight.record() for weight in self._weights]  # type: ignore[misc]
        return super()._record(places) | {key: value for key, value in own.items() if value}

    @classmethod
    def _restore(cls, record: dict[str, Any], plants: list[Plant]) -> Self:
        goal = super()._restore(record, plants)
        goal._inputs, goal._outputs = record.get("inputs"), record.get("outputs")
        goal._band = checked_band([float(end) for end in record["band"]] if "band" in record else None)
        goal._weights = tuple(map(Weight.restored, record.get("weights", ())))
        for plant in goal.plants:
            goal._require_fit(goal._channel(plant))
        return goal


def _with_tied_setpoints(K: Controller, plant: Plant) -> Iterator[Controller]:
    """Yield K; and with two degrees of freedom, the gains whose integrators are driven by r - y alone."""
    yield K
    k, outputs = K.order, np.eye(plant._tracked)
    if k and plant.ny > plant._tracked:
        moving = (K.centre[:k, :k] != bool(plant.dt) * np.eye(k)).any(axis=1)
        left = np.eye(k, len(K.offset))[K.has_free_states | ~moving]
        right = np.vstack((np.zeros((k, len(outputs))), outputs, outputs))
        if len(left) and (tied := K.restricted(left, right, np.zeros((len(left), len(outputs))))):
            yield replace(tied, narrowed=True)
