"""Find a plant by name, among the built-in models and COMPleib."""

from __future__ import annotations

import difflib

from .. import compleib
from ..plant.plant import Plant
from . import load, names


def named_plant(name: str) -> Plant:
    key = name.strip().lower().partition(":")[0]
    if key in names():
        return load(name)
    close = difflib.get_close_matches(key, names(), 1)
    if close and name.strip().upper() not in compleib.names():
        raise ValueError(f"there is no plant named {name!r}. Did you mean {close[0]}? `sofdesign models` lists them.")
    return compleib.load(name)
