"""The H2 norm."""

import math
from dataclasses import replace

import numpy as np

from .._base import Array, Deadline, NotApplicableError
from ..analysis.curve import Curve
from ..analysis.spectrum import Schur
from ..formulations.affine import Level, Piece, zeros
from ..formulations.dissipation import LEAST_SLACK, dissipation, normalised, retimed
from ..formulations.lyapunov import centred
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.structures.controller import LINEAR_TOLERANCE, Controller
from ..proofs.bounds import h2_bound
from ..proofs.enclosures.energy import EnergyTest
from ..proofs.enclosures.gains import Gains
from ..proofs.enclosures.outcome import BoxTest
from ..proofs.enclosures.peak import PeakTest
from ..proofs.family import Family
from ..solver.affine import Affine
from .channel import Channel
from .goal import Estimate, Site
from .measure import Evaluation
from .norm import Norm, NormGoal, balanced_loop
from .signals import Signals, unambiguous
from .swept_energy import SweptEnergy

# The search pays for the H2 norm's rounding error as if the unit roundoff were this large. That keeps it away
# from extreme gains, where the computed norm can be smaller than the true one.
H2_CAUTION = 1e-13
# A feedthrough has been cancelled when it is this share of the terms that it sums.
FEEDTHROUGH_TOLERANCE = 1e-9


class H2(NormGoal):
    """The closed-loop H2 norm, not squared, from w to z.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
    inputs, outputs : index or name, or a list of them, optional
        The entries of w and of z that count; by default all.
    weight : optional
        As for `Sensitivity`.

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant(-1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])  # a lag, with z = (x, u)
    >>> round(sof.synthesize(sof.H2(plant)).K.item(), 2)  # 1 - sqrt(2)
    -0.41
    """

    def __init__(
        self, plant: object, *, inputs: Signals = None, outputs: Signals = None, weight: object = None
    ) -> None:
        self._select(unambiguous(plant, inputs, outputs), inputs, outputs, weight)

    def _on_states(self, loop: Loop, margin: float) -> Norm:
        return H2Norm(loop, margin)

    def _on_frequencies(self, channel: Channel, margin: float, model: Norm | None) -> SweptEnergy:
        return SweptEnergy(channel, margin, model)

    def _box_tests(self, plant: Plant, gains: Gains) -> list[BoxTest]:
        loop = self._channel(plant).weighted_loop(gains)
        return [PeakTest(loop, energy=True), EnergyTest(loop)] if loop.analytic else []

    def _norm(self, plant: Plant, K: Array) -> Estimate:
        direct = has_direct_path(Loop.of(plant, len(K) - plant.nu), K)
        return Estimate(math.inf) if direct else super()._norm(plant, K)

    def _curve(self, plant: Plant, K: Array) -> Curve:
        return super()._curve(plant, K)._replace(sides=())

    def _restrict(self, K: Controller, site: Site) -> Controller:
        restricted = without_direct_path(super()._restrict(K, site), self._channel(site.plant).loop(site))
        if restricted is None:
            raise NotApplicableError(
                f"{self} is infinite for every allowed gain, because none cancels the feedthrough D11 + D12 K D21; "
                "filter w or z so that D11 = 0, or use an H-infinity goal"
            )
        return restricted


def has_direct_path(loop: Loop, K: Array) -> bool:
    """Say whether an impulse on w reaches z as one."""
    closed = loop.closed(K)
    terms = np.abs(loop.D11) + np.abs(closed.D12) @ np.abs(K) @ np.abs(loop.D21)
    return not loop.discrete and bool((np.abs(closed.D11) > FEEDTHROUGH_TOLERANCE * terms.max()).any())


def without_direct_path(K: Controller, loop: Loop) -> Controller | None:
    """Keep the gains for which it does not; return None if there are none."""
    if loop.discrete:
        return K
    left, right, target = loop.D12, loop.D21, -loop.D11
    if loop.D is not None and left.any() and right.any():
        # The condition is on inv(I - K D) K. Fixing its product with D21 or D12 makes it linear in K.
        if np.linalg.matrix_rank(right) == len(right):
            part = target @ np.linalg.pinv(right)
            reachable = np.allclose(part @ right, target, rtol=0, atol=LINEAR_TOLERANCE * np.abs(target).max())
            linear = left + part @ loop.D, np.eye(len(right)), part
        else:
            part = np.linalg.pinv(left) @ target
            reachable = np.allclose(left @ part, target, rtol=0, atol=LINEAR_TOLERANCE * np.abs(target).max())
            linear = np.eye(len(part)), right + loop.D @ part, part
            K = replace(K, narrowed=K.narrowed or np.linalg.matrix_rank(left) < left.shape[1])
        return K.restricted(*linear) if reachable else None
    return K.restricted(left, right, target)


class H2Norm(Norm):
    """The H2 norm. In continuous time the caller must have removed the feedthrough, which this ignores."""

    def reported(self, K: Array) -> float:
        return self._norm(K, 0.0)[0] if self.evaluate(K)[0] < math.inf else math.inf

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        return self._norm(K, H2_CAUTION)

    def _norm(self, K: Array, caution: float) -> Evaluation:
        A, B, C, _, B1, C1, D11, D12, D21, discrete = balanced_loop(self.loop.closed(K))
        schur = Schur(A)
        if not self._stable(A, schur.values):
            return math.inf, None
        Z = schur.Z
        B, C, B1, C1 = Z.T.dot(B), C.dot(Z), Z.T.dot(B1), C1.dot(Z)
        reach, sight = B1.dot(B1.T), C1.T.dot(C1)
        P, X = schur.gramians(float(discrete), discrete, sight, reach)
        square = abs(np.vdot(P, reach))
        if caution:  # a first-order estimate of the rounding error
            coupling = P.dot(X)
            square += caution * math.sqrt(np.vdot(A, A) * np.vdot(coupling, coupling))
        BP = B.T.dot(P)
        gradient = ((BP.dot(schur.T) if discrete else BP) + D12.T.dot(C1)).dot(X).dot(C.T) + BP.dot(B1).dot(D21.T)
        if discrete:
            square, gradient = square + np.vdot(D11, D11), gradient + D12.T.dot(D11).dot(D21.T)
        norm = math.sqrt(square)
        return norm, gradient / (norm or 1.0)

    def lower_bound(self, family: Family, achieved: float, deadline: Deadline) -> float:
        return h2_bound(self.loop.bare(family.controller.order), deadline) if achieved > 0 else -math.inf

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        """Require the H2 norm to be at most the level: P bounds the gramian, and tr B'PB the level."""
        slack = max(1 - (value / level.start) ** 2, LEAST_SLACK)
        closed, level = normalised(self.loop.closed(K), level)
        (n, nw), schur = closed.B1.shape, Schur(closed.A)
        C1, B1, shift = closed.C1 @ schur.Z, schur.Z.T @ closed.B1, float(closed.discrete)
        gramian, X = schur.gramians(shift, closed.discrete, C1.T @ C1, B1 @ B1.T)
        filler = schur.gramians(shift, closed.discrete, schur.identity, schur.identity)[0]
        loop = centred(closed, schur.Z @ (gramian + filler * slack / (2 * X.trace() or 1.0)) @ schur.Z.T)
        piece, block = Piece(basis), Affine.block
        P, dP = piece.lyapunov(n)
        dissipation(piece, retimed(loop), level, P, dP, 0)
        D11 = loop.D11 if loop.discrete else loop.D11[:0]
        nz, bound = len(D11), piece.level(level, 1)
        if not (basis @ loop.D21).any():
            size = Affine.of(np.array([[np.linalg.norm(D11)]]))
            piece.require(block([[bound - (loop.B1.T @ P @ loop.B1).trace(), size], [size, bound]]))
            return piece
        Z = piece.symmetric(nw) + (loop.B1.T @ loop.B1 + D11.T @ D11 + slack / (4 * nw) * np.eye(nw))
        step = piece.step(loop.B, loop.D21)
        driven, through = P @ loop.B1 + step, piece.step(loop.D12[:nz], loop.D21) + D11
        F = block(
            [[Z, -driven.T, through.T], [-driven, P, zeros(n, nz)], [through, zeros(nz, n), piece.level(level, nz)]]
        )
        piece.require(F, block([[zeros(nw, n)], [dP], [zeros(nz, n)]]), block([[step, zeros(n, n + nz)]]))
        piece.require(bound - Z.trace())
        return piece
