"""Controller structures, and the user's options and controllers read as such."""

from typing import Any

from numpy.typing import ArrayLike

from ..._base import Array, real_array, whole_number
from ..plant import Plant
from ..rational import Rounded
from ..realisation import state_space
from .controller import Structure
from .pattern import Pattern, shaped
from .pid import PID


def as_structure(order: object, structure: ArrayLike | Structure | None) -> Structure:
    states = whole_number("order", order, 0)
    if not isinstance(structure, Structure):
        return Pattern(states, structure)
    if states:
        kind = type(structure).__name__
        raise ValueError(f"order cannot be combined with a {kind} structure, which sets its own; leave order out")
    return structure


def as_gain(name: str, given: Any, plant: Plant) -> tuple[Array, Rounded | None]:
    """Return ``[[Ac, Bc], [Cc, Dc]]`` for an array, a python-control controller, or a PID with all its gains."""
    mark = None
    if isinstance(given, PID):
        given, mark = given._gain(name, plant)
    elif hasattr(given, "input_labels"):
        dt = given.dt
        if dt is not None and (bool(dt) != bool(plant.dt) or (dt is not True and plant.dt not in (True, dt))):
            raise ValueError(f"{name} has sample time dt={dt}, but the plant has dt={plant.dt}; sample them alike")
        given, order, mark = state_space(given)
        shaped(name, given[order:, order:], (plant.nu, plant.ny))
    gain = real_array(name, given)
    order = max(len(gain) - plant.nu, 0) if gain.ndim == 2 else 0
    order = order if gain.shape[-1:] == (plant.ny + order,) else 0
    return shaped(name, gain, (plant.nu + order, plant.ny + order)), mark
