"""One primal-dual interior-point iterate: Nesterov-Todd scaling with Mehrotra's corrector."""

import copy
import math

import numpy as np
from scipy.linalg import blas, lapack

from ..._base import Array
from .cones import Frame
from .program import RANK_TOLERANCE, Program

# Diagonal shifts, relative to the diagonal, tried in turn when rounding makes the Schur complement indefinite.
REGULARISATION = (1e-14, 1e-11, 1e-8)
# Dependent equalities, scaled to unit size, that disagree by more than this have no solution.
EQUALITY_TOLERANCE = 1e-9
# The reach is a trust region: the anchor's Newton step is at most that many majorise-minimise steps long.
# It doubles after a long step and halves after a short one. At 1 the step is convex, and always re-centres.
FIRST_REACH, LONGEST_REACH = 2.0, 1e3
SHORT_STEP, LONG_STEP = 0.6, 0.9
# The share of the way to the cone's boundary that a step may go, from the shortest steps to full ones.
# A moving anchor needs more room: with the convex shares the iterate jams against the boundary.
CONVEX_SHARE, PENALISED_SHARE = (0.9, 0.99), (0.7, 0.95)


class _System:
    """The factored Newton equations ``H dv - E' dy = right``, ``E dv = drift``."""

    def __init__(self, H: Array, E: Array) -> None:
        self.E, self.weight = E, 0.0
        if len(E):  # H may be singular along directions that only the equalities fix
            self.weight = float(np.median(np.diag(H))) or 1.0
            H += self.weight * E.T.dot(E)
        diagonal = H.ravel()[:: len(H) + 1]
        base = diagonal + (diagonal == 0)
        for shift in REGULARISATION:
            diagonal[:] = base * (1 + shift)
            self.root, failed = lapack.dpotrf(H.T, lower=1, clean=0)
            if not failed:
                break
        else:
            raise np.linalg.LinAlgError("the Schur complement is not positive definite")
        if len(E):
            self.responses = self._solve(E.T)
            self.coupling = np.linalg.pinv(E.dot(self.responses), hermitian=True, rcond=1e-15)
        self.anchor: tuple[Array, Array] | None = None
        self.concavity = 0.0

    def _solve(self, right: Array) -> Array:
        solution: Array
        if right.ndim == 1:  # dpotrs would repack the whole factor for this one vector
            solution = blas.dtrsv(self.root, blas.dtrsv(self.root, right, lower=1), lower=1, trans=1)
        else:
            solution = lapack.dpotrs(self.root, right, lower=1)[0]
        return solution

    def release_anchor(self, F: Array, reach: float) -> None:
        """Let the anchor move with the step, by adding the penalty's curvature -F'F to the equations.

        A majorise-minimise step contracts the anchor's error by the eigenvalues of F inv(H) F'. Summing that
        geometric series is Newton's method; an eigenvalue above 1 marks a saddle, which is left downhill.
        """
        responses = self._solve(F.T)
        if len(self.E):
            responses -= self.responses.dot(self.coupling.dot(self.E.dot(responses)))
        rates, modes, _ = lapack.dsyevd(F.dot(responses))
        lengths = 1 / np.maximum(1 - rates, 1 / reach)
        self.anchor, self.concavity = (F, (modes * lengths).dot(modes.T)), rates[-1]
        self.anchor_responses = responses

    def solve(self, right: Array, drift: Array) -> tuple[Array, Array]:
        dv, dy = self._constrained(right, drift)
        if self.anchor is None:
            return dv, dy
        F, extrapolation = self.anchor
        pull = extrapolation.dot(F.dot(dv))
        if len(self.E):
            return self._constrained(right + pull.dot(F), drift)
        return dv + self.anchor_responses.dot(pull), dy

    def _constrained(self, right: Array, drift: Array) -> tuple[Array, Array]:
        if not len(self.E):
            return self._solve(right), drift
        dv = self._solve(right + self.weight * drift.dot(self.E))
        dy = self.coupling.dot(drift - self.E.dot(dv))
        return dv + self.responses.dot(dy), dy


def _step_length(lowest: float) -> float:
    return 1.0 if lowest >= -1 else -1 / lowest


class Iterate:
    """A point (v, s, z, y) in the interior of a program's cones. It need not be feasible."""

    def __init__(self, program: Program, v: Array, weight: float = 1.0) -> None:
        """Start centred at barrier weight `weight`, with the slacks of v moved inside where they are not."""
        self.program, self.degree = program, sum(cone.degree for cone in program.cones)
        self.E, self.f, self.to_original = _orthonormal_rows(program.E, program.f)
        self.consistent = np.allclose(program.E @ (self.f @ self.E), program.f, rtol=0, atol=EQUALITY_TOLERANCE)
        self.v, self.y = v.copy(), np.zeros(len(self.f))
        values = [cone.value(v) for cone in program.cones]
        margins = [cone.margin(value) for cone, value in zip(program.cones, values, strict=True)]
        shifts = [0.0 if margin > 0 else 1 - 1.5 * margin for margin in margins]
        self.residuals = [-shift * cone.identity for cone, shift in zip(program.cones, shifts, strict=True)]
        self.s = [value - residual for value, residual in zip(values, self.residuals, strict=True)]
        self.z = [weight * cone.inverse(s) for cone, s in zip(program.cones, self.s, strict=True)]
        # Every step shrinks all primal residuals by one factor, so this number tracks them exactly.
        self.infeasibility = max(*shifts, np.abs(self.f - self.E @ v).max(initial=0))
        self.residuals = [residual / (self.infeasibility or 1.0) for residual in self.residuals]
        self.length, self.concavity, self.reach = 1.0, 0.0, FIRST_REACH

    def copy(self) -> "Iterate":
        """Return an independent iterate; steps replace arrays and never write into them."""
        return copy.copy(self)

    @property
    def duality_gap(self) -> float:
        return float(sum(np.vdot(s, z) for s, z in zip(self.s, self.z, strict=True)))

    def dual_residual(self, cost: Array) -> float:
        return float(np.abs(cost - self.program.adjoint(self.z) - self.y.dot(self.E)).max())

    def step(self, cost: Array, mu: float = 0.0) -> None:
        """Take one Newton step for the linear `cost`; with mu > 0 the penalty's anchor moves too."""
        program, cones = self.program, self.program.cones
        hold = self.concavity > 1  # near a saddle the barrier stays as it is until the iterate has left
        frames = [cone.frame(s, z) for cone, s, z in zip(cones, self.s, self.z, strict=True)]
        H = np.zeros((len(cost), len(cost)))
        for cone, frame in zip(cones, frames, strict=True):
            cone.accumulate(H, frame.schur())
        system = _System(H, self.E)
        if mu:
            system.release_anchor(math.sqrt(2 * mu) * program.factor, self.reach)
            self.concavity = system.concavity
        right, drift = self.y.dot(self.E) - cost, self.f - self.E.dot(self.v)
        if self.infeasibility:
            pulls = [frame.to_dual(frame.to_frame(r)) for frame, r in zip(frames, self.residuals, strict=True)]
            right -= self.infeasibility * program.adjoint(pulls)
        corrections = self._corrections(frames, system.solve(right, drift)[0], hold)
        right += program.adjoint([frame.to_dual(d) for frame, d in zip(frames, corrections, strict=True)])
        dv, dy = system.solve(right, drift)
        if not np.isfinite(dv).all():
            raise np.linalg.LinAlgError("the Newton direction is not finite")
        self._advance(frames, dv, dy, corrections, coupled=mu > 0)
        if mu and self.length > LONG_STEP:
            self.reach = min(2 * self.reach, LONGEST_REACH)
        elif mu and self.length < SHORT_STEP:
            self.reach = max(self.reach / 2, 1.0)

    def _slack_directions(self, dv: Array) -> list[Array]:
        directions = [cone.linear(dv) for cone in self.program.cones]
        if self.infeasibility:
            return [ds + self.infeasibility * r for ds, r in zip(directions, self.residuals, strict=True)]
        return directions

    def _corrections(self, frames: list[Frame], dv: Array, hold: bool) -> list[Array]:
        """Choose the centring from the affine direction dv, and return Mehrotra's right-hand sides."""
        ds = [frame.to_frame(d) for frame, d in zip(frames, self._slack_directions(dv), strict=True)]
        dz = [-frame.centre - d for frame, d in zip(frames, ds, strict=True)]
        spreads = [frame.spread(d) for frame, d in zip(frames, ds, strict=True)]
        primal = _step_length(min(low for low, _ in spreads))
        dual = _step_length(-1 - max(high for _, high in spreads))
        gap, reached = 0.0, 0.0
        for frame, d, e in zip(frames, ds, dz, strict=True):
            gap += np.vdot(frame.centre, frame.centre)
            reached += np.vdot(frame.centre + primal * d, frame.centre + dual * e)
        shortest = min(primal, dual)
        centring = 1.0 if hold else min(max(reached / gap, 0.0), 1.0) ** max(1.0, 3 * shortest**2)
        # The second-order term predicts a full step; after a short affine step it would mislead.
        weight = min(1.0, 2 * shortest)
        target = centring * gap / self.degree
        return [frame.correction(d, e, target, weight) for frame, d, e in zip(frames, ds, dz, strict=True)]

    def _advance(self, frames: list[Frame], dv: Array, dy: Array, corrections: list[Array], coupled: bool) -> None:
        directions = self._slack_directions(dv)
        ds = [frame.to_frame(d) for frame, d in zip(frames, directions, strict=True)]
        dz = [c - frame.centre - d for frame, c, d in zip(frames, corrections, ds, strict=True)]
        lowest = [min(frame.spread(d)[0] for frame, d in zip(frames, side, strict=True)) for side in (ds, dz)]
        least, most = PENALISED_SHARE if coupled else CONVEX_SHARE
        share = least + (most - least) * _step_length(min(lowest))
        primal, dual = (_step_length(low / share) for low in lowest)
        if coupled:  # the dual residual now depends on v, and shrinks only if both sides move alike
            primal = dual = min(primal, dual)
        self.v, self.y = self.v + primal * dv, self.y + dual * dy
        self.s = [s + primal * d for s, d in zip(self.s, directions, strict=True)]
        self.z = [z + dual * frame.to_dual(d) for z, frame, d in zip(self.z, frames, dz, strict=True)]
        self.z = [(z + z.T) / 2 for z in self.z]
        self.infeasibility *= 1 - primal
        self.length = min(primal, dual)


def _orthonormal_rows(E: Array, f: Array) -> tuple[Array, Array, Array]:
    """Return equivalent equalities without dependent rows, and the map of their multipliers to the old ones."""
    if not len(E):
        return E, f, np.zeros((0, 0))
    left, values, right = np.linalg.svd(E, full_matrices=False)
    kept = values > RANK_TOLERANCE * values[0]
    to_original = left[:, kept] / values[kept]
    return right[kept], f @ to_original, to_original
