"""The figures of a loop, by brute force and without sofdesign.

A system is a list of sections (num, den) in series, in s or in z. The controller is diagonal.
"""

import math
from functools import cache, cached_property

import numpy as np
import scipy.signal

MOST_RIPPLE_POINTS = 30_000
MOST_SAMPLES = 1_500_000


@cache
def shifted(coefficients):
    """Return a polynomial in z - 1, which keeps its digits near rest."""
    return np.poly1d(coefficients)(np.poly1d([1, 1])).c if len(coefficients) > 1 else coefficients


class TrueLoop:
    """G[i][j] with delay[i, j], under the controllers C[j]. In discrete time each delay is at least one sample."""

    def __init__(self, G, delay, C, dt=0.0):
        self.G, self.delay, self.C, self.dt, self.size = G, np.atleast_2d(delay), C, dt, len(C)
        self.sections = [section for system in (*(each for row in G for each in row), *C) for section in system]
        self.roots = np.concatenate([np.roots(self._own(side)) for section in self.sections for side in section]) + 0j
        self.roots = np.log(1 + self.roots[self.roots != -1]) / dt if dt else self.roots
        speeds = np.r_[np.abs(self.roots), 1 / self.delay[self.delay > 0]]
        self.speeds = speeds[speeds > 1e-12 * speeds.max()]

    def _own(self, coefficients):
        return shifted(tuple(coefficients)) if self.dt else coefficients

    def product(self, system, side, s):
        points = np.expm1(s * self.dt) if self.dt else s
        return math.prod(np.polyval(self._own(section[side]), points) for section in system)

    def at(self, system, s):
        return self.product(system, 0, s) / self.product(system, 1, s)

    def process(self, s):
        G = np.moveaxis([[self.at(each, s) for each in row] for row in self.G], -1, 0)
        return G * np.exp(-s[:, None, None] * self.delay)

    def controller(self, s):
        return np.array([self.at(each, s) for each in self.C]).T

    def loop(self, s):
        return self.process(s) * self.controller(s)[:, None]

    def sensitivity(self, s):
        L = self.loop(s)
        return 1 / (1 + L) if self.size == 1 else np.linalg.inv(np.eye(2) + L)

    def characteristic(self, s):
        L = self.loop(s)
        difference = 1 + L[:, 0, 0] if self.size == 1 else (1 + L[:, 0, 0]) * (1 + L[:, 1, 1]) - L[:, 0, 1] * L[:, 1, 0]
        return difference * self.product(self.sections, 1, s)

    def followed(self, shift):
        """Return frequencies between which the characteristic function hardly changes, and its values."""
        top = math.pi / self.dt if self.dt else 1e5 * self.speeds.max()
        if not self.delay.any():  # a high gain puts the crossover far above the open loop's speeds
            top *= max(1, 1e4 * np.abs(self.loop(np.array([1j * top]))).max())
        offsets = np.outer([-1, 1], np.geomspace(1.1e-7, 0.5, 150)).ravel()
        near = np.outer(self.roots.imag[self.roots.imag > 0], 1 + offsets).ravel()
        w = np.union1d(np.geomspace(1.01e-7 * self.speeds.min(), top, 2500), near[near < top])
        if lag := self.delay.max() * self.size:
            gains = np.abs(self.loop(shift + 1j * w)).max(axis=(1, 2))
            spans = np.flatnonzero(np.maximum(gains[1:], gains[:-1]) > 1e-4 * min(gains.max(), 1))
            spans = spans[np.argsort(-gains[spans].clip(max=0.3), kind="stable")]
            counts = np.minimum(np.diff(w)[spans] * lag * 3, 2000).astype(int)
            kept = (counts.cumsum() < MOST_RIPPLE_POINTS) & (counts > 0)
            parts = [
                w[i] + np.arange(n + 1) * min(1 / 3 / lag, (w[i + 1] - w[i]) / (n + 1))
                for i, n in zip(spans[kept], counts[kept], strict=True)
            ]
            w = np.unique(np.concatenate([w, *parts, top / 10 + np.arange(0 if self.dt else 40) / 3 / lag]))
        values = self.characteristic(shift + 1j * w)
        for _ in range(40):
            long = np.flatnonzero((np.abs(np.log(values[1:] / values[:-1])) > 0.2) & (np.diff(w) * lag < 1))
            if not 0 < len(long) < 20_000:
                break
            middles = (w[long] + w[long + 1]) / 2
            w, values = (
                np.insert(w, long + 1, middles),
                np.insert(values, long + 1, self.characteristic(shift + 1j * middles)),
            )
        return w, values

    def stable(self, shift=0.0):
        """Count by the argument principle. Where the loop gain ends below 1, its phase is less than a quarter turn."""
        w, values = self.swept if not shift else self.followed(shift)
        if self.delay.any() and not self.dt and np.abs(np.linalg.eigvals(self.loop(shift + 1j * w[-1:]))).max() >= 1:
            return False
        order = sum(len(den) - 1 for _, den in self.sections)
        turn = np.angle(values[1:] / values[:-1]).sum() + math.atan(math.tan(np.angle(values[0])))
        return abs(turn / math.pi - order / (1 if self.dt else 2)) < 0.499

    @cached_property
    def swept(self):
        return self.followed(0.0)

    def peak(self, gain, band=(0, math.inf)):
        """Return the largest value of a function of s, with each of its first and highest local maxima located."""
        w = self.swept[0]
        w = np.unique(w.clip(*band))
        heights = np.pad(gain(1j * w), 1)
        tops = np.flatnonzero((heights[1:-1] >= heights[:-2]) & (heights[1:-1] >= heights[2:]))
        tops = np.r_[tops[heights[tops + 1] > 0.9 * heights.max()][:20], tops[np.argsort(-heights[tops + 1])[:30]]]
        low, high = w[np.maximum(tops - 1, 0)], w[np.minimum(tops + 1, len(w) - 1)]
        for _ in range(4):
            points = np.linspace(low, high, 11).T
            found = gain(1j * points.ravel()).reshape(points.shape)
            low, high = (points[np.arange(len(tops)), (found.argmax(axis=1) + side).clip(0, 10)] for side in (-1, 1))
        return max(found.max(), heights.max())

    def crossings(self, level):
        w = self.swept[0]
        signs = level(1j * w) > 0
        at = np.flatnonzero(np.diff(signs))
        low, high = w[at], w[at + 1]
        for _ in range(30):
            before = (level(1j * (middle := (low + high) / 2)) > 0) == signs[at]
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        return low, high, signs[at]

    def disk(self, s):
        S, C = self.sensitivity(s), self.controller(s)
        if self.size == 1:
            return np.abs(S[:, 0, 0] - 0.5)
        sides = (M - np.eye(2) / 2 for M in (S, C[:, :, None] * S / C[:, None]))
        return np.max([norm(M * np.sqrt(np.abs(M.mT) / np.abs(M))) for M in sides], axis=0)

    @cached_property
    def figures(self):
        unit, _, falling = self.crossings(lambda s: norm(self.loop(s)) - 1)
        found = {"Ms": self.peak(lambda s: norm(self.sensitivity(s))), "disk_margin": 1 / self.peak(self.disk)}
        found["crossover"] = unit[falling].max() if falling.any() else None
        if self.size == 2:
            disk = found["disk_margin"]
            gain = (2 + disk) / (2 - disk) if disk < 2 else math.inf
            return found | {"gain_margin": gain, "phase_margin": math.degrees(2 * math.atan(disk / 2))}
        low, high = (self.loop(1j * w)[:, 0, 0] for w in self.crossings(lambda s: self.loop(s)[:, 0, 0].imag)[:2])
        ends, beside = (self.loop(1j * self.swept[0][at])[:, 0, 0] for at in ([0, -1], [1, -2]))
        lasting = (np.abs(ends.real - beside) < 1e-3 * np.abs(ends)) | [False, bool(self.dt)]
        real = np.r_[low[np.abs(high - low) < 1e-3 * np.abs(low)], ends[lasting]].real
        real, angles = -real[real < 0], np.angle(self.loop(1j * unit)[:, 0, 0])
        endless = not self.dt and abs(ends[1]) >= 1
        return found | {
            "gain_margin": np.maximum(real, 1 / real).min(initial=math.inf),
            "phase_margin": 180 - np.degrees(np.abs(angles)).max(initial=-math.inf),
            "delay_margin": 0.0 if endless else ((angles + math.pi) / unit).min(initial=math.inf),
        }

    def steps(self, horizon, finer=1):
        """Return times, and e and u after a step in each setpoint; None if that takes too many samples.

        A continuous loop is sampled finely by the trapezoidal rule. Its delays must be multiples of the least.
        """
        least, unit = self.delay.min(), self.figures["crossover"] or 0
        fastest = max(self.speeds[self.speeds < 1e3 * np.median(self.speeds)].max(), unit)
        h = self.dt or min(0.01 / fastest, least / 20 or math.inf) / finer
        h = least / math.ceil(round(least / h, 6)) if least else h
        count, lags = math.ceil(horizon / h) + 1, np.rint(self.delay / h).astype(int)
        if count * self.size**3 > MOST_SAMPLES or (least and horizon / least > 3000):
            return None
        r = np.eye(self.size)[:, :, None] * np.r_[1 if self.dt else 0.5, np.ones(count - 1)]
        if least:
            e = self._marched(r, lags, h)
        else:
            num, den = (np.poly1d([1]) for _ in "nd")
            for top, bottom in self.sections:
                num, den = num * np.poly1d(top), den * np.poly1d(bottom)
            zeros = np.concatenate([np.roots(bottom) for _, bottom in self.sections])
            zpk = scipy.signal.bilinear_zpk(zeros, (num + den).roots, den.c[0] / (num + den).c[0], 1 / h)
            e = scipy.signal.sosfilt(scipy.signal.zpk2sos(*zpk), r)
        u = np.array([scipy.signal.sosfilt(self._filter(C, h), own) for C, own in zip(self.C, e, strict=True)])
        return h * np.arange(count), e, u

    def _filter(self, system, h):
        rows = []
        for num, den in system:
            num, den = (np.pad(num, (len(den) - len(num), 0)), den) if self.dt else tustin(num, den, h)
            rows.append(np.r_[np.pad(num, (0, 3 - len(num))), np.pad(den, (0, 3 - len(den)))] / den[0])
        return np.array(rows)

    def _marched(self, r, lags, h):
        e, pairs = np.pad(r, ((0, 0), (0, 0), (0, 2 * lags.max()))), list(np.ndindex(lags.shape))
        filters = {(i, j): self._filter([*self.G[i][j], *self.C[j]], h) for i, j in pairs}
        states, block = {pair: np.zeros((len(filters[pair]), self.size, 2)) for pair in pairs}, lags.min()
        for start in range(0, r.shape[2], block):
            for i, j in pairs:
                y, states[i, j] = scipy.signal.sosfilt(filters[i, j], e[j, :, start : start + block], zi=states[i, j])
                e[i, :, start + lags[i, j] : start + lags[i, j] + block] -= y
        return e[..., : r.shape[2]]


def tustin(num, den, dt):
    """Return a section in z."""
    order = len(den) - 1
    powers = [np.atleast_1d(np.poly([1] * k + [-1] * (order - k))) * (2 / dt) ** k for k in range(order + 1)]
    num, den = (sum(c * power for c, power in zip(side[::-1], powers, strict=False)) for side in (num, den))
    return num / den[0], den / den[0]


def norm(M):
    if M.shape[1] == 1:
        return np.abs(M[:, 0, 0])
    squares, area = (np.abs(M) ** 2).sum(axis=(1, 2)), np.abs(M[:, 0, 0] * M[:, 1, 1] - M[:, 0, 1] * M[:, 1, 0])
    return np.sqrt((squares + np.sqrt(np.maximum(squares**2 - 4 * area**2, 0))) / 2)
