"""The look that all pictures share: large type, and colours that colour-blind readers can tell apart."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._base import Array
from ..plant.plant import Plant

# From Okabe and Ito's palette.
BLUE, ORANGE, GREEN, PINK, SKY, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#666666"
LINES = (BLUE, GREEN, PINK, SKY)
SHADE = 0.18
FREQUENCY = "Frequency (rad per unit time)"
# About this many characters fit across a legend.
LEGEND_WIDTH = 75


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7.5, 5.5), layout="constrained")[1] if ax is None else ax


def patch(colour: str, label: str, alpha: float = SHADE) -> Artist:
    return Patch(color=colour, alpha=alpha, label=label)


def titled(title: str, plants: Sequence[Plant]) -> str:
    names = ", ".join(dict.fromkeys(plant.name for plant in plants if plant.name))
    return f"{title} of {names}" if names else title


def finish(ax: Axes, title: str, x: str, y: str, handles: Sequence[Artist], width: int = LEGEND_WIDTH) -> Axes:
    """Label a picture. Users' names stay text, and are never read as mathematics."""
    ax.set_title(title, fontsize=15, parse_math=False)
    ax.set_xlabel(x, fontsize=13, parse_math=False)
    ax.set_ylabel(y, fontsize=13, parse_math=False)
    ax.tick_params(labelsize=11)
    ax.grid(alpha=0.3)
    return _legend(ax, handles, [str(handle.get_label()) for handle in handles], width)


def behind(ax: Axes, lines: Sequence[tuple[Array, Array]], note: str) -> Axes:
    """Draw the rest of a family in grey, behind the plant that a finished picture shows."""
    x_limits, (low, high), label = ax.get_xlim(), ax.get_ylim(), f"the others; in colour, the {note}"
    drawn = [ax.plot(x, y, color=GREY, alpha=0.35, linewidth=0.8, zorder=1.5, label=label)[0] for x, y in lines]
    if ax.get_aspect() == "auto":
        seen = np.concatenate([y[(x >= x_limits[0]) & (x <= x_limits[1])] for x, y in lines])
        room = 0.05 * np.ptp(seen) * (ax.get_yscale() == "linear")
        low, high = low if ax.get_yscale() == "log" else min(low, seen.min() - room), max(high, seen.max() + room)
    ax.set(xlim=x_limits, ylim=(low, high))
    return more_legend(ax, drawn[:1])


def more_legend(ax: Axes, handles: Sequence[Artist]) -> Axes:
    legend = ax.get_legend()
    assert legend is not None
    labels = [text.get_text() for text in legend.get_texts()] + [str(handle.get_label()) for handle in handles]
    return _legend(ax, [*filter(None, legend.legend_handles), *handles], labels)


def _legend(ax: Axes, handles: Sequence[Artist], labels: list[str], width: int = LEGEND_WIDTH) -> Axes:
    columns = int(np.clip(width // max(map(len, labels), default=1), 1, 3))
    legend = ax.legend(
        handles,
        labels,
        fontsize=11,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=3.8,
        ncols=columns,
        frameon=False,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax
