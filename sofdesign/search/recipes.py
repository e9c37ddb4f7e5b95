"""Where each start begins, by its number."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from .._base import Array
from ..analysis.riccati import MOST_RICCATI_STATES
from .task import Task


@dataclass(frozen=True)
class Strategy:
    """The user's choices that decide what each start does."""

    method: str
    formulation: str
    seed: int
    initial: Array | None
    enough: float = -math.inf  # an objective so near its lower bound that a start may end there
    source: str = "initial"  # the method that found `initial`


Origin = Literal[
    "given", "zero", "riccati", "softer riccati", "random", "surrogate", "small", "leader", "amplified leader"
]
Plan = tuple[tuple[Origin, ...], tuple[Origin, ...]]  # the first starts, and those that are then taken in turn

# Many norms have a second optimum at infinite gain, which an amplified leader finds. "surrogate" and "small" are random
# gains that a rough descent prepares: on the surrogate, and at a high price of gain.
ON_NORMS: Plan = (
    ("riccati", "random", "amplified leader", "surrogate", "softer riccati", "leader", "small", "random", "leader"),
    ("surrogate", "small", "leader", "random", "softer riccati", "leader"),
)
ON_POLES: Plan = (("zero",), ("random", "leader", "softer riccati", "leader", "random", "leader"))
# Only method="auto" uses Riccati designs.
WITHOUT_RICCATI: Plan = (("zero",), ("leader", "small", "leader", "surrogate", "random"))
BY_LIFTING: Plan = (("zero", "surrogate", "amplified leader"), ("random", "leader", "surrogate", "amplified leader"))
ON_RANGES: Plan = (("zero",), ("random", "random", "leader"))
# The formulations that lifting takes in turn, where both apply.
FORMULATIONS = ("lyapunov", "hermite", "lyapunov")


def origin(task: Task, strategy: Strategy, index: int) -> Origin:
    if task.controller.drawn_only:
        first, cycle = ON_RANGES
    elif strategy.method == "lifting" and task.has_channel:
        first, cycle = BY_LIFTING
    elif strategy.method != "auto" or len(task.loop.A) - task.controller.order > MOST_RICCATI_STATES:
        first, cycle = WITHOUT_RICCATI
    else:
        first, cycle = ON_NORMS if task.has_channel else ON_POLES
    opening = first if strategy.initial is None else ("given", *first)
    return opening[index] if index < len(opening) else cycle[(index - len(opening)) % len(cycle)]
