"""One stage of a search, and the record of a walk through it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from .._base import Array
from ..goals.gain_norm import GainSize
from ..goals.measure import Branches, Measure

# The search stays this many units inside a limit, so that rounding in a later check cannot break it.
LIMIT_MARGIN = 1e-9
# A value is not borne out if a careful one is worse by this share: for a norm, and for poles, which round worse.
NORM_DOUBT, POLE_DOUBT = 1e-5, 2e-3
# An audit goes back through a trail in steps that grow by this factor.
AUDIT_STRIDE = 1.3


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

    def misses(self, K: Array, inset: float) -> Branches | None:
        """Return the amounts by which K breaks a bound that is tighter by `inset`, negative where it holds."""
        found = self.measure.branches(K)
        return found and found.affine(1 / self.unit, inset + LIMIT_MARGIN - self.limit / self.unit)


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
    def measures(self) -> list[Measure]:
        return [term.measure for term in self.terms] + [limit.measure for limit in self.limits]

    @property
    def needs_smoothing(self) -> bool:
        return any(term.measure.on_poles for term in self.terms)

    @property
    def surrogate(self) -> "Stage | None":
        """A smooth stage whose minima are good places to start from, if each term has one."""
        terms = tuple(Term(easy, term.weight) for term in self.terms if (easy := term.measure.surrogate()))
        return Stage("objective", terms) if len(terms) == len(self.terms) and not self.limits else None

    def smoothed(self, width: float) -> "Stage":
        """Return the stage with each term replaced by its smooth upper bounds."""
        parts = (Term(part, term.weight) for term in self.terms for part in term.measure.smoothed(width))
        return replace(self, terms=tuple(parts))

    def branches(self, K: Array, ceiling: float = math.inf) -> list[Branches] | None:
        """Return the branches of each term, as `Measure.branches` does."""
        extra, slope = GainSize().evaluate(K) if self.gain_penalty else (0.0, None)
        extra, parts = extra * self.gain_penalty, []
        for term in self.terms:
            if (part := term.measure.branches(K, (ceiling - extra) / term.weight)) is None:
                return None
            part = part if term.weight == 1 and slope is None else part.affine(term.weight, extra)
            if slope is not None:
                part = part._replace(gradients=part.gradients + self.gain_penalty * slope.ravel())
            parts.append(part)
        return parts

    def unlimited_value(self, K: Array) -> float:
        """Return the objective as the search sees it, whether or not the limits hold."""
        worst = max(term.weight * term.measure.quick_value(K) for term in self.terms)
        return worst + self.gain_penalty * GainSize().value(K) if self.gain_penalty else worst

    def value(self, K: Array) -> float:
        """Return the objective, with care where its measures are audited, or inf if K breaks a limit."""

        def of(measure: Measure) -> float:
            return measure.value(K) if measure.audited else measure.quick_value(K)

        if any(not of(limit.measure) <= limit.limit for limit in self.limits):
            return math.inf
        return max(term.weight * of(term.measure) for term in self.terms) + self.gain_penalty * GainSize().value(K)

    def quick_value(self, K: Array) -> float:
        """Return `value` as the search sees it."""
        return self.unlimited_value(K) if all(limit.holds(K) for limit in self.limits) else math.inf

    def reset(self) -> None:
        for measure in self.measures:
            measure.reset()


@dataclass(frozen=True)
class Point:
    """An iterate: parameters, the stage it belongs to, its value there, and the method that found it."""

    theta: Array
    stage: int
    value: float
    method: str
    lifting: tuple[float | None, float | None] = (None, None)  # the gap and penalty of the round that found it
    checked: bool = False  # the value is a careful one

    @property
    def rank(self) -> tuple[int, float]:
        """Smaller is better."""
        return -self.stage, self.value


@dataclass(eq=False)
class Trail:
    """The successive best points of one start. Each meets its stage's limits."""

    points: list[Point] = field(default_factory=list)
    enough: float = -math.inf  # the present stage's, or higher once the start's own values give a scale
    interrupted: bool = False
    scale: int = 0  # which of the task's scales it was found at
    polished: bool = False
    endless: bool = False  # it has followed the objective towards infinite gain, as far as rounding allows
    smoothed: dict[int, float] = field(default_factory=dict)  # the least smoothed value at each width
    independent: bool = True  # it did not begin near the best of the earlier starts

    @property
    def best(self) -> Point:
        return self.points[-1]

    def rescaled(self, factors: Array) -> "Trail":
        same = bool((factors == 1).all())
        return replace(self, points=[at if same else replace(at, theta=at.theta * factors) for at in self.points])

    def offer(
        self, theta: Array, value: float, method: str, lifting: tuple[float | None, float | None] = (None, None)
    ) -> bool:
        """Keep a point of the present stage if it is the best yet."""
        better = value < self.best.value
        if better:
            self.points.append(Point(theta, self.best.stage, value, method, lifting))
        return better

    def audit(self, stage: Stage, gain: Callable[[Array], Array]) -> bool:
        """End the trail at its best point by careful values, and say whether the quick ones had misled.

        An optimiser finds the gains at which a norm routine misses a peak, or rounding flatters the poles. Poles that
        rounding moves have no value that can be stated, so such a point is dropped.
        """
        points, share = self.points, POLE_DOUBT if stage.poles_only else NORM_DOUBT
        first = next(i for i, point in enumerate(points) if point.stage == self.best.stage)
        anchor = max(i for i, point in enumerate(points) if i == first or point.checked)
        best, place, stride = (math.inf, anchor), len(points) - 1, 1.0
        while True:
            point = points[place]
            value = point.value if point.checked else stage.value(gain(point.theta))
            borne_out = value <= point.value + share * abs(point.value - stage.origin)
            if borne_out or place == anchor or not stage.poles_only:
                best = min(best, (value, place))
            if borne_out or place == anchor or best[0] <= point.value:
                break
            place, stride = max(place - int(stride), anchor), stride * AUDIT_STRIDE
        misled = place < len(points) - 1
        points[best[1] :] = [replace(points[best[1]], value=best[0], checked=True)]
        return misled
