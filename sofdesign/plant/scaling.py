"""Natural units for a plant's states, signals and time, so that the user's units do not matter."""

from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._base import Array
from .plant import Matrix

# A gain that has cancelled to this share of its terms is rounding noise.
CANCELLED = 1e-13
# Up to this order, dense products trace paths faster than a sparse graph can be built.
FEW_STATES = 100
# Enough damped sweeps to level the norms; a fixed count keeps the result independent of the units.
SWEEPS = 30
# The plant's gain is its median over these points, in typical speeds, so that no single pole or zero decides it.
PROBES = np.array([0.1, 0.3, 1.0]) * np.exp(1.2j)
# Diffusion along a chain passes almost nothing at its typical speed. If every gain is this many times larger a
# decade lower, the probes move down until some gain rises by less than that many times a decade.
CUT_OFF, PASS_BAND, MOST_DECADES = 1e6, 10.0, 8


@dataclass(frozen=True)
class Units:
    """One natural unit of each state, control and measurement, and a typical pole speed, in the user's units."""

    states: Array
    controls: Array
    measurements: Array
    rate: float


def natural_units(A: Array, B: Array, C: Array, discrete: bool, rate: float) -> Units:
    """Balance the states, and scale the signals so that the plant's gain at the speed `rate` is about 1.

    Rescaling the plant's states, signals or time rescales these units to match.
    """
    n, nu = B.shape
    weights = np.zeros((n + nu + len(C),) * 2)  # the signal-flow graph over x, u and y
    weights[:n, :n], weights[:n, n : n + nu], weights[n + nu :, :n] = np.abs(A) / rate, np.abs(B) / rate, np.abs(C)
    np.fill_diagonal(weights, 0)
    units = _log_least_squares(weights)
    for _ in range(SWEEPS):
        squares = (weights * units / units[:, None]) ** 2
        inflow, outflow = squares.sum(axis=1), squares.sum(axis=0)
        inflow[n : n + nu], outflow[n + nu :] = 1, 1
        linked = (inflow > 0) & (outflow > 0)
        units[linked] *= (inflow[linked] / outflow[linked]) ** np.where(np.flatnonzero(linked) < n, 1 / 6, 1 / 3)
    x = units[:n]
    motion = (A - np.eye(n) if discrete else A) * x / x[:, None] / rate
    return Units(x, *_signal_units(motion, B / x[:, None] / rate, C * x, units[n : n + nu], units[n + nu :]), rate)


def _typical_gains(A: Array, B: Array, C: Array) -> Array:
    """Return the size of each entry of the response at speed 1, or in the pass band if that lies far below."""

    linked = np.abs(C) @ np.array([reached(A, column[:, None]) for column in B.T]).T > 0

    def at(speed: float) -> Array:
        gains = []
        for point in speed * PROBES:
            pencil = point * np.eye(len(A)) - A
            driven, seen = np.linalg.solve(pencil, B), np.linalg.solve(pencil.T, C.T).T
            gain, terms = np.abs(C @ driven), np.abs(seen) @ np.abs(pencil) @ np.abs(driven)
            gains.append(np.where(linked & (gain > CANCELLED * terms), gain, 0.0))
        return np.median(gains, axis=0)

    gains, steep = at(1.0), CUT_OFF
    for decade in range(1, MOST_DECADES):
        slower = at(10.0**-decade)
        if not slower.any() or (slower < steep * gains).any():
            break
        gains, steep = slower, PASS_BAND
    return gains


def _signal_units(A: Array, B: Array, C: Array, controls: Array, measurements: Array) -> tuple[Array, Array]:
    """Return units in which each row and column of the plant's gain has size 1. A has a typical speed of 1.

    Where groups of signals do not couple, the gain leaves their ratio open. The sweeps start from the user's units,
    which then settle it; the balanced ones would do so badly, since they grow exponentially along a chain.
    A signal with no gain at all keeps its balanced unit.
    """
    try:
        gains = _typical_gains(A, B, C)
    except np.linalg.LinAlgError:
        return controls, measurements
    acting, seeing = gains.any(axis=0), gains.any(axis=1)
    if not acting.any():
        return controls, measurements
    gains, inputs = gains[np.ix_(seeing, acting)], np.ones(acting.sum())
    # Each row and column is as large as its count of nonzero gains makes it, so that the sweeps can settle.
    counts = (gains > 0) * max(gains.shape) / np.count_nonzero(gains)
    for _ in range(SWEEPS):
        outputs = np.linalg.norm(gains * inputs, axis=1) / np.sqrt(counts.sum(axis=1))
        inputs = np.sqrt(counts.sum(axis=0)) / np.linalg.norm(gains / outputs[:, None], axis=0)
    common = np.exp(np.log(controls[acting] / inputs).mean())  # a common factor changes no gain
    controls[acting], measurements[seeing] = common * inputs, common * outputs
    return controls, measurements


def reached(A: Matrix, B: Matrix) -> Array:
    """Say, for each state, whether a path of nonzero entries leads to it from an input."""
    found, n = abs(B) @ np.ones(B.shape[1]) > 0, A.shape[0]
    if not scipy.sparse.issparse(A) and n <= FEW_STATES:
        links = (A != 0) | np.eye(n, dtype=bool)
        while ((wider := links @ found) != found).any():
            found = wider
        return cast(Array, found)
    links = scipy.sparse.hstack([scipy.sparse.csr_array(A != 0), scipy.sparse.csr_array(found[:, None])])
    graph = scipy.sparse.vstack([links, scipy.sparse.csr_array((1, n + 1), dtype=bool)]).T
    return np.isin(np.arange(n), breadth_first_order(graph, n, return_predecessors=False))


def looped(A: Matrix, B: Matrix, C: Matrix) -> Array:
    """Say, for each state, whether it lies on a path from an input to an output. No gain moves the others' poles."""
    return cast(Array, reached(A, B) & reached(A.T, C.T))


def _log_least_squares(weights: Array) -> Array:
    """Return the units that bring the nonzero weights closest to 1 in the logarithm."""
    linked = weights > 0
    logs, adjacency = np.log(np.where(linked, weights, 1)), linked.astype(float) + linked.T
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    _, labels = connected_components(adjacency, directed=False)
    # Each connected part may be rescaled as a whole; the second term pins its mean.
    return np.exp(np.linalg.solve(laplacian + (labels[:, None] == labels), logs.sum(axis=1) - logs.sum(axis=0)))
