"""Natural units for a plant's states, signals and time, so that the user's units do not matter."""

from dataclasses import dataclass

import numpy as np
import scipy
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._base import Array
from .plant import Matrix

# Poles slower than this share of the plant's fastest dynamics are treated as integrators.
INTEGRATOR_SHARE = 1e-5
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


def natural_units(A: Array, B: Array, C: Array, discrete: bool) -> Units:
    """Balance the states, and scale the signals so that the plant's gain at its typical speed is about 1.

    Rescaling the plant's states, signals or time rescales these units to match.
    """
    n, nu = B.shape
    looped = reached(A, B) & reached(A.T, C.T)  # no gain moves the other states' poles
    looped |= not looped.any()
    rate = typical_rate((A - np.eye(n) if discrete else A)[np.ix_(looped, looped)])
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

    def at(speed: float) -> Array:
        responses = [C @ np.linalg.solve(s * np.eye(len(A)) - A, B) for s in speed * PROBES]
        return np.median(np.abs(responses), axis=0)

    gains, steep = at(1.0), CUT_OFF
    for decade in range(1, MOST_DECADES):
        slower = at(10.0**-decade)
        if not slower.any() or (slower < steep * gains).any():
            break
        gains, steep = slower, PASS_BAND
    return gains


def _signal_units(A: Array, B: Array, C: Array, controls: Array, measurements: Array) -> tuple[Array, Array]:
    """Return units in which each row and column of the plant's gain has size 1. A has a typical speed of 1.

    Where signals couple one way only, the gain leaves their ratio open. The sweeps start from the user's units,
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
    share = (gains.shape[1] / len(gains)) ** 0.5  # rows and columns of a wide matrix cannot both have size 1
    for _ in range(SWEEPS):
        outputs = np.linalg.norm(gains * inputs, axis=1) / max(share, 1)
        inputs = max(1 / share, 1) / np.linalg.norm(gains / outputs[:, None], axis=0)
    common = np.exp(np.log(controls[acting] / inputs).mean())  # a common factor changes no gain
    controls[acting], measurements[seeing] = common * inputs, common * outputs
    return controls, measurements


def reached(A: Matrix, B: Matrix) -> Array:
    """Say, for each state, whether a path of nonzero entries leads to it from an input."""
    n = A.shape[0]
    links = scipy.sparse.hstack(
        [scipy.sparse.csr_array(A != 0), scipy.sparse.csr_array(abs(B) @ np.ones((B.shape[1], 1)) > 0)]
    )
    graph = scipy.sparse.vstack([links, scipy.sparse.csr_array((1, n + 1), dtype=bool)]).T
    return np.isin(np.arange(n), breadth_first_order(graph, n, return_predecessors=False))


def typical_rate(A: Array) -> float:
    """Return the geometric mean speed of the poles, leaving out integrators."""
    _, labels = connected_components(A != 0, connection="strong")
    cyclic = scipy.linalg.matrix_balance(np.where(labels[:, None] == labels, A, 0), permute=False)[0]
    size, speeds = np.abs(cyclic).max(), np.abs(np.linalg.eigvals(cyclic))
    speeds = speeds[speeds > INTEGRATOR_SHARE * size]
    return float(np.exp(np.log(speeds).mean())) if len(speeds) else float(size) or 1.0


def _log_least_squares(weights: Array) -> Array:
    """Return the units that bring the nonzero weights closest to 1 in the logarithm."""
    linked = weights > 0
    logs, adjacency = np.log(np.where(linked, weights, 1)), linked.astype(float) + linked.T
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    _, labels = connected_components(adjacency, directed=False)
    # Each connected part may be rescaled as a whole; the second term pins its mean.
    return np.exp(np.linalg.solve(laplacian + (labels[:, None] == labels), logs.sum(axis=1) - logs.sum(axis=0)))
