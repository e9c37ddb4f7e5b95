"""K for a controller that a user's function returns, with entries that change smoothly with its coefficients.

Entries of one column, or else of one row, share their denominators' common factors, so an integrator is not repeated.
A pole at rest that a zero cancels is dropped, since python-control's algebra leaves such pairs behind.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ..._base import Array, real_array
from ..plant import require_sampled_alike
from ..transfer import System

# A coefficient is zero when it is this share of the terms that it sums, and one polynomial divides another when the
# remainder is that share.
CANCELLED, DIVIDES = 1e-13, 1e-10

Fraction = tuple[Array, Array, int]  # numerator, monic denominator and the number of further poles at rest


def realised(answer: Any, shape: tuple[int, int], dt: float) -> Array:
    """Return ``[[Ac, Bc], [Cc, Dc]]`` for a system, a matrix, or nested lists of numbers and transfer functions."""
    if hasattr(answer, "input_labels"):
        require_sampled_alike("it", answer.dt, dt)
        _require_shape((answer.noutputs, answer.ninputs), shape)
    if hasattr(answer, "A"):
        return System(*(real_array("it", getattr(answer, key)) for key in "ABCD")).joined()
    if hasattr(answer, "den"):
        pairs = [list(zip(*rows, strict=True)) for rows in zip(answer.num, answer.den, strict=True)]
    else:
        rows = [row if isinstance(row, list | tuple | np.ndarray) else [row] for row in _listed(answer)]
        rows = [[entry for (entry,) in rows]] if shape[0] == 1 and {len(row) for row in rows} == {1} else rows
        _require_shape((len(rows), *{len(row) for row in rows}), shape)
        pairs = [[_pair(entry, dt) for entry in row] for row in rows]
    entries = [[_fraction(*pair, bool(dt)) for pair in row] for row in pairs]
    by_columns, by_rows = _shared(list(map(list, zip(*entries, strict=True)))), _shared(entries).T
    K = by_columns if len(by_columns) <= len(by_rows) else by_rows
    K[np.diag_indices(len(K) - shape[0])] += bool(dt)
    return K


def _listed(answer: Any) -> list[Any]:
    answer = answer.tolist() if isinstance(answer, np.ndarray) else answer
    return list(answer) if isinstance(answer, list | tuple) else [answer]


def _require_shape(found: tuple[int, ...], shape: tuple[int, int]) -> None:
    if found != shape:
        raise ValueError(f"it has the shape {found}, but the plant needs {shape}: its controls by its measurements")


def _pair(entry: Any, dt: float) -> tuple[Any, Any]:
    if not hasattr(entry, "den"):
        if np.ndim(entry) or entry is None or hasattr(entry, "input_labels"):
            raise TypeError(
                f"it must be a python-control system, or hold numbers and transfer functions, not {entry!r}"
            )
        return [entry], [1.0]
    require_sampled_alike("it", entry.dt, dt)
    _require_shape((entry.noutputs, entry.ninputs), (1, 1))
    return entry.num[0][0], entry.den[0][0]


def _fraction(numerator: Any, denominator: Any, discrete: bool) -> Fraction:
    top, bottom = (np.trim_zeros(real_array("it", each), "f") for each in (numerator, denominator))
    if len(top) > len(bottom):
        raise ValueError("it is improper, with more zeros than poles; add a filter, as in s / (Tf s + 1)")
    if not len(top):
        return np.zeros(1), np.ones(1), 0
    top, bottom = (_about_one(each) if discrete else each for each in (top / bottom[0], bottom / bottom[0]))
    zeros, poles = (len(each) - len(np.trim_zeros(each, "b")) for each in (top, bottom))
    return top[: len(top) - min(zeros, poles)], bottom[: len(bottom) - poles], max(poles - zeros, 0)


def _about_one(polynomial: Array) -> Array:
    """Return the coefficients in z - 1."""
    powers = np.arange(len(polynomial))[::-1]
    binomials = scipy.special.comb(powers, powers[:, None])
    return _denoised(binomials @ polynomial, binomials @ np.abs(polynomial))


def _denoised(sums: Array, terms: Array) -> Array:
    return np.where(np.abs(sums) > CANCELLED * terms, sums, 0.0)


def _quotient(dividend: Array, divisor: Array) -> Array | None:
    if len(divisor) > len(dividend):
        return None
    quotient = np.polydiv(dividend, divisor)[0]
    rest = np.abs(np.convolve(quotient, divisor) - dividend)
    return quotient if (rest <= DIVIDES * np.convolve(np.abs(quotient), np.abs(divisor))).all() else None


def _shared(groups: list[list[Fraction]]) -> Array:
    """Realise each group as one input with several outputs, in companion form."""
    As, Bs, Cs, Ds = zip(*map(_companion, groups), strict=True)
    return System(scipy.linalg.block_diag(*As), scipy.linalg.block_diag(*Bs), np.hstack(Cs), np.hstack(Ds)).joined()


def _companion(group: list[Fraction]) -> System:
    common, rests, tops = np.ones(1), max(rest for _, _, rest in group), dict[int, Array]()
    for i in sorted(range(len(group)), key=lambda i: -len(group[i][1])):
        top, bottom, _ = group[i]
        if (factor := _quotient(common, bottom)) is None:
            factor, common = common, np.convolve(common, bottom)
            tops = {j: np.convolve(each, bottom) for j, each in tops.items()}
        tops[i] = np.convolve(top, factor)
    common = np.pad(common, (0, rests))
    n, rows = len(common) - 1, np.zeros((len(group), len(common)))
    for i, top in tops.items():
        end = len(common) - rests + group[i][2]
        rows[i, end - len(top) : end] = top
    A, through = np.eye(n, k=-1), rows[:, :1] * common[1:]
    A[:1] = -common[1:]
    return System(A, np.eye(n, 1), _denoised(rows[:, 1:] - through, np.abs(through)), rows[:, :1])
