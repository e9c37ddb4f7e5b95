"""Pole placement for large plants: design on a reduced model, check on the full one, enrich, and repeat."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from .._base import Array, Deadline
from ..goals.request import Request
from ..plant.plant import Plant
from ..plant.reduction import Reduction
from ..plant.sparse import MOST_DENSE_STATES
from ..proofs.impossibility import unconnected_mode
from ..results.account import Account
from ..results.design import Design, gain_fields
from ..results.verification import Verdict, check, require_checkable
from ..search.moderation import restraint
from ..search.starts import MOST_LIFTED_STATES
from .ladder import Ladder
from .messages import other_method
from .run import infeasible
from .settings import Settings

# Plants above this order are reduced, when only their poles matter.
MOST_UNREDUCED_STATES = 130
# A reduced model stops growing at this order, where a search on it is no longer quick.
MOST_REDUCED_STATES = 120
# The full model bears a reduced design out when their values agree this well: a margin, and an objective.
MARGIN_AGREEMENT, OBJECTIVE_AGREEMENT = 0.2, 0.01
# The share of the remaining time for one design on a reduced model, and how many missed poles it learns after it.
ROUND_SHARE, POLES_LEARNT = 0.25, 3
# The share of the time for reduced models, when the full one can be searched after them.
REDUCED_SHARE = 0.3


def needs_reduction(request: Request) -> bool:
    """Say whether to design on reduced models; refuse a request that is too large either way."""
    require_checkable(request)
    return _poles_only(request) and max(plant.nx for plant in request.plants) > MOST_UNREDUCED_STATES


def _poles_only(request: Request) -> bool:
    return all(goal._subject != "channel" for goal in request.goals) and not any(p._stand_in for p in request.plants)


def _on_models(request: Request, models: list[Plant]) -> Request:
    return request.on(lambda plant: models[request.index(plant)])


def design_large(request: Request, settings: Settings, deadline: Deadline) -> Design:
    if (reason := unconnected_mode(request.plants, request.regions)) is not None:
        return infeasible(reason, request, settings, deadline)
    if settings.method == "lifting":
        return _design_reduced(request, settings, deadline, MOST_LIFTED_STATES - 2 * settings.order)
    if max(plant.nx for plant in request.plants) > MOST_DENSE_STATES:
        return _design_reduced(request, settings, deadline)
    # A lightly damped plant reduces badly, and at this size the full model is still there to fall back on.
    full = cache(lambda: Ladder(request, settings, deadline))
    settled = cache(lambda: full().knowledge.few_gains and full().settle_poles())
    reduced = _design_reduced(request, settings, deadline.share(REDUCED_SHARE), needless=settled)
    return replace(reduced if reduced.success else full().design(), elapsed=deadline.elapsed)


def _design_reduced(
    request: Request,
    settings: Settings,
    deadline: Deadline,
    most_states: int = MOST_REDUCED_STATES,
    needless: Callable[[], bool] = lambda: False,
) -> Design:
    """Return the best gain that the full plants bear out. While there is none, `needless` may end the rounds."""
    reductions = {i: Reduction(p) for i, p in enumerate(request.plants) if p.nx > MOST_UNREDUCED_STATES}
    outcomes: list[tuple[Design, Verdict]] = []
    best, orders = None, 0
    try:
        while orders < (orders := sum(each.order for each in reductions.values())):
            models = [reductions[i].model() if i in reductions else plant for i, plant in enumerate(request.plants)]
            if outcomes and (deadline.expired or max(model.nx for model in models) > most_states):
                break
            warm = replace(settings, initial=best or settings.initial)
            small = Ladder(_on_models(request, models), warm, deadline.share(ROUND_SHARE), on_models=True).design()
            K = small._attempt
            assert K is not None
            outcomes.append((small, Verdict((), math.inf, math.inf, "the check on the full model was interrupted")))
            verdict = check(request, K, deadline, small.poles)
            outcomes[-1] = small, verdict
            if verdict.broken is None and (agrees(request, small, verdict) or small._account.stop == "interrupt"):
                break
            best = min(outcomes, key=_rank)[0] if min(outcomes, key=_rank)[1].broken is None else None
            if best is None and needless():
                break
            for i, reduction in reductions.items():
                for pole in _missed(verdict.poles[i], small.poles, request.dt) if verdict.poles else ():
                    reduction.include(pole)
                reduction.deepen(reduction.order + 1)
    except KeyboardInterrupt:
        if not outcomes:
            raise
    return replace(
        on_full_plants(request, *min(outcomes, key=_rank), deadline), options=settings.recorded(request.plants[0])
    )


def _rank(outcome: tuple[Design, Verdict]) -> tuple[float, float]:
    return outcome[1].value, outcome[1].abscissa


def agrees(request: Request, small: Design, verdict: Verdict) -> bool:
    if small.value is None:
        return True
    origin = float(bool(request.dt) and not any(goal._subject == "gain" for goal in request.objectives))
    share = OBJECTIVE_AGREEMENT if request.objectives else MARGIN_AGREEMENT
    return verdict.value - small.value <= share * abs(small.value - origin)


def _missed(poles: Array, expected: Array | None, dt: float) -> list[complex]:
    """Return the least stable of the full loop's poles that the reduced loop does not have."""
    poles = poles[poles.imag >= 0]
    poles = poles[np.argsort(-np.abs(poles) if dt else -poles.real)]
    if expected is not None:
        poles = poles[
            np.abs(poles[:, None] - expected).min(axis=1) > 1e-3 * np.abs(np.abs(poles) - 1 if dt else poles.real)
        ]
    return [complex(pole) for pole in poles[:POLES_LEARNT]]


def on_full_plants(request: Request, small: Design, verdict: Verdict, deadline: Deadline) -> Design:
    """Restate a reduced design with what the full plants say of its gain."""
    # What was said of a model with the same response holds for the plant too; a model of its poles is less close.
    solved, same = verdict.broken is None, small.success and not _poles_only(request)
    account = small._account if same else Account(stop=small._account.stop)
    if small._account.large_gain and not same:
        remedy = restraint(ranges=small.parameters is not None)
        remark = f"The optimum is flat or seems to lie at infinite gain; {remedy} to choose the trade-off."
        account = replace(account, large_gain=remark)
    fields = gain_fields(small._attempt, small._named, solved=solved) | verdict.figures()
    full = replace(small, **fields, certificate=verdict.certificate, elapsed=deadline.elapsed, _request=request)
    advice = (
        f"Try {other_method(small.options['method'])}a longer time_limit, a richer controller or looser constraints."
    )
    return replace(full, _account=account if solved else Account(stop=account.stop))._told(
        source="model",
        states=max(model.nx for model in small.plants),
        cautions=(*account.cautions, *verdict.cautions),
        miss=verdict.broken or "",
        advice=advice,
    )
