"""Check a gain from anywhere."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..analysis.connect import closed_loop_poles
from ..analysis.region import Region
from ..plant.controller import PID
from ..plant.plant import Plant, as_plants
from ..plant.structure import as_gain, in_users_units
from ..proofs.certificate import Certificate, certify
from ..proofs.impossibility import pole_text
from ..solver.common import Array, Deadline
from ..solver.threads import one_blas_thread
from .design import Design
from .goals import H2, Hinf, Poles
from .reduced import require_checkable
from .request import Request, request
from .summary import Summarised
from .verification import check, goal_value

# Seventeen significant digits pin down any float.
ALL_DIGITS = 17
# The norms and the count of digits take many dense factorisations, and are left out above this order.
MOST_DETAILED_STATES = 400
# A stated objective must match to this share: repeated poles differ by that much between machines.
CLAIM_TOLERANCE = 2e-3
# The summary lists this many of the slowest poles.
POLES_SHOWN = 12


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
        The largest real part of a pole; in discrete time, the largest modulus.
    h2, hinf : float or None
        The norms from w to z: inf for an unstable loop, None without a performance channel.
    digits : int or None
        The loop stays stable with K rounded to this many significant digits, or any more.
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

    def _summary(self) -> list[tuple[str, str]]:
        figures = {
            "spectral radius" if self._discrete else "abscissa": self.abscissa,
            "H2 norm": self.h2,
            "H-infinity norm": self.hinf,
        }
        rows = [("verdict", self.message), *((name, f"{x:.6g}") for name, x in figures.items() if x is not None)]
        if self.digits is not None:
            rows.append(("digits of K", f"{self.digits} or more keep the loop stable"))
        upper = np.flatnonzero(self.poles.imag >= 0)
        lines = [
            f"{pole_text(self.poles[i]):28} damping {self.damping[i]:<8.3g} frequency {self.frequencies[i]:.4g}"
            for i in upper[:POLES_SHOWN]
        ]
        return [*rows, ("poles", "\n".join(lines + ["and faster ones"] * (len(upper) > POLES_SHOWN)))]


def verify(plant: object, K: Any = None, *, region: Region | None = None, time_limit: float = 600) -> Report:
    """Check the law u = +K y on a plant, or on each of a list, and prove the loop stable if it is.

    K is a static gain, ``[[Ac, Bc], [Cc, Dc]]``, a python-control controller, a `PID`, or a solved `Design`.
    A gain from ``lqr``, ``place`` or ``feedback`` is meant for u = -K y: pass ``-K``.

    ``verify(design)`` checks a design again from scratch: its poles, bounds, structure and stated objective.
    The search for a large sparse loop's poles raises TimeoutError at `time_limit`.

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
    own = design is not None and K is None and region is None
    asked = design._request if design is not None and own else request(None, Poles(plants), region, 0.0)
    K = _gain(design if K is None else K, plants[0])
    require_checkable(asked)
    with one_blas_thread(), np.errstate(all="ignore"):
        verdict = check(asked, K, deadline, exact_decides=True)
        if verdict.unfinished:
            raise TimeoutError(verdict.broken)
        if not verdict.poles:
            raise ValueError("K makes the loop ill posed: I - K D is singular, so u has no solution")
        broken = verdict.broken or (_false_claim(design, K, verdict.value) if design is not None and own else None)
        plain = request(None, Poles(plants), None, 0.0)
        stable = verdict.broken is None or (
            asked != plain and check(plain, K, deadline, exact_decides=True).broken is None
        )
        detailed = max(each.nx for each in plants) <= MOST_DETAILED_STATES
        channels = [each for each in plants if each.nw and each.nz and detailed]
        h2, hinf = (
            max((goal_value(goal(each), each, K) if stable else math.inf for each in channels), default=None)
            for goal in (H2, Hinf)
        )
        values = np.concatenate(verdict.poles)
        s = np.log(values + np.finfo(float).tiny) / asked.dt if asked.dt else values
        order = np.argsort(-s.real, kind="stable")
        damping = np.where(s == 0, 0.0, -s.real / np.abs(s))
        digits = _digits(plain, K) if stable and detailed else None
    where = "stable" if asked.regions == plain.regions else "stable with its poles in the region"
    message = f"The check fails: {broken}." if broken else f"The loop is {where}: {verdict.certificate}."
    details = values[order], damping[order], np.abs(s)[order], verdict.abscissa, h2, hinf, digits, bool(asked.dt)
    return Report(broken is None, stable, message, None if broken else verdict.certificate, *details)


def _false_claim(design: Design, K: Array, value: float) -> str | None:
    """Return what a design says of its gain that is not so, beyond what `check` covers."""
    if design.value is None or not math.isclose(design.value, value, rel_tol=CLAIM_TOLERANCE, abs_tol=1e-12):
        return f"the design states the objective {design.value}, but K gives {value}"
    plant, (order, structure, gain_bound) = (
        design.plants[0],
        map(design.options.get, ("order", "structure", "gain_bound")),
    )
    if isinstance(structure, PID) and design.pid is not None:
        structure = replace(structure, Tf=structure.Tf or design.pid.Tf)
    allowed = in_users_units(plant, order, structure, gain_bound)
    return None if allowed.admits(K, design.pid) else "K does not have the stated structure, or is beyond gain_bound"


def _gain(K: Any, plant: Plant) -> Array:
    if isinstance(K, Design) and K.K is None:
        raise ValueError(f'K is a design with the status "{K.status}", which has no gain')
    return as_gain("K", K.K if isinstance(K, Design) else K, plant)


def _stable(asked: Request, K: Array) -> bool:
    try:
        poles = np.concatenate([closed_loop_poles(plant, K) for plant in asked.plants])
    except np.linalg.LinAlgError:
        return False
    return bool(Region().contains(poles, asked.dt).all()) and bool(certify(asked.plants, [[]] * len(asked.plants), K))


def _digits(asked: Request, K: Array) -> int:
    for digits in range(ALL_DIGITS - 1, 0, -1):
        rounded = np.array([float(f"{entry:.{digits - 1}e}") for entry in K.flat]).reshape(K.shape)
        if not np.array_equal(rounded, K) and not _stable(asked, rounded):
            return digits + 1
    return 1
