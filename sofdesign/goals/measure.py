"""A goal on one loop, as the search sees it: a value, a gradient in K, and matrix inequalities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self, cast

import numpy as np

from .._base import Array, Deadline
from ..analysis.riccati import h2_controller
from ..formulations.affine import Level, Piece
from ..plant.loop import Loop
from ..proofs.family import Family

if TYPE_CHECKING:
    from .goal import Estimate

# The keys of one measure's branches lie within this of zero, so that multiples of it tell measures apart.
KEY_RANGE = 1e6

Evaluation = tuple[float, Array | None]
_NO_KEY = np.zeros(1)


class Branches(NamedTuple):
    """Smooth functions whose largest, `top`, is a measure near one gain. `keys` follow each from one gain to the next.

    The last `limits` of them are constraints instead, which must not be positive; `miss` is their largest.
    """

    values: Array
    gradients: Array
    keys: Array
    top: float
    limits: int = 0
    miss: float = 0.0

    @classmethod
    def single(cls, value: float, gradient: Array) -> Self:
        return cls(np.array([value]), gradient.reshape(1, -1), _NO_KEY, value)

    @classmethod
    def joined(cls, parts: Sequence[Self], limits: Sequence[Self] = ()) -> Self:
        """Return the branches of the largest of several measures, subject to some others."""
        if len(parts) + len(limits) == 1:
            return parts[0]
        values, gradients, keys, tops, *_ = zip(*parts, *limits, strict=True)
        apart = [each + i * KEY_RANGE for i, each in enumerate(keys)]
        whole = np.concatenate(values), np.concatenate(gradients), np.concatenate(apart), max(tops[: len(parts)])
        return cls(*whole, sum(map(len, values[len(parts) :])), max(tops[len(parts) :], default=0.0))

    def affine(self, factor: float, shift: float) -> Self:
        return type(self)(factor * self.values + shift, factor * self.gradients, self.keys, factor * self.top + shift)

    @property
    def gradient(self) -> Array:
        """That of the top."""
        return cast(Array, self.gradients[self.values[: len(self.values) - self.limits].argmax()])

    def merit(self, penalty: float, move: Array | None = None) -> float:
        """Return the top plus a penalty on the miss; with a move, to first order after it."""
        if move is None:
            return self.top + penalty * max(self.miss, 0.0)
        values, count = (self.values + self.gradients.dot(move)).tolist(), len(self.values) - self.limits
        return float(max(values[:count]) + penalty * max([0.0, *values[count:]]))

    def places(self, earlier: Self) -> Array:
        """Return where each of the earlier branches is now."""
        return cast(Array, np.abs(earlier.keys[:, None] - self.keys).argmin(axis=1))

    def matched(self, earlier: Self) -> Array:
        """Return the present gradient of each of the earlier branches."""
        return self.gradients if len(self.keys) == len(earlier.keys) == 1 else self.gradients[self.places(earlier)]


class Measure:
    """A function of K. It is inf where it is not defined, and the gradient is then None."""

    on_poles = False  # it has kinks where poles meet, and is searched through `smoothed`
    gap = 0.0  # how far a smoothed measure last lay above the true one
    rough = False  # its last quick value may be far too low
    audited = True  # `value` is cheap enough, or needed enough, to rank the starts by
    lifts_states = True  # its inequalities have a matrix variable of the loop's order
    obstacle: str | None = None  # why it has no inequality

    def evaluate(self, K: Array, ceiling: float = math.inf) -> Evaluation:
        """Return the value and its gradient. Above `ceiling`, any value above it and no gradient will do."""
        try:
            value, gradient = self._evaluate(K, ceiling)
        except np.linalg.LinAlgError:
            return math.inf, None
        return (value, gradient) if math.isfinite(value) else (math.inf, None)

    def branches(self, K: Array, ceiling: float = math.inf) -> Branches | None:
        """Return the branches that are nearly the largest, with flat gradients; None will do above `ceiling`."""
        value, gradient = self.evaluate(K, ceiling)
        return None if gradient is None else Branches.single(value, gradient)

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
        """Return a smooth measure whose minima are good places to start from."""
        return None

    def channel(self) -> Loop | None:
        """Return the loop from w to z, if the measure is a norm of it."""
        return None

    def full_order(self, regular: Loop, accuracy: float, deadline: Deadline) -> Array:
        """Return the controller that Riccati equations give for the measure, on a regular loop with D = 0."""
        return h2_controller(regular)

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        """Return inequalities around K that hold the measure, now `value`, under `level`; it moves by about `unit`."""
        raise NotImplementedError(f"{type(self).__name__} has no matrix inequality")

    def limit_pieces(
        self, K: Array, basis: Array, limit: float, width: float, margin: float, rate: float
    ) -> list[Piece]:
        """Return the inequalities of a hard bound."""
        return [self.piece(K, basis, self.evaluate(K)[0], Level(limit), 1.0)]

    def aimed_at(self, K: Array, limit: float) -> None:
        """Learn from a gain that meets the inequalities of a hard bound, and may yet break the bound."""

    def lower_bound(self, family: Family, achieved: float, deadline: Deadline) -> float:
        """Return a value that no gain of the family goes below, given one that a gain achieves."""
        return -math.inf

    def refine(self, K: Array, truth: Estimate) -> bool:
        """Learn from the check's value at K, which the quick one missed. Say whether that changes anything."""
        return False

    def reset(self) -> None:
        """Forget the warm starts from earlier evaluations, so that a run does not depend on those before it."""

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        """A subclass defines either this or `branches`."""
        found = self.branches(K, ceiling)
        return (math.inf, None) if found is None else (found.top, found.gradient.reshape(K.shape))
