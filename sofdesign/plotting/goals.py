"""Each goal against its limit."""

import itertools
import math
from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..analysis.curve import Curve, Panel
from .style import BLUE, FREQUENCY, GREY, LINES, ORANGE, SHADE, behind, finish

# A picture over frequency shows this many decades of gain below its top.
DECADES = 3


def plot_goals(panels: Sequence[Panel]) -> Figure:
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    figure, grid = plt.subplots(rows, columns, figsize=(6.5 * columns, 4.6 * rows), layout="constrained", squeeze=False)
    for ax, panel in itertools.zip_longest(grid.flat, panels):
        if panel is None:
            ax.remove()
        else:
            _draw(ax, panel)
    return figure


def _draw(ax: Axes, panel: Panel) -> None:
    role = "minimised" if panel.limit is None else f"limit {panel.limit:.4g}{', active' * panel.active}"
    title = f"{panel.name}\n{panel.value:.4g}, {role}"
    if not panel.curves:
        finish(ax, title, f"Value; {panel.note}" if panel.note else "Value", "", _bar(ax, panel))
        return
    worst, *others = panel.curves
    handles = draw(ax, worst) + _level(ax, panel, worst)
    if worst.axis == "frequency":
        top = max(line.max() for _, line in worst.lines)
        level = (panel.limit or panel.value) if worst.sides else top
        ax.set_ylim(max(ax.get_ylim()[0], level / 10**DECADES), 2 * max(min(top, 100 * level), level))
    finish(ax, title, *((FREQUENCY, "Gain") if worst.axis == "frequency" else ("Time", "")), handles)
    if others:
        behind(ax, [(curve.x, line) for curve in others for _, line in curve.lines], panel.note)


def draw(ax: Axes, curve: Curve) -> list[Artist]:
    style, handles = "steps-post" if curve.axis == "sample" else "default", list[Artist]()
    for (label, line), colour in zip(curve.lines, itertools.cycle(LINES)):
        handles += ax.plot(curve.x, line, color=colour, linewidth=2, drawstyle=style, label=label)
    if curve.axis == "frequency":
        ax.set(xscale="log", yscale="log")
    ax.set_xlim(curve.x[0], curve.x[-1])
    return handles


def _level(ax: Axes, panel: Panel, curve: Curve) -> list[Artist]:
    """Draw the limit, or an objective's value, where it applies."""
    level = panel.value if panel.limit is None else panel.limit
    style = {"color": GREY, "linestyle": ":", "label": "value"}
    style = style if panel.limit is None else {"color": ORANGE, "linestyle": "--", "label": "limit"}
    span = np.clip(curve.span, *ax.get_xlim())
    marker = "|" if span[0] > curve.x[0] or span[1] < curve.x[-1] else ""
    heights = [curve.origin + side * level for side in curve.sides]
    ax.set_xlim(min(curve.x[0], span[0]), curve.x[-1])
    lines = [ax.plot(span, [height] * 2, linewidth=2, marker=marker, markersize=12, **style)[0] for height in heights]  # type: ignore[arg-type]
    return [*lines[:1]]


def _bar(ax: Axes, panel: Panel) -> list[Artist]:
    ends = [0, *(x for x in (panel.value, panel.limit) if x is not None and math.isfinite(x))]
    low, high = 1.25 * min(ends), 1.25 * max(ends)
    handles: list[Artist] = [*ax.barh(0, np.clip(panel.value, low, high), height=0.3, color=BLUE)]
    handles[0].set_label("value")
    if panel.limit is not None:
        handles.append(ax.axvline(panel.limit, color=ORANGE, linestyle="--", linewidth=2, label="limit"))
        ax.axvspan(
            *((low, panel.limit) if panel.at_least else (panel.limit, high)), color=ORANGE, alpha=SHADE, zorder=0
        )
    ax.set(ylim=(-1, 1), yticks=[], **({"xlim": (low, high)} if low < high else {}))
    return handles
