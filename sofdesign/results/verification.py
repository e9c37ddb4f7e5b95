"""Recompute everything that a design claims, from K and the user's own plants."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import Array, Deadline, TooLargeError
from ..analysis.connect import closed_loop_poles
from ..analysis.large import critical_poles
from ..analysis.region import Region, abscissa, edges, stability_edge
from ..goals.gain_norm import GainSize
from ..goals.goal import Goal
from ..goals.measure import ROUNDING_MARGIN
from ..goals.request import Request
from ..plant.plant import Plant
from ..plant.sparse import MOST_DENSE_STATES, stays_sparse
from ..proofs.certificate import Certificate, certify
from ..proofs.exact import MOST_EXACT_STATES

# Beyond this order a dense matrix's eigenvalues take minutes, and cannot be interrupted.
MOST_DENSE_CHECKED_STATES = 3000


@dataclass(frozen=True)
class Verdict:
    """`broken` names the first requirement that K misses, or is None. `poles` has an array for each plant."""

    poles: tuple[Array, ...]
    abscissa: float
    value: float
    broken: str | None
    certificate: Certificate | None = None
    unfinished: bool = False


def check(
    request: Request, K: Array, deadline: Deadline, expected: Array | None = None, *, exact_decides: bool = False
) -> Verdict:
    """Check K. Only the search for a large sparse loop's poles needs the deadline, and the poles expected.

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
    worst = abscissa(np.concatenate(poles), request.dt)
    broken = _broken_region(request, K, poles)
    small = max(plant.nx for plant in request.plants) + len(K) - request.plants[0].nu <= MOST_EXACT_STATES
    if broken is not None and not (exact_decides and small and _certificate(request, K)):
        return Verdict(poles, worst, math.inf, broken)

    def value(goal: Goal) -> float:
        return max(goal._value(plant, K, poles[request.index(plant)]) for plant in goal.plants or request.plants[:1])

    for bound in request.bounds:
        if not (reached := value(bound.goal)) <= bound.limit:
            return Verdict(poles, worst, math.inf, f"it breaks {bound}, with {bound.goal._stated(reached):.6g}")
    objective = max((goal.weight * value(goal) for goal in request.objectives), default=worst)
    objective += request.gain_penalty * GainSize().value(K)
    if not math.isfinite(objective):
        return Verdict(poles, worst, objective, "its objective is infinite")
    certificate = _certificate(request, K)
    broken = None if certificate else "exact arithmetic does not bear out its computed poles"
    return Verdict(poles, worst, objective, broken, certificate)


def _certificate(request: Request, K: Array) -> Certificate | None:
    order = len(K) - request.plants[0].nu
    if order and request.controller_regions:
        own = Plant(K[:order, :order], np.zeros(order), np.zeros(order), dt=request.dt)
        if certify([own], [request.controller_regions], np.zeros((1, 1))) is None:
            return None
    return certify(request.plants, request.regions, K)


def _broken_region(request: Request, K: Array, poles: tuple[Array, ...]) -> str | None:
    order, dt = len(K) - request.plants[0].nu, request.dt
    owners = [plant.name or (f"plant {i}" if len(poles) > 1 else "the plant") for i, plant in enumerate(request.plants)]
    cases = list(zip([f"the loop with {owner}" for owner in owners], poles, request.regions, strict=True))
    if order and request.controller_regions:
        cases.append(("the controller", np.linalg.eigvals(K[:order, :order]), request.controller_regions))
    for owner, values, regions in cases:
        if stability_edge(bool(dt)).excess(values).max() >= -ROUNDING_MARGIN * np.abs(values).max():
            verdict = "is not stable" if not Region().contains(values, dt).all() else "is too near instability to tell"
            return f"{owner} {verdict}, with {'spectral radius' if dt else 'abscissa'} {abscissa(values, dt):.6g}"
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
