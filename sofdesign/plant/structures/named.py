"""The map from named parameters to K, each within a range of its own."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
import scipy

from ..._base import Array
from ..scaling import Units
from .controller import LINEAR_TOLERANCE, Caveat, Controller, entry_sizes, transfer
from .curves import Curve, Formula

# A positive parameter that K is not affine in is searched by its logarithm, if its range is wider than this ratio.
WIDE = 10.0
# At an open end, starts reach this many decades from a parameter's natural unit; and its logarithm that many.
OPEN_DECADES, MOST_DECADES = 2.5, 12.0
# Their sizes scatter by this share of the decades, and that share of them is drawn evenly instead.
SCATTER, EVEN = 0.35, 0.4
# A controller is fitted at these multiples of the loop's speed, from that many starts.
FIT_SPEEDS, FIT_STARTS = np.geomspace(1e-2, 1e2, 25) * np.exp(1.4j), 4


@dataclass(frozen=True, eq=False, kw_only=True)
class NamedMap(Controller):
    """Here p holds the logarithms of some of the user's values. `frame` rescales the controller's states."""

    curve: Curve
    labels: list[str]
    logs: Array
    ends: Array
    middle: Array  # typical values
    frame: Array
    units: Units
    dt: float

    has_free_states = False
    richer = "wider ranges or more parameters"

    @classmethod
    def on(
        cls, curve: Curve, labels: list[str], ends: Array, middle: Array, units: Units, dt: float, **fields: Any
    ) -> Self:
        low, high = ends
        affine = isinstance(curve, Formula) and curve.affine
        logs = np.zeros(len(middle), dtype=bool) if affine else (low >= 0) & (high > WIDE * low) & ~curve.straight
        K, slopes = curve(middle), curve.slopes(middle, np.abs(middle))
        order = len(K) - len(units.controls)
        sizes = np.where(logs, 1.0, np.minimum(_natural_sizes(K, slopes, middle, units, dt), high - low))
        reach = MOST_DECADES * np.log(10)
        centre = np.log(np.where(logs, middle, 1))
        logarithms = np.clip(_logarithms(ends), centre - reach, centre + reach)
        origin, frame = np.where(logs, centre, np.clip(0, low, high)), _frame(K, order, units, dt)
        fields |= {
            "curve": curve,
            "labels": labels,
            "logs": logs,
            "ends": ends,
            "frame": frame,
            "units": units,
            "middle": middle,
        }
        fields |= {"offset": (curve(0 * middle) if affine else K) * frame, "directions": slopes * frame, "dt": dt}
        fields |= dict(zip(("low", "high"), np.where(logs, logarithms, ends), strict=True))
        return cls(order, origin=origin, span=np.diag(sizes), independent=np.arange(len(middle)), **fields)

    @property
    def affine(self) -> bool:
        return isinstance(self.curve, Formula) and self.curve.affine

    @property
    def bent(self) -> bool:
        return not (isinstance(self.curve, Formula) and self.curve.straight.all())

    @property
    def names(self) -> list[str]:
        return self.labels

    def sizes(self, units: Units, dt: float) -> Array:
        return np.ones(len(self.labels))  # the ranges, and not the scales, spread its starts

    def values(self, theta: Array) -> Array:
        """Return the user's free parameters."""
        p = self.parameters(theta)
        return np.clip(np.where(self.logs, np.exp(p * self.logs), p), *self.ends)

    def theta_at(self, values: Array) -> Array:
        values = np.clip(values, *self.ends)
        return self.nearest(np.where(self.logs, _logarithms(values), values))

    @cached_property
    def centre(self) -> Array:
        return self.loop_gain(np.zeros(self.size))

    def loop_gain(self, theta: Array) -> Array:
        return self.curve(self.values(theta)) * self.frame

    def gain(self, theta: Array) -> Array:
        return self.loop_gain(theta)

    def slopes(self, theta: Array) -> Array:
        if self.affine:
            return self.basis
        values = self.values(theta)
        slopes = self.curve.slopes(values, np.abs(self.span).max(axis=1)) * self.frame
        return np.tensordot(self.span.T * np.where(self.logs, values, 1), slopes, 1)

    def disturbed(self, theta: Array, factors: Array) -> Array:
        return self.theta_at(self.values(theta) * factors)

    def coordinates(self, K: Array) -> Array:
        directions = self.directions.reshape(len(self.limit), -1)
        sizes = np.abs(directions).max(axis=1)
        return cast(Array, np.linalg.lstsq(directions.T / sizes, (K - self.offset).ravel())[0] / sizes)

    def theta_of(self, p: Array) -> Array:
        return self.theta_at(p)

    def drawn(self, rng: np.random.Generator) -> Array:
        """Cover each range, evenly or over its decades. The sizes go together, since small gains are the safe ones."""
        (low, high), count, logs = self.box, self.size, self.logs[self.independent]
        shares = np.clip(
            rng.random() + rng.uniform(-SCATTER, SCATTER, count), 0, rng.uniform(1 - SCATTER / 10, 1, count)
        )
        ends = np.where((low == 0) | ((high > 0) & (rng.random(count) < 0.5)), high, low)
        top = np.where(np.isfinite(ends), np.abs(ends), 10**OPEN_DECADES)
        decades = np.sign(ends) * top * (np.minimum(top, 1) * 10**-OPEN_DECADES / top) ** (1 - shares)
        reach, own = np.log(10) * OPEN_DECADES, self.ends[:, self.independent]
        opened = np.isinf(own) | (logs & (own == 0))
        even = rng.uniform(*np.where(opened, np.clip(self.box, -reach, reach), self.box))
        return np.asarray(np.where(logs | (~opened.any(axis=0) & (rng.random(count) < EVEN)), even, decades))

    def theta(self, K: Array) -> Array:
        """Fit the parameters to a controller's frequency response."""
        points, rng = bool(self.dt) + self.units.rate * FIT_SPEEDS, np.random.default_rng(0)
        wanted = transfer(K, len(K) - len(self.units.controls), points) / entry_sizes(self.units, 0)
        sizes = np.abs(wanted).max(axis=(1, 2), keepdims=True) + np.finfo(float).eps

        def misfit(theta: Array) -> Array:
            found = transfer(self.loop_gain(theta), self.order, points) / entry_sizes(self.units, 0)
            return np.asarray(np.nan_to_num(((found - wanted) / sizes).ravel().view(float), nan=1e6))

        starts = (self.drawn(rng) for _ in range(FIT_STARTS))
        fits = [scipy.optimize.least_squares(misfit, start, bounds=self.box, max_nfev=50) for start in starts]
        return cast(Array, min(fits, key=lambda fit: fit.cost).x)

    def restricted(self, left: Array, right: Array, target: Array) -> Controller | None:
        if self.affine:
            return super().restricted(left, right, target)
        K = self.loop_gain(self.drawn(np.random.default_rng(0)))
        terms = np.abs(left) @ np.abs(K) @ np.abs(right)
        return self if (np.abs(left @ K @ right - target) <= LINEAR_TOLERANCE * terms).all() else None

    def caveat(self, allowed: Callable[[Array], bool]) -> Caveat | None:
        """At special values a pole may cancel or vanish, and that matters unless it is allowed."""
        k, caveat = self.order, Caveat("the controller keeps all its states", f"Try {self.richer}.", False)
        if not self.affine or self.directions[:, :k, :k].any():
            return caveat
        poles, left, right = scipy.linalg.eig(self.offset[:k, :k], left=True) if k else (np.zeros(0),) * 3
        if len(bad := [i for i in range(k) if not allowed(poles[[i]])]) != 1:
            return caveat if bad else None
        # The one such pole goes only where its residue does. That is settled if it is a multiple of one parameter.
        matrices = np.concatenate((self.offset[None], self.directions))
        for side, other in itertools.permutations(
            (matrices[:, k:, :k] @ right[:, bad[0]], left[:, bad[0]].conj() @ matrices[:, :k, k:])
        ):
            used = np.flatnonzero((np.abs(side) > LINEAR_TOLERANCE * np.abs(side).max()).any(axis=1))
            if len(used) == 1 and not other[1:].any():
                vanishes = used[0] and self.low[used[0] - 1] <= 0 <= self.high[used[0] - 1]
                return caveat._replace(settled_by_simpler=len(self.simpler()) == 1) if vanishes else None
        return caveat


def _logarithms(values: Array) -> Array:
    return np.log(np.maximum(values, np.finfo(float).tiny))


def at_speed(K: Array, units: Units, dt: float) -> Array:
    """Return the controller's response at the loop's speed, in natural units."""
    point = bool(dt) + units.rate * np.exp([1.2j])
    return cast(Array, transfer(K, len(K) - len(units.controls), point)[0] / entry_sizes(units, 0))


def _natural_sizes(K: Array, slopes: Array, middle: Array, units: Units, dt: float) -> Array:
    """Return the change in each parameter that changes the loop gain by about 1, at the loop's speed."""
    steps, own = 1e-6 * np.abs(middle), at_speed(K, units, dt)
    effects = np.array(
        [np.abs(at_speed(K + a * slope, units, dt) - own).max() for a, slope in zip(steps, slopes, strict=True)]
    )
    return np.asarray(np.divide(steps, effects, out=np.abs(middle), where=effects > 0))


def _frame(K: Array, order: int, units: Units, dt: float) -> Array:
    """Return the factors, powers of two, that balance the controller's states against each other and its signals."""
    sizes = np.abs(K - np.pad(bool(dt) * np.eye(order), ((0, len(K) - order), (0, K.shape[1] - order)))) / entry_sizes(
        units, order
    )
    lumped = np.add.reduceat(np.add.reduceat(sizes, np.arange(order + 1), axis=0), np.arange(order + 1), axis=1)
    scale = scipy.linalg.matrix_balance(lumped, permute=False, separate=True)[1][0]
    scale = scale[:-1] / scale[-1]
    return np.outer(np.r_[1 / scale, np.ones(len(K) - order)], np.r_[scale, np.ones(K.shape[1] - order)])
