"""Bound the H2 norm on a box.

For any points s_k and matrices C_k, the norm of a stable T is at least ``Re sum_k tr(C_k* T(s_k)) / |F|``, where
F = sum_k C_k kernel(., s_k). With the mirror images of the centre's poles, F can be the centre's own T, and the bound
is the norm there.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._base import Array, Deadline
from .balls import TINY, Ball
from .boxes import Boxes, changes, shares
from .outcome import BoxTest, Outcome
from .sums import evened, least_sum, over_norm
from .weighted import CLEAR, Weighted

# A point moves right until the box changes its denominator by about this share, and is left out beyond that one.
SWAY, MOST_SWAY = 0.4, 0.9
# Points that coincide carry one condition, so each is moved by this share of the root of its sway.
SCATTER = 0.2
# The kernel's diagonal is raised by this share for the estimate, to keep rounding out of it.
RIDGE = 1e-6


@dataclass(eq=False)
class EnergyTest(BoxTest):
    weighted: Weighted
    _rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array, deadline: Deadline) -> Outcome:
        weighted, s = self.weighted, self._points(boxes, poles)
        M, kernel = weighted.response(Ball.of(s)), weighted.kernel(Ball.of(s[:, :, None]), Ball.of(s[:, None]))
        T, below = weighted.closed(M.mid, boxes.centres[:, None]), weighted.denominators(M.mid, boxes)
        sway, finite = _sway(below), np.isfinite(T.sum(axis=(2, 3)))
        usable, targets = (sway < MOST_SWAY) & finite, np.where(finite[..., None], T.reshape(*s.shape, -1), 0)

        def fitted(ridges: Array) -> Array:
            return np.linalg.solve(kernel.mid * (1 + ridges[..., None] * np.eye(s.shape[1])), targets)

        C = fitted(np.where(usable, sway**2 + CLEAR, 1 / CLEAR)) * usable[..., None]
        square = ((kernel @ C) * C.conj()).reshape(len(s), -1).sum(1)
        weights = np.linalg.norm(C, axis=2) * np.linalg.norm(targets, axis=2) + TINY * usable
        found, centre, loss = least_sum(*weighted.fractions(M, Ball.of(C.reshape(T.shape)), boxes), weights)
        estimate = np.sqrt(np.abs((fitted(np.full(s.shape, RIDGE)).conj() * targets).sum(axis=(1, 2))))
        # What F misses of the centre's T is put down to the sides that sway the points most.
        size, logs = np.sqrt(square.mid.real), np.log(np.abs(below))
        blame = ((changes(logs) + changes(below / np.abs(below))) * np.minimum(sway, 1)[..., None] ** 2).sum(axis=1)
        missed = np.maximum(estimate - np.nan_to_num(centre / size), 0) / blame.sum(axis=1)
        room = np.maximum(estimate - level, CLEAR * estimate)
        need = (np.nan_to_num(loss / size[:, None]) + missed[:, None] * blame) / room[:, None]
        return Outcome(over_norm(found, square), estimate, need, shares(np.exp(logs.mean(axis=1))), hints)

    def _points(self, boxes: Boxes, poles: Array) -> Array:
        """In discrete time one more point, for z at infinity, sees the feedthrough."""
        weighted = self.weighted
        s = weighted.mirrored(np.pad(poles, ((0, 0), (0, int(weighted.loop.discrete)))))
        sway = _sway(weighted.denominators(weighted.response(s), boxes))
        moved = np.exp(2j * np.pi * self._rng.random(s.shape)) * SCATTER * np.sqrt(np.clip(sway, CLEAR, 1))
        return np.asarray(s.real * np.clip(sway / SWAY, 1, 1 / CLEAR) * (1 + moved) + 1j * s.imag)


def _sway(below: Array) -> Array:
    """Return the share by which each point's denominator varies over the box."""
    below = below * evened(below, np.ones(below.shape[:2]))
    return np.asarray(np.nan_to_num(np.abs(below / below.mean(axis=2, keepdims=True) - 1).max(axis=2), nan=1.0))
