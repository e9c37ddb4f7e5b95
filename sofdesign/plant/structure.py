"""Check the user's structure options, and build the controller map for them."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..solver.common import Array, real_array, require_memory
from .controller import PID, Controller
from .plant import Plant
from .realisation import state_space
from .scaling import Units

# The default derivative filter is this many times faster than the plant's typical pole.
FILTER_SPEED = 100.0


def controller(
    units: Units, dt: float, order: object, structure: object, gain_bound: ArrayLike | None, fastest: float = math.inf
) -> Controller:
    """Check the user's structure options against the plant, and build the map. No pole may pass `fastest`."""
    if isinstance(order, bool) or not isinstance(order, numbers.Integral):
        raise TypeError(f"order must be a whole number of controller states, not {order!r}")
    if order < 0:
        raise ValueError(f"order must be 0 for a static gain, or more, not {order}")
    if isinstance(structure, PID):
        if order:
            raise ValueError("order cannot be combined with a PID structure, which sets its own; leave order out")
        return _pid(structure, units, dt, gain_bound, fastest)
    k = int(order)
    sizes = np.outer(np.r_[np.full(k, units.rate), units.controls], 1 / np.r_[np.ones(k), units.measurements])
    require_memory(3 * sizes.size**2, f"a gain of shape {sizes.shape}", "lower order, or use fewer signals")
    pattern = np.full(sizes.shape, np.nan) if structure is None else _pattern("structure", structure, sizes.shape)
    pattern, limit = _limited(pattern, gain_bound)
    free = np.isnan(pattern)
    directions = np.eye(free.size)[free.ravel()].reshape(-1, *free.shape)
    return _unrestricted(k, np.nan_to_num(pattern), directions, limit[free], sizes[free])


def _unrestricted(order: int, offset: Array, directions: Array, limit: Array, sizes: Array) -> Controller:
    return Controller(order, offset, directions, limit, np.zeros(len(sizes)), np.diag(sizes), np.arange(len(sizes)))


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


def _pattern(name: str, value: object, shape: tuple[int, ...]) -> Array:
    if isinstance(value, np.ndarray | list | tuple) and np.asarray(value, dtype=object).size:
        flat = np.asarray(value, dtype=object).ravel()
        if all(isinstance(entry, bool | np.bool_) for entry in flat):
            raise TypeError(f"{name} is a boolean mask; use NaN for free entries, as in np.where(mask, np.nan, 0)")
    return shaped(name, real_array(name, value, allow_nan=True), shape)


def _limited(pattern: Array, gain_bound: ArrayLike | None) -> tuple[Array, Array]:
    """Return the pattern, with entries bounded by 0 fixed, and the bound on each entry."""
    limit = real_array("gain_bound", np.inf if gain_bound is None else gain_bound, allow_inf=True)
    if (limit < 0).any() or not limit.any():
        raise ValueError("gain_bound must be positive: it limits the absolute value of each entry of K")
    if limit.ndim and limit.shape != pattern.shape:
        limit = shaped("gain_bound", limit, pattern.shape[-2:])
    limit = np.broadcast_to(limit, pattern.shape)
    if (np.abs(pattern) > limit).any():
        raise ValueError("structure fixes an entry at a value beyond gain_bound; raise the bound on that entry")
    pattern = np.where(limit == 0, 0.0, pattern)
    if not np.isnan(pattern).any():
        raise ValueError("structure has no free entry; mark the entries to be designed with NaN")
    return pattern, limit


def _pid(pid: PID, units: Units, dt: float, gain_bound: ArrayLike | None, fastest: float) -> Controller:
    sizes = np.outer(units.controls, 1 / units.measurements)
    rate = units.rate / (dt or 1)
    Tf = 1 / min(FILTER_SPEED * rate, fastest / 2) if pid.Tf is None else float(pid.Tf)
    pattern, limit = _limited(pid_gains(pid, sizes.shape), gain_bound)
    free, used = np.isnan(pattern), pattern != 0
    # An integrator that no gain reads, or that repeats another, would be a fixed mode on the stability boundary.
    # So each term gets states on whichever side of it has fewer signals in use.
    sides = [(term.any(axis=1), term.any(axis=0)) for term in used[1:]]
    pole, lag = (Tf / (Tf + dt), dt / (Tf + dt)) if dt else (-1 / Tf, 1 / Tf)
    high_gain = 1 / (Tf + dt)

    def realise(Kp: Array, Ki: Array, Kd: Array) -> Array:
        poles, inputs, outputs = [], [], []
        for gain, (rows, columns), a, b in zip(
            (Ki, -high_gain * Kd), sides, (bool(dt), pole), (dt or 1, lag), strict=True
        ):
            if rows.sum() < columns.sum():
                inputs.append(b * gain[rows] / units.controls[rows, None])
                outputs.append(np.diag(units.controls)[:, rows])
            else:
                speed = rate if gain is Ki else 1.0
                inputs.append(b * speed * np.diag(1 / units.measurements)[columns])
                outputs.append((gain * units.measurements / speed)[:, columns])
            poles += [float(a)] * len(inputs[-1])
        return np.block([[np.diag(poles), np.vstack(inputs)], [np.hstack(outputs), Kp + high_gain * Kd]])

    zero = realise(*np.zeros(pattern.shape))
    directions = np.array([realise(*e.reshape(pattern.shape)) - zero for e in np.eye(free.size)[free.ravel()]])
    sizes = sizes * np.array([1, rate, 1 / rate])[:, None, None]
    order = len(zero) - len(units.controls)
    plain = _unrestricted(order, realise(*np.nan_to_num(pattern)), directions, limit[free], sizes[free])
    return replace(plain, pid=PID(Tf, *pattern))


def pid_gains(pid: PID, shape: tuple[int, ...]) -> Array:
    """Return Kp, Ki and Kd as matrices, stacked; a number stands for every entry."""
    given = {name: getattr(pid, name) for name in ("Kp", "Ki", "Kd")}
    return np.array([_pattern(name, np.full(shape, v) if np.ndim(v) == 0 else v, shape) for name, v in given.items()])


def in_users_units(plant: Plant, order: object, structure: object, gain_bound: ArrayLike | None) -> Controller:
    """Return the map without scaling, which only a search needs."""
    return controller(
        Units(np.ones(0), np.ones(plant.nu), np.ones(plant.ny), 1.0), plant.dt, order, structure, gain_bound
    )


def as_gain(name: str, given: Any, plant: Plant) -> Array:
    """Return ``[[Ac, Bc], [Cc, Dc]]`` for an array, a python-control controller, or a PID with all its gains."""
    if isinstance(given, PID):
        gains = pid_gains(given, (plant.nu, plant.ny))
        if np.isnan(gains).any() or (given.Tf is None and gains[2].any()):
            raise ValueError(f"{name} as a PID needs Kp, Ki and Kd, and Tf unless Kd is 0")
        if not gains.any():
            return np.zeros(gains.shape[1:])
        pid = in_users_units(plant, 0, PID(given.Tf, *np.where(gains == 0, 0, np.nan)), None)
        given = pid.offset + np.tensordot(gains[gains != 0], pid.directions, 1)
    elif hasattr(given, "input_labels"):
        dt = given.dt
        if dt is not None and (bool(dt) != bool(plant.dt) or (dt is not True and plant.dt not in (True, dt))):
            raise ValueError(f"{name} has sample time dt={dt}, but the plant has dt={plant.dt}; sample them alike")
        A, B, C, D = state_space(given)
        given = np.block([[A, B], [C, shaped(name, D, (plant.nu, plant.ny))]])
    gain = real_array(name, given)
    order = max(len(gain) - plant.nu, 0) if gain.ndim == 2 else 0
    order = order if gain.shape[-1:] == (plant.ny + order,) else 0
    return shaped(name, gain, (plant.nu + order, plant.ny + order))
