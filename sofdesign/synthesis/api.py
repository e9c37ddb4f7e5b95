"""The design functions."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import fields
from typing import TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .._base import Deadline, one_blas_thread
from ..analysis.region import Region
from ..goals.abscissa import Abscissa
from ..goals.goal import Goal
from ..goals.h2 import H2
from ..goals.hinf import Hinf
from ..goals.lq import LQ
from ..goals.poles import Poles
from ..goals.request import Constraint, Request, request
from ..plant.plant import Plant
from ..plant.structures import from_word
from ..plant.structures.pattern import NO_RANGE
from ..plant.structures.pid import PID
from ..plant.structures.tunable import Tunable
from ..results.candidate import Candidate
from ..results.design import Design
from ..results.outcome import Step
from ..results.verification import require_checkable
from .driver import drive
from .global_search import search_globally
from .ladder import Ladder
from .reduced import on_models
from .scenarios import Scenarios
from .settings import Settings


class Options(TypedDict, total=False):
    """The keyword options of every design function; `synthesize` describes them."""

    region: Region | None
    order: int
    structure: ArrayLike | PID | Tunable | str | None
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
    global_search: bool
    gap: float
    progress: bool
    callback: Callable[[Step], object] | None


def synthesize(
    minimize: Goal | Iterable[Goal] | None = None,
    subject_to: Constraint | Iterable[Constraint] = (),
    *,
    region: Region | None = None,
    order: int = 0,
    structure: ArrayLike | PID | Tunable | str | None = None,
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
    global_search: bool = False,
    gap: float = 0.01,
    progress: bool = False,
    callback: Callable[[Step], object] | None = None,
) -> Design:
    """Design one controller, u = +K y, that stabilises every plant named and minimises the worst weighted goal.

    Parameters
    ----------
    minimize : goal or list of goals, optional
        Goals such as `Hinf`, `Abscissa`, `Sensitivity` or `IAE`, each optionally times a weight.
    subject_to : list, optional
        Hard constraints: bounds such as ``Hinf(plant) <= 3``, `Margins`, `StepResponse`, `Poles` and
        `StableController`.
    region : Region, optional
        Where the poles of every plant must lie.
    order : int
        The number of controller states. K is then ``[[Ac, Bc], [Cc, Dc]]``.
    structure : array shaped like K, PID, Tunable or str, optional
        NaN marks a free entry and a number a fixed one. The words are "diagonal", "pid", "pi" and "pd".
    gain_bound : number or array, optional
        A limit on the absolute value of each entry of K; for a PID, of Kp, Ki and Kd.
    gain_penalty : float
        This times the Frobenius norm of K is added to the objective.
    method : {"auto", "lifting", "direct"}
        "lifting" is the lifting-penalty solver alone, and "direct" is nonsmooth descent on K. "auto" starts from
        Riccati designs or a few lifting rounds where the size allows, then refines directly.
    formulation : {"auto", "hermite", "lyapunov"}
        The matrix inequality that the lifting-penalty solver works on.
    initial : array, Design, PID, python-control system, or dict of a Tunable's values, optional
        The first start, and the result is no worse. A controller of lower order is padded with idle states.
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
    global_search : bool
        For up to four free gains within `gain_bound`, go on by branch and bound: to a better gain, to a lower bound
        for this structure and these bounds, or to a proof that no gain meets the constraints.
    gap : float
        The global search ends when no gain can be better by more than this share of the objective.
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
    given, deadline = dict(locals()), Deadline(time_limit)
    asked = request(minimize, subject_to, region, gain_penalty)
    given |= {"structure": from_word(structure, asked.plants[0], order)} if isinstance(structure, str) else {}
    settings = Settings(**{field.name: given[field.name] for field in fields(Settings)})
    settings.require_room(asked.plants[0])
    if isinstance(gain_bound, tuple) and [*map(np.isscalar, gain_bound)] == [True] * 2 and len({*gain_bound}) == 2:
        warnings.warn(f"gain_bound={gain_bound} is read entry by entry: {NO_RANGE}", stacklevel=2)
    options, uncertain = settings.recorded(asked.plants[0]), asked.boxes() and not global_search
    with one_blas_thread(), np.errstate(all="ignore"):
        found = drive(Scenarios(asked, settings, deadline, _solve)) if uncertain else _solve(asked, settings, deadline)
    return found.design(options, deadline.elapsed)


def _solve(asked: Request, settings: Settings, deadline: Deadline) -> Candidate:
    if settings.global_search:
        found = search_globally(asked, settings, deadline)
    else:
        require_checkable(asked)
        found = drive(on_models(asked, settings, deadline) or Ladder(asked, settings, deadline))
    again = isinstance(settings.structure, Tunable) and settings.structure._take_doubt() and not deadline.expired
    return _solve(asked, settings, deadline) if again else found


def _split(plant: object, nmeas: int | None, ncon: int | None) -> object:
    if nmeas is None and ncon is None:
        return plant
    if isinstance(plant, list):
        return [_split(each, nmeas, ncon) for each in plant]
    if not hasattr(plant, "input_labels"):
        raise TypeError(f"nmeas and ncon divide a python-control system; a {type(plant).__name__} is divided already")
    return Plant.from_system(plant, nmeas, ncon)


def stabilize(
    plant: object, *, nmeas: int | None = None, ncon: int | None = None, **options: Unpack[Options]
) -> Design:
    """Find a moderate gain that makes the loop stable with a useful margin, or puts its poles in `region`.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
        One controller serves all those of a list.
    nmeas, ncon : int, optional
        A system's last `nmeas` outputs are y and its last `ncon` inputs are u, as in ``control.hinfsyn``.
    **options
        Those of `synthesize`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> design = sof.stabilize(sof.compleib.load("HE1"))
    >>> design.success, design.abscissa < -0.0712  # the margin of the gain in Liu, Yang and Yu (2020)
    (True, True)
    """
    return synthesize(None, Poles(_split(plant, nmeas, ncon)), **options)


def minimize_abscissa(
    plant: object, *, nmeas: int | None = None, ncon: int | None = None, **options: Unpack[Options]
) -> Design:
    """Push the poles as far left as possible; in discrete time, minimise the spectral radius.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
    nmeas, ncon : int, optional
        A system's last `nmeas` outputs are y and its last `ncon` inputs are u, as in ``control.hinfsyn``.
    **options
        Those of `synthesize`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> round(sof.minimize_abscissa(sof.Plant([[0, 1], [0, -2]], [0, 1], [1, 0])).value, 2)  # critical damping
    -1.0
    """
    return synthesize(Abscissa(_split(plant, nmeas, ncon)), **options)


def minimize_h2(
    plant: object,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    nmeas: int | None = None,
    ncon: int | None = None,
    **options: Unpack[Options],
) -> Design:
    """Minimise the H2 norm from w to z.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
    Q, R : number, vector or matrix, optional
        Given either, the cost of `LQ` is minimised instead, and the other is I.
    nmeas, ncon : int, optional
        A system's last `nmeas` outputs are y and its last `ncon` inputs are u, as in ``control.hinfsyn``.
    **options
        Those of `synthesize`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> sof.minimize_h2(([[0.0]], [[1.0]], [[1.0]]), Q=4, R=1).K.round(2)  # the LQR gain, -sqrt(Q / R)
    array([[-2.]])
    """
    plant, weighted = _split(plant, nmeas, ncon), Q is not None or R is not None
    return synthesize(LQ(plant, 1.0 if Q is None else Q, 1.0 if R is None else R) if weighted else H2(plant), **options)


def minimize_hinf(
    plant: object, *, nmeas: int | None = None, ncon: int | None = None, **options: Unpack[Options]
) -> Design:
    """Minimise the H-infinity norm from w to z.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
    nmeas, ncon : int, optional
        A system's last `nmeas` outputs are y and its last `ncon` inputs are u, as in ``control.hinfsyn``.
    **options
        Those of `synthesize`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant(-1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])  # a lag, with z = (x, u)
    >>> round(sof.minimize_hinf(plant).value, 3)  # 1 / sqrt(2)
    0.707
    """
    return synthesize(Hinf(_split(plant, nmeas, ncon)), **options)
