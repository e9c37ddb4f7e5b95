"""Time and frequency responses of the open and the closed loop, computed by python-control."""

import itertools
import math

import control
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from .._base import Array, TooLargeError
from ..analysis.connect import StateSpace, closed_loop_system, loop_labels
from ..analysis.hinf import checked_peak
from ..analysis.transient import CURVE, CURVE_REACH, Motion, settled_by
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.sparse import MOST_DENSE_STATES
from .style import BLUE, FREQUENCY, GREEN, GREY, ORANGE, PINK, SKY, axes, finish, titled

TIME_POINTS, FREQUENCY_POINTS = 1500, 500
# More curves than this cannot be told apart, so only the largest are drawn.
MOST_CURVES = 4
# An open-loop curve ends where it passes this many times the closed loop's largest value.
RUNAWAY = 2.5


def _loops(plant: Plant, K: Array) -> tuple[StateSpace, StateSpace, Array]:
    """Return the open loop, the closed loop, and the closed loop's poles in continuous time."""
    if plant.nx > MOST_DENSE_STATES:
        raise TooLargeError(f"responses are limited to {MOST_DENSE_STATES} states, and this plant has {plant.nx}")
    closed = closed_loop_system(plant, K)
    poles = np.log(closed.poles() + 1e-6 + 0j) / plant.dt if plant.dt else closed.poles()
    return closed_loop_system(plant, np.zeros((plant.nu, plant.ny))), closed, poles


def _times(dt: float, duration: float) -> Array:
    if dt:
        return np.asarray(dt * np.arange(np.clip(math.ceil(duration / dt), 10, 100 * TIME_POINTS)))
    return np.linspace(0, duration, TIME_POINTS)


def steps(plant: Plant, K: Array, channel: int, duration: float) -> list[tuple[Array, Array]]:
    """Return the closed loop's largest responses to a step."""
    times = _times(plant.dt, duration + plant.dt)
    outputs = control.step_response(_loops(plant, K)[1], times, input_indices=channel, squeeze=False).outputs[:, 0]
    return [(times, outputs[i]) for i in np.argsort(-np.abs(outputs).max(axis=1))[:MOST_CURVES]]


def gains(plant: Plant, K: Array, span: tuple[float, float]) -> list[tuple[Array, Array]]:
    """Return the closed loop's largest singular value."""
    _, closed, poles = _loops(plant, K)
    grid = np.unique(
        np.clip(np.r_[np.geomspace(*span, FREQUENCY_POINTS), np.abs(poles.imag)], span[0], span[1] * (1 - 1e-9))
    )
    return [(grid, control.singular_values_response(closed, grid).magnitude.reshape(-1, len(grid))[0])]


def plot_response(plant: Plant, K: Array, channel: int, duration: float | None, ax: Axes | None) -> Axes:
    opened, closed, _ = _loops(plant, K)
    if duration is None:
        own = closed[:, channel]
        loop = Loop.of_system(np.block([[own.A, own.B], [own.C, own.D]]), own.nstates, own.noutputs, 1, bool(plant.dt))
        times, derivatives, _ = Motion(loop, plant.dt, impulse=False).samples(1, 0, CURVE)
        duration = CURVE_REACH * settled_by(times, derivatives[0]) * (plant.dt or 1)
    times = _times(plant.dt, duration)
    with np.errstate(all="ignore"):  # an unstable open loop may overflow
        before, after = (
            control.step_response(loop, times, input_indices=channel, squeeze=False).outputs[:, 0]
            for loop in (opened, closed)
        )
    shown, reach = np.sort(np.argsort(-np.abs(after).max(axis=1))[:MOST_CURVES]), np.abs(after).max() or 1.0
    ax = axes(ax)
    handles: list[Artist] = []
    for i, colour in zip(shown, itertools.cycle((BLUE, ORANGE, GREEN, PINK))):
        name, steps = loop_labels(plant)[1][i], "steps-post" if plant.dt else "default"
        handles += ax.plot(times, after[i], color=colour, drawstyle=steps, linewidth=2.5, label=f"{name}, closed loop")
        gone = np.logical_or.accumulate(~(np.abs(before[i]) < RUNAWAY * reach))
        ended = np.where(np.r_[False, gone[:-1]], np.nan, before[i])
        handles += ax.plot(times, ended, "--", color=colour, drawstyle=steps, alpha=0.6, label=f"{name}, open loop")
    low, high = ax.get_ylim()
    ax.set(xlim=(0, times[-1]), ylim=(max(low, -RUNAWAY * reach), min(high, RUNAWAY * reach)))
    title = f"{titled('Response', [plant])} to a step on {loop_labels(plant)[0][channel]}"
    return finish(ax, title, "Time", "Output", handles)


def plot_singular_values(plant: Plant, K: Array, ax: Axes | None) -> Axes:
    opened, closed, poles = _loops(plant, K)
    system = np.block([[closed.A, closed.B], [closed.C, closed.D]])
    norm, frequency, _ = checked_peak(
        Loop.of_system(system, closed.nstates, closed.noutputs, closed.ninputs, bool(plant.dt))
    )
    if not norm:
        raise ValueError("the closed-loop response is zero at every frequency, so there is nothing to draw")
    top = math.pi / plant.dt if plant.dt else 30 * np.abs(poles).max()
    bottom = min(np.abs(poles).min() / 30, top / 100)
    frequency = 2 * math.atan(frequency) / plant.dt if plant.dt else frequency
    frequencies = np.r_[np.geomspace(bottom, top, FREQUENCY_POINTS), np.abs(poles.imag), frequency]
    frequencies = np.unique(np.clip(frequencies, bottom, top * (1 - 1e-9)))
    before, after = (
        control.singular_values_response(loop, frequencies).magnitude.reshape(-1, len(frequencies))
        for loop in (opened, closed)
    )
    ax = axes(ax)
    handles: list[Artist] = [
        *ax.loglog(frequencies, before[0], "--", color=ORANGE, linewidth=1.5, label="open loop, largest"),
        *ax.loglog(frequencies, after[0], color=BLUE, linewidth=2.5, label="closed loop, largest"),
    ]
    if len(after) > 1:
        handles += ax.loglog(frequencies, after[1:MOST_CURVES].T, color=SKY, label="closed loop, others")[:1]
    ax.axhline(norm, color=GREY, linestyle=":")
    label = f"peak {norm:.4g}, at frequency {frequency:.3g}"
    handles += ax.plot(
        np.clip(frequency, bottom, top), norm, "*", color="black", markersize=15, label=label, clip_on=False
    )
    ax.set_xlim(bottom, top)
    ax.set_ylim(max(ax.get_ylim()[0], 1e-5 * norm), max(min(ax.get_ylim()[1], 1e3 * norm), 2 * norm))
    return finish(ax, titled("Singular values", [plant]), FREQUENCY, "Gain", handles)
