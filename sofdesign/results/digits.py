"""How many digits of a gain matter."""

from __future__ import annotations

import math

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


def fewest_digits(request: Request, channels: list[Plant], K: Array, deadline: Deadline) -> int:
    """Return the fewest significant digits, and any more, at which K still meets the request nearly as well.

    The norms of `channels` count as objectives too. If time runs out, the answer is the fewest tried so far.
    """

    def figures(gain: Array) -> Array:
        verdict = check(request, gain, deadline, exact_decides=gain is K)
        if verdict.broken is not None:
            return np.array([math.nan])
        norms = [goal(plant)._norm(plant, gain).value for plant in channels for goal in (H2, Hinf)]
        return np.array([verdict.value if request.objectives else 0.0, *norms])

    own = figures(K)
    on_radius = bool(request.dt) and all(goal._subject == "poles" for goal in request.objectives)
    allowed = own + ROUNDING_COST * np.abs(own - on_radius * np.eye(len(own))[0])
    for digits in range(ALL_DIGITS - 1, 0, -1):
        rounded = np.array([float(f"{entry:.{digits - 1}e}") for entry in K.flat]).reshape(K.shape)
        if not np.array_equal(rounded, K) and (deadline.expired or not (figures(rounded) <= allowed).all()):
            return digits + 1
    return 1
