"""Read MAT-files of version 7.3, which are HDF5, through the optional h5py. No other file is ever opened."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ..limits import Allowance, require_depth
from ..variables import Unusable, Variables
from .mat5 import sparse_from_columns

_NUMERIC = {"double", "single", "logical", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))}
_BUILT_IN_FILTERS = {1, 2, 3}  # deflate, shuffle and checksum; any other would load a plug-in


def read_mat73(path: Path, allowance: Allowance) -> Variables:
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "a v7.3 .mat file needs h5py; run pip install 'sofdesign[hdf5]', or save it in MATLAB with save -v7"
        ) from None
    try:
        with h5py.File(path, "r") as file:
            return _struct(file, allowance, 0)
    except ValueError:
        raise
    except Exception as error:  # h5py raises many kinds on damaged bytes
        raise ValueError(f"it is a damaged v7.3 .mat file ({error})") from error


def _struct(group: Any, allowance: Allowance, depth: int) -> Variables:
    require_depth(depth)
    variables: Variables = {}
    for name in group:
        allowance.variable()
        if not name.startswith("#"):  # MATLAB's own stores, for cells and objects
            variables[name] = _value(name, _member(group, name), allowance, depth)
    return variables


def _member(group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise ValueError(f"{name} is a link, and links are not followed; save the matrix itself")
    return group[name]


def _value(name: str, node: Any, allowance: Allowance, depth: int) -> Any:
    kind = node.attrs.get("MATLAB_class", "unlabelled")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if kind == "struct" and hasattr(node, "keys"):
        return _struct(node, allowance, depth + 1)
    if kind not in _NUMERIC:
        return Unusable(kind)
    if not allowance.wants(name) or node.attrs.get("MATLAB_empty", 0):
        return None
    if "MATLAB_sparse" not in node.attrs:
        array = _array(name, node, allowance).T  # MATLAB stores by columns
        return array != 0 if kind == "logical" else array
    values, rows, starts = (
        _array(name, _member(node, part), allowance).ravel() if part in list(node) else np.zeros(0, int)
        for part in ("data", "ir", "jc")
    )
    return sparse_from_columns((int(node.attrs["MATLAB_sparse"]), len(starts) - 1), values, rows, starts)


def _array(name: str, dataset: Any, allowance: Allowance) -> Any:
    if dataset.is_virtual or dataset.external:
        raise ValueError(f"{name} is a link to data in another file, and links are not followed")
    settings = dataset.id.get_create_plist()
    if any(settings.get_filter(i)[0] not in _BUILT_IN_FILTERS for i in range(settings.get_nfilters())):
        raise ValueError(f"{name} is compressed in a way that MATLAB does not use")
    is_complex = dataset.dtype.names == ("real", "imag")
    if dataset.dtype.kind not in "biuf" and not is_complex:
        raise ValueError(f"{name} must be a matrix of real numbers")
    allowance.entries(*dataset.shape)
    allowance.inflate(max(dataset.size, math.prod(dataset.chunks or ())) * dataset.dtype.itemsize)
    array = np.asarray(dataset[()])
    if is_complex and array["imag"].any():
        raise ValueError(f"{name} has complex entries; only real data is supported")
    return array["real"] if is_complex else array
