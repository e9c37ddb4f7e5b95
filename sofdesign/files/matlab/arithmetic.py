"""The operators and functions that MATLAB-style text may use, with MATLAB's meaning."""

from typing import Any

import numpy as np
import scipy

from ..limits import Allowance

Value = Any  # a float, or an array with two dimensions

_OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ENTRYWISE: dict[str, Any] = {name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "abs")}
_FILLED: dict[str, Any] = {"eye": lambda shape: np.eye(*shape), "zeros": np.zeros, "ones": np.ones}
FUNCTIONS = (*_FILLED, "diag", "blkdiag", "size", "length", *_ENTRYWISE)
_PRODUCTS_PER_ENTRY = 100  # multiplications that take about as long as making one entry


def operate(operator: str, left: Value, right: Value, allowance: Allowance) -> Value:
    left, right = np.atleast_2d(left, right)
    if operator == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"matrices of shapes {left.shape} and {right.shape} cannot be multiplied")
        allowance.entries(len(left), right.shape[1], 1 + len(right) // _PRODUCTS_PER_ENTRY)
        return _finite(left @ right)
    if (operator in ("/", "^") and right.size != 1) or (operator == "^" and left.size != 1):
        raise ValueError(f"{operator} is supported for numbers, not matrices; write out the result")
    if any(1 not in sizes and sizes[0] != sizes[1] for sizes in zip(left.shape, right.shape, strict=True)):
        raise ValueError(f"matrices of shapes {left.shape} and {right.shape} cannot be combined by {operator}")
    allowance.entries(*np.broadcast_shapes(left.shape, right.shape))
    return _finite(_OPERATORS[operator[-1]](left, right))


def call(name: str, arguments: list[Value], allowance: Allowance) -> Value:
    matrices = [np.atleast_2d(argument) for argument in arguments]
    match name, matrices:
        case _, [_, *_] if name in _FILLED:
            sizes = [float(size) for matrix in matrices for size in matrix.flat[:3]]
            if len(sizes) not in (1, 2) or any(size < 0 or size % 1 for size in sizes):
                raise ValueError(f"{name} takes one or two whole numbers")
            allowance.entries(*(shape := (int(sizes[0]), int(sizes[-1]))))
            return _FILLED[name](shape)
        case _, [matrix] if name in _ENTRYWISE:
            allowance.entries(matrix.size)
            return _finite(_ENTRYWISE[name](matrix))
        case "diag", [matrix] if 1 in matrix.shape:
            allowance.entries(matrix.size, matrix.size)
            return np.diag(matrix.ravel())
        case "diag", [matrix]:
            return np.diag(matrix)[:, None]
        case "blkdiag", [_, *_]:
            allowance.entries(*(sum(matrix.shape[axis] for matrix in matrices) for axis in (0, 1)))
            return scipy.linalg.block_diag(*matrices)
        case "size", [matrix]:
            return np.array([matrix.shape], dtype=float)
        case "size", [matrix, axis] if axis.size == 1 and axis.item() in (1, 2):
            return float(matrix.shape[int(axis.item()) - 1])
        case "length", [matrix]:
            return float(max(matrix.shape) if matrix.size else 0)
    raise ValueError(f"{name} is not supported with these arguments")


def join(parts: list[Value], axis: int, allowance: Allowance) -> Value:
    """Put matrices under (axis 0) or beside (axis 1) each other. Empty ones take no room."""
    if axis == 1 and parts and all(isinstance(part, float) for part in parts):
        return np.array([parts])
    blocks = [np.atleast_2d(part) for part in parts if np.size(part)]
    if len({block.shape[1 - axis] for block in blocks}) > 1:
        raise ValueError("blocks that stand side by side must have the same number of rows")
    allowance.entries(sum(block.size for block in blocks))
    return np.concatenate(blocks, axis) if blocks else np.zeros((0, 0))


def _finite(result: Value) -> Value:
    if not np.isfinite(result).all():
        raise ValueError("the result is infinite, undefined or complex")
    return float(result.item()) if result.size == 1 else result
