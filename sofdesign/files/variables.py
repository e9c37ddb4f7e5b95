"""Find the plant among the named values that a reader returns.

A value is an array, a sparse matrix, a number, a dict for a struct, or `Unusable`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._base import real_array
from ..plant.plant import MATRIX_NAMES, Matrix
from .limits import require_sparse_shape

Variables = dict[str, Any]
_ALIASES = {"B2": "B", "C2": "C", "D22": "D", "Ts": "dt"}
_SPELLINGS = {name.lower(): name for name in (*MATRIX_NAMES, "E", "dt", *_ALIASES)}
PICK = ". If they have other names, give names=, or --names"
_SYSTEM_CLASSES = ("ss", "tf", "zpk", "genss", "uss", "idss", "sparss", "object")


@dataclass(frozen=True)
class Unusable:
    """A value that is no matrix, and its MATLAB class. It is an error only where the plant needs it."""

    kind: str


def spelling(name: str) -> str | None:
    """Return our spelling of a name that may be part of a plant, such as D12 for d_12."""
    return _SPELLINGS.get(re.sub(r"[\s_]", "", name).lower())


def is_saved_system(value: Any) -> bool:
    return isinstance(value, Unusable) and value.kind in _SYSTEM_CLASSES


def save_system(name: str) -> str:
    return f"save its matrices: [A,B,C,D,Ts] = ssdata({name}); save('plant.mat','A','B','C','D','Ts')"


def find_plant(variables: Variables, *, workspace: bool) -> dict[str, Matrix]:
    """Return the matrices, E and dt by name. A workspace is case-sensitive, and may hold parameters such as c."""
    places = dict(_structs(variables, ""))
    holders = [place for place, struct in places.items() if place and holds_plant(struct)]
    if len(holders) > 1:
        raise ValueError(
            f"it holds several plants ({', '.join(place[:-1] for place in holders)}); pick one with names=, or --names"
        )
    around = [place for place in places if not place or any(holder.startswith(place) for holder in holders)]
    given = [
        (place + name, key, Unusable("struct") if isinstance(value, dict) else value)
        for place in around
        for name, value in places[place].items()
        if (key := spelling(name)) and f"{place}{name}." not in around
    ]
    found = _merged(_without_parameters(given) if workspace else given)
    for key in "ABC":
        if key not in found:
            raise ValueError(_missing(key, places))
    return found


def holds_plant(struct: Variables) -> bool:
    keys = {_ALIASES.get(key, key) for name in struct if (key := spelling(name))}
    return keys >= {"A", "B", "C"}


def _structs(struct: Variables, place: str) -> Iterator[tuple[str, Variables]]:
    yield place, struct
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _structs(value, f"{place}{name}.")


def _without_parameters(given: list[tuple[str, str, Any]]) -> list[tuple[str, str, Any]]:
    """Pass over b beside B. A lone number d beside A, B and C could be either D or a parameter."""
    exact = {key for name, key, _ in given if name.rpartition(".")[2] == key}
    kept = []
    for name, key, value in given:
        if name.rpartition(".")[2] != key:
            is_number = not scipy.sparse.issparse(value) and np.size(value) == 1
            if key in exact or (_ALIASES.get(key) in exact and is_number and key != "Ts"):
                continue
            optional = key not in ("A", "B", "C", "dt", "Ts")
            if optional and "A" in exact and is_number and np.any(value) and name.rpartition(".")[2].islower():
                raise ValueError(f"{name} could be the matrix {key} or a parameter; call it {key}, or something else")
        kept.append((name, key, value))
    return kept


def _merged(given: list[tuple[str, str, Any]]) -> dict[str, Matrix]:
    found: dict[str, Matrix] = {}
    sources: dict[str, str] = {}

    def add(key: str, name: str, matrix: Matrix) -> None:
        if key in found and not _same(found[key], matrix):
            raise ValueError(
                f"{sources[key]} and {name} both give {key}, and they differ; keep one of them, or give names="
            )
        found[key], sources[key] = matrix, name

    for name, key, value in given:
        if value is not None and 0 not in (matrix := _numeric(name, key, value)).shape:
            add(key, name, matrix)
    if _is_partitioned(found):
        del found["B"], found["C"]
        if _is_stacked(found, "D", [["D11", "D12"], ["D21", "D22"]]):
            del found["D"]
    for alias, key in _ALIASES.items():
        if alias in found:
            add(key, sources[alias], found.pop(alias))
    return found


def _is_partitioned(found: dict[str, Matrix]) -> bool:
    """Tell whether B is [B1 B2] and C is [C1; C2], as they are built for hinfsyn."""
    return _is_stacked(found, "B", [["B1", "B2"]]) and _is_stacked(found, "C", [["C1"], ["C2"]])


def _is_stacked(found: dict[str, Matrix], whole: str, parts: list[list[str]]) -> bool:
    try:
        blocks = [[_sparse(found[key]) for key in row] for row in parts]
        return _same(found[whole], scipy.sparse.block_array(blocks))
    except (KeyError, ValueError, TypeError):
        return False


def _sparse(matrix: Matrix) -> Matrix:
    return scipy.sparse.csr_array(matrix if matrix.ndim == 2 else matrix.reshape(1, -1))


def _same(first: Matrix, second: Matrix) -> bool:
    first, second = _sparse(first), _sparse(second)
    return bool(first.shape == second.shape and not (first != second).nnz)


def _numeric(name: str, key: str, value: Any) -> Matrix:
    if isinstance(value, Unusable):
        raise ValueError(f"{name} must be a matrix of real numbers, not {value.kind} data")
    if scipy.sparse.issparse(value):
        require_sparse_shape(value.shape)
        matrix = scipy.sparse.csr_array(value)
        matrix.data = real_array(name, matrix.data)
        return matrix
    if key in ("dt", "Ts") and np.size(value) == 1 and np.asarray(value).dtype == bool:
        value = -1 if np.all(value) else 0
    checked_by_plant = key in MATRIX_NAMES
    array = real_array(name, value, allow_nan=checked_by_plant, allow_inf=checked_by_plant)
    if array.ndim > 2:
        raise ValueError(f"{name} has shape {array.shape}, and a matrix has two dimensions; save one plant to a file")
    return array


def _missing(key: str, places: dict[str, Variables]) -> str:
    values = {place + name: value for place, struct in places.items() for name, value in struct.items()}
    for name, value in values.items():
        if is_saved_system(value):
            return f"{name} is a saved {value.kind} object, which only MATLAB or Octave can read; {save_system(name)}"
    shown = 12  # names, which fill a line
    names = ", ".join(list(values)[:shown]) + (", ..." if len(values) > shown else "")
    return (
        f"it has no matrix named {key}, or an empty one; a plant needs A, B and C, and it holds {names or 'nothing'}"
        + PICK * bool(names)
    )
