"""How many digits of a gain matter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._base import Array, Deadline
from ..goals.h2 import H2
from ..goals.hinf import Hinf
from ..goals.request import Request
from ..plant.plant import Plant
from .verification import check

# Seventeen significant digits pin down any float.
ALL_DIGITS = 17
# Rounding may cost this share of the objective.
ROUNDING_COST = 0.01
SETTLING_COUNTS = 3


def fewest_digits(request: Request, channels: list[Plant], K: Array, deadline: Deadline) -> int:
    """Return the fewest significant digits, and any more, at which K still meets the request nearly as well.

    The norms of `channels` count as objectives too. If time runs out, the answer errs towards more digits.
    """

    def figures(gain: Array) -> Array:
        objective = check(request, gain, deadline, exact_decides=True).value if request.objectives else 0.0
        return np.array(
            [objective, *(goal(plant)._norm(plant, gain).value for plant in channels for goal in (H2, Hinf))]
        )

    own, least = figures(K), _meeting_constraints(replace(request, objectives=(), gain_penalty=0.0), K, deadline)
    on_radius = bool(request.dt) and all(goal._subject == "poles" for goal in request.objectives)
    allowed = own + ROUNDING_COST * np.abs(own - on_radius * np.eye(len(own))[0])
    # The figures are continuous in K, so a few counts in a row that keep them settle all the later ones.
    for digits in range(least, ALL_DIGITS):
        if digits == least + SETTLING_COUNTS:
            break
        if deadline.expired or not (figures(_rounded(K, digits)) <= allowed).all():
            least = digits + 1
    return least


def _meeting_constraints(request: Request, K: Array, deadline: Deadline) -> int:
    """A constraint may be active, and then any rounding can break it."""
    for digits in range(ALL_DIGITS - 1, 0, -1):
        rounded = _rounded(K, digits)
        if not np.array_equal(rounded, K) and (deadline.expired or check(request, rounded, deadline).broken):
            return digits + 1
    return 1


def _rounded(K: Array, digits: int) -> Array:
    return np.array([float(f"{entry:.{digits - 1}e}") for entry in K.flat]).reshape(K.shape)
