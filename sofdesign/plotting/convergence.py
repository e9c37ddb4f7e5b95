"""The course of an iteration: its objective, lifting gap and penalty."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..solver import Solution
from .style import BLUE, GREEN, ORANGE, PINK, axes, finish

# The value's axis turns logarithmic away from zero when its sizes span more than this ratio.
LINEAR_SPAN = 30.0
_STAGES = {
    "objective": ("objective", BLUE, "o"),
    "bounds": ("worst ratio to a bound", "black", "D"),
    "poles": ("worst pole's distance outside", GREEN, "s"),
}
_LIFTING = {"lifting_gap": ("lifting gap", ORANGE, "v"), "penalty": ("penalty", PINK, "^")}


def plot_convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw a `sofdesign.solver.Solution`'s objective, lifting gap and penalty at each step.

    For a `Design`, call its own ``plot_convergence``.

    Parameters
    ----------
    solution : sofdesign.solver.Solution
    ax : matplotlib Axes, optional

    Examples
    --------
    >>> import sofdesign as sof
    >>> problem = sof.formulate(sof.Plant(1, 1, 1), "hermite", gain_bound=5).problem
    >>> sof.plot_convergence(sof.solver.solve(problem)).has_data()
    True
    """
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}; a Design has its own method")
    steps = solution.history
    return _draw(["objective"] * len(steps), [step.objective for step in steps], steps, ax)


def plot_steps(steps: Sequence[Any], ax: Axes | None) -> Axes:
    return _draw([step.stage for step in steps], [step.value for step in steps], steps, ax)


def _draw(stages: list[str], values: list[float], steps: Sequence[Any], ax: Axes | None) -> Axes:
    if not steps:
        raise ValueError("there is no iteration to draw: the result needed no search")
    curves = {
        _STAGES[name]: np.where(np.array(stages) == name, values, np.nan) for name in _STAGES if name in stages
    } | {style: np.array([getattr(step, name) or np.nan for step in steps]) for name, style in _LIFTING.items()}
    shown = [style for style, curve in curves.items() if style not in _LIFTING.values() or np.isfinite(curve).any()]
    panels, every = _stacked(axes(ax), len(shown)), max(1, len(steps) // 40)
    for panel, style in zip(panels, shown, strict=True):
        (label, colour, marker), curve = style, curves[style]
        panel.plot(curve, color=colour, marker=marker, markersize=4, markevery=every, label=label)
        sizes = np.abs(curve[np.isfinite(curve) & (curve != 0)])
        if style in _LIFTING.values():
            panel.set_yscale("log")
        elif len(sizes) and sizes.max() > LINEAR_SPAN * np.median(sizes):
            panel.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(np.median(sizes))))
        panel.set_ylabel(textwrap.fill(label.capitalize(), 14), fontsize=13)
        panel.tick_params(labelsize=11, labelbottom=panel is panels[0])
        panel.grid(alpha=0.3)
    panels[0].locator_params(axis="x", integer=True)
    finish(panels[0], "", "Iterate", panels[0].get_ylabel(), [panel.lines[-1] for panel in panels])
    panels[-1].set_title("Convergence", fontsize=15)
    return panels[0]


def _stacked(ax: Axes, count: int) -> list[Axes]:
    """Share the place of `ax` among this many panels, of which it is the first and the lowest."""
    if (place := ax.get_subplotspec()) is None:
        x, y, width, height = ax.get_position().bounds
        boxes = [(x, y + height * i / count, width, 0.9 * height / count) for i in range(count)]
        ax.set_position(boxes[0])
        return [ax, *(ax.figure.add_axes(box, sharex=ax) for box in boxes[1:])]
    rows = place.subgridspec(count, 1)
    ax.set_subplotspec(rows[-1])
    return [ax, *(ax.figure.add_subplot(rows[-1 - i], sharex=ax) for i in range(1, count))]
