"""What the norms from w to z share."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from .._base import Array, TooLargeError
from ..analysis.region import stability_edge
from ..analysis.rounding import worst_excess
from ..analysis.spectrum import Schur
from ..plant.conditioning import MOST_PRECISE_STATES, precisely_closed
from ..plant.loop import Loop
from ..plant.plant import Plant, as_plants
from ..plant.sparse import MOST_DENSE_STATES
from .goal import Estimate, Goal
from .measure import Measure

# A norm is computed again in high precision if rounding changes it by more than this share.
PLAIN_ERROR = 1e-8
# The disturbance that stands for rounding, as a share of the terms in each entry.
PROBE_SIZE = 1e-15

Signals = int | str | Sequence[int | str] | None


class ChannelGoal(Goal):
    _subject = "channel"

    def __init__(self, plant: object, *, inputs: Signals = None, outputs: Signals = None) -> None:
        self.plants = [_channel(type(self).__name__, each, inputs, outputs) for each in as_plants(plant)]

    @abstractmethod
    def _measure(self, loop: Loop, margin: float) -> "Norm": ...

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        return self._norm(plant, K)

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
            self._measure(balanced_loop(each._replace(D=None)), 0.0).reported(idle) for each in (closed, moved)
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


def _channel(goal: str, plant: Plant, inputs: Signals, outputs: Signals) -> Plant:
    if not (plant.nw and plant.nz):
        raise ValueError(
            f"{goal} needs a performance channel, and the plant has none; give Plant B1 and C1, or pass nmeas and "
            "ncon to Plant.from_system, or use LQ weights Q and R"
        )
    if inputs is None and outputs is None:
        return plant
    w, z = _indices("inputs", inputs, plant.labels("w")), _indices("outputs", outputs, plant.labels("z"))
    labels = {"w": np.take(plant.labels("w"), w), "z": np.take(plant.labels("z"), z)}
    return plant._replace(
        B1=plant.B1[:, w],
        C1=plant.C1[z],
        D11=plant.D11[z][:, w],
        D12=plant.D12[z],
        D21=plant.D21[:, w],
        labels=labels | {signal: plant.labels(signal) for signal in "uy"},
    )


def _indices(name: str, signals: Signals, labels: list[str]) -> list[int]:
    if signals is None:
        return list(range(len(labels)))
    chosen = []
    for signal in np.atleast_1d(np.array(signals, dtype=object)):
        if isinstance(signal, str) and signal in labels:
            chosen.append(labels.index(signal))
        elif isinstance(signal, numbers.Integral) and not isinstance(signal, bool) and 0 <= int(signal) < len(labels):
            chosen.append(int(signal))
        else:
            raise ValueError(f"{name} has {signal!r}; give indices from 0 to {len(labels) - 1}, or names from {labels}")
    if not chosen:
        raise ValueError(f"{name} is empty; leave it out to take every signal")
    return chosen


def dense_plants(goal: str, plants: object) -> list[Plant]:
    for plant in (found := as_plants(plants)):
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
