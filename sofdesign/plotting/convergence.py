"""The course of an iteration: its objective, lifting gap and penalty."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from ..solver import Solution
from .style import BLUE, GREEN, ORANGE, PINK, axes, finish

# The value's axis turns logarithmic away from zero when its sizes span more than this ratio.
LINEAR_SPAN = 30.0
_STAGES = {
    "poles": ("worst pole's distance outside", GREEN, "s"),
    "bounds": ("worst ratio to a bound", "black", "D"),
    "objective": ("objective", BLUE, "o"),
}


def plot_convergence(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw a `sofdesign.solver.Solution`'s objective, lifting gap and penalty at each step.

    For a `Design`, call its own ``plot_convergence``.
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
    ax, every = axes(ax), max(1, len(steps) // 40)
    handles: list[Artist] = []
    for stage, group in itertools.groupby(range(len(steps)), stages.__getitem__):
        numbers, (label, colour, marker) = list(group), _STAGES[stage]
        handles += ax.plot(numbers, np.take(values, numbers), color=colour, marker=marker, markevery=every, label=label)
    sizes = np.abs([value for value in values if value and np.isfinite(value)])
    if len(sizes) and sizes.max() > LINEAR_SPAN * np.median(sizes):
        ax.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(np.median(sizes))))
    gaps, penalties = (np.array([getattr(s, name) or np.nan for s in steps]) for name in ("lifting_gap", "penalty"))
    if np.isfinite(penalties).any():
        twin = ax.twinx()
        handles += twin.semilogy(gaps, "v--", color=ORANGE, markevery=every, label="lifting gap")
        handles += twin.semilogy(penalties, "^:", color=PINK, markevery=every, label="penalty")
        twin.set_ylabel("Lifting gap and penalty", fontsize=13)
        twin.tick_params(labelsize=11)
    ax.locator_params(axis="x", integer=True)
    return finish(ax, "Convergence", "Iterate", "Value", handles)
