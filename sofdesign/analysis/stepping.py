"""The step response of a loop with true delays, as polynomials from one time to the next.

Each step is Radau collocation, and reads its delayed signals from the polynomials before it, or from its own if it is
longer than a delay. It is kept only if its polynomials have converged, and agree with all that is known of the delayed
signals. A jump or a kink comes round again after each delay: steps end there, and start again as short as the fastest
mode, for as long as they cannot pass over it.
"""

from __future__ import annotations

import bisect
import math
from functools import lru_cache
from typing import NamedTuple, cast

import numpy as np
from numpy.polynomial import chebyshev, legendre

from .._base import EPSILON, Array
from ..plant.transfer import System, Transfer

STAGES = 12
ORDERS = np.arange(STAGES)
# A step's stages, from -1 at its start to 1 at its end, and as shares of it.
PLACES = np.r_[legendre.legroots(np.r_[np.zeros(STAGES - 1), -1, 1])[:-1], 1.0]
SHARES = (1 + PLACES) / 2
TO_SERIES = np.linalg.inv(chebyshev.chebvander(PLACES, STAGES - 1))
# Integration up to each stage, in diagonal form, so that a step is one small solve for each.
_INTEGRALS = chebyshev.chebvander(PLACES, STAGES) @ chebyshev.chebint(TO_SERIES, lbnd=-1) / 2
RATES, FROM_MODES = np.linalg.eig(_INTEGRALS)
TO_MODES = np.linalg.inv(FROM_MODES)
# A step grows or shrinks by at most this factor.
MOST_CHANGE = 8.0
# A first step lasts this many time constants of the fastest mode.
FIRST_STEP = 2.0
# Times that differ by this share are the same.
SAME_TIME = 16 * EPSILON
# The solves for this many lengths of step are kept.
KEPT_STEPS = 40


class Steps(NamedTuple):
    """The series of each step, shaped (steps, orders, outputs, inputs). They are not `whole` if they stop short."""

    edges: Array
    series: Array
    whole: bool


def basis(places: Array, count: int = STAGES) -> Array:
    return np.cos(np.arccos(np.minimum(np.maximum(places, -1), 1))[..., None] * np.arange(count))


class Stepper:
    """A system whose last outputs come back, each after its delay, in `sums` as its last inputs. The others are steps.

    Its signals are complex like its states, or else the rounding in their imaginary parts would have no feedback.
    """

    def __init__(self, system: System, delays: Array, sums: Array) -> None:
        self.delays, self.sums = delays, sums
        self.outputs, self.inputs = len(system.D) - len(delays), system.D.shape[1] - len(sums)
        self._transfer = Transfer(system)
        self.A, self.B, self.C, self.D = self._transfer.triangular
        self._solver = lru_cache(KEPT_STEPS)(self._new_solver)

    @property
    def neutral(self) -> bool:
        """Whether a jump that comes out of a delay goes straight into one."""
        return bool(self.D[self.outputs :, self.inputs :].any())

    def gains(self, s: Array) -> Array:
        """Return the closed loop from the steps to all the outputs."""
        T, nz, nw = self._transfer(s), self.outputs, self.inputs
        around = self.sums @ (np.exp(-s[:, None, None] * self.delays[:, None]) * T[:, nz:])
        back = np.linalg.solve(np.eye(len(self.sums)) - around[..., nw:], around[..., :nw])
        return cast(Array, T[:, :, :nw] + T[:, :, nw:] @ back)

    def at_rest(self, rate: float) -> Array:
        """Return the final outputs, from the response at a tiny rate. The open loop's gain there may be huge."""
        (A, B, C, D), nz, nw = self._transfer.triangular, self.outputs, self.inputs
        back = np.linalg.solve(
            np.eye(len(self.sums)) - self.sums @ D[nz:, nw:], self.sums @ np.hstack((C[nz:], D[nz:, :nw]))
        )
        A = np.diag(A) if A.ndim == 1 else A
        closed = np.block([[A, B[:, :nw]], [C[:nz], D[:nz, :nw]]]) + np.vstack((B[:, nw:], D[:nz, nw:])) @ back
        A, B, C, D = System.split(closed, len(A))
        return cast(Array, (D + C @ np.linalg.solve(rate * np.eye(len(A)) - A, B)).real)

    def run(self, horizon: float, allowed: Array, final: Array, settled: Array, most: int) -> Steps:
        """Go on past the horizon until the outputs are within `settled` of `final`, in at most `most` attempts.

        `allowed` is the error that each output, and each delay's input, may have in a step.
        """
        nz, fastest = self.outputs, np.abs(self._transfer.poles).max(initial=1 / horizon)
        past, kept = _Past(self.delays, self.inputs), []
        time, state, kinks = 0.0, np.zeros((len(self.B), self.inputs), complex), sorted({*self.delays})
        step = wanted = first = _rounded(FIRST_STEP / fastest)
        for _ in range(most):
            delayed, start = past.read(time, step)
            outputs, end, delayed, unclosed = self._step(state, step, delayed)
            series = (TO_SERIES @ outputs.reshape(STAGES, -1)).reshape(outputs.shape)
            error = max(
                (np.abs(series[-2:]).sum(axis=0) / allowed).max(),
                ((past.misfit(time, step, delayed, start) + unclosed) / allowed[nz:]).max(initial=0),
            )
            if not SAME_TIME * STAGES**2 * time < step < horizon / SAME_TIME or not math.isfinite(error):
                break
            change = min(max(0.9 * (error + EPSILON) ** (-1 / (STAGES - 2)), 1 / MOST_CHANGE), MOST_CHANGE)
            if error > 1:
                inside = bisect.bisect(kinks, (time + step) * (1 - SAME_TIME))
                wanted = wanted if inside else _rounded(step * min(change, 0.5))
                step = kinks[(inside - 1) // 2] - time if inside else wanted
                continue
            past.add(time, step, outputs[:, nz:], series[:, nz:])
            kept.append(series[:, :nz].real)
            time, state, wanted = time + step, end, _rounded(step * change) if step == wanted else wanted
            passed = bisect.bisect(kinks, time * (1 + SAME_TIME))
            reach = math.inf
            if passed and kinks[passed - 1] > time * (1 - SAME_TIME):
                wanted, kinks = min(wanted, first), sorted({*kinks, *(time + self.delays)})
                reach = (
                    kinks[3 * passed] - time if 3 * passed < len(kinks) else reach
                )  # twice as many as it just passed
            step, kinks = min(wanted, reach), kinks[passed:]
            if time >= horizon and (np.abs(outputs[:, :nz] - final) <= settled).all():
                return Steps(past.edges[1 : len(kept) + 2], np.array(kept), whole=True)
        return Steps(past.edges[1 : len(kept) + 2], np.array(kept), whole=False)

    def _new_solver(self, step: float) -> tuple[Array, Array | None, Array]:
        """Return a resolvent for each mode of the stages; and if a delay is shorter than the step, two maps.

        The first gives what comes out of each delay within the step, from what goes in. The second gives what that
        adds to what goes in, from the sums that would come out if it added nothing.
        """
        rates, nz, nw = step * RATES[:, None, None], self.outputs, self.inputs
        if self.A.ndim == 1:
            resolvents = rates / (1 - rates * self.A[:, None])
        else:
            resolvents = rates * np.linalg.inv(np.eye(len(self.A)) - rates * self.A)
        if not (self.delays < step).any():
            return resolvents, None, np.zeros(0)
        shares = SHARES - self.delays[:, None] / step
        own = basis(2 * shares - 1) @ TO_SERIES * (shares > 0)[..., None]
        modes = self.C[nz:] @ self._solved(resolvents, self.B[:, nw:]) + self.D[nz:, nw:]
        around = np.tensordot(FROM_MODES[:, None] * TO_MODES.T, modes, 1).real.swapaxes(1, 2)
        around = around.reshape(STAGES, len(self.delays), -1)
        loop = (self.sums @ _through(own, around)).reshape(around.shape[2], -1)
        return resolvents, own, around @ np.linalg.inv(np.eye(len(loop)) - loop)

    def _solved(self, resolvents: Array, right: Array) -> Array:
        return resolvents * right if self.A.ndim == 1 else resolvents @ right

    def _step(self, state: Array, step: float, delayed: Array) -> tuple[Array, Array, Array, Array | float]:
        """Return the outputs at the stages, the last state, the delayed signals, and what rounding did to those."""
        (resolvents, own, closing), nz, nw = self._solver(step), self.outputs, self.inputs
        drift = (self.A[:, None] * state if self.A.ndim == 1 else self.A @ state) + self.B[:, :nw]

        def under(delayed: Array) -> tuple[Array, Array]:
            rates = drift + self.B[:, nw:] @ (summed := self.sums @ delayed)
            moves = self._solved(resolvents, (TO_MODES @ rates.reshape(STAGES, -1)).reshape(rates.shape))
            states = state + (FROM_MODES @ moves.reshape(STAGES, -1)).reshape(rates.shape)
            return self.C @ states + self.D[:, :nw] + self.D[:, nw:] @ summed, states[-1]

        outputs, end = under(delayed)
        if own is None:
            return outputs, end, delayed, 0.0
        added = _through(own, outputs[:, nz:] + closing @ (self.sums @ _through(own, outputs[:, nz:])).reshape(-1, nw))
        outputs, end = under(delayed + added)
        return outputs, end, delayed + added, np.abs(_through(own, outputs[:, nz:]) - added).max(axis=0)


def _through(maps: Array, signals: Array) -> Array:
    """Apply each delay's own map to its signal at the stages."""
    return (maps @ signals.swapaxes(0, 1)).swapaxes(0, 1)


class _Past:
    """What has gone into the delays. Its first step is the rest before time 0, and the one after its last is 0."""

    def __init__(self, delays: Array, inputs: int) -> None:
        self.delays, self.count, self._each = delays, 1, np.arange(len(delays))
        self.edges, self.times = np.r_[-2 * delays.max(initial=1), 0.0, 0.0], np.full((2, STAGES), -math.inf)
        self.series, self.values = np.zeros((2, 2, STAGES, len(delays), inputs), complex)

    def add(self, time: float, step: float, values: Array, series: Array) -> None:
        if (at := self.count) + 1 == len(self.series):
            self.edges, self.times, self.series, self.values = (
                np.concatenate((each, np.zeros_like(each[: at + 1])))
                for each in (self.edges, self.times, self.series, self.values)
            )
        self.edges[at + 1], self.times[at], self.series[at], self.values[at] = (
            time + step,
            time + step * SHARES,
            series,
            values,
        )
        self.count += 1

    def read(self, time: float, step: float) -> tuple[Array, Array]:
        """Return what comes out of the delays at the stages of a step, and just after its start."""
        if not len(self.delays):
            return self.values[0], self.values[0, 0]
        self.edges[self.count + 1] = time + step
        times = (time + step * _WITH_START)[:, None] - self.delays
        at = np.searchsorted(self.edges[1 : self.count + 1], times + SAME_TIME * (time + step) * _SIDES)
        low = self.edges[at]
        values = (
            basis(2 * (times - low) / (self.edges[at + 1] - low) - 1)[..., None, :] @ self.series[at, :, self._each]
        )
        return values[1:, :, 0], values[0, :, 0]

    def misfit(self, time: float, step: float, delayed: Array, start: Array) -> Array:
        """Return how far the polynomials through the stages are from the delayed signals, wherever those are known."""
        if not len(self.delays):
            return start.real
        series = (TO_SERIES @ delayed.reshape(STAGES, -1)).reshape(delayed.shape)
        misfits = np.abs(series[::2].sum(axis=0) - series[1::2].sum(axis=0) - start) / STAGES
        times, blur = self.times[: self.count].ravel(), SAME_TIME * (time + step)
        for k, (first, last) in enumerate(
            np.searchsorted(times, np.add.outer(-self.delays, (time + blur, time + step)))
        ):
            if last - first > STAGES:
                known = self.values[: self.count, :, k].reshape(len(times), -1)[first:last]
                fitted = basis(2 * (times[first:last] + self.delays[k] - time) / step - 1) @ series[:, k]
                misfits[k] = np.maximum(misfits[k], np.abs(fitted - known).max(axis=0))
        return cast(Array, misfits)


_WITH_START = np.r_[0, SHARES]
_SIDES = np.r_[1, -np.ones(STAGES)][:, None]  # at a jump, a step's start takes the later value and its end the earlier


def _rounded(step: float) -> float:
    """Round down to one of few lengths, whose solves can be used again."""
    return float(2 ** (math.floor(2 * math.log2(step)) / 2))
