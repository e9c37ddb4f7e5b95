"""The quantities that a design minimises or bounds, behind one interface: a value and a gradient in K."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from ..plant.loop import Loop
from ..solver.common import Array
from .hinf import Modal, System, bilinear, checked_peak, peak
from .region import Disc, Edge, HalfPlane, stability_edge
from .spectrum import Modes, Schur, eigenvalues, smoothed_excess

# A pole counts as stable only this far from the boundary, relative to the closed-loop matrix: eigenvalues
# are not known any better.
ROUNDING_MARGIN = 1e-13
# The search pays for the H2 norm's rounding error as if the unit roundoff were this large. That keeps it away
# from extreme gains, where the computed norm can be smaller than the true one.
H2_CAUTION = 1e-13
# Poles that nearly coincide lose most of their digits. So a careful value is the worst over a few closed loops,
# each disturbed by this share of the terms in its entries.
PROBES, PROBE_SIZE = 3, 1e-14
# The search has missed a peak when its H-infinity norm is this share under the checked one.
MISSED_PEAK = 1e-6
# The poles' sensitivity is that of their excess smoothed over this share of the typical speed.
SENSITIVITY_WIDTH = 1e-4

Evaluation = tuple[float, Array | None]


class Measure(ABC):
    """A function of K. It is inf where it is not defined, and the gradient is then None."""

    def evaluate(self, K: Array, ceiling: float = math.inf) -> Evaluation:
        """Return the value and its gradient. Above `ceiling`, any value above it and no gradient will do."""
        try:
            value, gradient = self._evaluate(K, ceiling)
        except np.linalg.LinAlgError:
            return math.inf, None
        return (value, gradient) if math.isfinite(value) else (math.inf, None)

    def quick_value(self, K: Array) -> float:
        """Return the value as the search sees it."""
        return self.evaluate(K)[0]

    def value(self, K: Array) -> float:
        """Return the value, with more care than a step of the search can afford."""
        return self.quick_value(K)

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array] | None:
        """Return L and R such that ``tr(dK' L dK R)`` is about the squared effect of a change in K.

        Descent in this metric is blind to how the inputs or the outputs are mixed. `rate` is a typical pole speed.
        """
        return None

    def reset(self) -> None:  # noqa: B027 - most measures keep no memory
        """Forget the warm starts from earlier evaluations, so that a run does not depend on those before it."""

    @abstractmethod
    def _evaluate(self, K: Array, ceiling: float) -> Evaluation: ...


class PoleExcess(Measure):
    """How far the worst pole lies outside some edges. With the imaginary axis as edge, the spectral abscissa."""

    def __init__(self, loop: Loop, edges: Sequence[Edge]) -> None:
        self.loop, self.edges = loop, edges

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        closed = self.loop.closed(K)
        modes, worst = Modes(closed.A), -math.inf
        for edge in self.edges:
            excess = edge.excess(modes.values)
            i = int(excess.argmax())
            if excess[i] > worst:
                worst, active, pole = float(excess[i]), edge, i
        if worst > ceiling:
            return worst, None
        gradient = (active.slope(complex(modes.values[pole])) * modes.derivative(pole, closed.B, closed.C)).real
        return worst, gradient if math.isfinite(gradient.sum()) else np.zeros_like(K)  # a defective pole has none

    def quick_value(self, K: Array) -> float:
        return self._worst(K, 0)

    def value(self, K: Array) -> float:
        return self._worst(K, PROBES)

    def _worst(self, K: Array, probes: int) -> float:
        try:
            closed = self.loop.closed(K)
            poles = eigenvalues(closed.A)
            if probes:
                terms = np.abs(self.loop.A) + np.abs(closed.B) @ np.abs(K) @ np.abs(self.loop.C)
                noise = PROBE_SIZE * terms * np.random.default_rng(0).uniform(-1, 1, (probes, *terms.shape))
                poles = np.concatenate([poles, *(eigenvalues(closed.A + each) for each in noise)])
        except np.linalg.LinAlgError:
            return math.inf
        return float(max(edge.excess(poles).max() for edge in self.edges) + ROUNDING_MARGIN * np.abs(poles).max())

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array]:
        return self.smoothed(SENSITIVITY_WIDTH * rate)[0].sensitivity(K, rate)

    def smoothed(self, width: float) -> list[SmoothedExcess]:
        return [SmoothedExcess(self.loop, guide, width) for edge in self.edges for guide in edge.guides()]


class SmoothedExcess(Measure):
    """A smooth upper bound on the excess over one half-plane or disc; it tends to the excess with `width`."""

    def __init__(self, loop: Loop, guide: HalfPlane | Disc, width: float) -> None:
        self.loop, self.guide, self.width, self.gap = loop, guide, width, width

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        closed = self.loop.closed(K)
        smoothed = smoothed_excess(closed.A, self.guide, self.width, self.gap)
        self.gap = smoothed.gap
        return smoothed.value, closed.B.T.dot(smoothed.gradient).dot(closed.C.T)

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array]:
        closed = self.loop.closed(K)
        smoothed = smoothed_excess(closed.A, self.guide, self.width, self.gap)
        return (closed.B.T @ smoothed.P @ closed.B).real, (closed.C @ smoothed.X @ closed.C.T).real


class Norm(Measure):
    """A norm from w to z. It is inf unless every pole is stable by `margin`."""

    def __init__(self, loop: Loop, margin: float = 0.0) -> None:
        self.loop, self.margin, self._edge = loop, margin, stability_edge(loop.discrete)

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array]:
        A, B, C, _, B1, C1, _, D12, D21, discrete = self.loop.closed(K)
        schur, band = Schur(A), 1.0 if discrete else rate
        B, C, B1, C1 = schur.Z.T @ B, C @ schur.Z, schur.Z.T @ B1, C1 @ schur.Z
        P, X = schur.gramians(float(discrete), discrete, C1.T @ C1, B1 @ B1.T)
        return B.T @ P @ B + band * D12.T @ D12, C @ X @ C.T + band * D21 @ D21.T

    def _stable(self, poles: Array) -> bool:
        return bool(self._edge.excess(poles).max() < -self.margin - 2 * ROUNDING_MARGIN * np.abs(poles).max())


class H2Norm(Norm):
    """The H2 norm. In continuous time the caller must have removed the feedthrough, which this ignores."""

    def value(self, K: Array) -> float:
        return self._norm(K, 0.0)[0] if self.evaluate(K)[0] < math.inf else math.inf

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        return self._norm(K, H2_CAUTION)

    def _norm(self, K: Array, caution: float) -> Evaluation:
        A, B, C, _, B1, C1, D11, D12, D21, discrete = self.loop.closed(K)
        schur = Schur(A)
        if not self._stable(schur.values):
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


class GainSize(Measure):
    """The Frobenius norm of K."""

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        size = math.sqrt(np.vdot(K, K))
        return size, K / (size or 1.0)


class EntrySize(Measure):
    """The largest ``|<rows[i], K> + offsets[i]|``: bounds on entries that a linear condition ties to others."""

    def __init__(self, rows: Array, offsets: Array) -> None:
        self.rows, self.offsets = rows, offsets

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        entries = np.tensordot(self.rows, K, 2) + self.offsets
        i = np.abs(entries).argmax()
        return float(abs(entries[i])), np.sign(entries[i]) * self.rows[i]
