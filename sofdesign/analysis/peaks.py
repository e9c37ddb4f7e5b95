"""All the peaks of a closed loop's frequency response, by a sweep in diagonal form, and their gradients in K."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
from scipy.linalg import lapack

from .._base import EPSILON, Array
from ..plant.loop import Loop
from .spectrum import right_modes

# The diagonal form is used unless cancellation between its modes could cost this share of the norm.
MODAL_ERROR = 1e-8
# The sweep has this many points a decade, and reaches that many decades beyond the poles.
POINTS_PER_DECADE, REACH = 7, 0.7
# It also has points at these multiples of a resonance's width from its centre.
AROUND = (-1.3, -0.5, 0.0, 0.5, 1.3)
# A frequency this many times the fastest pole's speed stands for infinity.
INFINITE = 1e8
# Peaks under this share of the norm are ignored, and so are any beyond the highest few.
LOWEST_PEAK, MOST_PEAKS = 0.03, 12
# A peak or a lesser singular value is a rival of the norm from this share of it on. Only rivals are located finely.
RIVAL = 0.7
# Two singular values meet when the second is this share of the norm.
MEETING = 0.9
MIXTURES = np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / math.sqrt(2)
TINY = np.finfo(float).tiny
# A peak is located once its three samples agree to this share; a parabola through them then squares the error.
SETTLED, MOST_ZOOMS = 1e-3, 6
# With more signals than this on both sides, the sweep takes that many steps of the power method at each frequency.
MOST_EXACT_SIGNALS, POWER_STEPS = 14, 12
# A sweep is split so that no array has more entries than this.
MOST_ENTRIES = 2**20

Sample = tuple[float, float]  # the square of a frequency, and the inverse square of the gain there


class Response:
    """The response of a closed loop. In discrete time the frequency w stands for z = (1 + jw) / (1 - jw)."""

    def __init__(self, closed: Loop) -> None:
        self.closed, (self.poles, self._vectors) = closed, right_modes(closed.A)
        self.continuous_poles = (self.poles - 1) / (self.poles + 1) if closed.discrete else self.poles
        speeds, self._modal = np.abs(self.continuous_poles).tolist(), False
        self.slowest, self.fastest = min(speeds), max(speeds)

    def peaks(self, hints: tuple[float, ...] = (), ceiling: float = math.inf) -> Array | None:
        """Return the frequencies of a stable loop's local maxima; None once the norm is known to pass `ceiling`."""
        grid = self._grid(hints)
        return located(grid, self._first_sweep(grid), self._squares, ceiling)

    def singular_values(self, frequencies: Array) -> tuple[Array, Array, Array, Array]:
        """Return each frequency's top singular value and its rivals: value, gradient, frequency, rank."""
        loop, (nz, nw) = self.closed, self.closed.D11.shape
        outputs = np.concatenate((loop.C1, loop.C))
        if self._modal:
            whole = outputs.dot(self._vectors) / (self._points(frequencies)[:, None, None] - self.poles) @ self._inputs
        else:
            whole = outputs @ self._solved(frequencies, np.concatenate((loop.B1, loop.B), axis=1))
        T, left, right = whole[:, :nz, :nw] + loop.D11, whole[:, :nz, nw:] + loop.D12, whole[:, nz:, :nw] + loop.D21
        values, gradients, at, ranks = singular_branches(T, left, right)
        return values, gradients, frequencies[at], ranks

    def _grid(self, hints: tuple[float, ...]) -> Array:
        poles = self.continuous_poles.tolist()
        low, high = math.log10(self.slowest) - REACH, math.log10(self.fastest) + REACH
        around = [abs(s.imag + s.real * width) for s in poles if s.imag > -s.real for width in AROUND]
        lattice = _lattice(math.floor(POINTS_PER_DECADE * low), math.ceil(POINTS_PER_DECADE * high))
        grid = sorted([0.0, INFINITE * self.fastest, *hints, *lattice, *around])
        return np.array([0.0] + [high for low, high in itertools.pairwise(grid) if high - low > 1e3 * EPSILON * high])

    def _first_sweep(self, grid: Array) -> Array:
        """Sweep in diagonal form, and again on the matrices themselves if that form cannot be trusted."""
        loop, nw = self.closed, self.closed.B1.shape[1]
        *_, inputs, singular = lapack.zgesv(self._vectors, np.concatenate((loop.B1, loop.B), axis=1))
        self._inputs, self._B1, self._C1 = inputs, inputs[:, :nw], loop.C1.dot(self._vectors)
        distances = 1 - np.abs(self.poles) if loop.discrete else -self.poles.real
        seen, driven = (np.vecdot(each, each).real for each in (self._C1.T, self._B1))
        terms = np.sqrt(seen * driven).dot(1 / distances)
        self._modal = not singular and terms < EPSILON**-4
        if self._modal:
            squares = self._squares(grid)
            if EPSILON * terms <= MODAL_ERROR * math.sqrt(squares.max()):
                return squares
        self._modal = False
        return self._squares(grid)

    def _points(self, frequencies: Array) -> Array:
        s = 1j * frequencies
        return (1 + s) / (1 - s) if self.closed.discrete else s

    def _solved(self, frequencies: Array, right: Array) -> Array:
        pencils = self._points(frequencies)[:, None, None] * np.eye(len(self.poles)) - self.closed.A
        return np.linalg.solve(pencils, right[None])

    def _squares(self, frequencies: Array) -> Array:
        loop, n = self.closed, len(self.poles)
        if self._modal and min(loop.D11.shape) > MOST_EXACT_SIGNALS:
            return self._iterated_squares(frequencies)
        if len(frequencies) > 1 and len(frequencies) * n * (max(loop.D11.shape) if self._modal else n) > MOST_ENTRIES:
            return np.concatenate([self._squares(half) for half in np.array_split(frequencies, 2)])
        if not self._modal:
            return largest_squares(loop.C1 @ self._solved(frequencies, loop.B1) + loop.D11)
        resolvents = 1 / (self._points(frequencies)[:, None] - self.poles)
        if n * loop.D11.size > MOST_ENTRIES:
            return largest_squares(resolvents[:, None] * self._C1 @ self._B1 + loop.D11)
        return largest_squares(resolvents.dot(self._residues).reshape(-1, *loop.D11.shape) + loop.D11)

    @cached_property
    def _residues(self) -> Array:
        return cast(Array, (self._C1.T[:, :, None] * self._B1[:, None]).reshape(len(self.poles), -1))

    def _iterated_squares(self, frequencies: Array) -> Array:
        """Estimate the squares by the power method, at all the frequencies at once: enough to locate the peaks."""
        resolvents, D = 1 / (self._points(frequencies)[:, None] - self.poles), self.closed.D11
        w = np.tile(np.random.default_rng(0).standard_normal(D.shape[1]), (len(frequencies), 1))
        for _ in range(POWER_STEPS):
            z = ((w @ self._B1.T * resolvents) @ self._C1.T + w @ D.T).conj()
            w = ((z @ self._C1 * resolvents) @ self._B1 + z @ D).conj()
            squares = np.linalg.norm(w, axis=1)
            w /= squares[:, None] + np.finfo(float).tiny
        return cast(Array, squares)


@lru_cache(64)
def _lattice(first: int, last: int) -> list[float]:
    return [10 ** (step / POINTS_PER_DECADE) for step in range(first, last + 1)]


def located(grid: Array, squares: Array, squares_at: Callable[[Array], Array], ceiling: float) -> Array | None:
    """Return the frequencies of the local maxima of a gain, given its squares on a grid; None above `ceiling`."""
    top = float(squares.max())
    if not top <= ceiling * abs(ceiling):
        return None
    if not top:
        return grid[:1]
    middle = squares[1:-1]
    inner = ((middle > squares[:-2]) & (middle >= squares[2:]) & (middle > LOWEST_PEAK**2 * top)).nonzero()[0]
    if len(inner) > MOST_PEAKS:
        inner = inner[np.argsort(-middle[inner])[:MOST_PEAKS]]
    found, floor = [grid[i] ** 2 for i in (0, -1) if squares[i] > RIVAL**2 * top], EPSILON**2 * top
    brackets = [
        [
            (w * w, top / (square + floor))
            for w, square in zip(grid[i : i + 3].tolist(), squares[i : i + 3].tolist(), strict=True)
        ]
        for i in inner.tolist()
    ]
    for _ in range(MOST_ZOOMS):
        plans = [(bracket, _next_samples(*bracket)) for bracket in brackets]
        found += [points[0] for _, points in plans if len(points) == 1]
        if not (plans := [plan for plan in plans if len(plan[1]) > 1]):
            return np.sqrt(found)
        squares = squares_at(np.sqrt([points for _, points in plans]).ravel())
        values = (top / (squares + floor)).reshape(-1, 3).tolist()
        brackets = [
            _narrowed([*old, *zip(points, new, strict=True)]) for (old, points), new in zip(plans, values, strict=True)
        ]
    return np.sqrt(found + [bracket[1][0] for bracket in brackets])


def _next_samples(left: Sample, middle: Sample, right: Sample) -> list[float]:
    """Return three places around the vertex of the samples' parabola, which fits a resonance; or the final one."""
    (a, ya), (b, yb), (c, yc) = left, middle, right
    c = min(c, 100 * b)  # the last point stands for infinity
    down, up = (yb - ya) / (b - a), (yc - yb) / (c - b)
    curvature, spread = (up - down) / (c - a), max(ya, yc) / yb - 1
    if not curvature > 0 or yb > RIVAL**-2:
        return [b]
    vertex = (a + b) / 2 - down / (2 * curvature)
    room = min(vertex - a, c - vertex)
    if spread < max(SETTLED, yb - 1) or not room > 0:
        return [vertex if room > 0 else b]
    half = max(math.sqrt(SETTLED / 10 * yb / curvature), abs(vertex - b) / 4, room / 8 * (spread > 0.05))
    half = min(half, room / 2)
    return [vertex - half, vertex, vertex + half]


def _narrowed(samples: list[Sample]) -> list[Sample]:
    samples = sorted(dict(samples).items())
    best = min(range(1, len(samples) - 1), key=lambda i: samples[i][1])
    return samples[best - 1 : best + 2]


def singular_branches(T: Array, left: Array, right: Array) -> tuple[Array, Array, Array, Array]:
    """Return the top singular value of each T and its rivals: value, flat gradient, place in the stack, rank.

    T changes by ``left @ dK @ right``. Where the top two nearly meet, mixtures of their vectors show the cone that the
    norm has there.
    """
    count, rows, columns = T.shape
    if min(rows, columns) == 1:
        values = np.sqrt(largest_squares(T))
        gradients = (left.mT @ T.conj() @ right.mT).real.reshape(count, -1) / (values[:, None] + TINY)
        return values, gradients, np.arange(count), np.zeros(count)
    U, values, V = np.linalg.svd(T, full_matrices=False)
    left, right, top = U.conj().mT @ left, V.conj() @ right.mT, values.max()
    kept = values >= RIVAL * top
    kept[:, 0] = True
    if (meet := values[:, 1] > MEETING * top).any():
        phases = np.exp(-1j * np.angle(V[:, :2].sum(axis=2, keepdims=True)))  # so that each mixture can be followed
        left = np.concatenate((left, MIXTURES.conj() @ (left[:, :2] * phases)), axis=1)
        right = np.concatenate((right, MIXTURES @ (right[:, :2] * phases.conj())), axis=1)
        values = np.concatenate((values, values[:, :2] @ np.abs(MIXTURES.T) ** 2), axis=1)
        kept = np.concatenate((kept, np.repeat(meet[:, None], len(MIXTURES), axis=1)), axis=1)
    at, ranks = kept.nonzero()
    return values[at, ranks], (left[at, ranks, :, None] * right[at, ranks, None]).real.reshape(len(at), -1), at, ranks


def largest_squares(matrices: Array) -> Array:
    """Return the square of the 2-norm of each matrix in a stack."""
    rows, columns = matrices.shape[1:]
    if min(rows, columns) == 1:
        flat = np.ascontiguousarray(matrices).reshape(len(matrices), -1).view(float)
        return cast(Array, np.vecdot(flat, flat))
    wide = matrices if rows <= columns else matrices.mT
    if min(rows, columns) == 2:
        first, second = np.vecdot(wide, wide).real.T / 2
        return cast(Array, first + second + np.hypot(first - second, np.abs(np.vecdot(wide[:, 0], wide[:, 1]))))
    return np.linalg.eigvalsh(wide @ wide.conj().mT)[:, -1]
