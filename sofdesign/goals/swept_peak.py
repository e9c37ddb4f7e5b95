"""The largest gain of a channel, from its frequency response."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from .._base import Array
from ..analysis.closed_loop import ClosedLoop, closed_loop, times
from ..analysis.peaks import located, singular_branches
from ..analysis.suprema import Path, peak
from ..formulations.affine import Level, Piece
from ..formulations.frequency import gain_piece
from .goal import Estimate
from .grid import moving_resonances
from .measure import Branches
from .swept import ALLOWANCE, Swept

# A branch is known by the logarithm of its frequency, plus this times the rank of its singular value.
RANK_KEY = 1e3
# A lifting round holds the gain down on grids of these densities, where it has those shares of its level.
HELD_DENSITIES, HELD_HEIGHTS, MOST_HELD = (3, 12), (0.01, 0.85), 24
# The peaks of a step that went too far are held from this share of its norm on.
OVERSHOT = 0.98


class SweptPeak(Swept):
    _overshot: tuple[float, ...] = ()

    def reset(self) -> None:
        self._overshot = ()

    def _squares(self, loop: ClosedLoop, frequencies: Array) -> Array:
        return self.path.squares(loop, frequencies)

    def _peaks(self, loop: ClosedLoop, ceiling: float) -> Array | None:
        squares = self._squares(loop, grid := self._grid(loop))
        if len(more := moving_resonances(loop, grid)):
            grid, places = np.unique(np.concatenate((grid, more)), return_index=True)
            squares = np.concatenate((squares, self._squares(loop, more)))[places]
        return located(grid, squares, partial(self._squares, loop), ceiling)

    def _branches(self, loop: ClosedLoop, ceiling: float) -> Branches | None:
        if (peaks := self._peaks(loop, ceiling)) is None or not len(peaks):
            return None
        values, gradients, at, ranks = self._singular_values(*self.path.factors(loop, peaks))
        speeds = np.abs(loop.features).tolist()
        keys = np.log(peaks[at].clip(min(speeds) / 10, 10 * max(speeds))) + RANK_KEY * ranks
        return Branches(values, gradients, keys, float(values.max()))

    def _singular_values(self, T: Array, left: Array, right: Array) -> tuple[Array, Array, Array, Array]:
        return singular_branches(T, left, right)

    def _estimate(self, loop: ClosedLoop) -> Estimate:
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
        if not (groups := path.plant._model.groups):
            return None
        if path.w.tolist() == groups[path.plant._model.around]:
            return "r"
        whole = path.z.tolist() in (groups["e"], groups["y"])
        loads = set(path.w) <= set(groups["d"])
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

    def _held(self, loop: ClosedLoop, level: float) -> Array:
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

    def _highest(self, loop: ClosedLoop, peaks: Array, share: float) -> Array:
        squares = self._squares(loop, peaks)
        return np.asarray(peaks[squares >= share**2 * squares.max()])

    def aimed_at(self, K: Array, limit: float) -> None:
        loop = closed_loop(self.path.plant, K).cautious
        if limit < self.quick_value(K) < math.inf and (peaks := self._peaks(loop, math.inf)) is not None:
            self._overshot = (*self._highest(loop, peaks, OVERSHOT), *self._overshot)[:MOST_HELD]

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        """Hold the gain under the level at the frequencies that matter now."""
        if self._side is None:
            assert self.model is not None
            return self.model.piece(K, basis, value, level, unit)
        path, loop = self.path, closed_loop(self.path.plant, K).cautious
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
