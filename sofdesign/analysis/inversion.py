"""The step response that measured data implies, by an inverse Fourier transform."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from .._base import Array
from ..plant.measured import Measured
from .closed_loop import ClosedLoop

FEWEST_SAMPLES = 2**14
MOST_SAMPLES = 2**19
# The response is smoothed by a Gaussian this many steps wide, which blurs that many after the first jump.
WIDTH = 2.0
BLURRED = 10
# The step is so short that this flattens no part of the response by more than this share of its size.
FLATTENING = 1e-3
TRIED_STEPS = 40
# The horizon doubles, at most this often, until the last half of the response moves by less than that share.
MOST_HORIZONS = 8
SETTLED = 1e-3
# Noise may keep it moving, and a long response may need longer steps. Either may cost this share.
NOISY = 1e-2


def measured_step(loop: ClosedLoop, z: Array, w: Array, horizon: float) -> tuple[Array, Array, bool]:
    """Return times, the response shaped (outputs, inputs, times), and whether it was followed until it settled."""
    steps, losses = (np.array([loop.dt]), np.zeros(1)) if loop.dt else _flattening(loop, z, w)
    fine, coarse = (steps[losses <= share].max(initial=steps[0]) for share in (FLATTENING, NOISY))
    horizon, before = min(horizon, coarse * MOST_SAMPLES / 2), math.inf
    for _ in range(MOST_HORIZONS):
        count = 2 ** math.ceil(math.log2(np.clip(2 * horizon / fine, 4 if loop.dt else FEWEST_SAMPLES, MOST_SAMPLES)))
        step = loop.dt or 2 * horizon / count
        # Half-way frequencies avoid 0, and make the transform that of a response which flips its sign each period.
        s, t = 2j * math.pi * (np.arange(count // 2) + 0.5) / (count * step), np.arange(count // 2) * step
        source = 1 / (1 - np.exp(-s * step)) if loop.dt else np.exp((s * WIDTH * step) ** 2 / 2) / (s * step)
        transform = np.moveaxis(loop.response(s, z, w), 0, -1) * source
        wrapped = 2 * (np.fft.ifft(transform, count) * np.exp(1j * math.pi * np.arange(count) / count)).real
        response = wrapped[..., : count // 2] + wrapped[..., 3 * count // 4, None]
        moves = np.ptp(wrapped[..., count // 4 : 3 * count // 4], axis=-1).max() / np.abs(response).max()
        if not moves > SETTLED or before / 2 < moves < NOISY or 4 * horizon > coarse * MOST_SAMPLES:
            break
        horizon, before = 2 * horizon, moves
    if not loop.dt:
        response[..., :BLURRED] = response[..., BLURRED, None]
    return t, response, not moves > NOISY


def _flattening(loop: ClosedLoop, z: Array, w: Array) -> tuple[Array, Array]:
    """Return steps, and what each loses. A Gaussian takes the share (w width)^2 / 2 at the frequency w."""
    frequencies = cast(Measured, loop.data).points
    T = loop.response(1j * frequencies, z, w)
    # An octave holds about as much of a step response as its mean gain, beyond what lasts to infinity.
    shares = np.abs(T - T[-1]).max(axis=(1, 2)) * np.gradient(np.log(frequencies)) / np.abs(T).max()
    steps = np.geomspace(math.sqrt(FLATTENING) / WIDTH / frequencies[-1], 1 / frequencies[0], TRIED_STEPS)
    return steps, np.minimum(np.outer(steps, WIDTH * frequencies) ** 2 / 2, 1) @ shares * 2 / math.pi
