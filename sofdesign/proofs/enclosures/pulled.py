"""A loop with its free gains pulled out.

Each gain p_i multiplies one signal r_i into another, q_i. Let M(s) be the response from (w, q) to (z, r), and P the
diagonal matrix of the gains. The characteristic function is that of M times ``det(I - P M22)``, and the closed loop is
a matrix over this determinant. Both are affine in each gain, so over a box they are combinations, with the same
positive weights, of their values at its corners.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._base import EPSILON, Array
from ...plant.loop import Loop
from ...plant.plant import Plant
from ...plant.process import Process
from .balls import Ball, joined
from .gains import Gains
from .response import Enclosed

NONE = np.zeros(0, int)


class Pulled:
    """A plant's loop from some entries of w to some of z. `order` counts its states without the `delays`.

    Every entry of the plant is taken to be wrong by one rounding, which covers the exact realisation of a transfer
    matrix or a PID. A delay is pulled out like a gain, whose value is exp(-s delay) - 1.
    """

    def __init__(self, plant: Plant, gains: Gains, z: Array = NONE, w: Array = NONE) -> None:
        self.plant, self.gains, self.nz, self.nw = plant, gains, len(z), len(w)
        loop, self.delays = _with_delay_channels(plant, z, w)
        self.origin = gains.anchor[gains.free] * bool(len(z))  # the gains are counted from here
        offset = gains.gain(self.origin)
        loop = loop.with_states(offset.shape[0] - plant.nu)
        self.order, self.discrete = len(loop.A), loop.discrete
        (nu, ny), (left, right), system = offset.shape, gains.factors, Ball.of(loop.system(), EPSILON)
        own, acting, measured, D = system[:-ny, :-nu], system[:-ny, -nu:], system[-ny:, :-nu], system[-ny:, -nu:]
        inputs = joined([offset @ measured, left], 1)  # u, from the states, w and q
        if (feedback := offset @ D).most.any():
            inputs = (np.eye(nu) - feedback).solve(inputs)
        direct = joined([own, right @ measured], 0)
        unfed = Ball.of(np.zeros((direct.shape[0], left.shape[1])))
        self.system: Ball = joined([direct, unfed], 1) + joined([acting, right @ D], 0) @ inputs

    @cached_property
    def _enclosed(self) -> Enclosed:
        return Enclosed(self.system, self.order)

    def response(self, points: Any) -> Any:
        """Return M at plain points, or enclose it at balls."""
        return self._delayed(points)[0]

    def characteristic(self, points: Ball) -> tuple[Ball, Ball]:
        """Return the characteristic function, as the log of a factor's modulus and the monomials' coefficients."""
        M, factors = self._delayed(points)
        scale = sum((factor.log_modulus() for factor in factors), self._enclosed.log_determinant(points))
        return scale, self.gains.coefficients(M[:, self.nz :, self.nw :])[0]

    def _delayed(self, points: Any) -> tuple[Any, list[Ball]]:
        exact, factors = isinstance(points, Ball), []
        M: Any = self._enclosed(points) if exact else self._enclosed.plain(points)
        for delay in self.delays:
            gain = ((points * -delay).exp() if exact else np.exp(points * -delay)) - 1
            factors.append(1 - gain * M[:, 0, 0])
            M = M[:, 1:, 1:] + M[:, 1:, :1] * (gain / factors[-1])[:, None, None] * M[:, :1, 1:]
        return M, factors


def _with_delay_channels(plant: Plant, z: Array, w: Array) -> tuple[Loop, Sequence[float]]:
    """Return the loop without its delays. Before w comes what each delay adds to its input, and before z that input."""
    late: Array = NONE
    if (given := plant._model.feedback) and not given.exact:
        late, delays = np.flatnonzero(given.delay[0]), given.delay[0]
        plant = Process._of(given.with_delay(0 * given.delay, given.two_dof))
    A, B, C, D, B1, C1, D11, D12, D21, discrete = Loop.of(plant, channel=bool(len(z) or len(late)))
    columns = np.r_[plant._tracked + late, w]
    loads = np.pad(plant._tracked + late[:, None] == w, ((0, 0), (len(late), 0)))
    C1, D11 = np.pad(C1[z], ((len(late), 0), (0, 0))), np.vstack((loads, D11[z][:, columns]))
    loop = Loop(
        A, B, C, D, B1[:, columns], C1, D11, np.vstack((np.eye(plant.nu)[late], D12[z])), D21[:, columns], discrete
    )
    return loop, delays[late].tolist() if len(late) else []
