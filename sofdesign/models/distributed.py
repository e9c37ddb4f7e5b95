"""Partial differential equations, discretised at any size."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse

from ..plant.plant import Matrix, Plant
from . import _checks

Patch = tuple[float, float, float, float]  # left, right, bottom and top, on the unit square
_HEATERS = ((0.2, 0.4, 0.2, 0.5), (0.6, 0.8, 0.5, 0.8))
_SENSORS = ((0.25, 0.35, 0.35, 0.45), (0.65, 0.75, 0.5, 0.6), (0.45, 0.55, 0.7, 0.8))
_LOAD = (0.6, 0.9, 0.1, 0.4)
_PLATE = (0.0, 1.0, 0.0, 1.0)


def _averages(side: int, *patches: Patch) -> Matrix:
    """Return a row for each patch that averages the cells over it. A cell counts by its overlap."""
    edges = np.linspace(0, 1, side + 1)

    def along(low: float, high: float) -> Matrix:
        return scipy.sparse.csr_array(np.diff(edges.clip(low, high))[None] / (high - low))

    return scipy.sparse.vstack([scipy.sparse.kron(along(*p[2:]), along(*p[:2]), "csr") for p in patches], "csr")


def heat_flow(n: int = 100, *, diffusivity: float = 0.1, reaction: float = 2.5) -> Plant:
    """A unit square plate that makes heat faster than its cold edges remove it. A, B and C are sparse.

    The temperature obeys ``dT/dt = diffusivity * Laplacian(T) + reaction * T + sources``, with T = 0 on the edges,
    and is discretised by finite volumes. As the grid is refined the poles tend to
    ``reaction - diffusivity * pi**2 * (i**2 + j**2)``; by default one is unstable, near 0.526.

    u is the heat put into two patches, and y the mean temperature of three others. w is a heat load on a further
    patch, and z is the plate's mean temperature followed by 0.1 u. The patches do not move with the grid.

    Parameters
    ----------
    n : int
        The number of states, rounded to the nearest square.
    diffusivity : float
        In m^2/s.
    reaction : float
        The rate of self-heating, in 1/s.

    Examples
    --------
    >>> heat_flow(4000).nx
    3969
    """
    side = round(math.sqrt(_checks.size(n, 4)))
    _checks.positive(diffusivity=diffusivity)
    _checks.not_negative(reaction=reaction)
    centre = np.full(side, -2.0)
    centre[[0, -1]] = -3  # the edge is half a cell away
    line = scipy.sparse.diags_array([np.ones(side - 1), centre, np.ones(side - 1)], offsets=(-1, 0, 1))
    cells = side**2
    return Plant(
        diffusivity * cells * scipy.sparse.kronsum(line, line, "csr") + reaction * scipy.sparse.eye_array(cells),
        cells * _averages(side, *_HEATERS).T,
        _averages(side, *_SENSORS),
        B1=cells * _averages(side, _LOAD).T,
        C1=scipy.sparse.vstack([_averages(side, _PLATE), scipy.sparse.csr_array((2, cells))]),
        D12=0.1 * np.eye(3, 2, -1),
        name=f"heat_flow:{cells}",
    )
