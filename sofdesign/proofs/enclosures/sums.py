"""Bound a sum of fractions from below on a box. The arrays have an axis for boxes, for fractions, and for corners."""

import numpy as np

from ..._base import Array
from .balls import ROUNDING, Ball
from .boxes import changes


def least_sum(above: Ball, below: Ball, weights: Array) -> tuple[Array, Array, Array]:
    """Bound the sum's real part; also return it at the centre, and what each side costs the bound.

    With f a fraction at the centre, it is ``f + b - b e / (1 + e)``, where b and e are small, and linear in the values
    at the corners. The last term is at most ``(c |b|^2 + |e|^2 / c) / (2 Re(1 + e))``, which is convex, so the least
    of the sum is at a corner. `weights` says how much each fraction matters, and is 0 only for one that is zero.
    """
    even, kept = evened(below.mid, weights), weights[..., None] != 0
    inverse = 1 / (below.mid * even).mean(axis=2, keepdims=True)
    f, factor = (above.mid * even).mean(axis=2, keepdims=True) * inverse, Ball.of(inverse * even, ROUNDING)
    scaled = below * factor
    b, e, floor = above * factor - scaled * f, scaled - 1, scaled.low
    c = e.most.max(axis=2, keepdims=True) / b.most.max(axis=2, keepdims=True)
    rest = np.where(floor > 0, (c * b.most**2 + e.most**2 / c) / (2 * floor) * (1 + 2 * ROUNDING), np.inf)
    terms = Ball.of(np.where(kept, (b + f).low - rest, 0.0), ROUNDING).sum(1)
    slopes, sways = (changes(np.where(kept, each.mid, 0)) for each in (b, e))
    curved = (slopes * sways.sum(axis=2, keepdims=True) + sways * slopes.sum(axis=2, keepdims=True)).sum(axis=1)
    loss = changes(np.where(kept, b.mid.real, 0).sum(axis=1)) + curved
    return terms.low.min(axis=1), np.where(kept, f.real, 0).sum(axis=(1, 2)), loss


def evened(below: Array, weights: Array) -> Array:
    """Return a positive factor for each corner that evens out the denominators' sizes. No fraction changes."""
    logs = np.nan_to_num(np.log(np.abs(below)), posinf=0, neginf=0)
    return np.asarray(np.exp(-(logs * weights[..., None]).sum(axis=1) / weights.sum(axis=1)[:, None]))[:, None]


def over_norm(product: Array, square: Ball) -> Array:
    """Bound a norm, from an inner product with something whose own norm has this square."""
    return np.fmax(product / np.sqrt(square.most) * (1 - ROUNDING), 0.0)
