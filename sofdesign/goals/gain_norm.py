"""The size of the gain."""

import math

import numpy as np

from .._base import Array
from ..formulations.affine import Level, Piece, zeros
from ..plant.plant import Plant
from ..solver.affine import Affine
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
    piece = Piece(basis, cost * level.start)
    entries = Affine.of(K.reshape(-1, 1), basis) * (1 / level.start)
    bound = piece.level(level, 1) * (1 / level.start) + (piece.symmetric(1) if cost else zeros(1, 1))
    slopes = bound.dense(len(basis) + 1 + piece.own)
    piece.require(Affine.block([[bound, entries.T], [entries, Affine.of(np.eye(K.size), slopes * np.eye(K.size))]]))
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
        piece, signs = Piece(basis), np.diag(np.repeat([1.0, -1.0], len(self.rows)))
        now, slopes = np.tensordot(self.rows, K, 2) + self.offsets, np.einsum("kij,eij->ke", basis, self.rows)
        piece.require(
            piece.level(level, len(signs)) + Affine.of(signs * np.tile(now, 2), signs * np.tile(slopes, 2)[:, None])
        )
        return piece
