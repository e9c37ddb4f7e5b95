"""A bound on a sensitivity at some frequencies, as QMIs in the controller's parameters alone.

After a step in the controller the closed loop is ``N inv(M)``, where N and ``M = I + X`` are affine in the step. Its
gain is at most g when ``[[M* M, N* / g], [N / g, I]] >= 0`` (Boyd, Hast and Astrom 2016; Karimi and Kammer 2017).
"""

import numpy as np

from .._base import Array
from .affine import Level, Piece, adjoint


def gain_piece(basis: Array, X: Array, N: Array, dN: Array, level: Level, allowance: float) -> Piece:
    """N has a matrix for each frequency, and X and dN have one for each step variable and frequency."""
    piece, (_, rows, m), g = Piece(basis, 0), N.shape, level.start / (1 + allowance)
    for i in range(len(N)):
        M, top = piece.constant(np.eye(m) + 0j), piece.constant(N[i] / g)
        M[1 : len(basis) + 1], top[1 : len(basis) + 1] = X[:, i] + adjoint(X[:, i]), dN[:, i] / g
        squared = piece.level(Level(1.0, 2 * level.slope / level.start), rows)  # the tangent of the level's square
        products = np.pad(adjoint(X[:, None, i]) @ X[None, :, i], ((0, 0), (0, 0), (0, rows), (0, rows)))
        piece.require_quadratic(np.block([[M, adjoint(top)], [top, squared]]), products)
    return piece
