"""Hand the user a stabilisation problem as a `QMIProblem`."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, one_of, real_array
from ..analysis.region import Region
from ..goals.poles import Poles
from ..goals.request import request
from ..plant.structures.controller import Controller
from ..plant.structures.pid import PID
from ..search.rounds import hermite_round, lyapunov_round
from ..solver import QMIProblem
from .settings import Settings

# The inequalities are centred on poles smoothed over this many typical speeds, divided by the number of states.
# That is wide, because a single problem has to reach all the way from the initial gain.
WIDTH = 2.0
# The Hermite form asks for this share of the typical speed as a margin, unless the region sets a decay rate.
STRICT_MARGIN = 1e-3
# Without a gain bound, a parameter may move this many times its natural size.
RADIUS = 100.0


@dataclass(frozen=True, eq=False)
class Formulation:
    """A stabilisation problem in scaled variables, for `sofdesign.solver.solve`.

    Attributes
    ----------
    problem : QMIProblem
        Its variables are the step from the initial gain, then the level to be minimised, then for the Lyapunov
        form the step in P.
    x0 : ndarray
        The point that stands for the initial gain.

    Examples
    --------
    >>> import sofdesign as sof
    >>> posed = sof.formulate(sof.Plant(1, 1, 1), "hermite", initial=[[-2]])
    >>> posed.gain(posed.x0).round(3)
    array([[-2.]])
    """

    problem: QMIProblem
    x0: Array
    _controller: Controller = field(repr=False)
    _theta: Array = field(repr=False)
    _scale: Array = field(repr=False)

    def gain(self, x: ArrayLike) -> Array:
        """Return the K, in the user's units, that a point of `problem` stands for. It has not been verified."""
        x = real_array("x", x)
        if x.shape != self.x0.shape:
            raise ValueError(f"x must have shape {self.x0.shape}, but has shape {x.shape}")
        return self._controller.gain(self._theta + self._scale * x[: len(self._theta)])


def formulate(
    plant: object,
    formulation: str = "lyapunov",
    *,
    region: Region | None = None,
    order: int = 0,
    structure: ArrayLike | PID | None = None,
    gain_bound: ArrayLike | None = None,
    initial: ArrayLike | None = None,
) -> Formulation:
    """Return the matrix inequality behind `stabilize`, to inspect or to solve yourself.

    "hermite" minimises lambda subject to ``lambda I + S(K) >= 0``; the loop is stable wherever lambda < 0.
    "lyapunov" minimises the shift a in ``(A + BKC - aI)'P + P(A + BKC - aI) <= 0``, for a P of at least 0.03 times
    one that suits `initial`. `stabilize` solves a run of these, each centred on the last one's gain.

    Parameters
    ----------
    plant : Plant, python-control system or tuple (A, B, C)
    formulation : {"lyapunov", "hermite"}
    region, order, structure, gain_bound, initial : optional
        As for `synthesize`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> from sofdesign.solver import solve
    >>> posed = sof.formulate(([[1.0]], [[1.0]], [[1.0]]), "hermite", gain_bound=5)
    >>> bool(posed.gain(solve(posed.problem).x)[0, 0] < -1)
    True
    """
    one_of("formulation", formulation, ("hermite", "lyapunov"))
    asked = request(None, Poles(plant), region, 0.0)
    asked.require_matrices("formulate")
    asked.require_certain("formulate")
    settings = Settings(region, order, structure, gain_bound, "lifting", formulation, initial=initial)
    task = settings.task(asked)
    start = settings.strategy(task, asked.plants[0]).initial
    theta = np.zeros(task.controller.size) if start is None else start
    stage, width = task.stages[0], WIDTH * task.rate / task.states
    radius = np.inf if np.isfinite(task.controller.box).all() else RADIUS
    if formulation == "hermite":
        shift = 0.0 if region is not None and region.decay else -STRICT_MARGIN * task.rate
        posed = hermite_round(stage, task, theta, width, radius, shift)
    else:
        posed = lyapunov_round(replace(stage, enough=-np.inf), task, theta, width, radius)
    return Formulation(posed.problem, np.zeros(len(posed.problem.q)), task.controller, theta, posed.scale)
