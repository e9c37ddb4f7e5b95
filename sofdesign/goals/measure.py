"""A goal on one loop, as the search sees it: a value, a gradient in K, and matrix inequalities."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from .._base import Array, Deadline
from ..formulations.affine import Level, Piece
from ..proofs.family import Family

# A pole counts as stable only this far from the boundary, relative to the closed-loop matrix: eigenvalues
# are not known any better.
ROUNDING_MARGIN = 1e-13

Evaluation = tuple[float, Array | None]


class Measure(ABC):
    """A function of K. It is inf where it is not defined, and the gradient is then None."""

    on_poles = False  # it has kinks where poles meet, and is searched through `smoothed`
    gap = 0.0  # how far a smoothed measure last lay above the true one

    def evaluate(self, K: Array, ceiling: float = math.inf) -> Evaluation:
        """Return the value and its gradient. Above `ceiling`, any value above it and no gradient will do."""
        try:
            value, gradient = self._evaluate(K, ceiling)
        except np.linalg.LinAlgError:
            return math.inf, None
        return (value, gradient) if math.isfinite(value) else (math.inf, None)

    def quick_value(self, K: Array) -> float:
        """Return the value as the search sees it."""
        return self.evaluate(K)[0]

    def value(self, K: Array) -> float:
        """Return the value, with more care than a step of the search can afford."""
        return self.quick_value(K)

    def sensitivity(self, K: Array, rate: float) -> tuple[Array, Array] | None:
        """Return L and R such that ``tr(dK' L dK R)`` is about the squared effect of a change in K.

        Descent in this metric is blind to how the inputs or the outputs are mixed. `rate` is a typical pole speed.
        """
        return None

    def smoothed(self, width: float) -> Sequence[Measure]:
        """Return smooth upper bounds whose worst tends to this measure with `width`."""
        return [self]

    def surrogate(self) -> Measure | None:
        """Return a cheaper measure whose minimum is often near this one's."""
        return None

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        """Return inequalities around K that hold the measure, now `value`, under `level`; it moves by about `unit`."""
        raise NotImplementedError(f"{type(self).__name__} has no matrix inequality")

    def limit_pieces(
        self, K: Array, basis: Array, limit: float, width: float, margin: float, rate: float
    ) -> list[Piece]:
        """Return the inequalities of a hard bound."""
        return [self.piece(K, basis, self.evaluate(K)[0], Level(limit), 1.0)]

    def lower_bound(self, family: Family, achieved: float, deadline: Deadline) -> float:
        """Return a value that no gain of the family goes below, given one that a gain achieves."""
        return -math.inf

    def reset(self) -> None:  # noqa: B027 - most measures keep no memory
        """Forget the warm starts from earlier evaluations, so that a run does not depend on those before it."""

    @abstractmethod
    def _evaluate(self, K: Array, ceiling: float) -> Evaluation: ...
