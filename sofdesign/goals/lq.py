"""The linear-quadratic cost."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, real_array
from ..plant.plant import Plant
from ..solver.blocks import SYMMETRY_TOLERANCE
from .h2 import H2
from .norm import dense_plants, regulated


class LQ(H2):
    """The square root of the cost ``integral x'Qx + u'Ru``, summed over the unit initial states.

    Parameters
    ----------
    plant : Plant, python-control system, tuple (A, B, C), or a list of them
        It needs no performance channel.
    Q, R : number, vector or matrix
        A number stands for that multiple of I, and a vector for a diagonal.

    Examples
    --------
    >>> import sofdesign as sof
    >>> round(sof.synthesize(sof.LQ(sof.Plant(0, 1, 1), Q=9)).K.item(), 2)  # -sqrt(Q / R)
    -3.0
    """

    def __init__(self, plant: object, Q: ArrayLike = 1.0, R: ArrayLike = 1.0) -> None:
        self._costs = Q, R
        self.plants = list(map(self._prepared, dense_plants("LQ", plant)))

    def _prepared(self, plant: Plant) -> Plant:
        return regulated(plant, _root("Q", self._costs[0], plant.nx), _root("R", self._costs[1], plant.nu))


def _root(name: str, weight: ArrayLike, order: int) -> Array:
    """Return a square root of a semidefinite weight."""
    matrix = real_array(name, weight)
    if matrix.shape in ((), (order,)):
        matrix = matrix * np.eye(order)
    if matrix.shape != (order, order):
        raise ValueError(f"{name} must be a number, {order} diagonal entries or {order} x {order}, not {matrix.shape}")
    values, vectors = np.linalg.eigh(matrix)
    if max(np.abs(matrix - matrix.T).max(), -values[0]) > SYMMETRY_TOLERANCE * np.abs(matrix).max():
        raise ValueError(f"{name} must be symmetric and positive semidefinite")
    root: Array = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return root
