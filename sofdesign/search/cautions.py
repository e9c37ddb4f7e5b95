"""What a user should know about a gain beyond its value."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from .._base import Array, Deadline
from ..analysis.region import stability_edge
from ..analysis.spectrum import eigenvalues
from ..goals.poles import PoleExcess
from ..plant.structures.controller import transfer
from ..proofs.impossibility import pole_text
from .task import Task

# A gain is fragile if changing each parameter by the first share destabilises the loop, or costs the second.
DISTURBANCE, FRAGILE_COST = 1e-3, 0.1
DISTURBANCES = 4
# A stability margin is tiny below this share of the speed at which the loop acts, or of the pole's own.
TINY_MARGIN = 1e-5


def cautions(task: Task, theta: Array, deadline: Deadline) -> Iterator[str]:
    controller, edge = task.controller, stability_edge(bool(task.dt))
    loops = [term.measure.loop for term in task.stages[0].terms if isinstance(term.measure, PoleExcess)]

    def poles(K: Array) -> Array:
        return np.concatenate([np.zeros(0), *(eigenvalues(loop.closed(K).A) for loop in loops)])

    own = poles(K := controller.loop_gain(theta))
    margins = -edge.excess(own)
    if (
        tiny := margins
        < TINY_MARGIN * np.maximum(min(units.rate for units in task.scales), np.abs(own - bool(task.dt)))
    ).any():
        yield f"The stability margin is tiny: there is a pole at {pole_text(own[tiny][margins[tiny].argmin()])}."
    if task.has_channel and not transfer(K, controller.order, bool(task.dt) + task.rate * np.exp([1.2j])).any():
        yield "The controller is zero, since doing nothing serves the request; ask for more, such as a settling time."
    if task.optimises:
        yield controller.remark(theta)
    if not controller.size:
        return
    last = task.stages[-1]
    signs = np.random.default_rng(0).choice([-1, 1], (DISTURBANCES // 2, len(controller.low)))
    gains = [controller.loop_gain(controller.disturbed(theta, 1 + DISTURBANCE * each)) for each in (*signs, *-signs)]
    fragile = f"The gain is fragile: a change of {100 * DISTURBANCE:g} % in its entries can"
    try:
        stable = all((edge.excess(poles(gain)) < 0).all() for gain in gains)
    except np.linalg.LinAlgError:
        stable = False
    if not stable:
        yield f"{fragile} destabilise the loop."
    elif task.optimises and not deadline.expired:
        value = last.unlimited_value(K)
        values = [each for each in map(last.unlimited_value, gains) if loops or each < math.inf]  # data has its limits
        if (worst := max(values, default=value)) - value > FRAGILE_COST * abs(value - last.origin):
            yield f"{fragile} take the objective to {worst:.3g}."
