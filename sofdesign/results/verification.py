"""Recompute everything that a design claims, from K and the user's own plants."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._base import Array, Deadline, TooLargeError, percent
from ..analysis.closed_loop import ClosedLoop, closed_loop
from ..analysis.connect import closed_loop_poles
from ..analysis.large import clear_of_boundary, critical_poles
from ..analysis.nyquist import delayed_poles, unstable_poles
from ..analysis.on_data import weaknesses
from ..analysis.panels import UndecidedError
from ..analysis.region import HalfPlane, Region, abscissa, edges, stability_edge
from ..analysis.rounding import ROUNDING_MARGIN
from ..goals.gain_norm import GainSize
from ..goals.goal import Estimate, Goal, called
from ..goals.request import Request
from ..plant.conditioning import conditioned
from ..plant.loop import cancellation, return_inverse
from ..plant.plant import Plant, dense
from ..plant.ranges import in_words
from ..plant.rational import Rounded
from ..plant.sparse import MOST_DENSE_STATES, stays_sparse
from ..plant.structures.pid import PID
from ..proofs.certificate import Certificate, certify
from ..proofs.exact import MOST_EXACT_STATES, known_exactly
from .models import estimate, models

# Beyond this order a dense matrix's eigenvalues take minutes, and cannot be interrupted.
MOST_DENSE_CHECKED_STATES = 3000
# The user is told of an objective that is not known to this share.
STATED_DIGITS = 1e-4
# The user is told of an algebraic loop that amplifies a change in K this many times.
NEARLY_ILL_POSED = 100.0
# The user is told if the data could not judge this multiple of the controller.
NEARLY_UNJUDGED = 1.05
# The user is told if the loop gain passes this where the data shows no phase.
UNSHOWN_GAIN = 0.1
# The user is told if the data leaves the sensitivity in doubt by this share.
TELLING_DOUBT = 0.03
# The entries of a transfer matrix's realisation, if it could not be made exactly, may be wrong by this share.
REALISATION_ERROR = 1e-9
UNTELLABLE = "too lightly damped or too ill conditioned"


@dataclass(frozen=True)
class Verdict:
    """`broken` names the first requirement that K misses, or is None. `poles` has an array for each plant."""

    poles: tuple[Array, ...]
    abscissa: float
    value: float
    broken: str | None
    certificate: Certificate | None = None
    unfinished: TimeoutError | UndecidedError | None = None
    cautions: tuple[str, ...] = ()
    goals: tuple[list[Estimate], ...] = ()  # each one on each of its plants, unless the poles fail

    def figures(self) -> dict[str, Any]:
        """Return the fields that a design takes from it. Measured data has no poles, and so no abscissa."""
        poles = np.concatenate([np.zeros(0), *self.poles])
        value = None if self.broken or math.isnan(self.value) else self.value
        return {
            "value": value,
            "poles": poles if len(poles) else None,
            "abscissa": self.abscissa if len(poles) else None,
        }


def check(
    request: Request,
    K: Array,
    deadline: Deadline,
    expected: Array | None = None,
    *,
    mark: Rounded | None = None,
    exact_decides: bool = False,
    brief: bool = False,
) -> Verdict:
    """Check K, and the controller that `mark` says it stands for.

    Only the search for a large sparse loop's poles needs the deadline, and the poles expected.
    A design must pass in floating point too, so that its users' tools agree. With `exact_decides` it need not.
    A `brief` check leaves out the cautions, and the poles of delays unless the request is about them.
    """

    def poles_of(plant: Plant, regions: tuple[Region, ...]) -> Array:
        unasked = regions == (Region(),) and all(goal._subject != "poles" for goal in request.goals)
        if plant._model.data or (not plant._model.exact and brief and unasked):
            return np.zeros(0, complex)
        if not plant._model.exact:
            return delayed_poles(closed_loop(models(plant, K)[0], K), max(region.decay for region in regions))
        if not stays_sparse(plant):
            return closed_loop_poles(plant, K)
        guides = [guide for region in regions for edge in edges(region, plant.dt) for guide in edge.guides()]
        return critical_poles(plant, K, guides, deadline, expected)

    try:
        encircled = _encircled(request, K, deadline)
        poles = tuple(map(poles_of, request.plants, request.regions))
    except (TimeoutError, UndecidedError) as error:
        return Verdict((), math.inf, math.inf, str(error), unfinished=error)
    except np.linalg.LinAlgError:
        return Verdict((), math.inf, math.inf, "the loop is not well posed: I - K D is singular")
    worst, broken = abscissa(np.concatenate(poles), request.dt), encircled or _broken_region(request, K, poles)
    small = max(plant.nx for plant in request.plants) + len(K) - request.plants[0].nu <= MOST_EXACT_STATES
    certificate = _certificate(request, K, mark) if broken is None or (exact_decides and small) else None
    if certificate is None or (broken and certificate.kind != "exact"):
        return Verdict(poles, worst, math.inf, broken or "exact arithmetic does not bear out its computed poles")
    if certificate.kind not in ("exact", "lyapunov") and not all(map(partial(_clear, K, mark), request.plants, poles)):
        return Verdict(poles, worst, math.inf, "the loop has a pole that rounding cannot tell from an unstable one")
    objective, broken = _goals(request, K, goals := estimates(request, K, poles))
    if broken is not None:
        return Verdict(poles, worst, math.inf, broken, goals=goals)
    value = objective.value if request.objectives else worst
    cautions = () if brief else tuple(_cautions(request, K, objective))
    return Verdict(poles, worst, value, None, certificate, cautions=cautions, goals=goals)


def _encircled(request: Request, K: Array, deadline: Deadline) -> str | None:
    """Name a loop with delays or data that Nyquist's criterion finds unstable."""
    for plant, owner in zip(request.plants, _owners(request), strict=True):
        if not plant._model.exact and (count := unstable_poles(closed_loop(models(plant, K)[0], K))):
            why = f"its Nyquist curve shows {count} unstable pole{'s' * (count > 1)}"
            why = (
                why
                if count < math.inf
                else "it has a pole that rounding cannot tell from the axis, or its gain never stays below 1"
            )
            return f"{owner} is not stable: {why}"
        # The count saw a model of a large process, and only the sparse check sees a mode that the model lacks.
        if (
            not plant._model.exact
            and stays_sparse(plant)
            and critical_poles(plant, K, [HalfPlane()], deadline).real.max() >= 0
        ):
            return f"{owner} is not stable: the sparse check finds an unstable pole"
    return None


def estimates(request: Request, K: Array, poles: tuple[Array, ...]) -> tuple[list[Estimate], ...]:
    """Return each goal's unweighted value on each of its plants."""

    def of(goal: Goal, plant: Plant) -> Estimate:
        return estimate(goal, plant, K, poles[request.index(plant)] if goal._subject == "poles" else np.zeros(0))

    return tuple([of(goal, plant) for plant in goal.plants or request.plants[:1]] for goal in request.goals)


def _goals(request: Request, K: Array, goals: tuple[list[Estimate], ...]) -> tuple[Estimate, str | None]:
    """Return the objective, and the first way in which the goals are missed."""
    for bound, own in zip(request.bounds, goals[len(request.objectives) :], strict=True):
        for (value, error, _), plant in zip(own, bound.goal.plants or request.plants, strict=False):
            if not (value <= bound.limit or error == math.inf):
                place = f" at {in_words(plant._scenario.values)}" if plant._scenario and bound.goal.plants else ""
                return Estimate(math.inf), f"it breaks {bound}, with {bound.goal._stated(value):.6g}{place}"
            if not value + error <= bound.limit:
                return Estimate(math.inf), f"the loop is {UNTELLABLE} to tell whether it meets {bound}"
    terms = [
        (goal.weight * value, goal.weight * error)
        for goal, own in zip(request.objectives, goals, strict=False)
        for value, error, _ in own
    ]
    worst = max((value for value, _ in terms), default=0.0)
    error = max((value + error - worst for value, error in terms), default=0.0)
    objective = Estimate(worst + request.gain_penalty * GainSize().value(K), error)
    if math.isfinite(worst) and math.isfinite(error):
        return objective, None
    return objective, f"its objective is infinite, or the loop is {UNTELLABLE} to compute it"


def _cautions(request: Request, K: Array, objective: Estimate) -> Iterator[str]:
    if objective.error > STATED_DIGITS * abs(objective.value):
        known = f"its objective is known only to about {objective.error:.1g}."
        delayed = any(not plant._model.exact for plant in request.plants)
        yield (
            f"The delays ripple too long to follow, so {known}"
            if delayed
            else f"The loop is so ill conditioned that {known}"
        )
    for plant in (plant for plant in request.plants if plant._model.data):
        try:
            unstable_poles(closed_loop(plant, np.vstack((K[: -plant.nu], NEARLY_UNJUDGED * K[-plant.nu :]))))
        except UndecidedError as error:
            yield f"The data holds this gain back: for one {100 * (NEARLY_UNJUDGED - 1):.0f} % larger, {error}."
        yield from _unshown(closed_loop(plant, K))
    if any(conditioned(plant) is not plant for plant in request.plants):
        yield (
            "The plant's realisation is ill conditioned, so its poles were computed in better coordinates; "
            "other tools may get them wrong."
        )
    Dc = K[-request.plants[0].nu :, -request.plants[0].ny :]
    feeds = [dense(plant.D) for plant in request.plants if plant._model.exact]
    worst = max((cancellation(Dc, D, return_inverse(Dc, D)) for D in feeds), default=0.0)
    if worst > NEARLY_ILL_POSED:
        yield f"The loop is nearly ill posed: a change of {percent(1 / worst)} in K or D makes I - K D singular."


def _unshown(loop: ClosedLoop) -> Iterator[str]:
    assert loop.data is not None
    (gain, frequency), (doubt, place) = weaknesses(loop)
    if gain > UNSHOWN_GAIN:
        where = f"above {loop.data.high:.3g}" if frequency >= loop.data.high else f"near {frequency:.3g}"
        yield (
            f"The data does not show the phase {where}, where the loop gain may be {gain:.2g}, so margins and peaks "
            "take the worst phase there; measure there for better ones."
        )
    if doubt > TELLING_DOUBT:
        yield f"Noise or gaps in the data near {place:.3g} leave margins and peaks uncertain by about {percent(doubt)}."


def _clear(K: Array, mark: Rounded | None, plant: Plant, poles: Array) -> bool:
    if not plant._model.exact:
        return True
    K = plant._model.gain(K)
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


def _owners(request: Request) -> list[str]:
    several = len(request.plants) > 1
    names = (
        plant.name or (f"{called(plant)} {i}" if several and not plant._scenario else f"the {called(plant)}")
        for i, plant in enumerate(request.plants)
    )
    places = (f" at {in_words(plant._scenario.values)}" if plant._scenario else "" for plant in request.plants)
    return [f"the loop with {name}{place}" for name, place in zip(names, places, strict=True)]


def _broken_region(request: Request, K: Array, poles: tuple[Array, ...]) -> str | None:
    order, dt = len(K) - request.plants[0].nu, request.dt
    cases = list(zip(_owners(request), poles, request.regions, strict=True))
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
