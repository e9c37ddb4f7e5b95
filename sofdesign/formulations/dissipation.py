"""The re-centred dissipation inequality behind the H2 and bounded-real BMIs, in both time domains."""

import math

import numpy as np

from ..plant.loop import Loop
from ..solver.affine import Affine
from .affine import Level, Piece, zeros

# A Lyapunov matrix is built for a norm at least this much, relatively, above the true one, to keep it definite.
LEAST_SLACK = 1e-4


def normalised(closed: Loop, level: Level) -> tuple[Loop, Level]:
    """Scale z so that the level starts at 1."""
    C1, D11, D12 = (M / level.start for M in (closed.C1, closed.D11, closed.D12))
    return closed._replace(C1=C1, D11=D11, D12=D12), Level(1.0, level.slope / level.start)


def dissipation(piece: Piece, loop: Loop, level: Level, P: Affine, dP: Affine, nw: int) -> None:
    """Require that x'Px grows by at most ``level w'w - z'z / level``, over the first `nw` disturbances."""
    n, nz, block = len(loop.A), len(loop.C1), Affine.block
    measured = np.hstack((loop.C, loop.D21[:, :nw]))
    step = piece.step(loop.B, measured)
    dynamics = P @ np.hstack((loop.A, loop.B1[:, :nw])) + step
    output = piece.step(loop.D12, measured) + np.hstack((loop.C1, loop.D11[:, :nw]))
    supply = block([[P if loop.discrete else zeros(n, n), zeros(n, nw)], [zeros(nw, n), piece.level(level, nw)]])
    if loop.discrete:
        F = block(
            [
                [supply, output.T, -dynamics.T],
                [output, piece.level(level, nz), zeros(nz, n)],
                [-dynamics, zeros(n, nz), P],
            ]
        )
        U, V = block([[zeros(n + nw + nz, n)], [dP]]), block([[step, zeros(n, nz + n)]])
    else:
        F = block([[supply - block([[dynamics * 2], [zeros(nw, n + nw)]]), output.T], [output, piece.level(level, nz)]])
        U, V = block([[dP], [zeros(nw + nz, n)]]), block([[step, zeros(n, nz)]])
    piece.require(F, U, V)


def retimed(loop: Loop) -> Loop:
    """In centred coordinates, make the typical dissipation rate the unit of time. This keeps P = I valid."""
    if loop.discrete:
        return loop
    rates = np.abs(np.linalg.eigvalsh(loop.A + loop.A.T))
    rate = math.exp(np.log(np.maximum(rates, 1e-8 * rates.max())).mean())
    root = math.sqrt(rate)
    return loop._replace(A=loop.A / rate, B=loop.B / root, C=loop.C / root, B1=loop.B1 / root, C1=loop.C1 / root)
