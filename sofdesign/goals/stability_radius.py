"""The complex stability radius."""

import numpy as np

from ..plant.plant import Plant
from .goal import Bound, checked_number
from .hinf import Hinf
from .norm import dense_plants, regulated


class StabilityRadius(Hinf):
    """The smallest complex change to the plant's A, in the 2-norm, that destabilises the loop.

    Larger is better, so as an objective its reciprocal is minimised, and a bound reads ``goal >= 0.1``.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant(1, 1, 1)  # dx/dt = x + u
    >>> round(sof.synthesize(sof.GainNorm(), sof.StabilityRadius(plant) >= 0.5).K.item(), 2)
    -1.5
    """

    _relation = ">="

    def __init__(self, plant: object) -> None:
        self.plants = list(map(self._prepared, dense_plants("StabilityRadius", plant)))

    def _prepared(self, plant: Plant) -> Plant:
        return regulated(plant, np.eye(plant.nx), np.zeros((0, plant.nu)))

    def __le__(self, limit: float) -> Bound:
        raise TypeError("a stability radius is bounded from below; write StabilityRadius(plant) >= limit")

    def __ge__(self, limit: float) -> Bound:
        return Bound(self, self.weight / checked_number(f"the bound on {self}", limit))

    def _stated(self, value: float) -> float:
        return 1 / value
