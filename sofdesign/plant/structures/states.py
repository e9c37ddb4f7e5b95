"""Coordinates for the states of a dynamic controller."""

from __future__ import annotations

import numpy as np
import scipy

from ..._base import Array
from ..scaling import Units

# Modes whose vectors are nearer to dependent than this cancel each other, and are better left coupled.
MODAL_CONDITION = 1e4
# A pole this much slower than the loop is all but an integrator.
AT_REST = 1e-2


def in_modes(K: Array, units: Units, rest: float) -> Array:
    """Return the same controller with a block for each pole, so that rounding an entry moves one pole by as little.

    Each state is scaled to be as strongly driven as it is read, in these units. Poles near `rest` come last, where a
    goal that needs integrators has them.
    """
    k = len(K) - len(units.controls)
    A, (scale, _) = scipy.linalg.matrix_balance(K[:k, :k], permute=False, separate=True)
    poles, vectors = np.linalg.eig(A)
    order = np.argsort(np.abs(poles - rest) < AT_REST * units.rate, kind="stable")
    modal, basis = scipy.linalg.cdf2rdf(poles[order], vectors[:, order])
    if np.linalg.cond(vectors) > MODAL_CONDITION:
        modal, basis = scipy.linalg.schur(A)
    B, C = np.linalg.solve(basis, K[:k, k:] / scale[:, None]), K[k:, :k] * scale @ basis
    driven, read = (
        np.linalg.norm(B * units.measurements / units.rate, axis=1),
        np.linalg.norm(C / units.controls[:, None], axis=0),
    )
    for i in np.flatnonzero(np.diag(modal, -1)):  # a pair shares its scale
        driven[i : i + 2], read[i : i + 2] = driven[i : i + 2].sum(), read[i : i + 2].sum()
    scale = np.sqrt(np.divide(driven, read, out=np.ones(k), where=(driven > 0) & (read > 0)))
    return np.block([[modal * scale / scale[:, None], B / scale[:, None]], [C * scale, K[k:, k:]]])


def padded(K: Array, order: int, units: Units, dt: float) -> Array:
    """Add stable states that feed nothing back, up to this order, so that the loop behaves as before."""
    missing = max(order + len(units.controls) - len(K), 0)
    poles, K = -units.rate * np.arange(1, missing + 1), np.pad(K, (missing, 0))
    K[:missing, :missing] = np.diag(np.exp(poles) if dt else poles)
    return K
