"""BFGS with a weak Wolfe line search, which also converges on nonsmooth functions (Lewis and Overton, 2013)."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from .._base import Array
from ..goals.measure import Evaluation

# Sufficient decrease and curvature. The weak curvature test lets a step cross a kink, which teaches H the kink.
ARMIJO, WOLFE = 1e-4, 0.9
MOST_BISECTIONS, MOST_DOUBLINGS = 25, 10
# A step may be at most this many times as long as the point itself, plus one unit.
LONGEST_STEP = 10.0
FIRST_STEP = 0.3

Objective = Callable[[Array, float], Evaluation]


def bfgs(objective: Objective, x: Array, shape: Array, stop: Callable[[], bool]) -> Iterator[tuple[Array, float]]:
    """Yield the start and each iterate with its value, until a line search fails or `stop` says so.

    ``objective(x, ceiling)`` need give no gradient, and only a value above the ceiling, once it knows that much.
    `shape` is a multiple of the first guess at the inverse Hessian.
    """
    value, gradient = objective(x, math.inf)
    if gradient is None:
        return
    yield x, value
    H, fresh = shape * FIRST_STEP / (np.linalg.norm(shape.dot(gradient)) or 1.0), True
    while True:
        direction = -H.dot(gradient)
        slope = direction.dot(gradient)
        if not -math.inf < slope < 0:
            return
        longest = LONGEST_STEP * (1 + math.sqrt(x.dot(x))) / math.sqrt(direction.dot(direction))
        low, high, length, doublings, accepted = 0.0, math.inf, min(1.0, longest), 0, None
        for _ in range(MOST_BISECTIONS):
            if stop():
                break
            point, ceiling = x + length * direction, value + ARMIJO * length * slope
            found, derivative = objective(point, ceiling)
            if derivative is None or not found < min(ceiling, value):
                high = length
            else:
                accepted, low = (point, found, derivative), length
                if derivative.dot(direction) >= WOLFE * slope or doublings == MOST_DOUBLINGS or 2 * length > longest:
                    break
            doublings += high == math.inf
            length = (
                2 * length if high == math.inf else (low + high) / 2 if low else high * (0.5 if high > 0.1 else 0.25)
            )
        if accepted is None:
            return
        step, change = accepted[0] - x, accepted[2] - gradient
        x, value, gradient = accepted
        yield x, value
        curvature = step.dot(change)
        if curvature > 0:
            if fresh:
                H, fresh = shape * curvature / change.dot(shape).dot(change), False
            image = H.dot(change)
            update = step[:, None] * ((0.5 + 0.5 * change.dot(image) / curvature) * step - image) / curvature
            H += update + update.T
