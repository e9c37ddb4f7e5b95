"""Plants and arrays as JSON data. Python writes the shortest digits that read back as the same float."""

from typing import Any

import numpy as np
import scipy

from .._base import real_array
from ..plant.plant import MATRIX_NAMES, Matrix, Plant

# Saved designs carry these, and hold their plants in the layout below.
DESIGN_FORMAT, DESIGN_VERSION = "sofdesign-design", 1
# A sparse matrix takes memory for each row, however few its entries, so its stated shape is limited.
MOST_ROWS = 10_000_000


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
    matrices = {key: matrix_record(getattr(plant, key)) for key in MATRIX_NAMES if getattr(plant, key) is not None}
    return {"name": plant.name, "dt": plant.dt, "labels": plant._labels} | matrices


def plant_from(record: dict[str, Any]) -> Plant:
    matrices = {key: matrix_from(key, record[key]) for key in MATRIX_NAMES if key in record}
    return Plant(**matrices, dt=record["dt"], name=record["name"], labels=record["labels"])
