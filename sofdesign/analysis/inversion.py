"""Time responses of a loop with delays or data, from its transform.

The transform is sampled on a line right of the axis, smoothed by a narrow Gaussian and inverted by FFT. Early times
get shorter horizons of their own, so the step stays a small share of the time.
"""

from __future__ import annotations

import math

import numpy as np

from .._base import Array
from .sweep import Sweep

SAMPLES = 2**14
# What lies one period later comes back e to this many times smaller. The first half of a period is used.
DAMPING = 20.0
# The Gaussian's width in steps. The result is also given for twice that, which shows its error.
WIDTH = 2.0
BLURRED = round(5 * WIDTH)
# It may flatten a ringing mode by this share of the mode's first size. That may take up to so many samples in all.
FLATTENING, MOST_SAMPLES = 1e-3, 2**20
# Each horizon is this many times shorter than the last, down to the time constant of the fastest pole.
SHORTER = 8.0
# A point this many times faster than the fastest pole gives the response's first value.
INSTANT = 1e12
# On data, the horizon grows until the last half of the response moves by less than this share.
SETTLED, MOST_HORIZONS = 1e-3, 8


def _count(poles: Array, horizon: float) -> int:
    """Return how many samples keep the modes that still ring on this horizon. A Gaussian takes (w width)^2 / 2."""
    left = np.exp(poles.real * horizon / SHORTER) / FLATTENING
    wanted = 2 * horizon * WIDTH * (np.abs(poles.imag) * np.sqrt(left / 2))[left > 1].max(initial=0)
    return int(2 ** math.ceil(math.log2(max(wanted, SAMPLES))))


def within_reach(poles: Array, horizon: float, signals: int) -> float:
    """Return the horizon, halved as often as it takes to follow these poles on it and on all the shorter ones."""
    halves = horizon / 2.0 ** np.arange(64)
    too_long = [each for each in halves if _count(poles, each) > max(MOST_SAMPLES / signals, SAMPLES)]
    return float(min(too_long, default=2 * horizon) / 2)


def delayed_response(
    loop: Sweep, z: Array, w: Array, horizon: float, poles: Array, *, impulse: bool = False
) -> tuple[Array, Array]:
    """Return times from 0 to `horizon`, and a step or impulse response shaped (2 widths, outputs, inputs, times)."""
    fastest = np.abs(loop.features).max()
    instant = np.array([INSTANT * fastest + 0j])
    first = loop.response(instant, z, w).real
    if impulse:
        instant = np.sqrt(fastest * instant)
        first = ((loop.response(instant, z, w) - first) * instant).real
    times, parts = [], []
    while True:
        period, last, count = 2 * horizon, horizon * fastest < 1, _count(poles, horizon)
        s, t = (DAMPING + 2j * math.pi * np.arange(count // 2 + 1)) / period, np.arange(count) * period / count
        T, over = loop.response(s, z, w), s[:, None, None]
        transform = np.moveaxis(T - first / over if impulse else (T - first) / over, 0, -1)
        windows = np.exp((s * WIDTH * t[1] * np.array([1, 2])[:, None, None, None]) ** 2 / 2)
        used = slice(1 if last else round(count / 2 / SHORTER) + 1, count // 2 + 1)
        times.append(t[used])
        parts.append(np.fft.irfft(transform * windows)[..., used] * np.exp(DAMPING / period * t[used]) / t[1])
        if last:
            break
        horizon /= SHORTER
    response = np.concatenate([np.zeros((2, len(z), len(w), 1)), *parts[::-1]], axis=-1)
    return np.concatenate([[0.0], *times[::-1]]), response + first[0, ..., None]


def measured_step(loop: Sweep, z: Array, w: Array, horizon: float) -> tuple[Array, Array]:
    """Return the step response that data implies, shaped (outputs, inputs, times), for at least this horizon."""
    for _ in range(MOST_HORIZONS):
        step = loop.dt or 2 * horizon / SAMPLES
        count = 2 * math.ceil(horizon / step)
        # Half-way frequencies avoid 0, and make the transform that of a response which flips its sign each period.
        frequencies, t = (np.arange(count // 2) + 0.5) * 2 * math.pi / (count * step), np.arange(count // 2) * step
        s = 1j * frequencies
        source = 1 / (1 - np.exp(-s * step)) if loop.dt else np.exp((s * WIDTH * step) ** 2 / 2) / (s * step)
        transform = np.moveaxis(loop.response(s, z, w), 0, -1) * source
        wrapped = 2 * (np.fft.ifft(transform, count) * np.exp(1j * math.pi * np.arange(count) / count)).real
        response = wrapped[..., : count // 2] + wrapped[..., 3 * count // 4, None]
        if np.ptp(wrapped[..., count // 4 : 3 * count // 4], axis=-1).max() <= SETTLED * np.abs(response).max():
            break
        horizon *= 2
    if not loop.dt:  # the Gaussian has blurred the first jump
        response[..., :BLURRED] = response[..., BLURRED, None]
    return t, response
