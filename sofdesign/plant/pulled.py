"""A process with its delays pulled out, which leaves a rational loop with more inputs and outputs."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import scipy

from .._base import Array
from .copies import CLUSTER_WIDTH, ORIGIN_WIDTH
from .delays import SAME_DELAY, links
from .feedback import Feedback, Rational
from .loop import Loop
from .plant import dense
from .process import Process
from .scaling import looped
from .transfer import System, Transfer

# An entry lacks a pole that gives less than this share of its response nearby.
LACKING = 1e-10


class _Part(NamedTuple):
    """A system with delays on its inputs and on its outputs. Sums of its outputs add to those of G."""

    system: System
    fan: Array  # gives its inputs from those of G
    before: Array
    after: Array
    sums: Array


def pulled_out(process: Feedback) -> tuple[Loop, Array, Array]:
    """Return the loop and its delays, each fed by one more entry of z; and the sums of them that are further w."""
    system = cast(System, process.system)
    systems, fans, befores, afters, each = zip(*_parts(system._replace(A=dense(system.A)), process.delay), strict=True)
    A, B, C, D = (scipy.linalg.block_diag(*matrices) for matrices in zip(*systems, strict=True))
    fan, before, after, sums = np.vstack(fans), np.concatenate(befores), np.concatenate(afters), np.hstack(each)
    (ny, nu), delays = process.delay.shape, np.r_[before[before > 0], after[after > 0]]
    first, last = np.eye(len(before))[:, before > 0], np.eye(len(after))[:, after > 0]
    into = np.hstack((fan * (before == 0)[:, None], first, np.zeros((len(before), ny))))
    out = np.vstack((sums * (after == 0), np.zeros((first.shape[1], len(after))), last.T))
    through = np.zeros((rows := len(out), columns := into.shape[1]))
    through[:ny, nu + first.shape[1] :], through[ny : ny + first.shape[1], :nu] = np.eye(ny), first.T @ fan
    if not len(B):  # a process has a state
        A, B, C = -np.eye(1) / delays.max(), np.zeros((1, len(before))), np.zeros((len(after), 1))
    wider = System(A, B @ into, out @ C, out @ D @ into + through)
    names = [f"u[{j}]" for j in range(columns)], [f"y[{i}]" for i in range(rows)]
    A, B, C, feed, B1, C1, D11, D12, D21, _ = Loop.of(
        Process._of(Rational(wider, None, 0 * through, 0, names, process.two_dof))
    )
    y, u = np.arange(ny), np.arange(nu)
    w = np.r_[y, rows + u, (rows + columns + y)[: ny * process.two_dof], rows + nu : rows + columns]
    z, read = np.r_[y, rows + y, 2 * rows + u, rows + ny : 2 * rows], np.r_[y, rows + y][: ny * (1 + process.two_dof)]
    feed = None if feed is None else feed[read, :nu]
    loop = Loop(A, B[:, :nu], C[read], feed, B1[:, w], C1[z], D11[z][:, w], D12[z, :nu], D21[read][:, w], False)
    return loop, delays, scipy.linalg.block_diag(np.eye(first.shape[1]), sums @ last)


def _parts(system: System, delays: Array) -> Iterator[_Part]:
    """Unless each delay is an input's plus an output's, the inputs need their own copies of the states.

    No feedback reaches a needless copy, so each unstable pole is taken apart, with only the entries that have it.
    """
    linked, (A, B, C, D) = links(system), system
    if len(whole := _separated(system, delays, linked)) == 1:
        yield whole[0]
        return
    response = Transfer(system)
    least = ORIGIN_WIDTH * np.abs(response.poles).max(initial=0)
    for pole in response.poles[(response.poles.real > least) & (response.poles.imag >= -least)]:
        T, Z, k = scipy.linalg.schur(
            A, sort=lambda re, im, p=pole: abs(complex(re, abs(im)) - p) < CLUSTER_WIDTH * abs(p)
        )
        if not k:
            continue
        X = scipy.linalg.solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:]) if k < len(T) else np.zeros((k, 0))
        B, C, near = Z.T @ B, C @ Z, np.array([pole * (1 + 0.1j)])
        own = System(T[:k, :k], B[:k] - X @ B[k:], C[:, :k], 0 * D)
        yield from _separated(own, delays, linked & (np.abs(Transfer(own)(near)) > LACKING * np.abs(response(near)))[0])
        if not len(A := T[k:, k:]):
            B, C = B[:0], C[:, :0]
            break
        B, C = B[k:], C[:, :k] @ X + C[:, k:]
    yield from _separated(System(A, B, C, D), delays, linked)


def _separated(system: System, delays: Array, linked: Array) -> list[_Part]:
    (A, B, C, D), (outputs, inputs) = system, map(np.eye, delays.shape)
    after = np.where(linked, delays, delays.max()).min(axis=1) * linked.any(axis=1)
    before = np.where(linked, delays - after[:, None], 0).max(axis=0)
    if np.allclose((after[:, None] + before)[linked], delays[linked], rtol=SAME_DELAY, atol=0):
        return [
            _Part(
                System(A, B * linked.any(axis=0), C * linked.any(axis=1, keepdims=True), D),
                inputs,
                before,
                after,
                outputs,
            )
        ]
    columns = []
    for j in np.flatnonzero(linked.any(axis=0)):
        own = looped(A, B[:, [j]], C) if len(B) else np.zeros(0, dtype=bool)
        column = System(A[np.ix_(own, own)], B[own][:, [j]], C[:, own] * linked[:, [j]], D[:, [j]])
        columns.append(_Part(column, inputs[[j]], np.zeros(1), (delays * linked)[:, j], outputs))
    return columns
