"""The exact stabilising set of a single gain."""

from dataclasses import replace

from numpy.typing import ArrayLike

from .._base import Deadline, TooLargeError
from ..analysis.region import Region
from ..goals.poles import Poles
from ..goals.request import request
from ..plant.structures.pid import PID
from ..proofs.exact import MOST_EXACT_STATES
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
    no value will do. With `decay`, the poles must also decay faster than that; the ends are then good to about
    nine digits. For a list of plants, the intervals serve them all. TimeoutError is raised at `time_limit`.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> sof.stabilizing_intervals(control.tf(1, [1, 3, 3, 1]))
    [(-8.0, 1.0)]
    """
    deadline, asked = Deadline(time_limit), request(None, Poles(plant), Region(decay), 0.0)
    if (states := max(each.nx for each in asked.plants)) > MOST_EXACT_STATES:
        raise TooLargeError(f"exact intervals are limited to {MOST_EXACT_STATES} states, not {states}; use stabilize")
    controller = replace(Settings(order=order, structure=structure).task(asked).controller, shift=None)
    if len(controller.limit) != 1:
        raise ValueError(
            f"K has {len(controller.limit)} free entries; fix all but one with structure, where NaN is free"
        )
    families = [Family(each, controller, regions) for each, regions in zip(asked.plants, asked.regions, strict=True)]
    found = intervals(families, float("inf"), deadline)
    if found is None:
        raise TimeoutError(f"the intervals were not decided within time_limit={time_limit} seconds")
    return found
