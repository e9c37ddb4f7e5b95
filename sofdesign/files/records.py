"""Plants and arrays as JSON data. Python writes the shortest digits that read back as the same float."""

import re
from typing import Any

import numpy as np
import scipy
from flint import fmpq

from .._base import real_array
from ..plant.delays import checked_delay
from ..plant.measured import Measured
from ..plant.plant import MATRIX_NAMES, Matrix, Plant, _sample_time, dense
from ..plant.process import Process
from ..plant.rational import Rounded
from ..plant.transfer import System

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
    if isinstance(plant, Process):
        return about | {"process": _process_record(plant)}
    matrices = {key: matrix_record(getattr(plant, key)) for key in MATRIX_NAMES if getattr(plant, key) is not None}
    return about | {"labels": plant._labels} | matrices | _mark_record(plant._rounded)


def _process_record(process: Process) -> dict[str, Any]:
    """Save G and its delays, and not the matrices that follow from them."""
    record: dict[str, Any] = {
        "inputs": list(process._names[0]),
        "outputs": list(process._names[1]),
        "delay": process.delay.tolist(),
    }
    record["two_dof"] = process.two_dof
    if system := process._system:
        return record | dict(zip("ABCD", map(matrix_record, system), strict=True)) | _mark_record(process._mark)
    data = process._data
    assert data is not None
    parts = {"frequencies": data.frequencies, "real": data.response.real, "imaginary": data.response.imag}
    counts: dict[str, Any] = {"unstable": data.unstable, "integrators": data.integrators}
    return record | {key: part.tolist() for key, part in parts.items()} | counts


def _mark_record(mark: Rounded | None) -> dict[str, Any]:
    if mark is None:
        return {}
    return {"realises": None if mark.exact is None else [list(map(str, row)) for row in mark.exact]}


def plant_from(record: dict[str, Any]) -> Plant:
    if "process" in record:
        plant: Plant = _process_from(record["process"], _sample_time(record["dt"]), record["name"])
    else:
        matrices = {key: matrix_from(key, record[key]) for key in MATRIX_NAMES if key in record}
        plant = marked(Plant(**matrices, dt=record["dt"], name=record["name"], labels=record["labels"]), record)
    plant._notes = tuple(map(str, record.get("notes", ())))
    return plant


def _process_from(record: dict[str, Any], dt: float, name: str | None) -> Process:
    inputs, outputs = (list(map(str, record[key])) for key in ("inputs", "outputs"))
    shape, mark = (len(outputs), len(inputs)), None
    source: System | Measured
    if "frequencies" in record:
        response = real_array("real", record["real"]) + 1j * real_array("imaginary", record["imaginary"])
        source = Measured(
            record["frequencies"], response.reshape(-1, *shape), dt, record["unstable"], record["integrators"]
        )
    elif record["A"] == []:
        source = System.split(real_array("D", record["D"]).reshape(shape), 0)
    else:
        G = marked(Plant(*(matrix_from(key, record[key]) for key in "ABCD")), record)
        source, mark = System(G.A, G.B, G.C, G.D.reshape(shape)), G._rounded
    return Process._of(
        source,
        mark,
        checked_delay(record["delay"], shape, dt),
        dt,
        name,
        (inputs, outputs),
        bool(record.get("two_dof")),
    )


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
