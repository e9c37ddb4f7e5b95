"""What a design function returns."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from .. import plotting
from .._base import Array, Deadline, one_blas_thread, percent
from ..analysis.closed_loop import closed_loop
from ..analysis.connect import StateSpace, closed_loop_data, closed_loop_system, controller_system
from ..goals.goal import Estimate
from ..goals.request import Request
from ..plant.plant import Plant
from ..plant.ranges import Values
from ..plant.structures import as_structure
from ..plant.structures.pid import PID
from ..plant.structures.tunable import Tunable
from ..proofs.certificate import Certificate
from ..search.task import compile_task
from . import storage
from .figures import GoalValue, LoopFigures, figure_rows, goal_values, loop_figures, worst_values
from .models import models
from .outcome import Status, Step
from .pictures import Pictures, frequencies
from .summary import Summarised, gain_text, plant_rows
from .verification import check, estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

AT_SCENARIOS = "These three lines are the worst at the scenarios found; verify(design) searches the box for them too."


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
        No controller of this structure, within its bounds, has a smaller objective.
    poles : ndarray or None
        The closed-loop poles, of all plants together; on failure, those of `best_attempt`. With delays they are the
        slow ones, and measured data has none.
    abscissa : float or None
        Their largest real part; in discrete time, their largest modulus.
    certificate : Certificate or None
        Why the loop is known to be stable.
    pid : PID or None
        The gains Kp, Ki and Kd and the filter time Tf, for a PID structure.
    parameters : dict or None
        The values found for a `Tunable`, by name.
    method : str
        The methods that produced K, in order, such as "lifting" or "riccati+direct"; "branching" is branch and
        bound. It is "initial" for a start that needed no work, and "proof" when the status is "infeasible".
    history : tuple of Step
        The improving iterates of the start that produced K.
    elapsed : float
        Seconds.
    options : dict
        The options that decided the result.

    Examples
    --------
    >>> import sofdesign as sof
    >>> design = sof.minimize_abscissa(sof.Plant(1, 1, 1), gain_bound=3)
    >>> design.success, design.K.round(3), design.poles.real.round(3)
    (True, array([[-3.]]), array([-2.]))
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
    parameters: dict[str, float] | None = None
    _nearest: PID | Values | None = None  # the gains or the parameters of `best_attempt`
    _discarded: dict[str, Array] = field(default_factory=dict)  # outlines of boxes of two gains, by reason; not saved
    _estimates: tuple[list[Estimate], ...] = ()  # the check's, of each goal on each plant; not saved either

    @property
    def plants(self) -> tuple[Plant, ...]:
        return self._request.plants

    @property
    def _attempt(self) -> Array | None:
        return self.best_attempt if self.K is None else self.K

    @property
    def _named(self) -> PID | Values | None:
        """`_attempt` in the terms of its structure, if that has terms of its own."""
        return self.parameters or self.pid or self._nearest

    @property
    def _score(self) -> float:
        """`value`, or a NaN that no comparison prefers."""
        return math.nan if self.value is None else self.value

    @property
    def success(self) -> bool:
        return self.status == Status.SOLVED

    @property
    def controller(self) -> StateSpace | None:
        """The controller from y to u as a ``control.StateSpace``; connect it with positive feedback."""
        return None if self.K is None else controller_system(self.plants[0], self.K)

    @property
    def closed_loop(self) -> StateSpace | None:
        """The first plant's closed loop from w to z; without that channel, from a disturbance on u to y.

        For a process with delays in continuous time, or from data, it is frequency-response data.
        """
        if self.K is None or (plant := self.plants[0])._model.exact:
            return None if self.K is None else closed_loop_system(self.plants[0], self.K)
        loop = closed_loop(models(plant, self.K)[0], self.K)
        return closed_loop_data(loop, frequencies(loop))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design, its plants and its options as JSON, for `load_design`. Every float is kept exactly."""
        storage.write_design(vars(self), path)

    def export_mat(self, path: str | os.PathLike[str]) -> None:
        """Write the controller for MATLAB or Octave: K, Ac, Bc, Cc, Dc, Ts and the sign convention, u = +K y."""
        storage.export_mat(self._gain(), self.plants[0], self.pid, self.parameters, path)

    def plot_poles(self, ax: Axes | None = None, *, paths: bool = False) -> Axes:
        """Draw the open-loop and closed-loop poles over the target region; with `paths`, their moves in the search."""
        gains = [step.K for step in self.history] if paths else []
        gains = [K for K in gains if K.shape == gains[-1].shape]
        drawn = plotting.poles.plot_poles(
            self.plants, self.poles, self._request.regions[0], gains, solved=self.success, ax=ax
        )
        return drawn if self.K is None else Pictures(self._request, self.K).family_poles(drawn)

    def plot_gain_plane(self, ax: Axes | None = None, *, limits: Sequence[Sequence[float]] | None = None) -> Axes:
        """For two free gains, draw the stabilising set, the search's path, and any boxes that were ruled out.

        `limits` is ((x0, x1), (y0, y1)). A saved design does not keep the boxes.
        """
        plotting.plane.require_drawable(max(plant.nx for plant in self.plants))
        self._request.require_matrices("the gain plane")
        structure = as_structure(self.options["order"], self.options["structure"])
        if isinstance(structure, PID) and self.pid is not None:
            structure = structure._with_filter(self.pid)
        controller = compile_task(self._request, structure, self.options["gain_bound"]).controller
        gains = [step.K for step in self.history if step.K.shape == controller.offset.shape]
        return plotting.plane.plot_gain_plane(
            self.plants, self._request.regions, controller, gains, self._discarded, limits, ax
        )

    def plot_convergence(self, ax: Axes | None = None) -> Axes:
        """Draw the value at each iterate, with the lifting gap and the penalty of the lifting rounds."""
        return plotting.convergence.plot_steps(self.history, ax)

    def plot_response(self, ax: Axes | None = None, *, input: int = 0, duration: float | None = None) -> Axes:
        """Draw the open and the closed loop's response to a unit step on one input of `closed_loop`.

        For a process, draw y and u; its first inputs are the setpoints, and the others the loads.
        """
        plant, K = self.plants[0], self._gain()
        if input not in range(count := plant.nw if plant._has_channel else plant.nu):
            raise ValueError(f"input must be from 0 to {count - 1}, not {input!r}")
        if duration is not None and not 0 < duration < math.inf:
            raise ValueError(f"duration must be a positive time, not {duration}")
        return Pictures(self._request, K).response(input, duration, ax)

    def plot_singular_values(self, ax: Axes | None = None) -> Axes:
        """Draw the singular values of `closed_loop` and of the open loop, with the peak; for a process, of S and T."""
        return Pictures(self._request, self._gain()).singular_values(ax)

    def plot_goals(self) -> Figure:
        """Draw each goal against its limit, over frequency or time where it has such a curve."""
        if not self._request.goals:
            raise ValueError("this design has no goal but stability; draw its poles or its response instead")
        return Pictures(self._request, self._gain()).goals(self._goals)

    def plot_nyquist(self, ax: Axes | None = None) -> Axes:
        """For a process, draw the Nyquist curve with the circle of radius 1 / Ms around -1."""
        return Pictures(self._request, self._gain()).nyquist(ax)

    def plot_gang_of_four(self) -> Figure:
        """For a process, draw the gains of S, T, S G and C S."""
        return Pictures(self._request, self._gain()).gang_of_four()

    @cached_property
    def worst_case(self) -> dict[str, Values]:
        """For an uncertain plant, the worst parameters found for "stability", and for each goal by its name."""
        with np.errstate(all="ignore"):
            return {} if self.K is None else worst_values(self._request, self.K, self._goals)

    @cached_property
    def _goals(self) -> tuple[GoalValue, ...]:
        asked, K = self._request, self._gain()
        if len(asked.goals) == len(asked.objectives) == 1 and not (asked.gain_penalty or asked.boxes()):
            goal = asked.objectives[0]  # its value is known, and may be slow to compute
            return (GoalValue(repr(goal), goal._stated(cast(float, self.value) / goal.weight), None, True),)
        with one_blas_thread(), np.errstate(all="ignore"):
            on_poles = any(goal._subject == "poles" for goal in asked.goals)
            poles = check(asked, K, Deadline(math.inf)).poles if on_poles and not self._estimates else ()
            return goal_values(asked, self._estimates or estimates(asked, K, poles))

    @cached_property
    def _loop(self) -> LoopFigures | None:
        with one_blas_thread(), np.errstate(all="ignore"):
            return loop_figures(self.plants, self._gain())

    def _gain(self) -> Array:
        if self.K is None:
            raise ValueError(f'this design has the status "{self.status}", and so no controller')
        return self.K

    def _summary(self) -> list[tuple[str, str]]:
        rows = [*plant_rows(self.plants), ("status", str(self.status)), ("message", self.message)]
        if self.value is not None and self.value != self.abscissa:
            rows.append(("objective", f"{self.value:.6g}"))
        if self.value is not None and self.lower_bound:
            gap = (self.value - self.lower_bound) / (abs(self.value) or 1.0)
            rows.append(("lower bound", f"{self.lower_bound:.6g}, so at most {percent(gap)} is left to gain"))
        if self.abscissa is not None:
            rows.append(("spectral radius" if self.plants[0].dt else "abscissa", f"{self.abscissa:.6g}"))
        if self.certificate is not None:
            rows.append(("stability", str(self.certificate)))
        if self.K is not None:
            rows += figure_rows(
                self._goals, self._loop, self.worst_case, self.plants[0].nu == self.plants[0]._tracked == 1
            )
            rows += [("", AT_SCENARIOS)] * bool(self._loop and self.worst_case)
        rows += [("method", self.method), ("time", f"{self.elapsed:.2f} s")]
        if self._named is not None:
            named = _named_rows(self._named, self.options["structure"])
            return rows + [("best attempt's " * (not self.success) + name, text) for name, text in named]
        gains = {"K": self.K, "best attempt": self.best_attempt}
        return rows + [(name, gain_text(gain)) for name, gain in gains.items() if gain is not None]


def _named_rows(named: PID | Values, structure: Tunable) -> list[tuple[str, str]]:
    if isinstance(named, PID):
        terms = [name for name in ("Kp", "Ki", "Kd") if np.any(getattr(named, name))] or ["Kp"]
        return [(name, gain_text(np.asarray(getattr(named, name)))) for name in terms + ["Tf"] * ("Kd" in terms)]
    sides = {name: structure._limit_reached(name, value) for name, value in named.items()}
    return [(name, repr(value) + f", at its {sides[name]} limit" * bool(sides[name])) for name, value in named.items()]


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design that `Design.save` wrote. Its claims are as saved; ``verify(design)`` checks them again.

    Parameters
    ----------
    path : str or path

    Examples
    --------
    >>> import pathlib, tempfile, sofdesign as sof
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sof.stabilize(sof.Plant(1, 1, 1)).save(path := pathlib.Path(folder, "design.json"))
    ...     sof.verify(sof.load_design(path)).success
    True
    """
    return Design(**storage.read_design(path))
