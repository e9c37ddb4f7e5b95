"""Responses in time of a continuous loop, with an error from its frequency response.

The response is found by `stepping.py` on the loop's matrices and true delays. Its Laplace transform is then compared
with the loop's frequency response, which owes nothing to those steps, at every speed that the loop has.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import cast

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._base import EPSILON, Array
from ..plant.loop import Loop
from ..plant.pulled import pulled_out
from ..plant.transfer import System
from .closed_loop import KEPT, ClosedLoop
from .nyquist import delayed_poles
from .stepping import STAGES, Stepper, basis

# The last terms of a step's series are below this share of the signal's size. An impulse response is a derivative.
TOLERANCE = 1e-7
IMPULSE_TOLERANCE = 1e-10
# Kinks multiply with the delays: beyond two, the tolerance grows with the cube of their number, up to this.
LOOSEST_TOLERANCE = 1e-5
# Jumps that go round several delays never smooth out, and get this many times more.
JUMPS = 10.0
# A response is followed for this many time constants of its slowest pole, and until it is that near its final value.
LIFE = 16.0
SETTLED = 1e-5
# A signal is taken to be at least this share of the largest that its own input or output has.
SMALLEST_SIGNAL = 1e-6
# The most steps to attempt; and fewer without delays, where there is another method, or if there is little hope.
MOST_STEPS = 12_000
FEW_STEPS = 2000
# A step follows about 4 radians of a strong mode, and a weak one is soon too small to follow.
RADIANS_PER_STEP = 12.0
# A step is shown by this many samples, and by its turning points.
SAMPLES = 24
# A zero between two of them is located in this many iterations.
CHORDS = 4
# The transform is compared at frequencies of this ratio.
RATIO = 4.0
# Up to this many radians in half a step it is integrated by Gauss's rule, and beyond that by parts.
GAUSS_REACH = 12.0
_EVEN = np.linspace(-1, 1, SAMPLES + 1)
_PLACES, _WEIGHTS = legendre.leggauss(2 * STAGES)
_AT_GAUSS = basis(_PLACES) * _WEIGHTS[:, None]
_DERIVATIVE = np.pad(chebyshev.chebder(np.eye(STAGES)), ((0, 1), (0, 0)))
_AT_ENDS = np.array([basis(np.array([-1.0, 1.0])) @ np.linalg.matrix_power(_DERIVATIVE, k) for k in range(STAGES)])

_pulled_out = lru_cache(KEPT)(pulled_out)


class Simulation:
    """A stable loop's response from some entries of w to some of z. It is not `whole` if it rings too long to follow.

    Derivative 0 is the integral of the step response, 1 that response, and 2 the impulse response.
    """

    def __init__(self, loop: ClosedLoop, z: Array, w: Array, after: float, tolerance: float) -> None:
        self.loop, self.z, self.w, self.after = loop, z, w, after
        self.poles = delayed_poles(loop) if loop.lag else loop.poles
        self.horizon = after + loop.lag + LIFE / abs(self.poles.real.max())
        stepper = _stepper(loop, z, w)
        crowding = max(len(stepper.delays) / 2, 1)
        tolerance = min(tolerance * crowding**3, LOOSEST_TOLERANCE) * (JUMPS if crowding > 1 and stepper.neutral else 1)
        sizes = np.abs(stepper.gains(self._points)).max(axis=0)
        sizes = np.maximum(sizes, SMALLEST_SIGNAL * np.minimum(sizes.max(axis=0), sizes.max(axis=1, keepdims=True)))
        self.sizes, self.tolerance = sizes + np.finfo(float).tiny / EPSILON**2, tolerance
        self.final = stepper.at_rest(SETTLED / LIFE / self.horizon)
        most = max(round(MOST_STEPS / crowding), FEW_STEPS) if loop.lag and not rings_too_long(loop) else FEW_STEPS
        self.edges, self.series, self.whole = stepper.run(
            self.horizon, tolerance * self.sizes, self.final, SETTLED * self.sizes[: len(z)], most
        )
        if not len(self.series):
            raise np.linalg.LinAlgError("the response overflowed")
        self.halves = np.diff(self.edges) / 2

    @cached_property
    def _points(self) -> Array:
        """Values of s over all the loop's speeds, damped enough to forget what lies beyond the horizon."""
        rate, speeds = LIFE / self.horizon, np.abs(self.loop.features)
        ringing = self.poles[np.argsort(-self.poles.imag / np.abs(self.poles))[:2]].imag
        spread = rate * RATIO ** np.arange(math.log(speeds.max() / rate, RATIO) + 1)
        return cast(Array, rate + 1j * np.r_[0, ringing, spread])

    def _derivative(self, order: int) -> Array:
        halves = self.halves[:, None, None, None]
        if order == 0:
            integrals = chebyshev.chebint(self.series, lbnd=-1, axis=1) * halves
            integrals[1:, 0] += integrals[:-1].sum(axis=1).cumsum(axis=0)
            return cast(Array, integrals)
        return cast(Array, self.series if order == 1 else chebyshev.chebder(self.series, axis=1) / halves)

    def samples(self, order: int, levels: tuple[float, ...] = ()) -> tuple[Array, Array]:
        """Return times, and a derivative shaped (outputs, inputs, times).

        The times hold `after`, every turning point, and every crossing of these levels.
        """
        series = self._derivative(order)
        flat, count = series.reshape(*series.shape[:2], -1), series.shape[1]
        last = min(int(np.searchsorted(self.edges, self.after, "right")), len(flat)) - 1
        found = [
            _zeros(chebyshev.chebder(flat, axis=1)),
            *(_zeros(flat - level * np.eye(count, 1)) for level in levels),
            ([last], [min((self.after - self.edges[last]) / self.halves[last] - 1, 1)]),
        ]
        steps, places = map(np.concatenate, zip(*found, strict=True))
        values = np.concatenate((*basis(_EVEN, count) @ flat, (basis(places, count)[:, None] @ flat[steps])[:, 0]))
        steps, places = np.r_[np.arange(len(flat)).repeat(len(_EVEN)), steps], np.r_[np.tile(_EVEN, len(flat)), places]
        times = self.edges[steps] + self.halves[steps] * (1 + places)
        times[-1] = min(self.after, self.edges[-1])
        ranks = np.lexsort((places, steps))
        return np.maximum.accumulate(times[ranks]), values[ranks].T.reshape(*series.shape[2:], -1)

    def jumps(self) -> Array:
        """Say which step responses jump from `after` on, so that their impulse responses are infinite."""
        starts, ends = np.einsum("ek,skij->esij", _AT_ENDS[0], self.series)
        sizes = np.abs(starts - np.concatenate((0 * ends[:1], ends[:-1])))[self.edges[:-1] >= self.after]
        return cast(
            Array, sizes.max(axis=0, initial=0) > max(self.tolerance, TOLERANCE) * STAGES**2 * self.sizes[: len(self.z)]
        )

    def errors(self, order: int, values: Array) -> Array:
        """Return each signal's error in these samples: what the steps left out, and what the transform shows."""
        if not self.whole:
            return np.full(values.shape[:2], math.inf)
        lengths, left_out = 2 * self.halves[:, None, None], np.abs(self.series[:, -2:]).sum(axis=1)
        local = (
            (left_out * lengths).sum(axis=0)
            if order == 0
            else (left_out * (STAGES**2 / lengths) ** (order - 1)).max(axis=0)
        )
        if order == 0:
            return cast(Array, local + self._disagreement * np.abs(np.diff(values)).sum(axis=2))
        return cast(Array, local + self._disagreement * np.abs(values).max(axis=2))

    @cached_property
    def _disagreement(self) -> Array:
        """The most by which s times the transform differs from the frequency response, as a share of the signal."""
        s, flat = self._points, self.series.reshape(len(self.series), STAGES, -1)
        rates = np.outer(s, self.halves)
        moments, near = np.zeros((*rates.shape, STAGES), complex), np.abs(rates) <= GAUSS_REACH
        moments[near] = np.exp(-np.outer(rates[near], 1 + _PLACES)) @ _AT_GAUSS
        powers = rates[~near, None] ** -np.arange(1.0, STAGES + 1)
        moments[~near] = powers @ _AT_ENDS[:, 0] - np.exp(-2 * rates[~near, None]) * (powers @ _AT_ENDS[:, 1])
        moments *= (rates * np.exp(-np.outer(s, self.edges[:-1])))[..., None]
        found = (moments.reshape(len(s), -1) @ flat.reshape(-1, flat.shape[2])).reshape(len(s), *self.final.shape)
        found += np.exp(-s * self.edges[-1])[:, None, None] * self.final
        return cast(
            Array, np.abs(found - self.loop.response(s, self.z, self.w)).max(axis=0) / self.sizes[: len(self.z)]
        )


def _zeros(series: Array) -> tuple[Array, Array]:
    """Return the steps and the places in them at which some series, shaped (steps, orders, signals), change sign."""
    sampled = basis(_EVEN, series.shape[1]) @ series
    steps, at, signals = np.diff(sampled > 0, axis=1).nonzero()
    low, high, before, behind = _EVEN[at], _EVEN[at + 1], sampled[steps, at, signals], sampled[steps, at + 1, signals]
    places, values = low, before
    for _ in range(CHORDS):
        places = (places + values * (high - low) / (before - behind)).clip(low, high)
        values = (basis(places, series.shape[1]) * series[steps, :, signals]).sum(axis=1)
    return steps, places


def rings_too_long(loop: ClosedLoop) -> bool:
    """Say whether some pole alone would take too many steps, if it rang all the time and not in pulses."""
    poles, most = (delayed_poles(loop), MOST_STEPS) if loop.lag else (loop.poles, FEW_STEPS)
    return not (np.abs(poles.imag) * LIFE <= -poles.real * RADIANS_PER_STEP * most).all()


def simulation(loop: ClosedLoop, z: Array, w: Array, after: float, *, impulse: bool) -> Simulation:
    return _simulation(loop, tuple(z), tuple(w), after, IMPULSE_TOLERANCE if impulse else TOLERANCE)


@lru_cache(8)
def _simulation(loop: ClosedLoop, z: tuple[int, ...], w: tuple[int, ...], after: float, tolerance: float) -> Simulation:
    return Simulation(loop, np.array(z), np.array(w), after, tolerance)


def _stepper(loop: ClosedLoop, z: Array, w: Array) -> Stepper:
    if loop.feedback and loop.lag:
        (pulled, delays, sums), (z, w) = _pulled_out(loop.feedback), loop.signals(z, w)
        rows, columns = pulled.D11.shape
        z, w = np.r_[z, rows - len(delays) : rows], np.r_[w, columns - len(sums) : columns]
        closed = pulled.with_states(len(loop.gain) - loop.nu).closed(loop.gain)
    else:
        K, delays, sums = loop.plant._model.gain(loop.K), np.zeros(0), np.zeros((0, 0))
        closed = Loop.of(loop.plant, len(K) - loop.plant.nu).closed(K)
    return Stepper(System(closed.A, closed.B1[:, w], closed.C1[z], closed.D11[z][:, w]), delays, sums)
