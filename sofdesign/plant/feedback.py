"""A system G with a delay in each entry, or its measured response, in the loop ``e = r - G (u + d)``."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy

from .._base import EPSILON, Array, real_array
from .conditioning import conditioned
from .delays import checked_delay, delayed, links
from .measured import Measured
from .model import Model
from .plant import Plant, dense
from .rational import Rounded
from .records import mark_record, marked, matrix_from, matrix_record
from .transfer import System, Transfer

# A loop must act about where the process has turned its phase by this much.
TELLING_PHASE = math.radians(120)
# That frequency is sought with this many points,
PHASE_POINTS = 600
# which reach this factor beyond the poles and the delays.
PHASE_REACH = 100.0
# A pole of the realisation is one of G's if it is this near one, relatively.
OWN_POLE = 1e-5

Names = tuple[Sequence[str], Sequence[str]]


class Feedback(Model, ABC):
    """Its inputs are r and d, and its outputs e, y and u. With `two_dof` the controller reads r and y, and n is added.

    `sampled` keeps G on the grids that the search returns to, by the bytes of their points.
    """

    feedback: Feedback
    system: System | None = None  # G without its delays, if it has matrices

    def __init__(self, delay: Array, dt: float, names: Names, two_dof: bool) -> None:
        super().__init__()
        self.feedback, self.delay, self.dt, self.names, self.two_dof = self, delay, dt, names, two_dof
        delay.flags.writeable = False
        self.lag = float(min(delay.max(axis=0).sum(), delay.max(axis=1).sum()))
        self.sampled, self.around, (ny, nu) = dict[bytes, Array](), "n" if two_dof else "r", delay.shape
        spans = {"r": (0, ny), "d": (ny, nu), "e": (0, ny), "y": (ny, ny), "u": (2 * ny, nu)}
        spans |= {"n": (ny + nu, ny)} if two_dof else {}
        self.groups = {name: list(range(first, first + count)) for name, (first, count) in spans.items()}

    @abstractmethod
    def undelayed(self, s: Array) -> Array:
        """Return G without its delays at these points; in discrete time, at exp(s dt)."""

    @property
    @abstractmethod
    def poles(self) -> Array:
        """The poles of G that are known."""

    @property
    @abstractmethod
    def realisation(self) -> tuple[System, Rounded | None]:
        """Matrices for G with its delays, and their mark. Unless `exact`, they only guide the search."""

    @abstractmethod
    def unstable_poles(self, slowest: float) -> int:
        """Count the poles of G that grow faster than this."""

    @abstractmethod
    def sizes(self) -> dict[str, int]:
        """Return what there is to count, by its name."""

    @abstractmethod
    def with_delay(self, delay: Array, two_dof: bool) -> Feedback: ...

    def response(self, s: Array) -> Array:
        if (known := self.sampled.get(s.tobytes())) is not None:
            return known
        G = self.undelayed(s)
        return G * np.exp(-s[:, None, None] * self.delay) if self.lag else G

    def record(self) -> dict[str, Any]:
        """Save G and its delays, and not the matrices that follow from them."""
        inputs, outputs = map(list, self.names)
        return {"inputs": inputs, "outputs": outputs, "delay": self.delay.tolist(), "two_dof": self.two_dof}

    def fingerprint(self) -> list[Array]:
        return [] if self.exact else [self.delay]

    def _turning(self, grid: Array, phases: Array, linked: Array, share: float = math.inf) -> float | None:
        """Return the typical frequency at which the phase has turned far, or by this share of all that it does."""
        turned = np.abs(phases - phases[0] - (grid - grid[0])[:, None, None] * self.delay)[:, linked]
        far = turned >= (min(TELLING_PHASE, share * turned.max()) if share < 1 else TELLING_PHASE)
        return float(np.exp(np.log(grid[far.argmax(axis=0)][far.any(axis=0)]).mean())) if far.any() else None


class Rational(Feedback):
    """In a `short` realisation, sampled delays are approximated too."""

    certificate = "nyquist"
    system: System

    def __init__(
        self,
        system: System,
        mark: Rounded | None,
        delay: Array,
        dt: float,
        names: Names,
        two_dof: bool = False,
        *,
        short: bool = False,
    ) -> None:
        super().__init__(delay, dt, names, two_dof)
        self.system, self.mark, self.short, self.exact = system, mark, short, bool(dt or not delay.any())

    def with_delay(self, delay: Array, two_dof: bool) -> Rational:
        return Rational(self.system, self.mark, delay, self.dt, self.names, two_dof)

    @cached_property
    def realisation(self) -> tuple[System, Rounded | None]:
        return (
            delayed(self.system, self.delay, self.dt, self.mark, self.short) if self.lag else (self.system, self.mark)
        )

    @cached_property
    def _transfer(self) -> Transfer:
        system = self.system
        if len(system.B):
            better = conditioned(Plant(*system, dt=self.dt))
            system = System(dense(better.A), better.B, better.C, system.D)
        return Transfer(system)

    def undelayed(self, s: Array) -> Array:
        return self._transfer(np.exp(s * self.dt) if self.dt else s)

    @cached_property
    def poles(self) -> Array:
        """Delays that differ from entry to entry can repeat one, as they do in the realisation."""
        own: Array = self._transfer.poles
        if self.exact or not len(own) or self.delay.size == 1:
            return own
        found = np.linalg.eigvals(self.realisation[0].A) + 0j
        distances = np.abs(found[:, None] - own)
        near = (distances <= OWN_POLE * np.abs(own) + math.sqrt(EPSILON) * np.abs(found).max()).any(axis=1)
        near[scipy.optimize.linear_sum_assignment(distances)[0]] = False
        return np.concatenate((own, found[near]))

    def unstable_poles(self, slowest: float) -> int:
        return int((np.abs(self.poles) > math.exp(slowest * self.dt) if self.dt else self.poles.real > slowest).sum())

    @cached_property
    def speed(self) -> float | None:  # type: ignore[override]
        poles = np.log(self.poles + np.finfo(float).tiny) / self.dt if self.dt else self.poles
        slow = np.abs(poles) < OWN_POLE * np.abs(poles).max(initial=0)
        if abs(poles[slow].sum()) < np.abs(poles[slow]).max(initial=0) / 2:  # integrators that rounding has split
            poles = poles[~slow]
        speeds = np.r_[np.abs(poles), 1 / self.delay[self.delay > 0]]
        if not len(speeds := speeds[speeds > OWN_POLE**2 * speeds.max()]):
            return None
        top = math.pi / self.dt if self.dt else PHASE_REACH * speeds.max()
        grid = np.geomspace(min(speeds.min(), top) / PHASE_REACH / math.e, top, PHASE_POINTS)
        return self._turning(grid, np.unwrap(np.angle(self.undelayed(1j * grid)), axis=0), links(self.system))

    def require_enclosable(self, mark: Rounded | None, remedy: str) -> None:
        if not (self.exact or ((self.delay == self.delay[0]).all() and self.poles.size)):
            raise ValueError(
                "global_search needs a process with a pole, and with one delay for each input; "
                f"give it a rational model of the delays, {remedy}"
            )
        Model().require_enclosable(mark if self.exact else self.mark, remedy)

    def sizes(self) -> dict[str, int]:
        return {"state": len(self.system.B)}

    def record(self) -> dict[str, Any]:
        return (
            super().record() | dict(zip("ABCD", map(matrix_record, self.system), strict=True)) | mark_record(self.mark)
        )


class Data(Feedback):
    """Its response is known only at imaginary points."""

    exact = False
    certificate = "data"
    data: Measured

    def __init__(self, data: Measured, delay: Array, dt: float, names: Names, two_dof: bool = False) -> None:
        super().__init__(delay, dt, names, two_dof)
        self.data, self.speed = (
            data,
            self._turning(data.points, data.logs.imag, np.asarray(data.response.any(axis=0)), 0.7),
        )

    def with_delay(self, delay: Array, two_dof: bool) -> Data:
        return Data(self.data, delay, self.dt, self.names, two_dof)

    @cached_property
    def realisation(self) -> tuple[System, Rounded]:
        """First-order lags with the data's gains at its speed, from which the search takes its units."""
        speed, identity = cast(float, self.speed), np.eye(self.delay.shape[1])
        step = min(speed * self.dt, 1.0) if self.dt else speed
        gains = np.abs(self.response(np.array([1j * speed]))[0])
        return System((bool(self.dt) - step) * identity, step * identity, gains, 0 * gains), Rounded(None)

    def undelayed(self, s: Array) -> Array:
        return self.data(s.imag)

    @property
    def poles(self) -> Array:
        return np.full(self.data.integrators, complex(bool(self.dt)))

    def unstable_poles(self, slowest: float) -> int:
        return self.data.unstable

    def require_enclosable(self, mark: Rounded | None, remedy: str) -> None:
        raise ValueError(f"global_search cannot bound data between its frequencies; fit a model, {remedy}")

    def sizes(self) -> dict[str, int]:
        return {"measured point": len(self.data.frequencies)}

    def fingerprint(self) -> list[Array]:
        data = self.data
        return [self.delay, data.frequencies, data.response, np.array([data.unstable, data.integrators])]

    def record(self) -> dict[str, Any]:
        data = self.data
        parts = {"frequencies": data.frequencies, "real": data.response.real, "imaginary": data.response.imag}
        counts: dict[str, Any] = {"unstable": data.unstable, "integrators": data.integrators}
        return super().record() | {key: part.tolist() for key, part in parts.items()} | counts


def restored(record: dict[str, Any], dt: float) -> Feedback:
    inputs, outputs = (list(map(str, record[key])) for key in ("inputs", "outputs"))
    shape = len(outputs), len(inputs)
    about = checked_delay(record["delay"], shape, dt), dt, (inputs, outputs), bool(record.get("two_dof"))
    if "frequencies" in record:
        response = real_array("real", record["real"]) + 1j * real_array("imaginary", record["imaginary"])
        counts = record["unstable"], record["integrators"]
        return Data(Measured(record["frequencies"], response.reshape(-1, *shape), dt, *counts), *about)
    if record["A"] == []:
        return Rational(System.split(real_array("D", record["D"]).reshape(shape), 0), None, *about)
    G = Plant(*(matrix_from(key, record[key]) for key in "ABCD"))
    return Rational(System(G.A, G.B, G.C, G.D.reshape(shape)), marked(G, record)._rounded, *about)
