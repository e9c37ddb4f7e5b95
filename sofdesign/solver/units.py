"""Choose the unit in which each variable is measured, so that the user's own units do not matter."""

import numpy as np

from .._base import Array
from .problem import QMIProblem

# A box wider than this many natural units (see `natural_units`) is too loose to serve as a unit itself.
LOOSE_BOX = 30.0


def natural_units(problem: QMIProblem) -> Array:
    """Return, for each variable, the size at which it starts to matter beside a constraint's constant term."""
    logs, counts = np.zeros(len(problem.q)), np.zeros(len(problem.q))

    def record(constant: Array, slopes: Array) -> None:
        seen = (slopes > 0) & (constant > 0)
        ratios = np.divide(constant, slopes, out=np.ones_like(slopes), where=seen)
        logs[:] += np.log(ratios).reshape(len(logs), -1).sum(axis=1)
        counts[:] += seen.reshape(len(logs), -1).sum(axis=1)

    for block in problem.blocks:
        constant, slopes = np.abs(block.constant).max(axis=(-2, -1)), block._slope_sizes()
        squares = np.einsum("ii...->i...", block._product_sizes)
        slopes[: len(squares)] = np.maximum(slopes[: len(squares)], np.sqrt(squares * constant))
        record(constant, slopes)
    for constraint in problem.constraints:
        record(np.abs(constraint.b).max(), np.abs(constraint.A).max(axis=0))
    unsized = counts == 0
    for block in problem.blocks:  # two factors that nothing else sizes share their product's size, as in x y >= 1e8
        products, constant = block._product_sizes, np.abs(block.constant).max(axis=(-2, -1))
        own, slopes = np.flatnonzero(unsized[: len(products)]), np.zeros((len(logs), *constant.shape))
        slopes[own] = np.sqrt(products[np.ix_(own, own)].max(axis=1, initial=0) * constant)
        record(constant, slopes)
    if problem.Q is not None:  # a variable that no constraint sizes is at least as large as its own minimiser
        curvature = np.diag(problem.Q)
        free = (counts == 0) & (curvature > 0)
        logs[free] = np.log(np.maximum(np.abs(problem.q[free]) / curvature[free], 1))
    nearest = np.abs(np.clip(0, problem.lower, problem.upper))
    units: Array = np.maximum(np.exp(logs / np.maximum(counts, 1)), nearest)
    return units


def working_units(problem: QMIProblem) -> Array:
    """Return the unit of each variable: its box where that is tight, else its natural size."""
    box, natural = np.maximum(np.abs(problem.lower), np.abs(problem.upper)), natural_units(problem)
    return np.where((box > 0) & (box <= LOOSE_BOX * natural), box, natural)
