"""Plants and arrays as JSON data. Python writes the shortest digits that read back as the same float."""

import re
from typing import Any

import numpy as np
import scipy
from flint import fmpq

from .._base import real_array
from .plant import MATRIX_NAMES, Matrix, Plant, _sample_time, dense
from .rational import Rounded

# Saved designs carry these, and hold their plants in the layout below.
DESIGN_FORMAT, DESIGN_VERSION = "sofdesign-design", 2
# Version 2 only adds to version 1, so one reader serves both.
READABLE_VERSIONS = (1, 2)
# A sparse matrix takes memory for each row, however few its entries, so its stated shape is limited.
MOST_ROWS = 10_000_000
# The longest fraction in an exact realisation.
MOST_DIGITS = 100_000


def matrix_record(matrix: Matrix) -> Any:
    """Return nested lists, or for a sparse matrix its shape and nonzero entries."""
    if not scipy.sparse.issparse(matrix):
        return np.asarray(matrix, dtype=float).tolist()
    entries = scipy.sparse.coo_array(matrix)
    rows, columns = entries.row.tolist(), entries.col.tolist()
    return {
        "shape": [int(size) for size in entries.shape],
        "rows": rows,
        "columns": columns,
        "values": entries.data.tolist(),
    }


def matrix_from(name: str, record: Any) -> Matrix:
    if not isinstance(record, dict):
        return record
    try:
        shape, rows, columns = (np.array(record[key], ndmin=1) for key in ("shape", "rows", "columns"))
        whole = all(part.dtype.kind == "i" for part in (shape, rows, columns) if part.size)
        if not whole or shape.shape != (2,) or shape.max() > MOST_ROWS:
            raise ValueError(f"shape, rows and columns must be whole numbers up to {MOST_ROWS:,}")
        values = real_array("values", record["values"])
        return scipy.sparse.csr_array((values, (rows.astype(int), columns.astype(int))), shape=tuple(shape))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a sparse matrix with shape, rows, columns and values: {error}") from error


def plant_record(plant: Plant) -> dict[str, Any]:
    about = {"name": plant.name, "dt": plant.dt} | ({"notes": list(plant._notes)} if plant._notes else {})
    if plant._saved_as:
        return about | {plant._saved_as: plant._record()}
    matrices = {key: matrix_record(getattr(plant, key)) for key in MATRIX_NAMES if getattr(plant, key) is not None}
    return about | {"labels": plant._labels} | matrices | mark_record(plant._rounded)


def mark_record(mark: Rounded | None) -> dict[str, Any]:
    if mark is None:
        return {}
    return {"realises": None if mark.exact is None else [list(map(str, row)) for row in mark.exact]}


def plant_from(record: dict[str, Any]) -> Plant:
    if kind := next((key for key in record if key in Plant._kinds), None):
        plant = Plant._kinds[kind]._restore(record[kind], _sample_time(record["dt"]), record["name"])
    else:
        matrices = {key: matrix_from(key, record[key]) for key in MATRIX_NAMES if key in record}
        plant = marked(Plant(**matrices, dt=record["dt"], name=record["name"], labels=record["labels"]), record)
    plant._notes = tuple(map(str, record.get("notes", ())))
    return plant


def marked(plant: Plant, record: dict[str, Any]) -> Plant:
    """Restore the exact realisation of a plant that came from a transfer matrix."""
    if "realises" in record:
        exact = record["realises"] and np.array([[_fraction(text) for text in row] for row in record["realises"]])
        floats = np.block([[dense(plant.A), dense(plant.B)], [dense(plant.C), dense(plant.D)]])
        if exact is not None and not np.array_equal(np.asarray(exact, dtype=float), floats):
            raise ValueError('"realises" does not match A, B, C and D; remove it if you have edited them')
        plant._rounded = Rounded(exact)
    return plant


def _fraction(text: object) -> fmpq:
    if not isinstance(text, str) or not re.fullmatch(r"-?[0-9]+(/[1-9][0-9]*)?", text) or len(text) > MOST_DIGITS:
        raise ValueError('"realises" must hold fractions such as "-1/3"')
    return fmpq(text)
