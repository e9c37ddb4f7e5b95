"""One primal-dual interior-point iterate: Nesterov-Todd scaling with Mehrotra's corrector."""

import numpy as np
from scipy.linalg import blas, lapack

from ..._base import Array
from .cones import Frame
from .matrix_cones import transposed
from .program import RANK_TOLERANCE, Program

# Diagonal shifts, relative to the diagonal, tried in turn when rounding makes the Schur complement indefinite.
REGULARISATION = (1e-14, 1e-11, 1e-8)
# Dependent equalities, scaled to unit size, that disagree by more than this have no solution.
EQUALITY_TOLERANCE = 1e-9
# The share of the way to the cone's boundary that a step may go, from the shortest steps to full ones.
SHARE = (0.9, 0.99)


def cholesky(H: Array) -> Array:
    """Return the lower factor of a Schur complement, whose diagonal is raised a little on the way."""
    diagonal = np.einsum("ii->i", H)
    base = diagonal + (diagonal == 0)
    for shift in REGULARISATION:
        diagonal[:] = base * (1 + shift)
        root: Array
        root, failed = lapack.dpotrf(H.T, lower=1)
        if not failed:
            return root
    raise np.linalg.LinAlgError("the Schur complement is not positive definite")


class _System:
    """The factored Newton equations ``H dv - E' dy = right``, ``E dv = drift``."""

    def __init__(self, H: Array, E: Array) -> None:
        self.E, self.weight = E, 0.0
        if len(E):  # H may be singular along directions that only the equalities fix
            self.weight = float(np.median(np.diag(H))) or 1.0
            H += self.weight * E.T.dot(E)
        self.root = cholesky(H)
        if len(E):
            self.responses = self._solve(E.T)
            self.coupling = np.linalg.pinv(E.dot(self.responses), hermitian=True, rcond=1e-15)

    def _solve(self, right: Array) -> Array:
        solution: Array
        if right.ndim == 1:  # dpotrs would repack the whole factor for this one vector
            solution = blas.dtrsv(self.root, blas.dtrsv(self.root, right, lower=1), lower=1, trans=1)
        else:
            solution = lapack.dpotrs(self.root, right, lower=1)[0]
        return solution

    def solve(self, right: Array, drift: Array) -> tuple[Array, Array]:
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

    @property
    def duality_gap(self) -> float:
        return float(sum(np.vdot(s, z) for s, z in zip(self.s, self.z, strict=True)))

    def dual_residual(self, cost: Array) -> float:
        return float(np.abs(cost - self.program.adjoint(self.z) - self.y.dot(self.E)).max())

    def step(self, cost: Array) -> None:
        """Take one Newton step for the linear `cost`."""
        program, cones = self.program, self.program.cones
        frames = [cone.frame(s, z) for cone, s, z in zip(cones, self.s, self.z, strict=True)]
        H = np.zeros((len(cost), len(cost)))
        for cone, frame in zip(cones, frames, strict=True):
            cone.accumulate(H, frame.schur(cone))
        system = _System(H, self.E)
        right, drift = self.y.dot(self.E) - cost, self.f - self.E.dot(self.v)
        if self.infeasibility:
            pulls = [frame.to_dual(frame.to_frame(r)) for frame, r in zip(frames, self.residuals, strict=True)]
            right -= self.infeasibility * program.adjoint(pulls)
        corrections = self._corrections(frames, system.solve(right, drift)[0])
        right += program.adjoint([frame.to_dual(d) for frame, d in zip(frames, corrections, strict=True)])
        dv, dy = system.solve(right, drift)
        if not np.isfinite(dv).all():
            raise np.linalg.LinAlgError("the Newton direction is not finite")
        self._advance(frames, dv, dy, corrections)

    def _slack_directions(self, dv: Array) -> list[Array]:
        directions = [cone.linear(dv) for cone in self.program.cones]
        if self.infeasibility:
            return [ds + self.infeasibility * r for ds, r in zip(directions, self.residuals, strict=True)]
        return directions

    def _corrections(self, frames: list[Frame], dv: Array) -> list[Array]:
        """Choose the centring from the affine direction dv, and return Mehrotra's right-hand sides."""
        ds = [frame.to_frame(d) for frame, d in zip(frames, self._slack_directions(dv), strict=True)]
        dz = [-frame.centre - d for frame, d in zip(frames, ds, strict=True)]
        ratios = [frame.ratios(d) for frame, d in zip(frames, ds, strict=True)]
        primal = _step_length(min(each.min() for each in ratios))
        dual = _step_length(-1 - max(each.max() for each in ratios))
        gap, reached = 0.0, 0.0
        for frame, d, e in zip(frames, ds, dz, strict=True):
            gap += np.vdot(frame.centre, frame.centre)
            reached += np.vdot(frame.centre + primal * d, frame.centre + dual * e)
        shortest = min(primal, dual)
        centring = min(max(reached / gap, 0.0), 1.0) ** max(1.0, 3 * shortest**2)
        # The second-order term predicts a full step; after a short affine step it would mislead.
        weight = min(1.0, 2 * shortest)
        target = centring * gap / self.degree
        return [frame.correction(d, e, target, weight) for frame, d, e in zip(frames, ds, dz, strict=True)]

    def _advance(self, frames: list[Frame], dv: Array, dy: Array, corrections: list[Array]) -> None:
        directions = self._slack_directions(dv)
        ds = [frame.to_frame(d) for frame, d in zip(frames, directions, strict=True)]
        dz = [c - frame.centre - d for frame, c, d in zip(frames, corrections, ds, strict=True)]
        lowest = [min(frame.ratios(d).min() for frame, d in zip(frames, side, strict=True)) for side in (ds, dz)]
        least, most = SHARE
        share = least + (most - least) * _step_length(min(lowest))
        primal, dual = (_step_length(low / share) for low in lowest)
        self.v, self.y = self.v + primal * dv, self.y + dual * dy
        self.s = [s + primal * d for s, d in zip(self.s, directions, strict=True)]
        self.z = [z + dual * frame.to_dual(d) for z, frame, d in zip(self.z, frames, dz, strict=True)]
        self.z = [(z + transposed(z)) / 2 for z in self.z]
        self.infeasibility *= 1 - primal


def _orthonormal_rows(E: Array, f: Array) -> tuple[Array, Array, Array]:
    """Return equivalent equalities without dependent rows, and the map of their multipliers to the old ones."""
    if not len(E):
        return E, f, np.zeros((0, 0))
    left, values, right = np.linalg.svd(E, full_matrices=False)
    kept = values > RANK_TOLERANCE * values[0]
    to_original = left[:, kept] / values[kept]
    return right[kept], f @ to_original, to_original
