"""What can be known about a request without searching: why it is impossible, and how good it can get."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..analysis.measures import H2Norm, Measure, Norm, PoleExcess
from ..analysis.region import Region
from ..plant.controller import PID
from ..proofs.bounds import h2_bound, hinf_bound
from ..proofs.family import Family
from ..proofs.fixed_modes import fixed_modes, nearly_fixed
from ..proofs.impossibility import Finding, examine, pole_text
from ..solver.common import Deadline
from .goals import Abscissa
from .request import Request
from .task import Task

# Bounds on norms take tens of milliseconds up to this order, and are computed unasked.
AUTOMATIC_BOUND_STATES = 50
# The share of the remaining time that the bound from fixed modes may use.
BOUND_SHARE = 0.1
# A fixed mode is exact and a computed pole is not, so the pole may seem this much better, relatively.
POLE_ROUNDING = 1e-6


class Knowledge:
    def __init__(self, request: Request, task: Task, structure: object = None) -> None:
        self.request, self.task = request, task
        self._structure = structure
        self.obstacle: str | None = None  # why the search is futile, where that is short of a proof
        self.bounded, self._bound = False, -math.inf
        controller = replace(task.controller, shift=None)
        regions = [list(each) for each in request.regions]
        for bound in request.bounds:
            if isinstance(bound.goal, Abscissa):
                decay = -math.log(bound.limit) / request.dt if request.dt else -bound.limit
                for plant in bound.goal.plants if decay > 0 else ():
                    regions[request.index(plant)].append(Region(decay * (1 - POLE_ROUNDING)))
        self.families = [Family(plant, controller, each) for plant, each in zip(request.plants, regions, strict=True)]

    def examine(self, deadline: Deadline, *, thorough: bool) -> Finding:
        """Look for a proof that the poles cannot be placed, unless the search's first gain places them."""
        poles = self.task.stages[0]
        if poles.quick_value(self.task.controller.centre) <= poles.passing:
            return Finding()
        finding, pid = examine(self.families, deadline, thorough=thorough), self.task.controller.pid
        if finding.reason is None or finding.of_plant or pid is None or not isinstance(self._structure, PID):
            return finding
        # The proofs are about one realisation. A PID whose Ki loses rank has fewer states, and Tf may be ours.
        caveats = {f"Tf={pid.Tf:.4g}": self._structure.Tf is None and np.any(pid.Kd), "its integrators": np.any(pid.Ki)}
        if not any(caveats.values()):
            return finding
        self.obstacle = (
            f"It is impossible while the PID has {' and '.join(name for name, holds in caveats.items() if holds)}. "
            f"{finding.reason.rpartition('. ')[0]}. Try another Tf, fewer entries in Ki, PID(Ki=0), or a general order."
        )
        return Finding()

    def suspicion(self) -> str | None:
        """Name an unstable mode that no gain seems to move. That is no proof: a huge gain might."""
        if self.obstacle is not None:
            return self.obstacle
        controller, rng = self.task.controller, np.random.default_rng(0)
        if controller.size < len(controller.limit):
            return (
                f"A finite H2 norm needs D11 + D12 K D21 = 0, which leaves {controller.size} of the "
                f"{len(controller.limit)} gains free; try a higher order, or an H-infinity goal."
            )
        gains = [controller.loop_gain(rng.standard_normal(controller.size)) for _ in range(3)]
        for term in self.task.stages[0].terms:
            assert isinstance(term.measure, PoleExcess)
            with suppress(np.linalg.LinAlgError):
                for pole in nearly_fixed(term.measure.loop, gains):
                    if max(edge.excess(np.array([pole]))[0] for edge in term.measure.edges) > -self.task.margin:
                        return (
                            f"The mode at {pole_text(pole)} hardly moves with the gain, so it looks uncontrollable, "
                            "unobservable or fixed by the structure; check the actuators and sensors."
                        )
        return None

    def lower_bound(self, achieved: float, wanted: bool | None, deadline: Deadline) -> float:
        """Compute the bound on the objective, given a value that a gain achieves; -inf if there is none."""
        self.bounded = True
        if wanted is False or (wanted is None and self.task.states > AUTOMATIC_BOUND_STATES):
            return self._bound
        for goal in self.request.objectives:
            for plant in goal.plants if isinstance(goal, Abscissa) else ():
                for modes in fixed_modes(self.families[self.request.index(plant)], deadline.share(BOUND_SHARE)):
                    slowest = max(float((abs(pole) if plant.dt else pole.real).lower()) for pole in modes.poles)
                    self._bound = max(self._bound, goal.weight * math.nextafter(slowest, -math.inf))
        for term in self.task.stages[-1].terms:
            if not deadline.expired and achieved > 0:
                self._bound = max(
                    self._bound,
                    term.weight * _norm_bound(term.measure, self.task.controller.order, achieved / term.weight),
                )
        return self._bound

    def bound_below(self, value: float) -> float | None:
        """Return the bound, for a design with this objective."""
        if not -math.inf < self._bound <= value + POLE_ROUNDING * abs(value):
            return None
        return min(self._bound, value)


def _norm_bound(measure: Measure, order: int, achieved: float) -> float:
    if not isinstance(measure, Norm):
        return -math.inf
    loop = measure.loop.bare(order)
    try:
        return h2_bound(loop) if isinstance(measure, H2Norm) else hinf_bound(loop, achieved)
    except np.linalg.LinAlgError:
        return 0.0
