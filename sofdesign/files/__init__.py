"""Read a plant from a file or a folder. Each reader returns named values, and `variables` finds the plant in them."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..plant.plant import MATRIX_NAMES, Plant, _sample_time
from ..plant.records import marked
from .arguments import plant_arguments, sample_time
from .csv_folder import read_folder
from .json_file import read_json
from .limits import MOST_BYTES, MOST_JSON_BYTES, MOST_TEXT_BYTES, Allowance, require_size
from .matlab.mat5 import read_mat4, read_mat5
from .matlab.mat73 import read_mat73
from .matlab.octave import is_octave, read_octave
from .matlab.script import read_matlab
from .npz import read_npz
from .response import EXAMPLE, is_response, read_response
from .text import plain, read_text
from .variables import Variables, spelling
from .workbook import read_workbook
from .workspace import SAMPLED, Workspace, partner

__all__ = ["load_plant"]

_MAT_HEADER_BYTES = 128  # they end in the version and the byte order
_OTHER_FORMATS = {
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"Octave-1-": "it is in Octave's binary format; save it with save -v7 or save -text",
    b"\x89HDF": "it is HDF5 without MATLAB's header; save it with save -v7",
    b"\x93NUMPY": "it holds a single array; save the plant with numpy.savez(path, A=A, B=B, C=C)",
}


def load_plant(
    path: str | os.PathLike[str],
    *,
    dt: float | None = None,
    descriptor: bool | None = None,
    names: str | Sequence[str] | Mapping[str, str] | None = None,
) -> Plant:
    """Read a plant from a file, or from a folder of A.csv, B.csv and C.csv.

    Parameters
    ----------
    path : str or path
        A .mat, .npz, .xlsx or JSON file, a saved design, a MATLAB script, Octave's text format, or a folder.
        It holds A, B and C, and perhaps D, B1, C1, D11, D12, D21, a descriptor matrix E, and dt or Ts.
        Nothing in it is executed. A single CSV file holds a measured frequency response, and gives a `Process`.
    dt : float or True, optional
        The sample time, or 0 for continuous time, whatever the file says.
    descriptor : bool, optional
        Whether the file's E is a descriptor matrix.
    names : str, list or dict, optional
        The variables to use: for A, B, C and D in turn, as in "Ag, Bg, Cg"; by matrix, as in {"A": "Ag", ...}; or
        the one struct or system that holds them.

    Returns
    -------
    Plant
        Named after the file, unless a JSON file gives a name.

    Raises
    ------
    ValueError
        If the file is missing, damaged, ambiguous or too large. The message names the file and the cause.

    Warns
    -----
    UserWarning
        If a MATLAB or Octave file leaves doubt about its sample time or its E. It says what was assumed.

    Examples
    --------
    >>> import pathlib, tempfile, sofdesign as sof
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "lag.m")).write_text("G = tf(2, [5 1]);")
    ...     sof.load_plant(path).A
    array([[-0.2]])
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file or folder, not {type(path).__name__}")
    if descriptor not in (None, True, False):
        raise TypeError(f"descriptor must be True, False or None, not {descriptor!r}")
    path, period, chosen = Path(os.path.expanduser(path)), None if dt is None else _sample_time(dt), _chosen(names)
    with _naming(path):
        stem = Path(os.path.abspath(path)).name if path.is_dir() else path.stem
        found, details = _read(path, chosen)
        plant = _plant(found, details, period, descriptor)
    plant.name = plant.name or os.fsencode(stem).decode(errors="replace")
    for doubt in found.doubts if isinstance(found, Workspace) else ():
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return plant


def _plant(found: Workspace | Plant, details: dict[str, Any], dt: float | None, descriptor: bool | None) -> Plant:
    if isinstance(found, Plant):
        if dt is not None and (dt, dt is True) != (found.dt, found.dt is True):
            raise ValueError("dt cannot be given for a measured response or a saved process")
        return found
    if found.transfer_function:
        import control

        *coefficients, period = found.transfer_function
        return Plant.from_system(control.tf(*coefficients, sample_time(np.array(period)) if dt is None else dt))
    matrices = found.plant(dt, descriptor)
    arguments = plant_arguments(matrices) | details
    plant = marked(Plant(**{key: value for key, value in arguments.items() if key != "realises"}), arguments)
    notes = ("descriptor matrix E applied" * ("E" in matrices), found.unused * (dt is None))
    plant._notes = tuple(filter(None, notes))
    return plant


def _chosen(names: str | Sequence[str] | Mapping[str, str] | None) -> dict[str, str] | None:
    if names is None:
        return None
    given = names.replace(",", " ").split() if isinstance(names, str) else names
    if isinstance(given, list | tuple) and len(given) in (1, 3, 4):
        given = dict(zip("ABCD" if len(given) > 1 else [""], given, strict=False))
    if (
        not isinstance(given, Mapping)
        or not all(isinstance(x, str) for x in (*given, *given.values()))
        or not all(map(spelling, filter(None, given)))
    ):
        raise ValueError(
            f'names must give the variables for A, B, C and perhaps D, as in "Ag, Bg, Cg", or one system, not {names!r}'
        )
    return {key and str(spelling(key)): name for key, name in given.items()}


def read_matrices(path: Path) -> dict[str, Any]:
    """Return only the matrices in a plant file, by name."""
    with _naming(path):
        found = _read(path, None)[0]
        arguments = {} if isinstance(found, Plant) else plant_arguments(found.plant(0, None))
        return {key: matrix for key, matrix in arguments.items() if key in MATRIX_NAMES}


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OverflowError, OSError) as error:
        raise ValueError(f"{path} could not be read: {getattr(error, 'strerror', None) or error}") from error


def _read(path: Path, names: dict[str, str] | None) -> tuple[Workspace | Plant, dict[str, Any]]:
    """Return what a file holds, and a plant's name and labels if it gives them.

    The content chooses the reader, since Octave saves text as .mat and people save anything as .txt.
    """

    wanted = [*names.values(), partner(names, "D"), partner(names, "E")] if names else []
    allowance = Allowance(lambda name: spelling(name) or name in wanted or SAMPLED.fullmatch(name))

    def picked(variables: Variables, *, loose: bool) -> Workspace:
        found = Workspace(variables, loose)
        if names is not None:
            found.pick(names)
        elif loose:
            found.settle_saved()
        return found

    if path.is_dir():
        return picked(read_folder(path), loose=False), {}
    if not path.is_file():
        raise ValueError("it is not a regular file" if path.exists() else "there is no such file or folder")
    size, suffix = path.stat().st_size, path.suffix.lower()
    require_size(size, MOST_BYTES)
    with path.open("rb") as file:
        head = file.read(_MAT_HEADER_BYTES)
    for mark, advice in _OTHER_FORMATS.items():
        if head.startswith(mark):
            raise ValueError(advice)
    if suffix in (".csv", ".tsv") and not head.startswith(b"PK") and is_response(text := plain(read_text(path))):
        return read_response(text), {}
    if suffix in (".xlsx", ".xlsm"):
        return picked(read_workbook(path), loose=False), {}
    if suffix in (".csv", ".tsv", ".xls", ".ods"):
        raise ValueError(
            "save each matrix as a sheet of an .xlsx workbook, or as A.csv, B.csv and C.csv in one folder, and give "
            "that folder; or, for a measured "
            f"response, save it as CSV under a header such as {EXAMPLE}"
        )
    if suffix == ".npz" or head.startswith(b"PK\x03\x04"):
        return picked(read_npz(path, allowance), loose=False), {}
    if head[_MAT_HEADER_BYTES - 4 :] in (b"\x00\x01IM", b"\x01\x00MI"):
        variables = read_mat5(path, allowance)
    elif head[_MAT_HEADER_BYTES - 4 :] in (b"\x00\x02IM", b"\x02\x00MI"):
        variables = read_mat73(path, allowance)
    elif suffix == ".mat" and b"\0\0" in head[:4]:
        variables = read_mat4(path)
    else:
        text = read_text(path, MOST_JSON_BYTES if suffix == ".json" else MOST_TEXT_BYTES)
        if suffix == ".json" or text.lstrip().startswith("{"):
            if isinstance(found := read_json(text, [*(names or {}).values()]), Plant):
                return found, {}
            variables, details = found
            return picked(variables, loose=False), details
        if not is_octave(text := plain(text)):
            return read_matlab(text, names), {}
        variables = read_octave(text, allowance)
    return picked(variables, loose=True), {}
