"""The poles at the centres of boxes. They guide the tests, and need not be right."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._base import Array, Deadline
from ..analysis.region import Edge
from ..plant.conditioning import conditioned
from ..plant.loop import Loop
from ..proofs.enclosures.pulled import Pulled

# Above this order, Newton's method looks for a pole outside the edges before all the poles are computed.
FEW_STATES = 30
# It starts from this many of the worst poles of each of that many earlier centres, and takes so many steps.
STARTS, REMEMBERED, STEPS = 3, 4, 8
# Its differences are this share of a pole's distance from the edge, and it has converged at that share.
DIFFERENCE, CONVERGED = 1e-4, 1e-2


class Centres:
    """A delay is approximated."""

    def __init__(self, loop: Pulled, edges: Sequence[Edge]) -> None:
        self.loop, self.edges = loop, edges
        self._model = Loop.of(conditioned(loop.plant), len(loop.gains.controller.offset) - loop.plant.nu, channel=False)
        self.states = len(self._model.A)
        self._known, self._rng = np.zeros((0, self.states), complex), np.random.default_rng(0)

    def poles(self, centres: Array, deadline: Deadline) -> Array:
        """Return the poles for each row of gains; for a large loop that fails, a few bad ones and some stand-ins."""
        if self.states <= FEW_STATES:
            return self._computed(centres)
        poles, left = np.zeros((len(centres), self.states), complex), np.ones(len(centres), bool)
        if len(self._known):
            earlier = self._known[self._rng.integers(len(self._known), size=(len(centres), REMEMBERED))]
            found = self._followed(earlier[:, :, :STARTS].reshape(len(centres), REMEMBERED * STARTS), centres)
            left[:] = np.isnan(found).all(axis=1)
            poles = np.where(self._excess(earlier[:, 0]) > 0, earlier[:, 0, -1:], earlier[:, 0])
            poles[:, : found.shape[1]] = np.where(np.isnan(found), poles[:, -1:], found)
        for row in itertools.takewhile(lambda _: not deadline.expired, np.flatnonzero(left)):
            poles[row] = own = self._computed(centres[[row]])[0]
            worst_first = own[np.argsort(np.where(own.imag >= 0, -self._excess(own), 0))]
            self._known = np.r_[[worst_first], self._known][: REMEMBERED**3]
        return poles

    def _excess(self, poles: Array) -> Array:
        return np.asarray(np.max([edge.excess(poles) for edge in self.edges], axis=0))

    def _computed(self, centres: Array) -> Array:
        gains, K = self.loop.gains, self.loop.gains.controller
        return self._model.poles(K.offset + np.tensordot(gains.parameters(centres), K.directions, 1))

    def _followed(self, points: Array, centres: Array) -> Array:
        """Return the poles outside the edges that these points lead to, and NaN for the others."""
        count = centres.shape[1]
        for _ in range(STEPS):
            room = np.abs(self._excess(points))
            near = points + DIFFERENCE * room * np.array([-1, 0, 1])[:, None, None]
            M = self.loop.response(near.ravel()).reshape(*near.shape, count, count)
            before, at, after = np.linalg.det(np.eye(count) - M * centres[:, None, None])
            # Halley's step is exact for a zero beside a pole, as a mode is that the gain hardly moves.
            step = DIFFERENCE * room * at * (after - before) / (at * (before + after) - 2 * before * after)
            points = points - step
        found = (np.abs(step) < CONVERGED * room) & (self._excess(points) > 0)
        points = np.where(found, points.real + 1j * np.abs(points.imag), np.nan)
        repeats = np.tril(np.abs(points[:, :, None] - points[:, None]) < CONVERGED * room[:, None], -1).any(axis=2)
        return np.where(repeats, np.nan, points)
