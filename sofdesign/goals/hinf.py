"""The H-infinity norm."""

import math

import numpy as np
import scipy

from .._base import Array, Deadline
from ..analysis.hinf import Modal, System, bilinear, checked_peak, peak
from ..analysis.spectrum import eigenvalues
from ..formulations.affine import Level, Piece, triangular
from ..formulations.dissipation import LEAST_SLACK, dissipation, normalised, retimed
from ..formulations.lyapunov import centred
from ..plant.loop import Loop
from ..proofs.bounds import hinf_bound
from ..proofs.family import Family
from .channel import ChannelGoal, Norm
from .h2 import H2Norm
from .measure import Evaluation, Measure

# The search has missed a peak when its H-infinity norm is this share under the checked one.
MISSED_PEAK = 1e-6


class Hinf(ChannelGoal):
    """The closed-loop H-infinity norm from w to z. `inputs` and `outputs` pick entries by index or name."""

    def _measure(self, loop: Loop, margin: float) -> Measure:
        return HinfNorm(loop, margin)


class HinfNorm(Norm):
    """The H-infinity norm."""

    _hints: tuple[float, ...] = ()  # the latest peaks
    _swept: tuple[float, ...] = ()  # a peak that the search missed and a full check found

    def reset(self) -> None:
        self._hints = self._swept = ()

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        closed = self.loop.closed(K)
        system = performance(closed)
        if Modal.pays(system) and self._hints and (known := system.gains(np.array(self._hints)).max()) > ceiling:
            return float(known), None  # this spares the eigenvalues, since an unstable loop is over the ceiling too
        modal = Modal(system) if Modal.pays(system) and not self._swept else None
        poles = eigenvalues(system.A) if modal is None else modal.poles
        if not self._stable((1 + poles) / (1 - poles) if closed.discrete else poles):
            return math.inf, None
        found = None if modal is None else modal.peak()
        norm, frequency = found or peak(system, poles, self._hints + self._swept, ceiling)
        if 0 < frequency < math.inf and frequency not in self._hints:
            others = [hint for hint in self._hints if abs(hint - frequency) > 0.05 * frequency]
            self._hints = (frequency, *others[:2])
        return norm, None if norm > ceiling else _peak_gradient(closed, frequency)

    def value(self, K: Array) -> float:
        try:
            closed = self.loop.closed(K)
            if not self._stable(eigenvalues(closed.A)):
                return math.inf
            norm, frequency = checked_peak(performance(closed))
        except np.linalg.LinAlgError:
            return math.inf
        if frequency < math.inf and self.quick_value(K) < (1 - MISSED_PEAK) * norm:
            self._swept = (frequency,)
        return norm

    def surrogate(self) -> Measure:
        return H2Norm(self.loop, self.margin)

    def lower_bound(self, family: Family, achieved: float, deadline: Deadline) -> float:
        return (
            hinf_bound(self.loop.bare(family.controller.order), achieved)
            if achieved > 0 and not deadline.expired
            else -math.inf
        )

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        """Require the H-infinity norm to be at most the level (the bounded-real lemma)."""
        ratio = value / level.start
        closed, level = normalised(self.loop.closed(K), level)
        A, B, C, D = performance(closed)
        n, nw = B.shape
        top = max(1.0, ratio * (1 + LEAST_SLACK))
        gamma = (ratio + 2 * top) / 3
        # Extra outputs, small enough to keep the norm under gamma, make the Riccati solution definite.
        reach = peak(System(A, B, np.eye(n), np.zeros((n, nw))), eigenvalues(A))[0] or 1.0
        weight = C.T @ C + (gamma**2 - ratio**2) / (2 * reach**2) * np.eye(n)
        try:
            riccati = scipy.linalg.solve_continuous_are(A, B, weight, D.T @ D - gamma**2 * np.eye(nw), s=C.T @ D)
        except ValueError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        piece = Piece(basis, triangular(n))
        dissipation(piece, retimed(centred(closed, riccati)), level, *piece.lyapunov(n), nw)
        return piece


def performance(closed: Loop) -> System:
    """Return the channel from w to z, mapped to continuous time."""
    matrices = closed.A, closed.B1, closed.C1, closed.D11
    return bilinear(*matrices) if closed.discrete else System(*matrices)


def _peak_gradient(closed: Loop, frequency: float) -> Array:
    A, B, C, _, B1, C1, response, D12, D21, discrete = closed
    if discrete or frequency < math.inf:
        point = np.exp(2j * math.atan(frequency)) if discrete else 1j * frequency
        resolvent = np.linalg.inv(point * np.eye(len(A)) - A)
        driven = resolvent.dot(B1)
        response, D12, D21 = response + C1.dot(driven), D12 + C1.dot(resolvent.dot(B)), D21 + C.dot(driven)
    left, _, right = np.linalg.svd(response, full_matrices=False)
    gradient: Array = (left[:, 0].conj().dot(D12)[:, None] * D21.dot(right[0].conj())).real
    return gradient
