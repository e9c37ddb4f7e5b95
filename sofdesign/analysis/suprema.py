"""Peaks and crossings of a stable loop, bounded over all frequencies on the panels of `panels.py`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial import chebyshev

from .._base import EPSILON, Array
from . import on_data
from .closed_loop import KEPT, ClosedLoop, inverse, spectral_radius, times
from .margins import open_loop
from .panels import (
    ANGLES,
    MOST_TURN,
    NODES,
    ORDERS,
    PARTS,
    Axis,
    Panels,
    Ripple,
    axis,
    bend,
    ceiling,
    frequencies,
    remainder,
    series,
)
from .peaks import largest_squares

# A peak is bracketed to this share.
TOLERANCE = 1e-7
# A series that is less exact than that has its panel cut, in this many rounds; what is then left is rounding.
SHARPENINGS = 3
# The top of a series is closed in on by cutting spans of angle into this many, and at most so many spans.
CUTS = 8
MOST_SPANS = 4096
# Beyond this many radians of delay, rounding blurs its phase.
MOST_PHASE = 1e8
# A loop gain that is this many times too small or too large to reach -1 is rounding, and no crossing.
WIDEST_MARGIN = 1e12
# A gain that falls by less than this share between the last two nodes stays as it is for ever.
LEVEL = 1e-2

Shaping = Callable[[Array, Array], Array]


class Supremum(NamedTuple):
    """A value that is reached at `frequency`, and one that is passed at none."""

    lower: float
    upper: float
    frequency: float


class Path(NamedTuple):
    """The closed loop from some entries of w to some of z, as a peak sees it."""

    z: Array
    w: Array
    weighted: Shaping = lambda s, M: M  # multiplies on the left, at the points s
    poles: Array = np.zeros(0)  # of the weights
    band: tuple[float, float] = (0.0, math.inf)
    centre: float = 0.0  # this times the identity is subtracted
    scaled: Callable[[Array], Array] = lambda M: M  # a diagonal similarity, which may depend on the matrix

    def of(self, loop: ClosedLoop, s: Array) -> Array:
        return self.scaled(self.shaped(s, loop.response(s, self.z, self.w)))

    def shaped(self, s: Array, response: Array) -> Array:
        M = self.weighted(s, response)
        return M - self.centre * np.eye(M.shape[1]) if self.centre else M


def peak(loop: ClosedLoop, path: Path, most: float = math.inf) -> Supremum:
    """Bracket the largest gain. The delays' ripples are followed on at most `most` panels."""

    def examine(panels: Panels, best: _Best) -> tuple[Array, Array]:
        nodes, wide = panels.nodes, panels.wide
        M = path.of(loop, 1j * nodes.ravel())
        heights, terms = _norms(M).reshape(nodes.shape), series(M.reshape(*nodes.shape, *M.shape[1:]))
        sizes = np.linalg.norm(terms, axis=(2, 3))
        best.offer(heights, nodes)
        errors, bends = np.where(wide, 0.0, remainder(sizes)), bend(sizes)
        tops = heights.max(axis=1) + bends * (math.pi / NODES) ** 2
        if wide.any():
            tops[wide] = best.under(_envelope(loop, path, 1j * nodes[wide].ravel()), panels.part(wide))
        for i in sorted(np.flatnonzero(~wide & (tops > best.level)), key=lambda i: -tops[i]):
            if tops[i] > best.level:
                tops[i] = _summit(terms[i], heights[i], bends[i], panels.part(np.array([i])), best)
        return tops + errors, errors > TOLERANCE * best.value

    if loop.data:
        value, frequency = on_data.peak(loop, lambda s: _norms(path.of(loop.cautious, s)), path.poles, path.band)
        return Supremum(value, value, frequency)
    line = axis(loop)
    return _largest(line, line.within(*path.band, path.poles), examine, most)


@lru_cache(KEPT)
def nearest_phase_crossing(loop: ClosedLoop) -> Supremum:
    """Bracket the largest of |L| and 1 / |L| that is below 1, wherever a single loop's L is real and negative."""

    def examine(panels: Panels, best: _Best) -> tuple[Array, Array]:
        nodes, wide, tops = panels.nodes, panels.wide, np.zeros(len(panels.low))
        L = open_loop(loop, nodes.ravel()).reshape(nodes.shape)
        # S and T have the same imaginary part but for its sign, and the smaller has it more exactly.
        small = np.abs(L).min(axis=1) * np.abs(L).max(axis=1) < 1
        values = np.where(small[:, None], L, 1) / (1 + L)
        terms, reach = series(values), ceiling(np.abs(values) ** 2) ** 0.5
        noise, hopes = _noise(terms), np.where(reach < 0.5, reach / (1 - reach), 1.0)
        for i in sorted(np.flatnonzero(~wide & _may_vanish(terms.imag, noise)), key=lambda i: -hopes[i]):
            if hopes[i] < best.value:
                break
            for places in _zeros(terms[i].imag, noise[i], _roots(terms[i].real, noise[i])):
                real = _at(terms[i].real, places)
                # Where the curve runs along the axis into 0 or infinity, no finite gain takes it through -1.
                if (real < -2 * noise[i]).all() or (real > 1 + 2 * noise[i]).all():
                    gains = np.minimum(ratios := real / (real - 1), 1 / ratios)
                    best.offer(gains, frequencies(panels.low[i], panels.high[i], places))
        if wide.any():
            tops[wide] = best.under(np.abs(L[wide]), panels.part(wide))
        # Far out on the first or the last panel, a crossing may be too small to show.
        ends = ~wide & ((panels.low < 0) | (panels.high == math.inf))
        blurred = ~wide & (ends | (noise > TOLERANCE * reach)) & (hopes > max(best.value, 1 / WIDEST_MARGIN))
        return tops, blurred

    if loop.data:
        value, frequency = on_data.nearest_phase_crossing(loop)
        return Supremum(value, value, frequency)
    found = _largest(axis(loop), axis(loop).panels, examine, math.inf)
    return found if found.upper * WIDEST_MARGIN > 1 else Supremum(0.0, 0.0, math.nan)


@lru_cache(KEPT)
def unit_gains(loop: ClosedLoop) -> tuple[Array, Array]:
    """Return the frequencies at which the largest singular value of G C is 1, and whether it falls there.

    It is above 1 just where the Hermitian part of S has an eigenvalue below 1/2. With several loops, ripples are
    followed only as far as they could hold the highest such frequency.
    """
    if loop.data:
        return on_data.unit_gains(loop)
    line, found, falling = axis(loop), [np.zeros(0)], [np.zeros(0, dtype=bool)]
    panels, spent, rounds, passed = line.panels, 0, 0, 0.0
    while True:
        nodes, wide = panels.nodes, panels.wide
        L = times(*loop.sides(1j * nodes.ravel()))
        S = inverse(np.eye(L.shape[1]) + L)
        least = S.real if L.shape[1] == 1 else np.linalg.eigvalsh(S + S.conj().mT)[:, 0] / 2
        terms = series(0.5 - least.reshape(nodes.shape))
        noise = _noise(terms) + NODES * EPSILON
        telling = ~wide & _may_vanish(terms, noise)
        again = telling & (noise > TOLERANCE) & (rounds < SHARPENINGS)
        if wide.any() and loop.nu * loop.ny > 1:  # one loop's gain is below 1 on a wide panel
            ripple = Ripple(loop, 1j * nodes[wide].ravel())
            prompt, delayed = _norms(times(ripple.prompt, ripple.C)), _norms(ripple.sizes(ripple.C))
            most = (prompt + delayed).reshape(-1, NODES)
            passed = max(
                passed, nodes[(least.reshape(nodes.shape) < 0.5) & (panels.high < math.inf)[:, None]].max(initial=0)
            )
            level = (panels.high[wide] == math.inf) & (most[:, -1] >= np.maximum(most[:, -2] * (1 - LEVEL), 1))
            again[wide] = (ceiling(most) >= 1) & (panels.high[wide] > passed) & ~level
        for i in np.flatnonzero(telling & ~again):
            for places in _zeros(terms[i], noise[i], np.zeros(1)):
                at = frequencies(panels.low[i], panels.high[i], places)
                if at[0] > 0 and at[-1] < math.inf:  # the gain may tend to 1 at either end without crossing it
                    found.append(at)
                    falling.append(_at(chebyshev.chebder(terms[i]), places) < 0)
        spent, rounds = spent + PARTS * again.sum(), rounds + 1
        if spent > line.most:
            return np.array([math.nan]), np.array([True])
        if not again.any():
            return np.concatenate(found), np.concatenate(falling)
        panels = line.finer(panels.part(again))


class _Best:
    """The largest value so far, and the frequency at which an envelope was last highest."""

    value, frequency, crest = 0.0, math.nan, math.nan

    @property
    def level(self) -> float:
        return self.value * (1 + TOLERANCE)

    def offer(self, values: Array, frequencies: Array) -> None:
        if not values.max() <= self.value:
            self.value, self.frequency = float(values.max()), abs(float(frequencies.flat[values.argmax()]))

    def under(self, envelope: Array, panels: Panels) -> Array:
        self.crest = abs(float(panels.nodes.flat[envelope.argmax()]))
        return np.nan_to_num(ceiling(envelope.reshape(-1, NODES)), nan=math.inf, posinf=math.inf)


def _largest(
    line: Axis, panels: Panels, examine: Callable[[Panels, _Best], tuple[Array, Array]], most: float
) -> Supremum:
    """Cut the wide panels that could beat the best value. `examine` bounds each, and says which are blurred."""
    best, upper, spent, rounds = _Best(), 0.0, 0, 0
    low, high = max(panels.low.min(), 0), panels.high.max()
    while True:
        tops, blurred = examine(panels, best)
        hopeful = panels.wide & (tops > best.level)
        again = hopeful | (blurred & (rounds < SHARPENINGS) & ((tops >= best.value) | (tops == 0)))
        spent, rounds = spent + PARTS * again.sum(), rounds + 1
        again &= spent <= min(most, line.most) and not (panels.low[again] * line.loop.lag > MOST_PHASE**2).any()
        upper = max(upper, tops[~again].max(initial=0))
        if not again.any():
            return Supremum(best.value, float(max(upper, best.value)), best.frequency)
        finer = [line.finer(panels.part(again))]
        # One ripple at the envelope's crest nearly reaches it.
        if hopeful.any() and MOST_TURN < best.crest * line.loop.lag < MOST_PHASE:
            edges = np.unique(np.clip(best.crest + MOST_TURN / 2 / line.loop.lag * np.arange(-1, 2), low, high))
            finer.append(line.settled(edges[:-1], edges[1:]))
        panels = Panels._make(map(np.concatenate, zip(*finer, strict=True)))


def _summit(terms: Array, heights: Array, bend: float, panel: Panels, best: _Best) -> float:
    """Return a bound on the norm of one series, as near to the best value as its top allows.

    The norm is convex, so between two angles it passes its larger end by no more than the series leaves its chord.
    """
    span, flat, top = math.pi / NODES, terms.reshape(NODES, -1), 0.0
    starts = np.r_[ANGLES, -span / 2]  # the series is even about both ends
    tops = np.maximum(np.r_[heights[0], heights], np.r_[heights, heights[-1]]) + bend * span**2
    while 0 < (hopeful := tops > best.level).sum() <= MOST_SPANS // CUTS:
        top, span = max(top, tops[~hopeful].max(initial=0)), span / CUTS
        angles = starts[hopeful, None] + span * np.arange(CUTS + 1)
        M = np.cos(angles.reshape(-1, 1) * ORDERS) @ flat
        heights = _norms(M.reshape(-1, *terms.shape[1:])).reshape(angles.shape)
        best.offer(heights, frequencies(panel.low, panel.high, np.cos(angles)))
        starts, tops = angles[:, :-1].ravel(), np.maximum(heights[:, :-1], heights[:, 1:]).ravel() + bend * span**2
    return float(max(top, tops.max()))


def _envelope(loop: ClosedLoop, path: Path, s: Array) -> Array:
    """Bound the gain at these points, whatever the delays' phases."""
    ripple, ny, nu, (z, w) = Ripple(loop, s), loop.ny, loop.nu, loop.signals(path.z, path.w)
    whole = loop.seen_as(lambda *_: ripple.prompt).around(s, w)
    driving = whole[:, 2 * ny :] + np.eye(nu, 2 * ny + nu, ny)[:, w]
    showing = path.weighted(s, np.concatenate((-ripple.S, ripple.S, -ripple.CS), axis=1)[:, z])
    around = ripple.sizes(ripple.CS)
    change = times(np.abs(showing), times(inverse(np.eye(ny) - around), ripple.sizes(driving)))
    steady = path.shaped(s, whole[:, z])
    both = path.scaled(np.abs(steady) + change)
    factors = np.nan_to_num(both / (np.abs(steady) + change))
    bounds = np.minimum(_norms(both), _norms(steady * factors) + _norms(change * factors))
    return np.where(spectral_radius(around) < 1, bounds, math.inf)


def _norms(M: Array) -> Array:
    return np.sqrt(largest_squares(M))


def _noise(terms: Array) -> Array:
    sizes = np.abs(terms)
    return cast(Array, remainder(sizes) + NODES * EPSILON * sizes.sum(axis=1))


def _may_vanish(terms: Array, noise: Array) -> Array:
    return cast(Array, 2 * np.abs(terms[:, 0]) <= np.abs(terms).sum(axis=1) + noise)


def _at(terms: Array, places: Array) -> Array:
    return np.cos(np.arccos(places)[:, None] * ORDERS[: len(terms)]) @ terms


def _roots(terms: Array, noise: float) -> Array:
    """Return places that include the real roots of a series. They are eigenvalues, so close ones are all found."""
    kept = chebyshev.chebtrim(terms, noise / NODES)
    places = chebyshev.chebroots(kept).real.clip(-1, 1)
    steps = _at(kept, places) / _at(chebyshev.chebder(kept), places)
    return cast(Array, (places - np.where(np.abs(steps) < TOLERANCE, steps, 0)).clip(-1, 1))


def _zeros(terms: Array, noise: float, more: Array) -> list[Array]:
    """Return places, perhaps some of `more`, for each stretch on which a series is 0 as far as its noise can tell."""
    places = np.unique(np.r_[-1, _roots(terms, noise), more, 1])
    places = places[np.abs(_at(terms, places)) <= 2 * noise]
    apart = np.abs(_at(terms, (places[1:] + places[:-1]) / 2)) > 2 * noise
    return np.split(places, np.flatnonzero(apart) + 1) if len(places) else []
