"""The H2 norm of a channel, by quadrature over frequency."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array
from ..analysis.closed_loop import ClosedLoop, ripple, within
from ..analysis.panels import axis
from .goal import Estimate
from .measure import Branches
from .swept import Swept

DENSITY = 8
# Panels end at these multiples of a resonance's width from its centre.
FLANKS = 2.5 ** np.arange(1, 18)
# Gauss points in a panel, and the most panels of half a ripple in a step of the grid: in the search, and with care.
QUICK, CAREFUL = (6, 12), (12, 600)
# Ripple is resolved where it could change the integral by this share.
RIPPLE = 1e-8
# If what lies beyond an end of the grid would be this share of the integral, the integral has no end.
DIVERGENT = 0.05


class SweptEnergy(Swept):
    obstacle = "with a weight, a delay or data, the H2 norm is an integral over frequency"

    def _nodes(self, loop: ClosedLoop, points: int, most: int, edges: ArrayLike = ()) -> tuple[Array, Array]:
        """Return frequencies and their shares of ``dw / pi``. The first and the last stand for the two tails."""
        grid, poles = loop.grid(DENSITY, self.path.poles), np.r_[loop.features, self.path.poles]
        sharp = poles[poles.imag > np.abs(poles.real)][:, None]
        offsets = np.minimum(np.abs(sharp.real) * FLANKS, sharp.imag / 2)
        grid = within(
            np.r_[grid, edges, (sharp.imag + offsets).ravel(), (sharp.imag - offsets).ravel()], grid[0], grid[-1]
        )
        if loop.lag:
            density = grid * self.path.squares(loop, grid)
            wanted = density * np.minimum(loop.loop_gain(1j * grid), 1) > RIPPLE * density.max()
            grid = np.union1d(grid, ripple(loop.lag, grid, wanted, 2, most))
        (x, shares), halves = np.polynomial.legendre.leggauss(points), np.diff(np.log(grid))[:, None] / 2
        nodes = np.r_[grid[0], (grid[:-1, None] * np.exp(halves * (1 + x))).ravel(), grid[-1]]
        return nodes, nodes * np.r_[1, (halves * shares).ravel(), not loop.dt] * (loop.dt or 1) / math.pi

    def _branches(self, loop: ClosedLoop, ceiling: float) -> Branches:
        nodes, shares = self._nodes(loop, *QUICK)
        T, left, right = self.path.factors(loop, nodes)
        norm = math.sqrt(shares @ _energies(T))
        gradient = np.tensordot(shares, left.mT @ T.conj() @ right.mT, 1).real
        return Branches.single(norm, gradient / (norm or 1.0))

    def _estimate(self, loop: ClosedLoop) -> Estimate:
        edges = () if loop.data else axis(loop).panels.low  # they keep clear of every pole, the model's or not
        rules = [self._nodes(loop, points, CAREFUL[1], edges) for points in (CAREFUL[0], CAREFUL[0] - 3)]
        loop = loop.cautious
        fine, coarse = (shares * _energies(self.path.response(loop, nodes)) for nodes, shares in rules)
        if fine[0] + fine[-1] > DIVERGENT * fine.sum():
            return Estimate(math.inf)
        return Estimate(math.sqrt(fine.sum()), abs(math.sqrt(fine.sum()) - math.sqrt(coarse.sum())))


def _energies(T: Array) -> Array:
    energies: Array = (np.abs(T) ** 2).sum(axis=(1, 2))
    return energies
