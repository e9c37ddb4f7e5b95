"""A frequency response that is known only at some frequencies, and what it leaves in doubt."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import scipy

from .._base import Array, TooLargeError, real_array, whole_number

FEWEST_POINTS, MOST_POINTS = 5, 100_000
# The trend at each end of the data is fitted over this ratio of frequencies: four lines of an FFT.
TREND = 4.0
# The low end shows k integrators if its phase tends to within this angle of theirs, and its slope is within 1 of -k.
PHASE_OFFSET = math.radians(60)
# Points whose logarithms scatter by more than this about their trend are noise.
SCATTER = 0.6
# Noise may spoil the lowest points, up to this multiple of the first frequency.
SPOILT = 10.0
# A frequency this near the Nyquist frequency, relatively, is that frequency.
SAME_FREQUENCY = 1e-9
# If the phase turns by more than this between two points, it may have gone round the other way.
ROUGH_TURN = 2.5
# The log gain of a resonance bends down by more than this, and by more than that many times its neighbours' median.
LEAST_BEND = 0.5
NOISE_BENDS = 8.0
NEIGHBOURS = 15
# A resonance is taken to rise at most this many times above the points on either side.
MOST_HEADROOM = 100.0
# An entry is a main one if its square is this share of its row's largest times its column's.
MAIN_SHARE = 0.25
# An entry that is zero throughout needs a logarithm too.
NO_GAIN = 1e-100


class Gaps(NamedTuple):
    """What each entry may do below the data, between each two points, and above it."""

    doubts: Array  # how far log gain and phase may be from their interpolation, as real and imaginary parts
    headroom: Array  # the factor by which a resonance may rise above it
    rough: Array  # the phase may be anything


class _LowEnd(NamedTuple):
    """Each entry's trend over the points from some frequency on."""

    slopes: Array  # how many times it seems to integrate
    phases: Array  # extrapolated to frequency 0, where the phase is linear
    scatter: Array

    def offsets(self, orders: Array) -> Array:
        return cast(Array, (self.phases + (orders + 1) * math.pi / 2) % math.pi - math.pi / 2)

    def shows(self, orders: Array) -> Array:
        near = (np.abs(self.slopes - orders) < 1) & (np.abs(self.offsets(orders)) < PHASE_OFFSET)
        return cast(Array, near & (self.scatter < SCATTER))

    @property
    def orders(self) -> tuple[Array, Array]:
        """The fewest and the most integrators that each entry may have; 0 if it shows no number."""
        below, above = np.floor(self.slopes), np.floor(self.slopes) + 1
        fewer, more = self.shows(below), self.shows(above)
        return np.where(fewer, below, above * more), np.where(more, above, below * fewer)

    def fits(self, integrators: int) -> bool:
        fewest, most = self.orders
        return bool(fewest.max() <= integrators <= _rank(most))


class Measured:
    """The data, with `unstable` poles and `integrators` as the user states them.

    Between the points, log gain and phase are interpolated over log frequency, by Akima's method. Below them each
    entry goes on as its integrators do; above them it falls as it did, but no faster than 1 / w.
    """

    def __init__(self, frequencies: object, response: object, dt: float, unstable: object, integrators: object) -> None:
        self.unstable, self.integrators = (
            whole_number("unstable", unstable, 0),
            whole_number("integrators", integrators, 0),
        )
        self.frequencies, self.response = _checked(real_array("the frequencies", frequencies), np.array(response), dt)
        self.low, self.high = float(self.frequencies[0]), float(self.frequencies[-1])
        self._to_nyquist, gains = self.high * dt >= math.pi * (1 - SAME_FREQUENCY), np.abs(self.response)
        floor = np.maximum(np.where(gains > 0, gains, gains.max(axis=0)).min(axis=0), NO_GAIN)
        logs = np.log(np.maximum(gains, floor)) + 1j * np.unwrap(np.angle(self.response), axis=0)
        first, self._end = _trusted(self.frequencies, logs, self.integrators)
        self.points, self.logs = self.frequencies[first:], logs[first:]
        x, (fewest, most) = np.log(self.points), self._end.orders
        self._curve = scipy.interpolate.Akima1DInterpolator(x, self.logs.view(float))
        self._rise = np.clip(0 if _rank(fewest) >= self.integrators else self.integrators, fewest, most)
        self._turn = self.logs[0].imag - self._end.phases + self._end.offsets(self._rise)
        # Entries that share an integrator cannot go on one by one, as noise would make it several.
        self.floor = 0.0 if _rank(self._rise) <= self.integrators else float(self.points[0])
        last = min(int(np.searchsorted(self.points, self.high / math.sqrt(TREND))), len(x) - 2)
        fall = -_line(x[last:], self.logs[last:].real)[0]
        self._fall = np.minimum(fall, 1) * (fall > 0.5)  # a gain that hardly falls may be levelling off

    def require_integrators(self) -> None:
        """Refuse data whose lowest frequencies contradict the number of integrators."""
        if not self._end.fits(self.integrators):
            least = max(round(self._end.slopes.max()), 0)
            advice = f"give Process integrators={least}, or " * (least != self.integrators)
            raise ValueError(
                f"the data is too short to count encirclements, or integrators={self.integrators} is wrong: at its "
                f"lowest frequency, {self.low:.3g}, the gain has the slope of {least} integrator{'s' * (least != 1)}"
                f"{', but not the phase' * (not advice)}; {advice}measure at lower frequencies"
            )

    @cached_property
    def _gaps(self) -> Gaps:
        logs, x, end = self.logs, np.log(self.points), self._end
        steps, widths = np.diff(logs, axis=0), np.diff(x)[:, None, None]
        # Each step is compared with the trend over as wide a stretch on either side. Lines err by half as much.
        before, after = np.maximum(2 * x[:-1] - x[1:], x[0]), np.minimum(2 * x[1:] - x[:-1], x[-1])
        spans = (x[:-1] - before)[:, None, None], (after - x[1:])[:, None, None]
        changes = logs[:-1] - self._curve(before).view(complex), self._curve(after).view(complex) - logs[1:]
        left, right = (
            np.divide(change * widths, span, out=steps.copy(), where=span > 0) - steps
            for change, span in zip(changes, spans, strict=True)
        )
        doubts = np.minimum((np.abs(left) + np.abs(right)) / 8, 1) * (1 + 1j)
        # Near a resonance 1 / G runs along a line, and the peak is where that comes nearest to 0.
        noise = scipy.ndimage.median_filter(np.abs(left.real), (NEIGHBOURS, 1, 1))
        resonant = (left - right).real > np.maximum(LEAST_BEND, NOISE_BENDS * noise)
        other = np.exp(np.minimum(np.abs(steps.real), math.log(MOST_HEADROOM)) + 1j * steps.imag)
        along = ((1 - other.real) / (np.abs(other - 1) ** 2 + NO_GAIN)).clip(0, 1)
        headroom = np.where(resonant, 1 / np.maximum(np.abs(1 + along * (other - 1)), 1 / MOST_HEADROOM), 1)
        below = np.abs(end.slopes - self._rise) + 1j * np.abs(end.offsets(self._rise)) + (1 + 1j) * end.scatter
        one, rough = np.ones(logs[:1].shape), np.abs(steps.imag) > ROUGH_TURN
        return Gaps(
            np.concatenate((below[None], doubts, 0 * one)),
            np.concatenate((one, headroom, one)),
            np.concatenate((~end.shows(self._rise)[None], rough, one != self._to_nyquist)),
        )

    def gaps(self, frequencies: Array) -> Gaps:
        """Return the gap that each frequency lies in; for a measured one, the worse of two."""
        left, right = (np.searchsorted(self.points, frequencies, side) for side in ("left", "right"))
        doubts, headroom, rough = self._gaps
        shrunk = doubts[left]  # the phase is exact at frequency 0
        shrunk.imag *= np.minimum(frequencies / self.points[0], 1)[:, None, None]
        return Gaps(shrunk, np.maximum(headroom[left], headroom[right]), rough[left] | rough[right])

    @cached_property
    def _blind(self) -> Array:
        sizes = np.exp(np.concatenate((self.logs[:1], self.logs)).real)
        main = sizes**2 >= MAIN_SHARE * sizes.max(axis=1, keepdims=True) * sizes.max(axis=2, keepdims=True)
        return cast(Array, (self._gaps.rough | ~main).all(axis=(1, 2)))

    def at_worst(self, frequencies: Array) -> tuple[Array, Array]:
        """Return the entries' headroom at these frequencies, and say where no main entry's phase is known."""
        left, right = (np.searchsorted(self.points, frequencies, side) for side in ("left", "right"))
        headroom = self._gaps.headroom
        return np.maximum(headroom[left], headroom[right]), self._blind[left] | self._blind[right]

    def between(self, change: float) -> Array:
        """Return frequencies that cut the gaps so that no known logarithm changes by more than this in a piece."""
        changes = np.abs(np.diff(self.logs, axis=0)) * ~self._gaps.rough[1:-1]
        counts = np.r_[0, np.ceil(changes.max(axis=(1, 2)) / change).clip(min=1).cumsum()]
        return cast(Array, np.exp(np.interp(np.setdiff1d(np.arange(counts[-1]), counts), counts, self._curve.x)))

    def __call__(self, frequencies: Array) -> Array:
        x = np.log(frequencies)
        inside = np.clip(x, *self._curve.x[[0, -1]])
        logs, beyond = self._curve(inside).view(complex), (x - inside)[:, None, None]
        if (at := np.flatnonzero(beyond)).size:
            below = -beyond[at] * self._rise + 1j * self._turn * np.expm1(np.minimum(beyond[at], 0))
            logs[at] += np.where(beyond[at] < 0, below, -beyond[at] * self._fall)
        return cast(Array, np.exp(logs))


def _rank(orders: Array) -> int:
    """Return the most integrators that a matrix can have, given those of its entries."""
    return int(min(orders.clip(0).max(axis=axis).sum() for axis in (0, 1)))


def _line(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Fit a line to each entry: its slope, its value at x = 0, and the mean square of what is left."""
    centred, mean = (x - x.mean())[:, None, None], y.mean(axis=0)
    slope = (centred * y).sum(axis=0) / (centred**2).sum()
    return slope, mean - slope * x.mean(), ((y - mean - slope * centred) ** 2).mean(axis=0)


def _trusted(frequencies: Array, logs: Array, integrators: int) -> tuple[int, _LowEnd]:
    """Return the first point that noise has not spoilt, and the trend from there."""

    def fitted(first: int) -> tuple[_LowEnd, Array]:
        span = np.s_[first : max(int(np.searchsorted(frequencies, TREND * frequencies[first], "right")), first + 2)]
        slopes, _, gains = _line(np.log(frequencies[span]), logs[span].real)
        _, phases, turns = _line(frequencies[span], logs[span].imag)
        rough = (np.abs(np.diff(logs[span].imag, axis=0)) > ROUGH_TURN).any(axis=0)
        return (end := _LowEnd(-slopes, phases, np.sqrt(gains + turns))), ~rough & (end.scatter < SCATTER / 2)

    (end, smooth), starts = fitted(0), frequencies[0] * np.geomspace(1, SPOILT, 8)[1:]
    if not (smooth.any() and end.fits(integrators)):
        for first in np.searchsorted(frequencies[:-FEWEST_POINTS], starts):
            later, smooth = fitted(first)
            # A clean trend is never passed over, however little it suits the integrators stated.
            if smooth.any() and later.fits(integrators) and end.scatter.min() > 2 * later.scatter.min() + 0.05:
                return int(first), later
    return 0, end


def _checked(frequencies: Array, response: Array, dt: float) -> tuple[Array, Array]:
    """Return the data without a point at frequency 0, which has no place on a logarithmic axis."""
    if len(frequencies) > MOST_POINTS:
        raise TooLargeError(f"the data has {len(frequencies):,} frequencies, and the limit is {MOST_POINTS:,}; thin it")
    for i in np.flatnonzero(np.diff(frequencies) <= 0)[:1]:
        one, other = frequencies[i : i + 2]
        if one == other:
            raise ValueError(f"the frequency {one:g} is repeated; average its measurements, or keep one")
        raise ValueError(f"the frequencies are not sorted: {other:g} follows {one:g}; sort the data by frequency")
    if (frequencies < 0).any():
        raise ValueError("the data has negative frequencies, which only mirror the others; keep the positive ones")
    frequencies, response = frequencies[frequencies > 0], response[frequencies > 0]
    if len(frequencies) < FEWEST_POINTS:
        raise ValueError(f"the data has {len(frequencies)} frequencies above 0; measure at least {FEWEST_POINTS}")
    for i in np.flatnonzero(~np.isfinite(response).all(axis=(1, 2)))[:1]:
        raise ValueError(f"the response at frequency {frequencies[i]:g} is not a finite number; leave that point out")
    if not response.any():
        raise ValueError("the response is zero at every frequency; check the data")
    if dt and frequencies[-1] * dt > math.pi * (1 + SAME_FREQUENCY):
        raise ValueError(
            f"the data goes up to {frequencies[-1]:g}, beyond the Nyquist frequency {math.pi / dt:g}; cut it there"
        )
    return frequencies, np.ascontiguousarray(response, dtype=complex)
