"""Check a gain from anywhere."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._base import Array, Deadline, one_blas_thread
from ..analysis.region import Region
from ..goals.goal import Estimate
from ..goals.h2 import H2
from ..goals.hinf import Hinf
from ..goals.poles import Poles
from ..goals.request import Request, request
from ..goals.sensitivity import Sensitivity
from ..plant.plant import Plant, as_plants, require_sampled_alike
from ..plant.ranges import Values
from ..plant.rational import Rounded
from ..plant.structures import as_gain, as_structure
from ..proofs.certificate import Certificate
from ..proofs.impossibility import pole_text
from .design import Design
from .digits import Typed, fewest_digits
from .figures import GoalValue, LoopFigures, figure_goals, figure_rows, goal_values, loop_figures, worst_values
from .models import estimate
from .summary import Summarised, plant_rows
from .verification import STATED_DIGITS, Verdict, check, estimates, pid_mark, require_checkable
from .worst_case import widened, worst_cases

# The norms and the count of digits take many dense factorisations, and are left out above this order.
MOST_DETAILED_STATES = 400
# A stated objective must match to this share: repeated poles differ by that much between machines.
CLAIM_TOLERANCE = 2e-3
# The summary lists this many of the slowest poles.
POLES_SHOWN = 12
ONLY_SCENARIOS = "A saved design holds no function, so only its saved scenarios were checked."


@dataclass(frozen=True, eq=False, repr=False)
class Report(Summarised):
    """What `verify` found. For several plants, each figure is the worst over them.

    Attributes
    ----------
    success : bool
        The loop is stable, with its poles in the region if one was given.
    stable : bool
    message : str
    certificate : Certificate or None
        Why `success` holds.
    poles, damping, frequencies : ndarray
        The closed-loop poles, slowest first, with their damping ratios and natural frequencies.
    abscissa : float
        The largest real part of a pole; in discrete time, the largest modulus. Measured data has no poles, and NaN.
    h2, hinf : float or None
        The norms from w to z: inf for an unstable loop, None without a performance channel, and for a process.
    digits : int or None
        With the controller rounded to this many significant digits, or any more, the poles stay in their region, a
        design's bounds hold, and its objective is within 1 %. For a gain alone, `h2`, `hinf` and `Ms` are within 1 %.
        What is rounded is what you would type: a PID's gains and Tf, a `Tunable`'s parameters, a transfer function's
        coefficients, or else the entries of K.
    goals : tuple
        For a design with a stable loop, the `name`, `value`, `limit` and `active` of each objective and bound.
    worst_case : dict
        For an uncertain plant, the worst parameters found for "stability", and for each goal or figure by its name.
    gain_margin, phase_margin, delay_margin, disk_margin : float or None
        For a stable loop on a process: a factor up or down, degrees, a time, and the size of the disk. With several
        loops the first three are guaranteed for all of them at once, and the true ones may be larger.
    Ms, crossover : float or None
        The peak of its sensitivity, and the highest frequency at which the loop gain falls through 1.
    overshoot, settling_time : float or None
        After a step in a setpoint: the fraction by which y passes it, and the time from which y stays within 2 %.
        Both are NaN if it rings too long to follow. Any figure that cannot be established is NaN.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> report = sof.verify(sof.Process(control.tf(1, [1, 3, 3, 1])), 2)
    >>> report.stable, round(report.gain_margin, 3)
    (True, 4.0)
    """

    success: bool
    stable: bool
    message: str
    certificate: Certificate | None
    poles: Array
    damping: Array
    frequencies: Array
    abscissa: float
    h2: float | None
    hinf: float | None
    digits: int | None
    _discrete: bool
    goals: tuple[GoalValue, ...] = ()
    worst_case: dict[str, Values] = field(default_factory=dict)
    _single: bool = True
    gain_margin: float | None = None
    phase_margin: float | None = None
    delay_margin: float | None = None
    disk_margin: float | None = None
    Ms: float | None = None
    crossover: float | None = None
    overshoot: float | None = None
    settling_time: float | None = None
    _read: tuple[tuple[str, str], ...] = ()
    _rounding: tuple[str, str] = ("K", "")  # what `digits` rounds, and what that keeps

    def _summary(self) -> list[tuple[str, str]]:
        whole = ", all w to z" * bool(self.goals)  # a goal may have a channel of its own
        figures = {
            "spectral radius" if self._discrete else "abscissa": self.abscissa,
            f"H2 norm{whole}": self.h2,
            f"H-infinity norm{whole}": self.hinf,
        }
        known = {name: x for name, x in figures.items() if x is not None and not math.isnan(x)}
        rows = [*self._read, ("verdict", self.message), *((name, f"{x:.6g}") for name, x in known.items())]
        loop = None if self.Ms is None else LoopFigures._make(getattr(self, name) for name in LoopFigures._fields)
        rows += figure_rows(self.goals, loop, self.worst_case, self._single)
        if self.digits is not None:
            rows.append(("digits", f"{self.digits} or more in {self._rounding[0]} keep {self._rounding[1]}"))
        upper = np.flatnonzero(self.poles.imag >= 0)
        lines = [
            f"{pole_text(self.poles[i]):28} damping {self.damping[i]:<8.3g} frequency {self.frequencies[i]:.4g}"
            for i in upper[:POLES_SHOWN]
        ]
        return rows + [("poles", "\n".join(lines + ["and faster ones"] * (len(upper) > POLES_SHOWN)))] * bool(lines)


def verify(plant: object, K: Any = None, *, region: Region | None = None, time_limit: float = 600) -> Report:
    """Check the law u = +K y on a plant, or on each of a list, and prove the loop stable if it is.

    ValueError is raised if that cannot be told, as from measured data that is too short or too coarse.

    Parameters
    ----------
    plant : Plant, Process, Uncertain, python-control system, tuple (A, B, C), a list of them, or Design
        The box of an uncertain plant is searched for the worst case. A design alone is checked again from scratch: its
        poles, bounds, structure and stated objective, and that its lower bound is not above that.
    K : array, python-control system, PID or solved Design
        An array is a static gain or ``[[Ac, Bc], [Cc, Dc]]``. A gain from ``lqr``, ``place`` or ``feedback`` is meant
        for u = -K y: pass ``-K``.
    region : Region, optional
        Where the poles must lie.
    time_limit : float
        Seconds, after which the search of a box, or for a large sparse loop's poles, raises TimeoutError.

    Examples
    --------
    >>> import sofdesign as sof
    >>> report = sof.verify(sof.compleib.load("HE1"), [[-0.4293], [0.5514]])
    >>> report.stable, report.certificate.kind, round(report.abscissa, 4)
    (True, 'exact', -0.0712)
    """
    deadline, design = Deadline(time_limit), plant if isinstance(plant, Design) else None
    if design is None and K is None:
        raise TypeError("K is missing; give the gain to check, or a Design in place of the plant")
    plants = as_plants(plant if design is None else list(design.plants))
    claimant = design if K is None and region is None else None  # a design whose own claims are checked too
    asked = claimant._request if claimant else request(None, Poles(plants), region, 0.0)
    given = design if K is None else K
    K, mark = _gain(given, plants[0])
    require_checkable(asked)
    with one_blas_thread(), np.errstate(all="ignore"):
        asked, extra = _searched(asked, K, deadline)
        plants = [*plants, *(plant for plant in asked.plants if plant._scenario and plant not in plants)]
        plain = request(None, Poles(plants), None, 0.0)
        verdict = _verdict(asked, K, mark, deadline)
        broken = verdict.broken or (claimant and _false_claim(claimant, K, verdict.value))
        stable = verdict.broken is None or (asked != plain and _verdict(plain, K, mark, deadline).broken is None)
        detailed = max(each.nx for each in asked.plants) <= MOST_DETAILED_STATES
        channels = [each for each in plants if each._has_channel and detailed and not each._model.around]
        h2, hinf = (_norm(goal, channels, K, stable) for goal in (H2, Hinf))
        kept, loops = plain if verdict.broken else asked, [each for each in plants if each._model.around]
        kept = replace(kept, objectives=(Sensitivity(loops),)) if loops and not claimant else kept
        typed, channels = Typed.of(given, K, plants[0]), [] if claimant else channels
        digits = fewest_digits(kept, channels, typed, deadline) if stable and detailed else None
        goals = goal_values(asked, verdict.goals or estimates(asked, K, verdict.poles)) if stable else ()
        figures = loop_figures(plants, K) if stable else None
        worst = worst_values(
            asked, K, [*goals, *(goal_values(extra, estimates(extra, K, verdict.poles)) if stable else ())]
        )
        modes = _modes(np.concatenate([*{poles.tobytes(): poles for poles in verdict.poles}.values()]), asked.dt)
    where = "stable" if asked.regions == plain.regions else "stable with its poles in the region"
    message = f"The check fails: {broken}." if broken else f"The loop is {where}: {verdict.certificate}."
    norms = {"H2": h2, "H-infinity": hinf}
    rough = [
        f"The {name} norm is known only to about {x.error:.1g}."
        for name, x in norms.items()
        if x and x.error > STATED_DIGITS * x.value
    ]
    rough += [ONLY_SCENARIOS] * (not all(box.function for box in asked.boxes()))
    message = " ".join([message, *verdict.cautions, *rough])
    details = *modes, verdict.abscissa, h2 and h2.value, hinf and hinf.value, digits, bool(asked.dt)
    report = Report(broken is None, stable, message, None if broken else verdict.certificate, *details, goals, worst)
    report = replace(report, _read=tuple(plant_rows(plants)), _rounding=(typed.name, _kept(kept, channels, claimant)))
    return replace(report, _single=plants[0].nu == plants[0]._tracked == 1, **figures._asdict()) if figures else report


def _kept(request: Request, channels: list[Plant], claimant: Design | None) -> str:
    near = ["the objective" if claimant else "Ms"] * bool(request.objectives) + ["the norms"] * bool(channels)
    plain = not request.bounds and {*request.regions} == {(Region(),)}
    return ("the loop stable" if plain else "the constraints") + f", and {' and '.join(near)} within 1 %" * bool(near)


def _searched(asked: Request, K: Array, deadline: Deadline) -> tuple[Request, Request]:
    """Return the request with the worst cases of its boxes, and one for the report's figures on the same plants."""
    asked = widened(asked, worst_cases(asked, K, deadline, thorough=True))
    boxes = asked.boxes()
    extra = replace(asked, objectives=tuple(figure_goals([plants[0] for plants in boxes.values()])), bounds=())
    for plant in (plant for plants in boxes.values() for plant in plants[1:]):
        for place in (i for i, goal in enumerate(extra.goals) if plant._scenario.box in extra.boxes(goal)):
            extra = extra.with_scenario(plant, place)
    extra = widened(extra, worst_cases(extra, K, deadline, thorough=True))
    return replace(asked, plants=extra.plants, regions=extra.regions), extra


def _verdict(asked: Request, K: Array, mark: Rounded | None, deadline: Deadline) -> Verdict:
    verdict = check(asked, K, deadline, mark=mark, exact_decides=True)
    if verdict.unfinished:
        raise verdict.unfinished
    if not verdict.poles:
        raise ValueError("K makes the loop ill posed: I - K D is singular, so u has no solution")
    return verdict


def _norm(goal: type[H2 | Hinf], plants: list[Plant], K: Array, stable: bool) -> Estimate | None:
    found = (estimate(goal(plant), plant, K, np.zeros(0)) if stable else Estimate(math.inf) for plant in plants)
    return max(found, default=None)


def _modes(poles: Array, dt: float) -> tuple[Array, Array, Array]:
    """Return the poles, slowest first, with their damping ratios and natural frequencies."""
    s = np.log(poles + np.finfo(float).tiny) / dt if dt else poles
    order = np.argsort(-s.real, kind="stable")
    return poles[order], np.where(s == 0, 0.0, -s.real / np.abs(s))[order], np.abs(s)[order]


def _false_claim(design: Design, K: Array, value: float) -> str | None:
    """Return what a design says of its gain that is not so, beyond what `check` covers."""
    if not np.isclose(value, design._score, rtol=CLAIM_TOLERANCE, atol=1e-12, equal_nan=True):  # data has no poles
        return f"the design states the objective {design.value}, but K gives {value}"
    if design.lower_bound is not None and not design.lower_bound <= value + CLAIM_TOLERANCE * abs(value) + 1e-12:
        return f"the design states the lower bound {design.lower_bound}, but K itself gives {value}"
    structure = as_structure(design.options["order"], design.options["structure"])
    return structure._misfit(K, design._named, design.plants[0], design.options["gain_bound"])


def _gain(K: Any, plant: Plant) -> tuple[Array, Rounded | None]:
    if not isinstance(K, Design):
        return as_gain("K", K, plant)
    if K.K is None:
        raise ValueError(f'K is a design with the status "{K.status}", which has no gain')
    if len(K.K) > K.plants[0].nu:  # a static gain suits any sample time
        require_sampled_alike("K", K.plants[0].dt, plant.dt)
    gain = as_gain("K", K.K, plant)[0]
    return gain, pid_mark(K.pid, plant)
