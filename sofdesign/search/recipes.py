"""What each start does, by its number."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

from .._base import Array
from ..analysis.riccati import MOST_RICCATI_STATES
from .direct import Descent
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


class Recipe(NamedTuple):
    """Where a start begins, and the rough descent that prepares it."""

    origin: Literal["given", "zero", "riccati", "softer riccati", "random", "leader", "amplified leader"]
    prepare: Callable[[Descent, Array], Array] | None = None

    @property
    def follows_leader(self) -> bool:
        return self.origin in ("leader", "amplified leader")


GIVEN = Recipe("given")
ZERO = Recipe("zero", Descent.through_surrogate)
RICCATI = Recipe("riccati", Descent.through_small_gains)
WHOLE_RICCATI = Recipe("riccati")  # a dynamic controller is near its optimum already
SOFTER_RICCATI = Recipe("softer riccati")
RANDOM = Recipe("random")
THROUGH_SURROGATE = Recipe("random", Descent.through_surrogate)
THROUGH_SMALL_GAINS = Recipe("random", Descent.through_small_gains)
NEAR_LEADER = Recipe("leader")
AT_HIGH_GAIN = Recipe("amplified leader")  # many norms have a second optimum at infinite gain

# Each table holds the first starts, and those that are then taken in turn.
ON_NORMS = (
    (RICCATI, RANDOM, THROUGH_SMALL_GAINS, AT_HIGH_GAIN, RANDOM, NEAR_LEADER, ZERO, SOFTER_RICCATI, NEAR_LEADER),
    (RANDOM, THROUGH_SMALL_GAINS, NEAR_LEADER, THROUGH_SURROGATE, SOFTER_RICCATI, NEAR_LEADER),
)
ON_POLES = ((ZERO,), (RANDOM, NEAR_LEADER, SOFTER_RICCATI, NEAR_LEADER, RANDOM, NEAR_LEADER))
# Only method="auto" uses Riccati designs.
WITHOUT_RICCATI = ((ZERO,), (NEAR_LEADER, THROUGH_SMALL_GAINS, NEAR_LEADER, THROUGH_SURROGATE, RANDOM))
ON_RANGES = ((ZERO,), (RANDOM, RANDOM, NEAR_LEADER))
# The formulations that lifting takes in turn, where both apply.
FORMULATIONS = ("lyapunov", "hermite", "lyapunov")


def recipe(task: Task, strategy: Strategy, index: int) -> Recipe:
    first: tuple[Recipe, ...]
    cycle: tuple[Recipe, ...]
    if task.controller.drawn_only:
        first, cycle = ON_RANGES
    elif strategy.method != "auto" or len(task.loop.A) - task.controller.order > MOST_RICCATI_STATES:
        first, cycle = WITHOUT_RICCATI
    else:
        first, cycle = ON_NORMS if task.has_channel else ON_POLES
        if first[0] is RICCATI and task.controller.order and task.controller.has_free_states:
            first = (WHOLE_RICCATI, *first[1:])
    opening = first if strategy.initial is None else (GIVEN, *first)
    return opening[index] if index < len(opening) else cycle[(index - len(opening)) % len(cycle)]
