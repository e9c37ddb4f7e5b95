"""Poles in the complex plane."""

import math
from collections.abc import Sequence

import control
import numpy as np
import scipy
from matplotlib.axes import Axes

from .._base import Array
from ..analysis.large import open_loop_poles
from ..analysis.region import Region
from ..plant.loop import Loop
from ..plant.plant import Plant
from .style import BLUE, GREEN, GREY, ORANGE, SHADE, axes, finish, more_legend, patch, titled

# An axis turns logarithmic away from zero when the poles along it span more than this ratio.
LINEAR_SPAN = 100.0
# Paths are drawn for plants up to this order, through about that many gains.
MOST_PATH_STATES, PATH_POINTS = 60, 400


def plot_poles(
    plants: Sequence[Plant],
    closed: Array | None,
    regions: Sequence[Region],
    gains: Sequence[Array],
    *,
    solved: bool,
    ax: Axes | None,
) -> Axes:
    """Draw open-loop poles as crosses and closed-loop poles as circles, and their paths through `gains`."""
    ax, dt = axes(ax), plants[0].dt
    if all(plant._model.data for plant in plants):
        raise ValueError("measured data shows no poles; draw the Nyquist curve instead")
    groups = [("open loop", np.concatenate([open_loop_poles(plant) for plant in plants]) + 0j, ORANGE, "x")]
    if closed is not None:
        groups.append(("closed loop" if solved else "closed loop, best attempt", closed, BLUE, "o"))
    handles = []
    for label, poles, colour, marker in (group for group in groups if len(group[1])):  # a pure delay has none
        # Built from poles alone, since python-control needs slycot for the zeros of a non-square system.
        data = control.PoleZeroData(poles, np.zeros(0), dt=dt, sysname=label)
        line = control.pole_zero_plot(data, ax=ax, color=colour, title=False).lines[0, 0][0]
        line.set(marker=marker, markersize=9, markeredgewidth=2, markerfacecolor="none", label=label, zorder=3)
        handles.append(line)
    followed = [plant for plant in plants if len(gains) > 1 and plant.nx <= MOST_PATH_STATES and plant._model.exact]
    paths = [_paths(plant, gains) for plant in followed]
    lines = [line for path in paths for line in ax.plot(path.real, path.imag, color=GREY, label="during the search")]
    _frame(
        ax,
        np.concatenate([poles for _, poles, _, _ in groups]),
        np.concatenate([[0], *map(np.ravel, paths)]),
        regions,
        dt,
    )
    shade = patch(GREEN, "stable region" if list(regions) == [Region()] else "target region")
    unit = "" if dt else " (rad per unit time)"
    return finish(
        ax, titled("Poles", plants), f"Real part{unit}", f"Imaginary part{unit}", [*handles, *lines[:1], shade]
    )


def mark(ax: Axes, samples: Sequence[Array], worst: Array, note: str) -> Axes:
    """Add the closed-loop poles of more plants to a finished picture, and mark those of the least stable one."""
    limits, others = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}, np.concatenate([np.zeros(0), *samples])
    handles = (
        ax.plot(others.real, others.imag, ".", color=GREY, alpha=0.6, label="others in the box") if samples else []
    )
    handles += ax.plot(worst.real, worst.imag, "*", color="black", markersize=8, zorder=4, label=note)
    ax.set(**limits)
    return more_legend(ax, handles)


def _paths(plant: Plant, gains: Sequence[Array]) -> Array:
    """Return a column for each pole, followed along straight lines between the gains."""
    loop = Loop.of(plant, len(gains[0]) - plant.nu, channel=False)
    rows: list[Array] = []
    for position in np.linspace(0, len(gains) - 1, PATH_POINTS):
        i = min(int(position), len(gains) - 2)
        try:
            poles = np.linalg.eigvals(loop.closed(gains[i] + (position - i) * (gains[i + 1] - gains[i])).A) + 0j
        except np.linalg.LinAlgError:
            continue
        rows.append(
            poles[scipy.optimize.linear_sum_assignment(np.abs(rows[-1][:, None] - poles))[1]] if rows else poles
        )
    return np.array(rows)


def _frame(ax: Axes, poles: Array, passing: Array, regions: Sequence[Region], dt: float) -> None:
    """Set scales and limits that show every pole and the stability boundary, and shade the region."""
    if dt:
        reach = 1.15 * max(1.0, np.abs(poles).max())
        angles = np.linspace(0, 2 * math.pi, 361)
        ax.plot(np.cos(angles), np.sin(angles), color="0.3", linewidth=1)
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    else:
        ax.set_aspect("auto")
        _axis(ax, "x", np.r_[poles.real, -regions[0].decay], passing.real, np.abs(poles).max())
        _axis(ax, "y", poles.imag, passing.imag, np.abs(poles).max())
        ax.axvline(0, color="0.3", linewidth=1)
    steps = np.linspace(0, 1, 500)
    x, y = (ax.transScale + ax.transLimits).inverted().transform(np.c_[steps, steps]).T
    inside = np.all([region.contains(x + 1j * y[:, None], dt) for region in regions], axis=0)
    ax.contourf(x, y, inside, levels=[0.5, 1.5], colors=GREEN, alpha=SHADE, zorder=0)


def _axis(ax: Axes, name: str, values: Array, passing: Array, fastest: float) -> None:
    sizes = np.abs(values[np.abs(values) > 1e-9 * fastest])
    top = sizes.max() if len(sizes) else fastest or 1.0
    values = np.r_[values, np.clip(passing, -10 * top, 10 * top)]  # paths widen the view, within reason
    low, high = min(values.min(), -0.1 * top) - 0.1 * top, max(values.max(), 0) + 0.2 * top
    if len(sizes) and top > LINEAR_SPAN * sizes.min():
        linear = 10.0 ** math.floor(math.log10(max(sizes.min(), 1e-5 * top)))
        getattr(ax, f"set_{name}scale")("symlog", linthresh=linear)
        getattr(ax, f"{name}axis").get_major_locator().set_params(numticks=9)
        low, high = 2 * min(values.min(), -linear), 2 * max(values.max(), linear)
    ax.set(**{f"{name}lim": (low, -low) if name == "y" else (low, high)})
