"""State-space matrices for a python-control system, the same with or without slycot.

A transfer matrix is realised entry by entry, which repeats every pole that entries share. A repeated unstable
pole could never be moved, so the copies are removed. A pole that a zero cancels stays, as a hidden mode.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import connected_components

from ..solver.common import Array, real_array

# Poles this close, relative to their size, are reduced together: rounding splits a sixfold root by 0.2 %.
CLUSTER_WIDTH = 1e-2
# Poles below this share of the largest count as one cluster at the origin.
ORIGIN_WIDTH = 1e-7
# A direction reached or seen this weakly, relative to its cluster, is a copy that only rounding tells apart.
COPY_TOLERANCE = 1e-8


def state_space(sys: Any) -> tuple[Array, Array, Array, Array]:
    """Return A, B, C and D."""
    if hasattr(sys, "input_labels") and hasattr(sys, "A"):
        return real_array("A", sys.A), real_array("B", sys.B), real_array("C", sys.C), real_array("D", sys.D)
    if not hasattr(sys, "input_labels") or not hasattr(sys, "den"):
        raise TypeError(f"sys must be a python-control StateSpace or TransferFunction, not {type(sys).__name__}")
    outputs, inputs = sys.noutputs, sys.ninputs
    blocks, columns, rows, D = [], [], [], np.zeros((outputs, inputs))
    for i, j in np.ndindex(outputs, inputs):
        A, b, c, D[i, j] = _companion(sys.num[i][j], sys.den[i][j], f"entry ({i}, {j}) of sys")
        if len(A):
            blocks.append(A)
            columns.append(np.outer(b, np.eye(inputs)[j]))
            rows.append(np.outer(np.eye(outputs)[i], c))
    if not blocks:
        return np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), D
    A, B, C = scipy.linalg.block_diag(*blocks), np.vstack(columns), np.hstack(rows)
    if len(blocks) > 1:
        A, B, C = _without_copies(A, B, C, [np.linalg.eigvals(block) for block in blocks])
    return A, B, C, D


def _companion(numerator: Array, denominator: Array, name: str) -> tuple[Array, Array, Array, float]:
    numerator, denominator = (np.trim_zeros(real_array(name, p), "f") for p in (numerator, denominator))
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


def _without_copies(A: Array, B: Array, C: Array, roots: list[Array]) -> tuple[Array, Array, Array]:
    poles = np.concatenate(roots)
    points = poles.real + 1j * np.abs(poles.imag)
    sizes = np.abs(points)
    near = np.abs(points[:, None] - points) <= CLUSTER_WIDTH * sizes + ORIGIN_WIDTH * sizes.max()
    count, labels = connected_components(near)

    def cluster(re: float, im: float) -> int:
        return int(labels[np.abs(points - complex(re, abs(im))).argmin()])

    parts = []
    for label in range(count):
        T, Z, k = scipy.linalg.schur(A, sort=lambda re, im, label=label: cluster(re, im) == label)
        B, C = Z.T @ B, C @ Z
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k < len(T) else np.zeros((k, 0))
        part = _minimal(T[:k, :k], B[:k] - X @ B[k:], C[:, :k])
        own = max(([r for r in entry if cluster(r.real, r.imag) == label] for entry in roots), key=len)
        parts += [part, _hidden(own, part[0], B.shape[1], len(C))]
        A, B, C = T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:]
    blocks, columns, rows = zip(*parts, strict=True)
    return scipy.linalg.block_diag(*blocks), np.vstack(columns), np.hstack(rows)


def _minimal(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    basis = _reachable(A, B)
    A, B, C = basis.T @ A @ basis, basis.T @ B, C @ basis
    basis = _reachable(A.T, C.T)
    return basis.T @ A @ basis, basis.T @ B, C @ basis


def _reachable(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of the reachable subspace."""
    sizes = np.linalg.norm(B, axis=0)
    basis, block = np.zeros((len(A), 0)), B[:, sizes > 0] / sizes[sizes > 0]
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        vectors, values, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, values > COPY_TOLERANCE]
        basis, block = np.hstack((basis, new)), A @ new / (np.linalg.norm(A, 2) or 1.0)
    return basis


def _hidden(roots: list[complex], kept: Array, inputs: int, outputs: int) -> tuple[Array, Array, Array]:
    """Return, as unconnected modes, those roots of one denominator that the reduction dropped."""
    for pole in np.linalg.eigvals(kept)[: len(roots)]:
        roots.pop(int(np.abs(np.array(roots) - pole).argmin()))
    A = scipy.linalg.companion(np.poly(roots).real) if roots else np.zeros((0, 0))
    return A, np.zeros((len(A), inputs)), np.zeros((outputs, len(A)))
