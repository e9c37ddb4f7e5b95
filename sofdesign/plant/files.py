"""Read a plant's matrices from a file."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import numpy as np

from .plant import MATRIX_NAMES, Plant


def load_plant(path: str | Path) -> Plant:
    """Return the plant in a file, named after the file."""
    return Plant(**read_matrices(Path(path)), name=Path(path).stem)


def read_matrices(path: Path) -> dict[str, Any]:
    """Return the matrices in a .json, .npz or .mat file, by name."""
    import scipy.io

    try:
        if path.suffix == ".json":
            found = json.loads(path.read_bytes())
        elif path.suffix == ".npz":
            with np.load(path, allow_pickle=False) as archive:
                found = dict(archive)
        else:
            found = scipy.io.loadmat(path)
    except Exception as error:  # the readers raise many kinds on damaged files
        raise ValueError(f"{path} could not be read: {error}") from error
    for key in "ABC":
        if key not in found:
            raise ValueError(f"{path} has no matrix named {key}")
    return {key: found[key] for key in MATRIX_NAMES if key in found}
