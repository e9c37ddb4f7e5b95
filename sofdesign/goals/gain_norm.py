"""The size of the gain."""

import math

import numpy as np

from .._base import Array
from ..formulations.affine import Level, Piece, adjoint
from ..plant.plant import Plant
from .goal import Estimate, Goal, Site
from .measure import Evaluation, Measure


class GainNorm(Goal):
    """The Frobenius norm of K.

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Plant(1, 1, 1)  # dx/dt = x + u
    >>> round(sof.synthesize(sof.GainNorm(), sof.Abscissa(plant) <= -1).value, 3)
    2.0
    """

    _subject = "gain"

    def _measure(self, site: Site) -> Measure:
        return GainSize()

    def _value(self, plant: Plant, K: Array, poles: Array) -> Estimate:
        return Estimate(GainSize().value(K))


class GainSize(Measure):
    """The Frobenius norm of K."""

    lifts_states = False

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        size = math.sqrt(np.vdot(K, K))
        return size, K / (size or 1.0)

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        return size_piece(K, basis, level)


def size_piece(K: Array, basis: Array, level: Level, cost: float = 0.0) -> Piece:
    """Require the Frobenius norm of the gain to be at most the level; with a cost, pay for any excess instead."""
    piece = Piece(basis, int(cost > 0), cost * level.start)
    entries = (piece.constant(K) + piece.step(np.eye(len(K)), np.eye(K.shape[1]))).reshape(-1, K.size, 1)
    bound = piece.level(level, 1) / level.start + (piece.symmetric(1) if cost else 0)
    piece.require(np.block([[bound, adjoint(entries) / level.start], [entries / level.start, bound * np.eye(K.size)]]))
    return piece


class EntrySize(Measure):
    """The largest ``|<rows[i], K> + offsets[i]|``: bounds on entries that a linear condition ties to others."""

    def __init__(self, rows: Array, offsets: Array) -> None:
        self.rows, self.offsets = rows, offsets

    def _evaluate(self, K: Array, ceiling: float) -> Evaluation:
        entries = np.tensordot(self.rows, K, 2) + self.offsets
        i = np.abs(entries).argmax()
        return float(abs(entries[i])), np.sign(entries[i]) * self.rows[i]

    def piece(self, K: Array, basis: Array, value: float, level: Level, unit: float) -> Piece:
        piece, count = Piece(basis, 0), 2 * len(self.rows)
        affine = piece.constant(np.tensordot(self.rows, K, 2) + self.offsets)
        affine[1 : len(basis) + 1] = np.einsum("kij,eij->ke", basis, self.rows)
        piece.require(piece.level(level, count) + np.hstack((affine, -affine))[:, :, None] * np.eye(count))
        return piece
