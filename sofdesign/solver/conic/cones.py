"""Affine constraints ``h + G v in cone``, with the Nesterov-Todd arithmetic that a Newton step needs.

Each cone touches only the variables in its `columns`. A `Frame` is the scaling at one primal-dual pair
(s, z): in it both become the same point, `centre`.
"""

import copy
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

    def schur(self, cone: "Cone") -> Array:
        """Return the block of the Schur complement for this frame's cone, or for some of its columns."""
        scaled = self.scaled(cone.matrix)
        return cast(Array, scaled.T.dot(scaled))

    @abstractmethod
    def scaled(self, matrix: Array) -> Array:
        """Take the columns of a cone's `matrix` into the frame."""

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
    def ratios(self, direction: Array) -> Array:
        """Return the eigenvalues of a scaled direction, relative to the centre."""

    @abstractmethod
    def raised(self, least: float) -> Array | None:
        """Return z with each eigenvalue of its product with s raised to `least`; None if none is lower."""


class Cone(ABC):
    degree: int
    constant: Array
    identity: Array
    matrix: Array  # G, with a row for each entry of the cone

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self.index: slice | Array = columns
        self._runs: list[tuple[slice, slice]] = []
        edges = [0, *(np.flatnonzero(np.diff(columns) != 1) + 1), len(columns)]
        if len(columns) and len(edges) <= MOST_RUNS + 1:
            self._runs = [(slice(a, b), slice(columns[a], columns[a] + b - a)) for a, b in pairwise(edges)]
        if len(self._runs) == 1:
            self.index = self._runs[0][1]

    def entries(self, values: Array) -> Array:
        """Return a value of the cone, or several along a first axis, in the order of the rows of `matrix`."""
        return values

    def restricted(self, kept: Array) -> "Cone":
        """Return the cone with only the variables that are marked `kept`, numbered among themselves."""
        part, own = copy.copy(self), np.flatnonzero(kept[self.columns])
        contiguous = len(own) and own[-1] - own[0] == len(own) - 1
        part.matrix = self.matrix[:, own[0] : own[-1] + 1] if contiguous else self.matrix.take(own, axis=1)
        Cone.__init__(part, np.cumsum(kept)[self.columns[own]] - 1)
        return part

    def append(self, column: int, coefficient: Array) -> None:
        """Let one more variable, after all the others, enter the constraint."""
        self.matrix = np.c_[self.matrix, self.entries(coefficient)]
        Cone.__init__(self, np.r_[self.columns, column])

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


def adjoint(cones: list[Cone], z: list[Array], size: int) -> Array:
    """Return the sum of G' z over the cones."""
    total = np.zeros(size)
    for cone, dual in zip(cones, z, strict=True):
        total[cone.index] += cone.adjoint(dual)
    return total


class _VectorCone(Cone):
    def __init__(self, constant: Array, matrix: Array, kept: Array | None = None) -> None:
        used = np.flatnonzero(matrix.any(axis=0))
        used = used if kept is None else np.union1d(used, kept)
        super().__init__(np.arange(used[0], used[-1] + 1) if len(used) else used)
        self.constant, self.matrix = constant, np.ascontiguousarray(matrix[:, self.index])

    def linear(self, v: Array) -> Array:
        return self.matrix @ v[self.index]

    def adjoint(self, z: Array) -> Array:
        return z @ self.matrix

    def rows(self) -> tuple[Array, Array]:
        return self.constant, self.matrix


class Orthant(_VectorCone):
    """``constant + matrix @ v >= 0``."""

    def __init__(self, constant: Array, matrix: Array, kept: Array | None = None) -> None:
        super().__init__(constant, matrix, kept)
        self.degree, self.identity = len(constant), np.ones(len(constant))

    def margin(self, s: Array) -> float:
        return float(s.min())

    def inverse(self, s: Array) -> Array:
        return 1 / s

    def frame(self, s: Array, z: Array) -> Frame:
        return _OrthantFrame(s, z)


class _OrthantFrame(Frame):
    def __init__(self, s: Array, z: Array) -> None:
        self.scale, self.centre = np.sqrt(z / s), np.sqrt(z * s)

    def scaled(self, matrix: Array) -> Array:
        return matrix * self.scale[:, None]

    def to_frame(self, ds: Array) -> Array:
        return self.scale * ds

    def to_dual(self, dz: Array) -> Array:
        return self.to_frame(dz)

    def correction(self, ds: Array, dz: Array, target: float, weight: float) -> Array:
        return (target - weight * ds * dz) / self.centre

    def ratios(self, direction: Array) -> Array:
        return cast(Array, direction / self.centre)

    def raised(self, least: float) -> Array | None:
        return self.to_dual(np.maximum(self.centre, least / self.centre)) if self.centre.min() ** 2 < least else None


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
        return _LorentzFrame(s, z)


class _LorentzFrame(Frame):
    def __init__(self, s: Array, z: Array) -> None:
        s_norm, z_norm = _lorentz_norm(s), _lorentz_norm(z)
        self.factor, self.size = math.sqrt(z_norm / s_norm), math.sqrt(s_norm * z_norm)
        self.unit = (_reflected(s) / s_norm + z / z_norm) / math.sqrt(2 + 2 * (s @ z) / self.size**2)
        self.centre = self.to_frame(s)

    def scaled(self, matrix: Array) -> Array:
        return self.to_frame(matrix)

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

    def ratios(self, direction: Array) -> Array:
        relative = _boost(_reflected(self.centre) / self.size, direction) / self.size
        tail = np.linalg.norm(relative[1:])
        return np.array([relative[0] - tail, relative[0] + tail])

    def raised(self, least: float) -> Array | None:
        tail = float(np.linalg.norm(self.centre[1:]))
        values = self.centre[0] + np.array([-tail, tail])
        if values[0] ** 2 >= least:
            return None
        low, high = np.maximum(values, least / values)
        return self.to_dual(np.r_[low + high, (high - low) * self.centre[1:] / (tail or 1.0)] / 2)
