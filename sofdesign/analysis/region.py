"""Pole regions, and the half-planes and discs that they are made of."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass

import numpy as np

from .._base import Array, real_number


@dataclass(frozen=True)
class Region:
    """Where the closed-loop poles s must lie. A discrete plant's poles z are judged by ``s = log(z) / dt``.

    Parameters
    ----------
    decay : float
        Every pole has ``Re s <= -decay``.
    damping : float
        Every pole has a damping ratio ``-Re s / |s|`` of at least this, from 0 up to but not including 1.
    max_frequency : float, optional
        Every pole has ``|s| <= max_frequency``, in radians per unit of time.

    Examples
    --------
    >>> Region(decay=0.5, damping=0.6).contains([-1 + 1j, -1 + 2j])
    array([ True, False])
    """

    decay: float = 0.0
    damping: float = 0.0
    max_frequency: float | None = None

    def __post_init__(self) -> None:
        for name in ("decay", "damping", "max_frequency"):
            value = getattr(self, name)
            if value is None or (name == "max_frequency" and value == math.inf):
                object.__setattr__(self, name, None if name == "max_frequency" else 0.0)
            elif not 0 <= real_number(name, value) < math.inf:
                raise ValueError(f"{name} must be finite and not negative, not {value}")
            else:
                object.__setattr__(self, name, float(value))
        if self.damping >= 1:
            raise ValueError(f"damping={self.damping} leaves an empty region with no interior; use a value below 1")
        if self.max_frequency is not None and self.max_frequency <= self.decay:
            raise ValueError(
                f"the region is empty: a pole with decay={self.decay} is already faster than "
                f"max_frequency={self.max_frequency}; raise max_frequency or lower decay"
            )

    def contains(self, poles: Array, dt: float = 0) -> Array:
        """Return, for each pole, whether it is stable and lies in the region."""
        poles = np.asarray(poles, dtype=complex)
        inside: Array = np.all([edge.excess(poles) <= 0 for edge in edges(self, dt)], axis=0)
        return inside & (stability_edge(bool(dt)).excess(poles) < 0)


@dataclass(frozen=True)
class HalfPlane:
    """The points with ``Re(turn * s) <= offset``, where |turn| = 1. A real loop's poles obey its mirror image too."""

    offset: float = 0.0
    turn: complex = 1.0

    def excess(self, poles: Array) -> Array:
        """Return how far each pole, or its conjugate, lies outside."""
        excess: Array = self.turn.real * poles.real - self.offset
        return excess + abs(self.turn.imag) * np.abs(poles.imag) if self.turn.imag else excess

    def slope(self, pole: complex) -> complex:
        """Return g such that the excess changes by Re(g d) when the pole moves by d."""
        return complex(self.turn.real, -math.copysign(self.turn.imag, pole.imag))

    def guides(self) -> list[HalfPlane | Disc]:
        """Return the half-planes and discs that stand for this edge in matrix inequalities."""
        return [self]


@dataclass(frozen=True)
class Disc:
    """The points with ``|s - centre| <= offset``."""

    offset: float
    centre: float = 0.0

    def excess(self, poles: Array) -> Array:
        return np.abs(poles - self.centre) - self.offset

    def slope(self, pole: complex) -> complex:
        return cmath.rect(1, -cmath.phase(pole - self.centre))

    def guides(self) -> list[HalfPlane | Disc]:
        return [self]


@dataclass(frozen=True)
class Spiral:
    """The image of a damping sector in the z-plane: ``|z| <= exp(-pitch |arg z|)``.

    It is not convex. Its guides enclose most of it and shrink towards its middle, and the search checks each
    iterate against the true edge.
    """

    pitch: float

    def excess(self, poles: Array) -> Array:
        return np.abs(poles) - np.exp(-self.pitch * np.abs(np.angle(poles)))

    def slope(self, pole: complex) -> complex:
        angle = cmath.phase(pole)
        turning = math.copysign(self.pitch, angle) * math.exp(-self.pitch * abs(angle))
        return cmath.rect(1, -angle) - 1j * turning / pole if pole.imag else cmath.rect(1, -angle)

    def guides(self) -> list[HalfPlane | Disc]:
        turn, left = cmath.rect(1, math.atan(self.pitch)), -math.exp(-self.pitch * math.pi)
        return [HalfPlane(turn.real, turn), Disc((1 - left) / 2, (1 + left) / 2)]


@dataclass(frozen=True)
class LogDisc:
    """The image of a frequency limit in the z-plane, ``|log z| <= radius``. Its guide is a disc inside it."""

    radius: float

    def excess(self, poles: Array) -> Array:
        excess: Array = np.abs(np.log(poles + np.finfo(float).tiny + 0j)) - self.radius
        return excess

    def slope(self, pole: complex) -> complex:
        return cmath.rect(1, -cmath.phase(cmath.log(pole))) / pole if pole else 0j

    def guides(self) -> list[HalfPlane | Disc]:
        radius = min(self.radius, 3.0)  # beyond this the disc only adds points outside the unit circle
        return [Disc(math.sinh(radius), math.cosh(radius))]


Edge = HalfPlane | Disc | Spiral | LogDisc


def stability_edge(discrete: bool) -> HalfPlane | Disc:
    return Disc(1.0) if discrete else HalfPlane()


def edges(region: Region, dt: float) -> list[Edge]:
    """Return the region's edges in the plane of the plant's poles. The first one bounds the decay."""
    found: list[Edge] = [Disc(math.exp(-region.decay * dt)) if dt else HalfPlane(-region.decay)]
    if region.damping:
        angle = math.asin(region.damping)
        found.append(Spiral(math.tan(angle)) if dt else HalfPlane(0.0, cmath.rect(1, angle)))
    if region.max_frequency is not None:
        found.append(LogDisc(region.max_frequency * dt) if dt else Disc(region.max_frequency))
    return found


def abscissa(poles: Array, dt: float) -> float:
    """Measured data has no poles to show, and its abscissa is NaN."""
    return float((np.abs(poles) if dt else poles.real).max()) if len(poles) else math.nan
