"""How a design came about, and the message that says so. Drivers change the account, and never the sentences."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from ..goals.request import Request

UNCONFIRMED = (
    "No other start confirms this value and no lower bound is near it, so a better gain may exist; try more starts or "
    "another seed."
)
_ENDINGS = {
    "finished": "",
    "time limit": "; the time limit ended the search",
    "rounds": "",
    "interrupt": ", before the search was interrupted",
}

_ROUNDS = {
    "finished": "",
    "time limit": "The time limit ended the rounds",
    "interrupt": "An interrupt ended the rounds",
    "rounds": "The worst case kept moving",
}

Stop = Literal["finished", "time limit", "interrupt", "rounds"]


@dataclass(frozen=True)
class Account:
    """`source` says what was searched: the request itself from several starts, or something that stands for it."""

    source: Literal["starts", "branching", "constraints", "model", "box"] = "starts"
    starts: int = 0
    states: int = 0  # of a model
    stop: Stop = "finished"
    large_gain: str = ""  # what is to be said if the objective is flat, or best at infinite gain
    unconfirmed: bool = False
    cautions: tuple[str, ...] = ()
    miss: str = ""  # what the best attempt fails, if none succeeded
    evidence: str = ""  # that no gain exists
    suspicion: str = ""  # of why none does; it takes the place of the usual advice
    richer: str = ""  # what to try in place of the structure
    method: str = "auto"
    proof: str = ""  # that the request cannot be met, with its remedy
    box: bool = False  # the plants are scenarios of a box
    rounds: Stop = "finished"  # why no more of them were added
    closing: tuple[str, ...] = ()

    def message(self, request: Request, value: float | None, abscissa: float | None) -> str:
        if self.proof:
            sentences = [self.proof, "No gain serves these scenarios, and so none serves the box." * self.box]
        elif self.miss:
            sentences = [f"No gain was found {self._place}, though one may exist. The best attempt fails: {self.miss}."]
            sentences += [self.evidence, self.suspicion or f"Try {self._remedies}."]
        else:
            sentences = [self._found(request, value, abscissa), self.large_gain, UNCONFIRMED * self.unconfirmed]
            sentences += [*self.cautions, "The box was searched for its worst case, which is no proof." * self.box]
            if request.objectives and (ending := _ROUNDS[self.rounds]):
                sentences.append(f"{ending}, so a better gain may exist.")
        return " ".join(dict.fromkeys(filter(None, [*sentences, *self.closing])))

    @property
    def _remedies(self) -> str:
        if self.source == "box":
            return "a longer time_limit" + ", a richer controller or narrower ranges" * (self.rounds != "time limit")
        remedies = "a longer time_limit, " * (self.stop == "time limit" or self.source == "model")
        return (
            remedies
            + 'method="auto", ' * (self.method == "lifting")
            + f"{self.richer}, looser constraints or another seed"
        )

    @property
    def _starts(self) -> str:
        return f"{self.starts} start{'s' * (self.starts != 1)}"

    @property
    def _place(self) -> str:
        if self.source in ("model", "box"):
            return "for the whole box" if self.source == "box" else f"on a reduced model of {self.states} states"
        places = {"time limit": "within the time limit", "interrupt": "before the interrupt"}
        return places.get(self.stop, f"in {self._starts}")

    def _found(self, request: Request, value: float | None, abscissa: float | None) -> str:
        objective = f"objective {value:.6g}" if request.objectives and value is not None else ""
        poles = "" if abscissa is None else _pole_figure(abscissa, request.dt)
        if self.source == "constraints":
            return "Found a gain that meets the constraints, but had no time left to minimise the objective."
        if self.source == "branching":
            return (
                f"Branch and bound found {objective or 'a gain that meets the request'}, which the starts had missed."
            )
        if self.source == "model":
            figure = objective if objective and any(goal._subject == "channel" for goal in request.goals) else poles
            return f"Found a gain with {figure} on the full model, designed on a reduced model of {self.states} states."
        figure = f"{objective}, the best of {self._starts}" if objective else poles
        return "Found a stabilising gain" + f" with {figure}" * bool(figure) + f"{_ENDINGS[self.stop]}."


def _pole_figure(abscissa: float, dt: float) -> str:
    """Fast sampling puts a spectral radius near 1, so it needs more digits."""
    return f"spectral radius {abscissa:.{9 if abscissa > 0.999 else 4}g}" if dt else f"abscissa {abscissa:.4g}"
