"""BFGS on the largest of several smooth branches, such as the peaks of a frequency response, within hard limits.

Each step minimises a model of all the branches, so it follows the crease where two of them meet instead of crossing
it (Apkarian and Noll, 2006). The limits are constraints of that model, and an exact penalty in the line search (Han,
1977). The weak Wolfe conditions let it converge on the kinks that no branch shows too (Lewis and Overton, 2013).
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._base import Array
from ..goals.measure import Branches

# Sufficient decrease.
ARMIJO = 1e-4
# The weak curvature test lets a step cross a kink, which teaches the Hessian the kink.
WOLFE = 0.9
MOST_TRIALS = 25
# A line search begins at most this many times further out than the last one ended.
MEMORY = 6.0
# A step that fails is shortened by this factor, and by its square once it is short.
BACKTRACK = 0.42
# A step may be at most this many times as long as the point itself, plus one unit.
LONGEST_STEP = 10.0
FIRST_STEP = 0.3
# The model is accurate while its level may fall this many times further than it does.
DEPTH = 100.0
# A run ends after this many steps in a row that each gain under a twentieth of a negligible amount.
IDLE_STEPS = 3
# A line search ends when it can gain at most this share of a negligible amount.
NOISE_SHARE = 0.02
# A point is stationary if a step as long as itself gains, to first order, at most this many negligible amounts.
LEVEL = 5.0
# The steps aim this far inside the limits, so that the last of them are feasible.
AIM = 1e-6
# The penalty grows by this factor when it is too weak to hold the limits.
PENALTY_GROWTH = 4.0
MOST_PENALTY_RISES = 8


class Probe(NamedTuple):
    """The branches at a point. Their gradients in x may be costly, so only `whole` has those."""

    branches: Branches
    whole: Callable[[], Branches]


Objective = Callable[[Array, float], Probe | None]


class Iterate(NamedTuple):
    """A run that ends at a `stationary` point needs no restart. One that ends on a kink may."""

    x: Array
    branches: Branches
    stationary: bool


class _Trial(NamedTuple):
    step: Array  # in the coordinates where the Hessian is I
    x: Array
    branches: Branches
    length: float


def bfgs(
    objective: Objective,
    x: Array,
    root: Array,
    negligible: Callable[[float], float],
    stop: Callable[[], bool],
    penalty: float = 1.0,
) -> Iterator[Iterate]:
    """Yield the start and each iterate, until progress ends or `stop` says so.

    ``objective(x, ceiling)`` may return None above the ceiling. ``root @ root.T`` is a multiple of the first guess
    at the inverse Hessian, and ``negligible(value)`` is a gain that is not worth having. `penalty` is the first price
    of a miss.
    """
    if (first := objective(x, math.inf)) is None:
        return
    here = first.whole()
    steepest = root.dot(here.gradient.dot(root))
    root, fresh = root * math.sqrt(FIRST_STEP / (math.sqrt(steepest.dot(steepest)) or 1.0)), True
    length = 1.0
    idle, gained, rises = 0, abs(here.top) / DEPTH or math.inf, 0
    while True:
        slopes, little = here.gradients.dot(root), negligible(here.top)
        weights = _multipliers(here.values, slopes, here.limits, penalty, DEPTH * gained)
        pull, step = weights.dot(here.gradients), -weights.dot(slopes)
        direction = root.dot(step)
        fall = here.merit(penalty) - here.merit(penalty, direction)
        if here.limits and rises < MOST_PENALTY_RISES and _gives_way(here, direction):
            penalty, rises, idle = penalty * PENALTY_GROWTH, rises + 1, 0
            continue
        if rises and penalty > PENALTY_GROWTH**2 * weights[-here.limits :].sum() > 0:  # it would only shorten steps
            penalty, rises = penalty / PENALTY_GROWTH, rises - 1
            fall = here.merit(penalty) - here.merit(penalty, direction)
        stationary = abs(fall) < little / 10 and pull.dot(pull) * (1 + x.dot(x)) < (LEVEL * little) ** 2
        stationary = stationary and here.miss <= AIM
        yield Iterate(x, here, stationary)
        if stationary or idle == IDLE_STEPS or not 0 < fall < math.inf:
            return
        found = _line_search(
            objective, x, here, root, slopes, weights, penalty, fall, length, NOISE_SHARE * little, stop
        )
        if found is None:
            return
        step, x, there, length = found
        length = min(1.0, MEMORY * length)
        gained = here.merit(penalty) - there.merit(penalty)
        idle = idle + 1 if gained < little / 20 else 0
        change = (weights.dot(there.matched(here)) - pull).dot(root)
        curvature, here = step.dot(change), there
        if curvature > 0:
            if fresh:
                factor, fresh = math.sqrt(curvature / change.dot(change)), False
                root, step, change = root * factor, step / factor, change * factor
            root = root + root.dot(step)[:, None] * (step / math.sqrt(curvature * step.dot(step)) - change / curvature)


def _gives_way(here: Branches, direction: Array) -> bool:
    """Say whether a step plans to break a limit, and to mend less than half of any present miss."""
    rows = np.s_[-here.limits :]
    return bool((here.values[rows] + here.gradients[rows].dot(direction)).max() > max(here.miss / 2, AIM))


def _multipliers(values: Array, slopes: Array, limits: int, penalty: float, expected: float) -> Array:
    """Return those of the least merit of ``values + slopes @ z``, plus ``z'z / 2``. Then z = -multipliers @ slopes.

    With a slight curvature on the levels of the top and of the miss, this is a least-distance problem (Lawson and
    Hanson, chapter 23). It is accurate when the fall in the model is not far from `expected`.
    """
    if len(values) == 1:
        return np.ones(1)
    count, (rows, size) = len(values) - limits, slopes.shape
    top, alone = values[:count].argmax(), np.zeros(rows)
    alone[top], overlaps = 1.0, slopes.dot(slopes[top])
    steepest, reached = overlaps[top], values - overlaps
    if reached[:count].argmax() == top and not (limits and reached[count:].max() > 0):
        return alone
    gaps, weights = values - values[top], np.ones(rows)
    matrix, target = np.zeros((size + 3, rows + bool(limits))), np.zeros(size + 3)
    target[-1], matrix[-2, :count], matrix[-3, count:], weights[count:] = 1.0, 1.0, 1.0, penalty
    if limits:  # a last column of zeros keeps the miss from being negative
        miss = max(values[count:].max(), 0.0)
        gaps = np.concatenate((gaps[:count], penalty * (values[count:] - miss), (-penalty * miss,)))
        steepest, expected = steepest + penalty * miss, max(expected, penalty * miss)
    if not 0 < steepest < math.inf:
        return alone
    depth = DEPTH * min(steepest, expected or steepest)
    while True:
        matrix[:-3, :rows], matrix[-1] = slopes.T * (weights / math.sqrt(depth)), 1 + gaps / depth
        try:
            found: Array = scipy.optimize.nnls(matrix, target)[0]
        except (RuntimeError, ValueError):
            return alone
        whole = found[:count].sum()
        if whole > (1 - 2 / DEPTH) * (1 - matrix[-1].dot(found)) or depth >= DEPTH**2 * steepest:
            return found[:rows] * weights / ((1 - matrix[-1].dot(found)) if limits else whole) if whole else alone
        depth *= DEPTH


def _line_search(
    objective: Objective,
    x: Array,
    here: Branches,
    root: Array,
    slopes: Array,
    weights: Array,
    penalty: float,
    fall: float,
    first: float,
    noise: float,
    stop: Callable[[], bool],
) -> _Trial | None:
    step, start, slope = -weights.dot(slopes), here.merit(penalty), -fall
    direction = root.dot(step)
    longest = LONGEST_STEP * (1 + math.sqrt(x.dot(x))) / math.sqrt(direction.dot(direction))
    low, high, length, accepted, bend = 0.0, math.inf, min(first, longest), None, None
    may_bend = length < longest and len(weights) > 1 and np.count_nonzero(weights) > 1
    for _ in range(MOST_TRIALS):
        if stop() or -slope * (high - low) < noise:
            break
        taken = length * step if bend is None else length * step + length**2 * bend
        move, ceiling = root.dot(taken), start + ARMIJO * min(length, 1) * slope
        if accepted is not None and len(weights) > 1:
            ceiling = min(ceiling, accepted.branches.merit(penalty))
        probe = objective(point := x + move, math.inf if may_bend else ceiling)
        if probe is not None and (merit := probe.branches.merit(penalty)) < ceiling:
            accepted, low = _Trial(taken, point, there := probe.whole(), length), length
            if 2 * length > longest or there.merit(penalty, move) - merit >= WOLFE * length * slope:
                break
        elif may_bend and probe is not None:
            # Aim the step again along a curved crease, given the values that its branches reached.
            curved = probe.branches.values[probe.branches.places(here)] - here.values - length * slopes.dot(step)
            reached = here.values + curved / length
            change = -_multipliers(reached, slopes, here.limits, penalty, fall).dot(slopes) - step
            if 0 < change.dot(change) < step.dot(step):
                bend, may_bend = change / length, False
                continue
            high = length
        else:
            high = length
        may_bend = False
        length = 2 * length if high == math.inf else (low + high) / 2 if low else high * BACKTRACK ** (1 + (high < 0.2))
    return accepted
