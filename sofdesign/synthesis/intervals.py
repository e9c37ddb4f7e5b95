"""The exact stabilising set of a single gain."""

import warnings
from dataclasses import replace

from numpy.typing import ArrayLike

from .._base import Deadline, TooLargeError
from ..analysis.region import Region
from ..goals.poles import Poles
from ..goals.request import request
from ..plant.plant import Plant
from ..plant.structures.pid import PID
from ..proofs.exact import MOST_EXACT_STATES, known_exactly
from ..proofs.family import Family
from ..proofs.single_gain import intervals
from .settings import Settings


def stabilizing_intervals(
    plant: object,
    *,
    structure: ArrayLike | PID | None = None,
    order: int = 0,
    decay: float = 0.0,
    time_limit: float = 60,
) -> list[tuple[float, float]]:
    """Return every open interval of the one free gain on which u = +K y is stabilising.

    The intervals are decided in exact arithmetic, and their ends then rounded to floats. An empty list proves that
    no value will do, unless it is a Ki or Kd of exactly 0, which takes a state out of a PID.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
        The intervals serve all those of a list.
    structure, order : optional
        As for `synthesize`. They must leave one gain free.
    decay : float
        The poles must also decay faster than this.
    time_limit : float
        Seconds, after which TimeoutError is raised.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> sof.stabilizing_intervals(control.tf(1, [1, 3, 3, 1]))
    [(-8.0, 1.0)]
    """
    deadline, asked = Deadline(time_limit), request(None, Poles(plant), Region(decay), 0.0)
    asked.require_matrices("stabilizing_intervals")
    asked.require_certain("stabilizing_intervals")
    if (states := max(each.nx for each in asked.plants)) > MOST_EXACT_STATES:
        raise TooLargeError(f"exact intervals are limited to {MOST_EXACT_STATES} states, not {states}; use stabilize")
    controller = replace(Settings(order=order, structure=structure).task(asked).controller, shift=None)
    if len(controller.limit) != 1:
        raise ValueError(
            f"K has {len(controller.limit)} free entries; fix all but one with structure, where NaN is free"
        )
    if not controller.affine:
        raise ValueError("exact intervals need a controller that is affine in its one parameter; use stabilize")
    families = [
        Family(_decidable(each), controller, regions, 0.0)
        for each, regions in zip(asked.plants, asked.regions, strict=True)
    ]
    found = intervals(families, deadline)
    if found is None and not deadline.expired:
        raise ValueError(
            "the loop is not well posed: I - K D is singular for every value of the free gain; "
            "change the entries that structure fixes"
        )
    if found is None:
        raise TimeoutError(f"the intervals were not decided within time_limit={time_limit} seconds")
    return found


def _decidable(plant: Plant) -> Plant:
    if known_exactly(plant._rounded):
        return plant
    warnings.warn(
        "this transfer matrix's entries share poles only up to rounding, so the intervals are those of a rounded "
        "realisation, and prove nothing about the ends; give the plant in state space",
        stacklevel=3,
    )
    return plant._replace(A=plant.A)
