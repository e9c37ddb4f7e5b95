"""One stage of a search, and the record of a walk through it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from .._base import Array
from ..goals.gain_norm import GainSize
from ..goals.measure import Evaluation, Measure

# The search stays this many units inside a limit, so that rounding in a later check cannot break it.
LIMIT_MARGIN = 1e-9
# A value is not borne out if a careful one is worse by this share: for a norm, and for poles, which round worse.
NORM_DOUBT, POLE_DOUBT = 1e-5, 5e-4


@dataclass(frozen=True)
class Term:
    """A weighted measure, on the request's plant with this index."""

    measure: Measure
    weight: float = 1.0
    plant: int = 0


@dataclass(frozen=True)
class Limit:
    """The hard bound ``measure <= limit``. A miss is counted in `unit`s."""

    measure: Measure
    limit: float
    unit: float

    def holds(self, K: Array) -> bool:
        return self.measure.quick_value(K) <= self.limit - LIMIT_MARGIN * self.unit

    def miss(self, K: Array) -> Evaluation:
        """Return the amount by which K breaks the bound, negative if it holds, and its gradient."""
        value, gradient = self.measure.evaluate(K)
        return (value - self.limit) / self.unit + LIMIT_MARGIN, None if gradient is None else gradient / self.unit


@dataclass(frozen=True)
class Stage:
    """Minimise the worst term, plus a penalty on the gain's size, within hard limits.

    A value up to `passing` opens the next stage, and at `enough` there is no more to gain. Progress is judged
    relative to the distance from `origin`.
    """

    name: str
    terms: tuple[Term, ...]
    limits: tuple[Limit, ...] = ()
    gain_penalty: float = 0.0
    passing: float = math.inf
    enough: float = -math.inf
    origin: float = 0.0

    @property
    def poles_only(self) -> bool:
        return all(term.measure.on_poles for term in self.terms)

    @property
    def needs_smoothing(self) -> bool:
        return any(term.measure.on_poles for term in self.terms)

    def smoothed(self, width: float) -> "Stage":
        """Return the stage with each term replaced by its smooth upper bounds."""
        parts = (Term(part, term.weight) for term in self.terms for part in term.measure.smoothed(width))
        return replace(self, terms=tuple(parts))

    def evaluate(self, K: Array, ceiling: float = math.inf) -> Evaluation:
        """Return the objective and its gradient, as `Measure.evaluate` does."""
        extra, slope = GainSize().evaluate(K) if self.gain_penalty else (0.0, None)
        extra, worst, gradient = extra * self.gain_penalty, -math.inf, K
        for term in self.terms:
            value, derivative = term.measure.evaluate(K, (ceiling - extra) / term.weight)
            if derivative is None:
                return term.weight * value + extra, None
            if term.weight * value > worst:
                worst, gradient = term.weight * value, term.weight * derivative
        return worst + extra, gradient if slope is None else gradient + self.gain_penalty * slope

    def value(self, K: Array) -> float:
        """Return the objective, computed with care, or inf if K breaks a limit."""
        if any(not limit.measure.value(K) <= limit.limit for limit in self.limits):
            return math.inf
        return max(term.weight * term.measure.value(K) for term in self.terms) + self.gain_penalty * GainSize().value(K)

    def quick_value(self, K: Array) -> float:
        """Return `value` as the search sees it."""
        if not all(limit.holds(K) for limit in self.limits):
            return math.inf
        worst = max(term.weight * term.measure.quick_value(K) for term in self.terms)
        return worst + self.gain_penalty * GainSize().value(K) if self.gain_penalty else worst

    def reset(self) -> None:
        for measure in [term.measure for term in self.terms] + [limit.measure for limit in self.limits]:
            measure.reset()


@dataclass(frozen=True)
class Point:
    """An iterate: parameters, the stage it belongs to, its value there, and the method that found it."""

    theta: Array
    stage: int
    value: float
    method: str
    lifting: tuple[float | None, float | None] = (None, None)  # the gap and penalty of the round that found it

    @property
    def rank(self) -> tuple[int, float]:
        """Smaller is better."""
        return -self.stage, self.value


@dataclass
class Trail:
    """The successive best points of one start. Each meets its stage's limits."""

    points: list[Point] = field(default_factory=list)
    enough: float = -math.inf  # the present stage's, or higher once the start's own values give a scale
    interrupted: bool = False

    @property
    def best(self) -> Point:
        return self.points[-1]

    def offer(
        self, theta: Array, value: float, method: str, lifting: tuple[float | None, float | None] = (None, None)
    ) -> bool:
        """Keep a point of the present stage if it is the best yet."""
        better = value < self.best.value
        if better:
            self.points.append(Point(theta, self.best.stage, value, method, lifting))
        return better

    def audit(self, stage: Stage, gain: Callable[[Array], Array]) -> bool:
        """Drop the last points while careful values do not bear them out, and say whether there were any.

        An optimiser finds the gains at which a norm routine misses a peak, or rounding flatters the poles.
        """
        points, count = self.points, len(self.points)

        def holds(check: Callable[[Array], float]) -> bool:
            doubt = (POLE_DOUBT if stage.poles_only else NORM_DOUBT) * abs(points[-1].value - stage.origin)
            return check(gain(points[-1].theta)) <= points[-1].value + doubt

        # A careful check tells the quick ones where a missed peak is, so most bad points fail cheaply.
        while len(points) > 1 and points[-2].stage == points[-1].stage:
            if (len(points) == count or holds(stage.quick_value)) and holds(stage.value):
                break
            points.pop()
        return len(points) < count
