"""The look that all pictures share: large type, and colours that colour-blind readers can tell apart."""

from collections.abc import Sequence

import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from ..plant.plant import Plant

# From Okabe and Ito's palette.
BLUE, ORANGE, GREEN, PINK, SKY, GREY = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#666666"
SHADE = 0.18


def axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7.5, 5.5), layout="constrained")[1] if ax is None else ax


def patch(colour: str, label: str, alpha: float = SHADE) -> Artist:
    return Patch(color=colour, alpha=alpha, label=label)


def titled(title: str, plants: Sequence[Plant]) -> str:
    names = ", ".join(plant.name for plant in plants if plant.name)
    return f"{title} of {names}" if names else title


def finish(ax: Axes, title: str, x: str, y: str, handles: Sequence[Artist]) -> Axes:
    """Label a picture. Users' names stay text, and are never read as mathematics."""
    ax.set_title(title, fontsize=15, parse_math=False)
    ax.set_xlabel(x, fontsize=13, parse_math=False)
    ax.set_ylabel(y, fontsize=13, parse_math=False)
    ax.tick_params(labelsize=11)
    ax.grid(alpha=0.3)
    labels = [str(handle.get_label()) for handle in handles]
    legend = ax.legend(
        handles, labels, fontsize=11, loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return ax
