"""Remove the repeated poles of a transfer matrix whose entries share them only up to rounding."""

from __future__ import annotations

from typing import cast

import numpy as np
import scipy

from .._base import Array

# Poles this close, relative to their size, are reduced together: rounding splits a sixfold root by 0.2 %.
CLUSTER_WIDTH = 1e-2
# Poles below this share of the largest count as one cluster at the origin.
ORIGIN_WIDTH = 1e-7
# A direction reached or seen this weakly, relative to its cluster, is a copy that only rounding tells apart.
# The finer tolerances are tried when a coarser one would change the response by more than that share.
COPY_TOLERANCES, RESPONSE_TOLERANCE = (1e-8, 1e-10, 1e-12, 1e-14, 0.0), 1e-6
# An entry this small beside the fastest pole is the rounding of a zero, which would turn an integrator into a pole.
NOISE = 1e-15

Triple = tuple[Array, Array, Array]


def without_copies(A: Array, B: Array, C: Array, roots: list[Array], only: Array | None = None) -> Triple:
    """Given `only` some of the roots, the others stay together, since the poles of delays cannot be split well."""
    poles = np.concatenate(roots)
    points = poles.real + 1j * np.abs(poles.imag)
    sizes = np.abs(points)
    near = np.abs(points[:, None] - points) <= CLUSTER_WIDTH * sizes + ORIGIN_WIDTH * sizes.max()
    count, labels = scipy.sparse.csgraph.connected_components(near)

    def cluster(re: float, im: float) -> int:
        return int(labels[np.abs(points - complex(re, abs(im))).argmin()])

    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale
    parts, whole = [], (A, B, C)
    for label in range(count) if only is None else sorted({cluster(root.real, root.imag) for root in only}):
        T, Z, k = scipy.linalg.schur(A, sort=lambda re, im, label=label: cluster(re, im) == label)
        B, C = Z.T @ B, C @ Z
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k < len(T) else np.zeros((k, 0))
        least = max(sum(cluster(root.real, root.imag) == label for root in entry) for entry in roots)
        members = points[labels == label]
        radius = (
            0.1 * np.abs(members).max() if np.abs(members).max() > ORIGIN_WIDTH * sizes.max() else 0.01 * sizes.max()
        )
        probes = members.mean() + (radius or 1.0) * np.exp([0.7j, 2.1j])
        own = T[:k, :k] * (np.abs(T[:k, :k]) > NOISE * sizes.max())
        parts.append(_reduced((own, B[:k] - X @ B[k:], C[:, :k]), least, whole, probes))
        A, B, C = T[k:, k:], B[k:], C[:, :k] @ X + C[:, k:]
    blocks, columns, rows = zip(*parts, (A, B, C), strict=True)
    A = scipy.linalg.block_diag(*blocks)
    return np.where(np.abs(A) > NOISE * sizes.max(), A, 0.0), np.vstack(columns), np.hstack(rows)


def not_decaying(roots: Array) -> Array:
    """Pick them from roots in z - 1. To split one at z = a from n samples of delay costs a factor a ** -n."""
    return cast(Array, roots[np.abs(roots + 1) > 1 - ORIGIN_WIDTH])


def _reduced(part: Triple, least: int, whole: Triple, probes: Array) -> Triple:
    """Drop a cluster's copies, but keep the order that one entry has there, and every entry's response."""

    def response(A: Array, B: Array, C: Array) -> Array:
        return cast(Array, C @ np.linalg.solve(probes[:, None, None] * np.eye(len(A)) - A, B[None]))

    sizes = np.abs(response(*whole))
    sizes = np.where(sizes > 0, sizes, sizes.max())
    for tolerance in COPY_TOLERANCES:
        # Splitting the clusters leaves noise between copies, and where a signal has none of these poles.
        shown = np.abs(response(*part)) > max(tolerance, COPY_TOLERANCES[-2]) * sizes
        A = part[0] - np.triu(part[0] * (np.abs(part[0]) < tolerance * abs(probes[0] - probes[1])), 1)
        B, C = part[1] * shown.any(axis=(0, 1)), part[2] * np.asarray(shown.any(axis=(0, 2)))[:, None]
        for _ in range(2):  # the reachable part, and then the same of its dual
            basis = _reachable(A, B, tolerance)
            A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, B.T @ basis
        if len(A) >= least and (np.abs(response(A, B, C) - response(*part)) <= RESPONSE_TOLERANCE * sizes).all():
            return A, B, C
    return part


def _reachable(A: Array, B: Array, tolerance: float) -> Array:
    """Return an orthonormal basis of the reachable subspace."""
    sizes, speed = np.linalg.norm(B, axis=0), np.linalg.norm(A, 2) or 1.0
    basis, block = np.zeros((len(A), 0)), B[:, sizes > 0] / sizes[sizes > 0]
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        vectors, values, _ = np.linalg.svd(block, full_matrices=False)
        new = vectors[:, values > tolerance][:, : len(A) - basis.shape[1]]
        basis, block = np.hstack((basis, new)), A @ new / speed
    return basis
