"""K as a function of named parameters, with few calls of the user's own function.

Nearly every controller's K is a sum of products of whole powers of its parameters. That formula is recovered from a few
calls, one parameter at a time (Zippel, 1979), and is checked across the ranges. Any other function is called each time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol, cast

import numpy as np
import scipy

from ..._base import Array
from .controller import alike

# The lowest and the highest power that are tried for one parameter, in this order.
POWERS = ((0, 1), (0, 2), (-1, 1), (0, 3), (-1, 2), (-2, 1), (-2, 2), (0, 4), (-3, 1), (-4, 4))
MOST_TERMS = 300
# A call adds nothing if the others fix it to this share. A term or a misfit is absent below that share of its entry.
DEPENDENT, ABSENT = 1e-9, 1e-10
# Coefficients keep this many digits, which restores those that the user typed.
DIGITS = 11
# The formula is fitted within this share of each parameter's typical value, and checked at that many far points.
NEARBY, FAR_POINTS = 0.6, 4
# A far point is this share of a range from its end; at an open end, that many times the typical value.
NEAR_END, FAR = 1e-3, 1e3
# The relative step of a finite difference.
STEP = 1e-7


class Curve(Protocol):
    @property
    def straight(self) -> Array:
        """For each parameter, whether K is affine in it alone."""

    def __call__(self, p: Array) -> Array: ...

    def slopes(self, p: Array, units: Array) -> Array:
        """Return the derivative of K in each parameter, whose typical sizes are `units`."""


@dataclass(frozen=True, eq=False)
class Formula:
    powers: Array  # a row for each term
    coefficients: Array  # a matrix for each term

    @property
    def straight(self) -> Array:
        return cast(Array, ((self.powers == 0) | (self.powers == 1)).all(axis=0))

    @property
    def affine(self) -> bool:
        return bool(self.straight.all() and self.powers.sum(axis=1).max() <= 1)

    def __call__(self, p: Array) -> Array:
        return np.tensordot(_products(p, self.powers), self.coefficients, 1)

    def slopes(self, p: Array, units: Array) -> Array:
        terms, parameters = self.powers.nonzero()
        lowered, weights = self.powers[terms] - np.eye(len(p))[parameters], np.zeros(self.powers.T.shape)
        weights[parameters, terms] = self.powers[terms, parameters] * _products(p, lowered)
        return np.tensordot(weights, self.coefficients, 1)


def _products(p: Array, powers: Array) -> Array:
    return cast(Array, np.power(p, powers, out=np.ones(powers.shape), where=powers != 0).prod(axis=1))


@dataclass(frozen=True, eq=False)
class Called:
    """The function itself, with idle states where it has fewer than `shape` allows; with more, K is NaN."""

    gain: Callable[[Array], Array]
    shape: tuple[int, ...]
    controls: int
    high: Array
    straight: Array
    idle_pole: float

    def __call__(self, p: Array) -> Array:
        return _called(self, p.tobytes())

    def slopes(self, p: Array, units: Array) -> Array:
        steps = STEP * np.maximum(np.abs(p), units * self.straight)
        steps = np.where(p + steps > self.high, -steps, steps)
        K = self(p)
        changes = [(_in_states_of(K, self(p + step), self.controls) - K) / step.sum() for step in np.diag(steps)]
        return np.nan_to_num(changes)


def _in_states_of(K: Array, near: Array, controls: int) -> Array:
    """Give a nearby controller the states of K: a function's realisation may flip or swap them at any change."""
    k = len(K) - controls
    if not k or not np.abs(near - K).max() > STEP**0.5 * np.abs(K).max():
        return near
    eye, gaps = np.eye(k), (K - near)
    # (I + X) A' = A (I + X), (I + X) B' = B and C' = C (I + X)
    rows = np.vstack(
        (np.kron(eye, near[:k, :k].T) - np.kron(K[:k, :k], eye), np.kron(eye, near[:k, k:].T), -np.kron(K[k:, :k], eye))
    )
    X = np.linalg.lstsq(rows, np.r_[gaps[:k, :k].flat, gaps[:k, k:].flat, gaps[k:, :k].flat])[0].reshape(k, k)
    left, right = (scipy.linalg.block_diag(eye + X, np.eye(size - k)) for size in K.shape)
    moved = left @ near @ np.linalg.pinv(right)
    return moved if np.abs(moved - K).max() < np.abs(gaps).max() / 2 else near


@lru_cache(256)
def _called(curve: Called, entries: bytes) -> Array:
    K = curve.gain(np.frombuffer(entries))
    if (missing := curve.shape[0] - len(K)) < 0:
        return np.full(curve.shape, np.nan)
    K = np.pad(K, (missing, 0))
    K[np.diag_indices(missing)] = curve.idle_pole
    return K


def typical(low: Array, high: Array) -> Array:
    """Return values well inside the ranges, and neither 0 nor equal, since a function may treat those specially."""
    shares = 0.55 + 0.1 * np.random.default_rng(0).random(len(low))
    lowest, highest = np.nan_to_num(low, neginf=0), np.nan_to_num(high, posinf=0)
    between = np.where(
        (low > 0) | (high < 0), np.abs(lowest) ** (1 - shares) * np.abs(highest) ** shares * np.sign(low), 0
    )
    plain = lowest + shares * (highest - lowest)
    plain = np.where(np.abs(plain) > (highest - lowest) / 20, plain, plain + (highest - lowest) / 5)
    above, below = (
        sign * (np.maximum(2 * sign * end, 0) + 2 * shares * np.where(sign * end > 0, np.abs(end), 1))
        for sign, end in ((1, lowest), (-1, highest))
    )
    return np.asarray(np.select([high == np.inf, low == -np.inf, between != 0], [above, below, between], plain))


def placed(response: Callable[[Array], Array], ends: Array, rate: float) -> Array:
    """Return `typical` values, but for an open range one that suits the loop, so that rounding hides no term.

    `response` is the controller's at the loop's speed `rate`, in natural units. A gain gets the size that changes it
    by 1. Any other parameter becomes that speed, its inverse or 1: whichever bends the response most.
    """
    (low, high), middle = ends, typical(*ends)
    opened = np.flatnonzero(np.isinf(high - low)).tolist()

    def along(i: int, value: float) -> Array:
        return np.array([response(np.where(np.arange(len(low)) == i, value * factor, middle)) for factor in (1, 2, 3)])

    def bend(three: Array) -> float:
        return float(np.abs(np.diff(three, 2, axis=0)).max() / (np.abs(three).max() or 1.0))

    gains = [i for i in opened if bend(along(i, middle[i])) < ABSENT]
    for i in (i for i in opened if i not in gains):
        choices = [value for value in middle[i] * rate ** np.array([0.0, 1, -1]) if low[i] < value < high[i]]
        middle[i] = max(choices, key=lambda value, i=i: _turn(along(i, value)))  # type: ignore[misc]
    sizes = {i: middle[i] / (np.abs(np.diff(along(i, middle[i]), axis=0)).max() or 1.0) for i in gains}
    for i, size in sizes.items():
        middle[i] = size if low[i] < size / 2 < high[i] else middle[i]
    return middle


def _turn(responses: Array) -> float:
    """Return how far the phase turns along some responses, which it does most near a corner frequency."""
    return float(np.abs(np.angle(responses[-1] * responses[0].conj())).max())


class Probe:
    """The calls made so far."""

    def __init__(self, gain: Callable[[Array], Array], ends: Array, middle: Array) -> None:
        low, high = ends
        self.gain, self.low, self.high, self.rng = gain, low, high, np.random.default_rng(0)
        self.middle = middle
        self.reach = np.minimum(NEARBY * np.abs(middle), 0.9 * np.minimum(middle - low, high - middle))
        self.points, self.gains = [middle], [gain(middle)]
        self.far = [(point, gain(point)) for point in self._far_points()]
        self.powers = [self._powers(i) for i in range(len(middle))]

    @property
    def shape(self) -> tuple[int, ...]:
        return max(K.shape for K in [*self.gains, *(K for _, K in self.far)])

    @property
    def straight(self) -> Array:
        return np.array([powers == POWERS[0] for powers in self.powers])

    def _far_points(self) -> Array:
        span = np.abs(self.middle) * FAR
        ends = np.where(np.isfinite([self.low, self.high]), [self.low, self.high], [-span, span])
        ends = ends + NEAR_END * (self.middle - ends)
        sides = self.rng.integers(2, size=(FAR_POINTS // 2, len(span)))
        return cast(Array, ends[np.vstack((sides, 1 - sides)), np.arange(len(span))])

    def _add(self, offsets: Array) -> None:
        self.points.append(self.middle + offsets * self.reach)
        self.gains.append(self.gain(self.points[-1]))

    def _fit(self, powers: Array, varied: Array) -> tuple[Array, int, bool]:
        """Fit these terms to the calls in which only these parameters moved. Return the rank, and whether they fit."""
        ratios = np.array(self.points) / self.middle
        used = np.flatnonzero((ratios[:, ~varied] == 1).all(axis=1))
        if len({self.gains[i].shape for i in used}) > 1:
            return np.zeros(0), len(powers), False
        rows, gains = (ratios[used, None] ** powers).prod(axis=2), np.array([self.gains[i].ravel() for i in used])
        coefficients, _, rank, _ = np.linalg.lstsq(rows, gains, rcond=DEPENDENT)
        sizes = np.abs(gains).max(axis=0)
        fits = bool((np.abs(rows @ coefficients - gains) <= ABSENT * sizes).all())
        return np.where(np.abs(coefficients) > ABSENT * sizes, coefficients, 0.0), int(rank), fits

    def _powers(self, i: int) -> tuple[int, int] | None:
        own, count = np.eye(len(self.middle))[i], 1
        for lowest, highest in POWERS:
            for count in range(count + 1, highest - lowest + 3):  # noqa: B020 - one more call than there are terms
                self._add(own * np.cos(2.4 * count))
            if self._fit(np.outer(range(lowest, highest + 1), own), own > 0)[2]:
                return lowest, highest
        return None

    def formula(self, controls: int) -> Formula | None:
        """Return the formula, if one holds across the ranges."""
        count = len(self.middle)
        terms = np.zeros((1, count))
        for i, powers in enumerate(self.powers):
            if powers is None or len(terms) * (powers[1] - powers[0] + 1) > MOST_TERMS:
                return None
            terms = np.vstack([terms + power * np.eye(count)[i] for power in range(powers[0], powers[1] + 1)])
            varied = np.arange(count) <= i
            for _ in range(len(terms) - self._fit(terms, varied)[1]):
                self._add(varied * self.rng.uniform(-1, 1, count))
            if not len(coefficients := self._fit(terms, varied)[0]):
                return None
            terms = terms[coefficients.any(axis=1) | ~terms.any(axis=1)]
        coefficients = self._fit(terms, np.ones(count, dtype=bool))[0] / (self.middle**terms).prod(axis=1)[:, None]
        coefficients = np.array([float(f"{x:.{DIGITS}e}") for x in coefficients.flat]).reshape(-1, *self.gains[0].shape)
        constant = (np.array(self.gains) == self.gains[0]).all(axis=0)
        found = Formula(
            terms, np.where(constant, self.gains[0] * ~np.asarray(terms.any(axis=1))[:, None, None], coefficients)
        )
        return (
            found if all(K.shape == self.gains[0].shape and alike(found(p), K, controls) for p, K in self.far) else None
        )
