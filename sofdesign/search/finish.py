"""From the starts to the gains that are worth a final check."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._base import Array, Deadline
from ..plant.structures.states import in_modes
from .moderation import moderate
from .search import Search
from .stage import Trail
from .task import Task

# The share of the remaining time for polishing, and again for shrinking the gain.
POLISH_SHARE = 0.9
# The share of the value that a tidier form of the same controller may cost.
TIDYING_COST = 1e-4
# A parameter this many units from an end of its range is moved there.
NEAR_END = 1e-2


def finalists(search: Search, deadline: Deadline) -> Iterator[tuple[Trail, str]]:
    """Yield the gains, best first, each with a remark for the user."""
    ranked = [trail for trail in search.ranked if trail.best.stage or search.task.meets(trail.best)]
    if ranked and search.task.meets(ranked[0].best) and not (search.interrupted or deadline.expired):
        try:
            yield _refined(search, deadline)
        except KeyboardInterrupt:
            search.interrupted = True
    for trail in [*ranked[:2], *(each for each in ranked[2:] if each in search.baselines)]:
        yield trail, ""
    for trail in ranked[:1]:  # rounding can spoil an extreme gain, and spare an earlier one
        for end in (len(trail.points) // 2, len(trail.points) // 8):
            yield Trail(trail.points[: end + 1]), ""


def _refined(search: Search, deadline: Deadline) -> tuple[Trail, str]:
    leader = search.polished(deadline.share(POLISH_SHARE))
    task, factors = search.task.at_scale(leader.scale)
    trail, descend = leader.rescaled(1 / factors), search.strategy.method != "lifting"
    ceiling = min((each.best.value for each in search.baselines), default=math.inf)
    trail, remark = moderate(task, _realised(task, trail), ceiling, deadline.share(POLISH_SHARE), descend=descend)
    return _on_ends(task, _realised(task, trail)).rescaled(factors), remark


def _on_ends(task: Task, trail: Trail) -> Trail:
    """Put each parameter that has all but reached an end of its own range on it."""
    low, high = task.controller.box
    for i in range(len(low)) if (low != -high).any() else ():
        theta = trail.best.theta.copy()
        theta[i] = min(low[i], high[i], key=lambda end: abs(end - theta[i]))
        if 0 < abs(theta[i] - trail.best.theta[i]) < NEAR_END:
            trail = _moved(task, trail, theta)
    return trail


def _realised(task: Task, trail: Trail) -> Trail:
    """Put a dynamic controller's states in modal form, if any coordinates will do."""
    controller, best = task.controller, trail.best
    if controller.order and task.any_states and best.method != "initial":
        with suppress(np.linalg.LinAlgError):
            modal = in_modes(controller.gain(best.theta), task.scales[0], bool(task.dt))
            return _moved(task, trail, controller.theta(modal))
    return trail


def _moved(task: Task, trail: Trail, theta: Array) -> Trail:
    """Return the trail with theta as its last point, if the value survives that."""
    best, point = trail.best, task.point(theta)
    allowed = min(best.value + TIDYING_COST * abs(best.value), task.stages[best.stage].passing)
    if point.stage != best.stage or not point.value <= allowed:
        return trail
    return replace(trail, points=[*trail.points[:-1], replace(best, theta=theta, value=point.value)])
