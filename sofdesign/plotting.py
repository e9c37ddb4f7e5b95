"""Pictures. matplotlib and python-control load on first use."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .analysis.large import open_loop_poles
from .analysis.region import Region
from .plant.plant import Plant
from .solver.common import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
ORANGE, BLUE, GREEN = "#D55E00", "#0072B2", "#009E73"
# An axis turns logarithmic away from zero when the poles along it span more than this ratio.
LINEAR_SPAN = 100.0


def plot_poles(
    plants: Sequence[Plant], closed: Array | None, region: Region | None, *, solved: bool, ax: Axes | None = None
) -> Axes:
    """Draw open-loop poles as crosses and closed-loop poles as dots, over the shaded target region."""
    import control
    import matplotlib.pyplot as plt
    from matplotlib.patches import Patch

    dt = plants[0].dt
    if ax is None:
        ax = plt.subplots(figsize=(7, 5), layout="constrained")[1]
    opened = np.concatenate([open_loop_poles(plant) for plant in plants]).astype(complex)
    groups = [("open loop", opened, ORANGE, "x")]
    if closed is not None:
        groups.append(("closed loop" if solved else "closed loop, best attempt", closed, BLUE, "o"))
    handles = []
    for label, poles, colour, marker in groups:
        # Built from poles alone, since python-control needs slycot for the zeros of a non-square system.
        data = control.PoleZeroData(poles, np.zeros(0), dt=dt, sysname=label)
        line = control.pole_zero_plot(data, ax=ax, color=colour, title=False).lines[0, 0][0]
        line.set(marker=marker, markersize=9, markeredgewidth=2, markerfacecolor="none", label=label, zorder=3)
        handles.append(line)
    _frame(ax, np.concatenate([poles for _, poles, _, _ in groups]), region or Region(), dt)
    names = ", ".join(plant.name for plant in plants if plant.name)
    ax.set_title(f"Poles of {names}" if names else "Poles", parse_math=False, fontsize=14)
    unit = "" if dt else " (rad per unit time)"
    ax.set_xlabel(f"Real part{unit}", fontsize=12)
    ax.set_ylabel(f"Imaginary part{unit}", fontsize=12)
    shade = Patch(color=GREEN, alpha=0.15, label="target region" if region else "stable region")
    ax.legend(handles=[*handles, shade], fontsize=11, framealpha=0.9)
    return ax


def _frame(ax: Axes, poles: Array, region: Region, dt: float) -> None:
    """Set scales and limits that show every pole and the stability boundary, and shade the region."""
    if dt:
        reach = 1.15 * max(1.0, np.abs(poles).max())
        angles = np.linspace(0, 2 * math.pi, 361)
        ax.plot(np.cos(angles), np.sin(angles), color="0.3", linewidth=1)
        ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    else:
        ax.set_aspect("auto")
        _axis(ax, "x", np.r_[poles.real, -region.decay], np.abs(poles).max())
        _axis(ax, "y", poles.imag, np.abs(poles).max())
        ax.axvline(0, color="0.3", linewidth=1)
    steps = np.linspace(0, 1, 500)
    x, y = (ax.transScale + ax.transLimits).inverted().transform(np.c_[steps, steps]).T
    inside = region.contains(x + 1j * y[:, None], dt)
    ax.contourf(x, y, inside, levels=[0.5, 1.5], colors=GREEN, alpha=0.15, zorder=0)
    ax.grid(alpha=0.3)


def _axis(ax: Axes, name: str, values: Array, fastest: float) -> None:
    sizes = np.abs(values[np.abs(values) > 1e-9 * fastest])
    top = sizes.max() if len(sizes) else fastest or 1.0
    low, high = min(values.min(), -0.1 * top) - 0.1 * top, max(values.max(), 0) + 0.2 * top
    if len(sizes) and top > LINEAR_SPAN * sizes.min():
        linear = 10.0 ** math.floor(math.log10(max(sizes.min(), 1e-5 * top)))
        getattr(ax, f"set_{name}scale")("symlog", linthresh=linear)
        getattr(ax, f"{name}axis").get_major_locator().set_params(numticks=9)
        low, high = 2 * min(values.min(), -linear), 2 * max(values.max(), linear)
    ax.set(**{f"{name}lim": (low, -low) if name == "y" else (low, high)})
