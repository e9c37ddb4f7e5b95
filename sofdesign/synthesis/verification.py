"""Recompute everything that a design claims, from K and the user's own plants."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..analysis.connect import closed_loop_poles
from ..analysis.large import critical_poles
from ..analysis.measures import ROUNDING_MARGIN, GainSize
from ..analysis.region import Region, edges, stability_edge
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.sparse import stays_sparse
from ..proofs.certificate import Certificate, certify
from ..proofs.exact import MOST_EXACT_STATES
from ..solver.common import Array, Deadline
from .goals import H2, Abscissa, Goal
from .request import Request

# A feedthrough has been cancelled when it is this share of the terms that it sums.
FEEDTHROUGH_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Verdict:
    """`broken` names the first requirement that K misses, or is None. `poles` has an array for each plant."""

    poles: tuple[Array, ...]
    abscissa: float
    value: float
    broken: str | None
    certificate: Certificate | None = None
    unfinished: bool = False


def abscissa(poles: Array, dt: float) -> float:
    return float((np.abs(poles) if dt else poles.real).max())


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
        if isinstance(goal, Abscissa):
            return max(abscissa(poles[request.index(plant)], request.dt) for plant in goal.plants)
        return max((goal_value(goal, plant, K) for plant in goal.plants), default=GainSize().value(K))

    for bound in request.bounds:
        if not (reached := value(bound.goal)) <= bound.limit:
            return Verdict(poles, worst, math.inf, f"it breaks {bound}, with {bound.describe(reached)}")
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


def goal_value(goal: Goal, plant: Plant, K: Array) -> float:
    """Return a goal's unweighted value. The states are rescaled by powers of two, which changes no digit."""
    loop = Loop.of(plant, len(K) - plant.nu)
    closed = loop.closed(K)
    if isinstance(goal, H2) and not plant.dt:
        terms = np.abs(loop.D11) + np.abs(closed.D12) @ np.abs(K) @ np.abs(loop.D21)
        if (np.abs(closed.D11) > FEEDTHROUGH_TOLERANCE * terms.max()).any():
            return math.inf
    _, (units, _) = scipy.linalg.matrix_balance(closed.A, permute=False, separate=True)
    return goal._measure(loop.scaled(units), 0.0).value(K)
