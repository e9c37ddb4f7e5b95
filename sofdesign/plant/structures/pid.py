"""The PID structure."""

import math
import numbers
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array
from ..plant import Plant
from ..scaling import Units
from .controller import Controller, Structure
from .pattern import as_pattern, limited

# The default derivative filter is this many times faster than the plant's typical pole.
FILTER_SPEED = 100.0


@dataclass(frozen=True, eq=False)
class PID(Structure):
    """The structure ``u = (Kp + Ki / s + Kd s / (Tf s + 1)) y``, with matrix gains for a MIMO plant.

    The law is u = +K y, so negative feedback has negative gains. In discrete time 1 / s is ``dt / (z - 1)``,
    and the s of the derivative term is ``(z - 1) / (z dt)``.

    Parameters
    ----------
    Tf : float, optional
        The derivative filter's time constant. By default it is a hundredth of the plant's typical time scale,
        or slower if the region limits the frequency.
    Kp, Ki, Kd : number or (nu, ny) array, optional
        NaN marks a free entry and a number a fixed one; by default all are free. ``PID(Kd=0)`` is a PI controller.
    """

    Tf: float | None = None
    Kp: ArrayLike = math.nan
    Ki: ArrayLike = math.nan
    Kd: ArrayLike = math.nan

    def __post_init__(self) -> None:
        if self.Tf is not None and not (isinstance(self.Tf, numbers.Real) and 0 < self.Tf < math.inf):
            raise ValueError(f"Tf must be a positive time constant, not {self.Tf!r}")

    def _stacked(self) -> Array:
        return np.array([self.Kp, self.Ki, self.Kd], dtype=float)

    def _matrices(self, shape: tuple[int, ...]) -> Array:
        """Return Kp, Ki and Kd as matrices, stacked; a number stands for every entry."""
        given = {"Kp": self.Kp, "Ki": self.Ki, "Kd": self.Kd}
        return np.array([as_pattern(name, v if np.ndim(v) else np.full(shape, v), shape) for name, v in given.items()])

    def _gain(self, name: str, plant: Plant) -> Array:
        """Return K for a PID with all its gains."""
        gains = self._matrices((plant.nu, plant.ny))
        if np.isnan(gains).any() or (self.Tf is None and gains[2].any()):
            raise ValueError(f"{name} as a PID needs Kp, Ki and Kd, and Tf unless Kd is 0")
        if not gains.any():
            return np.zeros(gains.shape[1:])
        own = PID(self.Tf, *np.where(gains == 0, 0, np.nan))._plain(plant, None)
        K: Array = own.offset + np.tensordot(gains[gains != 0], own.directions, 1)
        return K

    def _controller(self, units: Units, dt: float, gain_bound: ArrayLike | None, fastest: float) -> Controller:
        sizes = np.outer(units.controls, 1 / units.measurements)
        rate = units.rate / (dt or 1)
        Tf = 1 / min(FILTER_SPEED * rate, fastest / 2) if self.Tf is None else float(self.Tf)
        pattern, limit = limited(self._matrices(sizes.shape), gain_bound)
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
        offset, own = realise(*np.nan_to_num(pattern)), PID(Tf, *pattern)
        return _PIDMap.of(order, offset, directions, limit[free], sizes[free], pid=own, default_filter=self.Tf is None)


@dataclass(frozen=True, eq=False, kw_only=True)
class _PIDMap(Controller):
    pid: PID
    default_filter: bool

    has_free_states = False
    richer = "a general controller in place of the PID"

    @property
    def names(self) -> list[str]:
        free = np.isnan(self.pid._stacked())
        return [f"K{'pid'[term]}" + f"[{i}, {j}]" * (free[0].size > 1) for term, i, j in np.argwhere(free)]

    def caveat(self) -> tuple[str, str] | None:
        """A PID whose Ki loses rank has fewer states, and Tf may be ours."""
        assumed = [f"Tf={self.pid.Tf:.4g}"] if self.default_filter and np.any(self.pid.Kd) else []
        assumed += ["its integrators"] if np.any(self.pid.Ki) else []
        remedy = "Try another Tf, fewer entries in Ki, PID(Ki=0), or a general order."
        return (f"the PID has {' and '.join(assumed)}", remedy) if assumed else None

    def require_stable_states(self) -> None:
        if np.any(self.pid.Ki):
            raise ValueError("StableController cannot hold for a PID, whose integrator is not stable; use PID(Ki=0)")

    def admits(self, K: Array, tuned: Structure | None) -> bool:
        """K may be in other state coordinates."""
        if K.shape != self.offset.shape or not isinstance(tuned, PID):
            return False
        given, pattern = tuned._stacked(), self.pid._stacked()
        own = self.offset + np.tensordot(given[np.isnan(pattern)], self.directions, 1)
        k, points = self.order, 2j * 100.0 ** np.arange(-2, 3)[:, None, None]
        one, other = (
            M[k:, k:] + M[k:, :k] @ np.linalg.inv(points * np.eye(k) - M[:k, :k]) @ M[:k, k:] for M in (K, own)
        )
        return np.allclose(one, other, rtol=1e-6, atol=0) and self._fits(given, pattern)

    def tuned(self, theta: Array) -> PID:
        gains = self.pid._stacked()
        gains[np.isnan(gains)] = self.parameters(theta)
        return PID(self.pid.Tf, *gains)

    def theta_for(self, tuned: object) -> Array | None:
        if not isinstance(tuned, PID):
            return None
        free = np.isnan(self.pid._stacked())
        return self._nearest(np.nan_to_num(tuned._matrices(free.shape[1:])[free]))
