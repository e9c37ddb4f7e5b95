"""What the norms from w to z share."""

import numbers
from collections.abc import Sequence

import numpy as np
import scipy

from .._base import Array, TooLargeError
from ..analysis.region import stability_edge
from ..analysis.spectrum import Schur
from ..plant.loop import Loop
from ..plant.plant import Plant, as_plants, dense
from ..plant.sparse import MOST_DENSE_STATES
from .goal import Goal
from .measure import ROUNDING_MARGIN, Measure

Signals = int | str | Sequence[int | str] | None


class ChannelGoal(Goal):
    _subject = "channel"

    def __init__(self, plant: object, *, inputs: Signals = None, outputs: Signals = None) -> None:
        self.plants = [_channel(type(self).__name__, each, inputs, outputs) for each in as_plants(plant)]

    def _value(self, plant: Plant, K: Array, poles: Array) -> float:
        return self._norm(plant, K)

    def _norm(self, plant: Plant, K: Array) -> float:
        loop = Loop.of(plant, len(K) - plant.nu)
        _, (units, _) = scipy.linalg.matrix_balance(loop.closed(K).A, permute=False, separate=True)
        return self._measure(loop.scaled(units), 0.0).value(K)  # scaling by powers of two changes no digit


class Norm(Measure):
    """A norm from w to z. It is inf unless every pole is stable by `margin`."""

    def __init__(self, loop: Loop, margin: float = 0.0) -> None:
        self.loop, self.margin, self._edge = loop, margin, stability_edge(loop.discrete)

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array]:
        A, B, C, _, B1, C1, _, D12, D21, discrete = self.loop.closed(K)
        schur, band = Schur(A), 1.0 if discrete else rate
        B, C, B1, C1 = schur.Z.T @ B, C @ schur.Z, schur.Z.T @ B1, C1 @ schur.Z
        P, X = schur.gramians(float(discrete), discrete, C1.T @ C1, B1 @ B1.T)
        return B.T @ P @ B + band * D12.T @ D12, C @ X @ C.T + band * D21 @ D21.T

    def _stable(self, poles: Array) -> bool:
        return bool(self._edge.excess(poles).max() < -self.margin - 2 * ROUNDING_MARGIN * np.abs(poles).max())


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
    return plant._replace(A=dense(plant.A), B1=np.eye(plant.nx), C1=C1, D11=None, D12=D12, D21=None)
