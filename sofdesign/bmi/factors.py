"""Find matrices U(x) and V(x), both linear in x, whose product is the quadratic part of a matrix expression."""

from typing import Any

import numpy as np

from .._base import Array
from ..solver.conic.program import RANK_TOLERANCE
from .polynomials import Expander, Polynomial, degree, kind

# The coefficients of U and V, with shapes (n, rows, r) and (n, r, columns).
Pair = tuple[Array, Array]


class _NoFactorsError(Exception):
    """The expression does something to a product that no constant matrices on its two sides can do."""


def symmetric_factors(expression: Any, expand: Expander) -> Pair | None:
    """Return U and V of least inner size, with U V equal to the quadratic part up to a skew matrix; or None."""
    try:
        pairs = _pairs(expression, expand)
    except _NoFactorsError:
        return None
    # A term may be transposed freely. With the factor of more unknowns on the left, U V and V'U' merge.
    pairs = [(U, V) if _order(U) >= _order(V) else _transposed((U, V)) for U, V in pairs]
    pairs = [(U / size, V * size) for U, V in pairs if (size := np.abs(U).max())]
    if not pairs:
        return None
    pair = np.concatenate([U for U, _ in pairs], axis=2), np.concatenate([V for _, V in pairs], axis=1)
    return _transposed(_compressed(_transposed(_compressed(pair))))


def _order(factor: Array) -> tuple[int, list[int]]:
    used = np.flatnonzero(factor.any(axis=(1, 2)))
    return len(used), used.tolist()


def _transposed(pair: Pair) -> Pair:
    return pair[1].swapaxes(1, 2), pair[0].swapaxes(1, 2)


def _compressed(pair: Pair) -> Pair:
    """Drop the inner directions that U(x) sends to zero for every x."""
    U, V = pair
    _, values, vectors = np.linalg.svd(U.reshape(-1, U.shape[2]), full_matrices=False)
    basis = vectors[: max(1, int(np.sum(values > RANK_TOLERANCE * values[0])))]
    return (U @ basis.T, basis @ V) if len(basis) < U.shape[2] else pair


def _pairs(expression: Any, expand: Expander) -> list[Pair]:
    """Write the quadratic part as a sum of products."""
    expression = expand.original(expression)
    if degree(expand(expression)) < 2:
        return []
    name, args = kind(expression), expression.args
    if expression.ndim != 2 or any(arg.ndim == 1 for arg in args):
        raise _NoFactorsError
    if name == "AddExpression" and all(arg.shape == expression.shape or degree(expand(arg)) < 2 for arg in args):
        return [pair for arg in args for pair in _pairs(arg, expand)]
    if name == "NegExpression":
        return [(-U, V) for U, V in _pairs(args[0], expand)]
    if name == "transpose" and expression.axes is None:
        return [_transposed(pair) for pair in _pairs(args[0], expand)]
    if name == "reshape" and args[0].shape == expression.shape:
        return _pairs(args[0], expand)
    if name == "DivExpression":
        return [(U / _scalar(expand(args[1]))[()], V) for U, V in _pairs(args[0], expand)]
    if name in ("Hstack", "Vstack"):
        return _stacked(expression, expand, axis=int(name == "Hstack"))
    if name == "MulExpression" and all(arg.ndim == 2 for arg in args):
        return _product(args[0], expand(args[0]), args[1], expand(args[1]), expand)
    if name == "multiply":
        scalar, matrix = args if _is_scalar(expand(args[0])) else args[::-1]
        if matrix.shape == expression.shape and degree(expand(scalar)) < 2:
            identity = {m: c * np.eye(matrix.shape[1]) for m, c in _scalar(expand(scalar)).items()}
            return _product(matrix, expand(matrix), scalar, identity, expand)
    raise _NoFactorsError


def _product(first: Any, left: Polynomial, second: Any, right: Polynomial, expand: Expander) -> list[Pair]:
    if degree(left) + degree(right) > 2:  # the terms of higher degree vanish, or expanding would have failed
        raise _NoFactorsError
    if degree(left) == 0:
        return [(left[()] @ U, V) for U, V in _pairs(second, expand)]
    if degree(right) == 0:
        return [(U, V @ right[()]) for U, V in _pairs(first, expand)]
    U, V = (
        np.array([side.get((k,), np.zeros_like(side[()])) for k in range(len(expand.unknowns))])
        for side in (left, right)
    )
    return [(U, V)]


def _stacked(expression: Any, expand: Expander, axis: int) -> list[Pair]:
    pairs, start, identity = [], 0, np.eye(expression.shape[axis])
    for arg in expression.args:
        place = identity[start : start + (arg.shape[axis] if arg.ndim else 1)]
        pairs += [(U, V @ place) if axis else (place.T @ U, V) for U, V in _pairs(arg, expand)]
        start += len(place)
    return pairs


def _is_scalar(polynomial: Polynomial) -> bool:
    return all((c == c.flat[0]).all() for c in polynomial.values())


def _scalar(polynomial: Polynomial) -> Polynomial:
    """Return the one entry that a broadcast scalar repeats."""
    if not _is_scalar(polynomial):
        raise _NoFactorsError
    return {m: np.asarray(c.flat[0]) for m, c in polynomial.items()}
