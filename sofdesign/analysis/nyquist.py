"""Count and find the unstable poles of a loop with delays or measured data, by the argument principle.

The closed-loop poles are the zeros of ``det(I + G C)`` times the open loop's pole polynomial. Each of its factors is
divided by one with a root far to the left, so the function has no pole on or right of the line that is followed, and
needs no detours. Its phase is followed up to where the loop gain stays below 1; the rest is known in closed form.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import cast

import numpy as np

from .._base import EPSILON, Array
from ..plant.measured import SAME_FREQUENCY, Measured
from ..plant.process import Process
from .sweep import KEPT, Sweep, determinant, times

POINTS_PER_DECADE, POINTS_PER_PERIOD = 20, 12
# Steps are halved, at most this often, until the function's logarithm changes by less than that much in each.
MOST_HALVINGS, LONGEST_STEP = 45, 0.7
# A loop whose gain stays near 1 through more of the delays' periods than these points cover is taken to be unstable.
MOST_POINTS = 200_000
# Above the frequencies followed, the loop gain is below this, or halfway between 1 and its limit at infinity.
SMALL_GAIN = 0.9
# At the lowest frequency the function must be this near real, and its logarithm's slope this near 0.
SETTLED_PHASE, SETTLED_SLOPE = math.pi / 4, 0.5
SLOPE_STEP = 0.4
# The model's poles are first guesses up to this many radians of delay. They are refined that often, to that accuracy.
GUESSES_REACH, REFINEMENTS, POLE_ACCURACY = 15.0, 30, 1e-6
# The count confirms that no pole lies this much, relatively, to the right of those found.
ABSCISSA_GAP = 1e-3


class UndecidedError(ValueError):
    """The data cannot tell whether the loop is stable."""


@lru_cache(KEPT)
def unstable_poles(loop: Sweep, shift: float = 0.0) -> float:
    """Return how many closed-loop poles lie on or right of ``Re s = shift``; inf if they cannot be counted."""
    grid = loop.grid(POINTS_PER_DECADE, beyond_data=True)
    gains = loop.loop_gain(shift + 1j * grid)
    large = np.flatnonzero(~(gains < max(SMALL_GAIN, (1 + min(gains[-1], 1)) / 2)))
    last = large[-1] + 1 if len(large) else 0
    if loop.data:
        grid = _covered(loop, loop.data, grid, gains, last)
    elif last == len(grid) or grid[last] * loop.lag * POINTS_PER_PERIOD > 2 * math.pi * MOST_POINTS:
        return math.inf
    else:
        grid = grid[: max(last, 1) + 1]
    if loop.lag:
        grid = np.union1d(grid, loop.ripple(grid, grid > 0, POINTS_PER_PERIOD, MOST_POINTS))
    function = _Characteristic(loop, shift)
    first, steps = _resolved(function, grid)
    if not (np.abs(steps) <= LONGEST_STEP).all() or not _settled(loop, function, grid[0]):
        return math.inf  # a pole lies on the line, as far as rounding can tell
    turn = steps.imag.sum() + _off_real(first)
    count = round((function.remaining_phase(grid[-1]) - turn) / math.pi) + (loop.data.unstable if loop.data else 0)
    if count < 0 and loop.data:
        raise UndecidedError(
            f"the Nyquist curve circles -1 more often than unstable={loop.data.unstable} allows; "
            "give Process the number of unstable poles"
        )
    return count if count >= 0 else math.inf


def is_stable(loop: Sweep) -> bool:
    try:
        return unstable_poles(loop) == 0
    except UndecidedError:
        return False


class _Characteristic:
    """The logarithm of that function, along a line."""

    def __init__(self, loop: Sweep, shift: float) -> None:
        self.loop, self.shift, dt = loop, shift, loop.dt
        # Discrete time is mapped to a half-plane, by (z - 1) / (z + 1).
        self.poles = (loop.open_poles - 1) / (loop.open_poles + 1 + EPSILON) if dt else loop.open_poles - shift
        fast = np.abs(loop.features).max()
        self.mirrors = -np.abs(self.poles) - (1.0 if dt else fast)

    def _plane(self, frequencies: Array) -> Array:
        return 1j * (np.tan(np.minimum(frequencies * self.loop.dt, math.pi) / 2) if self.loop.dt else frequencies)

    def __call__(self, frequencies: Array) -> Array:
        s, difference = self._plane(frequencies)[:, None], _return_difference(self.loop, self.shift + 1j * frequencies)
        return cast(Array, np.log(difference) + np.log((s - self.poles) / (s - self.mirrors)).sum(axis=1))

    def remaining_phase(self, frequency: float) -> float:
        """Return the phase that is still to be lost above a frequency where the loop gain is below 1 for good."""
        G, C = self.loop.sides(np.array([self.shift + 1j * frequency]))
        s = self._plane(np.array(frequency))
        factors = np.angle(-1j * (s - self.poles)) - np.angle(-1j * (s - self.mirrors))
        at_end = self.loop.dt * frequency >= math.pi * (1 - SAME_FREQUENCY)
        loop_phase = 0.0 if at_end else np.angle(1 + np.linalg.eigvals(G[0] @ C[0])).sum()
        return float(loop_phase + factors.sum())


def _return_difference(loop: Sweep, s: Array) -> Array:
    G, C = loop.sides(s)
    return determinant(np.eye(G.shape[1]) + times(G, C))


def _resolved(function: _Characteristic, grid: Array) -> tuple[complex, Array]:
    """Return the first value, and the changes along the grid once it is fine enough."""
    values = function(grid)
    for _ in range(MOST_HALVINGS):
        steps = np.diff(values)
        steps.imag = (steps.imag + math.pi) % (2 * math.pi) - math.pi
        long = np.flatnonzero(np.abs(steps) > LONGEST_STEP)
        if not len(long) or len(grid) > 2 * MOST_POINTS:
            break
        middles = np.sqrt(grid[long] * grid[long + 1])
        grid, values = np.insert(grid, long + 1, middles), np.insert(values, long + 1, function(middles))
    return values[0], steps


def _off_real(logarithm: complex) -> float:
    return math.atan(math.tan(logarithm.imag))


def _settled(loop: Sweep, function: _Characteristic, lowest: float) -> bool:
    """Say whether the function has all but reached its value at rest, so that no pole is slower than the grid."""
    first, second = function(lowest * np.exp([0, SLOPE_STEP]))
    settled = abs(_off_real(first)) < SETTLED_PHASE and abs((second - first).real) < SETTLED_SLOPE * SLOPE_STEP
    if loop.data and not settled:
        raise UndecidedError(
            f"the data is too short to count encirclements: the loop has not settled at its lowest frequency, "
            f"{lowest:.3g}; measure at lower frequencies, or check integrators={loop.data.integrators}"
        )
    return bool(settled)


def _covered(loop: Sweep, data: Measured, grid: Array, gains: Array, last: int) -> Array:
    """Return the part of the grid to follow, if the data is long and fine enough for it."""
    whole = loop.dt * data.high >= math.pi * (1 - SAME_FREQUENCY)
    if not whole and (last == len(grid) or grid[last] > data.high):
        raise UndecidedError(
            f"the data is too short to count encirclements: the loop gain may reach 1 above its highest frequency, "
            f"{data.high:.3g}; measure at higher frequencies, or lower the gain there"
        )
    own = np.interp(data.frequencies, grid, gains)
    for i in np.flatnonzero(np.maximum(own[1:], own[:-1]) > data.doubts)[:1]:
        raise UndecidedError(
            f"the data is too coarse to count encirclements between the frequencies {data.frequencies[i]:.4g} and "
            f"{data.frequencies[i + 1]:.4g}; measure more points there"
        )
    first = int(np.searchsorted(grid, data.low * (1 - SAME_FREQUENCY)))
    return grid[first : max(last, first + 1) + 1]


def delayed_poles(loop: Sweep, decay: float = 0.0) -> Array:
    """Return the slow poles of a loop with delays, among them the least stable of all its infinitely many.

    If none of those returned is slower than `decay`, no pole is.
    """
    longest = cast(Process, loop.process).delay.max()
    poles = _refined(loop, loop.poles[np.abs(loop.poles) * longest < GUESSES_REACH])
    worst = poles.real.max(initial=-GUESSES_REACH / longest)
    low = worst + ABSCISSA_GAP * abs(worst)
    low = min(low, -decay) if worst < -decay else low
    if len(poles) and not unstable_poles(loop, low):
        return np.sort_complex(poles)[::-1]
    # A faster pole is less stable. Close in on its real part by counts, and then look along that line.
    high = max(low, 0.0) + 1 / longest
    while unstable_poles(loop, high) and high * longest < 1 / EPSILON:
        high *= 4
    while high - low > POLE_ACCURACY * abs(high) + EPSILON / longest:
        low, high = ((low + high) / 2, high) if unstable_poles(loop, (low + high) / 2) else (low, (low + high) / 2)
    grid = loop.grid(POINTS_PER_DECADE)
    grid = np.union1d(grid, loop.ripple(grid, loop.loop_gain(high + 1j * grid) > SMALL_GAIN, 100, 2000))
    guess = high + 1j * grid[np.abs(_return_difference(loop, high + 1j * grid)).argmin()]
    pole = complex(high, _refined(loop, np.array([guess])).imag.max(initial=guess.imag))
    return np.sort_complex(np.concatenate((poles, [pole, pole.conjugate()])))[::-1]


def _refined(loop: Sweep, guesses: Array) -> Array:
    """Return the true poles that Aberth's iteration reaches from these; it keeps close ones apart."""
    s, step = guesses.copy(), np.zeros_like(guesses)
    if not len(s):
        return s
    apart = ~np.eye(len(s), dtype=bool)
    for _ in range(REFINEMENTS):
        h = 1e-6 * np.abs(s)
        around = np.concatenate((s - h, s + h))
        difference = _return_difference(loop, around).reshape(2, -1)
        scale = np.prod(
            (around.reshape(2, -1, 1) - loop.open_poles) / (s[:, None] + 1j * h[:, None] - loop.open_poles), axis=2
        )
        below, above = difference * scale
        newton = h * (above + below) / (above - below)
        others = np.divide(1, s[:, None] - s, out=np.zeros(apart.shape, complex), where=apart & (s[:, None] != s))
        step = np.nan_to_num(newton / (1 - newton * others.sum(axis=1)), nan=np.inf)
        s = np.where(np.abs(step) < np.abs(s), s - step, s)
        if (np.abs(step) <= 1e-4 * POLE_ACCURACY * np.abs(s)).all():
            break
    s = np.where(np.abs(s.imag) > POLE_ACCURACY * np.abs(s), s, s.real)
    return cast(Array, s[(np.abs(step) <= 100 * POLE_ACCURACY * np.abs(s)) | (guesses == 0)])
