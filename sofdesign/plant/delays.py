"""A state-space model of a system with delays: by Pade's approximation, or in discrete time exact."""

from __future__ import annotations

import math

import numpy as np
import scipy

from .._base import Array, TooLargeError, real_array
from .copies import not_decaying, without_copies
from .plant import dense
from .rational import Rounded, rationals
from .scaling import linked, looped
from .sparse import MOST_DENSE_STATES
from .transfer import System

# The approximations share about this many states, and each has an even order in that range.
PADE_STATES, PADE_ORDERS = 24, (4, 8)
# Delays are equal, or a whole number of samples, to this share.
SAME_DELAY = 1e-9


def checked_delay(delay: object, shape: tuple[int, ...], dt: float) -> Array:
    """Return a delay for each entry of a transfer matrix."""
    delays = real_array("delay", delay)
    if delays.ndim == 1 and 1 in shape and delays.size == max(shape):
        delays = delays.reshape(shape)
    if delays.shape not in ((), shape):
        raise ValueError(
            f"delay must be one number, or have the shape of G, {shape}, with a row for each output, not {delays.shape}"
        )
    if (delays < 0).any():
        raise ValueError(
            f"delay must not be negative, but is {delays.min():g}; a process cannot answer before its input, "
            "so for exp(-2 s) give delay=2"
        )
    if dt and not np.allclose(delays / dt, np.round(delays / dt), rtol=SAME_DELAY, atol=0):
        raise ValueError(
            f"delay must be a whole number of samples of dt={float(dt):g}, in units of time; round it, "
            "or put the fraction into G when you sample it"
        )
    return np.broadcast_to(delays, shape).copy()


def links(system: System) -> Array:
    """Say which entries of the transfer matrix are not zero by their pattern."""
    A, B, C, D = system
    if not len(B):
        return np.asarray(D != 0)
    return np.asarray(linked(A, B, C) | (D != 0))


def delayed(
    system: System, delays: Array, dt: float, mark: Rounded | None, short: bool = False
) -> tuple[System, Rounded | None]:
    """Return the model, and its mark. In a `short` model, sampled delays are approximated too."""
    used = links(system)
    inputs = np.where(used.any(axis=0), np.where(used, delays, np.inf).min(axis=0), 0.0)
    outputs = np.where(used, delays - inputs, 0.0).max(axis=1)
    if not np.allclose((outputs[:, None] + inputs)[used], delays[used], rtol=SAME_DELAY, atol=0):
        return _entry_by_entry(system, np.where(used, delays, 0.0), dt, short), Rounded(None)
    order = _order(np.r_[inputs, outputs], dt, short)
    before, after = _lines(inputs, dt, order), _lines(outputs, dt, order)
    model = _series(_series(before, system), after)
    if not dt or mark is None or mark.exact is None:
        return model, mark if dt else Rounded(None)
    before, after = (System(*map(rationals, each)) for each in (before, after))
    return model, Rounded(rationals(_series(_series(before, System.split(mark.exact, len(system.B))), after).joined()))


def pade_order(count: int) -> int:
    """Return the order for each of this many delays."""
    return int(np.clip(PADE_STATES // 2 // max(count, 1) * 2, *PADE_ORDERS))


def _order(delays: Array, dt: float, short: bool) -> int:
    if dt and round(delays.sum() / dt) > MOST_DENSE_STATES:
        raise TooLargeError(
            f"the delays come to {delays.sum() / dt:.0f} samples, and the limit is {MOST_DENSE_STATES}; "
            "give the process in continuous time, or sample it more slowly"
        )
    return pade_order(int(np.count_nonzero(delays))) if short or not dt else MOST_DENSE_STATES


def _pade(delay: float, order: int, samples: float = math.inf) -> System:
    """Build it from the continued fraction of tanh, or of tanh(samples atanh), which keeps it well scaled."""
    k = np.arange(1, order)
    rungs = np.diag((4.0 * k**2 - 1) ** -0.5 * np.sqrt(1 - (k / samples) ** 2), 1)
    A = np.linalg.inv(rungs - rungs.T - np.diag(np.eye(order)[0]))
    return System(2 / delay * A, 2 / delay * A[:, :1], 2 * A[:1], np.ones((1, 1)))


def all_pass(samples: int, order: int) -> System:
    """Return Pade's approximation at z = 1 of this many samples of delay, which is Thiran's filter."""
    A, B, C, D = _pade(2 * samples, order, samples)  # in (z - 1) / (z + 1)
    inverse = np.linalg.inv(np.eye(order) - A)
    return System(2 * inverse - np.eye(order), 2 * inverse @ B, C @ inverse, D + C @ inverse @ B)


def _line(delay: float, dt: float, order: int) -> System:
    """Return one delay. A sampled one is exact if it fits, and else keeps one true sample, so that its D is 0."""
    if not delay:
        return System(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.ones((1, 1)))
    if not dt:
        return _pade(delay, order)
    if (n := round(delay / dt)) > order + 1:
        return _series(all_pass(n - 1, order), _line(dt, dt, order))
    return System(np.eye(n, k=-1), np.eye(n, 1), np.eye(1, n, n - 1), np.zeros((1, 1)))


def _lines(delays: Array, dt: float, order: int) -> System:
    each = [_line(delay, dt, order) for delay in delays]
    return System(*(scipy.linalg.block_diag(*matrices) for matrices in zip(*each, strict=True)))


def _series(first: System, second: System) -> System:
    if any(len(each.B) > MOST_DENSE_STATES for each in (first, second)):
        link = scipy.sparse.csr_array(second.B) @ scipy.sparse.csr_array(first.C)
        A = scipy.sparse.block_array([[scipy.sparse.csr_array(first.A), None], [link, second.A]], format="csr")
    else:
        A = np.block([[first.A, np.zeros((len(first.B), len(second.B)))], [second.B @ first.C, second.A]])
    B, C = np.vstack((first.B, second.B @ first.D)), np.hstack((second.D @ first.C, second.C))
    return System(A, B, C, second.D @ first.D)


def _entry_by_entry(system: System, delays: Array, dt: float, short: bool) -> System:
    """Give each input its own copy of the states that it drives, and drop the copies that no gain could move."""
    A, B, C, D = system
    if len(B) > MOST_DENSE_STATES:
        raise TooLargeError(
            f"above {MOST_DENSE_STATES} states, each delay must be an input's plus an output's; reduce the model first"
        )
    order, columns = _order(delays, dt, short), []
    apart = ~looped(A, B, C) if len(B) else np.zeros(0, dtype=bool)
    for j in range(B.shape[1]):
        own = looped(A, B[:, [j]], C) | (apart & (not j)) if len(B) else apart
        column = System(dense(A)[np.ix_(own, own)], B[own][:, [j]], C[:, own], D[:, [j]])
        columns.append(_series(column, _lines(delays[:, j], dt, order)))
    As, Bs, Cs, Ds = zip(*columns, strict=True)
    model = System(scipy.linalg.block_diag(*As), scipy.linalg.block_diag(*Bs), np.hstack(Cs), np.hstack(Ds))
    poles = np.linalg.eigvals(A)
    if not len(poles) or ((np.abs(poles) - 1 if dt else poles.real) < -SAME_DELAY * np.abs(poles).max()).all():
        return model
    shift, lines = float(bool(dt)), [np.linalg.eigvals(_line(delay, dt, order).A) for delay in delays[delays > 0]]
    A, B, C = without_copies(
        model.A - shift * np.eye(len(model.A)),
        *model[1:3],
        [x - shift for x in (poles, *lines)],
        not_decaying(poles - 1) if dt else poles,
    )
    return System(A + shift * np.eye(len(A)), B, C, model.D)
