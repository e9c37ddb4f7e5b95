"""Step and impulse responses of a closed loop's matrices, their extrema, and the exact gradients of those."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from .._base import Array
from ..plant.loop import Loop
from .spectrum import eigenvalues

# Modes within this ratio of speed are sampled alike.
SPEED_RATIO = 4.0
# A sampled loop of higher order than this may hold more numbers, in proportion.
FEW_STATES = 100
# It may pass the limit by this factor before any sample of a fast mode is skipped.
UNTHINNED = 4.0


class Sampling(NamedTuple):
    turn: float  # the most that a live mode changes in a step, in radians
    life: float  # a mode is dead after this many time constants
    most: int  # the most numbers to hold


QUICK, CAREFUL = Sampling(0.25, 18.0, 200_000), Sampling(0.02, 30.0, 4_000_000)
CURVE = Sampling(0.05, 10.0, 2_000_000)
# A picture ends this many times later than the response last lies that share of its range from its end.
CURVE_REACH, CURVE_SETTLED = 1.3, 0.01


class Extrema(NamedTuple):
    """The turning points of each signal, with its first and its last sample, sorted by signal and then by time."""

    outputs: Array
    inputs: Array
    times: Array
    values: Array
    blur: float  # the share of a mode's size by which a value may be off


class Motion:
    """The loop with its input and the integral of its output as further states. Discrete time counts in samples.

    Derivative 0 of that integral gives the integrated response, and `order` the response itself.
    """

    def __init__(self, closed: Loop, dt: float, impulse: bool) -> None:
        self.closed, self.dt, (self.nz, self.nw), n = closed, dt, closed.D11.shape, len(closed.A)
        self.n, self.order, self.size = n, 1 + (impulse and not dt), 1 / dt if impulse and dt else 1.0
        self.M = np.zeros((n + self.nw + self.nz,) * 2)  # in discrete time, the change in one step
        x, w, q = np.s_[:n], np.s_[n : n + self.nw], np.s_[n + self.nw :]
        self.M[x, x], self.M[x, w], self.M[q, x], self.M[q, w] = closed.A, closed.B1, closed.C1, closed.D11
        if dt:
            self.M[x, x] -= np.eye(n)
            self.M[w, w] = -np.eye(self.nw) * impulse

    def _advance(self, M: Array, time: float) -> Array:
        moved: Array = np.linalg.matrix_power(np.eye(len(M)) + M, int(time)) if self.dt else scipy.linalg.expm(M * time)
        return moved

    def _steps(self, sampling: Sampling) -> tuple[list[tuple[float, int]], float]:
        """Return each stretch's step and count, and the blur of a turning point. Steps grow as the fast modes die."""
        poles = eigenvalues(self.closed.A)
        s = np.log(poles + math.exp(-sampling.life)) if self.dt else poles
        alike = (np.abs(s[:, None] - s) < np.abs(s.real) / 2).sum(axis=0)  # a chain of equal lags lasts longer than one
        speeds, ends = np.abs(s), (sampling.life + 2 * (alike - 1)) / np.abs(s.real) + self.n * bool(self.dt)
        time, stretches = 0.0, []
        while (alive := ends > time).any():
            speed = speeds[alive].max()
            until = ends[alive & (speeds > speed / SPEED_RATIO)].max()
            stretches.append((sampling.turn / speed, until - time))
            time = until
        numbers = sum(length / max(step, bool(self.dt)) for step, length in stretches) * 2 * self.nw * len(self.M)
        if not numbers < math.inf:
            raise np.linalg.LinAlgError("a pole lies on the boundary")
        # Samples of delay are states with fast poles, whose response cannot be thinned.
        wider = max(numbers / sampling.most / max(bool(self.dt) * self.n / FEW_STATES, 1), 1.0)
        least = max(wider / UNTHINNED, 1)
        steps = [(int(max(step * wider, least)) if self.dt else step * wider, length) for step, length in stretches]
        turns = [step / fine for (step, _), (fine, _) in zip(steps, stretches, strict=True) if step > 1 or not self.dt]
        blur = (sampling.turn * max(turns, default=0.0)) ** 4 / 24
        return [(step, math.ceil(length / step)) for step, length in steps], blur

    def samples(self, order: int, start: float, sampling: Sampling) -> tuple[Array, Array, float]:
        """Return the times, a derivative with its next two, shaped (3, outputs, inputs, times), and the blur."""
        first = self.size * np.eye(len(self.M))[:, self.n : self.n + self.nw]
        state, (steps, blur) = np.hstack((first, self.M @ first)), self._steps(sampling)
        state = self._advance(self.M, start) @ state if start else state
        rows = np.linalg.matrix_power(self.M, order)[-self.nz :]
        rows, width = np.vstack((rows, rows @ self.M)), 2 * self.nw
        times, seen = [np.array([start])], [rows @ state]
        for step, count in steps:
            leap = self._advance(self.M, step)
            states = leap @ state
            while states.shape[1] < count * width:
                states, leap = np.hstack((states, leap @ states[:, : count * width - states.shape[1]])), leap @ leap
            times.append(times[-1][-1] + step * np.arange(1, count + 1))
            seen.append(rows @ states)
            state = states[:, -width:]
        found = np.hstack(seen).reshape(2, self.nz, -1, 2, self.nw).transpose(0, 3, 1, 4, 2)
        return np.concatenate(times), found[[0, 0, 1], [0, 1, 1]], blur

    def _turns(self, times: Array, f: Array, slope: Array, bend: Array) -> tuple[tuple[Array, ...], Array, Array]:
        """Return the samples after which a signal turns, how far towards the next it does, and its values there."""
        i, j, k = ((slope[..., :-1] > 0) != (slope[..., 1:] > 0)).nonzero()
        h, before, after = times[k + 1] - times[k], slope[i, j, k], slope[i, j, k + 1]
        x = before / (before - after)
        if self.dt:
            x = np.ceil(x * h) / h
        else:  # one Newton step on the cubic through both samples
            ends = h * bend[i, j, k] - (after - before), h * bend[i, j, k + 1] - (after - before)
            x = np.clip(x + x * (1 - x) * (ends[0] * (1 - x) - ends[1] * x) / (before - after), 0, 1)
        return (i, j, k), x, f[i, j, k] + before * (x * h + bool(self.dt)) / 2 * (x > 0)

    def response(self, sampling: Sampling) -> tuple[Array, Array, float]:
        """Return times, the response and its blur. The sample nearest to each turning point has the value there."""
        times, derivatives, blur = self.samples(self.order, 0, sampling)
        (i, j, k), x, values = self._turns(times, *derivatives)
        derivatives[0, i, j, k + (x > 0.5)] = values
        return times, derivatives[0], blur

    def extrema(self, order: int, start: float, sampling: Sampling) -> Extrema:
        times, (f, *changes), blur = self.samples(order, start, sampling)
        (i, j, k), x, values = self._turns(times, f, *changes)
        h = times[k + 1] - times[k]
        rows, columns = np.indices(f.shape[:2]).reshape(2, -1)
        parts = [(rows, columns, np.full(len(rows), times[at]), f[..., at].ravel()) for at in (0, -1)]
        found = [
            np.concatenate(each) for each in zip(parts[0], (i, j, times[k] + x * h, values), parts[1], strict=True)
        ]
        ranks = np.lexsort((found[1], found[0]))
        return Extrema._make([*(each[ranks] for each in found), blur])

    def exact(self, order: int, outputs: Array, inputs: Array, times: Array) -> tuple[Array, Array]:
        """Return a derivative of some signals at some times, and its gradients in K (Van Loan, 1978)."""
        closed, n, m, count = self.closed, self.n, self.n + 2, len(times)
        kept = np.c_[np.tile(np.arange(n), (count, 1)), n + inputs, n + self.nw + outputs]
        own, both = self.M[kept[:, :, None], kept[:, None]], np.zeros((count, 2 * m, 2 * m))
        both[:, :m, :m] = both[:, m:, m:] = own
        both[:, n, -1] = scale = 1 / (times.max() or 1.0)  # from the integral back to the input
        if self.dt:
            moved = np.array([self._advance(each, round(time)) for each, time in zip(both, times, strict=True)])
        else:
            moved = scipy.linalg.expm(both * times[:, None, None])
        moved = self.size * np.linalg.matrix_power(both, order) @ moved
        left = np.concatenate(
            (
                np.broadcast_to(closed.B, (count, *closed.B.shape)),
                0 * closed.D12[outputs, None],
                closed.D12[outputs, None],
            ),
            axis=1,
        )
        right = np.concatenate(
            (
                np.broadcast_to(closed.C.T, (count, *closed.C.T.shape)),
                closed.D21.T[inputs, None],
                0 * closed.D21.T[inputs, None],
            ),
            axis=1,
        )
        return moved[:, m - 1, n], left.mT @ moved[:, :m, m:].mT @ right / scale


def settled_by(times: Array, y: Array) -> float:
    """Return a time by which responses have all but reached their last values."""
    away = np.abs(y - y[..., -1:]) > CURVE_SETTLED * np.ptp(y, axis=-1, keepdims=True)
    return float(times[min(np.flatnonzero(away.any(axis=(0, 1))).max(initial=0) + 1, len(times) - 1)])
