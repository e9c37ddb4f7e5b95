"""Stability, peaks and crossings of a loop on measured data.

What lies between the data's points is an assumption, so it is not bounded but weighed: there is a verdict only if
nothing that `Measured.gaps` allows could take the Nyquist curve through -1. The curve is followed in steps that are
short beside its distance from there.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from typing import cast

import numpy as np

from .._base import EPSILON, Array
from ..plant.measured import SAME_FREQUENCY, Gaps, Measured
from .closed_loop import KEPT, PARTS, ClosedLoop, inverse, narrowed, ripple, spectral_radius, times, within
from .margins import gain_crossings, phase_crossings
from .panels import UndecidedError
from .peaks import largest_squares

POINTS_PER_DECADE = 20
POINTS_PER_PERIOD = 16
MOST_RIPPLE_POINTS = 512
# Steps are halved, at most this often, until a logarithm changes by less than that much in each.
MOST_HALVINGS = 45
LONGEST_STEP = 0.3
# Where the data shows no phase, the loop gain must be below this.
SMALL_GAIN = 0.9
# At the lowest frequency the characteristic function must be this near real, and its logarithm's slope that near 0.
SETTLED_PHASE = math.pi / 4
SETTLED_SLOPE = 0.5
# The flanks of a sharp pole of the controller or a weight are followed at these multiples of its width.
FLANKS = np.outer([-1, 1], 1.5 ** np.arange(-2, 40)).ravel()
# At most this many peaks are located.
MOST_SUMMITS = 200


def unstable_poles(loop: ClosedLoop) -> float:
    """Follow det(I + G C) times the open loop's pole polynomial; above the last large gain, the rest is known."""
    data, grid = cast(Measured, loop.data), _followed(loop)
    values = _characteristic(loop, grid)
    steps, first = _wrapped(np.diff(values)), math.atan(math.tan(values[0].imag))
    slope = (_characteristic(loop, grid[:1] * math.exp(LONGEST_STEP)) - values[0]).real / LONGEST_STEP
    if not (abs(first) < SETTLED_PHASE and abs(slope[0]) < SETTLED_SLOPE):
        raise UndecidedError(
            f"the data is too short to count encirclements: the loop has not settled at its lowest frequency, "
            f"{data.low:.3g}; measure at lower frequencies, or check integrators={data.integrators}"
        )
    if not (np.abs(steps) <= LONGEST_STEP).all():
        return math.inf  # a pole lies on the axis, as far as rounding can tell
    count = round((_remaining_phase(loop, grid[-1]) - steps.imag.sum() - first) / math.pi) + data.unstable
    if count < 0:
        raise UndecidedError(
            f"the Nyquist curve circles -1 more often than unstable={data.unstable} allows; "
            "give Process the number of unstable poles"
        )
    return int(count)


def seems_stable(loop: ClosedLoop, grid: Array) -> bool:
    """Count on the search's grid, with no thought for what the data leaves in doubt."""
    phases = _characteristic(loop.cautious, grid).imag
    steps, first = _wrapped(1j * np.diff(phases)).imag, math.atan(math.tan(phases[0]))
    count = (_remaining_phase(loop, grid[-1]) - steps.sum() - first) / math.pi + cast(Measured, loop.data).unstable
    return bool(abs(count) < 0.25 and np.abs(steps).max() < 0.9 * math.pi)


@lru_cache(KEPT)
def _followed(loop: ClosedLoop) -> Array:
    """Return frequencies up to the last large loop gain, if the data is long and fine enough there."""
    data, whole = cast(Measured, loop.data), _with_flanks(loop, loop.grid(POINTS_PER_DECADE), loop.features)
    (G, C), gaps = loop.sides(1j * whole), data.gaps(whole)
    gains = spectral_radius(times(np.abs(G) * gaps.headroom * np.exp(gaps.doubts.real), np.abs(C)))
    grid = whole[: max(np.flatnonzero(~(gains < SMALL_GAIN)).max(initial=0), 1) + 2]
    if loop.lag:
        grid = np.union1d(grid, ripple(loop.lag, grid, grid < data.high, POINTS_PER_PERIOD, MOST_RIPPLE_POINTS))
    _require_decided(loop, grid)
    values, count = _characteristic(loop, grid), len(grid)
    for _ in range(MOST_HALVINGS):
        if not len(long := np.flatnonzero(np.abs(_wrapped(np.diff(values))) > LONGEST_STEP)):
            break
        middles = np.sqrt(grid[long] * grid[long + 1])
        grid, values = np.insert(grid, long + 1, middles), np.insert(values, long + 1, _characteristic(loop, middles))
    if len(grid) > count:
        _require_decided(loop, grid)
    return grid


def _require_decided(loop: ClosedLoop, grid: Array) -> None:
    """Refuse a loop that could pass through -1 in some gap of the data."""
    data = cast(Measured, loop.data)
    (G, C), (doubts, headroom, rough) = loop.sides(1j * grid), (gaps := data.gaps(grid))
    blind = np.asarray(rough.all(axis=(1, 2)))
    if G[0].size == 1:
        away, doubts = np.log(-G * C)[:, 0, 0], doubts[:, 0, 0]
        near = (np.abs(away.real) <= doubts.real + np.log(headroom[:, 0, 0])) & (np.abs(away.imag) <= doubts.imag)
    else:
        near = _doubt(G, C, gaps)[0] >= 1  # the small-gain theorem
    near[blind] = ~(spectral_radius(times(np.abs(G) * headroom, np.abs(C))[blind]) < SMALL_GAIN)
    if not near.any():
        return
    if (frequency := grid[near][-1]) >= data.high and blind[near][-1]:
        raise UndecidedError(
            f"the data is too short to count encirclements: the loop gain may reach 1 above its highest frequency, "
            f"{data.high:.3g}; measure at higher frequencies, or lower the gain there"
        )
    if (frequency := grid[near][near.sum() // 2]) <= data.points[0]:
        raise UndecidedError(
            f"the data is too short to count encirclements: the Nyquist curve may pass -1 below its lowest frequency, "
            f"{data.points[0]:.3g}; measure at lower frequencies, or check integrators={data.integrators}"
        )
    low, high = data.points[min(int(np.searchsorted(data.points, frequency)), len(data.points) - 1) - np.array([1, 0])]
    raise UndecidedError(
        f"the data is too coarse or too noisy to count encirclements between the frequencies {low:.4g} and "
        f"{high:.4g}, where the Nyquist curve may pass on either side of -1; measure more points there, or average more"
    )


def _doubt(G: Array, C: Array, gaps: Gaps) -> tuple[Array, Array]:
    """Return about the share by which the gaps could change the sensitivity, and the sensitivity."""
    S = inverse(np.eye(G.shape[1]) + times(G, C))
    errors = np.abs(G) * (gaps.headroom * np.where(gaps.rough, 3, np.exp(np.abs(gaps.doubts))) - 1)
    return spectral_radius(times(errors, np.abs(times(C, S)))), S


def weaknesses(loop: ClosedLoop) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the largest loop gain where no phase is known, and the largest doubt elsewhere, with their places."""
    data, grid = cast(Measured, loop.data), np.union1d(loop.grid(POINTS_PER_DECADE), _followed(loop))
    blind, (doubts, S) = data.at_worst(grid)[1], _doubt(*loop.sides(1j * grid), data.gaps(grid))
    gains = loop.cautious.loop_gain(1j * grid) * blind
    doubts *= ~blind * np.minimum(np.sqrt(largest_squares(S)), 1)  # a small S is far from every margin
    return (gains.max(), grid[gains.argmax()]), (doubts.max(), grid[doubts.argmax()])


def _factors(loop: ClosedLoop, frequencies: Array) -> tuple[Array, Array]:
    """Return the factors of the pole polynomial, and as many with roots far to the left.

    Discrete time is mapped to a half-plane, by (z - 1) / (z + 1).
    """
    poles = (loop.open_poles - 1) / (loop.open_poles + 1 + EPSILON) if loop.dt else loop.open_poles
    s = 1j * (np.tan(np.minimum(frequencies * loop.dt, math.pi) / 2) if loop.dt else frequencies)[:, None]
    return s - poles, s + np.abs(poles) + (1.0 if loop.dt else np.abs(loop.features).max())


def _characteristic(loop: ClosedLoop, frequencies: Array) -> Array:
    own, mirrored = _factors(loop, frequencies)
    return cast(Array, np.log(loop.return_difference(1j * frequencies) * (own / mirrored).prod(axis=1)))


def _remaining_phase(loop: ClosedLoop, frequency: float) -> float:
    """Return the phase that is still to be lost above a frequency where the loop gain is below 1 for good."""
    own, mirrored = _factors(loop, np.array([frequency]))
    at_end = loop.dt * frequency >= math.pi * (1 - SAME_FREQUENCY)
    values = np.zeros(0) if at_end else np.linalg.eigvals(times(*loop.sides(np.array([1j * frequency]))))
    return float(np.angle(1 + values).sum() + (np.angle(-1j * own) - np.angle(-1j * mirrored)).sum())


def _wrapped(steps: Array) -> Array:
    return cast(Array, steps.real + 1j * ((steps.imag + math.pi) % (2 * math.pi) - math.pi))


def _with_flanks(loop: ClosedLoop, grid: Array, poles: Array) -> Array:
    sharp = poles[poles.imag > np.abs(poles.real), None]
    offsets = np.maximum(np.abs(sharp.real), SAME_FREQUENCY * sharp.imag) * FLANKS
    return within(np.r_[grid, (sharp.imag + offsets)[np.abs(offsets) < sharp.imag / 2]], grid[0], grid[-1])


@lru_cache(KEPT)
def _fine(loop: ClosedLoop) -> Array:
    """Return frequencies between which G, C and the closed loop all change little."""
    data, grid = cast(Measured, loop.data), _with_flanks(loop, loop.grid(3 * POINTS_PER_DECADE), loop.features)
    ripples = ripple(loop.lag, grid, grid < data.high, POINTS_PER_PERIOD, MOST_RIPPLE_POINTS) if loop.lag else ()
    return within(np.r_[grid, _followed(loop), data.between(LONGEST_STEP), ripples], grid[0], grid[-1])


def peak(
    loop: ClosedLoop, gains: Callable[[Array], Array], poles: Array, band: tuple[float, float]
) -> tuple[float, float]:
    """Return the largest of some gains, which are a function of s with these further poles, and its frequency."""
    grid = _with_flanks(loop, np.union1d(_fine(loop), loop.grid(POINTS_PER_DECADE, poles)), poles)
    high = min(band[1], grid[-1])
    grid = within(grid, band[0] or min(grid[0], high / 10), high)
    padded = np.pad(heights := gains(1j * grid), 1)
    if not np.isfinite(heights).all():
        return math.inf, math.nan
    tops = np.flatnonzero((heights >= padded[:-2]) & (heights >= padded[2:]) & (heights > heights.max() / 2))
    tops = tops[np.argsort(-heights[tops])[:MOST_SUMMITS]]

    def pick(points: Array) -> tuple[Array, Array]:
        best = gains(1j * points.ravel()).reshape(-1, PARTS + 1).argmax(axis=1)
        return best - 1, best + 1

    ends = narrowed(grid[np.maximum(tops - 1, 0)], grid[np.minimum(tops + 1, len(grid) - 1)], pick)
    heights = gains(1j * (places := np.concatenate((*ends, grid[tops]))))
    return float(heights.max()), float(places[heights.argmax()])


def nearest_phase_crossing(loop: ClosedLoop) -> tuple[float, float]:
    found = phase_crossings(loop.cautious, _fine(loop))
    values = np.exp(-np.abs(np.log(np.abs(found.values))))
    return (float(values.max()), float(found.frequencies[values.argmax()])) if len(values) else (0.0, math.nan)


def unit_gains(loop: ClosedLoop) -> tuple[Array, Array]:
    """Return the frequencies at which the largest singular value of G C passes 1, and whether it falls there."""
    if loop.nu == loop.ny == 1:
        found = gain_crossings(loop, _fine(loop))
        return found.frequencies, found.slopes.real < 0

    def above(frequencies: Array) -> Array:
        return largest_squares(times(*loop.sides(1j * frequencies.ravel()))).reshape(frequencies.shape) > 1

    def pick(points: Array) -> tuple[Array, Array]:
        first = np.diff(above(points)).argmax(axis=1)
        return first, first + 1

    at = np.flatnonzero(np.diff(high := above(grid := _fine(loop))))
    return narrowed(grid[at], grid[at + 1], pick)[0], high[at]
