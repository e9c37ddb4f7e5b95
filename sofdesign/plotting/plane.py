"""The stabilising set of two free gains."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.patches import Patch

from .._base import Array, TooLargeError, real_array
from ..analysis.counting import inside_on_plane
from ..analysis.region import Region
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.sparse import MOST_DENSE_STATES
from ..plant.structures.controller import Controller
from .style import BLUE, GREEN, GREY, ORANGE, PINK, SHADE, axes, finish, patch, titled

# The poles are computed on a grid that takes about a second. Beyond this order they are only counted, on that grid.
FEW_STATES, COUNTED_GRID = 60, 150
FINEST_GRID, COARSEST_GRID, GRID_WORK = 240, 40, 1500
BOX_COLOURS = {"a pole fails": ORANGE, "a bound fails": PINK}
# The default view reaches this many times as far as the path does from its middle.
VIEW = 3.0


def plot_gain_plane(
    plants: Sequence[Plant],
    regions: Sequence[Sequence[Region]],
    controller: Controller,
    gains: Sequence[Array],
    discarded: Mapping[str, Array],
    limits: Sequence[Sequence[float]] | None,
    ax: Axes | None,
) -> Axes:
    if len(controller.limit) != 2:
        raise ValueError(
            f"the gain plane needs exactly two free gains, not {len(controller.limit)}; fix others with structure"
        )
    if not controller.affine:
        raise ValueError("the gain plane needs a controller that is affine in its two parameters")
    states, tied = max(plant.nx for plant in plants), np.linalg.matrix_rank(controller.directions).max() > 1
    require_drawable(states, FEW_STATES if tied else MOST_DENSE_STATES)
    path = np.array([controller.coordinates(K) for K in gains]).reshape(-1, 2)
    view = _view(controller, path) if limits is None else real_array("limits", limits)
    if view.shape != (2, 2) or not (view[:, 0] < view[:, 1]).all():
        raise ValueError(f"limits must be ((x0, x1), (y0, y1)) with x0 < x1 and y0 < y1, not {limits!r}")
    small, ax = states <= FEW_STATES, axes(ax)
    count = int(np.clip(GRID_WORK / states, COARSEST_GRID, FINEST_GRID)) if small else COUNTED_GRID
    x, y = (np.linspace(low, high, count) for low, high in view)
    drawn = (x, y) if small else view
    grid = controller.offset + np.tensordot(np.stack(np.meshgrid(*drawn), axis=-1), controller.directions, 1)
    worst, inside = (_by_poles if small else _by_counting)(plants, regions, grid)
    handles = [patch(GREEN, "stabilising gains" if worst.min() < 0 else "stabilising gains: none in view")]
    if worst.min() < 0:
        ax.contourf(x, y, worst, levels=[worst.min(), 0], colors=GREEN, alpha=SHADE)
        ax.contour(x, y, worst, levels=[0], colors=GREEN)
    if any(list(wanted) != [Region()] for wanted in regions):
        ax.contourf(x, y, inside, levels=[0.5, 1.5], colors=GREEN, alpha=2 * SHADE)
        handles.append(patch(GREEN, "poles in the region", 3 * SHADE))
    for reason, outlines in discarded.items():
        colour = BOX_COLOURS.get(reason, GREY)
        look: Any = {"edgecolor": colour, "facecolor": (colour, SHADE / 2 * (reason in BOX_COLOURS)), "linewidth": 0.6}
        ax.add_collection(PolyCollection(list(outlines), zorder=1.5, **look), autolim=False)
        handles.append(Patch(label=f"discarded: {reason}", **look))
    if len(path):
        handles += ax.plot(*path.T, ".-", color=BLUE, linewidth=2, markersize=8, label="the search's path")
        handles += ax.plot(*path[0], "x", color=ORANGE, markersize=11, markeredgewidth=3, label="start")
        handles += ax.plot(*path[-1], "*", color="black", markersize=15, label="result")
    ax.set(xlim=view[0], ylim=view[1])
    x_name, y_name = controller.names
    return finish(ax, titled("Stabilising gains", plants), x_name, y_name, handles)


def require_drawable(states: int, most: int = MOST_DENSE_STATES) -> None:
    if states > most:
        raise TooLargeError(f"the gain plane is limited to {most} states, not {states}; reduce the model first")


def _by_poles(plants: Sequence[Plant], regions: Sequence[Sequence[Region]], grid: Array) -> tuple[Array, Array]:
    """Return what is negative where the loops are stable, and whether their poles are in the regions."""
    poles, dt = [_poles(plant, grid) for plant in plants], plants[0].dt
    # Drawing the level of a continuous quantity gives a smooth edge from a coarse grid.
    worst = np.max([(np.abs(each) - 1 if dt else each.real).max(axis=-1) for each in poles], axis=0)
    tests = [r.contains(each, dt).all(axis=-1) for each, wanted in zip(poles, regions, strict=True) for r in wanted]
    return worst, np.asarray(np.all(tests, axis=0))


def _by_counting(plants: Sequence[Plant], regions: Sequence[Sequence[Region]], corners: Array) -> tuple[Array, Array]:
    stable = inside = np.ones((COUNTED_GRID, COUNTED_GRID), bool)
    for plant, wanted in zip(plants, regions, strict=True):
        loop = Loop.of(plant, corners.shape[-2] - plant.nu, channel=False)
        stable = stable & inside_on_plane(loop, plant.dt, [Region()], corners, COUNTED_GRID)
        if list(wanted) != [Region()]:
            inside = inside & inside_on_plane(loop, plant.dt, wanted, corners, COUNTED_GRID)
    return 0.5 - stable, inside & stable


def _view(controller: Controller, path: Array) -> Array:
    if not len(path) and np.isfinite(controller.limit).all():
        return np.asarray(np.c_[controller.low, controller.high])
    points = np.vstack((path, np.zeros(2)))
    middle, units = (points.max(axis=0) + points.min(axis=0)) / 2, np.abs(controller.span).max(axis=1, initial=0)
    half = VIEW * np.maximum(np.ptp(points, axis=0) / 2, np.where(units > 0, units, 1))
    view: Array = np.clip(np.c_[middle - half, middle + half], controller.low[:, None], controller.high[:, None])
    return view


def _poles(plant: Plant, gains: Array) -> Array:
    loop = Loop.of(plant, gains.shape[-2] - plant.nu, channel=False)
    return np.array([loop.poles(row) for row in gains])
