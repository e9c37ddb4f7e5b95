"""Solve the relaxation itself, and turn its dual into claims that have been checked."""

from __future__ import annotations

import numpy as np

from .clarabel_bridge import Clarabel, ConicResult
from .common import Array, Deadline, TooLargeError
from .newton import Iterate
from .program import Program
from .relaxation import Relaxation

# Duality gap and residuals, relative to a cost of unit size, at which a convex program counts as solved.
CONVEX_TOLERANCE = 1e-7
# A well-posed program takes 10 to 25 steps; one that needs more than this is left to Clarabel.
MOST_STEPS = 60
# An iterate this large is running off along a ray.
DIVERGENCE = 1e12
# The barrier weight of a cold start, for data of unit size.
COLD_WEIGHT = 0.05
# The penalty loop takes over from the first nearly feasible iterate: the barrier still smooths the problem there.
WARM_INFEASIBILITY = 1e-2
# The dual residual on a variable without bounds is charged as if the variable could grow this many times.
GROWTH_ALLOWANCE = 10.0
# An infeasibility certificate must exclude every point with entries up to this many working units.
CERTIFICATE_RADIUS = 1e10


def solve_convex(program: Program, start: Array, deadline: Deadline) -> tuple[ConicResult, Iterate | None]:
    """Minimise the unpenalised cost. Also return an early, well-centred iterate, if the solve succeeded."""
    iterate, warm = Iterate(program, start, COLD_WEIGHT), None
    for _ in range(MOST_STEPS):
        scale = CONVEX_TOLERANCE * max(1.0, abs(program.cost @ iterate.v))
        solved = max(iterate.duality_gap, 10 * iterate.infeasibility) <= scale
        solved = solved and iterate.dual_residual(program.cost) <= CONVEX_TOLERANCE
        if solved or deadline.expired:
            y = iterate.to_original @ iterate.y
            return ConicResult("optimal" if solved else "time_limit", iterate.v, iterate.z, y), warm
        if max(np.abs(iterate.v).max(), iterate.duality_gap) > DIVERGENCE or not iterate.consistent:
            break
        try:
            iterate.step(program.cost)
        except np.linalg.LinAlgError:
            break
        if warm is None and iterate.infeasibility < WARM_INFEASIBILITY:
            warm = iterate.copy()
    try:
        return Clarabel(program).solve(program.cost, deadline), None
    except TooLargeError:
        return ConicResult("breakdown", start, iterate.z, np.zeros(len(program.f))), None


def lower_bound(relaxation: Relaxation, result: ConicResult) -> float | None:
    """Return the bound that weak duality gives, with the dual's residual charged against the box."""
    if result.verdict != "optimal":
        return None
    allowance = GROWTH_ALLOWANCE * np.maximum(np.abs(result.v), 1)
    return relaxation.cost_unit * _dual_value(relaxation, relaxation.program.cost, result.z, result.y, allowance)


def proves_infeasible(relaxation: Relaxation, result: ConicResult) -> bool:
    """Check a Farkas certificate: a dual point whose bound on the zero objective is safely positive."""
    program = relaxation.program
    if result.verdict != "infeasible":
        return False
    zero, radius = np.zeros(len(program.cost)), np.full(len(program.cost), CERTIFICATE_RADIUS)
    free = ~np.isfinite(np.subtract(*relaxation.enclosure()))
    z, y = _inside(program, result.z), result.y
    for _ in range(8):
        if _dual_value(relaxation, zero, z, y, radius) > 0:
            return True
        try:
            z, y = _polished(program, z, y, free)
        except np.linalg.LinAlgError:
            break
    return False


def _inside(program: Program, z: list[Array]) -> list[Array]:
    """Move each dual into its cone by more than the rounding error of the eigenvalue that says it is there."""
    moved = []
    for cone, dual in zip(program.cones, z, strict=True):
        rounding = 4 * len(dual) * np.finfo(float).eps * np.abs(dual).max() * (cone.identity.ndim == 2)
        moved.append(dual + max(0.0, rounding - cone.margin(dual)) * cone.identity)
    return moved


def _dual_value(relaxation: Relaxation, cost: Array, z: list[Array], y: Array, allowance: Array) -> float:
    """Return a lower bound on ``cost @ v``: for feasible v it is at least ``f'y - h'z + residual @ v``."""
    program, z = relaxation.program, _inside(relaxation.program, z)
    residual = cost - program.adjoint(z) - y @ program.E
    lower, upper = relaxation.enclosure()
    corner = np.where(residual > 0, lower, upper)
    corner = np.where(np.isfinite(corner), corner, -np.sign(residual) * allowance)
    offsets = [-(cone.constant * dual).ravel() for cone, dual in zip(program.cones, z, strict=True)]
    terms = np.concatenate([program.f * y, residual * corner, *offsets])
    return float(terms.sum() - 1e3 * np.finfo(float).eps * np.abs(terms).sum())


def _polished(program: Program, z: list[Array], y: Array, free: Array) -> tuple[list[Array], Array]:
    """Shrink a certificate's residual on the free variables, in the metric that keeps z inside its cones."""
    frames = [cone.frame(cone.inverse(dual), dual) for cone, dual in zip(program.cones, z, strict=True)]
    H = program.E.T @ program.E * (y @ y)
    for cone, frame in zip(program.cones, frames, strict=True):
        cone.accumulate(H, frame.schur())
    H = H[np.ix_(free, free)]
    scale = 1 / np.sqrt(np.maximum(np.diag(H), np.finfo(float).tiny))
    residual, u = (program.adjoint(z) + y @ program.E)[free], np.zeros(len(free))
    u[free] = scale * np.linalg.lstsq(scale[:, None] * H * scale, scale * residual)[0]
    steps = [frame.to_frame(cone.linear(u)) for cone, frame in zip(program.cones, frames, strict=True)]
    largest = max(frame.spread(step)[1] for frame, step in zip(frames, steps, strict=True))
    length = 0.999 / largest if largest > 0.999 else 1.0
    z = [dual - length * frame.to_dual(step) for dual, frame, step in zip(z, frames, steps, strict=True)]
    return z, y - length * (y @ y) * (program.E @ u)
