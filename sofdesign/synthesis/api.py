"""The design functions."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.region import Region
from ..plant.controller import PID
from ..plant.plant import Plant
from ..plant.sparse import MOST_DENSE_STATES
from ..plant.structure import as_gain, pid_gains, shaped
from ..proofs.impossibility import unconnected_mode
from ..solver.common import Array, Deadline
from ..solver.threads import one_blas_thread
from .design import Design, Step
from .goals import H2, LQ, Abscissa, Goal, Hinf, Poles
from .reduced import REDUCED_SHARE, design_reduced, needs_reduction
from .request import Constraint, Request, request
from .run import Run, infeasible
from .starts import MOST_LIFTED_STATES, Strategy, require_suitable
from .task import Task, compile_task


class Options(TypedDict, total=False):
    """The keyword options of every design function; `synthesize` describes them."""

    region: Region | None
    order: int
    structure: ArrayLike | PID | None
    gain_bound: ArrayLike | None
    gain_penalty: float
    method: str
    formulation: str
    initial: object
    starts: int | None
    seed: int
    time_limit: float
    n_jobs: int
    lower_bound: bool | None
    progress: bool
    callback: Callable[[Step], object] | None


def synthesize(
    minimize: Goal | Iterable[Goal] | None = None,
    subject_to: Constraint | Iterable[Constraint] = (),
    *,
    region: Region | None = None,
    order: int = 0,
    structure: ArrayLike | PID | None = None,
    gain_bound: ArrayLike | None = None,
    gain_penalty: float = 0.0,
    method: str = "auto",
    formulation: str = "auto",
    initial: object = None,
    starts: int | None = None,
    seed: int = 0,
    time_limit: float = 60,
    n_jobs: int = 1,
    lower_bound: bool | None = None,
    progress: bool = False,
    callback: Callable[[Step], object] | None = None,
) -> Design:
    """Design one controller, u = +K y, that stabilises every plant named and minimises the worst weighted goal.

    Parameters
    ----------
    minimize : goal or list of goals, optional
        `Abscissa`, `H2`, `Hinf`, `LQ`, `StabilityRadius` or `GainNorm`, each optionally times a weight.
    subject_to : list, optional
        Hard constraints: bounds such as ``Hinf(plant) <= 3``, `Poles` and `StableController`.
    region : Region, optional
        Where the poles of every plant must lie.
    order : int
        The number of controller states. K is then ``[[Ac, Bc], [Cc, Dc]]``.
    structure : array shaped like K, or PID, optional
        NaN marks a free entry and a number a fixed one.
    gain_bound : number or array, optional
        A limit on the absolute value of each entry of K; for a PID, of Kp, Ki and Kd.
    gain_penalty : float
        This times the Frobenius norm of K is added to the objective.
    method : {"auto", "lifting", "direct"}
        "lifting" is the lifting-penalty solver alone, and "direct" is nonsmooth descent on K. "auto" lifts first
        where the size allows, then refines directly.
    formulation : {"auto", "hermite", "lyapunov"}
        The matrix inequality that the lifting-penalty solver works on.
    initial : array, Design, PID or python-control system, optional
        The first start. A controller of lower order is padded with idle states.
    starts : int, optional
        How many starts to try. By default the search stops when more starts stop helping.
    seed : int
        The same seed gives the same result, unless the time limit cuts in.
    time_limit : float
        Seconds.
    n_jobs : int
        Worker processes for the starts; -1 uses every core. The result does not depend on it.
    lower_bound : bool, optional
        Whether to compute a bound on the best possible objective. By default, for plants of up to 50 states.
    progress : bool
        Show progress on standard error.
    callback : callable, optional
        Called with each `Step` of each start, as that start ends. Returning True stops the search.

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant([[1.0]], [[1.0]], [[1.0]])
    >>> design = sof.synthesize(sof.GainNorm(), [sof.Poles(plant, sof.Region(decay=2))])
    >>> design.K.round(3)
    array([[-3.]])
    """
    deadline = Deadline(time_limit)
    _choice("method", method, ("auto", "lifting", "direct"))
    _choice("formulation", formulation, ("auto", "hermite", "lyapunov"))
    _whole("order", order, 0)
    _whole("seed", seed, 0)
    _whole("starts", 1 if starts is None else starts, 1)
    _whole("n_jobs", 1 if n_jobs == -1 else n_jobs, 1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Step, not {callback!r}")
    if lower_bound not in (None, True, False):
        raise TypeError(f"lower_bound must be True, False or None, not {lower_bound!r}")
    asked = request(minimize, subject_to, region, gain_penalty)
    options: dict[str, Any] = {"region": region, "order": order, "structure": structure, "gain_bound": gain_bound}
    options |= {"method": method, "formulation": formulation, "starts": starts, "seed": seed, "time_limit": time_limit}
    options |= {"initial": _recorded(initial, asked.plants[0]), "lower_bound": lower_bound}
    options = copy.deepcopy(options)

    def design(posed: Request, time: Deadline, earlier: Design | None) -> Design:
        task, on_models = compile_task(posed, order, structure, gain_bound), posed is not asked
        strategy = Strategy(method, formulation, int(seed), _initial(earlier or initial, task, posed.plants[0]))
        require_suitable(task, strategy)
        return Run(posed, task, strategy, time, options, on_models).design(starts, n_jobs, progress, callback)

    with one_blas_thread(), np.errstate(all="ignore"):
        if not needs_reduction(asked):
            return design(asked, deadline, None)
        if (reason := unconnected_mode(asked.plants, asked.regions)) is not None:
            return infeasible(reason, asked, options, deadline)
        if method == "lifting":
            return design_reduced(asked, deadline, design, MOST_LIFTED_STATES - 2 * order)
        if max(plant.nx for plant in asked.plants) > MOST_DENSE_STATES:
            return design_reduced(asked, deadline, design)
        # A lightly damped plant reduces badly, and at this size the full model is still there to fall back on.
        reduced = design_reduced(asked, deadline.share(REDUCED_SHARE), design)
        return replace(reduced if reduced.success else design(asked, deadline, None), elapsed=deadline.elapsed)


def stabilize(plant: object, **options: Unpack[Options]) -> Design:
    """Find a moderate gain that makes the loop stable with a useful margin, or puts its poles in `region`.

    `plant` is a `Plant`, a python-control system, a tuple (A, B, C), or a list of these for one controller that
    serves them all. The options are those of `synthesize`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> design = sof.stabilize(sof.compleib.load("HE1"))
    >>> design.success, design.abscissa < -0.0712  # the margin of the gain in Liu, Yang and Yu (2020)
    (True, True)
    """
    return synthesize(None, Poles(plant), **options)


def minimize_abscissa(plant: object, **options: Unpack[Options]) -> Design:
    """Push the poles as far left as possible; in discrete time, minimise the spectral radius.

    The options are those of `synthesize`.
    """
    return synthesize(Abscissa(plant), **options)


def minimize_h2(
    plant: object, *, Q: ArrayLike | None = None, R: ArrayLike | None = None, **options: Unpack[Options]
) -> Design:
    """Minimise the H2 norm from w to z; or, given weights Q or R (the other is then I), the cost of `LQ`.

    The options are those of `synthesize`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> sof.minimize_h2(([[0.0]], [[1.0]], [[1.0]]), Q=4, R=1).K.round(2)  # the LQR gain, -sqrt(Q / R)
    array([[-2.]])
    """
    weighted = Q is not None or R is not None
    return synthesize(LQ(plant, 1.0 if Q is None else Q, 1.0 if R is None else R) if weighted else H2(plant), **options)


def minimize_hinf(plant: object, **options: Unpack[Options]) -> Design:
    """Minimise the H-infinity norm from w to z. The options are those of `synthesize`."""
    return synthesize(Hinf(plant), **options)


def _choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")


def _whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")


def _recorded(initial: object, plant: Plant) -> object:
    """Return `initial` in a form that can be saved: a gain, a PID or None."""
    initial = initial.K if isinstance(initial, Design) else initial
    return initial if initial is None or isinstance(initial, PID) else as_gain("initial", initial, plant)


def _initial(initial: object, task: Task, plant: Plant) -> Array | None:
    """Return the parameters of the allowed gain nearest to `initial`."""
    if isinstance(initial, Design):
        initial = (task.controller.pid and initial.pid) or (initial.best_attempt if initial.K is None else initial.K)
    if initial is None:
        return None
    if isinstance(initial, PID) and task.controller.pid is not None:
        return task.controller.pid_theta(pid_gains(initial, (plant.nu, plant.ny)))
    K, shape = as_gain("initial", initial, plant), task.controller.offset.shape
    if (missing := shape[0] - len(K)) > 0:
        # The new states are stable and feed nothing back, so the loop behaves as before.
        poles = -task.rate * np.arange(1, missing + 1)
        K = np.pad(K, (missing, 0))
        K[:missing, :missing] = np.diag(np.exp(poles) if task.discrete else poles)
    return task.controller.theta(shaped("initial", K, shape))
