"""Bound the H-infinity norm on a box.

A stable T is analytic in the right half-plane, so its norm is at least |u* T(s) v| there, for any unit vectors, and at
least any mean of such values. The points and the vectors are guesses, which decide only how tight the bound is.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._base import Array, Deadline
from .balls import ROUNDING, Ball
from .boxes import Boxes, changes, shares
from .outcome import BoxTest, Outcome, effort
from .sums import least_sum, over_norm
from .weighted import CLEAR, Weighted

# Besides a box's own hint, this many each are tried of its neighbours, of other boxes' points, and of the poles.
TRIED = 2
# This many of those take their vectors from a corner of the box, where another singular value may lead.
AT_CORNERS = 3
# A random point lies up to this factor beyond the speeds of the poles, and no point is slower by its square.
BEYOND = 1e2
# The leading singular vector comes from this many squarings.
SQUARINGS = 6
# A mean takes in this many more values, each with one of those weights.
MIXED, STEPS = 3, np.array([0.0, 0.1, 0.2, 0.35, 0.5, 0.7])
# A guess should pass the level by this share, and rounding has spoilt it if its bound then does not.
SPOILT = 1e-7


class _Guesses(NamedTuple):
    """For each box some points and matrices C, with tr(C* T) as a fraction at the corners, positive at the centre."""

    s: Array
    C: Array
    above: Array
    below: Array
    value: Array


@dataclass(eq=False)
class PeakTest(BoxTest):
    """With `energy`, the bound that one point gives on the H2 norm, which rules out boxes near instability."""

    weighted: Weighted
    energy: bool = False
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    _winners: Array = field(default_factory=lambda: np.ones(1, complex))

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array, deadline: Deadline) -> Outcome:
        s, C, above, below, value = guesses = self._guesses(boxes, self._points(poles, hints))
        expected = np.nan_to_num(((_turn(above) * above).real / np.abs(below)).min(axis=2), posinf=0)
        (need, sizes), clear = _need(guesses, level), level * (1 + SPOILT)
        cost, estimate = np.where(value > clear, effort(need), np.inf), value.max(axis=1)
        choice = np.where(cost.min(axis=1) < np.inf, cost.argmin(axis=1), value.argmax(axis=1))
        best = np.arange(len(boxes)), np.where(expected.max(axis=1) > clear, expected.argmax(axis=1), choice)
        lower, need, hints = self._bound(s[best][:, None], C[best][:, None], boxes), need[best], s[best]
        spoilt = (expected[best] > clear) & (lower <= level)
        close = np.flatnonzero((level / 2 < lower) & (lower <= level) & (estimate > level) & (not self.energy))
        chosen, weights, hoped = _mixture(above[close], below[close])
        if (kept := hoped > level).any():
            close, at = close[kept], (close[kept, None], chosen[kept])
            lower[close] = np.fmax(lower[close], self._bound(s[at], C[at] * weights[kept, :, None, None], boxes[close]))
            hints[close] = s[at][np.arange(len(close)), self._rng.integers(2, size=len(close))]  # keep each peak known
        if (won := lower > level).any():
            self._winners = hints[won]
        need[spoilt], hints[spoilt] = np.inf, np.nan
        return Outcome(lower, estimate, need, shares(sizes[best]), hints)

    def _points(self, poles: Array, hints: Array) -> Array:
        rng, shape, mirrored = self._rng, (len(poles), TRIED), self.weighted.mirrored(poles)
        speeds, damping = np.log(np.abs(mirrored)), mirrored.real / np.abs(mirrored)
        order = np.argsort(np.where(mirrored.imag >= 0, rng.random(damping.shape) ** 2 * damping, np.inf), axis=1)
        chosen = np.take_along_axis(mirrored, order[:, :TRIED], axis=1)
        anywhere = np.exp(rng.uniform(speeds.min(axis=1) - math.log(BEYOND), speeds.max(axis=1) + math.log(BEYOND)))
        hints = np.where(np.isnan(hints), chosen[:, 0], hints)[:, None]
        steps = rng.standard_normal(shape) * 10 ** rng.uniform(-2.5, 0, shape)
        near = hints.real * np.exp(rng.uniform(-2, 1, shape)) + 1j * hints.imag * np.exp(steps)
        known = np.c_[hints, near, rng.choice(self._winners, shape)]
        known *= np.maximum(np.abs(mirrored).min(axis=1, keepdims=True) / BEYOND**2 / np.abs(known), 1)
        if self.energy:
            return np.asarray(np.c_[known, anywhere, chosen + 4 * chosen.real * rng.random(chosen.shape)])
        peaks = np.where(chosen.imag, chosen.imag, chosen.real * rng.random(chosen.shape))
        s: Array = np.c_[known, 1j * anywhere, 1j * peaks, chosen[:, :1]]
        return s if self.weighted.analytic else self.weighted.on_band(np.where(s.imag, np.abs(s.imag), s.real))

    def _guesses(self, boxes: Boxes, s: Array) -> _Guesses:
        weighted, places = self.weighted, np.full((*s.shape, boxes.low.shape[1]), 0.5)
        places[:, 1 : AT_CORNERS + 1] = self._rng.integers(2, size=(len(s), AT_CORNERS, places.shape[2]))
        M = weighted.response(s)
        T = weighted.closed(M, boxes.at(boxes.low[:, None] + places * (boxes.high - boxes.low)[:, None]))
        C = _leading(T) if not self.energy else T / np.linalg.norm(T, axis=(2, 3), keepdims=True)
        C = C / np.sqrt(weighted.kernel(s, s).real)[..., None, None] if self.energy else C
        above, below = weighted.fractions(M, C, boxes)
        centre = above.mean(axis=2, keepdims=True) / below.mean(axis=2, keepdims=True)
        turn, value = centre / np.abs(centre), np.nan_to_num(np.abs(centre[..., 0]), posinf=0)
        return _Guesses(s, C * turn[..., None], above * turn.conj(), below, value)

    def _bound(self, s: Array, C: Array, boxes: Boxes) -> Array:
        """Prove a bound from matrices of rank one; with `energy`, from one of any rank."""
        above, below = self.weighted.fractions(self.weighted.response(Ball.of(s)), Ball.of(C), boxes)
        found = least_sum(above, below, np.abs(C).max(axis=(2, 3)))[0]
        if s.shape[1] == 1:  # Re(t above) - g |below| is concave, so it is least at a corner
            turned = above * Ball.of(_turn(above.mid), ROUNDING)
            found = np.fmax(found, (turned.low / below.most).min(axis=2)[:, 0])
        squares = (Ball.of(C) * C.conj()).reshape(*s.shape, -1).sum(2)
        if self.energy:
            squares = squares * self.weighted.kernel(Ball.of(s), Ball.of(s))
        # Rounding gives u v* further singular values, which this error covers.
        size = Ball.of(np.sqrt(squares.most), 2 * ROUNDING * C[0, 0].size).sum(1)
        return over_norm(found, size * size)


def _need(guesses: _Guesses, level: float) -> tuple[Array, Array]:
    """Return the need of each guess, from how its size and its phases vary; and the sizes that place the cuts."""
    _, _, above, below, value = guesses
    aim, top, bottom = np.minimum(level, value * (1 - CLEAR))[..., None], np.abs(above), np.abs(below)
    sizes = top + aim * bottom
    phases, swings = changes(above / top), changes(aim * below / sizes * (top / above))
    need = 2 * changes(top / sizes) + phases * phases.sum(axis=2, keepdims=True) / 2
    need += 2 * swings * swings.sum(axis=2, keepdims=True)
    return need * (value[..., None] + aim) / (value[..., None] - aim), sizes


def _mixture(above: Array, below: Array) -> tuple[Array, Array, Array]:
    """Choose a few fractions, and weights with which their slopes cancel; also return the bound expected of that."""
    below, above = (each / below.mean(axis=2, keepdims=True) for each in (below, above))
    f = above.mean(axis=2, keepdims=True)
    b, rows = above - f * below, np.arange(len(f))
    worth = (f + b).real - np.abs(b * (below - 1)) / np.maximum(below.real, CLEAR)
    worth = np.nan_to_num(worth, nan=-np.abs(np.nan_to_num(f)).max(initial=0))
    chosen, weights = [worth.min(axis=2).argmax(axis=1)], np.ones((len(f), 1))
    mix = worth[rows, chosen[0]]
    for _ in range(MIXED):
        trials = mix[:, None, None] + STEPS[:, None] * (worth - mix[:, None])[:, :, None]
        index, step = np.divmod(trials.min(axis=3).reshape(len(f), f.shape[1] * len(STEPS)).argmax(axis=1), len(STEPS))
        mix, weights = trials[rows, index, step], np.c_[weights * (1 - STEPS[step, None]), STEPS[step]]
        chosen.append(np.where(step, index, chosen[0]))
    return np.stack(chosen, axis=1), weights, mix.min(axis=1)


def _leading(T: Array) -> Array:
    """Return u v* for about the leading singular vectors of each matrix."""
    if T.shape[2] < T.shape[3]:
        return _leading(T.swapaxes(2, 3)).swapaxes(2, 3)
    gram = T.conj().swapaxes(2, 3) @ T
    gram *= 1 / np.einsum("...ii", gram).real[..., None, None]
    for _ in range(SQUARINGS * (T.shape[3] > 1)):
        gram = gram @ gram
    row = np.take_along_axis(gram, np.einsum("...ii->...i", gram).real.argmax(axis=2)[..., None, None], axis=2)
    row /= np.abs(row).max(axis=3, keepdims=True)
    product = (T @ row.conj().swapaxes(2, 3)) * row
    return np.asarray(product / np.linalg.norm(product, axis=(2, 3), keepdims=True))


def _turn(values: Array) -> Array:
    """Return the turn that brings the corners' values nearest to the positive axis."""
    mean = (values / np.abs(values)).sum(axis=2, keepdims=True)
    return np.asarray(mean.conj() / np.abs(mean))
