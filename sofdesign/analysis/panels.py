"""Cut the frequency axis into panels on which nothing about a loop is left to chance.

The closed-loop poles are the zeros of the characteristic function: det(I + G C) times the open loop's pole polynomial.
It has no poles, so each of its zeros near a panel adds ``2 / (k r**k)`` to the k-th Chebyshev coefficient of its
logarithm there, however weak the mode is; r > 1 grows with the distance. A panel is cut until those coefficients show
that no zero is near. Every response of the loop is then a Chebyshev series on it, which bounds it between the nodes.

A delay ripples for ever. A panel that spans many ripples is kept whole if the delayed part of the loop gain stays below
1 on it. Whatever the delays' phases, no pole then lies on it, and the responses stay inside an envelope.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import numpy as np

from .._base import Array
from ..plant.feedback import Feedback
from .closed_loop import KEPT, ClosedLoop, determinant, in_s, inverse, spectral_radius, times
from .rounding import ROUNDING_MARGIN

NODES = 32
ORDERS = np.arange(NODES)
# A place on a panel is cos(angle), from -1 at its low end to 1 at its high end.
ANGLES = math.pi - (ORDERS + 0.5) * math.pi / NODES
TO_SERIES = np.cos(np.outer(ORDERS, ANGLES)) * np.where(ORDERS, 2, 1)[:, None] / NODES
# No zero is near if the logarithm's coefficients are below CLEAR from this order on. Then r > 2.2, and the terms that a
# response's series leaves out are 1e-11 of it.
TELLING_ORDER = 12
CLEAR = 1e-5
# Those terms fall by over half from each to the next, so this many of the last ones kept outweigh them.
LAST_TERMS = 4
# A panel is wide if the delays turn by more than this many radians across it.
MOST_TURN = 8.0
# The ratio of a first panel's ends: the poles of slower and of faster dynamics are then far enough.
RATIO = 3.0
# A panel is cut into this many.
PARTS = 4
# Rounding blurs the logarithm on a panel narrower than this share of its frequency.
NARROWEST = 1e-11
# The most entries of G that are held for one set of panels.
MOST_ENTRIES = 2**19
# A product of this many factors of size about 1 cannot overflow.
FACTORS = 64


class UndecidedError(ValueError):
    """It cannot be told whether the loop is stable."""


class MarginalError(np.linalg.LinAlgError):
    """A pole lies on the line that is followed, as far as rounding can tell; or endless ripples circle -1."""


class Panels(NamedTuple):
    """The last may end at infinity. The first takes in its mirror image, which keeps its nodes from an integrator.

    `turns` has the change in the characteristic function's phase across each, from frequency 0 on.
    """

    low: Array
    high: Array
    wide: Array
    turns: Array

    def part(self, chosen: Array) -> Panels:
        return Panels._make(each[chosen] for each in self)

    @property
    def nodes(self) -> Array:
        return frequencies(self.low[:, None], self.high[:, None], np.cos(ANGLES))


@np.errstate(all="ignore")
def frequencies(low: Array, high: Array, places: Array) -> Array:
    """A panel is linear in frequency, or in its inverse if it has no end."""
    return cast(Array, np.where(high < math.inf, low + (high - low) * (1 + places) / 2, 2 * low / (1 - places)))


def series(values: Array) -> Array:
    """Return Chebyshev coefficients, from values with a row for each panel and a column for each node."""
    return cast(Array, (TO_SERIES @ values.reshape(len(values), NODES, -1)).reshape(values.shape))


def remainder(sizes: Array) -> Array:
    """Bound a series' error, from the sizes of its coefficients."""
    return cast(Array, sizes[:, -LAST_TERMS:].sum(axis=1))


def bend(sizes: Array) -> Array:
    """Bound how far a series strays from its chords, for each squared radian of angle between their ends."""
    return cast(Array, sizes @ ORDERS**2 / 8)


def ceiling(values: Array) -> Array:
    """Bound a real function on each panel, from its values at the nodes."""
    sizes = np.abs(terms := series(values))
    by_terms = terms[:, 0] + sizes[:, 1:].sum(axis=1)
    by_nodes = values.max(axis=1) + bend(sizes) * (math.pi / NODES) ** 2
    return cast(Array, np.minimum(by_terms, by_nodes) + remainder(sizes))


class Ripple:
    """The delayed entries of a process, at some points, as feedback around the loop that its other entries close."""

    def __init__(self, loop: ClosedLoop, s: Array) -> None:
        delay = cast(Feedback, loop.feedback).delay
        G, self.C = loop.sides(s)
        self.delayed, self.prompt = G * (delay > 0), G * (delay == 0)
        self._one_delay = np.ptp(delay[delay > 0]) == 0
        self.difference = np.eye(len(delay)) + times(self.prompt, self.C)
        self.S = inverse(self.difference)
        self.CS = times(self.C, self.S)

    def sizes(self, right: Array) -> Array:
        """Bound each entry of the delayed part times a matrix, whatever the delays' phases."""
        return np.abs(times(self.delayed, right)) if self._one_delay else times(np.abs(self.delayed), np.abs(right))

    @cached_property
    def loop(self) -> Array:
        return times(self.delayed, self.CS)

    @property
    def gain(self) -> Array:
        """The largest size that an eigenvalue of `loop` can have, whatever the delays' phases."""
        return spectral_radius(self.loop if self._one_delay else self.sizes(self.CS))

    @property
    def phase(self) -> Array:
        """The phase of det(I + loop), which has one continuous branch while `gain` is below 1."""
        values = self.loop[:, 0] if self.loop.shape[1] == 1 else np.linalg.eigvals(np.nan_to_num(self.loop))
        return cast(Array, np.angle(1 + values).sum(axis=1))


class Axis:
    """A loop along the line ``Re s = shift``."""

    def __init__(self, loop: ClosedLoop, shift: float) -> None:
        self.loop, self.shift, self.top = loop, shift, math.pi / loop.dt if loop.dt else math.inf
        self.poles = loop.open_poles if loop.feedback else loop.poles
        speeds = np.abs(in_s(self.poles, loop.dt))
        self.rounding = ROUNDING_MARGIN * max(speeds.max(initial=0), np.median(np.abs(loop.features)))
        self.most = max(MOST_ENTRIES // (NODES * loop.nu * loop.ny), 1000)

    @cached_property
    def panels(self) -> Panels:
        """The whole line. The poles of the plant's matrices only suggest where to cut it first."""
        edges = self._edges(np.zeros(0), 0.0, self.top)
        return self.settled(edges[:-1], edges[1:])

    def within(self, low: float, high: float, poles: Array) -> Panels:
        """Return panels on a band that also keep away from these poles of a weight."""
        if not len(poles) and not low and high >= self.top:
            return self.panels
        edges = self._edges(poles, low, min(high, self.top))
        return self.settled(edges[:-1], edges[1:])

    def _edges(self, poles: Array, low: float, high: float) -> Array:
        loop = self.loop
        speeds = np.maximum(np.abs(np.r_[loop.features - self.shift, poles]), self.rounding)
        closed = in_s(loop.poles, loop.dt) - self.shift
        poles = np.r_[closed[np.abs(closed.real) * loop.lag < 1], poles]  # the others are only ripple
        first, last = min(speeds.min(), high) / RATIO, RATIO * max(speeds.max(), low)
        sharp = poles[poles.imag > np.abs(poles.real), None]
        widths = np.maximum(np.abs(sharp.real), NARROWEST * sharp.imag) * RATIO ** np.arange(24)
        near = widths < sharp.imag / 2
        edges = np.r_[
            first * RATIO ** np.arange(math.log(last / first, RATIO) + 1),
            (sharp.imag - widths)[near],
            (sharp.imag + widths)[near],
        ]
        edges = np.sort(np.r_[low, edges[(edges > low) & (edges < high * (1 - NARROWEST))], high])
        edges = edges[np.r_[True, np.diff(edges) > NARROWEST * edges[:-1]]]
        return np.concatenate(([low or -edges[1]], edges[1:]))

    def finer(self, panels: Panels) -> Panels:
        return self.settled(*_cut(panels.low, panels.high))

    def settled(self, low: Array, high: Array) -> Panels:
        """Cut these stretches until no pole is near any piece."""
        found, count, most = [], 0, self.most + PARTS * len(low)
        while True:
            panels, clear = self._examined(low, high)
            found.append(panels.part(clear))
            if clear.all():
                return Panels._make(map(np.concatenate, zip(*found, strict=True)))
            left, count = panels.part(~clear), count + len(low)
            if (left.high - left.low < np.maximum(NARROWEST * left.low, self.rounding)).any():
                raise MarginalError
            if count + PARTS * len(left.low) > most:
                raise self._endless(left.part(left.wide)) if left.wide.any() else MarginalError
            low, high = _cut(left.low, left.high)

    @np.errstate(all="ignore")
    def _examined(self, low: Array, high: Array) -> tuple[Panels, Array]:
        """Return the panels, and say which are clear of poles."""
        loop, wide = self.loop, (high - low) * self.loop.lag > MOST_TURN
        panels = Panels(low, high, wide, np.zeros(len(low)))
        s, quiet = self.shift + 1j * panels.nodes, np.ones(len(low), dtype=bool)
        differences = np.ones(s.shape, complex)
        if loop.feedback and not wide.all():
            differences[~wide] = loop.return_difference(s[~wide].ravel()).reshape(-1, NODES)
        if wide.any():
            ripple = Ripple(loop, s[wide].ravel())
            differences[wide], gains = (
                each.reshape(-1, NODES) for each in (determinant(ripple.difference), ripple.gain)
            )
            if (gains[high[wide] == math.inf, -1] >= 1).any():
                raise self._endless(panels.part(high == math.inf))
            quiet[wide] = ceiling(gains) < (1 + gains.min(axis=1)) / 2  # so that the envelope is smooth too
            ends = Ripple(loop, self.shift + 1j * np.r_[low[wide] * (1 + NARROWEST), high[wide] * (1 - NARROWEST)])
            before, after = np.nan_to_num(ends.phase).reshape(2, -1)
            panels.turns[wide] = after - before
        logs = np.log(differences) + self._pole_logs(s, high == math.inf)
        terms = series(logs.real + 1j * np.unwrap(logs.imag))
        panels.turns[:] += 2 * terms[:, 1::2].imag.sum(axis=1)
        panels.turns[low < 0] /= 2
        return panels, quiet & (np.abs(terms[:, TELLING_ORDER:]).max(axis=1) < CLEAR)

    def _pole_logs(self, s: Array, endless: Array) -> Array:
        """Return the logarithm of the pole polynomial, but for a constant on each panel and whole turns."""
        points, logs = self.loop.points(s), np.zeros(s.shape, complex)
        for first in range(0, len(self.poles), FACTORS):
            factors = points - self.poles[first : first + FACTORS, None, None]
            factors[:, endless] /= s[endless].imag
            logs += np.log((factors / np.abs(factors[..., [0, -1]]).mean(axis=2, keepdims=True)).prod(axis=0))
        return logs

    def _endless(self, panels: Panels) -> Exception:
        """The ripples are too many to follow. If some have a gain of 1, then others circle -1, or will at any nudge."""
        if spectral_radius(Ripple(self.loop, self.shift + 1j * panels.nodes.ravel()).loop).max() >= 1:
            return MarginalError()
        return UndecidedError(
            "the loop's stability cannot be established: at high frequencies its entries have several delays, and "
            "gains that could add up to 1; give the process or the controller a lag"
        )


@lru_cache(KEPT)
def axis(loop: ClosedLoop, shift: float = 0.0) -> Axis:
    return Axis(loop, shift)


def _cut(low: Array, high: Array) -> tuple[Array, Array]:
    """Cut each stretch evenly on a logarithmic scale. Towards 0 or infinity, each piece has a ratio of `PARTS`."""
    reach = float(PARTS) ** PARTS
    first = np.where(low > 0, low, high / reach)
    last = np.where(high < math.inf, high, low * reach)
    edges = first[:, None] * (last / first)[:, None] ** np.linspace(0, 1, PARTS + 1)
    edges[:, 0], edges[:, -1] = np.where(low > 0, low, -edges[:, 1]), high
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()
