"""A process in the standard feedback loop."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array
from .delays import checked_delay
from .feedback import Data, Feedback, Rational, restored
from .measured import Measured
from .plant import Plant, _sample_time, as_plant, dense
from .rational import Rounded
from .realisation import state_space
from .sparse import MOST_DENSE_STATES
from .transfer import System


class Process(Plant, saved_as="process"):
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
    _model: Feedback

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
        model, own_name = _read(G, unstable, integrators)
        delays = model.delay + checked_delay(delay, model.delay.shape, model.dt)
        self._build(model.with_delay(delays, bool(two_dof) or model.two_dof), name or own_name)
        self._notes = getattr(G, "_notes", ())

    @classmethod
    def _of(cls, model: Feedback, name: str | None = None) -> Self:
        process = object.__new__(cls)
        process._build(model, name)
        return process

    def _build(self, model: Feedback, name: str | None) -> None:
        self._model, self.delay, self.two_dof = model, model.delay, model.two_dof
        (A, B, C, D), mark = model.realisation
        ny, nu = D.shape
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

        labels = _labels(*model.names, self.two_dof)
        Plant.__init__(self, A, B, measured(C), measured(D), **channel, dt=model.dt, name=name, labels=labels)
        if mark is not None and mark.exact is not None:
            mark = Rounded(np.vstack((mark.exact[: self.nx], measured(mark.exact[self.nx :]))))
        self._rounded = mark

    @property
    def _tracked(self) -> int:
        return len(self.delay)

    def _record(self) -> dict[str, Any]:
        return self._model.record()

    @classmethod
    def _restore(cls, record: dict[str, Any], dt: float, name: str | None) -> Self:
        return cls._of(restored(record, dt), name)

    def _sizes(self) -> tuple[dict[str, int], list[str]]:
        delay = [f"delay {'up to ' * (self.delay.size > 1)}{self.delay.max():g}"] * bool(self._model.lag)
        return self._model.sizes() | {"input": self.nu, "output": self._tracked}, [*self._notes, *delay]

    def __repr__(self) -> str:
        parts = [*([] if self.name is None else [repr(self.name)]), f"nu={self.nu}, ny={self.ny}"]
        if data := self._model.data:
            parts.append(f"{len(data.frequencies)} frequencies from {data.low:.3g} to {data.high:.3g}")
        parts += ["two_dof=True"] * self.two_dof
        if self._model.lag:
            parts.append(f"delay={self.delay.max():g}" if np.ptp(self.delay) == 0 else f"delay={self.delay.tolist()}")
        return f"Process({', '.join(parts + ([f'dt={self.dt}'] if self.dt else []))})"


def _read(G: Any, unstable: int, integrators: int) -> tuple[Feedback, str | None]:
    """Return G's model, with any delay that it has already, and its name."""
    model: Feedback
    if isinstance(G, Process):
        model, name = G._model, G.name
        if (data := model.data) and (unstable or integrators):
            data = Measured(data.frequencies, data.response, G.dt, unstable, integrators)
            model = Data(data, model.delay, G.dt, model.names, model.two_dof)
    elif hasattr(G, "input_labels"):
        dt, name = _sample_time(G.dt), None if G.name.startswith("sys[") else G.name
        about = np.zeros((len(G.output_labels), len(G.input_labels))), dt, (G.input_labels, G.output_labels)
        if hasattr(G, "omega"):
            response: Array = np.moveaxis(G.frdata if hasattr(G, "frdata") else G.fresp, -1, 0)
            model = Data(Measured(G.omega, response, dt, unstable, integrators), *about)
        else:
            joined, n, mark = state_space(G)
            model = Rational(System.split(joined, n), mark, *about)
    elif (plant := as_plant(G, "G"))._scenario is not None:
        raise TypeError("G is uncertain; let the function of Uncertain return the Process instead")
    elif not plant._model.provable:
        raise TypeError("G has delays or tuned blocks inside it, so it cannot be one block of a loop")
    else:
        A, name = plant.A if plant.nx > MOST_DENSE_STATES else dense(plant.A), plant.name
        system, names = System(A, *map(dense, (plant.B, plant.C, plant.D))), (plant.labels("u"), plant.labels("y"))
        model = Rational(system, plant._rounded, np.zeros(system.D.shape), plant.dt, names)
    if (unstable or integrators) and not model.data:
        raise ValueError("unstable and integrators describe measured data; a model shows its own, so leave them out")
    return model, name


def _labels(inputs: Sequence[str], outputs: Sequence[str], two_dof: bool) -> dict[str, Sequence[str]]:
    def named(letter: str, own: str, names: Sequence[str]) -> list[str]:
        if list(names) == [f"{own}[{i}]" for i in range(len(names))]:
            return [letter + f"[{i}]" * (len(names) > 1) for i in range(len(names))]
        return [name if letter == own else f"{letter}[{name}]" for name in names]

    (r, e, y, n), (d, u) = (named(each, "y", outputs) for each in "reyn"), (named(each, "u", inputs) for each in "du")
    return {"w": r + d + n * two_dof, "z": e + y + u, "u": u, "y": r + y if two_dof else e}
