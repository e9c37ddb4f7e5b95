"""What the norms from w to z share."""

import math
from abc import abstractmethod

import numpy as np
from scipy.linalg import lapack

from .._base import Array, TooLargeError
from ..analysis.closed_loop import closed_loop, within
from ..analysis.curve import Curve
from ..analysis.region import stability_edge
from ..analysis.rounding import worst_excess
from ..analysis.spectrum import Schur
from ..plant.conditioning import MOST_PRECISE_STATES, precisely_closed
from ..plant.loop import Loop
from ..plant.plant import Plant, as_plants
from ..plant.sparse import MOST_DENSE_STATES
from ..plant.structures.controller import Controller
from .channel import Channel, ChannelGoal
from .goal import Estimate, Site
from .measure import Measure
from .swept import Swept

# A norm is computed again in high precision if rounding changes it by more than this share.
PLAIN_ERROR = 1e-8
# The disturbance that stands for rounding, as a share of the terms in each entry.
PROBE_SIZE = 1e-15
CURVE_DENSITY = 80


class NormGoal(ChannelGoal):
    """A norm comes from the loop's matrices where they tell all, and otherwise from its frequency response."""

    _lifted_alone = False  # lifting should see the controller's parameters alone, so the search always sweeps

    @abstractmethod
    def _on_states(self, loop: Loop, margin: float) -> "Norm": ...

    @abstractmethod
    def _on_frequencies(self, channel: Channel, margin: float, model: "Norm | None") -> Swept: ...

    @property
    def _sweeps(self) -> bool:
        return bool(self._weights or self._band)

    def _measure(self, site: Site) -> Measure:
        channel = self._channel(site.plant)
        model = self._on_states(channel.loop(site), site.margin)
        return self._on_frequencies(channel, site.margin, model) if self._lifted_alone or not channel.plain else model

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        channel = self._channel(plant)
        return self._norm(channel.alone(), K) if channel.plain else self._on_frequencies(channel, 0.0, None).estimate(K)

    def _restrict(self, K: Controller, site: Site) -> Controller:
        return self._finite_at_rest(K, self._channel(site.plant))

    def _curve(self, plant: Plant, K: Array) -> Curve:
        channel, loop = self._channel(plant), closed_loop(plant, K)
        own, shown = channel.grid(loop, CURVE_DENSITY), loop.visible(CURVE_DENSITY, channel.poles)
        span = own[0], own[-1]
        low, high = min(shown[0], span[1] / 10), max(shown[-1], 10 * span[0])
        wider = np.concatenate((own, shown, np.geomspace(low, high, CURVE_DENSITY)))
        grid = shown if loop.data else within(wider, low, min(high, math.pi / loop.dt if loop.dt else high))
        label = channel.names() + ", weighted" * bool(channel.weights)
        return Curve("frequency", grid, [(label, np.sqrt(channel.squares(loop, grid)))], span)

    def _norm(self, plant: Plant, K: Array) -> Estimate:
        """Return the norm, from a closed loop formed in high precision if rounding shows in the plain one."""
        loop = Loop.of(plant, len(K) - plant.nu)
        closed = loop.closed(K)
        parts = {key: np.abs(getattr(loop, key)) for key in ("A", "C", "B1", "C1", "D11", "D21")}
        terms = Loop(**parts, B=np.abs(closed.B), D12=np.abs(closed.D12), D=None, discrete=loop.discrete).closed(
            np.abs(K)
        )
        plain = self._probed(closed, terms)
        if plain.error <= PLAIN_ERROR * plain.value < math.inf or len(loop.A) > MOST_PRECISE_STATES:
            return plain
        precise = precisely_closed(loop, K)
        return min(self._probed(precise, precise), plain, key=lambda estimate: estimate.error)

    def _probed(self, closed: Loop, terms: Loop) -> Estimate:
        """Return the norm, and how much it changes when each entry is disturbed as rounding its terms would."""
        rng, idle = np.random.default_rng(0), np.zeros(closed.B.shape[1:] + closed.C.shape[:1])
        noise = {key: PROBE_SIZE * getattr(terms, key) for key in ("A", "B1", "C1", "D11")}
        moved = closed._replace(
            **{key: getattr(closed, key) + M * rng.uniform(-1, 1, M.shape) for key, M in noise.items()}
        )
        value, other = (
            self._on_states(balanced_loop(each._replace(D=None)), 0.0).reported(idle) for each in (closed, moved)
        )
        return Estimate(value, abs(value - other) if math.isfinite(value + other) else math.inf)


class Norm(Measure):
    """A norm from w to z. It is inf unless every pole is stable by `margin`."""

    def __init__(self, loop: Loop, margin: float = 0.0) -> None:
        self.loop, self.margin, self._edges = loop, margin, [stability_edge(loop.discrete)]

    def reported(self, K: Array) -> float:
        """Return the careful value, without any allowance that the search makes for rounding."""
        return self.value(K)

    def channel(self) -> Loop:
        return self.loop

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array]:
        A, B, C, _, B1, C1, _, D12, D21, discrete = balanced_loop(self.loop.closed(K))
        schur, band = Schur(A), 1.0 if discrete else rate
        B, C, B1, C1 = schur.Z.T @ B, C @ schur.Z, schur.Z.T @ B1, C1 @ schur.Z
        P, X = schur.gramians(float(discrete), discrete, C1.T @ C1, B1 @ B1.T)
        return B.T @ P @ B + band * D12.T @ D12, C @ X @ C.T + band * D21 @ D21.T

    def _stable(self, A: Array, poles: Array) -> bool:
        return worst_excess(A, poles, self._edges) < -self.margin


def dense_plants(goal: str, plants: object) -> list[Plant]:
    for plant in (found := as_plants(plants)):
        if not plant._model.exact:
            raise ValueError(
                f"{goal} needs the plant's states, and a process with delays or from data has no finite set of them; "
                "use a goal on its signals, such as Sensitivity or H2"
            )
        if plant.nx > MOST_DENSE_STATES:
            raise TooLargeError(
                f"{goal} is limited to {MOST_DENSE_STATES} states, not {plant.nx}; reduce the model first"
            )
    return found


def regulated(plant: Plant, on_states: Array, on_controls: Array) -> Plant:
    """Return the plant with a disturbance on every state, and z = (on_states x, on_controls u)."""
    C1, D12 = np.pad(on_states, ((0, len(on_controls)), (0, 0))), np.pad(on_controls, ((plant.nx, 0), (0, 0)))
    return plant._replace(B1=np.eye(plant.nx), C1=C1, D11=None, D12=D12, D21=None)


def balanced_loop(closed: Loop) -> Loop:
    """Rescale the states by powers of two, so that a Schur form loses the fewest digits."""
    if not math.isfinite(closed.A.sum()):
        raise np.linalg.LinAlgError("the closed loop overflowed")
    return closed.scaled(lapack.dgebal(closed.A - np.eye(len(closed.A)) if closed.discrete else closed.A, scale=1)[3])
