"""Dual values for the user's constraints, in CVXPY's conventions.

Those of matrix and second-order constraints are the solver's. The solver merges elementwise constraints into a box,
rows and blocks, so their duals are fitted here to what is left of the Lagrangian's gradient.
"""

from typing import Any

import numpy as np
import scipy

from .._base import Array
from ..solver.lifting.penalty import SMALLEST_SIZE, STATIONARY
from .polynomials import Polynomial, jacobian, kind, value
from .translation import Translation

# An inequality whose slack exceeds this share of its terms has a dual of zero.
ACTIVE = 1e-2
# A ridge of this relative size shares a dual equally among repeated entries, as in a symmetric matrix.
RIDGE = 1e-7


def dual_values(translation: Translation, x: Array, multipliers: list[Array]) -> dict[int, list[Array]] | None:
    """Return the duals by the id of each conic constraint, or None if none make x stationary."""
    objective, x = translation.qmi.objective(x) + translation.shift, x[translation.position]
    gradient, duals, entrywise = jacobian(translation.objective, x)[:, 0], {}, []
    for constraint, places in translation.parts:
        if kind(constraint) not in ("PSD", "SOC"):
            entrywise.append(constraint)
            continue
        found = [multipliers[i if is_block else len(translation.blocks) + i] for is_block, i in places]
        duals[id(constraint)] = _conic_duals(constraint, found)
        for arg, dual in zip(constraint.args, duals[id(constraint)], strict=True):
            form = translation.forms.get(id(constraint))
            gradient -= form.gradient(dual, x) if form else jacobian(translation.expand(arg), x).dot(dual.ravel())
    weights = np.maximum(np.abs(x), SMALLEST_SIZE * (np.abs(x).max() or 1.0))
    if entrywise:
        fitted, gradient = _fitted([(c, translation.expand(c.expr)) for c in entrywise], x, gradient, weights)
        duals |= {id(c): [dual.reshape(c.expr.shape)] for c, dual in zip(entrywise, fitted, strict=True)}
    return duals if np.abs(gradient * x).max() <= 10 * STATIONARY * max(abs(objective), SMALLEST_SIZE) else None


def _conic_duals(constraint: Any, found: list[Array]) -> list[Array]:
    if kind(constraint) == "PSD":
        return [np.reshape(found, constraint.args[0].shape)]
    cones = np.array([z if z.ndim == 1 else np.r_[z.trace(), 2 * z[0, 1:]] for z in found])  # z of an arrow matrix
    t, X = constraint.args
    return [cones[:, 0].reshape(t.shape), (cones[:, 1:].T if constraint.axis == 0 else cones[:, 1:]).reshape(X.shape)]


def _fitted(
    constraints: list[tuple[Any, Polynomial]], x: Array, gradient: Array, weights: Array
) -> tuple[list[Array], Array]:
    """Return the duals that cancel most of the gradient, at the least cost in complementarity; and what is left."""
    signs = np.concatenate([np.full(p[()].size, -1.0 if kind(c) == "NonNeg" else 1.0) for c, p in constraints])
    free = np.concatenate([np.full(p[()].size, kind(c) in ("Equality", "Zero")) for c, p in constraints])
    slopes = signs * np.hstack([jacobian(p, x) for _, p in constraints])
    slacks = np.abs(np.concatenate([value(p, x) for _, p in constraints]))
    sizes = np.linalg.norm(weights[:, None] * slopes, axis=0)
    active, duals = (sizes > 0) & (free | (slacks <= ACTIVE * sizes)), np.zeros(len(signs))
    if active.any():
        costs = np.diag(np.where(free, 0, slacks)[active] / sizes[active] + RIDGE)
        right = np.r_[-weights * gradient, np.zeros(len(costs))]
        matrix, unit = np.r_[weights[:, None] * slopes[:, active] / sizes[active], costs], np.abs(right).max() or 1.0
        bounds = np.where(free[active], -np.inf, 0.0), np.inf
        duals[active] = unit * scipy.optimize.lsq_linear(matrix, right / unit, bounds, "bvls", 1e-16).x / sizes[active]
    return np.split(duals, np.cumsum([p[()].size for _, p in constraints])[:-1]), gradient + slopes.dot(duals)
