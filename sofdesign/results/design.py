"""What a design function returns."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import plotting
from .._base import Array, TooLargeError
from ..analysis.connect import StateSpace, closed_loop_system, controller_system
from ..goals.request import Request
from ..plant.plant import Plant
from ..plant.structures import as_structure
from ..plant.structures.pid import PID
from ..proofs.certificate import Certificate
from ..search.task import compile_task
from . import storage
from .outcome import Status, Step
from .summary import Summarised, in_full

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Design(Summarised):
    """A controller, with everything claimed about it recomputed from K on the user's plant.

    Attributes
    ----------
    status : Status
    message : str
        What happened, any warning about the gain, and what to try next.
    K : ndarray or None
        The gain for u = +K y, or ``[[Ac, Bc], [Cc, Dc]]`` for a dynamic controller. None unless solved.
    best_attempt : ndarray or None
        When the status is "not_found", the nearest miss.
    value : float or None
        The objective. Without one, the abscissa.
    lower_bound : float or None
        No controller of this structure has a smaller objective.
    poles : ndarray or None
        The closed-loop poles, of all plants together; on failure, those of `best_attempt`.
    abscissa : float or None
        Their largest real part; in discrete time, their largest modulus.
    certificate : Certificate or None
        Why the loop is known to be stable.
    pid : PID or None
        The gains Kp, Ki and Kd and the filter time Tf, for a PID structure.
    method : str
        The methods that produced K, in order, such as "lifting" or "riccati+direct". It is "initial" for a
        start that needed no work, and "proof" when the status is "infeasible".
    history : tuple of Step
        The improving iterates of the start that produced K.
    elapsed : float
        Seconds.
    options : dict
        The options that decided the result.
    """

    status: Status
    message: str
    K: Array | None
    best_attempt: Array | None
    value: float | None
    lower_bound: float | None
    poles: Array | None
    abscissa: float | None
    certificate: Certificate | None
    pid: PID | None
    method: str
    history: tuple[Step, ...]
    elapsed: float
    options: dict[str, Any]
    _request: Request

    @property
    def plants(self) -> tuple[Plant, ...]:
        return self._request.plants

    @property
    def _attempt(self) -> Array | None:
        return self.best_attempt if self.K is None else self.K

    @property
    def success(self) -> bool:
        return self.status == Status.SOLVED

    @property
    def controller(self) -> StateSpace | None:
        """The controller from y to u as a ``control.StateSpace``; connect it with positive feedback."""
        return None if self.K is None else controller_system(self.plants[0], self.K)

    @property
    def closed_loop(self) -> StateSpace | None:
        """The first plant's closed loop from w to z; without that channel, from a disturbance on u to y."""
        return None if self.K is None else closed_loop_system(self.plants[0], self.K)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design, its plants and its options as JSON, for `load_design`. Every float is kept exactly."""
        storage.write_design(vars(self), path)

    def export_mat(self, path: str | os.PathLike[str]) -> None:
        """Write the controller for MATLAB or Octave: K, Ac, Bc, Cc, Dc, Ts and the sign convention, u = +K y."""
        storage.export_mat(self._gain(), self.plants[0], self.pid, path)

    def plot_poles(self, ax: Axes | None = None, *, paths: bool = False) -> Axes:
        """Draw the open-loop and closed-loop poles over the target region; with `paths`, their moves in the search."""
        gains = [step.K for step in self.history] if paths else []
        return plotting.poles.plot_poles(
            self.plants, self.poles, self._request.regions[0], gains, solved=self.success, ax=ax
        )

    def plot_gain_plane(self, ax: Axes | None = None, *, limits: Sequence[Sequence[float]] | None = None) -> Axes:
        """For two free gains, draw the stabilising set with the search's path. `limits` is ((x0, x1), (y0, y1))."""
        if max(plant.nx for plant in self.plants) > plotting.plane.MOST_STATES:
            raise TooLargeError(
                f"the gain plane is limited to {plotting.plane.MOST_STATES} states; reduce the model first"
            )
        structure = as_structure(self.options["order"], self.options["structure"])
        if isinstance(structure, PID) and self.pid is not None:
            structure = replace(structure, Tf=self.pid.Tf)
        controller = compile_task(self._request, structure, self.options["gain_bound"]).controller
        gains = [step.K for step in self.history if step.K.shape == controller.offset.shape]
        return plotting.plane.plot_gain_plane(self.plants, self._request.regions, controller, gains, limits, ax)

    def plot_convergence(self, ax: Axes | None = None) -> Axes:
        """Draw the value at each iterate, with the lifting gap and the penalty of the lifting rounds."""
        return plotting.convergence.plot_steps(self.history, ax)

    def plot_response(self, ax: Axes | None = None, *, input: int = 0, duration: float | None = None) -> Axes:
        """Draw the open and the closed loop's response to a unit step on one input of `closed_loop`."""
        return plotting.responses.plot_response(self.plants[0], self._gain(), input, duration, ax)

    def plot_singular_values(self, ax: Axes | None = None) -> Axes:
        """Draw the singular values of `closed_loop` and of the open loop, and mark the H-infinity peak."""
        return plotting.responses.plot_singular_values(self.plants[0], self._gain(), ax)

    def _gain(self) -> Array:
        if self.K is None:
            raise ValueError(f'this design has the status "{self.status}", and so no controller')
        return self.K

    def _summary(self) -> list[tuple[str, str]]:
        rows = [("status", str(self.status)), ("message", self.message)]
        if self.value is not None and self.value != self.abscissa:
            rows.append(("objective", f"{self.value:.6g}"))
        if self.value is not None and self.lower_bound is not None:
            gap = 100 * (self.value - self.lower_bound) / (abs(self.value) or 1.0)
            rows.append(("lower bound", f"{self.lower_bound:.6g}, so at most {gap:.2g} % is left to gain"))
        if self.abscissa is not None:
            rows.append(("spectral radius" if self.plants[0].dt else "abscissa", f"{self.abscissa:.6g}"))
        if self.certificate is not None:
            rows.append(("stability", str(self.certificate)))
        rows += [("method", self.method), ("time", f"{self.elapsed:.2f} s")]
        gains = {"K": self.K, "best attempt": self.best_attempt}
        if self.pid is not None:
            gains = {name: np.asarray(getattr(self.pid, name)) for name in ("Kp", "Ki", "Kd", "Tf")}
        return rows + [(name, in_full(gain)) for name, gain in gains.items() if gain is not None]


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design that `Design.save` wrote. Its claims are as saved; ``verify(design)`` checks them again."""
    return Design(**storage.read_design(path))
