"""What a design function returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from ..analysis.connect import StateSpace, closed_loop_system, controller_system
from ..analysis.region import Region
from ..plant.plant import Plant
from ..plant.structure import PID
from ..plotting import plot_poles
from ..proofs.certificate import Certificate
from ..solver.common import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Status(StrEnum):
    """How a design ended. "infeasible" has been proved; "not_found" claims nothing."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NOT_FOUND = "not_found"


@dataclass(frozen=True, eq=False)
class Step:
    """One iterate of a search.

    Attributes
    ----------
    K : ndarray
    stage : {"poles", "bounds", "objective"}
        What the search was working on.
    value : float
        The worst pole's distance outside its region; the worst ratio of a goal to its bound; or the objective.
    method : {"initial", "lifting", "direct"}
    """

    K: Array
    stage: str
    value: float
    method: str


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """A controller, with everything claimed about it recomputed from K on the user's plant.

    Attributes
    ----------
    status : Status
    message : str
        What happened, and what to try next.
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
        The methods that produced K, in order, such as "lifting" or "lifting+direct". It is "initial" for a
        start that needed no work, and "proof" when the status is "infeasible".
    history : tuple of Step
        The improving iterates of the start that produced K.
    elapsed : float
        Seconds.
    plants : tuple of Plant
    region : Region or None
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
    plants: tuple[Plant, ...]
    region: Region | None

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

    def plot_poles(self, ax: Axes | None = None) -> Axes:
        """Draw the open-loop and closed-loop poles, and return the axes."""
        return plot_poles(self.plants, self.poles, self.region, solved=self.success, ax=ax)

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

    def __repr__(self) -> str:
        return "Design\n" + table(self._summary())


def in_full(K: Array) -> str:
    """Print every digit: a gain that puts poles close together can fail when rounded."""
    return np.array2string(K, separator=", ", floatmode="unique", threshold=K.size, max_line_width=100)


def table(rows: list[tuple[str, str]]) -> str:
    width = max(len(name) for name, _ in rows)
    return "\n".join(f"  {name:{width}}  " + text.replace("\n", "\n" + " " * (width + 4)) for name, text in rows)
