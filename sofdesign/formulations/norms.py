"""The re-centred H2 and bounded-real BMIs, in both time domains, and the convex bounds on a gain's size."""

from __future__ import annotations

import math

import numpy as np
import scipy.linalg

from ..analysis.hinf import System, peak
from ..analysis.measures import performance
from ..analysis.spectrum import Schur, eigenvalues
from ..plant.loop import Loop
from ..solver.common import Array
from .affine import Level, Piece, adjoint, triangular
from .lyapunov import centred

# A Lyapunov matrix is built for a norm at least this much, relatively, above the true one, to keep it definite.
LEAST_SLACK = 1e-4


def _normalised(closed: Loop, level: Level) -> tuple[Loop, Level]:
    """Scale z so that the level starts at 1."""
    C1, D11, D12 = (M / level.start for M in (closed.C1, closed.D11, closed.D12))
    return closed._replace(C1=C1, D11=D11, D12=D12), Level(1.0, level.slope / level.start)


def _dissipation(piece: Piece, loop: Loop, level: Level, P: Array, dP: Array, nw: int) -> None:
    """Require that x'Px grows by at most ``level w'w - z'z / level``, over the first `nw` disturbances."""
    n, nz, zeros = len(loop.A), len(loop.C1), piece.zeros
    measured = np.hstack((loop.C, loop.D21[:, :nw]))
    step = piece.step(loop.B, measured)
    dynamics = P @ np.hstack((loop.A, loop.B1[:, :nw])) + step
    output = piece.constant(np.hstack((loop.C1, loop.D11[:, :nw]))) + piece.step(loop.D12, measured)
    supply = np.block([[P if loop.discrete else zeros(n, n), zeros(n, nw)], [zeros(nw, n), piece.level(level, nw)]])
    if loop.discrete:
        F = np.block(
            [
                [supply, adjoint(output), -adjoint(dynamics)],
                [output, piece.level(level, nz), zeros(nz, n)],
                [-dynamics, zeros(n, nz), P],
            ]
        )
        U, V = np.block([[zeros(n + nw + nz, n)], [dP]]), np.block([[step, zeros(n, nz + n)]])
    else:
        half = np.block([[dynamics], [zeros(nw, n + nw)]])
        F = np.block([[supply - half - adjoint(half), adjoint(output)], [output, piece.level(level, nz)]])
        U, V = np.block([[dP], [zeros(nw + nz, n)]]), np.block([[step, zeros(n, nz)]])
    piece.require(F, U, V)


def _retimed(loop: Loop) -> Loop:
    """In centred coordinates, make the typical dissipation rate the unit of time. This keeps P = I valid."""
    if loop.discrete:
        return loop
    rates = np.abs(np.linalg.eigvalsh(loop.A + loop.A.T))
    rate = math.exp(np.log(np.maximum(rates, 1e-8 * rates.max())).mean())
    root = math.sqrt(rate)
    return loop._replace(A=loop.A / rate, B=loop.B / root, C=loop.C / root, B1=loop.B1 / root, C1=loop.C1 / root)


def hinf_piece(closed: Loop, basis: Array, norm: float, level: Level) -> Piece:
    """Require the H-infinity norm, now `norm`, to be at most the level (the bounded-real lemma)."""
    ratio = norm / level.start
    closed, level = _normalised(closed, level)
    A, B, C, D = performance(closed)
    n, nw = B.shape
    top = max(1.0, ratio * (1 + LEAST_SLACK))
    gamma = (ratio + 2 * top) / 3
    # Extra outputs, small enough to keep the norm under gamma, make the Riccati solution definite.
    reach = peak(System(A, B, np.eye(n), np.zeros((n, nw))), eigenvalues(A))[0] or 1.0
    weight = C.T @ C + (gamma**2 - ratio**2) / (2 * reach**2) * np.eye(n)
    try:
        riccati = scipy.linalg.solve_continuous_are(A, B, weight, D.T @ D - gamma**2 * np.eye(nw), s=C.T @ D)
    except ValueError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    piece = Piece(basis, triangular(n))
    _dissipation(piece, _retimed(centred(closed, riccati)), level, *piece.lyapunov(n), nw)
    return piece


def h2_piece(closed: Loop, basis: Array, norm: float, level: Level) -> Piece:
    """Require the H2 norm, now `norm`, to be at most the level: P bounds the gramian, and tr B'PB the level."""
    slack = max(1 - (norm / level.start) ** 2, LEAST_SLACK)
    closed, level = _normalised(closed, level)
    (n, nw), schur = closed.B1.shape, Schur(closed.A)
    C1, B1, shift = closed.C1 @ schur.Z, schur.Z.T @ closed.B1, float(closed.discrete)
    gramian, X = schur.gramians(shift, closed.discrete, C1.T @ C1, B1 @ B1.T)
    filler = schur.gramians(shift, closed.discrete, schur.identity, schur.identity)[0]
    loop = centred(closed, schur.Z @ (gramian + filler * slack / (2 * X.trace() or 1.0)) @ schur.Z.T)
    noisy = bool((basis @ loop.D21).any())
    piece = Piece(basis, triangular(n) + noisy * triangular(nw))
    P, dP = piece.lyapunov(n)
    _dissipation(piece, _retimed(loop), level, P, dP, 0)
    D11 = loop.D11 if loop.discrete else loop.D11[:0]
    nz, zeros, bound = len(D11), piece.zeros, piece.level(level, 1)
    if not noisy:
        size = piece.constant(np.array([[np.linalg.norm(D11)]]))
        piece.require(np.block([[bound - _trace(loop.B1.T @ P @ loop.B1), size], [size, bound]]))
        return piece
    Z, step = piece.symmetric(nw), piece.step(loop.B, loop.D21)
    Z[0] = loop.B1.T @ loop.B1 + D11.T @ D11 + slack / (4 * nw) * np.eye(nw)
    driven, through = P @ loop.B1 + step, piece.constant(D11) + piece.step(loop.D12[:nz], loop.D21)
    F = np.block(
        [
            [Z, -adjoint(driven), adjoint(through)],
            [-driven, P, zeros(n, nz)],
            [through, zeros(nz, n), piece.level(level, nz)],
        ]
    )
    piece.require(F, np.block([[zeros(nw, n)], [dP], [zeros(nz, n)]]), np.block([[step, zeros(n, n + nz)]]))
    piece.require(bound - _trace(Z))
    return piece


def _trace(affine: Array) -> Array:
    trace: Array = np.trace(affine, axis1=1, axis2=2)[:, None, None]
    return trace


def size_piece(K: Array, basis: Array, level: Level, cost: float = 0.0) -> Piece:
    """Require the Frobenius norm of the gain to be at most the level; with a cost, pay for any excess instead."""
    piece = Piece(basis, int(cost > 0), cost * level.start)
    entries = (piece.constant(K) + piece.step(np.eye(len(K)), np.eye(K.shape[1]))).reshape(-1, K.size, 1)
    bound = piece.level(level, 1) / level.start + (piece.symmetric(1) if cost else 0)
    piece.require(np.block([[bound, adjoint(entries) / level.start], [entries / level.start, bound * np.eye(K.size)]]))
    return piece


def entry_piece(entries: Array, slopes: Array, basis: Array, level: Level) -> Piece:
    """Require ``|entries + <slopes, dK>|`` to be at most the level."""
    piece = Piece(basis, 0)
    affine = piece.constant(entries)
    affine[1 : len(basis) + 1] = np.einsum("kij,eij->ke", basis, slopes)
    count = 2 * len(entries)
    piece.require(piece.level(level, count) + np.hstack((affine, -affine))[:, :, None] * np.eye(count))
    return piece
