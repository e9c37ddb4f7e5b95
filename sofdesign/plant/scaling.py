"""Natural units for a plant's states, signals and time, so that the user's units do not matter."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
import scipy
from scipy.sparse.csgraph import breadth_first_order, connected_components

from .._base import Array

if TYPE_CHECKING:
    from .plant import Matrix

# A gain that has cancelled to this share of its terms is rounding noise.
CANCELLED = 1e-13
# Up to this order, dense products trace paths faster than a sparse graph can be built.
FEW_STATES = 100
# Enough damped sweeps to level the norms; a fixed count keeps the result independent of the units.
SWEEPS = 30
# The plant's gain is its median over these points, in typical speeds, so that no single pole or zero decides it.
PROBES = np.array([0.1, 0.3, 1.0]) * np.exp(1.2j)
# Balancing sees one link at a time. It has drifted along a chain if it misses the plant's gain by this factor.
DRIFTED = 1e6
# A chain's states are then sized by their response at this many speeds, from the loop's up to the fastest pole's.
CHAIN_SPEEDS = 4
# A response that falls off more steeply than this many integrators do is that of a chain, beyond its pass band.
STEEP = 8.0
# In the pass band it is no steeper than a delay at the frequency where that has turned the phase by 180 degrees.
GENTLE = math.pi
# Each step towards the pass band lowers the speed at most tenfold, and this many reach any that rounding leaves.
MOST_STEPS = 12


@dataclass(frozen=True)
class Units:
    """One natural unit of each state, control and measurement, and a typical pole speed, in the user's units."""

    states: Array
    controls: Array
    measurements: Array
    rate: float


@np.errstate(all="ignore")
def natural_units(A: Array, B: Array, C: Array, discrete: bool, rate: float) -> Units:
    """Balance the states, and scale the signals so that the plant's gain at the speed `rate` is about 1.

    Rescaling the plant's states, signals or time rescales these units to match.
    """
    motion = (A - np.eye(len(A)) if discrete else A) / rate
    x, controls, measurements = _balanced(motion, B / rate, C)
    with suppress(np.linalg.LinAlgError):
        gains = _typical_gains(motion * x / x[:, None], B / rate / x[:, None], C * x)
        if (lost := linked(A, B, C) & (gains == 0)).any():  # units that have drifted far lose the gain altogether
            gains[lost] = _typical_gains(motion, B / rate, C)[lost]
        misses = (np.log(gains) + np.log(controls) - np.log(measurements[:, None])).max(axis=int(len(C) < B.shape[1]))
        if np.isfinite(x + 1 / x).all() and not (np.abs(misses[misses > -np.inf]) > math.log(DRIFTED)).any():
            return Units(x, *_signal_units(gains, controls, measurements), rate)
        return Units(*_along_chain(motion, B / rate, C), rate)
    return Units(x, controls, measurements, rate)


def _balanced(A: Array, B: Array, C: Array) -> list[Array]:
    """Return units of the states, controls and measurements in which each is driven as strongly as it drives."""
    n, nu = B.shape
    weights = np.zeros((n + nu + len(C),) * 2)  # the signal-flow graph over x, u and y
    weights[:n, :n], weights[:n, n : n + nu], weights[n + nu :, :n] = np.abs(A), np.abs(B), np.abs(C)
    np.fill_diagonal(weights, 0)
    units, own = _log_least_squares(weights), np.arange(len(weights))
    squares = (weights * units / units[:, None]) ** 2
    controls, measurements, factors = (own >= n) & (own < n + nu), own >= n + nu, np.ones(len(units))
    inner = (squares.any(axis=1) | controls) & (squares.any(axis=0) | measurements)
    powers, driven, driving = np.where(own < n, 1 / 3, 2 / 3) * inner, controls | ~inner, measurements | ~inner
    for _ in range(SWEEPS):  # on the squares of the factors
        factors *= (
            (squares.dot(factors) / factors + driven) / ((1 / factors).dot(squares) * factors + driving)
        ) ** powers
    units *= np.sqrt(factors)
    return np.split(units, [n, n + nu])


def _along_chain(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Return units in which each state answers the controls as strongly as it shows in the measurements."""
    controls, measurements = _signal_units(_typical_gains(A, B, C), np.ones(B.shape[1]), np.ones(len(C)))
    speeds = np.geomspace(PROBES[0], PROBES[-1] * np.abs(np.linalg.eigvals(A)).max(initial=1.0), CHAIN_SPEEDS)
    probes = [_probe(A, B * controls, C / measurements[:, None], point) for point in speeds]
    driven = np.abs([probe.driven for probe in probes]).max(axis=(0, 2))
    shown = 1 / np.abs([probe.seen for probe in probes]).max(axis=(0, 1))
    inward, outward = reached(A, B) & (driven > 0), reached(A.T, C.T) & (shown < np.inf)
    states = np.select([inward & outward, inward, outward], [np.sqrt(driven) * np.sqrt(shown), driven, shown], 1.0)
    return states, controls, measurements


class _Probe(NamedTuple):
    """The response at one point: from the controls to the states, from those to the measurements, and in all."""

    driven: Array
    seen: Array
    gains: Array  # in size, and 0 where only rounding is left


def _probe(A: Array, B: Array, C: Array, point: complex) -> _Probe:
    pencil = point * np.eye(len(A)) - A
    driven, seen = np.linalg.solve(pencil, B), np.linalg.solve(pencil.T, C.T).T
    gains, terms = np.abs(C @ driven), np.abs(seen) @ np.abs(pencil) @ np.abs(driven)
    return _Probe(driven, seen, np.where(gains > CANCELLED * terms, gains, 0.0))


def _typical_gains(A: Array, B: Array, C: Array) -> Array:
    """Return the size of each entry of the response at speed 1."""
    return cast(Array, linked(A, B, C) * np.median([_probe(A, B, C, point).gains for point in PROBES], axis=0))


@np.errstate(all="ignore")
def pass_band(A: Array, B: Array, C: Array, discrete: bool, rate: float) -> float:
    """Return `rate`, or the lower speed that a loop through a long chain of lags or delays can have."""
    if len(A) <= STEEP:
        return rate
    motion, links = A - discrete * np.eye(len(A)), linked(A, B, C)

    def steepness(point: complex) -> float:
        """Return |s G' / G| for the hardest loop, if each of the fewer signals takes its easiest partner."""
        driven, seen, gains = _probe(motion, B, C, point)
        slopes = np.where(links & (gains > 0), np.abs(point * seen @ driven) / gains, np.inf)
        side = int(len(C) < B.shape[1])
        return float(slopes.min(axis=side).max(where=links.any(axis=side), initial=0))

    speed, allowed = rate, STEEP
    with suppress(np.linalg.LinAlgError):
        for _ in range(MOST_STEPS):
            # A pole or a zero can make one point steep, but only a chain makes both.
            if any(
                (found := steepness(point)) <= allowed for point in (speed * PROBES[-1], speed * np.sqrt(PROBES[-1]))
            ):
                return speed
            speed, allowed = speed * max(GENTLE / 2 / found, 0.1), GENTLE
    return rate


def _signal_units(gains: Array, controls: Array, measurements: Array) -> tuple[Array, Array]:
    """Return units in which each row and column of these gains has size 1.

    Where groups of signals do not couple, the gain leaves their ratio open. The sweeps start from the user's units,
    which then settle it. A signal with no gain at all keeps the unit given.
    """
    acting, seeing = gains.any(axis=0), gains.any(axis=1)
    if not acting.any():
        return controls, measurements
    gains, inputs = gains[np.ix_(seeing, acting)], np.ones(acting.sum())
    # Each row and column is as large as its count of nonzero gains makes it, so that the sweeps can settle.
    counts = (gains > 0) * max(gains.shape) / np.count_nonzero(gains)
    across, down, size = counts.sum(axis=1), counts.sum(axis=0), gains.max()
    squares = (gains / size) ** 2
    for _ in range(SWEEPS if min(gains.shape) > 1 else 2):  # on the squares of the units
        outputs = squares.dot(inputs) / across
        inputs = down / (1 / outputs).dot(squares)
    inputs, outputs = np.sqrt(inputs), size * np.sqrt(outputs)
    common = np.exp(np.log(controls[acting] / inputs).mean())  # a common factor changes no gain
    controls[acting], measurements[seeing] = common * inputs, common * outputs
    return controls, measurements


def linked(A: Matrix, B: Array, C: Array) -> Array:
    """Say, for each measurement and control, whether a path of nonzero entries leads from the one to the other."""
    return cast(Array, np.abs(C) @ np.array([reached(A, column[:, None]) for column in B.T]).T > 0)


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


def closure(links: Array) -> Array:
    """Say, for each pair of a small graph's nodes, whether a path leads from the one to the other."""
    paths = links + np.eye(len(links))
    for _ in range(len(links).bit_length()):
        paths = np.sign(paths.dot(paths))
    return cast(Array, paths > 0)


def looped(A: Matrix, B: Matrix, C: Matrix) -> Array:
    """Say, for each state, whether it lies on a path from an input to an output. No gain moves the others' poles."""
    return cast(Array, reached(A, B) & reached(A.T, C.T))


def _log_least_squares(weights: Array) -> Array:
    """Return the units that bring the nonzero weights closest to 1 in the logarithm."""
    links = weights > 0
    logs, adjacency = np.log(np.where(links, weights, 1)), links.astype(float) + links.T
    laplacian = np.diag(adjacency.sum(axis=1)) - adjacency
    few = len(links) <= FEW_STATES
    labels = closure(links | links.T).argmax(axis=1) if few else connected_components(adjacency, directed=False)[1]
    # Each connected part may be rescaled as a whole; the second term pins its mean.
    return np.exp(np.linalg.solve(laplacian + (labels[:, None] == labels), logs.sum(axis=1) - logs.sum(axis=0)))
