"""A bound on a sensitivity at some frequencies, as QMIs in the controller's parameters alone.

After a step in the controller the closed loop is ``N inv(M)``, where N and ``M = I + X`` are affine in the step. Its
gain is at most g when ``[[M* M, N* / g], [N / g, I]] >= 0`` (Boyd, Hast and Astrom 2016; Karimi and Kammer 2017).
"""

import numpy as np

from .._base import Array
from ..solver.affine import Affine
from ..solver.blocks import Parts
from .affine import Level, Piece, adjoint, real_form


def gain_piece(basis: Array, X: Array, N: Array, dN: Array, level: Level, allowance: float) -> Piece:
    """N has a matrix for each frequency, and X and dN have one for each step variable and frequency."""
    piece, (count, rows, m), g, k = Piece(basis), N.shape, level.start / (1 + allowance), len(basis)
    half = np.zeros((count, k + 2, m + rows, m + rows), complex)  # the constant, the steps and the level
    half[:, 0], half[:, 0, m:, :m] = np.eye(m + rows) / 2, N / g
    half[:, 1:-1, :m, :m], half[:, 1:-1, m:, :m] = X.swapaxes(0, 1), dN.swapaxes(0, 1) / g
    half[:, -1, m:, m:] = level.slope / level.start * np.eye(rows)  # the tangent of the level's square
    products = np.zeros((count, k, k, m + rows, m + rows), complex)
    products[..., :m, :m] = np.moveaxis(adjoint(X[:, None]) @ X[None], 2, 0)
    for F, square in zip(real_form(half + adjoint(half)), real_form((products + adjoint(products)) / 2), strict=True):
        quadratic = Affine.of(0 * F[0], square.reshape(k * k, *F[0].shape))
        piece.inequalities.append(Parts(Affine.of(F[0], F[1:]), quadratic, k))
    return piece
