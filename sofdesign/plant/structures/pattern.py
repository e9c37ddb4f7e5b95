"""The structure of a given order, with each entry of K fixed or free."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, real_array
from ..scaling import Units
from .controller import Controller, Structure, entry_sizes, require_room

# The order is raised in at most this many steps.
MOST_LOWER_ORDERS = 6
NO_RANGE = (
    "it limits the absolute value of each entry of K, and is no range (low, high); "
    "for a range, use Tunable, or PID(nonnegative=True)"
)


@dataclass(frozen=True, eq=False)
class Pattern(Structure):
    """NaN marks a free entry of K and a number a fixed one; without `entries` all are free."""

    order: int
    entries: ArrayLike | None

    def _require_room(self, nu: int, ny: int) -> None:
        shape = nu + self.order, ny + self.order
        given, entries = self.entries, math.prod(shape)
        count = entries if given is None else int(np.isnan(as_pattern("structure", given, shape)).sum())
        require_room(count, entries, f"a gain of shape {shape}", "lower order, or use fewer signals")

    def _controller(self, units: Units, dt: float, gain_bound: ArrayLike | None, fastest: float) -> Controller:
        k, given = self.order, self.entries
        sizes = entry_sizes(units, k)
        pattern = np.full(sizes.shape, np.nan) if given is None else as_pattern("structure", given, sizes.shape)
        pattern, limit = limited(pattern, gain_bound)
        free, offset, unconstrained = np.isnan(pattern), np.nan_to_num(pattern), given is None and gain_bound is None
        if dt and unconstrained:  # a slow controller state has its pole near 1, and the search should start there
            offset[:k, :k] = (1 - units.rate) * np.eye(k)
        directions = np.zeros((free.sum(), *free.shape))
        directions[np.arange(len(directions)), *free.nonzero()] = 1
        orders = {round(order) for order in np.linspace(0, k - 1, MOST_LOWER_ORDERS)}
        alike = k and given is None and not np.asarray(gain_bound).ndim  # the options suit a K of any shape
        lower = tuple(Pattern(order, None) for order in sorted(orders) if alike)
        return Controller.of(
            k, offset, directions, limit[free], sizes[free], lower_orders=lower, unconstrained=unconstrained
        )


def shaped(name: str, array: Array, shape: tuple[int, ...]) -> Array:
    """Return `array` in the shape of K; a flat vector will do for a single row or column."""
    if array.ndim < 2 and array.size == math.prod(shape) and 1 in shape:
        return array.reshape(shape)
    if array.shape != shape:
        raise ValueError(
            f"{name} must have the shape of K, {shape}, but has shape {array.shape}; K has a row for each "
            "controller state and control, and a column for each controller state and measurement"
        )
    return array


def as_pattern(name: str, value: object, shape: tuple[int, ...]) -> Array:
    if isinstance(value, np.ndarray | list | tuple) and np.asarray(value, dtype=object).size:
        flat = np.asarray(value, dtype=object).ravel()
        if all(isinstance(entry, bool | np.bool_) for entry in flat):
            raise TypeError(f"{name} is a boolean mask; use NaN for free entries, as in np.where(mask, np.nan, 0)")
    return shaped(name, real_array(name, value, allow_nan=True), shape)


def limited(pattern: Array, gain_bound: ArrayLike | None) -> tuple[Array, Array]:
    """Return the pattern, with entries bounded by 0 fixed, and the bound on each entry."""
    limit = real_array("gain_bound", np.inf if gain_bound is None else gain_bound, allow_inf=True)
    if (limit < 0).any() or not limit.any():
        raise ValueError(f"gain_bound must be positive: {NO_RANGE}")
    if limit.shape == (2,) and math.prod(pattern.shape[-2:]) != 2:
        raise ValueError(f"gain_bound must be a number or have the shape of K, {pattern.shape[-2:]}: {NO_RANGE}")
    if limit.ndim and limit.shape != pattern.shape:
        limit = shaped("gain_bound", limit, pattern.shape[-2:])
    limit = np.broadcast_to(limit, pattern.shape)
    if (np.abs(pattern) > limit).any():
        raise ValueError("structure fixes an entry at a value beyond gain_bound; raise the bound on that entry")
    pattern = np.where(limit == 0, 0.0, pattern)
    if not np.isnan(pattern).any():
        raise ValueError("structure has no free entry; mark the entries to be designed with NaN")
    return pattern, limit
