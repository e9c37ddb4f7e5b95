"""The linear-quadratic cost."""

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, real_array
from ..solver.problem import SYMMETRY_TOLERANCE
from .channel import dense_plants, regulated
from .h2 import H2


class LQ(H2):
    """The square root of the cost ``integral x'Qx + u'Ru``, summed over the unit initial states.

    A number stands for that multiple of I, and a vector for a diagonal. The plant needs no performance channel.
    """

    def __init__(self, plant: object, Q: ArrayLike = 1.0, R: ArrayLike = 1.0) -> None:
        self.plants = [
            regulated(each, _root("Q", Q, each.nx), _root("R", R, each.nu)) for each in dense_plants("LQ", plant)
        ]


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
