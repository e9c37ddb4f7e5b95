"""The largest gain of a channel, from its frequency response."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._base import Array
from ..analysis.peaks import RIVAL, located
from ..analysis.suprema import Path, peak
from ..analysis.sweep import Sweep, sweep, times, within
from ..formulations.affine import Level, Piece
from ..formulations.frequency import gain_piece
from ..plant.process import Process
from .goal import Estimate
from .measure import Branches
from .swept import ALLOWANCE, Swept

# A branch is known by the logarithm of its frequency, plus this times the rank of its singular value.
RANK_KEY = 1e3
# Two singular values meet when the second is this share of the norm.
MEETING = 0.9
MIXTURES = np.array([[1, 1], [1, -1], [1, 1j], [1, -1j]]) / math.sqrt(2)
# A lifting round holds the gain down on grids of these densities, where it has those shares of its level.
HELD_DENSITIES, HELD_HEIGHTS, MOST_HELD = (3, 12), (0.01, 0.85), 24
# The peaks of a step that went too far are held from this share of its norm on.
OVERSHOT = 0.98
# The search's grid has this many points a decade, and that many in a period of the delays' ripple.
POINTS_PER_DECADE = 10
POINTS_PER_PERIOD = 6
# It follows ripple for this many points in a step of the grid,
MOST_RIPPLE_POINTS = 12
# where that could reach this share of the top,
RIPPLE_HEIGHT = 0.9
# and the loop gain is above this.
RIPPLE_GAIN = 1e-3


class SweptPeak(Swept):
    _overshot: tuple[float, ...] = ()

    def reset(self) -> None:
        super().reset()
        self._overshot = ()

    def _squares(self, loop: Sweep, frequencies: Array) -> Array:
        return self.path.squares(loop, frequencies)

    def _sampled(self, loop: Sweep) -> tuple[Array, Array]:
        """Return a grid that should show every peak which could be the highest, and the squared gains on it."""
        grid = self.path.grid(loop, POINTS_PER_DECADE)
        if self._hints:
            grid = within(np.concatenate((grid, self._hints)), grid[0], grid[-1])
        squares = self._squares(loop, grid)
        if not loop.lag:
            return grid, squares
        gains = loop.loop_gain(1j * grid)
        z, w, ny = self.path.z, self.path.w, loop.plant._tracked
        # Where G is a factor of the response, the phases of its entries can raise a singular value too.
        loads = ((w >= ny) & (w < ny + loop.plant.nu)).any() or ny < loop.plant.ny
        rank = min(len(z), len(w)) if loads or (z // ny == 1).any() else 1
        reach = rank * squares * ((1 + gains) / (1 - gains)) ** 2
        wanted = (reach >= RIPPLE_HEIGHT**2 * squares.max()) & ((gains > RIPPLE_GAIN) | (rank > 1))
        if not len(more := loop.ripple(grid, wanted, POINTS_PER_PERIOD, MOST_RIPPLE_POINTS)):
            return grid, squares
        grid, places = np.unique(np.concatenate((grid, more)), return_index=True)
        return grid, np.concatenate((squares, self._squares(loop, more)))[places]

    def _peaks(self, loop: Sweep, ceiling: float) -> Array | None:
        return located(*self._sampled(loop), partial(self._squares, loop), ceiling)

    def _branches(self, loop: Sweep, ceiling: float) -> Branches | None:
        if (peaks := self._peaks(loop, ceiling)) is None or not len(peaks):
            return None
        values, gradients, at, ranks = self._singular_values(*self.path.factors(loop, peaks))
        speeds = np.abs(loop.features)
        keys = np.log(np.clip(peaks[at], speeds.min() / 10, 10 * speeds.max())) + RANK_KEY * ranks
        return Branches(values, gradients.real.reshape(len(at), -1), keys, float(values.max()))

    def _singular_values(self, T: Array, left: Array, right: Array) -> tuple[Array, Array, Array, Array]:
        """Return each top singular value and its rivals: value, complex gradient, place in the stack, rank.

        Where the top two nearly meet, mixtures of their vectors show the cone that the norm has there.
        """
        U, values, V = np.linalg.svd(T, full_matrices=False)
        kept = values >= RIVAL * values.max()
        kept[:, 0] = True
        phases = np.exp(-1j * np.angle(V.sum(axis=2, keepdims=True)))
        left, right = (U.conj().mT * phases) @ left, (V * phases).conj() @ right.mT
        if values.shape[1] > 1:
            meet = values[:, 1] > MEETING * values.max()
            left = np.concatenate((left, MIXTURES.conj() @ left[:, :2]), axis=1)
            right = np.concatenate((right, MIXTURES @ right[:, :2]), axis=1)
            values = np.concatenate((values, values[:, :2] @ np.abs(MIXTURES.T) ** 2), axis=1)
            kept = np.concatenate((kept, np.repeat(meet[:, None], len(MIXTURES), axis=1)), axis=1)
        at, ranks = kept.nonzero()
        return values[at, ranks], left[at, ranks, :, None] * right[at, ranks, None], at, ranks

    def _estimate(self, loop: Sweep) -> Estimate:
        if self.path.unbounded(loop):
            return Estimate(math.inf)
        lower, upper, frequency = peak(loop, self._bounded)
        return Estimate(lower, upper - lower if lower < math.inf else 0.0, frequency)

    @property
    def _bounded(self) -> Path:
        return Path(self.path.z, self.path.w, self.path.weighted, self.path.poles, self.path.band)

    @property
    def _side(self) -> str | None:
        """The input, all of which the channel takes, if that makes a bound quadratic in the controller."""
        path = self.path
        if not isinstance(process := path.plant, Process):
            return None
        if path.w.tolist() == process._group(process._around):
            return "r"
        whole = path.z.tolist() in (process._group("e"), process._group("y"))
        loads = set(path.w) <= set(process._group("d") or ())
        return "d" if whole and loads and all(W.scalar for _, W in path.weights) else None

    @property
    def lifts_states(self) -> bool:  # type: ignore[override]
        return self._side is None

    @property
    def obstacle(self) -> str | None:  # type: ignore[override]
        if self._side or (self.model and self.path.exact):
            return None
        return (
            "with a band, an integrating weight or a delay, only the sensitivities of a process are matrix inequalities"
        )

    def _held(self, loop: Sweep, level: float) -> Array:
        """Return the frequencies for a lifting round: the peaks, and a grid that is finer where the gain is higher."""
        grid, peaks = self.path.grid(loop, HELD_DENSITIES[-1]), self._peaks(loop, math.inf)
        if peaks is None:
            raise np.linalg.LinAlgError("the frequency response overflowed")
        heights, found = np.sqrt(self._squares(loop, grid)) / level, [*self._overshot]
        for density, least in zip(HELD_DENSITIES, HELD_HEIGHTS, strict=True):
            spread = np.unique(np.floor(density * np.log10(grid)), return_index=True)[1]
            spread = spread[heights[spread] > least]
            found += [*grid[spread[np.argsort(-heights[spread])[:MOST_HELD]]]]
        return np.union1d(found, self._highest(loop, peaks, HELD_HEIGHTS[-1]))

    def _highest(self, loop: Sweep, peaks: Array, share: float) -> Array:
        squares = self._squares(loop, peaks)
        return np.asarray(peaks[squares >= share**2 * squares.max()])

    def aimed_at(self, K: Array, limit: float) -> None:
        loop = sweep(self.path.plant, K).cautious
        if limit < self.quick_value(K) < math.inf and (peaks := self._peaks(loop, math.inf)) is not None:
            self._overshot = (*self._highest(loop, peaks, OVERSHOT), *self._overshot)[:MOST_HELD]

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        """Hold the gain under the level at the frequencies that matter now."""
        if self._side is None:
            assert self.model is not None
            return self.model.piece(K, basis, value, level, unit)
        path, loop = self.path, sweep(self.path.plant, K).cautious
        s = 1j * self._held(loop, level.start)
        (G, C), (reads, drives) = loop.sides(s), loop.controller_factors(s)
        ny, dC = G.shape[1], reads @ basis[:, None] @ drives
        S, N = np.linalg.inv(np.eye(ny) + times(G, C)), path.response(loop, s.imag)
        if self._side == "d":
            return gain_piece(basis, (S @ G @ dC).mT, N.mT, np.zeros((len(basis), *N.mT.shape)), level, ALLOWANCE)
        acting = np.concatenate(
            (0 * G, G, np.broadcast_to(np.eye(G.shape[2]), (len(s), G.shape[2], G.shape[2]))), axis=1
        )
        return gain_piece(basis, G @ dC @ S, N, path.weighted(s, acting[:, path.z]) @ dC @ S, level, ALLOWANCE)
