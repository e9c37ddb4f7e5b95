"""Read a plant from a file or a folder. Each reader returns named values, and `variables` finds the plant in them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..plant.plant import MATRIX_NAMES, Plant
from .arguments import plant_arguments
from .csv_folder import read_folder
from .json_file import read_json
from .limits import MOST_BYTES, MOST_JSON_BYTES, MOST_TEXT_BYTES, require_size
from .matlab.mat5 import read_mat4, read_mat5
from .matlab.mat73 import read_mat73
from .matlab.octave import is_octave, read_octave
from .matlab.script import read_matlab
from .npz import read_npz
from .records import marked
from .text import plain, read_text
from .variables import find_plant

__all__ = ["load_plant"]

_MAT_HEADER_BYTES = 128  # they end in the version and the byte order
_OTHER_FORMATS = {
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    b"Octave-1-": "it is in Octave's binary format; save it with save -v7 or save -text",
    b"\x89HDF": "it is HDF5 without MATLAB's header; save it with save -v7",
    b"\x93NUMPY": "it holds a single array; save the plant with numpy.savez(path, A=A, B=B, C=C)",
}


def load_plant(path: str | os.PathLike[str]) -> Plant:
    """Read a plant from a file, or from a folder of A.csv, B.csv and C.csv.

    Parameters
    ----------
    path : str or path
        A .mat, .npz or JSON file, a saved design, MATLAB-style text, Octave's text format, or a folder.
        It holds A, B and C, and perhaps D, B1, C1, D11, D12, D21, a descriptor matrix E, and dt or Ts.
        Nothing in it is executed.

    Returns
    -------
    Plant
        Named after the file, unless a JSON file gives a name.

    Raises
    ------
    ValueError
        If the file is missing, damaged, ambiguous or too large. The message names the file and the cause.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file or folder, not {type(path).__name__}")
    path = Path(os.path.expanduser(path))
    with _naming(path):
        stem = Path(os.path.abspath(path)).name if path.is_dir() else path.stem
        arguments = _read(path)
        arguments.setdefault("name", os.fsencode(stem).decode(errors="replace"))
        return marked(Plant(**{key: value for key, value in arguments.items() if key != "realises"}), arguments)


def read_matrices(path: Path) -> dict[str, Any]:
    """Return only the matrices in a plant file, by name."""
    with _naming(path):
        return {key: matrix for key, matrix in _read(path).items() if key in MATRIX_NAMES}


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, OverflowError, OSError) as error:
        raise ValueError(f"{path} could not be read: {getattr(error, 'strerror', None) or error}") from error


def _read(path: Path) -> dict[str, Any]:
    """Choose the reader by the content, since Octave saves text as .mat and people save anything as .txt."""
    if path.is_dir():
        return plant_arguments(find_plant(read_folder(path), workspace=False))
    if not path.is_file():
        raise ValueError("it is not a regular file" if path.exists() else "there is no such file or folder")
    size, suffix = path.stat().st_size, path.suffix.lower()
    require_size(size, MOST_BYTES)
    with path.open("rb") as file:
        head = file.read(_MAT_HEADER_BYTES)
    for mark, advice in _OTHER_FORMATS.items():
        if head.startswith(mark):
            raise ValueError(advice)
    if suffix in (".csv", ".tsv", ".xlsx", ".xls", ".ods"):
        raise ValueError("save each matrix as A.csv, B.csv and C.csv in one folder, and give that folder")
    if suffix == ".npz" or head.startswith(b"PK\x03\x04"):
        return plant_arguments(find_plant(read_npz(path), workspace=False))
    if head[_MAT_HEADER_BYTES - 4 :] in (b"\x00\x01IM", b"\x01\x00MI"):
        variables = read_mat5(path)
    elif head[_MAT_HEADER_BYTES - 4 :] in (b"\x00\x02IM", b"\x02\x00MI"):
        variables = read_mat73(path)
    elif suffix == ".mat" and b"\0\0" in head[:4]:
        variables = read_mat4(path)
    else:
        text = read_text(path, MOST_JSON_BYTES if suffix == ".json" else MOST_TEXT_BYTES)
        if suffix == ".json" or text.lstrip().startswith("{"):
            variables, details = read_json(text)
            return plant_arguments(find_plant(variables, workspace=False)) | details
        text = plain(text)
        variables = read_octave(text) if is_octave(text) else read_matlab(text)
    return plant_arguments(find_plant(variables, workspace=True))
