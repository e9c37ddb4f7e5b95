"""Show that every gain in a box leaves a pole beyond an edge.

The ratio |chi(a) / chi(b)| of the characteristic polynomial is the product, over its n roots, of their distances from a
over those from b. If it is at most k^n, with k < 1, one root is k times nearer to a than to b, and so lies in a known
disc. The ratio is at most q on a whole box if ``|chi(a)| <= q Re(t chi(b))`` at its corners, for some |t| = 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..._base import Array
from ...analysis.region import Disc, Edge, HalfPlane, Spiral
from .balls import ROUNDING, Ball
from .boxes import Boxes, changes, shares
from .outcome import BoxTest, Outcome
from .pulled import Pulled

# From a pole, a lies outwards by this share of its distance from the edge; b mirrors a at those shares inwards.
ASIDE, INWARDS = 0.03, (1.0, 0.25)
# The abscissa needs a bound on wide boxes too, so its b lies deeper as well.
DEEPER = (4.0, 20.0, 100.0)
# More than the relative error of an edge, and of the few operations that place a disc against it.
EDGE_ERROR = 1e-13


@dataclass(eq=False)
class PoleTest(BoxTest):
    """Bound how far the worst pole lies beyond an edge. With `graded`, bounds under the level are wanted too."""

    loop: Pulled
    edge: Edge
    graded: bool = False

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array) -> Outcome:
        excess, outwards = _outside(self.edge, poles)
        owners, places = np.nonzero((excess > level) & (poles.imag >= 0))
        depth, outwards = excess[owners, places] - level, outwards[owners, places]
        steps = np.array(INWARDS + DEEPER * self.graded)
        steps = steps if isinstance(self.edge, HalfPlane | Disc) else steps / self.loop.order
        a = poles[owners, places] + ASIDE * steps[0] * depth * outwards
        b = a[:, None] - 2 * steps * (depth * outwards)[:, None]
        ratio, need, sizes = self._ratios(boxes[owners], a, b)
        outcome = Outcome.silent(boxes, np.full(len(boxes), -np.inf), excess.max(axis=1), hints)
        np.fmax.at(outcome.lower, owners, np.fmax.reduce(self._beyond(a[:, None], b, ratio), axis=1))
        need, cut = (each[:, : len(INWARDS)].reshape(-1, need.shape[2]) for each in (need, shares(sizes)))
        outcome.take_easiest(np.repeat(owners, len(INWARDS)), need, cut)
        return outcome

    def _ratios(self, boxes: Boxes, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """Bound log |chi(a) / chi(b)| on each box; also return the need, and the sizes at the corners."""
        points = np.c_[a, b]
        scale, terms = self.loop.characteristic(Ball.of(points.ravel()))
        scale, values = scale.reshape(*points.shape), terms.reshape(*points.shape, terms.shape[1]) @ boxes.products
        at_a, at_b, factor = values[:, :1], values[:, 1:], scale[:, :1] - scale[:, 1:]
        phases = at_b.mid / np.abs(at_b.mid)
        under = (at_b * Ball.of(np.exp(-1j * np.angle(phases.sum(axis=2, keepdims=True))), ROUNDING)).low
        worst = np.where(under > 0, at_a.most / under, np.inf).max(axis=2)
        near = at_a.mid * np.exp(factor.mid)[..., None]
        sizes = np.abs(near) + np.abs(at_b.mid)
        need = 2 * (changes(near / sizes) + changes(at_b.mid / sizes))
        return (Ball.of(worst, ROUNDING).log_modulus() + factor).high, need, sizes

    def _beyond(self, a: Array, b: Array, ratio: Array) -> Array:
        if self.loop.delays:  # with its delays centred, the function is again a product over its roots
            ratio = ratio + (a - b).real * sum(self.loop.delays) / 2 * (1 + EDGE_ERROR)
            edge, middle = cast(HalfPlane, self.edge).offset, (a + b).real / 2
            return np.where(ratio < 0, middle - edge - EDGE_ERROR * (np.abs(a) + np.abs(b) + abs(edge)), -np.inf)
        squared, rest = np.exp(2 * ratio / self.loop.order), -np.expm1(2 * ratio / self.loop.order)
        centre, radius = a + (a - b) * squared / rest, np.abs(a - b) * np.sqrt(squared) / rest
        radius = radius * (1 + EDGE_ERROR * np.abs(ratio)) + EDGE_ERROR * (np.abs(a) + np.abs(b) + radius)
        return np.where(ratio < 0, _outside(self.edge, centre)[0] - radius, -np.inf)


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
