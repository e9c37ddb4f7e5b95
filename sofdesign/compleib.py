"""Plants from F. Leibfritz's COMPleib benchmark collection.

HE1 comes with the package. The others are read from the folder named by the environment variable
``SOFDESIGN_COMPLEIB``, which holds ``NAME.npz`` and ``large/NAME.mat``.
"""

from __future__ import annotations

import difflib
import os
import re
from pathlib import Path

from .plant.files import read_matrices
from .plant.plant import Plant

__all__ = ["load", "names"]

_VARIABLE = "SOFDESIGN_COMPLEIB"
# The library states no sample times. It marks the first two as discrete; the third comes from a discrete-time paper.
_DISCRETE = ("REA4", "DIS5", "AC5")


def _bundled() -> Path:
    """Return the data folder: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parent
    return (package / "_data" if (package / "_data").is_dir() else package.parent / "models") / "compleib"


def _files() -> dict[str, Path]:
    paths = list(_bundled().glob("*.json"))
    if folder := os.environ.get(_VARIABLE):
        root = Path(folder).expanduser()
        if not root.is_dir():
            raise ValueError(f"{_VARIABLE} is {folder!r}, which is not a folder; correct it or unset it")
        paths += [*root.glob("large/*.mat"), *root.glob("*.npz")]
    return {path.stem.upper(): path for path in paths if not path.name.startswith(".")}


def names() -> list[str]:
    """Return the names that `load` can find, in natural order."""
    return sorted(_files(), key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(6), name))


def load(name: str) -> Plant:
    """Return a COMPleib plant. REA4, DIS5 and AC5 are discrete-time models, and have ``dt=True``.

    Examples
    --------
    >>> load("HE1").nx
    4
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'HE1', not {type(name).__name__}")
    files, key = _files(), name.strip().upper()
    if key not in files:
        close = difflib.get_close_matches(key, files, 3)
        guess = f" Did you mean {' or '.join(close)}?" if close else ""
        raise ValueError(
            f"there is no COMPleib plant named {name!r} here.{guess} Only HE1 comes with sofdesign; for the others, "
            f"set {_VARIABLE} to a folder with your copy."
        )
    return Plant(**read_matrices(files[key]), dt=key in _DISCRETE, name=key)
