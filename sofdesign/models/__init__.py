"""Plants derived from physics, each a function of its physical parameters, with a performance channel."""

from __future__ import annotations

from collections.abc import Callable

from ..plant.plant import Plant
from .distributed import flexible_beam, heat_flow, mass_chain
from .mechanical import (
    ball_and_beam,
    cart_pendulum,
    dc_motor,
    gantry_crane,
    magnetic_levitation,
    quarter_car,
    satellite_orbit,
    two_mass_spring,
)
from .process import coupled_tanks, stirred_reactor

__all__ = [
    "ball_and_beam",
    "cart_pendulum",
    "coupled_tanks",
    "dc_motor",
    "flexible_beam",
    "gantry_crane",
    "heat_flow",
    "load",
    "magnetic_levitation",
    "mass_chain",
    "names",
    "quarter_car",
    "satellite_orbit",
    "stirred_reactor",
    "two_mass_spring",
]

_ANY_SIZE = ("flexible_beam", "heat_flow", "mass_chain")
# A slip of the keyboard should not fill the memory. The functions themselves take any size.
_MAX_STATES_BY_NAME = 4_000_000


def names() -> list[str]:
    """Return the names of the built-in models."""
    return [name for name in __all__ if name not in ("load", "names")]


def load(name: str) -> Plant:
    """Return a model with its default parameters. One that comes at any size takes it after a colon.

    Examples
    --------
    >>> load("dc_motor").nx, load("heat_flow:400").nx
    (3, 400)
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'dc_motor', not {type(name).__name__}")
    key, colon, size = name.strip().lower().partition(":")
    if key not in names():
        raise ValueError(f"there is no built-in model named {name!r}; choose from {', '.join(names())}")
    build: Callable[..., Plant] = globals()[key]
    if not colon:
        return build()
    if key not in _ANY_SIZE:
        raise ValueError(f"{key} has a fixed size; only {', '.join(_ANY_SIZE)} take one after a colon")
    if not size.isdecimal() or int(size) > _MAX_STATES_BY_NAME:
        raise ValueError(f"{name!r} must end in a number of states up to {_MAX_STATES_BY_NAME}, as in {key}:400")
    return build(int(size))
