"""Show that every gain in a box leaves a pole beyond an edge, from the characteristic polynomial at a few points.

The ratio |chi(a) / chi(b)| is the product, over the n roots, of their distances from a over those from b. It is at
most q on a whole box if ``|chi(a)| <= q Re(t chi(b))`` at its corners, for some |t| = 1. Two facts then place a root:

- If the ratio is at most k^n with k < 1, some root is k times nearer to a than to b, and so lies in a known disc.
- Let b go round a + r, a + ir, a - r and a - ir. A root at a distance d from a gives the product of the four ratios a
  factor of at least 1 / (1 + (r / d)^4). So a small product puts some root near a, however many others there are.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._base import Array, Deadline
from ...analysis.region import Disc, Edge, HalfPlane, Spiral
from .balls import ROUNDING, Ball, joined
from .boxes import Boxes, changes, shares
from .outcome import BoxTest, Outcome
from .pulled import Pulled

# At most this many poles of each box are tried.
WORST_POLES = 12
# From a pole, a lies outwards by this share of its distance from the edge; b mirrors a at those shares inwards.
ASIDE, INWARDS = 0.02, (1.0, 0.25)
# The abscissa needs a bound on wide boxes too, so its b lies deeper as well.
DEEPER = (4.0, 20.0, 100.0)
# Up to this many roots, and at a straight or round edge, the ring adds nothing to the pairs.
FEW_ROOTS = 8
RING = np.array([1, 1j, -1, -1j])
# More than the relative error of an edge, and of the few operations that place a disc against it.
EDGE_ERROR = 1e-13


@dataclass(eq=False)
class PoleTest(BoxTest):
    """Bound how far the worst pole lies beyond an edge. With `graded`, bounds under the level are wanted too."""

    loop: Pulled
    edge: Edge
    graded: bool = False

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array, deadline: Deadline) -> Outcome:
        excess, outwards = _outside(self.edge, poles)
        ranks = np.argsort(np.argsort(np.where(poles.imag >= 0, -excess, np.inf), axis=1), axis=1)
        owners, places = np.nonzero((excess > level) & (poles.imag >= 0) & (ranks < WORST_POLES))
        out = ((excess[owners, places] - level) * outwards[owners, places])[:, None]
        convex, n = isinstance(self.edge, HalfPlane | Disc), self.loop.order
        steps = np.array(INWARDS + DEEPER * self.graded if convex else ())
        a, r, pairs = poles[owners, places, None] + ASIDE * out, np.abs(out) / n**0.25, len(steps)
        b, ring = a - 2 * steps * out, RING if not (self.loop.delays or (convex and n <= FEW_ROOTS)) else RING[:0]
        points = joined([Ball.of(np.c_[a, b]), Ball.of(a) + r * ring], 1)
        ratios, centred, need, sizes = self._ratios(boxes[owners], points)
        found, useful = self._by_pairs(a, b, ratios.high[:, :pairs]), min(pairs, len(INWARDS))
        # Where the other roots hold a pair's ratio above 1 even at the centre, no split will help it.
        trials = [(np.where(centred[:, [k]] < 0, need[:, k], np.inf), sizes[:, k]) for k in range(useful)]
        if len(ring):
            found = np.c_[found, self._by_ring(a[:, 0], r[:, 0], ratios[:, pairs:].sum(1).high)]
            trials.append((2 * need[:, pairs:].mean(axis=1), sizes[:, pairs:].mean(axis=1)))
        outcome = Outcome.silent(boxes, hints)._replace(estimate=excess.max(axis=1))
        np.fmax.at(outcome.lower, owners, np.fmax.reduce(found, axis=1))
        need, sizes = map(np.concatenate, zip(*trials, strict=True))
        outcome.take_easiest(np.tile(owners, len(trials)), need, shares(sizes))
        return outcome

    def _ratios(self, boxes: Boxes, points: Ball) -> tuple[Ball, Array, Array, Array]:
        """Bound the log of the ratio, for each box's first point and each other one.

        Also return that log at the centre, the need, and the sizes that place the cuts.
        """
        scale, terms = self.loop.characteristic(points.reshape(-1))
        scale, values = scale.reshape(*points.shape), terms.reshape(*points.shape, terms.shape[1]) @ boxes.products
        at_a, at_b, factor = values[:, :1], values[:, 1:], scale[:, :1] - scale[:, 1:]
        phases = at_b.mid / np.abs(at_b.mid)
        under = (at_b * Ball.of(np.exp(-1j * np.angle(phases.sum(axis=2, keepdims=True))), ROUNDING)).low
        worst = np.where(under > 0, at_a.most / under, np.inf).max(axis=2)
        near = at_a.mid * np.exp(factor.mid)[..., None]
        sizes = np.abs(near) + np.abs(at_b.mid)
        need = 2 * (changes(near / sizes) + changes(at_b.mid / sizes))
        centred = np.log(np.abs(near.mean(axis=2) / at_b.mid.mean(axis=2)))
        return Ball.of(worst, ROUNDING).log_modulus() + factor, centred, need, sizes

    def _by_pairs(self, a: Array, b: Array, ratio: Array) -> Array:
        if self.loop.delays:  # with its delays centred, the function is again a product over its roots
            ratio = ratio + (a - b).real * sum(self.loop.delays) / 2 * (1 + EDGE_ERROR)
            edge, middle = cast(HalfPlane, self.edge).offset, (a + b).real / 2
            return np.where(ratio < 0, middle - edge - EDGE_ERROR * (np.abs(a) + np.abs(b) + abs(edge)), -np.inf)
        squared, rest = np.exp(2 * ratio / self.loop.order), -np.expm1(2 * ratio / self.loop.order)
        centre, radius = a + (a - b) * squared / rest, np.abs(a - b) * np.sqrt(squared) / rest
        radius = radius * (1 + EDGE_ERROR * np.abs(ratio)) + EDGE_ERROR * (np.abs(a) + np.abs(b) + radius)
        return np.where(ratio < 0, _outside(self.edge, centre)[0] - radius, -np.inf)

    def _by_ring(self, a: Array, r: Array, product: Array) -> Array:
        radius = r / np.expm1(-product / self.loop.order) ** 0.25 * (1 + EDGE_ERROR * (1 + np.abs(product)))
        return np.where(product < 0, _outside(self.edge, a)[0] - radius, -np.inf)


def _outside(edge: Edge, points: Array) -> tuple[Array, Array]:
    """Return a lower bound on each point's signed distance from the edge, and the direction in which that grows."""
    if isinstance(edge, HalfPlane | Disc):
        turn = np.angle(points - edge.centre) if isinstance(edge, Disc) else 0 * points.real + abs(np.angle(edge.turn))
        return edge.excess(points) - EDGE_ERROR * (np.abs(points) + abs(edge.offset)), np.exp(1j * turn)
    # These edges are a ray and a circle for log z, and a disc of radius r there holds one of |z| (1 - exp(-r)).
    s = np.log(points + np.finfo(float).tiny)
    normal = complex(1, edge.pitch) / math.hypot(1, edge.pitch) if isinstance(edge, Spiral) else s / np.abs(s)
    distance = s.real * normal.real + np.abs(s.imag * normal.imag) - (0.0 if isinstance(edge, Spiral) else edge.radius)
    return -np.abs(points) * np.expm1(EDGE_ERROR * (1 + np.abs(s)) - distance), normal * np.exp(1j * s.imag)
