"""Plants from F. Leibfritz's COMPleib benchmark collection.

HE1 comes with the package. The others are read from the copy that ``sofdesign models import PATH`` stored; or, if
the environment variable ``SOFDESIGN_COMPLEIB`` is set, from that folder, which holds ``NAME.npz`` and
``large/NAME.mat``.
"""

import difflib

from ..files import read_matrices
from ..plant.plant import Plant
from . import _store

__all__ = ["load", "names"]

# The library states no sample times. It marks the first two as discrete; the third comes from a discrete-time paper.
_DISCRETE = ("REA4", "DIS5", "AC5")


def names() -> list[str]:
    """Return the names that `load` can find, in natural order.

    Examples
    --------
    >>> "HE1" in names()
    True
    """
    return sorted(_store.files(), key=_store.natural)


def load(name: str) -> Plant:
    """Return a COMPleib plant. REA4, DIS5 and AC5 are discrete-time models, and have ``dt=True``.

    Parameters
    ----------
    name : str
        One of `names`, such as "HE1".

    Examples
    --------
    >>> load("HE1").nx
    4
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'HE1', not {type(name).__name__}")
    files, key = _store.files(), name.strip().upper()
    if key not in files:
        raise ValueError(_missing(name, key, list(files)))
    return Plant(**read_matrices(files[key]), dt=key in _DISCRETE, name=key)


def _missing(name: str, key: str, present: list[str]) -> str:
    known = _store.catalogue()
    if key in known:
        cause = f"the COMPleib plant {key} is not installed."
    else:
        close = difflib.get_close_matches(key, present, 3) or difflib.get_close_matches(key, known, 3)
        cause = f"there is no COMPleib plant named {name!r} here."
        cause += f" Did you mean {' or '.join(close)}?" if close else ""
    return f"{cause} Only HE1 comes with sofdesign; for the others, {_store.how_to_install()}."
