"""Recompute everything that a design claims, from K and the user's own plants."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base import Array, Deadline, TooLargeError
from ..analysis.connect import closed_loop_poles
from ..analysis.large import clear_of_boundary, critical_poles
from ..analysis.region import Region, abscissa, edges, stability_edge
from ..analysis.rounding import ROUNDING_MARGIN
from ..goals.gain_norm import GainSize
from ..goals.goal import Estimate, Goal
from ..goals.request import Request
from ..plant.conditioning import conditioned
from ..plant.loop import cancellation, return_inverse
from ..plant.plant import Plant, dense
from ..plant.rational import Rounded
from ..plant.sparse import MOST_DENSE_STATES, stays_sparse
from ..plant.structures.pid import PID
from ..proofs.certificate import Certificate, certify
from ..proofs.exact import MOST_EXACT_STATES, known_exactly

# Beyond this order a dense matrix's eigenvalues take minutes, and cannot be interrupted.
MOST_DENSE_CHECKED_STATES = 3000
# The user is told of an objective that is not known to this share.
STATED_DIGITS = 1e-4
# The user is told of an algebraic loop that amplifies a change in K this many times.
NEARLY_ILL_POSED = 100.0
# The entries of a transfer matrix's realisation, if it could not be made exactly, may be wrong by this share.
REALISATION_ERROR = 1e-9


@dataclass(frozen=True)
class Verdict:
    """`broken` names the first requirement that K misses, or is None. `poles` has an array for each plant."""

    poles: tuple[Array, ...]
    abscissa: float
    value: float
    broken: str | None
    certificate: Certificate | None = None
    unfinished: bool = False
    cautions: tuple[str, ...] = ()


def check(
    request: Request,
    K: Array,
    deadline: Deadline,
    expected: Array | None = None,
    *,
    mark: Rounded | None = None,
    exact_decides: bool = False,
) -> Verdict:
    """Check K, and the controller that `mark` says it stands for.

    Only the search for a large sparse loop's poles needs the deadline, and the poles expected.
    A design must pass in floating point too, so that its users' tools agree. With `exact_decides` it need not.
    """

    def poles_of(plant: Plant, regions: tuple[Region, ...]) -> Array:
        if not stays_sparse(plant):
            return closed_loop_poles(plant, K)
        guides = [guide for region in regions for edge in edges(region, plant.dt) for guide in edge.guides()]
        return critical_poles(plant, K, guides, deadline, expected)

    try:
        poles = tuple(map(poles_of, request.plants, request.regions))
    except TimeoutError as error:
        return Verdict((), math.inf, math.inf, str(error), unfinished=True)
    except np.linalg.LinAlgError:
        return Verdict((), math.inf, math.inf, "the loop is not well posed: I - K D is singular")
    worst, broken = abscissa(np.concatenate(poles), request.dt), _broken_region(request, K, poles)
    small = max(plant.nx for plant in request.plants) + len(K) - request.plants[0].nu <= MOST_EXACT_STATES
    certificate = _certificate(request, K, mark) if broken is None or (exact_decides and small) else None
    if certificate is None or (broken and certificate.kind != "exact"):
        return Verdict(poles, worst, math.inf, broken or "exact arithmetic does not bear out its computed poles")
    if certificate.kind in ("eigenvalues", "sparse") and not all(map(partial(_clear, K, mark), request.plants, poles)):
        return Verdict(poles, worst, math.inf, "the loop has a pole that rounding cannot tell from an unstable one")
    objective, broken = _goals(request, K, poles)
    if broken is not None:
        return Verdict(poles, worst, math.inf, broken)
    value = objective.value if request.objectives else worst
    return Verdict(poles, worst, value, None, certificate, cautions=tuple(_cautions(request, K, objective)))


def _goals(request: Request, K: Array, poles: tuple[Array, ...]) -> tuple[Estimate, str | None]:
    """Return the objective, and the first way in which the goals are missed."""

    def estimates(goal: Goal) -> list[Estimate]:
        return [goal._value(plant, K, poles[request.index(plant)]) for plant in goal.plants or request.plants[:1]]

    for bound in request.bounds:
        for value, error in estimates(bound.goal):
            if not value <= bound.limit:
                return Estimate(math.inf), f"it breaks {bound}, with {bound.goal._stated(value):.6g}"
            if not value + error <= bound.limit:
                return Estimate(math.inf), f"the loop is too ill conditioned to tell whether it meets {bound}"
    terms = [
        (goal.weight * value, goal.weight * error) for goal in request.objectives for value, error in estimates(goal)
    ]
    worst = max((value for value, _ in terms), default=0.0)
    error = max((value + error - worst for value, error in terms), default=0.0)
    objective = Estimate(worst + request.gain_penalty * GainSize().value(K), error)
    if math.isfinite(worst) and math.isfinite(error):
        return objective, None
    return objective, "its objective is infinite, or the loop is too ill conditioned to compute it"


def _cautions(request: Request, K: Array, objective: Estimate) -> Iterator[str]:
    if objective.error > STATED_DIGITS * abs(objective.value):
        yield f"The loop is so ill conditioned that its objective is known only to about {objective.error:.1g}."
    if any(conditioned(plant) is not plant for plant in request.plants):
        yield (
            "The plant's realisation is ill conditioned, so its poles were computed in better coordinates; "
            "other tools may get them wrong."
        )
    Dc = K[-request.plants[0].nu :, -request.plants[0].ny :]
    worst = max(cancellation(Dc, D, return_inverse(Dc, D)) for D in (dense(plant.D) for plant in request.plants))
    if worst > NEARLY_ILL_POSED:
        yield f"The loop is nearly ill posed: a change of {100 / worst:.2g} % in K or D makes I - K D singular."


def _clear(K: Array, mark: Rounded | None, plant: Plant, poles: Array) -> bool:
    if known_exactly(plant._rounded) and known_exactly(mark):
        return clear_of_boundary(plant, K, poles, ROUNDING_MARGIN)
    # Removing copies of poles leaves noise in entries that should be zero, and errors beyond rounding in the others.
    margin = -stability_edge(bool(plant.dt)).excess(poles).max()
    return margin > ROUNDING_MARGIN * np.abs(poles).max() and clear_of_boundary(plant, K, poles, REALISATION_ERROR)


def _certificate(request: Request, K: Array, mark: Rounded | None) -> Certificate | None:
    order = len(K) - request.plants[0].nu
    if order and request.controller_regions:
        own = Plant(K[:order, :order], np.zeros(order), np.zeros(order), dt=request.dt)
        if certify([own], [request.controller_regions], np.zeros((1, 1))) is None:
            return None
    return certify(request.plants, request.regions, K, mark)


def _broken_region(request: Request, K: Array, poles: tuple[Array, ...]) -> str | None:
    order, dt = len(K) - request.plants[0].nu, request.dt
    owners = [plant.name or (f"plant {i}" if len(poles) > 1 else "the plant") for i, plant in enumerate(request.plants)]
    cases = list(zip([f"the loop with {owner}" for owner in owners], poles, request.regions, strict=True))
    if order and request.controller_regions:
        cases.append(("the controller", np.linalg.eigvals(K[:order, :order]), request.controller_regions))
    for owner, values, regions in cases:
        if not Region().contains(values, dt).all():
            return f"{owner} is not stable, with {'spectral radius' if dt else 'abscissa'} {abscissa(values, dt):.6g}"
        for region in regions:
            if not (inside := region.contains(values, dt)).all():
                return f"{owner} has a pole at {values[~inside][0]:.6g}, outside {region}"
    return None


def require_checkable(request: Request) -> None:
    for plant, regions in zip(request.plants, request.regions, strict=True):
        if not stays_sparse(plant) and plant.nx > MOST_DENSE_CHECKED_STATES:
            raise TooLargeError(
                f"a dense A is limited to {MOST_DENSE_CHECKED_STATES} states, and this one has {plant.nx}; "
                "give the plant in a sparse form, or reduce it first"
            )
        if stays_sparse(plant) and plant.dt and any(len(edges(region, plant.dt)) > 1 for region in regions):
            raise TooLargeError(
                f"damping and max_frequency in discrete time are limited to {MOST_DENSE_STATES} states, and this "
                f"plant has {plant.nx}; use a region with decay alone"
            )


def pid_mark(pid: PID | None, plant: Plant) -> Rounded | None:
    """Return the exact controller that a design's PID gains stand for, so that it is proved beside K."""
    return None if pid is None else Rounded(pid._exact(plant))
