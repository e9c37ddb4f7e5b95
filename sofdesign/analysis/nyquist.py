"""Count and find the unstable poles of a loop with delays or measured data, by the argument principle."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import cast

import numpy as np

from .._base import EPSILON, Array
from ..plant.feedback import Feedback
from . import on_data
from .closed_loop import KEPT, ClosedLoop
from .panels import MarginalError, UndecidedError, axis

# The model's poles are first guesses up to this many radians of delay.
GUESSES_REACH = 15.0
# This many more guesses come from the frequency response.
MOST_DIPS = 6
# They are refined at most this often, to that accuracy.
REFINEMENTS = 30
POLE_ACCURACY = 1e-6
# The count confirms that no pole lies this much, relatively, to the right of those found.
ABSCISSA_GAP = 1e-3


@lru_cache(KEPT)
def unstable_poles(loop: ClosedLoop, shift: float = 0.0) -> float:
    """Return how many closed-loop poles lie right of ``Re s = shift``; inf if one lies on it, or there is no end."""
    if loop.data:
        return on_data.unstable_poles(loop)
    try:
        turn = axis(loop, shift).panels.turns.sum()
    except MarginalError:
        return math.inf
    count = round(len(loop.open_poles) / (1 if loop.dt else 2) - turn / math.pi)
    return count if count >= 0 else math.inf


def is_stable(loop: ClosedLoop, shift: float = 0.0) -> bool:
    try:
        return unstable_poles(loop, shift) == 0
    except UndecidedError:
        return False


@lru_cache(KEPT)
@np.errstate(all="ignore")
def delayed_poles(loop: ClosedLoop, decay: float = 0.0) -> Array:
    """Return the slow poles of a loop with delays, among them the least stable of all its infinitely many.

    If none of those returned is slower than `decay`, no pole is.
    """
    longest = cast(Feedback, loop.feedback).delay.max()
    poles = loop.poles[np.abs(loop.poles) * longest < GUESSES_REACH]
    for more in (True, False):
        worst = (poles := _refined(loop, poles)).real.max(initial=-GUESSES_REACH / longest)
        low = worst + ABSCISSA_GAP * abs(worst)
        low = min(low, -decay) if worst < -decay else low
        if len(poles) and is_stable(loop, low):
            return np.sort_complex(poles)[::-1]
        if more:  # a faster pole is less stable, and most likely lies where the Nyquist curve nears -1
            guesses = _dips(loop, max(low, 0.0))
            guesses = guesses[guesses.imag * longest > GUESSES_REACH / 2]
            poles = np.concatenate((poles, guesses, guesses.conj()))
    # Close in on its real part by counts, and then look along that line.
    high = 0.0 if low < 0 and is_stable(loop) else max(low, 0.0) + 1 / longest
    while not is_stable(loop, high) and high * longest < 1 / EPSILON:
        high *= 4
    while high - low > POLE_ACCURACY * abs(high) + EPSILON / longest:
        low, high = (low, (low + high) / 2) if is_stable(loop, (low + high) / 2) else ((low + high) / 2, high)
    guess = _dips(loop, high)[:1]
    pole = complex(high, _refined(loop, guess).imag.max(initial=guess.imag.sum()))
    return np.sort_complex(np.concatenate((poles, [pole, pole.conjugate()])))[::-1]


def _dips(loop: ClosedLoop, shift: float) -> Array:
    """Return the points on a line at which det(I + G C) dips lowest, the lowest first."""
    try:
        panels = axis(loop, shift).panels
    except (MarginalError, UndecidedError):
        return np.zeros(0, complex)
    s = shift + 1j * np.unique(np.abs(panels.nodes))
    sizes = np.pad(np.abs(loop.return_difference(s)), 1, constant_values=math.inf)
    at = np.flatnonzero((sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]))
    return cast(Array, s[at[np.argsort(sizes[at + 1])[:MOST_DIPS]]])


def _refined(loop: ClosedLoop, guesses: Array) -> Array:
    """Return the true poles that Aberth's iteration reaches from these; it keeps close ones apart."""
    s, step = guesses.copy(), np.zeros_like(guesses)
    if not len(s):
        return s
    apart = ~np.eye(len(s), dtype=bool)
    for _ in range(REFINEMENTS):
        h = 1e-6 * np.abs(s)
        around = np.concatenate((s - h, s + h))
        difference = loop.return_difference(around).reshape(2, -1)
        scale = np.prod(
            (around.reshape(2, -1, 1) - loop.open_poles) / (s[:, None] + 1j * h[:, None] - loop.open_poles), axis=2
        )
        below, above = difference * scale
        newton = h * (above + below) / (above - below)
        others = np.divide(1, s[:, None] - s, out=np.zeros(apart.shape, complex), where=apart & (s[:, None] != s))
        step = np.nan_to_num(newton / (1 - newton * others.sum(axis=1)), nan=np.inf)
        s = np.where(np.abs(step) < np.abs(s), s - step, s)
        if (np.abs(step) <= 1e-4 * POLE_ACCURACY * np.abs(s)).all():
            break
    s = np.where(np.abs(s.imag) > POLE_ACCURACY * np.abs(s), s, s.real)
    return cast(Array, s[(np.abs(step) <= 100 * POLE_ACCURACY * np.abs(s)) | (guesses == 0)])
