"""A process with its delays pulled out, which leaves a rational loop with more inputs and outputs."""

from __future__ import annotations

from typing import cast

import numpy as np
import scipy

from .._base import Array
from .delays import SAME_DELAY, links
from .loop import Loop
from .plant import dense
from .process import Process
from .scaling import looped
from .transfer import System


def pulled_out(process: Process) -> tuple[Loop, Array]:
    """Return the loop and its delays. Each is fed by one more entry of z, and feeds one more of w."""
    (A, B, C, D), before, after, summed = _separated(cast(System, process._system), process.delay)
    (ny, nu), delays = process.delay.shape, np.r_[before[before > 0], after[after > 0]]
    first, last = np.eye(nu)[:, before > 0], np.eye(len(after))[:, after > 0]
    into = np.hstack((np.diag(before == 0), first, np.zeros((nu, last.shape[1]))))
    out = np.vstack((summed * (after == 0), np.zeros((first.shape[1], len(after))), last.T))
    through = np.zeros((len(out), into.shape[1]))
    through[:ny, nu + first.shape[1] :], through[ny : ny + first.shape[1], :nu] = summed @ last, first.T
    if not len(B):  # a process has a state
        A, B, C = -np.eye(1) / delays.max(), np.zeros((1, nu)), np.zeros((len(after), 1))
    wider, (rows, columns) = System(A, B @ into, out @ C, out @ D @ into + through), through.shape
    names = [f"u[{j}]" for j in range(columns)], [f"y[{i}]" for i in range(rows)]
    whole = Loop.of(Process._of(wider, None, 0 * through, 0, None, names, process.two_dof))
    y, u = np.arange(ny), np.arange(nu)
    w = np.r_[y, rows + u, (rows + columns + y)[: ny * process.two_dof], rows + nu : rows + columns]
    z, measured = np.r_[y, rows + y, 2 * rows + u, rows + ny : 2 * rows], np.r_[y, rows + y][: process.ny]
    A, B, C, feed, B1, C1, D11, D12, D21, _ = whole
    feed = None if feed is None else feed[measured, :nu]
    return Loop(
        A, B[:, :nu], C[measured], feed, B1[:, w], C1[z], D11[z][:, w], D12[z, :nu], D21[measured][:, w], False
    ), delays


def _separated(system: System, delays: Array) -> tuple[System, Array, Array, Array]:
    """Return a system, delays on its inputs and on its outputs, and the sums of those outputs that make G."""
    linked, (A, B, C, D) = links(system), system
    after = np.where(linked, delays, delays.max()).min(axis=1)
    before = np.where(linked, delays - after[:, None], 0).max(axis=0)
    if np.allclose((after[:, None] + before)[linked], delays[linked], rtol=SAME_DELAY, atol=0):
        return System(dense(A), B, C, D), before, after, np.eye(len(after))
    kept = [looped(A, column[:, None], C) if len(B) else np.zeros(0, dtype=bool) for column in B.T]
    columns = [(dense(A)[np.ix_(own, own)], B[own][:, [j]], C[:, own], D[:, [j]]) for j, own in enumerate(kept)]
    apart = System(*(scipy.linalg.block_diag(*matrices) for matrices in zip(*columns, strict=True)))
    return apart, 0 * before, (delays * linked).T.ravel(), np.tile(np.eye(len(after)), len(before))
