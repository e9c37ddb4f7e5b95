"""Find a plant by name, among the built-in models and COMPleib."""

import difflib
from collections.abc import Callable

from .. import compleib, models
from ..plant.plant import Plant

_ANY_SIZE = ("flexible_beam", "heat_flow", "mass_chain")
# A slip of the keyboard should not fill the memory. The functions themselves take any size.
_MAX_STATES_BY_NAME = 4_000_000


def names() -> list[str]:
    """Return the names of the built-in models.

    Examples
    --------
    >>> "dc_motor" in names()
    True
    """
    return [name for name in models.__all__ if name not in ("load", "names")]


def load(name: str) -> Plant:
    """Return a model with its default parameters. One that comes at any size takes it after a colon.

    Parameters
    ----------
    name : str
        One of `names`, such as "dc_motor" or "heat_flow:400".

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
    build: Callable[..., Plant] = getattr(models, key)
    if not colon:
        return build()
    if key not in _ANY_SIZE:
        raise ValueError(f"{key} has a fixed size; only {', '.join(_ANY_SIZE)} take one after a colon")
    if not size.isdecimal() or int(size) > _MAX_STATES_BY_NAME:
        raise ValueError(f"{name!r} must end in a number of states up to {_MAX_STATES_BY_NAME}, as in {key}:400")
    return build(int(size))


def named_plant(name: str) -> Plant:
    key = name.strip().lower().partition(":")[0]
    if key in names():
        return load(name)
    close = difflib.get_close_matches(key, names(), 1)
    if close and name.strip().upper() not in compleib.names():
        raise ValueError(f"there is no plant named {name!r}. Did you mean {close[0]}? `sofdesign models` lists them.")
    return compleib.load(name)
