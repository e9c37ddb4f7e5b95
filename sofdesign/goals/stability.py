"""Where the poles lie, when the plant's matrices are not the whole truth."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._base import Array, Deadline
from ..analysis.closed_loop import ClosedLoop, closed_loop
from ..analysis.nyquist import delayed_poles, is_stable, unstable_poles
from ..analysis.panels import UndecidedError
from ..analysis.region import Edge, HalfPlane
from ..proofs.family import Family
from .channel import Channel
from .goal import Estimate, Site
from .measure import Evaluation, Measure
from .poles import PoleExcess
from .swept_peak import SweptPeak

# On data, a loop with this peak of its sensitivity has a useful margin: it counts as a quarter of the loop's speed.
USEFUL_PEAK = 2.0
# A loop that the data cannot judge ranks like one with this many unstable poles.
UNJUDGED = 1e3


def pole_excess(site: Site, edges: Sequence[Edge]) -> Measure:
    if site.plant._model.data:
        return Encirclement(site)
    return PoleExcess(site.loop, edges) if site.plant._model.exact else DelayedExcess(site, edges)


class DelayedExcess(PoleExcess):
    """The search follows the model's poles, and a careful value is that of the true ones."""

    audited = False

    def __init__(self, site: Site, edges: Sequence[Edge]) -> None:
        super().__init__(site.loop, edges)
        self.plant, self.offset = site.plant, min(edge.offset for edge in edges if isinstance(edge, HalfPlane))

    def refine(self, K: Array, truth: Estimate) -> bool:
        changed, self.audited = not self.audited, True
        return changed

    def value(self, K: Array) -> float:
        try:
            loop = closed_loop(self.plant, K)
            if not is_stable(loop):  # how unstable it is, only the search needs to know
                return abs(self.quick_value(K)) or math.ulp(0.0)
            return float(delayed_poles(loop, -self.offset).real.max() - self.offset)
        except np.linalg.LinAlgError:
            return math.inf

    def lower_bound(self, family: Family, achieved: float, deadline: Deadline) -> float:
        return -math.inf


class _AnyPeak(SweptPeak):
    def _seems_stable(self, loop: ClosedLoop) -> bool:
        return True


class Encirclement(Measure):
    """Stands for the abscissa on data: the Nyquist curve's distance from -1, negative when the loop is stable.

    Descent takes a stable loop's curve away from -1, and an unstable one's across it.
    """

    lifts_states = False
    obstacle = "on measured data, stability alone is no matrix inequality; bound Sensitivity too"

    def __init__(self, site: Site) -> None:
        process = site.plant
        errors, around = (np.array(process._model.groups[signal]) for signal in ("e", process._model.around))
        self.peak, self.rate = _AnyPeak(Channel(process, errors, around), 0.0), site.rate

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        try:
            count = min(unstable_poles(closed_loop(self.peak.path.plant, K)), UNJUDGED)
        except UndecidedError:
            count = UNJUDGED
        peak, slope = self.peak.evaluate(K)
        if slope is None or count == UNJUDGED:
            return self.rate * UNJUDGED, np.zeros_like(K)
        factor = self.rate * USEFUL_PEAK / 4 * (1 if count else -1)
        return self.rate * max(count - 1, 0) + factor / peak, -factor / peak**2 * slope
