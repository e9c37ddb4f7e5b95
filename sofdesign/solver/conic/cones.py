"""Affine constraints ``h + G v in cone``, with the Nesterov-Todd arithmetic that a Newton step needs.

Each cone touches only the variables in its `columns`. A `Frame` is the scaling at one primal-dual pair
(s, z): in it both become the same point, `centre`.
"""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import cast

import numpy as np

from ..._base import Array

# Columns in up to this many contiguous runs are addressed by slices, several times faster than by index arrays.
MOST_RUNS = 3


class Frame(ABC):
    centre: Array

    @abstractmethod
    def schur(self) -> Array:
        """Return this cone's block of the Schur complement."""

    @abstractmethod
    def to_frame(self, ds: Array) -> Array:
        """Scale a primal direction."""

    @abstractmethod
    def to_dual(self, dz: Array) -> Array:
        """Unscale a dual direction."""

    @abstractmethod
    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        """Solve ``centre o d = target e - weight ds o dz`` for d, where o is the cone's product."""

    @abstractmethod
    def spread(self, direction: Array) -> tuple[float, float]:
        """Return the extreme eigenvalues of a scaled direction, relative to the centre."""


class Cone(ABC):
    degree: int
    constant: Array
    identity: Array

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self.index: slice | Array = columns
        self._runs: list[tuple[slice, slice]] = []
        edges = [0, *(np.flatnonzero(np.diff(columns) != 1) + 1), len(columns)]
        if len(columns) and len(edges) <= MOST_RUNS + 1:
            self._runs = [(slice(a, b), slice(columns[a], columns[a] + b - a)) for a, b in pairwise(edges)]
        if len(self._runs) == 1:
            self.index = self._runs[0][1]

    def accumulate(self, H: Array, block: Array) -> None:
        """Add a matrix over this cone's columns to one over all variables."""
        if not self._runs:
            H[self.columns[:, None], self.columns] += block
        for own_rows, rows in self._runs:
            for own_columns, columns in self._runs:
                H[rows, columns] += block[own_rows, own_columns]

    def value(self, v: Array) -> Array:
        return self.constant + self.linear(v)

    @abstractmethod
    def linear(self, v: Array) -> Array:
        """Return G v."""

    @abstractmethod
    def adjoint(self, z: Array) -> Array:
        """Return G' z, on this cone's columns."""

    @abstractmethod
    def rows(self) -> tuple[Array, Array]:
        """Return h and G as a vector and a matrix over this cone's columns."""

    @abstractmethod
    def margin(self, s: Array) -> float:
        """Return the smallest eigenvalue of s."""

    @abstractmethod
    def inverse(self, s: Array) -> Array:
        """Return the dual point that is centred with s at barrier weight 1."""

    @abstractmethod
    def frame(self, s: Array, z: Array) -> Frame:
        """Return the scaling at an interior pair; raise LinAlgError at any other."""


class _VectorCone(Cone):
    def __init__(self, constant: Array, matrix: Array) -> None:
        used = np.flatnonzero(matrix.any(axis=0))
        super().__init__(np.arange(used[0], used[-1] + 1) if len(used) else used)
        self.constant, self.matrix = constant, np.ascontiguousarray(matrix[:, self.index])

    def linear(self, v: Array) -> Array:
        return cast(Array, self.matrix @ v[self.index])

    def adjoint(self, z: Array) -> Array:
        return cast(Array, z @ self.matrix)

    def rows(self) -> tuple[Array, Array]:
        return self.constant, self.matrix


class Orthant(_VectorCone):
    """``constant + matrix @ v >= 0``."""

    def __init__(self, constant: Array, matrix: Array) -> None:
        super().__init__(constant, matrix)
        self.degree, self.identity = len(constant), np.ones(len(constant))
        counts = np.count_nonzero(self.matrix, axis=1)
        self.bounds = np.flatnonzero(counts <= 1)  # these rows add only to the Schur complement's diagonal
        self.general = np.flatnonzero(counts > 1)
        self.bound_squares, self.general_rows = self.matrix[self.bounds] ** 2, self.matrix[self.general]

    def margin(self, s: Array) -> float:
        return float(s.min())

    def inverse(self, s: Array) -> Array:
        return 1 / s

    def frame(self, s: Array, z: Array) -> Frame:
        return _OrthantFrame(self, s, z)


class _OrthantFrame(Frame):
    def __init__(self, cone: Orthant, s: Array, z: Array) -> None:
        self.cone, self.scale, self.centre = cone, np.sqrt(z / s), np.sqrt(z * s)

    def schur(self) -> Array:
        cone = self.cone
        scaled = cone.general_rows * self.scale[cone.general, None]
        block: Array = np.dot(scaled.T, scaled)
        block.ravel()[:: len(block) + 1] += self.scale[cone.bounds] ** 2 @ cone.bound_squares
        return block

    def to_frame(self, ds: Array) -> Array:
        return self.scale * ds

    def to_dual(self, dz: Array) -> Array:
        return self.to_frame(dz)

    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        return (target - weight * ds * dz) / self.centre

    def spread(self, direction: Array) -> tuple[float, float]:
        ratios = direction / self.centre
        return ratios.min(), ratios.max()


def _reflected(x: Array) -> Array:
    result = -x
    result[0] = x[0]
    return result


def _lorentz_norm(x: Array) -> float:
    tail = float(np.linalg.norm(x[1:]))
    if not x[0] > tail:
        raise np.linalg.LinAlgError("the iterate left the second-order cone")
    return math.sqrt((x[0] - tail) * (x[0] + tail))


def _boost(unit: Array, x: Array) -> Array:
    """Apply the symmetric Lorentz transformation that takes the cone's identity to `unit`."""
    inner = unit[1:] @ x[1:]
    result: Array = x + np.multiply.outer(unit, x[0] + inner / (1 + unit[0]))
    result[0] = unit[0] * x[0] + inner
    return result


class Lorentz(_VectorCone):
    """``s[0] >= norm(s[1:])`` for ``s = constant + matrix @ v``."""

    def __init__(self, constant: Array, matrix: Array) -> None:
        super().__init__(constant, matrix)
        self.degree, self.identity = 1, np.eye(1, len(constant))[0]

    def margin(self, s: Array) -> float:
        return float(s[0] - np.linalg.norm(s[1:]))

    def inverse(self, s: Array) -> Array:
        return _reflected(s) / _lorentz_norm(s) ** 2

    def frame(self, s: Array, z: Array) -> Frame:
        return _LorentzFrame(self, s, z)


class _LorentzFrame(Frame):
    def __init__(self, cone: Lorentz, s: Array, z: Array) -> None:
        s_norm, z_norm = _lorentz_norm(s), _lorentz_norm(z)
        self.cone, self.factor, self.size = cone, math.sqrt(z_norm / s_norm), math.sqrt(s_norm * z_norm)
        self.unit = (_reflected(s) / s_norm + z / z_norm) / math.sqrt(2 + 2 * (s @ z) / self.size**2)
        self.centre = self.to_frame(s)

    def schur(self) -> Array:
        scaled = self.to_frame(self.cone.matrix)
        return scaled.T @ scaled

    def to_frame(self, ds: Array) -> Array:
        return self.factor * _boost(self.unit, ds)

    def to_dual(self, dz: Array) -> Array:
        return self.to_frame(dz)

    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        right = -weight * (ds[0] * dz + dz[0] * ds)
        right[0] = target - weight * (ds @ dz)
        head = _reflected(self.centre) @ right / self.size**2
        result: Array = (right - head * self.centre) / self.centre[0]
        result[0] = head
        return result

    def spread(self, direction: Array) -> tuple[float, float]:
        relative = _boost(_reflected(self.centre) / self.size, direction) / self.size
        tail = np.linalg.norm(relative[1:])
        return relative[0] - tail, relative[0] + tail
