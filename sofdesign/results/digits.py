"""How many digits of a controller matter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, Deadline
from ..goals.h2 import H2
from ..goals.hinf import Hinf
from ..goals.request import Request
from ..plant.plant import Plant
from ..plant.ranges import Values
from ..plant.structures import as_gain
from ..plant.structures.pid import PID
from ..plant.structures.tunable import Tunable
from .design import Design
from .verification import check

# Seventeen significant digits pin down any float.
ALL_DIGITS = 17
# Rounding may move the objective by this share.
ROUNDING_COST = 0.01
SETTLING_COUNTS = 3


class Typed(NamedTuple):
    """The numbers that a user types for a controller: what they are called, and the K that they make when rounded."""

    name: str
    gain: Callable[[int], Array]

    @classmethod
    def of(cls, given: Any, K: Array, plant: Plant) -> Typed:
        structure, given = (given.options["structure"], given._named) if isinstance(given, Design) else (None, given)
        if isinstance(given, PID):
            terms = {name: x for name, x in given._gains().items() if x is not None}

            def pid(digits: int) -> PID:
                return PID(**{name: _rounded(x, digits).tolist() for name, x in terms.items()})

            return cls("the gains", lambda digits: as_gain("K", pid(digits), plant)[0])
        if isinstance(structure, Tunable) and structure.function and given:

            def values(digits: int) -> Values:
                return {name: _rounded(x, digits).item() for name, x in given.items()}

            return cls("the parameters", lambda digits: structure._gain(values(digits), (plant.nu, plant.ny), plant.dt))
        if hasattr(given, "den"):

            def fractions(digits: int) -> Any:
                top, bottom = ([[_rounded(x, digits) for x in row] for row in each] for each in (given.num, given.den))
                return type(given)(top, bottom, given.dt)

            return cls("the coefficients", lambda digits: as_gain("K", fractions(digits), plant)[0])
        return cls("K", partial(_rounded, K))


def fewest_digits(request: Request, channels: list[Plant], typed: Typed, deadline: Deadline) -> int:
    """Return the fewest significant digits, and any more, at which the request holds and its objective hardly moves.

    The norms of `channels` count as objectives too. If time runs out, the answer errs towards more digits.
    """
    K, constraints = typed.gain(ALL_DIGITS), replace(request, objectives=(), gain_penalty=0.0)

    def figures(gain: Array) -> Array:
        objective = check(request, gain, deadline, exact_decides=True, brief=True).value if request.objectives else 0.0
        return np.array(
            [objective, *(goal(plant)._norm(plant, gain).value for plant in channels for goal in (H2, Hinf))]
        )

    def fails(digits: int, test: Callable[[Array], object]) -> bool:
        try:
            gain = typed.gain(digits)
        except ValueError:  # a user's function need not be defined there
            return True
        return not np.array_equal(gain, K) and bool(deadline.expired or test(gain))

    # A constraint may be active, and then any rounding can break it.
    breaking = (
        n
        for n in range(ALL_DIGITS - 1, 0, -1)
        if fails(n, lambda gain: check(constraints, gain, deadline, brief=True).broken)
    )
    own, least = figures(K), next(breaking, 0) + 1
    on_radius = bool(request.dt) and all(goal._subject == "poles" for goal in request.objectives)
    allowed = ROUNDING_COST * np.nan_to_num(np.abs(own - on_radius * np.eye(len(own))[0]), posinf=0)
    # The figures are continuous in K, so a few counts in a row that keep them settle all the later ones.
    for digits in range(least, ALL_DIGITS):
        if digits == least + SETTLING_COUNTS:
            break
        if fails(digits, lambda gain: not np.isclose(figures(gain), own, rtol=0, atol=allowed).all()):
            least = digits + 1
    return least


def _rounded(numbers: ArrayLike, digits: int) -> Array:
    return np.array([float(f"{x:.{digits - 1}e}") for x in np.ravel(numbers)]).reshape(np.shape(numbers))
