"""The stabilising set of two free gains."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .._base import Array, real_array
from ..analysis.region import Region
from ..plant.loop import Loop
from ..plant.plant import Plant
from ..plant.structures.controller import Controller
from .style import BLUE, GREEN, ORANGE, SHADE, axes, finish, patch, titled

# The set is sampled on a grid that takes about a second; beyond this order it would be too coarse to read.
MOST_STATES = 60
FINEST_GRID, COARSEST_GRID, GRID_WORK = 240, 40, 1500
# The default view reaches this many times as far as the path does from its middle.
VIEW = 3.0


def plot_gain_plane(
    plants: Sequence[Plant],
    regions: Sequence[Sequence[Region]],
    controller: Controller,
    gains: Sequence[Array],
    limits: Sequence[Sequence[float]] | None,
    ax: Axes | None,
) -> Axes:
    if len(controller.limit) != 2:
        raise ValueError(
            f"the gain plane needs exactly two free gains, not {len(controller.limit)}; fix others with structure"
        )
    if not controller.affine:
        raise ValueError("the gain plane needs a controller that is affine in its two parameters")
    path = np.array([controller.coordinates(K) for K in gains]).reshape(-1, 2)
    view = _view(controller, path) if limits is None else real_array("limits", limits)
    if view.shape != (2, 2) or not (view[:, 0] < view[:, 1]).all():
        raise ValueError(f"limits must be ((x0, x1), (y0, y1)) with x0 < x1 and y0 < y1, not {limits!r}")
    count = int(np.clip(GRID_WORK / max(plant.nx for plant in plants), COARSEST_GRID, FINEST_GRID))
    x, y = (np.linspace(low, high, count) for low, high in view)
    grid = controller.offset + np.tensordot(np.stack(np.meshgrid(x, y), axis=-1), controller.directions, 1)
    poles, dt = [_poles(plant, grid) for plant in plants], plants[0].dt
    # Drawing the level of a continuous quantity gives a smooth edge from a coarse grid.
    worst = np.max([(np.abs(each) - 1 if dt else each.real).max(axis=-1) for each in poles], axis=0)
    ax, handles = (
        axes(ax),
        [patch(GREEN, "stabilising gains" if worst.min() < 0 else "stabilising gains: none in view")],
    )
    if worst.min() < 0:
        ax.contourf(x, y, worst, levels=[worst.min(), 0], colors=GREEN, alpha=SHADE)
        ax.contour(x, y, worst, levels=[0], colors=GREEN)
    if any(list(wanted) != [Region()] for wanted in regions):
        tests = [r.contains(each, dt).all(axis=-1) for each, wanted in zip(poles, regions, strict=True) for r in wanted]
        ax.contourf(x, y, np.all(tests, axis=0), levels=[0.5, 1.5], colors=GREEN, alpha=2 * SHADE)
        handles.append(patch(GREEN, "poles in the region", 3 * SHADE))
    if len(path):
        handles += ax.plot(*path.T, ".-", color=BLUE, linewidth=2, markersize=8, label="the search's path")
        handles += ax.plot(*path[0], "x", color=ORANGE, markersize=11, markeredgewidth=3, label="start")
        handles += ax.plot(*path[-1], "*", color="black", markersize=15, label="result")
    ax.set(xlim=view[0], ylim=view[1])
    x_name, y_name = controller.names
    return finish(ax, titled("Stabilising gains", plants), x_name, y_name, handles)


def _view(controller: Controller, path: Array) -> Array:
    points = np.vstack((path, np.zeros(2)))
    middle, units = (points.max(axis=0) + points.min(axis=0)) / 2, np.abs(controller.span).max(axis=1, initial=0)
    half = VIEW * np.maximum(np.ptp(points, axis=0) / 2, np.where(units > 0, units, 1))
    view: Array = np.clip(np.c_[middle - half, middle + half], controller.low[:, None], controller.high[:, None])
    return view


def _poles(plant: Plant, gains: Array) -> Array:
    loop = Loop.of(plant, gains.shape[-2] - plant.nu, channel=False)
    if loop.D is not None:  # the pseudo-inverse passes over a grid point at which the loop is ill posed
        gains = np.linalg.pinv(np.eye(gains.shape[-2]) - gains @ loop.D) @ gains
    return np.array([np.linalg.eigvals(loop.A + loop.B @ row @ loop.C) + 0j for row in gains])
