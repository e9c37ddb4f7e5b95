"""A process in the standard feedback loop."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base import EPSILON, Array
from .conditioning import conditioned
from .delays import checked_delay, delayed, links
from .measured import Measured
from .plant import Plant, _sample_time, as_plant, dense
from .rational import Rounded
from .realisation import state_space
from .sparse import MOST_DENSE_STATES
from .transfer import System, Transfer

# A loop must act about where the process has turned its phase by this much.
TELLING_PHASE = math.radians(120)
# That frequency is sought with this many points, reaching that factor beyond the poles and delays.
PHASE_POINTS, PHASE_REACH = 600, 100.0
# A pole of the model is one of G's if it is this near one, relatively.
OWN_POLE = 1e-5

Names = tuple[Sequence[str], Sequence[str]]


class Process(Plant):
    """G in the loop ``u = C (r - y)``, ``y = G (u + d)``. It is accepted wherever a plant is.

    Its measurement is the error e = r - y, so the law is still u = +K e, and a PID's gains have the textbook sign.
    Its inputs are "r" and "d", and its outputs "e", "y" and "u". With data, or delays in continuous time, the matrices
    that it has as a `Plant` only guide the search: no figure comes from them.

    Parameters
    ----------
    G : python-control system or frd, Plant, or tuple (A, B, C, D)
    delay : number or (outputs, inputs) array
        The dead time of G, or of each of its entries. In discrete time it must be a multiple of dt.
    unstable, integrators : int
        For frequency-response data: how many poles G has in the right half-plane, and at the origin.
    two_dof : bool
        The controller measures r and then y, in place of their difference. A third input "n" then acts as r does
        without that: the controller sees y - n, and e is r + n - y. Sensitivities and margins are those from n.
    name : str, optional

    Examples
    --------
    >>> import control
    >>> Process(control.tf(2, [10, 1]), delay=1.5, name="oven")
    Process('oven', nu=1, ny=1, delay=1.5)
    """

    delay: Array
    two_dof: bool
    _system: System | None = None
    _data: Measured | None = None
    _short = False  # its matrices only approximate its sampled delays

    def __init__(
        self,
        G: object,
        delay: ArrayLike = 0,
        *,
        unstable: int = 0,
        integrators: int = 0,
        two_dof: bool = False,
        name: str | None = None,
    ) -> None:
        source, mark, dt, own_name, names, earlier = _parts(G)
        if isinstance(source, tuple) and not isinstance(source, System):
            source = Measured(source[0], source[1], dt, unstable, integrators)
        elif isinstance(source, Measured) and (unstable or integrators):
            source = Measured(source.frequencies, source.response, dt, unstable, integrators)
        elif unstable or integrators:
            raise ValueError(
                "unstable and integrators describe measured data; a model shows its own, so leave them out"
            )
        shape, self.two_dof = (len(names[1]), len(names[0])), bool(two_dof) or getattr(G, "two_dof", False)
        self._build(source, mark, earlier + checked_delay(delay, shape, dt), dt, name or own_name, names)
        self._notes = getattr(G, "_notes", ())

    @classmethod
    def _of(
        cls,
        source: System | Measured,
        mark: Rounded | None,
        delay: Array,
        dt: float,
        name: str | None,
        names: Names,
        two_dof: bool = False,
        short: bool = False,
    ) -> Self:
        process = object.__new__(cls)
        process.two_dof, process._short = two_dof, short
        process._build(source, mark, delay, dt, name, names)
        return process

    def _build(
        self, source: System | Measured, mark: Rounded | None, delay: Array, dt: float, name: str | None, names: Names
    ) -> None:
        self.delay, self.dt, self._mark, self._names = delay, dt, mark, names
        delay.flags.writeable = False
        if isinstance(source, Measured):
            self._data, self._stand_in = source, True
            model, mark = self._lag_model(), Rounded(None)
        else:
            self._system, self._stand_in, model = source, bool(delay.any() and not dt), source
            if delay.any():
                model, mark = delayed(source, delay, dt, mark, self._short)
        (A, B, C, D), (ny, nu) = model, model.D.shape
        if not len(B):
            raise ValueError("G is a constant gain; a process needs a pole or a delay")
        one, none = np.eye(ny), np.zeros((ny, ny))
        channel = {
            "B1": np.pad(B, ((0, 0), (ny, 0))),
            "C1": np.vstack((-C, C, np.zeros((nu, len(B))))),
            "D11": np.block([[one, -D], [none, D], [np.zeros((nu, ny + nu))]]),
            "D12": np.vstack((-D, D, np.eye(nu))),
            "D21": np.hstack((one, -D)),
        }
        if self.two_dof:
            channel["D21"] = np.block([[one, 0 * D, none], [none, D, -one]])
            channel["B1"], channel["D11"] = (
                np.pad(channel["B1"], ((0, 0), (0, ny))),
                np.hstack((channel["D11"], channel["D11"][:, :ny])),
            )

        def measured(rows: Array) -> Array:
            return np.vstack((0 * rows, rows)) if self.two_dof else -rows

        labels = _labels(*names, self.two_dof)
        Plant.__init__(self, A, B, measured(C), measured(D), **channel, dt=dt, name=name, labels=labels)
        if mark is not None and mark.exact is not None:
            mark = Rounded(np.vstack((mark.exact[: self.nx], measured(mark.exact[self.nx :]))))
        self._rounded = mark

    @property
    def _tracked(self) -> int:
        return len(self.delay)

    @property
    def _around(self) -> str:
        """The input that only the feedback answers."""
        return "n" if self.two_dof else "r"

    @property
    def _delays_inputs(self) -> bool:
        """Whether each input has one delay, the same for all outputs."""
        return bool((self.delay == self.delay[0]).all())

    def _without_delays(self) -> Process:
        system = cast(System, self._system)
        return Process._of(system, self._mark, 0 * self.delay, self.dt, self.name, self._names, self.two_dof)

    def _lag_model(self) -> System:
        """Return first-order lags with the data's gains at its speed, from which the search takes its units."""
        speed, identity = cast(float, self._speed), np.eye(self.delay.shape[1])
        step = min(speed * self.dt, 1.0) if self.dt else speed
        gains = np.abs(self._response(np.array([1j * speed]))[0])
        return System((bool(self.dt) - step) * identity, step * identity, gains, 0 * gains)

    @cached_property
    def _transfer(self) -> Transfer:
        system = cast(System, self._system)
        if len(system.B):
            better = conditioned(Plant(*system, dt=self.dt))
            system = System(dense(better.A), better.B, better.C, system.D)
        return Transfer(system)

    def _undelayed(self, s: Array) -> Array:
        return self._data(s.imag) if self._data else self._transfer(np.exp(s * self.dt) if self.dt else s)

    def _response(self, s: Array) -> Array:
        """Return G with its delays at these points; in discrete time, at exp(s dt). Data needs imaginary points."""
        G = self._undelayed(s)
        return G * np.exp(-s[:, None, None] * self.delay) if self._lag else G

    @cached_property
    def _lag(self) -> float:
        """The longest delay in det(I + G C), which sets the period of its ripple over frequency."""
        return float(min(self.delay.max(axis=0).sum(), self.delay.max(axis=1).sum()))

    @cached_property
    def _poles(self) -> Array:
        """The poles of G. Delays that differ from entry to entry can repeat one, as they do in the model."""
        if self._data:
            return np.full(self._data.integrators, complex(bool(self.dt)))
        own: Array = self._transfer.poles
        if not (self._stand_in and len(own)) or self.delay.size == 1:
            return own
        found = np.linalg.eigvals(self.A) + 0j
        distances = np.abs(found[:, None] - own)
        near = (distances <= OWN_POLE * np.abs(own) + math.sqrt(EPSILON) * np.abs(found).max()).any(axis=1)
        near[scipy.optimize.linear_sum_assignment(distances)[0]] = False
        return np.concatenate((own, found[near]))

    @cached_property
    def _speed(self) -> float | None:
        """The typical frequency at which the phase has turned far, if it ever does; for data, as far as it goes."""
        if self._data:
            grid, phases, linked = self._data.points, self._data.logs.imag, self._data.response.any(axis=0)
        else:
            poles = np.log(self._poles + np.finfo(float).tiny) / self.dt if self.dt else self._poles
            slow = np.abs(poles) < OWN_POLE * np.abs(poles).max(initial=0)
            if abs(poles[slow].sum()) < np.abs(poles[slow]).max(initial=0) / 2:  # integrators that rounding has split
                poles = poles[~slow]
            speeds = np.r_[np.abs(poles), 1 / self.delay[self.delay > 0]]
            if not len(speeds := speeds[speeds > OWN_POLE**2 * speeds.max()]):
                return None
            top = math.pi / self.dt if self.dt else PHASE_REACH * speeds.max()
            grid = np.geomspace(min(speeds.min(), top) / PHASE_REACH / math.e, top, PHASE_POINTS)
            phases, linked = np.unwrap(np.angle(self._undelayed(1j * grid)), axis=0), links(cast(System, self._system))
        turned = np.abs(phases - phases[0] - (grid - grid[0])[:, None, None] * self.delay)[:, linked]
        far = turned >= (min(TELLING_PHASE, 0.7 * turned.max()) if self._data else TELLING_PHASE)
        return float(np.exp(np.log(grid[far.argmax(axis=0)][far.any(axis=0)]).mean())) if far.any() else None

    def _group(self, name: object) -> list[int] | None:
        """Return where the signals "r", "d" or "n" lie in w, or "e", "y" or "u" in z."""
        ny, nu = self._tracked, self.nu
        spans = {"r": (0, ny), "d": (ny, nu), "e": (0, ny), "y": (ny, ny), "u": (2 * ny, nu)}
        spans |= {"n": (ny + nu, ny)} if self.two_dof else {}
        return list(range(spans[name][0], sum(spans[name]))) if isinstance(name, str) and name in spans else None

    def _unmodelled(self) -> list[Array]:
        data = self._data
        known = [data.frequencies, data.response, np.array([data.unstable, data.integrators])] if data else []
        return [self.delay, *known] if self._stand_in else []

    def __repr__(self) -> str:
        parts = [*([] if self.name is None else [repr(self.name)]), f"nu={self.nu}, ny={self.ny}"]
        if self._data:
            parts.append(
                f"{len(self._data.frequencies)} frequencies from {self._data.low:.3g} to {self._data.high:.3g}"
            )
        parts += ["two_dof=True"] * self.two_dof
        if self._lag:
            parts.append(f"delay={self.delay.max():g}" if np.ptp(self.delay) == 0 else f"delay={self.delay.tolist()}")
        return f"Process({', '.join(parts + ([f'dt={self.dt}'] if self.dt else []))})"


def is_data(plant: Plant) -> bool:
    return isinstance(plant, Process) and plant._data is not None


def _parts(G: Any) -> tuple[Any, Rounded | None, float, str | None, Names, Array | float]:
    """Return the system or the data, its mark, dt, name and signal names, and any delay that it has already."""
    if isinstance(G, Process):
        return G._data or G._system, G._mark, G.dt, G.name, G._names, G.delay
    if hasattr(G, "input_labels"):
        about = _sample_time(G.dt), None if G.name.startswith("sys[") else G.name, (G.input_labels, G.output_labels)
        if hasattr(G, "omega"):
            return (G.omega, np.moveaxis(G.frdata if hasattr(G, "frdata") else G.fresp, -1, 0)), None, *about, 0.0
        joined, n, mark = state_space(G)
        return System.split(joined, n), mark, *about, 0.0
    if (plant := as_plant(G, "G"))._scenario is not None:
        raise TypeError("G is uncertain; let the function of Uncertain return the Process instead")
    A = plant.A if plant.nx > MOST_DENSE_STATES else dense(plant.A)
    system = System(A, dense(plant.B), dense(plant.C), dense(plant.D))
    return system, plant._rounded, plant.dt, plant.name, (plant.labels("u"), plant.labels("y")), 0.0


def _labels(inputs: Sequence[str], outputs: Sequence[str], two_dof: bool) -> dict[str, Sequence[str]]:
    def named(letter: str, own: str, names: Sequence[str]) -> list[str]:
        if list(names) == [f"{own}[{i}]" for i in range(len(names))]:
            return [letter + f"[{i}]" * (len(names) > 1) for i in range(len(names))]
        return [name if letter == own else f"{letter}[{name}]" for name in names]

    (r, e, y, n), (d, u) = (named(each, "y", outputs) for each in "reyn"), (named(each, "u", inputs) for each in "du")
    return {"w": r + d + n * two_dof, "z": e + y + u, "u": u, "y": r + y if two_dof else e}
