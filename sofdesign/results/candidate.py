"""A gain with the check's verdict on it, before it becomes a `Design`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

from .._base import Array
from ..goals.request import Request
from ..plant.ranges import Values
from ..plant.structures.pid import PID
from ..proofs.impossibility import Reason
from .account import Account
from .design import Design
from .outcome import Status, Step
from .verification import Verdict

UNCHECKED = Verdict((), math.inf, math.inf, "the check was interrupted")


@dataclass(frozen=True, eq=False)
class Candidate:
    """`verdict` is about `request`. `searched` is the value as the search saw it, and inf if it saw a miss."""

    request: Request
    status: Status
    account: Account
    K: Array | None = None
    named: PID | Values | None = None  # K in the terms of its structure, if that has terms of its own
    verdict: Verdict = UNCHECKED
    searched: float = math.inf
    lower_bound: float | None = None
    history: tuple[Step, ...] = ()
    discarded: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def impossible(cls, request: Request, reason: Reason) -> Candidate:
        return cls(request, Status.INFEASIBLE, Account(proof=f"{reason.proof} {reason.advice}"))

    @property
    def solved(self) -> bool:
        return self.status == Status.SOLVED

    @property
    def value(self) -> float:
        return self.verdict.value if self.solved else math.inf

    @property
    def pid(self) -> PID | None:
        return self.named if isinstance(self.named, PID) else None

    def beats(self, other: Candidate, share: float = 0.0) -> bool:
        """Say whether it is solved, and better by more than this share."""
        return self.solved and (not other.solved or self.value < other.value - share * abs(other.value))

    def judged(self, request: Request, verdict: Verdict) -> Candidate:
        """Return it with the verdict on a request that it was not designed for."""
        status = Status.NOT_FOUND if verdict.broken else Status.SOLVED
        return replace(self, request=request, verdict=verdict, status=status)

    def noting(self, *closing: str, **changes: Any) -> Candidate:
        return replace(self, account=replace(self.account, **changes, closing=(*self.account.closing, *closing)))

    def design(self, options: dict[str, Any], elapsed: float) -> Design:
        solved, figures = self.solved, self.verdict.figures()
        methods = dict.fromkeys(step.method for step in self.history if step.method != "initial")
        return Design(
            self.status,
            self.account.message(self.request, figures["value"], figures["abscissa"]),
            K=self.K if solved else None,
            best_attempt=None if solved else self.K,
            **figures | ({} if solved else {"value": None}),
            lower_bound=self.lower_bound if solved else None,
            certificate=self.verdict.certificate if solved else None,
            pid=self.pid if solved else None,
            method="proof" if self.status == Status.INFEASIBLE else "+".join(methods) or "initial",
            history=self.history,
            elapsed=elapsed,
            options=options,
            _request=self.request,
            parameters=self.named if solved and isinstance(self.named, dict) else None,
            _nearest=None if solved else self.named,
            _discarded=self.discarded,
            _estimates=self.verdict.goals,
        )
