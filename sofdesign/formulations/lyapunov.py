"""The re-centred Lyapunov BMIs: poles in a half-plane, which may be turned, or in a disc."""

import numpy as np

from .._base import Array
from ..analysis.region import Disc, HalfPlane
from ..analysis.spectrum import Schur, smoothed_excess
from ..plant.loop import Loop
from ..solver.affine import Affine
from .affine import Level, Piece, adjoint, real_form, zeros

# Eigenvalues of a Lyapunov matrix below this share of its largest are rounding, and are raised to it.
CONDITION_LIMIT = 1e-15


def centred(loop: Loop, P: Array) -> Loop:
    """Change to the coordinates in which the Lyapunov matrix P is I."""
    values, vectors = np.linalg.eigh((P + adjoint(P)) / 2)
    if not values[-1] > 0:
        raise np.linalg.LinAlgError("the Lyapunov matrix is not positive")
    roots = np.sqrt(np.maximum(values, CONDITION_LIMIT * values[-1]))
    return loop.transformed(roots[:, None] * adjoint(vectors), vectors / roots)


def pole_piece(closed: Loop, basis: Array, guide: HalfPlane | Disc, width: float, level: Level, unit: float) -> Piece:
    """Require the poles' excess over `guide` to be at most the level. `unit` is the expected move of a pole."""
    n, turned = len(closed.A), isinstance(guide, HalfPlane) and bool(guide.turn.imag)
    loop = centred(closed, _certificate(closed.A, guide, width, level.start))
    piece = Piece(basis)
    P, dP = piece.lyapunov(n, hermitian=turned)
    edge, move = (level.start + guide.offset) / unit, piece.level(Level(0.0, level.slope / unit), len(P.constant))
    if isinstance(guide, HalfPlane):
        # (A + dA - a I)* P + P (A + dA - a I) <= 0
        turn = guide.turn if turned else 1.0
        step = piece.step(turn * loop.B / unit, loop.C) - move
        piece.require((P @ real_form(turn * loop.A / unit - edge * np.eye(n)) + step) * -2, dP, step)
        return piece
    # [[r P, (A + dA)' P], [P (A + dA), r P]] >= 0
    step, zero, block = piece.step(loop.B / unit, loop.C), zeros(n, n), Affine.block
    diagonal, corner = P * edge + move, P @ ((loop.A - guide.centre * np.eye(n)) / unit) + step
    F = block([[diagonal, zero], [corner * -2, diagonal]])
    if not level.slope:
        piece.require(F, block([[zero], [dP]]), block([[step, zero]]))
    else:
        piece.require(F, block([[dP, zero], [zero, dP]]), block([[move * -0.5, zero], [step, move * -0.5]]))
    return piece


def _certificate(A: Array, guide: HalfPlane | Disc, width: float, level: float) -> Array:
    """Return a Lyapunov matrix for an edge shifted by at most `level`, well conditioned if there is room."""
    smoothed = smoothed_excess(A, guide, width)
    if smoothed.value <= level + 1e-3 * smoothed.gap:
        return smoothed.certificates()[0]
    identity = np.eye(len(A))
    if isinstance(guide, Disc):
        schur = Schur(A - guide.centre * identity)
    else:
        schur = Schur(guide.turn * A if guide.turn.imag else A)
    P = schur.gramians(level + guide.offset, isinstance(guide, Disc), identity, identity)[0]
    certificate: Array = schur.Z @ P @ adjoint(schur.Z)
    return certificate
