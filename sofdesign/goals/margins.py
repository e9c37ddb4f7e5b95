"""Gain and phase margins. Each is searched as a quantity that is small when the margin is large."""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from .._base import Array
from ..analysis.closed_loop import ClosedLoop
from ..analysis.margins import (
    Crossings,
    balanced,
    balanced_slopes,
    gain_crossings,
    open_loop,
    phase_crossings,
)
from ..analysis.peaks import largest_squares
from ..analysis.suprema import Path, nearest_phase_crossing, unit_gains
from ..plant.plant import Plant
from .channel import Channel, ChannelGoal
from .goal import Bound, Estimate, Site, Specification, checked_number
from .grid import moving_resonances
from .measure import Branches
from .signals import around, processes
from .swept import Swept
from .swept_peak import SweptPeak


class Margins(Specification):
    """The constraint that the loop stays stable when its gain changes by a factor, or its phase by some degrees.

    For one loop these are the classical margins, and the gain may go up or down. For several they are disk margins:
    all the inputs, or all the outputs, may change at once and independently.

    Parameters
    ----------
    process : Process or list of them
    gain : float, optional
        A factor above 1.
    phase : float, optional
        Degrees.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 3, 3, 1]))  # unstable from a gain of 8
    >>> design = sof.synthesize(sof.LoadSensitivity(process, band=(0, 0.1)), sof.Margins(process, gain=4), starts=1)
    >>> round(design.K.item(), 2)
    2.0
    """

    def __init__(self, process: object, *, gain: float | None = None, phase: float | None = None) -> None:
        plants = processes("Margins", process)
        if gain is None and phase is None:
            raise ValueError("Margins needs gain, phase or both, as in Margins(process, gain=2, phase=45)")
        if gain is not None and checked_number("gain", gain) <= 1:
            raise ValueError(f"gain is a factor above 1, not {gain}; for decibels give 10 ** (dB / 20)")
        if phase is not None and checked_number("phase", phase) >= 180:
            raise ValueError(f"phase is in degrees below 180, not {phase}")
        half = math.radians(phase or 0) / 2
        if plants[0].nu == plants[0]._tracked == 1:
            self._bounds = [Bound(GainMargin(plants), 1 / gain)] if gain else []
            self._bounds += [Bound(PhaseMargin(plants), 0.5 / math.sin(half))] if phase else []
        else:
            size = 2 * max((gain - 1) / (gain + 1) if gain else 0, math.tan(half))
            self._bounds = [Bound(DiskMargin(plants, signal), 1 / size) for signal in "dr"]


class _Margin(ChannelGoal):
    _relation = ">="

    def __init__(self, plants: list[Plant], signal: str = "r") -> None:
        self._select(plants, around(plants) if signal == "r" else "d", "e" if signal == "r" else "u")

    @abstractmethod
    def _swept(self, channel: Channel, margin: float) -> Swept: ...

    def _measure(self, site: Site) -> Swept:
        return self._swept(self._channel(site.plant), site.margin)

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        return self._swept(self._channel(plant), 0.0).estimate(K)

    def _details(self) -> list[str]:
        return []


class GainMargin(_Margin):
    def _swept(self, channel: Channel, margin: float) -> Swept:
        return _GainCrossing(channel, margin)

    def _stated(self, value: float) -> float:
        return 1 / value if value else math.inf


class PhaseMargin(_Margin):
    def _swept(self, channel: Channel, margin: float) -> Swept:
        return _PhaseCrossing(channel, margin)

    def _stated(self, value: float) -> float:
        return math.degrees(2 * math.asin(min(0.5 / value, 1))) if value else math.inf


class DiskMargin(_Margin):
    """The largest a such that each signal may be multiplied by any ``(2 + x) / (2 - x)`` with |x| < a."""

    def _swept(self, channel: Channel, margin: float) -> Swept:
        return _Disk(channel, margin)

    def _stated(self, value: float) -> float:
        return 1 / value

    def _details(self) -> list[str]:
        return ["inputs" if self._inputs == ["d"] else "outputs"]


class _Crossing(Swept):
    obstacle = "a classical margin is taken at crossovers, which move with the gain; bound Sensitivity instead"

    @abstractmethod
    def _crossings(self, loop: ClosedLoop, grid: Array) -> tuple[Crossings, Array, Array]:
        """Return the crossings, their values, and X such that each changes by ``Re(X d log(G C))``."""

    def _branches(self, loop: ClosedLoop, ceiling: float) -> Branches:
        grid = self._grid(loop)
        grid = np.union1d(grid, more) if len(more := moving_resonances(loop, grid)) else grid
        crossings, values, slopes = self._crossings(loop, grid)
        if not len(values):
            return Branches.single(0.0, np.zeros_like(loop.K))
        s = 1j * crossings.frequencies
        (reads, drives), slopes = loop.controller_factors(s), slopes[:, None, None] / loop.sides(s)[1]
        gradients = (slopes * reads.mT * drives.mT).real.reshape(len(values), -1)
        return Branches(values, gradients, np.log(crossings.frequencies), float(values.max()))


class _GainCrossing(_Crossing):
    """The inverse of the factor that takes the Nyquist curve through -1."""

    def _crossings(self, loop: ClosedLoop, grid: Array) -> tuple[Crossings, Array, Array]:
        found = phase_crossings(loop, grid)
        logs = np.log(np.abs(found.values))
        values = np.exp(-np.abs(logs))
        return found, values, -np.sign(logs) * values * (1 + 1j * found.slopes.real / found.slopes.imag)

    def _estimate(self, loop: ClosedLoop) -> Estimate:
        lower, upper, frequency = nearest_phase_crossing(loop)
        return Estimate(lower, upper - lower, frequency)


class _PhaseCrossing(_Crossing):
    """The sensitivity where the loop gain is 1."""

    def _crossings(self, loop: ClosedLoop, grid: Array) -> tuple[Crossings, Array, Array]:
        found = gain_crossings(loop, grid)
        halves = np.angle(found.values) / 2
        values = 0.5 / np.cos(halves)
        return found, values, -values * np.tan(halves) / 2 * (1j + found.slopes.imag / found.slopes.real)

    def _estimate(self, loop: ClosedLoop) -> Estimate:
        frequencies = unit_gains(loop)[0]
        values = 0.5 / np.cos(np.angle(open_loop(loop, frequencies)) / 2)
        return Estimate(float(values.max()), 0.0, frequencies[values.argmax()]) if len(values) else Estimate(0.0)


class _Disk(SweptPeak):
    """The peak of S - I / 2 after diagonal scaling, which bounds its structured singular value."""

    obstacle = "a disk margin has a scaling at each frequency; bound Sensitivity and ComplementarySensitivity instead"

    @property
    def _bounded(self) -> Path:
        return super()._bounded._replace(centre=-0.5 if self.path.z[0] else 0.5, scaled=balanced)  # d to u is S - I

    def _squares(self, loop: ClosedLoop, frequencies: Array) -> Array:
        return largest_squares(self._bounded.of(loop, 1j * frequencies))

    def _singular_values(self, T: Array, left: Array, right: Array) -> tuple[Array, Array, Array, Array]:
        values, slopes = balanced_slopes(T - self._bounded.centre * np.eye(T.shape[1]))
        return values, (left.mT @ slopes @ right.mT).real.reshape(len(T), -1), np.arange(len(T)), np.zeros(len(T))
