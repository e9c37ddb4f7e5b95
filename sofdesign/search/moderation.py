"""Trade a sliver of the objective for a much smaller gain, where the optimum is flat or at infinite gain."""

import math
from dataclasses import replace

import numpy as np

from .._base import Deadline
from .direct import Descent
from .stage import Point, Trail
from .task import Task

# The share of the objective, or of the stability margin, that a smaller gain may cost.
OBJECTIVE_COST, MARGIN_COST = 1.5e-3, 0.25
# A gain of up to this many natural units is moderate already.
MODERATE = 10.0
# Each attempt shrinks the gain this many times, and a smaller saving is not worth mentioning.
SHRINK = 4.0
# A parameter this large, in natural units, suggests that the optimum is at infinite gain.
HUGE = 1e4


def moderate(task: Task, trail: Trail, ceiling: float, deadline: Deadline, *, descend: bool) -> tuple[Trail, str]:
    """Return a trail that ends at the smallest nearly-as-good gain found, and a remark for the user.

    The value may not rise above `ceiling`.
    """
    best, stage = trail.best, task.stages[-1]
    if not task.optimises and stage.passing > 0:
        return trail, ""
    cost = (OBJECTIVE_COST if task.optimises else MARGIN_COST) * abs(best.value - stage.origin)
    allowed = min(max(best.value + cost, trail.enough), stage.passing, max(ceiling, best.value))
    good = [i for i, point in enumerate(trail.points) if point.stage == best.stage and point.value <= allowed]
    smallest = min(good, key=lambda i: _size(trail.points[i]))
    early = trail.points[smallest]
    worthwhile = SHRINK * _size(early) < _size(best) and stage.value(task.controller.loop_gain(early.theta)) <= allowed
    points = trail.points[: smallest + 1] if worthwhile else list(trail.points)
    while _size(points[-1]) > MODERATE and not deadline.expired:
        smaller = _shrunk(task, points[-1], allowed, deadline, descend)
        if smaller is None:
            break
        points.append(smaller)
    remedy = restraint(ranges=task.controller.drawn_only)
    # Where the search has removed D, its infinite gain is a finite one of the user's.
    ill_posed = "The objective is flat, or best where I - K D is singular." * (task.controller.shift is not None)
    if _size(best) <= MODERATE or SHRINK * _size(points[-1]) > _size(best):
        endless = task.optimises and (_size(best) > HUGE or (stage.poles_only and best.value <= stage.enough < 0))
        remark = f"The gain is very large, as the optimum seems to lie at infinite gain; {remedy}."
        return trail, (ill_posed or remark) if endless else ""
    remark = (
        f"A gain {_size(best) / _size(points[-1]):.3g} times larger is under {200 * OBJECTIVE_COST:g} % better, so the "
        f"objective is flat or its optimum lies at infinite gain; {remedy} to choose the trade-off yourself."
    )
    return replace(trail, points=points), (ill_posed or remark) if task.optimises else ""


def restraint(*, ranges: bool) -> str:
    """Say how to limit the gain. A `Tunable` has its ranges in place of gain_bound."""
    return "narrow the ranges" if ranges else "set gain_bound"


def _size(point: Point) -> float:
    return float(np.abs(point.theta).max(initial=0)) or float(np.finfo(float).tiny)


def _shrunk(task: Task, point: Point, allowed: float, deadline: Deadline, descend: bool) -> Point | None:
    """Look for an allowed value in a smaller box: by scaling, by clipping, then by descent."""
    stage, radius = replace(task.stages[-1], enough=allowed), _size(point) / SHRINK
    trials = [point.theta / SHRINK, np.clip(point.theta, -radius, radius)]
    value, theta = min(((stage.quick_value(task.controller.loop_gain(t)), t) for t in trials), key=lambda pair: pair[0])
    trail = Trail([Point(theta, point.stage, value, point.method)], enough=allowed)
    if descend and allowed < value < np.inf:
        aim = Trail([replace(point, value=allowed)])
        Descent(stage, task, trail, deadline, OBJECTIVE_COST / 3, radius=radius, leader=aim).run(theta, None)
    found = trail.best
    careful = stage.value(task.controller.loop_gain(found.theta)) if found.value <= allowed else math.inf
    return replace(found, value=careful, checked=True) if careful <= allowed else None
