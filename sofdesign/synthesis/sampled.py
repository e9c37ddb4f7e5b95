"""Long sampled delays: design on a model with short filters in their place, and check on the plant."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from .._base import Array, Deadline
from ..goals.goal import Bound
from ..goals.request import Request
from ..plant.registers import shortened
from ..plant.sparse import MOST_DENSE_STATES, is_large
from ..proofs.impossibility import unconnected_mode
from ..results.design import Design
from ..results.verification import Verdict, check, estimates, pid_mark, require_checkable
from ..search.direct import SAME_VALUE
from ..search.knowledge import AUTOMATIC_BOUND_STATES
from .ladder import Ladder
from .reduced import agrees, on_full_plants
from .run import infeasible
from .settings import Settings

# A model is worth having if it has at most this share of the states.
WORTHWHILE = 0.75
# The share of the remaining time for one search on the model.
SEARCH_SHARE = 0.6
# A bound that the plant breaks is tightened by this many times the model's error, at most that often.
OVERCORRECTION, MOST_CORRECTIONS = 1.5, 3
# The shortest search on the plant itself takes this many operations, times the cube of its order.
LEAST_SEARCH = 300


def short_request(request: Request) -> Request | None:
    """Return the request on shortened plants, if it is large enough to gain by that."""
    states = max(plant.nx for plant in request.plants)
    if not request.dt or states <= AUTOMATIC_BOUND_STATES:
        return None
    short = request.on(cache(shortened))
    return short if max(plant.nx for plant in short.plants) <= min(WORTHWHILE * states, MOST_DENSE_STATES) else None


def design_sampled(request: Request, short: Request, settings: Settings, deadline: Deadline) -> Design:
    """The plant itself is searched only if it does not bear the model out, or for a lower bound."""
    require_checkable(request)
    if (reason := unconnected_mode(request.plants, request.regions)) is not None:
        return infeasible(reason, request, settings, deadline)
    warm = settings
    for _ in range(MOST_CORRECTIONS + 1):
        found = Ladder(short, warm, deadline.share(SEARCH_SHARE), on_models=True).design()
        assert found._attempt is not None
        verdict = check(request, found._attempt, deadline, found.poles, mark=pid_mark(found.pid, request.plants[0]))
        if not (found.success and verdict.broken) or deadline.expired or found._account.stop == "interrupt":
            break
        bounds = tuple(_corrected(request, short, found._attempt, verdict))
        if bounds == short.bounds:
            break
        short, warm = replace(short, bounds=bounds), replace(settings, initial=found, starts=1)
    design = replace(on_full_plants(request, found, verdict, deadline), options=settings.recorded(request.plants[0]))
    borne_out = design.success and agrees(request, found, verdict) and not settings.lower_bound
    affordable = deadline.allows(LEAST_SEARCH * sum(plant.nx**3 for plant in request.plants))
    if borne_out or found._account.stop == "interrupt" or any(map(is_large, request.plants)) or not affordable:
        return design
    full = Ladder(request, replace(settings, initial=found), deadline).design()
    worse = design.success and (not full.success or design._score < full._score - SAME_VALUE * abs(full._score))
    return replace(design if worse else full, options=design.options, elapsed=deadline.elapsed)


def _corrected(request: Request, short: Request, K: Array, verdict: Verdict) -> Iterator[Bound]:
    """Yield the model's bounds, each tightened if K breaks it on the plant."""
    for true, own in zip(request.bounds, short.bounds, strict=True):
        found = estimates(true.goal, request, K, verdict.poles) if verdict.poles else []
        miss = max((value + error for value, error, _ in found), default=true.limit) - true.limit
        inset = own._inset + OVERCORRECTION * miss / (abs(true.limit) or 1.0)
        yield replace(own, _inset=inset) if own._inset < inset < 1 else own
