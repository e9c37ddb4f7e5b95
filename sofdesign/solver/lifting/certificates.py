"""Turn a convex solver's unchecked verdict into a claim: a lower bound, infeasibility or a ray."""

from collections.abc import Iterator

import numpy as np

from ..._base import Array, Deadline
from ..conic.clarabel_bridge import ConicResult
from ..conic.matrix_cones import transposed
from ..conic.program import Program
from .relaxation import Relaxation

EPSILON = float(np.finfo(float).eps)
# A residual below this share of the terms that were summed to form it is rounding error. No larger residual
# is forgiven on a variable without bounds, since that variable could multiply it by any amount.
ROUNDING = 1e3 * EPSILON
# On a variable whose range is wider than this many working units, a residual is removed and not just charged.
WIDE_RANGE = 1e2
# A forgiven residual is still charged, as if its variable could grow this many times.
GROWTH_ALLOWANCE = 10.0
# For an infeasibility certificate it is charged as if the variable could reach this many working units.
CERTIFICATE_RADIUS = 1e10
# A polishing step goes at most this share of the way to the cone's boundary; a dual entry that must vanish
# so loses three digits a step, and this many steps take it from 1 to rounding level with some to spare.
POLISH_SHARE, POLISH_STEPS = 0.999, 8
# A ray may leave a cone at this share of the rate at which it lowers the cost: the accuracy of Clarabel's rays.
RAY_TOLERANCE = 1e-7


def lower_bound(relaxation: Relaxation, result: ConicResult, deadline: Deadline) -> float | None:
    """Return the bound that weak duality gives, or None if no dual point bears the check."""
    if result.verdict != "optimal":
        return None
    allowance = GROWTH_ALLOWANCE * np.maximum(np.abs(result.v), 1)
    bound = relaxation.cost_unit * max(_dual_values(relaxation, relaxation.program.cost, result, allowance, deadline))
    return bound if np.isfinite(bound) else None


def proves_infeasible(relaxation: Relaxation, result: ConicResult, deadline: Deadline) -> bool:
    """Check a Farkas certificate: a dual point whose bound on the zero objective is safely positive."""
    if result.verdict != "infeasible":
        return False
    size = _largest(result.z, result.y) or 1.0
    unit = ConicResult(result.verdict, result.v, [z / size for z in result.z], result.y / size)
    zero = np.zeros(len(result.v))
    return any(value > 0 for value in _dual_values(relaxation, zero, unit, zero + CERTIFICATE_RADIUS, deadline))


def proves_ray(relaxation: Relaxation, result: ConicResult) -> bool:
    """Check a direction that lowers the cost for ever, and moves no variable towards a bound or in a product."""
    if result.verdict != "unbounded":
        return False
    program, (lower, upper) = relaxation.program, relaxation.enclosure()
    ray = np.where(np.isinf(np.where(result.v > 0, upper, lower)), result.v, 0.0)
    for lifting in program.liftings:
        ray[lifting.columns] = 0
    slack = -RAY_TOLERANCE * float(program.cost @ ray)
    inside = all(cone.margin(cone.linear(ray)) >= -slack for cone in program.cones)
    return bool(slack > 0 and inside and np.abs(program.E @ ray).max(initial=0) <= slack)


def _dual_values(
    relaxation: Relaxation, cost: Array, result: ConicResult, allowance: Array, deadline: Deadline
) -> Iterator[float]:
    """Yield lower bounds on ``cost @ v`` as the dual is polished: each is ``f'y - h'z + min residual @ v``."""
    program, z, y = relaxation.program, result.z, result.y
    lower, upper = relaxation.enclosure()
    wide = np.flatnonzero(upper - lower > WIDE_RANGE)
    directions = np.zeros((len(wide), len(cost)))
    directions[np.arange(len(wide)), wide] = 1
    columns = [np.reshape([cone.linear(e) for e in directions], (-1, *cone.constant.shape)) for cone in program.cones]
    for _ in range(POLISH_STEPS):
        z = _inside(program, z)
        residual = cost - program.adjoint(z) - y @ program.E
        unit = _largest(z, y) if result.verdict == "infeasible" else 1.0  # a certificate has no cost to size it
        sizes = unit + np.abs(y) @ np.abs(program.E[:, wide])
        sizes += sum(np.tensordot(np.abs(G), np.abs(dual), dual.ndim) for G, dual in zip(columns, z, strict=True))
        forgiven = wide[np.abs(residual[wide]) <= ROUNDING * sizes]
        corner = np.where(residual > 0, lower, upper)
        corner[forgiven] = np.clip(-np.sign(residual) * allowance, lower, upper)[forgiven]
        offsets = [-(cone.constant * dual).ravel() for cone, dual in zip(program.cones, z, strict=True)]
        terms = np.concatenate([program.f * y, residual * corner, *offsets])
        yield float(terms.sum() - ROUNDING * np.abs(terms).sum()) if np.isfinite(terms).all() else -np.inf
        if len(forgiven) == len(wide) or deadline.expired:
            return
        try:
            z, y = _polished(program, z, y, wide, columns, residual[wide])
        except np.linalg.LinAlgError:
            return


def _largest(z: list[Array], y: Array) -> float:
    return float(max(np.abs(part).max(initial=0) for part in (*z, y)))


def _inside(program: Program, z: list[Array]) -> list[Array]:
    """Move each dual into its cone by more than the rounding error of the eigenvalue that says it is there."""
    moved = []
    for cone, dual in zip(program.cones, z, strict=True):
        exact = cone.degree == dual.size  # an orthant's eigenvalues are its entries
        rounding = 0.0 if exact else 4 * dual.shape[-1] * EPSILON * np.abs(dual).max()
        moved.append(dual + max(0.0, rounding - cone.margin(dual)) * cone.identity)
    return moved


def _polished(
    program: Program, z: list[Array], y: Array, wide: Array, columns: list[Array], residual: Array
) -> tuple[list[Array], Array]:
    """Shrink the residual on the wide variables, by the least change in the metric that keeps z inside its cones."""
    frames = [cone.frame(cone.inverse(dual), dual) for cone, dual in zip(program.cones, z, strict=True)]
    images = [np.array([frame.to_frame(g) for g in G]) for frame, G in zip(frames, columns, strict=True)]
    y_size = max(float(np.linalg.norm(y)), 1.0)
    M = np.hstack([*(image.reshape(len(wide), -1) for image in images), y_size * program.E[:, wide].T])
    if not np.isfinite(M).all():
        raise np.linalg.LinAlgError("the dual is on the boundary of its cone")
    norms = np.linalg.norm(M, axis=1)
    norms[norms == 0] = 1
    change = np.linalg.lstsq(M / norms[:, None], residual / norms)[0]
    *parts, dy = np.split(change, np.cumsum([dual.size for dual in z]))
    steps = [part.reshape(dual.shape) for part, dual in zip(parts, z, strict=True)]
    steps = [(step + transposed(step)) / 2 for step in steps]
    lowest = min(frame.ratios(step).min() for frame, step in zip(frames, steps, strict=True))
    length = POLISH_SHARE / max(-lowest, POLISH_SHARE)
    z = [dual + length * frame.to_dual(step) for dual, frame, step in zip(z, frames, steps, strict=True)]
    return [(dual + transposed(dual)) / 2 for dual in z], y + length * y_size * dy
