"""The operators and functions that MATLAB-style text may use, with MATLAB's meaning."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from ..limits import Allowance

Value = Any  # a float, or an array with two dimensions; a logical value is always an array

_OPERATORS: dict[str, Any] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_AS_IN_NUMPY = "sqrt exp log log10 sin cos tan sinh cosh tanh abs sign floor ceil deg2rad rad2deg"
_ENTRYWISE: dict[str, Any] = {name: getattr(np, name) for name in _AS_IN_NUMPY.split()}
_ENTRYWISE |= {"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan}
_ENTRYWISE |= {"sind": scipy.special.sindg, "cosd": scipy.special.cosdg, "tand": scipy.special.tandg}
_ENTRYWISE |= dict.fromkeys(("double", "full", "real"), np.positive)
_ENTRYWISE["logical"] = lambda matrix: matrix != 0
_REARRANGING: dict[str, Any] = {
    "transpose": np.transpose,
    "fliplr": np.fliplr,
    "flipud": np.flipud,
    "tril": np.tril,
    "triu": np.triu,
}
_FILLED: dict[str, Any] = {"eye": lambda shape: np.eye(*shape), "zeros": np.zeros, "ones": np.ones}
_FILLED |= {"true": lambda shape: np.ones(shape, bool), "false": lambda shape: np.zeros(shape, bool)}
_KEEP_LOGICAL = {*_REARRANGING, "diag", "repmat", "reshape", "horzcat", "vertcat", "toeplitz"}
_OTHERS = "diag blkdiag size length numel inv expm kron repmat reshape horzcat vertcat conv poly linspace toeplitz"
FUNCTIONS = {*_FILLED, *_ENTRYWISE, *_REARRANGING, *_OTHERS.split()}
# A matrix is singular if, with its rows and columns scaled, its condition number passes this.
_SINGULAR = 1e14
_MOST_POWER = 1000
_PRODUCTS_PER_ENTRY = 100  # multiplications that take about as long as making one entry


def operate(operator: str, left: Value, right: Value, allowance: Allowance) -> Value:
    left, right = numbers(left), numbers(right)
    if operator == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != right.shape[0]:
            raise ValueError(f"matrices of shapes {left.shape} and {right.shape} cannot be multiplied")
        allowance.entries(len(left), right.shape[1], 1 + len(right) // _PRODUCTS_PER_ENTRY)
        return _finite(left @ right)
    if operator == ".\\" or (operator == "\\" and left.size == 1):
        return operate("./", right, left, allowance)
    if operator == "\\" or (operator == "/" and right.size != 1):
        return _finite(_solved(left, right, allowance) if operator == "\\" else _solved(right.T, left.T, allowance).T)
    if operator == "^" and (left.size != 1 or right.size != 1):
        if right.size != 1 or right.item() % 1 or abs(right.item()) > _MOST_POWER or len(left) != left.shape[1]:
            raise ValueError("^ is supported for numbers, and for whole powers of a square matrix")
        allowance.entries(left.size, 20 + len(left) // 5)
        base = left if right.item() >= 0 else _solved(left, np.eye(len(left)), allowance)
        return _finite(np.linalg.matrix_power(base, int(abs(right.item()))))
    if any(1 not in sizes and sizes[0] != sizes[1] for sizes in zip(left.shape, right.shape, strict=True)):
        raise ValueError(f"matrices of shapes {left.shape} and {right.shape} cannot be combined by {operator}")
    allowance.entries(*np.broadcast_shapes(left.shape, right.shape))
    return _finite(_OPERATORS[operator[-1]](left, right))


def numbers(value: Value) -> Value:
    return np.atleast_2d(np.asarray(value, dtype=float))


def _is_mask(value: Value) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == bool


def _unmasked(places: list[Value | None]) -> list[Value | None]:
    """Turn each logical subscript into the places where it is true: a row for a row, and else a column."""
    return [
        (np.flatnonzero(at.T) + 1.0).reshape((1, -1) if len(at) == 1 else (-1, 1))
        if at is not None and _is_mask(at)
        else at
        for at in places
    ]


def _solved(A: Value, B: Value, allowance: Allowance) -> Value:
    if A.shape != (len(B), len(B)) or not A.size:
        raise ValueError(f"dividing needs a square matrix of the right order, not the shapes {A.shape} and {B.shape}")
    allowance.entries(len(A), len(A) + B.shape[1], 1 + len(A) // 10)
    rows = A / np.abs(A).max(axis=1, keepdims=True)
    if not np.isfinite(scaled := rows / np.abs(rows).max(axis=0)).all() or np.linalg.cond(scaled) > _SINGULAR:
        raise ValueError("the matrix is singular")
    return np.linalg.solve(A, B)


def _whole(values: Value, least: int, what: str) -> Value:
    given = np.asarray(values, dtype=float)
    if (given % 1).any() or not ((least <= given) & (given < 2**40)).all():
        raise ValueError(f"{what} must be a whole number of at least {least}")
    return given.astype(int)


def stepped(parts: list[Value], allowance: Allowance) -> Value:
    """Return first:last or first:step:last."""
    if (
        len(parts) > 3
        or any(np.size(part) != 1 for part in parts)
        or not np.isfinite([np.ravel(x) for x in parts]).all()
    ):
        raise ValueError("a range is first:last or first:step:last, with numbers")
    first, *steps, last = (float(np.ravel(part)[0]) for part in parts)
    step = steps[0] if steps else 1.0
    count = int(min(max(np.floor((last - first) / step * (1 + 4e-16) + 1e-12) + 1, 0), 2**40)) if step else 0
    allowance.entries(count)
    return (first + step * np.arange(count))[None]


def _subscripts(places: list[Value | None], sizes: tuple[int, ...]) -> list[Value]:
    pairs = zip(places, sizes, strict=True)
    return [np.arange(size) if at is None else _whole(np.ravel(at, "F"), 1, "a subscript") - 1 for at, size in pairs]


def indexed(matrix: Value, places: list[Value | None], allowance: Allowance) -> Value:
    places, sizes = _unmasked(places), matrix.shape if len(places) == 2 else (matrix.size,)
    at = _subscripts(places, sizes)
    if any(each.max(initial=-1) >= size for each, size in zip(at, sizes, strict=True)):
        raise ValueError(f"a subscript is beyond a matrix of shape {matrix.shape}")
    allowance.entries(*map(len, at))
    if len(at) == 2:
        return _finite(matrix[np.ix_(*at)])
    shape = (-1, 1) if places[0] is None else np.atleast_2d(places[0]).shape
    if places[0] is not None and 1 in shape and 1 in matrix.shape and matrix.size > 1:  # a vector keeps its direction
        shape = (1, -1) if len(matrix) == 1 else (-1, 1)
    return _finite(matrix.ravel("F")[at[0]].reshape(shape, order="F"))


def placed(matrix: Value, places: list[Value | None], value: Value, allowance: Allowance) -> Value:
    """Return a matrix with some entries replaced, grown as far as they need; or with rows or columns deleted."""
    places, value = _unmasked(places), np.atleast_2d(value)
    if _is_mask(matrix) and value.size and not _is_mask(value):
        raise ValueError("MATLAB and Octave disagree on putting a number into a logical matrix; write true or false")
    if len(places) == 1 and (1 in matrix.shape or not matrix.size) and places[0] is not None:
        column = matrix.shape[1] == 1 and len(matrix) > 1
        other = 1.0 if value.size else None
        places, value = (
            [places[0], other] if column else [other, places[0]],
            value.reshape(-1, 1, order="F") if value.size else value,
        )
    if len(places) == 1:
        flat = placed(matrix.reshape(-1, 1, order="F"), [places[0], 1.0], value.reshape(-1, 1, order="F"), allowance)
        if np.size(flat) != matrix.size:
            raise ValueError("a single subscript cannot change the size of a matrix")
        return np.reshape(flat, matrix.shape, order="F")
    if value.shape == (0, 0) and sum(at is None for at in places) == 1:
        axis, (rows, columns) = int(places[0] is None), _subscripts(places, matrix.shape)
        indexed(matrix, places, allowance)
        allowance.entries(matrix.size)
        return np.delete(matrix, columns if axis else rows, axis)
    rows, columns = _subscripts(places, matrix.shape if matrix.size else _free_shape(places, value))
    shape = (len(rows), len(columns))
    if value.size != 1 and value.shape != shape and not (1 in shape and 1 in value.shape and value.size == max(shape)):
        raise ValueError(f"a matrix of shape {value.shape} does not fit in {shape[0]} by {shape[1]} entries")
    grown = [max(size, int(at.max(initial=-1)) + 1) for size, at in zip(matrix.shape, (rows, columns), strict=True)]
    allowance.entries(*grown)
    allowance.entries(*shape)
    result = np.zeros(grown, matrix.dtype if matrix.size else value.dtype)
    result[: len(matrix), : matrix.shape[1]] = matrix
    result[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)
    return result


def _free_shape(places: list[Value | None], value: Value) -> tuple[int, ...]:
    """Return how far a colon reaches in an empty matrix: as far as the value needs."""
    one_line = any(at is not None and np.size(at) == 1 for at in places)
    return (value.size, value.size) if one_line else value.shape


def call(name: str, read: Callable[[], list[Any]], allowance: Allowance) -> Value:
    if name not in FUNCTIONS:
        raise ValueError(f"{name}(...) is not supported")
    arguments = read()
    if not all(isinstance(each, float | np.ndarray) for each in arguments):
        raise ValueError(f"{name} is supported for numbers and matrices")
    matrices = [np.atleast_2d(each) if name in _KEEP_LOGICAL else numbers(each) for each in arguments]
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
        case "diag", [matrix, offset] if 1 in matrix.shape and offset.size == 1:
            k = int(_whole(abs(offset.item()), 0, "an offset") * np.sign(offset.item()))
            allowance.entries(matrix.size + abs(k), matrix.size + abs(k))
            return np.diag(matrix.ravel(), k)
        case _, [matrix] if name in _REARRANGING:
            allowance.entries(matrix.size)
            return _REARRANGING[name](matrix)
        case "inv", [matrix]:
            return _finite(
                _solved(matrix, np.eye(len(matrix)) if len(matrix) == matrix.shape[1] else matrix[:0], allowance)
            )
        case "expm", [matrix] if len(matrix) == matrix.shape[1] and np.abs(matrix).sum() < _SINGULAR:
            allowance.entries(matrix.size, 20 + len(matrix) // 5)
            return _finite(scipy.linalg.expm(matrix))
        case "kron", [left, right]:
            allowance.entries(len(left) * len(right), left.shape[1] * right.shape[1])
            return _finite(np.kron(left, right))
        case "repmat" | "reshape", [matrix, *sizes] if sum(size.size for size in sizes) in (1, 2):
            counts = _whole(np.concatenate([size.ravel() for size in sizes]), 0, "a size").tolist()
            if name == "reshape":
                return matrix.reshape(
                    [-1 if not size.size else counts.pop(0) for size in sizes] if len(sizes) == 2 else (counts * 2)[:2],
                    order="F",
                )
            allowance.entries(len(matrix) * counts[0], matrix.shape[1] * counts[-1])
            return np.tile(matrix, (counts[0], counts[-1]))
        case "horzcat" | "vertcat", _:
            return join(matrices, int(name == "horzcat"), allowance)
        case "conv", [one, other] if len(one) == len(other) == 1 and one.size and other.size:
            allowance.entries(one.size + other.size, 1 + min(one.size, other.size) // _PRODUCTS_PER_ENTRY)
            return _finite(np.convolve(one[0], other[0])[None])
        case "poly", [roots] if min(roots.shape) < 2:
            allowance.entries(roots.size, roots.size)
            return _finite(np.atleast_2d(np.poly(roots.ravel())))
        case "linspace", [first, last, count] if first.size == last.size == count.size == 1:
            allowance.entries(points := int(_whole(count.item(), 2, "a count")))
            return _finite(np.linspace(first.item(), last.item(), points)[None])
        case "toeplitz", [line] if 1 in line.shape:
            allowance.entries(line.size, line.size)
            return scipy.linalg.toeplitz(line.ravel())
        case "numel", [matrix]:
            return float(matrix.size)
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
    return float(result.item()) if result.size == 1 and not _is_mask(result) else result
