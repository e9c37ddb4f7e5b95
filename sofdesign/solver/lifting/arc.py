"""One step of the penalty loop: a primal-dual Newton direction, bent into an arc along which the merit falls.

The bend cancels the second-order terms of the KKT equations: of the constraints, of the Lagrangian's gradient, and of
complementarity, as in Mehrotra's corrector. So the arc follows a curved boundary that a straight step would cross.
"""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from ..conic.matrix_cones import transposed
from .chart import Chart
from .damping import Damping
from .equations import DirectEquations, IterativeEquations
from .structured import StructuredEquations

# A step leaves this share of every slack and dual,
KEPT = 0.05
# or that share of what the fall in t leaves of them, if that is less.
KEPT_OF_FALL = 0.1
# A trial that leaves a cone is cut to this share of the way to its boundary, but not below that share of itself.
RETREAT, DEEPEST_CUT = 0.8, 0.3
# A step must gain this share of what its slope promises (Armijo), or it shrinks by that factor, so many times.
SUFFICIENT_DECREASE, BACKTRACK, MOST_TRIALS = 0.01, 0.7, 60
# The first trial is this many times as long as the last step, and no shorter than that.
LENGTHENING, SHORTEST_TRIAL = 4.0, 0.1
# No product of a slack and its dual stays under this share of t, or the model would overlook that constraint.
LEAST_PRODUCT = 0.1


class Point(NamedTuple):
    """The unknowns, with each cone's slack and dual."""

    u: Array
    s: list[Array]
    z: list[Array]


class Model:
    """The merit to second order around a point, at which the chart is tangent."""

    def __init__(self, chart: Chart, damping: Damping, point: Point, t: float, caution: float) -> None:
        x, z = point.u[: chart.n], list(point.z)
        self.frames = [cone.frame(s, dual) for cone, s, dual in zip(chart.cones, point.s, z, strict=True)]
        for i, frame in enumerate(self.frames):
            if (raised := frame.raised(LEAST_PRODUCT * t)) is not None:
                z[i], self.frames[i] = raised, chart.cones[i].frame(point.s[i], raised)
        self.chart, self.point = chart, point._replace(z=z)
        self._steps: dict[tuple[float, float], Array] = {}
        self.damping, self.offset = chart.degree * damping.weights(x), x - damping.centre
        equations = (
            StructuredEquations if chart.matrices else IterativeEquations if chart.iterative else DirectEquations
        )
        self.equations = equations(chart, self.frames, z, t * self.damping, caution)
        self.inverses = [frame.correction(frame.centre, frame.centre, 1.0, 0.0) for frame in self.frames]
        self.gradient, self.inward = chart.gradient(point.u), self._adjoint(self.inverses)
        self.inward[: chart.n] -= self.damping * self.offset

    def _adjoint(self, scaled: list[Array]) -> Array:
        return self.chart.adjoint([frame.to_dual(each) for frame, each in zip(self.frames, scaled, strict=True)])

    def _scaled(self, changes: list[Array]) -> list[Array]:
        return [frame.to_frame(change) for frame, change in zip(self.frames, changes, strict=True)]

    def _ratios(self, scaled: list[Array]) -> list[Array]:
        return [frame.ratios(each) for frame, each in zip(self.frames, scaled, strict=True)]

    def descent(self, t: float, mu: float) -> Array:
        return t * self.inward - self.gradient - mu * self.chart.trace

    def decrement(self, t: float, mu: float) -> float:
        """Return twice what a Newton step would gain, in units of t."""
        return float(self.descent(t, mu).dot(self._newton(t, mu))) / t

    def _newton(self, t: float, mu: float) -> Array:
        if (t, mu) not in self._steps:
            self._steps[t, mu] = self.equations.solve(self.descent(t, mu))
        return self._steps[t, mu]

    def affine_length(self, mu: float) -> float:
        """Return how much of the step to t = 0 stays inside the cones."""
        du = self._newton(0.0, mu)
        ratios = self._ratios(self._scaled([cone.linear(du) for cone in self.chart.cones]))
        return 1 / max(1.0, *(max(-each.min(), 1 + each.max()) for each in ratios))

    def advance(self, t: float, mu: float, last: float) -> tuple[Point, float]:
        """Step along ``a du + a**2 bend``, for the longest a that serves, and move the chart there.

        Return the new point and a. `last` is the a of the step before.
        """
        chart, point, frames, n = self.chart, self.point, self.frames, self.chart.n
        descent = self.descent(t, mu)
        du = self._newton(t, mu)
        ds = self._scaled([cone.linear(du) for cone in chart.cones])
        dz = [t * inverse - frame.centre - d for frame, inverse, d in zip(frames, self.inverses, ds, strict=True)]
        products = [frame.correction(d, e, 0.0, 1.0) for frame, d, e in zip(frames, ds, dz, strict=True)]
        right = self._adjoint(_plus(products, -1.0, self._scaled(chart.changes(0 * du, du))))
        right -= chart.pull([frame.to_dual(e) for frame, e in zip(frames, dz, strict=True)], du)
        bend = self.equations.solve(right)
        slope, gradient = -descent.dot(du), self.gradient + mu * chart.trace
        length = min(1.0, max(LENGTHENING * last, SHORTEST_TRIAL))
        fall = t * chart.degree / sum(np.vdot(s, z) for s, z in zip(point.s, point.z, strict=True))
        kept = min(KEPT, KEPT_OF_FALL * float(fall))
        x, equalities = point.u[:n], chart.equalities
        rows = np.pad(equalities.slopes(x), ((0, 0), (0, chart.size - n))) if equalities else ()
        normals = np.array([self.equations.solve(row)[:n] for row in rows])
        for _ in range(MOST_TRIALS):
            step = length * du + length**2 * bend
            if equalities:
                step[:n] += equalities.correction(x, normals, step[:n], length * du[:n])
            changes = chart.changes(step, step)
            ratios = self._ratios(self._scaled(changes))
            if not (lowest := min(each.min() for each in ratios)) > kept - 1:
                length *= min(RETREAT, max(DEEPEST_CUT, RETREAT / -lowest))
                continue
            barrier = -sum(c.degree * np.log1p(r).sum() / r.size for c, r in zip(chart.cones, ratios, strict=True))
            damping = (self.damping * (self.offset + step[:n] / 2)).dot(step[:n])
            rise = gradient.dot(step) + chart.quadratic(step) + t * (barrier + damping)
            if rise <= SUFFICIENT_DECREASE * length * slope:
                break
            length *= BACKTRACK
        else:
            raise np.linalg.LinAlgError("no step lowers the merit")
        second = _plus(products, -1.0, self._scaled(chart.changes(bend, du)))
        z = self._duals([length * e + length**2 * each for e, each in zip(dz, second, strict=True)], kept)
        chart.move_to(point.u + step)
        return Point(point.u + step, _plus(point.s, 1.0, changes), z), length

    def _duals(self, dz: list[Array], kept: float) -> list[Array]:
        length = 1 / max(1.0, -min(each.min() for each in self._ratios(dz)) / (1 - kept))
        moved = _plus(self.point.z, length, [frame.to_dual(e) for frame, e in zip(self.frames, dz, strict=True)])
        return [(z + transposed(z)) / 2 for z in moved]


def _plus(first: list[Array], factor: float, second: list[Array]) -> list[Array]:
    return [a + factor * b for a, b in zip(first, second, strict=True)]
