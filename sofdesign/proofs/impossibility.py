"""Run the tests that can prove that no gain exists, and put the reason into words."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import Array, Deadline
from ..analysis.region import Region
from ..plant.plant import Plant
from ..plant.ranges import in_words
from ..plant.structures.controller import Controller
from .boxes import MOST_GAINS, search_box
from .certificate import surely
from .coefficients import sign_obstacle
from .exact import MOST_EXACT_STATES, Boundary, known_exactly
from .family import Family
from .fixed_modes import FixedModes, fixed_modes, unconnected_modes
from .single_gain import intervals

# The tests made before a search take milliseconds: they are for loops up to this order, with up to this many
# products of parameters in the characteristic polynomial. The thorough ones allow that many.
QUICK_STATES, QUICK_MONOMIALS, THOROUGH_MONOMIALS = 12, 16, 1600

_REMEDIES = {"uncontrollable": "Add an actuator that reaches it", "unobservable": "Add a sensor that sees it"}


@dataclass(frozen=True)
class Reason:
    """Why no gain exists, and what to do about it."""

    proof: str
    advice: str


@dataclass(frozen=True)
class Finding:
    """A proved reason why no gain exists; or else, perhaps, parameters that are proved to pass."""

    reason: Reason | None = None
    witness: Array | None = None
    of_plant: bool = False  # the reason holds for every controller
    source: str = "initial"  # the method that a design from the witness names
    evidence: str | None = None  # what a search that settled nothing has seen

    @property
    def settled(self) -> bool:
        return self.reason is not None or self.witness is not None


def examine(families: Sequence[Family], deadline: Deadline, *, thorough: bool) -> Finding:
    """Try the proofs from the cheapest on. The thorough pass follows a quick one, and does not repeat it."""
    plants = [family.plant for family in families]
    for family in () if thorough else deadline.during(families):
        for modes in fixed_modes(family, deadline):
            reason = _fixed_mode_reason(family.plant, family.regions, modes, _owner(family.plant, plants))
            if reason is not None and (modes.of_plant or family.controller.affine):
                return Finding(reason, of_plant=modes.of_plant)
    if not (small := _exact(families, MOST_EXACT_STATES if thorough else QUICK_STATES)):
        return Finding()
    limit, wanted, box = small[0].controller.limit, aim(families), within(small[0].controller)
    if len(limit) == 1 and (found := intervals(small, deadline)) is not None:
        if found:
            return Finding(witness=np.array([_inside(*max(found, key=lambda span: span[1] - span[0]))]))
        proof = (
            f"No value of the one free gain{box} {wanted}: the exact Routh-Hurwitz test fails in every interval "
            "between the gains at which a pole can cross the boundary."
        )
        return Finding(Reason(proof, advice(small[0])))
    for family in deadline.during(small):
        terms = family.expansion(THOROUGH_MONOMIALS if thorough else QUICK_MONOMIALS, deadline)
        for boundary in family.boundaries if terms else ():
            if terms and (powers := sign_obstacle(family, terms, boundary)) is not None:
                why = _sign_reason(powers, boundary, _owner(family.plant, plants))
                return Finding(Reason(f"No gain{box} {wanted}: {why}.", advice(family)))
    return Finding()


def examine_box(families: Sequence[Family], deadline: Deadline) -> Finding:
    """Try the slowest exact proof, which splits the box of a few bounded gains."""
    small = _exact(families, MOST_EXACT_STATES)
    if not (small and len(limit := small[0].controller.limit) <= MOST_GAINS and np.isfinite(limit).all()):
        return Finding()
    if not isinstance(outcome := search_box(small, deadline), str):
        return Finding(witness=outcome)
    proof = (
        f"No gain{within(small[0].controller)} {aim(families)}: that box was split into pieces, and on each piece one "
        "Routh-Hurwitz condition fails throughout, in exact arithmetic."
    )
    return Finding(Reason(proof, advice(small[0])))


def _exact(families: Sequence[Family], most_states: int) -> list[Family]:
    known = [family for family in families if known_exactly(family.plant._rounded) and family.controller.affine]
    return [family for family in known if family.degree <= most_states]


def unconnected_mode(plants: Sequence[Plant], regions: Sequence[Sequence[Region]]) -> Reason | None:
    """Return the one reason that can be proved at any size: a bad mode that is not connected to the loop."""
    for plant, wanted in zip(plants, regions, strict=True):
        for modes in unconnected_modes(plant):
            if (reason := _fixed_mode_reason(plant, wanted, modes, _owner(plant, plants))) is not None:
                return reason
    return None


def pole_text(pole: complex) -> str:
    return f"{pole.real:.6g} +/- {abs(pole.imag):.6g}j" if pole.imag else f"{pole.real:.6g}"


def _owner(plant: Plant, plants: Sequence[Plant]) -> str:
    if plant._scenario is not None:
        return f" at {in_words(plant._scenario.values)}"
    return f" of {plant.name or f'plant {plants.index(plant)}'}" if len(plants) > 1 else ""


def _fixed_mode_reason(plant: Plant, wanted: Sequence[Region], modes: FixedModes, owner: str) -> Reason | None:
    dt = plant.dt
    bad: list[Any] = []
    if not modes.stable(bool(dt)):
        bad, where = [max(modes.poles, key=lambda p: abs(complex(p)) if dt else complex(p).real)], "is not stable"
    elif regions := [region for region in wanted if region != Region()]:
        bad = [pole for pole in modes.poles if any(surely(region, pole, dt, inside=False) for region in regions)]
        where = "lies outside the region"
    if not bad:
        return None
    pole, remedy = complex(bad[0]), _REMEDIES.get(modes.cause, "Free more entries of K")
    weighted = {"uncontrollable": plant.nw, "unobservable": plant.nz}.get(modes.cause)
    if weighted and not plant._model.around and (abs(pole) <= 1 if dt else pole.real <= 0):
        remedy = (
            "If it is a weight's pole, move it, as in 1 / (s + 0.001) for 1 / s, or give the weight to a goal "
            f"on a Process, where its poles do not count. Otherwise {remedy[0].lower()}{remedy[1:]}"
        )
    proof = f"The mode{owner} at {pole_text(pole)} {where} and is {modes.cause}, so no gain can move it."
    return Reason(proof, f"{remedy}.")


def aim(families: Sequence[Family]) -> str:
    plain = all(region == Region() for family in families for region in family.regions)
    plants = "the plant" if len(families) == 1 else "all the plants"
    return f"stabilises {plants}" if plain else f"puts the poles of {plants} in the region"


def within(controller: Controller) -> str:
    limit = controller.limit
    if controller.drawn_only or (controller.low != -limit).any():
        return " within the ranges"
    if not np.isfinite(limit).any():
        return ""
    if (limit == limit[0]).all():
        return f" with |K| <= {limit[0]:.15g}"
    return f" with its free entries bounded by {', '.join(f'{bound:.15g}' for bound in limit)}"


def advice(family: Family, *, bounded: bool = False) -> str:
    controller = family.controller
    options = ["a larger gain_bound"] if np.isfinite(controller.limit).any() and not controller.drawn_only else []
    options += ["a wider region"] if any(region != Region() for region in family.regions) else []
    options += ["looser bounds"] * bounded
    return f"Try {', '.join([*options, controller.richer])}, or more sensors."


def _sign_reason(powers: list[int], boundary: Boundary, owner: str) -> str:
    names = " and ".join(f"s^{power}" for power in powers)
    mapped = ", once the allowed poles are mapped to the left half-plane," if boundary.disc or boundary.edge else ""
    verdict = f"that of {names} never is" if len(powers) == 1 else f"those of {names} never are at once"
    return f"every coefficient of the characteristic polynomial{owner}{mapped} must be positive, and {verdict}"


def _inside(low: float, high: float) -> float:
    if math.isinf(low) and math.isinf(high):
        return 0.0
    if math.isinf(low) or math.isinf(high):
        return high - (abs(high) or 1) if math.isinf(low) else low + (abs(low) or 1)
    return (low + high) / 2
