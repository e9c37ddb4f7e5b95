"""Where the poles must lie. Every design has this constraint, since it must at least be stable."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._base import Array, Deadline
from ..analysis.region import Disc, Edge, HalfPlane, Region
from ..analysis.rounding import worst_excess
from ..analysis.spectrum import Modes, eigenvalues, smoothed_excess
from ..formulations.affine import Level, Piece
from ..formulations.lyapunov import pole_piece
from ..plant.loop import Loop
from ..plant.plant import as_plants
from ..proofs.family import Family
from ..proofs.fixed_modes import fixed_modes
from .goal import names
from .measure import Evaluation, Measure

# Poles that nearly coincide lose most of their digits. So a careful value is the worst over a few closed loops,
# each disturbed by this share of the terms in its entries.
PROBES, PROBE_SIZE = 3, 1e-14
# The poles' sensitivity is that of their excess smoothed over this share of the typical speed.
SENSITIVITY_WIDTH = 1e-4


def checked_region(region: object) -> Region:
    if region is not None and not isinstance(region, Region):
        raise TypeError(f"region must be a sofdesign.Region, such as Region(decay=0.5), not {region!r}")
    return region or Region()


class Poles:
    """The constraint that a plant's closed-loop poles lie in a region; by default, that they are stable.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
    region : Region, optional

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant(1, 1, 1)  # dx/dt = x + u
    >>> sof.synthesize(None, sof.Poles(plant, sof.Region(decay=2))).abscissa <= -2
    True
    """

    def __init__(self, plant: object, region: Region | None = None) -> None:
        self.plants, self.region = as_plants(plant), checked_region(region)

    def __repr__(self) -> str:
        return f"Poles({', '.join(names(self.plants))}, {self.region})"


class StableController:
    """The constraint that the controller's own poles are stable, and lie in `region` if one is given.

    Parameters
    ----------
    region : Region, optional

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant(1, 1, 1)  # dx/dt = x + u
    >>> design = sof.synthesize(None, [sof.Poles(plant), sof.StableController()], order=1)
    >>> bool(design.controller.poles().real.max() < 0)
    True
    """

    def __init__(self, region: Region | None = None) -> None:
        self.region = checked_region(region)

    def __repr__(self) -> str:
        return "StableController()" if self.region == Region() else f"StableController({self.region})"


class PoleExcess(Measure):
    """How far the worst pole lies outside some edges. With the imaginary axis as edge, the spectral abscissa."""

    on_poles = True

    def __init__(self, loop: Loop, edges: Sequence[Edge]) -> None:
        self.loop, self.edges = loop, edges

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        closed = self.loop.closed(K)
        modes, worst = Modes(closed.A), -math.inf
        for edge in self.edges:
            excess = edge.excess(modes.values)
            i = int(excess.argmax())
            if excess[i] > worst:
                worst, active, pole = float(excess[i]), edge, i
        if worst > ceiling:
            return worst, None
        gradient = (active.slope(complex(modes.values[pole])) * modes.derivative(pole, closed.B, closed.C)).real
        return worst, gradient if math.isfinite(gradient.sum()) else np.zeros_like(K)  # a defective pole has none

    def quick_value(self, K: Array) -> float:
        return self._worst(K, 0)

    def value(self, K: Array) -> float:
        return self._worst(K, PROBES)

    def _worst(self, K: Array, probes: int) -> float:
        try:
            closed = self.loop.closed(K)
            matrices = [closed.A]
            if probes:
                terms = self.loop.terms(K, closed)
                matrices += [
                    *closed.A + PROBE_SIZE * terms * np.random.default_rng(0).uniform(-1, 1, (probes, *terms.shape))
                ]
            return max(worst_excess(A, eigenvalues(A), self.edges) for A in matrices)
        except np.linalg.LinAlgError:
            return math.inf

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array]:
        return self.smoothed(SENSITIVITY_WIDTH * rate)[0].sensitivity(K, rate)

    def smoothed(self, width: float) -> list[SmoothedExcess]:
        return [SmoothedExcess(self.loop, guide, width) for edge in self.edges for guide in edge.guides()]

    def limit_pieces(
        self, K: Array, basis: Array, limit: float, width: float, margin: float, rate: float
    ) -> list[Piece]:
        # A guide may cut off poles that the true edge allows; they then must get no further out.
        parts = [(part, part.unsmoothed(K)) for part in self.smoothed(width)]
        return [part.piece(K, basis, value, Level(max(limit, value + margin)), 0.3 * rate) for part, value in parts]

    def lower_bound(self, family: Family, achieved: float, deadline: Deadline) -> float:
        """Bound the abscissa by the modes that no gain of the structure moves."""
        whole = family.controller.caveat(lambda _: False) is None  # else the structure has other realisations too
        poles = [pole for modes in fixed_modes(family, deadline) if whole or modes.of_plant for pole in modes.poles]
        levels = [float((abs(pole) if self.loop.discrete else pole.real).lower()) for pole in poles]
        return math.nextafter(max(levels, default=-math.inf), -math.inf)


class SmoothedExcess(Measure):
    """A smooth upper bound on the excess over one half-plane or disc; it tends to the excess with `width`."""

    def __init__(self, loop: Loop, guide: HalfPlane | Disc, width: float) -> None:
        self.loop, self.guide, self.width, self.gap = loop, guide, width, width

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        closed = self.loop.closed(K)
        smoothed = smoothed_excess(closed.A, self.guide, self.width, self.gap, ceiling)
        self.gap, gradient = smoothed.gap, smoothed.gradient
        return smoothed.value, None if gradient is None else closed.B.T.dot(gradient).dot(closed.C.T)

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array]:
        closed = self.loop.closed(K)
        P, X = smoothed_excess(closed.A, self.guide, self.width, self.gap).certificates()
        return (closed.B.T @ P @ closed.B).real, (closed.C @ X @ closed.C.T).real

    def unsmoothed(self, K: Array) -> float:
        return PoleExcess(self.loop, [self.guide]).quick_value(K)

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        return pole_piece(self.loop.closed(K), basis, self.guide, self.width, level, unit)
