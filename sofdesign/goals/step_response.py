"""A specification of the response to a step in the setpoint."""

from __future__ import annotations

import numpy as np

from .._base import Array, real_number
from ..analysis.curve import Curve
from ..plant.plant import Plant
from .goal import Estimate, Site, Specification, checked_number
from .peak_response import Peak, PeakResponse
from .signals import Group, modelled, processes
from .transient import Transient

SETTLED = 0.02
# A response tends to its setpoint, so an overshoot of exactly 0 could not be told from rounding.
LEAST_OVERSHOOT = 1e-4


class StepResponse(Specification):
    """The constraint on the response to a unit step in a setpoint. With several, each output answers to its own.

    Parameters
    ----------
    process : Process or list of them
    overshoot : float, optional
        The most that y may pass the setpoint, as a fraction; 0 stands for 0.0001.
    settling_time : float, optional
        From this time on, y stays within 2 % of the setpoint.
    peak_control : float, optional
        The largest absolute value of any control.

    Examples
    --------
    >>> import control, sofdesign as sof
    >>> process = sof.Process(control.tf(1, [1, 2, 0]))
    >>> design = sof.synthesize(sof.LoadSensitivity(process), sof.StepResponse(process, overshoot=0.05), starts=1)
    >>> round(sof.verify(design).overshoot, 3)
    0.05
    """

    def __init__(
        self,
        process: object,
        *,
        overshoot: float | None = None,
        settling_time: float | None = None,
        peak_control: float | None = None,
    ) -> None:
        plants, self._bounds = modelled("StepResponse", processes("StepResponse", process)), []
        if overshoot is not None:
            if not 0 <= real_number("overshoot", overshoot) < 1:
                raise ValueError(f"overshoot is a fraction from 0 up to 1, not {overshoot}; for 5 % give 0.05")
            self._bounds.append(Overshoot(plants) <= max(overshoot, LEAST_OVERSHOOT))
        if settling_time is not None:
            self._bounds.append(SettlingError(plants, checked_number("settling_time", settling_time)) <= SETTLED)
        if peak_control is not None:
            limit = checked_number("peak_control", peak_control)
            self._bounds.append(PeakResponse(plants, inputs=Group("r"), outputs=Group("u")) <= limit)
        if not self._bounds:
            raise ValueError("StepResponse needs overshoot, settling_time or peak_control")


class SettlingError(PeakResponse):
    """The largest error of each output after a step in its own setpoint."""

    def __init__(self, plants: list[Plant], after: float = 0) -> None:
        super().__init__(plants, inputs=Group("r"), outputs=Group("e"), after=after)

    def _transient(self, site: Site) -> Transient:
        return _OwnError(self, site)

    def _curve(self, plant: Plant, K: Array) -> Curve:
        curve, names = super()._curve(plant, K), plant.labels("z")[plant._tracked :]
        return curve._replace(lines=[(names[i], 1 - e) for i, (_, e) in enumerate(curve.lines)], origin=1.0)

    def _details(self) -> list[str]:
        return [f"after={self._after:g}"] * bool(self._after)


class Overshoot(SettlingError):
    def _transient(self, site: Site) -> Transient:
        return _Beyond(self, site)

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        found = super()._value(plant, K, poles)
        return found._replace(value=max(found.value, 0.0))

    def _curve(self, plant: Plant, K: Array) -> Curve:
        return super()._curve(plant, K)._replace(sides=(1,))


class _OwnError(Peak):
    def __init__(self, goal: SettlingError, site: Site) -> None:
        super().__init__(goal, site)
        self.counted = np.diag(np.arange(site.plant._tracked) < site.plant.nu)  # only so many can be held at setpoints


class _Beyond(_OwnError):
    def _heights(self, values: Array) -> tuple[Array, Array]:
        return -values, -np.ones_like(values)
