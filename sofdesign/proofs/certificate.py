"""Proof that a given gain stabilises its plants and puts their poles in a region."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import flint
import numpy as np
import scipy

from .._base import Array
from ..analysis.region import Region
from ..analysis.spectrum import Schur
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.rational import Rounded, matrix, precision
from ..plant.sparse import MOST_DENSE_STATES, stays_sparse
from .exact import EDGE_SLACK, MOST_EXACT_STATES, PRECISION, Boundary, ExactLoop, known_exactly, sharp_roots

# From the strongest kind of check to the weakest.
_STATEMENTS = {
    "exact": "proved in exact rational arithmetic, for this very K",
    "lyapunov": "proved by a Lyapunov matrix, checked in floating point with a bound on the rounding error",
    "eigenvalues": "checked on all the eigenvalues, computed in floating point",
    "sparse": "checked by sparse eigenvalue searches that between them cover the whole unstable region",
    "nyquist": "checked by Nyquist's criterion on the true delays, in floating point",
    "data": (
        "checked by Nyquist's criterion, assuming that the process has the unstable poles and integrators stated, "
        "is smooth between the measured frequencies, and keeps its trend beyond them"
    ),
    "searched": "checked at the worst cases found; the box of parameters was searched, not proved",
}


@dataclass(frozen=True, eq=False)
class Certificate:
    """Why the closed loop is known to be stable, with its poles in the region if there is one.

    Attributes
    ----------
    kind : {"exact", "lyapunov", "eigenvalues", "sparse", "nyquist", "data", "searched"}
        The kind of check made; for several plants, the weakest.
    matrices : tuple
        For each plant a P > 0 with ``A'P + PA < 0`` (in discrete time ``A'PA - P < 0``), where A is the closed-loop
        matrix with the controller's states first. An entry is None where no such P could be checked.

    Examples
    --------
    >>> import sofdesign as sof
    >>> sof.verify(sof.Plant(1, 1, 1), -2).certificate.kind
    'exact'
    """

    kind: str
    matrices: tuple[Array | None, ...] = field(repr=False)

    @property
    def P(self) -> Array | None:
        """The first plant's Lyapunov matrix."""
        return self.matrices[0]

    def __str__(self) -> str:
        return _STATEMENTS[self.kind]


def certify(
    plants: Sequence[Plant], regions: Sequence[Sequence[Region]], whole: Array, mark: Rounded | None = None
) -> Certificate | None:
    """Certify a gain whose computed poles pass, and what it stands for.

    Return None if exact arithmetic does not bear the poles out.
    """
    kinds: list[str] = []
    matrices: list[Array | None] = []
    for plant, wanted in zip(plants, regions, strict=True):
        model, K = plant._model, plant._model.gain(whole)
        if not model.exact or plant.nx > MOST_DENSE_STATES:
            kinds.append(model.certificate if not model.exact else "sparse" if stays_sparse(plant) else "eigenvalues")
            matrices.append(None)
            continue
        loop = Loop.of(plant, len(K) - plant.nu, channel=False)
        P = lyapunov_matrix(loop, K)
        if not (known_exactly(plant._rounded) and known_exactly(mark)):
            kinds.append("eigenvalues")
        elif len(loop.A) <= MOST_EXACT_STATES:
            gains = [K] if mark is None else [K, model.gain(cast(Array, mark.exact))]
            if not all(exactly_inside(ExactLoop.of(plant, len(M) - plant.nu), M, wanted, plant.dt) for M in gains):
                return None
            kinds.append("exact")
        else:
            decays = [region.decay * (plant.dt or 1) for region in wanted if region.decay]
            proved = P is not None and all(region == Region(region.decay) for region in wanted)
            proved = proved and (not decays or lyapunov_matrix(loop, K, max(decays)) is not None)
            kinds.append("lyapunov" if proved else "eigenvalues")
        matrices.append(P)
    kinds += ["searched" for plant in plants if plant._scenario is not None]
    return Certificate(max(kinds, key=list(_STATEMENTS).index), tuple(matrices))


def exactly_inside(loop: ExactLoop, K: Array, regions: Sequence[Region], dt: float) -> bool:
    """Decide stability by the Routh-Hurwitz test, and the regions on rigorous enclosures of the poles."""
    try:
        polynomial = loop.polynomial(matrix(K))
    except ZeroDivisionError:
        return False
    if not Boundary.of_stability(bool(dt)).encloses(polynomial, loop.A.nrows()):
        return False
    regions = [region for region in regions if region != Region()]
    return not regions or all(
        surely(region, pole, dt, inside=True) for pole in sharp_roots(polynomial) for region in regions
    )


def surely(region: Region, pole: Any, dt: float, *, inside: bool) -> bool:
    """Say whether every point of a pole's enclosure is inside the region's edges, or every point outside one."""
    with precision(PRECISION):
        if dt and pole.contains(0):  # a deadbeat pole is infinitely fast and fully damped
            return pole.is_zero() and inside == (region.max_frequency is None)
        real, imaginary = (abs(pole).log() / float(dt), abs(pole.arg()) / float(dt)) if dt else (pole.real, pole.imag)
        speed = abs(flint.acb(real, imaginary))
        excesses = [real + region.decay, real + region.damping * speed]
        if region.max_frequency is not None:
            excesses.append(speed - region.max_frequency)
        return (
            all(excess <= 0 for excess in excesses)
            if inside
            else any(excess > EDGE_SLACK * speed for excess in excesses)
        )


@np.errstate(all="ignore")
def lyapunov_matrix(loop: Loop, K: Array, decay: float = 0.0) -> Array | None:
    """Return a P that proves stability, with this decay per unit time or per step, despite rounding; or None."""
    _, (units, _) = scipy.linalg.matrix_balance(loop.closed(K).A, permute=False, separate=True)
    loop = loop.scaled(units)  # by powers of two, so exactly
    A, n = loop.closed(K).A, len(loop.A)
    shift = np.exp(-decay) if loop.discrete else -decay
    try:
        schur = Schur(A)
        P = schur.Z @ schur.gramians(shift, loop.discrete, schur.identity, schur.identity)[0] @ schur.Z.T
    except np.linalg.LinAlgError:  # as with a pole at z = -1
        return None
    P = (P + P.T) / 2
    if not np.isfinite(P).all():
        return None
    # Bound each entry of A by the terms that formed it, so that the bound covers the error in forming A too.
    gain = np.abs(K)
    if loop.D is not None:
        inner = np.abs(np.linalg.inv(np.eye(len(K)) - K @ loop.D))
        gain = inner @ (np.eye(len(K)) + gain @ np.abs(loop.D)) @ inner @ gain
    terms = np.abs(loop.A) + np.abs(loop.B) @ gain @ np.abs(loop.C) + abs(shift) * np.eye(n)
    if loop.discrete:
        decrease, sizes = shift**2 * P - A.T @ P @ A, terms.T @ np.abs(P) @ terms
    else:
        decrease, sizes = 2 * shift * P - A.T @ P - P @ A, np.abs(P) @ terms
    rounding = 4 * (n + sum(K.shape)) * np.finfo(float).eps
    definite = np.linalg.eigvalsh(P)[0] > rounding * np.linalg.norm(P)
    if not (definite and np.linalg.eigvalsh((decrease + decrease.T) / 2)[0] > rounding * np.linalg.norm(sizes)):
        return None
    return cast(Array, P / np.outer(units, units))
