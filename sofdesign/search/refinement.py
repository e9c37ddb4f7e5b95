"""Teach the search's measures what the check has found."""

import math
from collections.abc import Sequence

from ..goals.goal import UNKNOWN, Estimate
from ..goals.request import Request
from .stage import Point
from .task import Task

# A goal holds the design back from this share of its limit, or of the objective, on.
ACTIVE = 0.99
# The search is mistaken about such a goal if the check differs by this share.
MISTAKEN = 1e-3


def refine(task: Task, request: Request, point: Point, truths: Sequence[Sequence[Estimate]], *, holds: bool) -> bool:
    """Say whether any measure has changed. `truths` has each goal's value on each plant, or is empty if poles fail."""
    K, met = task.controller.loop_gain(point.theta), task.meets(point)
    if not (truths or holds):
        every = {measure for stage in task.stages for measure in stage.measures} if met else set()
        return sum(measure.refine(K, UNKNOWN) for measure in every) > 0
    levels = [point.value / goal.weight if met else math.inf for goal in request.objectives]
    levels, changed = levels + [bound.limit for bound in request.bounds], False
    if met != holds and (request.reads_poles or not point.stage):
        changed = sum(measure.refine(K, UNKNOWN) for measure in task.stages[0].measures) > 0
    for place, (measures, own, level) in enumerate(zip(task.goals, truths, levels, strict=True)):
        for measure, truth in zip(measures, own, strict=False):
            seen, true = measure.quick_value(K), truth.value + truth.error
            broken = place >= len(request.objectives) and not true <= level
            active = max(seen, true) >= level - (1 - ACTIVE) * abs(level)
            mistaken = active and not abs(true - seen) <= MISTAKEN * abs(level)
            if (broken or mistaken) if met else (mistaken and true < seen):
                changed |= measure.refine(K, truth)
    return changed
