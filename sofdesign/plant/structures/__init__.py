"""Controller structures, and the user's options and controllers read as such."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, real_array, whole_number
from ..plant import Plant, require_sampled_alike
from ..rational import Rounded
from ..realisation import state_space
from .controller import Structure
from .pattern import Pattern, shaped
from .pid import PID

LOST_PERIOD = ". Arithmetic on an frd drops its dt; restore it with control.frd(data.frdata, data.omega, dt=dt)"


def from_word(word: str, plant: Plant, order: object) -> Array | PID:
    """Return the structure that a word stands for."""
    pids = {"pid": PID(), "pi": PID(Kd=0), "pd": PID(Ki=0)}
    if (name := word.strip().lower()) in pids:
        return pids[name]
    if name != "diagonal":
        raise ValueError(f'structure must be "diagonal", "pid", "pi", "pd", or the entries of K, not {word!r}')
    if order or plant.nu != plant.ny:
        raise ValueError('the structure "diagonal" needs a square static gain; give the pattern as rows instead')
    return np.where(np.eye(plant.nu), np.nan, 0.0)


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
        require_sampled_alike(name, given.dt, plant.dt, LOST_PERIOD * bool(plant._model.data and not plant.dt))
        given, order, mark = state_space(given)
        shaped(name, given[order:, order:], (plant.nu, plant.ny))
    elif isinstance(given, dict):
        raise TypeError(f"{name} gives values by name, which needs a Tunable structure; give a gain or a controller")
    gain = real_array(name, given)
    order = max(len(gain) - plant.nu, 0) if gain.ndim == 2 else 0
    order = order if gain.shape[-1:] == (plant.ny + order,) else 0
    return shaped(name, gain, (plant.nu + order, plant.ny + order)), mark
