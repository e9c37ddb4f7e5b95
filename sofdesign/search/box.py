"""Coordinates that cannot leave the parameters' ranges, so that descent needs no constraints."""

import numpy as np

from .._base import Array

# On an end itself the slope is zero, and a parameter could never leave it; so it starts with at least this slope.
LEAST_SLOPE = 0.015


class Box:
    """theta is ``x scale`` in the middle of its range. Near an end it bends in a parabola, and turns back."""

    def __init__(self, ends: Array, scale: Array) -> None:
        low, high = ends
        self.scale, self.bounded = (
            np.minimum(scale, (high - low) / 2),
            np.flatnonzero(np.isfinite(low) | np.isfinite(high)),
        )
        self.low, self.high, self.bend = low[self.bounded], high[self.bounded], self.scale[self.bounded] / 2

    def point(self, x: Array) -> tuple[Array, Array]:
        """Return theta, and its derivative in x."""
        theta, slopes = x * self.scale, self.scale
        if len(self.bounded):
            u, slopes, sign = theta[self.bounded], slopes.copy(), np.ones(len(self.bounded))
            first, last = self.low - self.bend, self.high + self.bend
            closed = np.isfinite(last - first)
            u[closed] = first[closed] + (u - first)[closed] % (2 * (last - first)[closed])
            sign[(u < first) | (u > last)] = -1
            u = np.where(u < first, 2 * first - u, np.where(u > last, 2 * last - u, u))
            rise, fall = (np.minimum(room / (2 * self.bend), 1) for room in (u - first, last - u))
            u = np.where(
                rise < 1, self.low + self.bend * rise**2, np.where(fall < 1, self.high - self.bend * fall**2, u)
            )
            theta[self.bounded] = u
            slopes[self.bounded] *= sign * rise * fall
        return theta, slopes

    def coordinates(self, theta: Array) -> Array:
        x, own = theta.copy(), theta[self.bounded]
        rise, fall = (
            np.sqrt(np.clip(room / self.bend, LEAST_SLOPE**2, 1)) for room in (own - self.low, self.high - own)
        )
        below, above = self.low + self.bend * (2 * rise - 1), self.high - self.bend * (2 * fall - 1)
        x[self.bounded] = np.where(rise < 1, below, np.where(fall < 1, above, own))
        return np.asarray(x / self.scale)
