"""The Hermite matrix of the closed-loop characteristic polynomial, which is definite just when the loop is stable.

It is quadratic in the polynomial, and the polynomial is affine in a gain confined to one row or one column.
See Henrion, Lofberg, Kocvara and Stingl, "Solving polynomial static output feedback problems with PENBMI" (2005).
"""

import numpy as np

from .._base import Array
from ..analysis.region import Disc, HalfPlane
from ..analysis.spectrum import eigenvalues
from ..plant.loop import Loop
from ..solver import MatrixInequality
from .lyapunov import CONDITION_LIMIT

# Polynomial coefficients of more states than this have lost too many digits to be of use.
MOST_STATES = 30


def applies(basis: Array) -> bool:
    """Say whether every free entry lies in one row or in one column."""
    _, rows, columns = np.nonzero(basis)
    return min(len(set(rows)), len(set(columns))) <= 1


def hermite_form(polynomials: Array) -> Array:
    """Return H with ``sum_ab x_a x_b H[a, b]`` the Hermite matrix of ``x @ polynomials`` (ascending powers).

    Its entries are the coefficients of ``(p(s) p(t) - p(-s) p(-t)) / (2 (s + t))``.
    """
    count, n = polynomials.shape[0], polynomials.shape[1] - 1
    odd = np.add.outer(np.arange(n + 1), np.arange(n + 1)) % 2
    products = np.einsum("ai,bj->abij", polynomials, polynomials) * odd
    form = np.zeros((count, count, n + 1, n + 1))
    for i in range(n):
        form[:, :, i, :n] = products[:, :, i, 1:] - form[:, :, i - 1, 1:]
    form = form[:, :, :n, :n] + form[:, :, :n, :n].swapaxes(0, 1)
    symmetric: Array = (form + form.swapaxes(2, 3)) / 4
    return symmetric


def _factors(poles: Array, guide: HalfPlane | Disc, shift: float) -> tuple[Array, Array]:
    """Return a and b such that ``a w + b`` has a stable root just when its pole is inside the shifted guide."""
    edge = guide.offset + shift
    if isinstance(guide, Disc):
        return edge + (poles - guide.centre), edge - (poles - guide.centre)
    return np.ones_like(poles), edge - poles


def hermite_block(
    closed: Loop, basis: Array, guide: HalfPlane | Disc, shift: float, reference: float
) -> MatrixInequality:
    """Return ``lambda I + S(step) >= 0`` in (step, lambda); S is definite when the excess is below `shift`.

    Frequency is scaled by the poles' mean speed. Then a congruence makes the Hermite matrix of the present poles
    equal to I at the shift `reference`, which must exceed their excess.
    """
    poles = eigenvalues(closed.A)
    a, b = _factors(poles, guide, reference)
    speed = np.exp(np.log(np.abs(b / a)).mean())
    sizes = np.abs(b)

    def polynomial(values: Array, at: float) -> Array:
        product = np.ones(1, dtype=complex)
        for slope, constant, size in zip(*_factors(values, guide, at), sizes, strict=True):
            product = np.convolve(product, [constant / size, speed * slope / size])
        return product.real

    base = polynomial(poles, shift)
    rows = [base]
    for direction in basis:
        feed = 0.0 if closed.D is None else np.trace(direction @ closed.D)
        rows.append(polynomial(eigenvalues(closed.A + closed.B @ direction @ closed.C), shift) - (1 + feed) * base)
    metric = hermite_form(polynomial(poles, reference)[None])[0, 0]
    diagonal = np.sqrt(np.abs(np.diag(metric)))
    values, vectors = np.linalg.eigh(metric / np.outer(diagonal, diagonal))
    T = vectors / np.sqrt(np.maximum(values, CONDITION_LIMIT)) / diagonal[:, None]
    S = T.T @ hermite_form(np.array(rows)) @ T
    if not np.isfinite(S).all():
        raise np.linalg.LinAlgError("the Hermite matrix overflowed")
    S = (S + S.swapaxes(2, 3)) / 2
    return MatrixInequality(S[0, 0], np.concatenate((2 * S[0, 1:], [np.eye(len(T))])), S[1:, 1:])
