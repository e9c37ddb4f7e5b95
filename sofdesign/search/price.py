"""A small price on gain, without which a flat valley would lead descent to infinite gain."""

import math
from typing import NamedTuple

from .._base import Array
from ..goals.measure import Branches


class Price(NamedTuple):
    """Worsens a value, relative to its distance from `origin`, by `share` for each factor e in theta.

    `size` is ``1 + theta @ theta``.
    """

    share: float
    origin: float

    def added(self, found: Branches, size: float) -> Branches:
        if not self.share:
            return found
        values, gradients, keys, top, limits, miss = found
        factor = size ** (math.copysign(self.share, top - self.origin) / 2)
        priced = factor * values + (1 - factor) * self.origin
        if limits:
            priced[-limits:] = values[-limits:]
        return Branches(priced, gradients, keys, factor * top + (1 - factor) * self.origin, limits, miss)

    def slopes(self, priced: Branches, gradients: Array, theta: Array, size: float) -> Array:
        """Price these gradients in theta too."""
        if self.share:
            share, count = math.copysign(self.share, priced.top - self.origin), len(gradients) - priced.limits
            heights = (priced.values[:count, None] - self.origin) * (share / size)
            gradients[:count] = size ** (share / 2) * gradients[:count] + heights * theta
        return gradients

    def removed(self, value: float, size: float) -> float:
        share = math.copysign(self.share, value - self.origin)
        return float(self.origin + (value - self.origin) / size ** (share / 2)) if share else value
