"""The H-infinity norm."""

import math

import numpy as np
import scipy

from .._base import Array, Deadline
from ..analysis.hinf import System, checked_peak, peak, performance
from ..analysis.peaks import Response
from ..analysis.riccati import hinf_controller
from ..analysis.spectrum import Schur, eigenvalues
from ..formulations.affine import Level, Piece
from ..formulations.dissipation import LEAST_SLACK, dissipation, normalised, retimed
from ..formulations.lyapunov import centred
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..proofs.bounds import hinf_bound
from ..proofs.enclosures.gains import Gains
from ..proofs.enclosures.outcome import BoxTest
from ..proofs.enclosures.peak import PeakTest
from ..proofs.family import Family
from .channel import Channel
from .goal import Estimate
from .h2 import H2Norm
from .measure import Branches, Measure
from .norm import Norm, NormGoal
from .signals import Band, Signals, unambiguous
from .swept_peak import RANK_KEY, SweptPeak

# The search has missed a peak when its H-infinity norm is this share under the checked one.
MISSED_PEAK = 1e-5
# In a lifting round, each state is taken to be excited by at least this share of the disturbances' power.
EXCITATION = 1e-2


class Hinf(NormGoal):
    """The closed-loop H-infinity norm from w to z.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
    inputs, outputs : index or name, or a list of them, optional
        The entries of w and of z that count; by default all.
    weight, band : optional
        As for `Sensitivity`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant(-1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])  # a lag, with z = (x, u)
    >>> round(sof.synthesize(sof.Hinf(plant, outputs=0), sof.Hinf(plant, outputs=1) <= 0.75).value, 3)
    0.25
    """

    def __init__(
        self,
        plant: object,
        *,
        inputs: Signals = None,
        outputs: Signals = None,
        weight: object = None,
        band: Band | None = None,
    ) -> None:
        self._select(unambiguous(plant, inputs, outputs), inputs, outputs, weight, band)

    def _on_states(self, loop: Loop, margin: float) -> Norm:
        return HinfNorm(loop, margin)

    def _on_frequencies(self, channel: Channel, margin: float, model: Norm | None) -> SweptPeak:
        return SweptPeak(channel, margin, model)

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        if plant._model.lag:  # even where it is states, a delay is quicker as a phase
            return SweptPeak(self._channel(plant), 0.0).estimate(K)
        return super()._value(plant, K, poles)

    def _box_tests(self, plant: Plant, gains: Gains) -> list[BoxTest]:
        return [PeakTest(self._channel(plant).weighted_loop(gains))]


class HinfNorm(Norm):
    """The H-infinity norm."""

    _swept: tuple[float, ...] = ()  # a peak that the search missed and a full check found

    def reset(self) -> None:
        self._swept = ()

    def branches(self, K: Array, ceiling: float = math.inf) -> Branches | None:
        try:
            response = Response(self.loop.closed(K))
            if (
                not self._stable(response.closed.A, response.poles)
                or (peaks := response.peaks(self._swept, ceiling)) is None
            ):
                return None
            values, gradients, frequencies, ranks = response.singular_values(peaks)
        except np.linalg.LinAlgError:
            return None
        keys = np.log(np.minimum(frequencies + response.slowest / 10, 10 * response.fastest)) + RANK_KEY * ranks
        return Branches(values, gradients, keys, max(values.tolist())) if len(values) else None

    def value(self, K: Array) -> float:
        try:
            closed = self.loop.closed(K)
            if not self._stable(closed.A, eigenvalues(closed.A)):
                return math.inf
            norm, frequency, swept = checked_peak(closed)
        except np.linalg.LinAlgError:
            return math.inf
        if frequency < math.inf and swept < (1 - MISSED_PEAK) * norm:
            self._swept = (frequency,)
        return norm

    def full_order(self, regular: Loop, accuracy: float, deadline: Deadline) -> Array:
        return hinf_controller(regular, accuracy, deadline)

    def surrogate(self) -> Measure:
        return H2Norm(self.loop, self.margin)

    def lower_bound(self, family: Family, achieved: float, deadline: Deadline) -> float:
        return hinf_bound(self.loop.bare(family.controller.order), achieved, deadline) if achieved > 0 else -math.inf

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        """Require the H-infinity norm to be at most the level (the bounded-real lemma)."""
        ratio = value / level.start
        closed, level = normalised(self.loop.closed(K), level)
        A, B, C, D = performance(closed)
        n, nw = B.shape
        top = max(1.0, ratio * (1 + LEAST_SLACK))
        gamma = (ratio + 2 * top) / 3
        # Extra outputs, small enough to keep the norm under gamma, make the Riccati solution definite. Weighted by
        # the inverse gramian, they give each direction a like share of the slack, as the analytic centre does.
        schur, power = Schur(A), B @ B.T + EXCITATION * np.linalg.norm(B) ** 2 * np.eye(n)
        power = schur.Z.T @ power @ schur.Z
        excited = schur.Z @ schur.gramians(0.0, False, power, power)[1] @ schur.Z.T
        values, vectors = np.linalg.eigh(excited)
        extra = (vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1]))).T
        reach = peak(System(A, B, extra, np.zeros((n, nw))), eigenvalues(A))[0] or 1.0
        weight = C.T @ C + (gamma**2 - ratio**2) / (2 * reach**2) * extra.T @ extra
        try:
            riccati = scipy.linalg.solve_continuous_are(A, B, weight, D.T @ D - gamma**2 * np.eye(nw), s=C.T @ D)
        except ValueError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        piece = Piece(basis)
        dissipation(piece, retimed(centred(closed, riccati)), level, *piece.lyapunov(n), nw)
        return piece
