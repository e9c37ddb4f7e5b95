"""Turn the matrices found in a file into the arguments of Plant: orient vectors, apply E, and settle dt."""

from typing import Any

import numpy as np
import scipy

from ..plant.plant import _SHAPES, Matrix, dense

# Solving with E loses as many digits as its condition number has; past this, fewer than six are left.
_WORST_CONDITION = 1e10
_SINGULAR = (
    "the descriptor matrix E is singular, or nearly so; eliminate the algebraic states first, "
    "as MATLAB's ss(sys, 'explicit') does"
)


def plant_arguments(found: dict[str, Matrix]) -> dict[str, Any]:
    arguments, sizes = {}, dict[str, int]()
    for key, signals in _SHAPES.items():
        if key not in found:
            continue
        matrix = found[key]
        if key[0] == "D" and matrix.shape in ((), (1,), (1, 1)) and not dense(matrix).any():
            continue  # D = 0 stands for zeros of any shape
        arguments[key] = matrix = _oriented(matrix, *(sizes.get(signal) for signal in signals))
        for signal, size in zip(signals, matrix.shape, strict=True):
            sizes.setdefault(signal, size)
    if "E" in found:
        arguments |= _explicit(_oriented(found["E"], None, None), arguments)
    return arguments | ({"dt": sample_time(found["dt"])} if "dt" in found else {})


def _oriented(matrix: Matrix, rows: int | None, columns: int | None) -> Matrix:
    """Turn a vector if it only fits the other way."""
    matrix = matrix if matrix.ndim == 2 else matrix.reshape(1, -1)

    def fits(shape: tuple[int, int]) -> bool:
        return rows in (None, shape[0]) and columns in (None, shape[1])

    return matrix.T if 1 in matrix.shape and not fits(matrix.shape) and fits(matrix.shape[::-1]) else matrix


def sample_time(value: Matrix) -> float:
    if value.shape not in ((), (1,), (1, 1)):
        raise ValueError(f"the sample time, dt or Ts, must be one number, but has shape {value.shape}")
    dt = float(dense(value).item())
    return True if dt == -1 else dt  # MATLAB's mark for an unspecified period


def _explicit(E: Matrix, matrices: dict[str, Matrix]) -> dict[str, Matrix]:
    """Return A, B and B1 of E dx/dt = A x + B1 w + B u, multiplied by the inverse of E."""
    A = matrices["A"]
    if E.shape != A.shape or A.shape[0] != A.shape[1]:
        raise ValueError(f"the descriptor matrix E has shape {E.shape} and A has {A.shape}; they must be one square")
    driven = {key: matrices[key] for key in ("A", "B", "B1") if key in matrices}
    if any(matrix.shape[0] != A.shape[0] for matrix in driven.values()):
        return {}  # Plant refuses it, and names the matrix
    diagonal = E.diagonal()
    with np.errstate(all="ignore"):  # Plant refuses an overflow
        if (E != 0).sum() == np.count_nonzero(diagonal):
            if not diagonal.all():
                raise ValueError(_SINGULAR)
            return {key: _divided(matrix, diagonal) for key, matrix in driven.items()}
        if scipy.sparse.issparse(A):
            raise ValueError(
                "the descriptor matrix E is not diagonal, so applying it would make this sparse plant dense; "
                "save full(A) if it is small enough, or use a diagonal (lumped) E"
            )
        scale = np.abs(dense(E)).max(axis=1)  # each equation has its own units
        if not scale.all() or not np.linalg.cond(scaled := _divided(dense(E), scale)) <= _WORST_CONDITION:
            raise ValueError(_SINGULAR)
        return {key: np.linalg.solve(scaled, _divided(dense(matrix), scale)) for key, matrix in driven.items()}


def _divided(matrix: Matrix, by_row: Matrix) -> Matrix:
    if not scipy.sparse.issparse(matrix):
        return matrix / by_row[:, None]
    rows = scipy.sparse.csr_array(matrix, copy=True)
    rows.data /= np.repeat(by_row, np.diff(rows.indptr))
    return rows
