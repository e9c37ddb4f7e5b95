"""Read the plants, signals, weights and bands that a goal is given."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .._base import Array, real_array
from ..analysis.closed_loop import in_s, times
from ..plant.plant import Plant, as_plants, same_period
from ..plant.realisation import state_space
from ..plant.transfer import System, Transfer

Signals = int | str | Sequence[int | str] | None
Band = tuple[float, float]
# The names of the groups of signals in a process's w and z.
GROUPS = {"w": "rdn", "z": "eyu"}
# A weight's pole is on the imaginary axis if its damping is below this, and an integrator if it is that much slower
# than the weight's fastest, or than the sampling.
UNDAMPED, INTEGRATOR = 1e-9, 1e-13


def processes(goal: str, given: object) -> list[Plant]:
    plants = as_plants(given)
    if not all(plant._model.around for plant in plants):
        raise TypeError(f"{goal} is about the loop u = C (r - y); give it a process, such as sofdesign.Process(G)")
    return plants


def around(plants: list[Plant]) -> str:
    """Return the input from which some processes' sensitivities are taken."""
    return next(plant._model.around for plant in plants if plant._model.around)


def modelled(what: str, plants: list[Plant]) -> list[Plant]:
    if any(plant._model.data for plant in plants):
        raise ValueError(
            f"{what} needs a model, since measured data shows neither poles nor a state; "
            "ask for Sensitivity, Margins or another goal over frequency, or fit a model to the data"
        )
    return plants


def indices(name: str, signals: Signals, plant: Plant, side: str) -> Array:
    """Return where the signals lie in the plant's "w" or "z". The name of a group comes before any other."""
    labels = plant.labels(side)
    if signals is None:
        return np.arange(len(labels))
    groups = {key: group for key, group in plant._model.groups.items() if key in GROUPS[side]}
    chosen = []
    for signal in np.atleast_1d(np.array(signals, dtype=object)):
        if isinstance(signal, str) and (signal in groups or signal in labels):
            chosen += groups.get(signal) or [labels.index(signal)]
        elif isinstance(signal, numbers.Integral) and not isinstance(signal, bool) and 0 <= int(signal) < len(labels):
            chosen.append(int(signal))
        else:
            names = list(dict.fromkeys([*groups, *labels]))
            raise ValueError(f"{name} has {signal!r}; give indices from 0 to {len(labels) - 1}, or names from {names}")
    if not chosen:
        raise ValueError(f"{name} is empty; leave it out to take every signal")
    return np.array(chosen)


class Group(str):
    """The name of a group of a process's signals, whatever else has that name."""


def unambiguous(given: object, inputs: Signals, outputs: Signals) -> list[Plant]:
    """Return the plants, unless a name that the user typed could mean different signals of one of them."""
    for plant in (plants := as_plants(given)):
        for name, signals, side in (("inputs", inputs, "w"), ("outputs", outputs, "z")):
            for signal in (each for each in np.array(signals, dtype=object, ndmin=1) if isinstance(each, str)):
                if not isinstance(signal, Group) and len(meanings := _meanings(signal, plant, side)) > 1:
                    raise ValueError(
                        f"{name} has {signal!r}, which is ambiguous: it can mean {' or '.join(map(str, meanings))} "
                        f"of {plant.labels(side)}; give indices, or rename the plant's signal"
                    )
    return plants


def _meanings(signal: str, plant: Plant, side: str) -> list[list[int]]:
    found = [[i] for i, label in enumerate(plant.labels(side)) if label == signal]
    if signal in GROUPS[side] and (group := plant._model.groups.get(signal)) and (own := plant._model.feedback):
        loads = [[plant._tracked + i] for i, name in enumerate(own.names[0]) if name == signal and side == "w"]
        return [*(each for each in found + loads if each != group), group]
    return found


def checked_band(band: object) -> Band | None:
    if band is None:
        return None
    ends = real_array("band", band, allow_inf=True)
    if ends.shape != (2,) or ends.min() < 0:
        raise ValueError(f"band must be two frequencies of 0 or more, (low, high), not {band!r}")
    if not ends[0] < ends[1]:
        raise ValueError(f"band=({ends[0]:g}, {ends[1]:g}) is empty; give (low, high) with low below high")
    return float(ends[0]), float(ends[1])


@dataclass(frozen=True, eq=False)
class Weight:
    """A filter on some outputs. One with a single input and output acts on each of them alike."""

    system: System
    dt: float

    @classmethod
    def of(cls, name: str, given: Any) -> Weight:
        if hasattr(given, "input_labels"):
            try:
                matrix, n, _ = state_space(given)
            except (TypeError, ValueError) as error:
                raise type(error)(str(error).replace("sys", name)) from error
        else:
            matrix, n = real_array(name, given), 0
            matrix = np.diag(matrix) if matrix.ndim == 1 else np.atleast_2d(matrix)
        if matrix.ndim != 2 or not matrix[n:].any():
            raise ValueError(f"{name} must be a number, a matrix or a system, and not zero")
        return cls(System.split(matrix, n), n and (given.dt or 0))

    @cached_property
    def _transfer(self) -> Transfer:
        return Transfer(self.system)

    @cached_property
    def poles(self) -> Array:
        """Its poles, as values of s; those of integrators are 0."""
        poles = in_s(self._transfer.poles, self.dt)
        top = math.pi / self.dt if self.dt else np.abs(poles).max(initial=0)
        return np.where(np.abs(poles) > INTEGRATOR * top, poles, 0)

    @property
    def scalar(self) -> bool:
        return self.system.D.size == 1

    def on(self, dt: float) -> Weight:
        """Return it for a plant with this sample time. One written in tf("z") has no period, and takes the plant's."""
        return Weight(self.system, dt) if self.dt is True and dt else self

    def require_fit(self, rows: int, dt: float, band: Band) -> None:
        if not self.scalar and self.system.D.shape[1] != rows:
            raise ValueError(
                f"a weight needs one input, or one for each of the {rows} signals that it weighs, "
                f"but has {self.system.D.shape[1]}"
            )
        if self.dt and not same_period(self.dt, dt):
            raise ValueError(f"a weight has sample time dt={self.dt}, but the plant has dt={dt}; sample them alike")
        for pole in self.poles[self.poles.imag > np.abs(self.poles.real) / UNDAMPED]:
            if band[0] <= pole.imag <= band[1]:
                raise ValueError(
                    f"a weight has an undamped pole at frequency {pole.imag:.4g}, which makes the goal infinite; "
                    "give the pole a little damping, or leave it out of the band"
                )

    def applied(self, s: Array, M: Array) -> Array:
        W = self._transfer(np.exp(s * self.dt) if self.dt else s) if len(self.poles) else self.system.D
        return W * M if self.scalar else times(W, M)

    def model(self, rows: int, dt: float, leak: float) -> System:
        """Return matrices for this many outputs, in this time domain. With integrators, each pole moves by `leak`."""
        A, B, C, D = (np.kron(np.eye(rows), M) for M in self.system) if self.scalar else self.system
        if dt and not self.dt and len(A):
            A, B, C, D, _ = scipy.signal.cont2discrete((A, B, C, D), float(dt), "bilinear")
        return System(A if self.poles.all() else A - leak * np.eye(len(A)), B, C, D)

    def record(self) -> dict[str, Any]:
        return {"system": self.system.joined(), "states": len(self.poles), "dt": self.dt}

    @classmethod
    def restored(cls, record: dict[str, Any]) -> Weight:
        return cls(System.split(real_array("a weight", record["system"]), int(record["states"])), record["dt"])
