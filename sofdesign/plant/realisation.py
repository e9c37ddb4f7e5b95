"""State-space matrices for a python-control system, the same with or without slycot.

A transfer matrix is realised entry by entry, in rational arithmetic. That repeats every pole that entries share, and
a repeated unstable pole could never be moved, so the copies are removed. A pole that a zero cancels stays, hidden.
"""

from functools import reduce
from typing import Any

import numpy as np
import scipy
from flint import fmpq, fmpq_poly

from .._base import Array, real_array, require_memory
from .copies import not_decaying, without_copies
from .rational import Rounded, entries, matrix, rationals, rounded

# Copies are removed exactly from a realisation of up to this order.
MOST_EXACT_ORDER = 60
# A rational entry takes the memory of about this many floats.
RATIONAL_SIZE = 8


def state_space(sys: Any) -> tuple[Array, int, Rounded | None]:
    """Return ``[[A, B], [C, D]]``, the number of states, and the matrix's mark if it is not the system's own data."""
    if hasattr(sys, "input_labels") and hasattr(sys, "A"):
        A, B, C, D = (real_array(key, getattr(sys, key)) for key in "ABCD")
        return np.block([[A, B], [C, D]]), len(A), None
    if not hasattr(sys, "input_labels") or not hasattr(sys, "den"):
        raise TypeError(f"sys must be a python-control StateSpace or TransferFunction, not {type(sys).__name__}")
    poles = sum(len(entry) - 1 for row in sys.den for entry in row)
    require_memory(RATIONAL_SIZE * poles**2, f"a transfer function with {poles:,} poles", "give it in state space")
    # Fast sampling crowds the poles around z = 1, so a discrete system is realised in z - 1.
    shift, shape = int(bool(sys.dt)), (sys.noutputs, sys.ninputs)
    fractions = {
        (i, j): _fraction(sys.num[i][j], sys.den[i][j], f"entry ({i}, {j}) of sys", shift) for i, j in np.ndindex(shape)
    }
    denominators = [denominator for _, denominator in fractions.values() if denominator.degree()]
    system, known = _entry_by_entry(fractions, shape, shift), True
    n = len(system) - shape[0]
    if len(denominators) > 1:
        floats, roots = (
            system.astype(float),
            [np.linalg.eigvals(_entry(0 * each, each, shift)[:-1, :-1].astype(float)) for each in denominators],
        )
        delayed = bool(shift) and any(np.count_nonzero(each == -1) > 1 for each in roots)
        only = not_decaying(np.concatenate(roots)) if delayed else None
        A, B, C = without_copies(floats[:n, :n], floats[:n, n:], floats[n:, :n], roots, only)
        if n <= MOST_EXACT_ORDER:
            system = _minimal(system, n, denominators)
        if len(A) < len(system) - shape[0]:
            system, known = rationals(np.block([[A, B], [C, floats[n:, n:]]])), False
        n = len(system) - shape[0]
    system[np.arange(n), np.arange(n)] += shift
    floats, mark = rounded(system)
    return floats, n, mark if known else Rounded(None)


def _fraction(numerator: Array, denominator: Array, name: str, shift: int) -> tuple[fmpq_poly, fmpq_poly]:
    top, bottom = (
        fmpq_poly(rationals(real_array(name, p))[::-1].tolist())(fmpq_poly([shift, 1]))
        for p in (numerator, denominator)
    )
    if top.degree() > bottom.degree():
        raise ValueError(f"{name} is improper, with more zeros than poles; add a fast pole to make it proper")
    return top / bottom[bottom.degree()], bottom / bottom[bottom.degree()]


@np.errstate(invalid="ignore")  # SciPy also casts the powers to integers, which may overflow unused
def _companion(polynomial: fmpq_poly) -> tuple[Array, Array]:
    """Return a monic polynomial's companion matrix, balanced by powers of two, and those powers."""
    A = rationals(np.eye(polynomial.degree(), k=-1))
    A[0] = (-polynomial).coeffs()[-2::-1]
    scale = rationals(scipy.linalg.matrix_balance(A.astype(float), permute=False, separate=True)[1][0])
    return A * scale / scale[:, None], scale


def _entry(top: fmpq_poly, bottom: fmpq_poly, shift: int) -> Array:
    """Realise one entry. Poles at z = 0 form a shift register, since rounding would scatter them in a companion."""
    n, unshift = bottom.degree(), fmpq_poly([-shift, 1])
    samples = shift * next(k for k, coefficient in enumerate(bottom(unshift).coeffs()) if coefficient)
    bottom //= fmpq_poly([shift, 1]) ** samples
    (taps, rest), order = divmod(top, bottom), bottom.degree()
    system = np.full((n + 1, n + 1), fmpq(), dtype=object)
    line = [n, *range(order, n)]  # the input, and its past values
    system[line[1:], line[:-1]], system[line[1:], line[1:]] = fmpq(1), fmpq(-1)
    taps = taps(unshift)
    system[n, line] = [taps[samples - k] for k in range(samples + 1)]
    if order:
        system[:order, :order], scale = _companion(bottom)
        system[0, line[-1]], system[n, :order] = 1 / scale[0], scale * [rest[k] for k in reversed(range(order))]
    return system


def _entry_by_entry(
    fractions: dict[tuple[int, int], tuple[fmpq_poly, fmpq_poly]], shape: tuple[int, int], shift: int
) -> Array:
    n, start = sum(bottom.degree() for _, bottom in fractions.values()), 0
    system = np.full((n + shape[0], n + shape[1]), fmpq(), dtype=object)
    for (i, j), (top, bottom) in fractions.items():
        own = range(start, start + bottom.degree())
        system[np.ix_([*own, n + i], [*own, n + j])], start = _entry(top, bottom, shift), own.stop
    return system


def _minimal(system: Array, n: int, denominators: list[fmpq_poly]) -> Array:
    """Drop the states that repeat others, but keep every pole as often as one entry has it."""
    common = reduce(lambda a, b: a * b // a.gcd(b), denominators)
    if common.degree() == n:
        return system
    for _ in range(2):  # the reachable part, and then the same of its dual
        system, n = _reachable(system, n)
        system = system.T
    hidden = common // common.gcd(matrix(system[:n, :n]).charpoly())
    if order := hidden.degree():
        system = rationals(np.pad(system, (order, 0)))
        system[:order, :order] = _companion(hidden)[0]
    return system


def _reachable(system: Array, n: int) -> tuple[Array, int]:
    """Keep as many states as the inputs reach; the others are combinations of them."""
    A, basis, rank = matrix(system[:n, :n].T), matrix(system[:n, n:].T), -1
    newest = basis
    while True:
        reduced, found = basis.rref()
        if found == rank:
            break
        rank, newest = found, newest * A
        basis = matrix(np.vstack((entries(basis), entries(newest))))
    rows = entries(reduced)[:rank]
    kept = [*(int(np.flatnonzero(row)[0]) for row in rows), *range(n, len(system))]
    return np.hstack((entries(matrix(system[kept, :n]) * matrix(rows.T)), system[kept, n:])), rank
