"""What can be known about a request without searching: why it is impossible, and how good it can get."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base import Array, Deadline
from ..analysis.region import Region
from ..goals.h2 import H2
from ..goals.poles import PoleExcess
from ..goals.request import Request
from ..plant.structures.controller import Caveat
from ..proofs.family import Family
from ..proofs.fixed_modes import nearly_fixed
from ..proofs.impossibility import Finding, Reason, advice, aim, examine, examine_box, pole_text, within
from .branching import Branching
from .criteria import MOST_UNBOUNDED
from .task import Task

# Bounds on norms take tens of milliseconds up to this order, and are computed unasked.
AUTOMATIC_BOUND_STATES = 50
# The share of the remaining time that the bound may use.
BOUND_SHARE = 0.3
# A fixed mode is exact and a computed pole is not, so the pole may seem this much better, relatively.
POLE_ROUNDING = 1e-6
# The search of the plane gives up after this many boxes, a few seconds' work, whatever the clock says.
PLANE_BOXES = 20_000
AS_SAMPLED = "The function is taken to be affine in its parameters, as it is wherever it was called."


class Obstacle(NamedTuple):
    """A proof that this search is futile, which does not cover the whole structure."""

    reason: Reason
    caveat: Caveat


class Knowledge:
    def __init__(self, request: Request, task: Task) -> None:
        self.request, self.task = request, task
        self.obstacle: Obstacle | None = None
        self.discarded: dict[str, Array] = {}  # by the search of the plane
        self.bounded, self._bound = False, -math.inf
        controller = replace(task.controller, shift=None)
        self.families = [Family(plant, controller, self._regions(i)) for i, plant in enumerate(request.plants)]

    def _regions(self, index: int) -> list[Region]:
        """Return a plant's regions, and those that hold what bounds on goals ask of its poles."""
        dt = self.request.dt
        decays = [-math.log(edge.offset) / dt if dt else -edge.offset for edge in self.request.edges(index)]
        return [*self.request.regions[index], *(Region(decay * (1 - POLE_ROUNDING)) for decay in decays if decay > 0)]

    def examine(self, deadline: Deadline, *, thorough: bool) -> Finding:
        """Look for a proof that the poles cannot be placed, unless the search's first gain places them."""
        poles = self.task.stages[0]
        if poles.quick_value(self.task.controller.centre) <= poles.passing:
            return Finding()
        families = [each for each in self.families if each.plant._model.provable]
        finding = examine(families, deadline, thorough=thorough)
        if thorough and not finding.settled:
            finding = self._search_plane(deadline)
        if thorough and not finding.settled:  # exact arithmetic can decide where poles stay on the edge
            finding = replace(examine_box(families, deadline), evidence=finding.evidence)
        if finding.reason and not finding.of_plant and self.task.controller.drawn_only:
            finding = replace(finding, reason=replace(finding.reason, proof=f"{AS_SAMPLED} {finding.reason.proof}"))
        if finding.reason is None or finding.of_plant or (caveat := self.task.controller.caveat(self.allows)) is None:
            return finding
        self.obstacle = Obstacle(finding.reason, caveat)
        return Finding()

    @property
    def few_gains(self) -> bool:
        return self.task.controller.size == len(self.task.controller.limit) <= MOST_UNBOUNDED

    def _search_plane(self, deadline: Deadline) -> Finding:
        """Search all the values of one or two gains for some that place the poles."""
        controller, poles, found = self.task.controller, self.task.stages[0], list[Array]()
        try:
            branching = (
                Branching(self.request, controller, controller.origin)
                if self.few_gains and not deadline.expired
                else None
            )
        except ValueError:  # its plants or its structure cannot be enclosed
            branching = None
        if branching is None:
            return Finding()

        def offer(parameters: Array) -> float:
            if poles.value(controller.loop_gain(controller.theta_of(parameters))) <= poles.passing:
                found.append(parameters)
            return 0.0 if found else math.inf

        branching.run(offer, deadline, PLANE_BOXES)
        self.discarded = branching.discarded
        if found:
            return Finding(witness=found[0], source="branching")
        if branching.lower < math.inf:
            return Finding(evidence=branching.evidence())
        proof = (
            f"No gain{within(controller)} {aim(self.families)}: branch and bound tested {branching.examined:,} boxes, "
            "and each gain lies in one where a pole is proved to fail throughout."
        )
        return Finding(Reason(proof, advice(self.families[0])))

    def allows(self, poles: Array) -> bool:
        return all(region.contains(poles, self.request.dt).all() for each in self.families for region in each.regions)

    def suspicion(self, attempt: Array) -> str | None:
        """Name an unstable mode that neither the best attempt nor any other gain seems to move. That is no proof."""
        if self.obstacle is not None:
            reason, caveat = self.obstacle
            return f"It is impossible while {caveat.assumption}. {reason.proof} {caveat.remedy}"
        controller, rng = self.task.controller, np.random.default_rng(0)
        if controller.size < len(controller.limit) and any(isinstance(goal, H2) for goal in self.request.goals):
            return (
                f"A finite H2 norm needs D11 + D12 K D21 = 0, which leaves {controller.size} of the "
                f"{len(controller.limit)} gains free; try a higher order, or an H-infinity goal."
            )
        gains = [controller.loop_gain(theta) for theta in (*(controller.arbitrary(rng) for _ in range(3)), attempt)]
        for poles in (measure for measure in self.task.stages[0].measures if isinstance(measure, PoleExcess)):
            with suppress(np.linalg.LinAlgError):
                for pole in nearly_fixed(poles.loop, gains):
                    if max(edge.excess(np.array([pole]))[0] for edge in poles.edges) > -self.task.margin:
                        return (
                            f"The mode at {pole_text(pole)} hardly moves with the gain, so it looks uncontrollable, "
                            "unobservable or fixed by the structure; check the actuators and sensors."
                        )
        return None

    def lower_bound(self, achieved: float, wanted: bool | None, deadline: Deadline) -> float:
        """Compute the bound on the objective, given a value that a gain achieves; -inf if there is none."""
        self.bounded, deadline = True, deadline.share(BOUND_SHARE)
        if wanted is False or (wanted is None and self.task.states > AUTOMATIC_BOUND_STATES):
            return self._bound
        for term in self.task.stages[-1].terms:
            if self.request.plants[term.plant]._model.uses is not None:
                continue
            with suppress(np.linalg.LinAlgError, TimeoutError):
                bound = term.measure.lower_bound(self.families[term.plant], achieved / term.weight, deadline)
                self._bound = max(self._bound, term.weight * bound)
        return self._bound

    def bound_below(self, value: float) -> float | None:
        """Return the bound, for a design with this objective."""
        if not -math.inf < self._bound <= value + POLE_ROUNDING * abs(value):
            return None
        return min(self._bound, value)
