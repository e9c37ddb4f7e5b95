"""Smaller models in place of large plants. Every figure comes from the plants themselves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from .._base import Array, Deadline
from ..goals.request import Request
from ..plant.interpolation import interpolated
from ..plant.reduction import Reduction
from ..plant.registers import shortened
from ..plant.sparse import MOST_DENSE_STATES, is_large
from ..proofs.impossibility import unconnected_mode
from ..results.account import Account, Stop
from ..results.candidate import UNCHECKED, Candidate
from ..results.outcome import Status
from ..results.verification import check, pid_mark
from ..search.knowledge import AUTOMATIC_BOUND_STATES
from ..search.moderation import restraint
from .driver import SAME_OBJECTIVE, Approximation, drive
from .ladder import Ladder
from .settings import Settings

# Plants above this order are reduced, when only their poles matter.
MOST_UNREDUCED_STATES = 130
# Such a model stops growing at this order, where a search on it is no longer quick.
MOST_REDUCED_STATES = 120
# It learns this many missed poles after each round.
POLES_LEARNT = 3
# The share of the time for such models, when the plant itself can be searched after them.
REDUCED_SHARE = 0.3
# The plant bears a model out when their objectives agree to this share,
OBJECTIVE_AGREEMENT = 0.01
# or without one, their margins to this.
MARGIN_AGREEMENT = 0.2
# The share of the remaining time for interpolating the plants' responses.
MODEL_SHARE = 0.4
# A model with shorter delays is worth having if it has at most this share of the states.
WORTHWHILE = 0.75
# A bound that the plant breaks is tightened by this many times the model's error.
OVERCORRECTION = 1.5
# The shortest search on the plant itself takes this many operations, times the cube of its order.
LEAST_SEARCH = 300


def on_models(request: Request, settings: Settings, deadline: Deadline) -> Approximation | None:
    """Return the models that the request needs, if any."""
    states = _states(request)
    if (short := _shortened(request)) is None and states > MOST_UNREDUCED_STATES and _poles_only(request):
        return SlowPoles(request, settings, deadline)
    return Responses(request, settings, deadline, short) if short or states > MOST_DENSE_STATES else None


def _states(request: Request) -> int:
    return max(plant.nx for plant in request.plants)


def _poles_only(request: Request) -> bool:
    return all(goal._subject != "channel" for goal in request.goals) and all(p._model.provable for p in request.plants)


def _shortened(request: Request) -> Request | None:
    """Return the request with short filters in place of long sampled delays, if it is large enough to gain by that."""
    if not request.dt or _states(request) <= AUTOMATIC_BOUND_STATES:
        return None
    short = request.on(cache(shortened))
    return short if _states(short) <= min(WORTHWHILE * _states(request), MOST_DENSE_STATES) else None


class _OnModels(Approximation):
    """`small` is the request on the models, and `found` the latest gain with its verdict there."""

    small: Request
    found: Candidate
    round_share: float  # of the remaining time, for one design on the models

    def candidates(self, last: Candidate | None, explore: bool) -> Iterator[Candidate]:
        request, settings = self.request, self.settings
        exact = [i for i, plant in enumerate(request.plants) if plant._model.provable and last is None]
        if reason := unconnected_mode([request.plants[i] for i in exact], [request.regions[i] for i in exact]):
            yield Candidate.impossible(request, reason)
            return
        initial = last if last and (last.solved or not explore) else settings.initial
        settings = replace(settings, initial=initial, starts=settings.starts if explore else 1)
        self.found = found = drive(Ladder(self.small, settings, self.deadline.share(self.round_share), on_models=True))
        assert found.K is not None
        expected, stop = found.verdict.figures()["poles"], found.account.stop
        try:
            verdict = check(request, found.K, self.deadline, expected, mark=pid_mark(found.pid, request.plants[0]))
        except KeyboardInterrupt:
            verdict, stop = UNCHECKED, "interrupt"
        # What was said of a model with the same response holds for the plant too; a model of its poles is less close.
        same = found.solved and not verdict.broken and not _poles_only(request)
        account = found.account if same else Account(method=settings.method, richer="a richer controller")
        if found.account.large_gain and not same:
            remedy = restraint(ranges=isinstance(found.named, dict))
            remark = f"The optimum is flat or seems to lie at infinite gain; {remedy} to choose the trade-off."
            account = replace(account, large_gain=remark)
        yield (
            replace(found, account=account)
            .judged(request, verdict)
            .noting(
                source="model",
                stop=stop,
                states=_states(self.small),
                cautions=(*account.cautions, *verdict.cautions),
                miss=verdict.broken or "",
            )
        )

    def _bears_out(self, checked: Candidate) -> bool:
        request, small = self.request, self.found.value
        origin = float(bool(request.dt) and not any(goal._subject == "gain" for goal in request.objectives))
        share = OBJECTIVE_AGREEMENT if request.objectives else MARGIN_AGREEMENT
        return checked.solved and not checked.value - small > share * abs(small - origin)


class Responses(_OnModels):
    """Models with the plants' frequency responses: interpolated, and with short filters for long sampled delays."""

    round_share = 0.6

    def __init__(self, request: Request, settings: Settings, deadline: Deadline, short: Request | None) -> None:
        super().__init__(request, settings, deadline)
        self._short = short

    @cached_property
    def small(self) -> Request:  # type: ignore[override]
        if self._short:
            return self._short
        request = self.request
        named = dict.fromkeys([*(plant for goal in request.goals for plant in goal.plants), *request.plants])
        models = interpolated(list(named), request.index, self.deadline.share(MODEL_SHARE))
        small = request.on(lambda plant: models.get(plant, plant))
        return _shortened(small) or small

    def refine(self, found: Candidate) -> bool:
        """Tighten each bound that the gain meets on the models, and breaks on the plants."""
        bounds, truths = list(self.small.bounds), found.verdict.goals[len(self.request.objectives) :]
        for i, (own, truth) in enumerate(zip(bounds, truths if self.found.solved else (), strict=False)):
            miss = max(value + error for value, error, _ in truth) - own.limit
            if miss > 0 and (inset := own._inset + OVERCORRECTION * miss / (abs(own.limit) or 1.0)) < 1:
                bounds[i] = replace(own, _inset=inset)
        before, self.small = self.small.bounds, replace(self.small, bounds=tuple(bounds))
        return self.small.bounds != before

    def outcome(self, best: Candidate, stop: Stop) -> Candidate:
        """The plants themselves are searched only if they do not bear the models out, or for a lower bound."""
        plants = self.request.plants
        if best.status == Status.INFEASIBLE or stop == "interrupt" or any(map(is_large, plants)):
            return best
        affordable = self.deadline.allows(LEAST_SEARCH * sum(plant.nx**3 for plant in plants))
        if not affordable or (self._bears_out(best) and not self.settings.lower_bound):
            return best
        full = drive(Ladder(self.request, replace(self.settings, initial=best), self.deadline))
        return best if best.beats(full, SAME_OBJECTIVE) else full


class SlowPoles(_OnModels):
    """Projections that learn the poles which they miss. A lightly damped plant reduces badly, so one that is not too
    large is searched whole as the last resort.
    """

    most_rounds = MOST_REDUCED_STATES
    always_explores = True
    round_share = 0.25

    def __init__(self, request: Request, settings: Settings, deadline: Deadline) -> None:
        lifts = settings.method == "lifting"
        self.overall, self.falls_back = deadline, not lifts and _states(request) <= MOST_DENSE_STATES
        super().__init__(request, settings, deadline.share(REDUCED_SHARE) if self.falls_back else deadline)
        self.stabilised = False

    @cached_property
    def _reductions(self) -> dict[int, Reduction]:
        return {i: Reduction(p) for i, p in enumerate(self.request.plants) if p.nx > MOST_UNREDUCED_STATES}

    @cached_property
    def small(self) -> Request:  # type: ignore[override]
        models = [
            self._reductions[i].model() if i in self._reductions else p for i, p in enumerate(self.request.plants)
        ]
        return self.request.on(lambda plant: models[self.request.index(plant)])

    @cached_property
    def _full(self) -> Ladder:
        return Ladder(self.request, self.settings, self.overall)

    @cached_property
    def _settled_on_plants(self) -> bool:
        return self.falls_back and self._full.knowledge.few_gains and self._full.settle_poles()

    def refine(self, found: Candidate) -> bool:
        self.stabilised |= found.solved
        if self._bears_out(found) or (not self.stabilised and self._settled_on_plants):
            return False
        before, expected = sum(plant.nx for plant in self.small.plants), self.found.verdict.figures()["poles"]
        for i, reduction in self._reductions.items():
            for pole in _missed(found.verdict.poles[i], expected, self.request.dt) if found.verdict.poles else ():
                reduction.include(pole)
            reduction.deepen(reduction.order + 1)
        del self.small
        return sum(plant.nx for plant in self.small.plants) > before and _states(self.small) <= MOST_REDUCED_STATES

    def outcome(self, best: Candidate, stop: Stop) -> Candidate:
        return (
            drive(self._full) if self.falls_back and best.status == Status.NOT_FOUND and stop != "interrupt" else best
        )


def _missed(poles: Array, expected: Array | None, dt: float) -> list[complex]:
    """Return the least stable of the full loop's poles that the reduced loop does not have."""
    poles = poles[poles.imag >= 0]
    poles = poles[np.argsort(-np.abs(poles) if dt else -poles.real)]
    if expected is not None:
        poles = poles[
            np.abs(poles[:, None] - expected).min(axis=1) > 1e-3 * np.abs(np.abs(poles) - 1 if dt else poles.real)
        ]
    return [complex(pole) for pole in poles[:POLES_LEARNT]]
