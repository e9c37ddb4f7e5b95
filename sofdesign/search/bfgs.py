"""BFGS on the largest of several smooth branches, such as the peaks of a frequency response.

Each step minimises a model of all the branches, so it follows the crease where two of them meet instead of crossing
it (Apkarian and Noll, 2006). The weak Wolfe line search lets it converge on the kinks that no branch shows too
(Lewis and Overton, 2013).
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._base import Array
from ..goals.measure import Branches

# Sufficient decrease and curvature. The weak curvature test lets a step cross a kink, which teaches H the kink.
ARMIJO, WOLFE = 1e-4, 0.9
MOST_TRIALS = 25
# A step that fails is shortened by this factor, and by its square once it is short.
BACKTRACK = 0.42
# A step may be at most this many times as long as the point itself, plus one unit.
LONGEST_STEP = 10.0
FIRST_STEP = 0.3
# The multipliers are good enough once they sum to this; the rest is the bias of the least-distance form.
WHOLE = 0.98
# A run ends after this many steps in a row that each gain under that share of a negligible amount.
IDLE_STEPS, IDLE_SHARE = 3, 0.05
# A line search ends when it can gain at most this share of a negligible amount.
NOISE_SHARE = 0.02

Objective = Callable[[Array, float], Branches | None]


class _Trial(NamedTuple):
    step: Array  # in the coordinates where the Hessian is I
    x: Array
    branches: Branches


def bfgs(
    objective: Objective, x: Array, root: Array, negligible: Callable[[float], float], stop: Callable[[], bool]
) -> Iterator[tuple[Array, float]]:
    """Yield the start and each iterate with its value, until progress ends or `stop` says so.

    ``objective(x, ceiling)`` may return None above the ceiling. ``root @ root.T`` is a multiple of the first guess
    at the inverse Hessian, and ``negligible(value)`` is a gain that is not worth having.
    """
    here = objective(x, math.inf)
    if here is None:
        return
    yield x, here.top
    steepest = root.dot(here.gradients[here.values.argmax()].dot(root))
    root, fresh = root * math.sqrt(FIRST_STEP / (np.linalg.norm(steepest) or 1.0)), True
    idle, expected = 0, abs(here.top) or math.inf
    while idle < IDLE_STEPS:
        slopes = here.gradients.dot(root)
        weights = _weights(here.values, slopes, expected)
        found = _line_search(objective, x, here, root, slopes, weights, NOISE_SHARE * negligible(here.top), stop)
        if found is None:
            return
        step, x, there = found
        yield x, there.top
        expected = 100 * (here.top - there.top)
        idle = idle + 1 if here.top - there.top < IDLE_SHARE * negligible(here.top) else 0
        change = weights.dot(there.matched(here)).dot(root) - weights.dot(slopes)
        curvature, here = step.dot(change), there
        if curvature > 0:
            if fresh:
                factor, fresh = math.sqrt(curvature / change.dot(change)), False
                root, step, change = root * factor, step / factor, change * factor
            root = root + root.dot(step)[:, None] * (step / math.sqrt(curvature * step.dot(step)) - change / curvature)


def _weights(values: Array, slopes: Array, expected: float) -> Array:
    """Return the multipliers of the least ``max(values + slopes @ z) + z'z / 2``, which has z = -weights @ slopes.

    With a slight curvature on the level this is a least-distance problem (Lawson and Hanson, chapter 23). It is
    accurate when the fall in the model is not far from `expected`.
    """
    top, weights = values.argmax(), np.zeros(len(values))
    weights[top], steepest = 1.0, slopes[top].dot(slopes[top])
    if len(values) == 1 or not 0 < steepest < math.inf:
        return weights
    matrix, target = np.empty((slopes.shape[1] + 2, len(values))), np.zeros(slopes.shape[1] + 2)
    target[-1], fall = 1.0, 1e2 * min(steepest, expected or steepest)
    while True:
        matrix[:-2], matrix[-2], matrix[-1] = slopes.T / math.sqrt(fall), 1.0, 1.0 + (values - values[top]) / fall
        try:
            found: Array = scipy.optimize.nnls(matrix, target)[0]
        except (RuntimeError, ValueError):
            return weights
        if found.sum() > WHOLE * (1 - matrix[-1].dot(found)) or fall >= 1e4 * steepest:
            return found / found.sum() if found.any() else weights
        fall *= 1e2


def _line_search(
    objective: Objective,
    x: Array,
    here: Branches,
    root: Array,
    slopes: Array,
    weights: Array,
    noise: float,
    stop: Callable[[], bool],
) -> _Trial | None:
    step = -weights.dot(slopes)
    direction, slope = root.dot(step), (here.values + slopes.dot(step)).max() - here.top
    if not -math.inf < slope < 0:
        return None
    longest = LONGEST_STEP * (1 + math.sqrt(x.dot(x))) / math.sqrt(direction.dot(direction))
    low, high, length, accepted, bend = 0.0, math.inf, min(1.0, longest), None, 0 * step
    may_bend = length == 1 and np.count_nonzero(weights) > 1
    for _ in range(MOST_TRIALS):
        if stop() or -slope * (high - low) < noise:
            break
        taken = length * step + length**2 * bend
        move, ceiling = root.dot(taken), here.top + ARMIJO * min(length, 1) * slope
        if accepted is not None and len(weights) > 1:
            ceiling = min(ceiling, accepted.branches.top)
        there = objective(x + move, math.inf if may_bend else ceiling)
        if there is not None and there.top < ceiling:
            accepted, low = _Trial(taken, x + move, there), length
            onward = (there.values + there.gradients.dot(move)).max() - there.top
            if onward >= WOLFE * length * slope or 2 * length > longest:
                break
        elif (
            may_bend
            and there is not None
            and (bend := _bend(step, slopes, there.values[there.places(here)], -slope)).any()
        ):
            may_bend = False
            continue
        else:
            high = length
        may_bend = False
        length = 2 * length if high == math.inf else (low + high) / 2 if low else high * BACKTRACK ** (1 + (high < 0.2))
    return accepted


def _bend(step: Array, slopes: Array, reached: Array, expected: float) -> Array:
    """Return the change that aims a step again along a curved crease, given the values that its branches reached."""
    change: Array = -_weights(reached - slopes.dot(step), slopes, expected).dot(slopes) - step
    return change if change.dot(change) < step.dot(step) else 0 * step
