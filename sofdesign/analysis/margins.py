"""Crossovers of a single loop between given frequencies, and the scaling that gives the disk margin of several."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._base import Array
from .closed_loop import PARTS, ClosedLoop, narrowed

# This many crossings of the real axis are located: those nearest to -1.
MOST_CROSSINGS = 32
CUTS = 3
# Below data that begins within this angle of the negative real axis, the curve may cross it unseen.
NEAR_AXIS = math.pi / 4
# At an end of the grid the curve lies on the real axis if its phase is this near.
ON_AXIS = 1e-2
# The relative step in frequency for the curve's slope.
SLOPE_STEP = 1e-6
# Sweeps of Osborne's balancing. One is exact for two loops, and any number gives a safe margin.
BALANCING_SWEEPS = 12
# Two opposite entries' product is taken as at least this share of the diagonal's square, so that scales stay finite.
UNCOUPLED = 1e-12


class Crossings(NamedTuple):
    frequencies: Array
    values: Array  # of G C
    slopes: Array  # of log(G C) over frequency; where the curve only ends or grazes, one that keeps the crossing there


def open_loop(loop: ClosedLoop, frequencies: Array) -> Array:
    G, C = loop.sides(1j * frequencies)
    return np.asarray(G[:, 0, 0] * C[:, 0, 0])


def gain_crossings(loop: ClosedLoop, grid: Array) -> Crossings:
    """Return where |G C| passes 1 between these frequencies, or may for all that data shows."""
    L = open_loop(loop, grid)
    found = _crossings(loop, grid, np.flatnonzero(np.diff(np.abs(L) > 1)), lambda L: np.abs(L) - 1)
    near = _grazing(L, np.log(np.abs(L)), loop.data.gaps(grid).doubts.real) if loop.data else []
    return Crossings(*map(np.concatenate, zip(found, (grid[near], L[near], np.ones(len(near))), strict=True)))


def phase_crossings(loop: ClosedLoop, grid: Array) -> Crossings:
    """Return where G C is real and negative, or may be for all that data shows."""
    L, unknown = open_loop(loop, grid), loop.data.at_worst(grid)[1] if loop.data else np.zeros(len(grid), dtype=bool)
    at = np.flatnonzero((np.diff(L.imag > 0) & ~(unknown[:-1] | unknown[1:]))[1:-1]) + 1
    at = at[np.lexsort((np.abs(np.log(np.abs(L[at] * L[at + 1]))), (L[at] + L[at + 1]).real > 0))[:MOST_CROSSINGS]]
    # The curve may also end on the axis, but not by running along it into 0 or infinity.
    ends = [
        end for end, near in ((0, 1), (-1, -2)) if max(abs(L[end].imag), abs(L[end] - L[near])) < -ON_AXIS * L[end].real
    ]
    if loop.data:
        first = int(np.searchsorted(grid, loop.data.points[0]))
        ends += [first] * bool(abs(np.angle(-L[first])) < NEAR_AXIS)
        ends += _grazing(L, np.angle(-L), loop.data.gaps(grid).doubts.imag)
        ends += [int(np.abs(L * unknown).argmax())] * bool(unknown.any())
    stays = grid[ends], L[ends], np.full(len(ends), 1j)
    found = Crossings(*map(np.concatenate, zip(_crossings(loop, grid, at, np.imag), stays, strict=True)))
    return Crossings(*(each[found.values.real < 0] for each in found))


def _grazing(L: Array, levels: Array, doubts: Array) -> list[int]:
    """Return the point nearest to -1 at which a level comes within the data's doubt of 0, and then turns back."""
    near, outside = np.abs(levels) < doubts[:, 0, 0], np.flatnonzero(np.abs(levels) >= doubts[:, 0, 0])
    turns = np.r_[False, ~np.diff(levels[outside] > 0), False][np.searchsorted(outside, np.arange(len(L)))]
    at = np.flatnonzero(near & turns) if len(outside) else outside
    return [at[np.abs(np.log(-L[at])).argmin()]] if len(at) else []


def _crossings(loop: ClosedLoop, grid: Array, at: Array, level: Callable[[Array], Array]) -> Crossings:
    def pick(points: Array) -> tuple[Array, Array]:
        above = level(open_loop(loop, points.ravel())).reshape(-1, PARTS + 1) > 0
        first = (above[:, 1:] != above[:, :1]).argmax(axis=1)
        return first, first + 1

    low, high = narrowed(grid[at], grid[at + 1], pick, CUTS)
    before, after = level(open_loop(loop, np.concatenate((low, high)))).reshape(2, -1)
    found = low + (high - low) * np.clip(np.nan_to_num(before / (before - after)), 0, 1)
    below, values, above = open_loop(loop, np.outer(1 + SLOPE_STEP * np.arange(-1, 2), found).ravel()).reshape(3, -1)
    return Crossings(found, values, np.log(above / below) / (2 * SLOPE_STEP * found))


def balanced(M: Array) -> Array:
    return M if M.shape[1] == 1 else M * balancing(M)


def balancing(M: Array) -> Array:
    """Return, for each square matrix, the factors ``d[i] / d[j]`` that make its Frobenius norm least."""
    weights, size = _couplings(M), M.shape[1]
    scales = np.ones(M.shape[:2])
    for _ in range(0 if size == 1 else 1 if size == 2 else BALANCING_SWEEPS):
        for i in range(size):
            scales[:, i] = np.sqrt((weights[:, :, i] * scales).sum(axis=1) / (weights[:, i] / scales).sum(axis=1))
    factors: Array = np.sqrt(scales[:, :, None] / scales[:, None])
    return factors


def _couplings(M: Array) -> Array:
    squares = np.abs(M) ** 2
    own = np.einsum("kii->ki", squares).max(axis=1)[:, None, None] + np.finfo(float).tiny ** 0.25
    couplings: Array = (squares + UNCOUPLED**2 * own * own / (own + squares.mT)) * (1 - np.eye(M.shape[1]))
    return couplings


def balanced_slopes(M: Array) -> tuple[Array, Array]:
    """Return the norm of each balanced matrix, and X such that it changes by ``Re sum(X * dM)``, balancing and all."""
    factors = balancing(M)
    U, values, V = np.linalg.svd(scaled := M * factors)
    left, right = U[:, :, 0].conj(), V[:, 0].conj()
    links = _couplings(scaled)
    links += links.mT.copy()
    laplacians = np.eye(M.shape[1]) * links.sum(axis=2, keepdims=True) - links
    pull = np.linalg.pinv(laplacians) @ (values[:, :1] * (np.abs(left) ** 2 - np.abs(right) ** 2))[..., None]
    return values[:, 0], factors * (left[:, :, None] * right[:, None] - (pull - pull.mT) * scaled.conj())
