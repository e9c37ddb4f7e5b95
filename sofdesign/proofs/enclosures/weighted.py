"""A weighted closed loop T at points of the right half-plane. In discrete time, s stands for z = (1 + s) / (1 - s)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._base import EPSILON, Array
from ...plant.transfer import System
from .balls import ROUNDING, Ball, joined
from .boxes import Boxes
from .pulled import Pulled
from .response import Enclosed

# A point keeps this far from the axis, and from a band's ends, relatively.
CLEAR = 1e-8


class Filter(NamedTuple):
    """A weight on some outputs; one with a single entry acts on each alike. A `sampled` one is a function of z."""

    rows: slice
    system: Enclosed
    sampled: bool
    constant: bool

    @classmethod
    def of(cls, rows: slice, system: System, *, sampled: bool) -> Filter:
        return cls(rows, Enclosed(Ball.of(system.joined(), EPSILON), len(system.B)), sampled, not len(system.B))


@dataclass(frozen=True, eq=False)
class Weighted:
    """`poles` are the weights', but for integrators, and `band` has the frequencies that count, both in plant time."""

    loop: Pulled
    filters: Sequence[Filter]
    poles: Array
    band: tuple[float, float]

    @cached_property
    def analytic(self) -> bool:
        """Whether all of the right half-plane may be used, and not only the band's part of the axis."""
        alike = all(each.constant or each.sampled == self.loop.discrete for each in self.filters)
        return alike and self.band == (0, math.inf) and bool((self.poles.real < 0).all())

    def on_band(self, frequencies: Array) -> Array:
        """Return the nearest points of the band."""
        ends, dt = np.array(self.band) * [1 + CLEAR, 1 - CLEAR], self.loop.plant.dt
        ends = ends if ends[0] < ends[1] else ends * np.nan  # no point is surely in so thin a band
        return np.asarray(1j * np.clip(frequencies, *(np.tan(np.minimum(ends * dt, math.pi) / 2) if dt else ends)))

    def mirrored(self, poles: Array) -> Array:
        """Return a point to the right of each pole, the weights' too; for a stable one, its mirror image."""
        dt = self.loop.plant.dt
        s, own = ((poles - 1) / (poles + 1), np.tanh(self.poles * dt / 2)) if dt else (poles, self.poles)
        s = np.nan_to_num(np.c_[s, np.broadcast_to(own, (len(s), len(own)))], posinf=0, neginf=0)
        slowest = np.where(s != 0, np.abs(s), np.inf).min(axis=1, keepdims=True, initial=1 / CLEAR)
        return np.asarray(s + np.maximum(2 * np.abs(s.real), CLEAR * np.maximum(np.abs(s), slowest)))

    def kernel(self, one: Any, other: Any) -> Any:
        """The function of `one` whose inner product with any stable T is T(other)."""
        other = other.conj()
        return (1 + one) * (1 + other) / (2 * (one + other)) if self.loop.discrete else 1 / (one + other)

    def closed(self, M: Array, gains: Array) -> Array:
        """Return T, given M at each box's points and the gains for each, or for all."""
        p, d = (gains - self.loop.origin)[:, :, None], gains.shape[2]
        solved = np.linalg.solve(np.eye(d) - M[..., -d:, -d:] * p, M[..., -d:, :-d])
        return np.asarray(M[..., :-d, :-d] + (M[..., :-d, -d:] * p) @ solved)

    def fractions(self, M: Any, C: Any, boxes: Boxes) -> tuple[Any, Any]:
        """Return the numerator and the denominator of tr(C* T) at each box's points and corners; balls for balls."""
        shape, d = M.shape[:2], boxes.low.shape[1]
        M, along = M.reshape(-1, *M.shape[2:]), C.reshape(-1, *C.shape[2:]).conj()
        direct = (M[:, :-d, :-d] * along).reshape(M.shape[0], -1).sum(1)
        below, slope = boxes.gains.coefficients(M[:, -d:, -d:], M[:, -d:, :-d] @ along.swapaxes(1, 2) @ M[:, :-d, -d:])
        corners = boxes.anchored if isinstance(M, Ball) else boxes.anchored.mid
        return (below * direct[:, None] - slope).reshape(*shape, -1) @ corners, below.reshape(*shape, -1) @ corners

    def denominators(self, M: Array, boxes: Boxes) -> Array:
        d = boxes.low.shape[1]
        below = boxes.gains.coefficients(M[..., -d:, -d:].reshape(-1, d, d))[0]
        return np.asarray(below.reshape(*M.shape[:2], -1) @ boxes.anchored.mid)

    def response(self, points: Any) -> Any:
        """Return the weighted M at plain points, or enclose it at balls."""
        loop, exact, s = self.loop, isinstance(points, Ball), points.reshape(-1)
        z = (1 + s) / (1 - s) if loop.discrete else s
        M, parts = loop.response(z), []
        for rows, system, sampled, _ in self.filters:
            at = z
            if loop.discrete and not sampled:  # the weight is read at the frequency itself
                at = 2j * np.arctan((s.mid if exact else s).imag) / loop.plant.dt
                at = Ball.of(at, 2 * ROUNDING) if exact else at
            W = system(at) if exact else system.plain(at)
            parts.append(W * M[:, rows] if W.shape[1:] == (1, 1) else W @ M[:, rows])
        M = joined([*parts, M[:, loop.nz :]], 1) if parts else M
        return M.reshape(*points.shape, *M.shape[1:])
