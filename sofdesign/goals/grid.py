"""The frequencies at which the search looks. They do not follow the gain, so the process is sampled on them once."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._base import Array
from ..analysis.closed_loop import ENDLESS, KEPT, OFFSET, STILL, ClosedLoop, around_resonances, in_s, ripple, within
from ..analysis.peaks import REACH
from .channel import Channel

POINTS_PER_DECADE = 20
# A resonance with less damping than this could hide between them.
SHARP = 0.15
# A period of the delays' ripple gets this many points, and so does a step that holds several periods.
POINTS_PER_PERIOD = 6
# Measured points are added where log gain and phase have changed by this much, so all of them where there is noise.
MEASURED_CHANGE = 0.1


def search_grid(loop: ClosedLoop, channel: Channel, hints: tuple[float, ...]) -> Array:
    """Return the grid on the decades in which the loop changes. `hints` are frequencies that the check has added."""
    speeds = [*np.abs(loop.features).tolist(), *np.abs(channel.poles).tolist()]
    key = math.floor(math.log10(min(speeds)) - REACH), math.ceil(math.log10(max(speeds)) + REACH), hints
    if key not in channel.grids:
        channel.grids[key] = _grid(channel, *key)
    return channel.grids[key]


def _grid(channel: Channel, low: int, high: int, hints: tuple[float, ...]) -> Array:
    model, dt = channel.plant._model, float(channel.plant.dt)
    grid = 10 ** ((np.arange(low * POINTS_PER_DECADE, high * POINTS_PER_DECADE) + OFFSET) / POINTS_PER_DECADE)
    first, last = 10 * STILL * grid[0], min(ENDLESS * grid[-1], math.pi / dt if dt else math.inf)
    parts: list[Any] = [grid, (10 * first, 100 * first, math.sqrt(ENDLESS) * grid[-1]), hints]
    parts.append(
        around_resonances(np.r_[channel.poles, in_s(model.feedback.poles, dt) if model.feedback else ()], SHARP)
    )
    if model.lag:
        parts.append(ripple(model.lag, grid, np.ones(len(grid), dtype=bool), POINTS_PER_PERIOD, POINTS_PER_PERIOD))
    if data := model.data:
        travelled = np.abs(np.diff(data.logs, axis=0, prepend=data.logs[:1])).max(axis=(1, 2)).cumsum()
        parts += [data.points[np.unique(travelled // MEASURED_CHANGE, return_index=True)[1]], data.points[-1:]]
    grid = channel.in_band(within(np.concatenate(parts), max(first, data.floor if data else 0), last))
    if feedback := model.feedback:
        if len(feedback.sampled) > KEPT:
            feedback.sampled.clear()
        feedback.sampled[(1j * grid).tobytes()] = feedback.response(1j * grid)
    return grid


def moving_resonances(loop: ClosedLoop, grid: Array) -> Array:
    """Return the frequencies that this gain's sharp resonances add to a grid."""
    sharp = [s for s in loop.features.tolist() if s.imag * SHARP > abs(s.real) and grid[0] < s.imag < grid[-1]]
    return around_resonances(np.array(sharp), SHARP).clip(grid[0], grid[-1]) if sharp else grid[:0]
