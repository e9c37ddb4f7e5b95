"""A frequency response that is known only at some frequencies."""

from __future__ import annotations

import math
from functools import cached_property
from typing import cast

import numpy as np
import scipy

from .._base import Array, TooLargeError, real_array, whole_number

FEWEST_POINTS, MOST_POINTS = 5, 100_000
# The trend at each end of the data is taken over this ratio of frequencies.
TREND = 2.0
# A frequency this near the Nyquist frequency, relatively, is that frequency.
SAME_FREQUENCY = 1e-9
# A step is coarse if the response's logarithm changes by more than this. Where the gain runs smoothly through it, as
# under a delay, that matters from the first loop gain on. Where its logarithm bends by that much, a resonance may be
# hidden, and it matters from the second.
COARSE_STEP, BEND = 1.2, 0.5
SMOOTH_GAIN, RESONANT_GAIN = 0.5, 0.01
# An entry that is zero throughout needs a logarithm too.
NO_GAIN = 1e-100


class Measured:
    """The data, with `unstable` poles and `integrators` as the user states them.

    Between the points, log gain and phase are interpolated over log frequency, by Akima's method. Below them each
    entry keeps its gain, or its slope if it integrates; above them it falls as it did, but no faster than 1 / w.
    """

    def __init__(self, frequencies: object, response: object, dt: float, unstable: object, integrators: object) -> None:
        self.unstable, self.integrators = (
            whole_number("unstable", unstable, 0),
            whole_number("integrators", integrators, 0),
        )
        self.frequencies, self.response = _checked(real_array("the frequencies", frequencies), np.array(response), dt)
        self.low, self.high = float(self.frequencies[0]), float(self.frequencies[-1])
        x, gains = np.log(self.frequencies), np.abs(self.response)
        floor = np.maximum(np.where(gains > 0, gains, gains.max(axis=0)).min(axis=0), NO_GAIN)
        self.logs = np.log(np.maximum(gains, floor)) + 1j * np.unwrap(np.angle(self.response), axis=0)
        self._curve = scipy.interpolate.Akima1DInterpolator(x, self.logs.view(float))
        reach = min(math.log(TREND), (x[-1] - x[0]) / 2)
        first, second, last_but, last = self._curve([x[0], x[0] + reach, x[-1] - reach, x[-1]])[..., ::2]
        self._orders = (first - second) / reach  # how many times each entry seems to integrate
        self._rise = np.clip(np.round(self._orders), 0, self.integrators)
        self._fall = np.clip((last_but - last) / reach, 0, 1)

    def require_integrators(self) -> None:
        """Refuse data whose lowest frequencies contradict the number of integrators."""
        least = max(round(self._orders.max()), 0)
        most = int(min(np.round(self._orders).clip(0).max(axis=axis).sum() for axis in (0, 1)))
        if not least <= self.integrators <= most:
            raise ValueError(
                f"the data is too short to count encirclements, or integrators={self.integrators} is wrong: at its "
                f"lowest frequency, {self.low:.3g}, the gain has the slope of {least} integrator{'s' * (least != 1)}; "
                f"give Process integrators={least}, or measure at lower frequencies"
            )

    @cached_property
    def doubts(self) -> Array:
        """For each step between two frequencies, the loop gain above which it could hide an encirclement."""
        sizes, widths = np.abs(self.response), np.diff(np.log(self.frequencies))[:, None, None]
        # An entry that is small beside its row and its column, in whatever units, may jump about without harm.
        shares = sizes**2 / (sizes.max(axis=1, keepdims=True) * sizes.max(axis=2, keepdims=True) + NO_GAIN**2)
        steps, shares = np.diff(self.logs, axis=0), np.maximum(shares[1:], shares[:-1])
        bends = np.abs(np.diff(steps.real / widths, axis=0)) * np.minimum(widths[1:], widths[:-1])
        bends = np.pad(bends, ((1, 1), (0, 0), (0, 0)))
        coarse = np.abs(steps) * shares > COARSE_STEP
        resonant = coarse & (bends[1:] + bends[:-1] > BEND)
        return np.where(
            resonant.any(axis=(1, 2)), RESONANT_GAIN, np.where(coarse.any(axis=(1, 2)), SMOOTH_GAIN, np.inf)
        )

    def __call__(self, frequencies: Array) -> Array:
        x = np.log(frequencies)
        inside = np.clip(x, *self._curve.x[[0, -1]])
        logs, beyond = self._curve(inside).view(complex), (x - inside)[:, None, None]
        if beyond.any():
            logs = logs - beyond * np.where(beyond < 0, self._rise, self._fall)
        return cast(Array, np.exp(logs))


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
