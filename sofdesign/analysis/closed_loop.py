"""One plant under one K. Its frequency response comes from the true delays or the data, never from the matrices."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, cast

import numpy as np

from .._base import Array
from ..plant.conditioning import conditioned
from ..plant.feedback import Feedback
from ..plant.loop import Loop
from ..plant.measured import Measured
from ..plant.plant import Plant
from ..plant.transfer import System, Transfer
from .peaks import AROUND, REACH
from .spectrum import eigenvalues, identity

# Frequencies this many times beyond the slowest and the fastest pole stand for zero and for infinity.
STILL, ENDLESS = 1e-4, 1e5
# The grid is shifted by this share of a step, so that it misses an undamped pole at a round frequency.
OFFSET = 0.382
# An undamped pole is sampled as if it had this damping.
LEAST_DAMPING = 1e-7
# An open-loop pole this much slower than the fastest is an integrator.
INTEGRATOR = 1e-9
# A careful search cuts each bracket into this many parts, that many times over.
PARTS, CUTS = 16, 5
# The goals on one plant share its closed loop, and this many are kept.
KEPT = 64

View = Callable[[Array, Array], Array]  # the response of a process, from the points and the controller's there


class ClosedLoop:
    """It is lazy, and serves every goal. Points are values of s, and in discrete time stand for exp(s dt).

    With a `feedback` model the loop is G and C in negative feedback, where C is the controller with any fixed links.
    `gain` is that C's matrix, and `ny` and `nu` are the sizes of G.
    """

    _view: View | None = None

    def __init__(self, plant: Plant, K: Array) -> None:
        model = plant._model
        self.plant, self.K, self.order, self.dt = plant, K, len(K) - plant.nu, float(plant.dt)
        self.feedback, self.data, self.lag = model.feedback, model.data, model.lag
        self.wiring = model.wiring
        self.ny, self.nu = self.feedback.delay.shape if self.feedback else (plant.ny, plant.nu)
        self.gain = self.wiring.joined(model.gain(K)) if self.wiring else model.gain(K)
        self._known = dict[bytes, tuple[Array, ...]]()

    @cached_property
    def controller(self) -> Transfer:
        return Transfer(System.split(self.gain, len(self.gain) - self.nu))

    def seen_as(self, view: View) -> ClosedLoop:
        """Return the loop with another response in place of its process's."""
        other = copy.copy(self)
        other._view, other._known, other.features, other.controller = view, {}, self.features, self.controller
        return other

    @cached_property
    def cautious(self) -> ClosedLoop:
        """The loop that figures are taken from. Where data does not show the phase, it has the worst one."""
        return self.seen_as(self._at_worst) if self.data and not self._view else self

    def _at_worst(self, s: Array, C: Array) -> Array:
        headroom, unknown = cast(Measured, self.data).at_worst(s.imag)
        G = cast(Feedback, self.feedback).response(s) * headroom
        L = times(G[unknown], C[unknown])
        values = L[:, 0] if L.shape[1] == 1 else np.linalg.eigvals(np.nan_to_num(L))
        largest = np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], axis=1)
        G[unknown] *= -np.exp(-1j * np.angle(largest))[..., None]
        return G

    def _plant(self, s: Array, C: Array) -> Array:
        return self._view(s, C) if self._view else cast(Feedback, self.feedback).response(s)

    @cached_property
    def closed(self) -> Loop:
        closed, model = _loop(self.plant, self.order).closed(self.K), self.plant._model
        if model.uses is None:
            return closed
        return closed.part(np.r_[~model.foreign_states(self.K), np.ones(self.plant.nx, dtype=bool)])

    @cached_property
    def poles(self) -> Array:
        """The closed-loop poles of the plant's matrices; data has none."""
        return np.zeros(0, complex) if self.data else eigenvalues(self.closed.A)

    @cached_property
    def open_poles(self) -> Array:
        """The poles of the controller and of a process."""
        return np.concatenate((self.controller.poles, self.feedback.poles if self.feedback else ()))

    @cached_property
    def features(self) -> Array:
        """The values of s near which the loop changes."""
        closed, opened = (in_s(each, self.dt) for each in (self.poles, self.open_poles))
        speeds = [-self.data.low, -self.data.high] if self.data else np.abs(closed)
        found = np.concatenate((closed, opened[np.abs(opened) > INTEGRATOR * np.abs(speeds).max()]))
        return np.concatenate((found[found != 0], speeds if self.data else () if found.any() else [-1.0]))

    def points(self, s: Array) -> Array:
        return np.exp(s * self.dt) if self.dt else s

    def grid(self, density: int, more: Array | None = None) -> Array:
        """Return `density` frequencies a decade, and some around each resonance, of the loop or of `more` poles."""
        s = self.features if more is None else np.concatenate((self.features, more))
        speeds = np.abs(s)
        slowest, fastest = speeds.min(), speeds.max()
        low, high = math.floor(density * (math.log10(slowest) - REACH)), density * (math.log10(fastest) + REACH)
        parts: list[Any] = [
            10 ** ((np.arange(low, high) + OFFSET) / density),
            around_resonances(s, 1.0),
            (100 * STILL * slowest, fastest * math.sqrt(ENDLESS)),
            self.data.points if self.data else (),
        ]
        top = min(ENDLESS * fastest, math.pi / self.dt if self.dt else math.inf)
        return within(np.concatenate(parts), max(STILL * slowest, self.data.floor if self.data else 0), top)

    def visible(self, density: int, more: Array | None = None) -> Array:
        """Return `grid` over the frequencies at which a picture shows what the loop does."""
        speeds, grid = np.abs(self.features), self.grid(density, more)
        if self.data:
            return within(grid, self.data.low, self.data.high)
        fastest = min(speeds.max(), max(100 * speeds.min(), 3 / self.lag)) if self.lag else speeds.max()
        low, high = speeds.min() / 30, math.pi / self.dt if self.dt else 10 * fastest
        return within(np.concatenate((grid, np.geomspace(low, high, density))), low, high)

    def sides(self, s: Array) -> tuple[Array, Array]:
        """Return G and C."""
        G, C, *_ = self._responses(s)
        return G, C

    def _responses(self, s: Array) -> tuple[Array, ...]:
        """Return G, C, the whole controller and I + G C. On a grid of the search, every goal gets the same ones."""
        if (found := self._known.get(key := s.tobytes())) is None:
            C = self._fed_back(whole := self.controller(self.points(s)))
            found = (G := self._plant(s, C)), C, whole, times(G, C) + identity(self.ny)
            if key in cast(Feedback, self.feedback).sampled:
                self._known[key] = found
        return found

    def return_difference(self, s: Array) -> Array:
        """Return det(I + G C)."""
        return determinant(self._responses(s)[3])

    def _fed_back(self, M: Array) -> Array:
        """With two degrees of freedom, the columns for y take the place of those for e."""
        return -M[..., self.ny :] if cast(Feedback, self.feedback).two_dof else M

    def signals(self, z: Array, w: Array) -> tuple[Array, Array]:
        """Return where these entries of the plant's z and w lie in (e, y, u) and in (r, d, n)."""
        return (self.wiring.z[z], self.wiring.w[w]) if self.wiring else (z, w)

    def around(self, s: Array, w: Array | slice, last: float = math.inf) -> Array:
        """Return e, y and u, as far as the entry `last`, for some of r, d and n. No small e comes by cancellation."""
        (G, C, whole, difference), ny, nu = self._responses(s), self.ny, self.nu
        S, forward = inverse(difference), None
        e = np.concatenate((S, -times(S, G)), axis=2)
        if C is not whole:  # r acts as n does, and as a load through the rest of its own controller
            forward = whole[..., :ny] - C
            e = np.concatenate((S + times(e[..., ny:], forward), e[..., ny:], S), axis=2)
        if last < ny:
            return e[:, :, w]
        reference = np.eye(ny, e.shape[2]) + np.eye(ny, e.shape[2], ny + nu)
        u = times(C, e := e[:, :, w])
        if forward is not None:
            u = u + np.pad(forward, ((0, 0), (0, 0), (0, nu + ny)))[:, :, w]
        return np.concatenate((e, reference[:, w] - e, u), axis=1)

    def loop_gain(self, s: Array) -> Array:
        """Return the largest size that an eigenvalue of G C can have, whatever the phases of the entries."""
        G, C = self.sides(s)
        return spectral_radius(times(np.abs(G), np.abs(C)))

    def response(self, s: Array, z: Array, w: Array) -> Array:
        """Return the closed loop from these entries of w to these of z."""
        if self.feedback is None:
            return self._whole(self.points(s))[:, z][:, :, w]
        z, w = self.signals(z, w)
        return self.around(s, w, max(z.tolist()))[:, z]

    def factors(self, s: Array, z: Array, w: Array) -> tuple[Array, Array, Array]:
        """Return `response`, and L and R such that it changes by ``L dK R``."""
        if self.feedback is None:
            whole = self._whole(self.points(s))
            return whole[:, z][:, :, w], whole[:, z, self.plant.nw :], whole[:, self.plant.nz :, w]
        (z, w), (reads, drives), ny, nu = self.signals(z, w), self._controller_factors(s), self.ny, self.nu
        whole = self.around(s, np.s_[:], last := max(z.tolist()))
        rows, measured = whole[:, z], whole[:, :ny, w]
        if self.feedback.two_dof:
            r = np.broadcast_to(np.eye(ny, whole.shape[2]), (len(s), ny, whole.shape[2]))
            measured = np.concatenate((r, r - whole[:, :ny]), axis=1)[:, :, w]
        acting = rows[:, :, ny : ny + nu]  # a change in u acts as d does, and shows in u too
        acting = acting if last < 2 * ny else acting + np.eye(2 * ny + nu, nu, -2 * ny)[z]
        return rows[:, :, w], times(acting, reads), times(drives, measured)

    def controller_factors(self, s: Array) -> tuple[Array, Array]:
        """Return L and R such that the C of `sides` changes by ``L dK R``."""
        reads, drives = self._controller_factors(s)
        return reads, self._fed_back(drives)

    def _controller_factors(self, s: Array) -> tuple[Array, Array]:
        K, k = self.K, self.order
        resolvents = np.linalg.inv(self.points(s)[:, None, None] * identity(k) - K[:k, :k])
        reads = np.empty((len(s), len(K) - k, len(K)), complex)
        drives = np.empty((len(s), K.shape[1], K.shape[1] - k), complex)
        reads[:, :, :k], reads[:, :, k:] = K[k:, :k] @ resolvents, identity(len(K) - k)
        drives[:, :k], drives[:, k:] = resolvents @ K[:k, k:], identity(K.shape[1] - k)
        return (self.wiring.controls @ reads, drives @ self.wiring.measurements) if self.wiring else (reads, drives)

    @cached_property
    def _whole(self) -> Transfer:
        closed = self.closed
        return Transfer(System.split(closed.system(), len(closed.A)))


def closed_loop(plant: Plant, K: Array) -> ClosedLoop:
    return _closed_loop(plant, K.tobytes(), K.shape)


@lru_cache(KEPT)
def _closed_loop(plant: Plant, entries: bytes, shape: tuple[int, ...]) -> ClosedLoop:
    return ClosedLoop(plant, np.frombuffer(entries).reshape(shape))


@lru_cache(KEPT)
def _loop(plant: Plant, order: int) -> Loop:
    return Loop.of(conditioned(plant), order, channel=not plant._model.feedback)


def times(left: Array, right: Array) -> Array:
    """Multiply two stacks of matrices. Broadcasting beats a call to BLAS for each of many tiny ones."""
    if left.shape[-1] > 2:
        return left @ right
    product = left[..., :1] * right[..., :1, :]
    return product if left.shape[-1] == 1 else product + left[..., 1:] * right[..., 1:, :]


def inverse(M: Array) -> Array:
    if M.shape[1] != 2:
        return 1 / M if M.shape[1] == 1 else np.linalg.inv(M)
    return cast(Array, M[:, ::-1, ::-1].mT * [[1, -1], [-1, 1]] / determinant(M)[:, None, None])


def determinant(M: Array) -> Array:
    if M.shape[1] != 2:
        return cast(Array, M[:, 0, 0] if M.shape[1] == 1 else np.linalg.det(M))
    return cast(Array, M[:, 0, 0] * M[:, 1, 1] - M[:, 0, 1] * M[:, 1, 0])


def spectral_radius(M: Array) -> Array:
    if M.shape[1] != 2:
        return cast(Array, np.abs(M[:, 0] if M.shape[1] == 1 else np.linalg.eigvals(np.nan_to_num(M))).max(axis=1))
    mean = (M[:, 0, 0] + M[:, 1, 1]) / 2
    root = np.sqrt((M[:, 0, 0] - mean) ** 2 + M[:, 0, 1] * M[:, 1, 0])
    return cast(Array, np.maximum(np.abs(mean + root), np.abs(mean - root)))


def in_s(poles: Array, dt: float) -> Array:
    """Return poles as values of s. One near z = 0 is as fast as any that sampling shows."""
    return np.log(np.where(np.abs(poles) > math.exp(-math.pi), poles, math.exp(-math.pi)) + 0j) / dt if dt else poles


def around_resonances(poles: Array, damping: float) -> Array:
    """Return some frequencies around each of these poles whose real part is below that share of its frequency."""
    sharp = poles[damping * poles.imag > np.abs(poles.real), None]
    widths = np.maximum(np.abs(sharp.real), LEAST_DAMPING * sharp.imag)
    return cast(Array, np.abs(sharp.imag + widths * np.add(AROUND, OFFSET / 10)).ravel())


def ripple(lag: float, grid: Array, wanted: Array, per_period: int, most: int) -> Array:
    """Return the frequencies that resolve a delay's ripple next to the wanted ones: at most `most` in a step."""
    step, widths = 2 * math.pi / (lag * per_period), np.diff(grid)
    at = np.flatnonzero((wanted[:-1] | wanted[1:]) & (widths > step))
    counts = np.minimum(widths[at] // step, most).astype(int)
    places = np.arange(1, counts.sum() + 1) - np.repeat(counts.cumsum() - counts, counts)
    steps = np.minimum(step, widths[at] / (counts + 1))
    return cast(Array, np.repeat(grid[at], counts) + places * np.repeat(steps, counts))


def within(frequencies: Array, low: float, high: float) -> Array:
    """Return the distinct frequencies between these two, in order, with both."""
    grid = np.concatenate(((low, high), frequencies[(frequencies > low) & (frequencies < high)]))
    grid.sort()
    return grid[np.concatenate(((True,), grid[1:] > grid[:-1] * (1 + 1e-12)))]


def narrowed(
    low: Array, high: Array, pick: Callable[[Array], tuple[Array, Array]], cuts: int = CUTS
) -> tuple[Array, Array]:
    """Shrink many brackets at once. `pick` gets a row of frequencies for each, and says where its new ends are."""
    rows, steps = np.arange(len(low)), np.linspace(0, 1, PARTS + 1)
    for _ in range(cuts if len(low) else 0):
        points = low[:, None] * (high / low)[:, None] ** steps
        low, high = (points[rows, np.clip(places, 0, PARTS)] for places in pick(points))
    return low, high
