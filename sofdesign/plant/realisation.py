"""State-space matrices for a python-control system, the same with or without slycot.

A transfer matrix is realised entry by entry, which repeats every pole that entries share. A repeated unstable
pole could never be moved, so the copies are removed. A pole that a zero cancels stays, hidden as it is.
"""

from fractions import Fraction
from typing import Any, cast

import numpy as np
import scipy
from scipy.sparse.csgraph import connected_components

from .._base import Array, real_array

# Poles this close, relative to their size, are reduced together: rounding splits a sixfold root by 0.2 %.
CLUSTER_WIDTH = 1e-2
# Poles below this share of the largest count as one cluster at the origin.
ORIGIN_WIDTH = 1e-7
# A direction reached or seen this weakly, relative to its cluster, is a copy that only rounding tells apart.
# The finer tolerances are tried when a coarser one would change the response by more than that share.
COPY_TOLERANCES, RESPONSE_TOLERANCE = (1e-8, 1e-10, 1e-12, 1e-14, 0.0), 1e-6

Triple = tuple[Array, Array, Array]


def state_space(sys: Any) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D."""
    if hasattr(sys, "input_labels") and hasattr(sys, "A"):
        return real_array("A", sys.A), real_array("B", sys.B), real_array("C", sys.C), real_array("D", sys.D)
    if not hasattr(sys, "input_labels") or not hasattr(sys, "den"):
        raise TypeError(f"sys must be a python-control StateSpace or TransferFunction, not {type(sys).__name__}")
    outputs, inputs = sys.noutputs, sys.ninputs
    # Fast sampling crowds the poles around z = 1, so a discrete transfer matrix is realised in z - 1.
    shifted = bool(sys.dt) and outputs * inputs > 1
    blocks, columns, rows, D = [], [], [], np.zeros((outputs, inputs))
    for i, j in np.ndindex(outputs, inputs):
        A, b, c, D[i, j] = _companion(sys.num[i][j], sys.den[i][j], f"entry ({i}, {j}) of sys", shifted)
        if len(A):
            blocks.append(A)
            columns.append(np.outer(b, np.eye(inputs)[j]))
            rows.append(np.outer(np.eye(outputs)[i], c))
    if not blocks:
        return np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), D
    A, B, C = scipy.linalg.block_diag(*blocks), np.vstack(columns), np.hstack(rows)
    if len(blocks) > 1:
        A, B, C = _without_copies(A, B, C, [np.linalg.eigvals(block) for block in blocks])
    return A + shifted * np.eye(len(A)), B, C, D


def _companion(numerator: Array, denominator: Array, name: str, shifted: bool) -> tuple[Array, Array, Array, float]:
    numerator, denominator = (np.trim_zeros(real_array(name, p), "f") for p in (numerator, denominator))
    if shifted:
        numerator, denominator = _at_one_more(numerator), _at_one_more(denominator)
    n = len(denominator) - 1
    if len(numerator) > n + 1:
        raise ValueError(f"{name} is improper, with more zeros than poles; add a fast pole to make it proper")
    numerator, denominator = (
        np.pad(numerator, (n + 1 - len(numerator), 0)) / denominator[0],
        denominator / denominator[0],
    )
    if not n:
        return np.zeros((0, 0)), np.zeros(0), np.zeros(0), numerator[0]
    A, (scale, _) = scipy.linalg.matrix_balance(scipy.linalg.companion(denominator), permute=False, separate=True)
    return A, np.eye(n)[0] / scale, (numerator - numerator[0] * denominator)[1:] * scale, numerator[0]


def _at_one_more(coefficients: Array) -> Array:
    """Return p(x + 1), by synthetic division in exact arithmetic: the cancellation in it is severe."""
    exact = [Fraction(coefficient) for coefficient in coefficients]
    for end in range(len(exact), 1, -1):
        for i in range(1, end):
            exact[i] += exact[i - 1]
    return np.array(exact, dtype=float)


def _without_copies(A: Array, B: Array, C: Array, roots: list[Array]) -> Triple:
    poles = np.concatenate(roots)
    points = poles.real + 1j * np.abs(poles.imag)
    sizes = np.abs(points)
    near = np.abs(points[:, None] - points) <= CLUSTER_WIDTH * sizes + ORIGIN_WIDTH * sizes.max()
    count, labels = connected_components(near)

    def cluster(re: float, im: float) -> int:
        return int(labels[np.abs(points - complex(re, abs(im))).argmin()])

    parts, whole = [], (A, B, C)
    for label in range(count):
        T, Z, k = scipy.linalg.schur(A, sort=lambda re, im, label=label: cluster(re, im) == label)
        B, C = Z.T @ B, C @ Z
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k < len(T) else np.zeros((k, 0))
        least = max(sum(cluster(root.real, root.imag) == label for root in entry) for entry in roots)
        members = points[labels == label]
        radius = (
            0.1 * np.abs(members).max() if np.abs(members).max() > ORIGIN_WIDTH * sizes.max() else 0.01 * sizes.max()
        )
        probes = members.mean() + (radius or 1.0) * np.exp([0.7j, 2.1j])
        parts.append(_reduced((T[:k, :k], B[:k] - X @ B[k:], C[:, :k]), least, whole, probes))
        A, B, C = T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:]
    blocks, columns, rows = zip(*parts, strict=True)
    return scipy.linalg.block_diag(*blocks), np.vstack(columns), np.hstack(rows)


def _reduced(part: Triple, least: int, whole: Triple, probes: Array) -> Triple:
    """Drop a cluster's copies, but keep the order that one entry has there, and every entry's response."""

    def response(A: Array, B: Array, C: Array) -> Array:
        return cast(Array, C @ np.linalg.solve(probes[:, None, None] * np.eye(len(A)) - A, B[None]))

    sizes = np.abs(response(*whole))
    sizes = np.where(sizes > 0, sizes, sizes.max())
    for tolerance in COPY_TOLERANCES:
        A, B, C = part
        for _ in range(2):  # the reachable part, and then the same of its dual
            basis = _reachable(A, B, tolerance)
            A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, B.T @ basis
        if len(A) >= least and (np.abs(response(A, B, C) - response(*part)) <= RESPONSE_TOLERANCE * sizes).all():
            return A, B, C
    return part


def _reachable(A: Array, B: Array, tolerance: float) -> Array:
    """Return an orthonormal basis of the reachable subspace."""
    sizes = np.linalg.norm(B, axis=0)
    basis, block = np.zeros((len(A), 0)), B[:, sizes > 0] / sizes[sizes > 0]
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        vectors, values, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, values > tolerance][:, : len(A) - basis.shape[1]]
        basis, block = np.hstack((basis, new)), A @ new / (np.linalg.norm(A, 2) or 1.0)
    return basis
