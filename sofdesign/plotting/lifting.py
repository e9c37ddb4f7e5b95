"""The lifting itself, for a problem in one or two variables."""

import itertools
from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from .._base import Array, Deadline
from ..solver import FactoredInequality, Iteration, QMIProblem, Solution
from ..solver.conic.clarabel_bridge import Clarabel
from ..solver.lifting.relaxation import relax
from ..solver.products import lifted_variables
from .style import BLUE, GREEN, GREY, ORANGE, PINK, SHADE, SKY, finish, patch

# The feasible set is drawn on a grid with this many points a side.
GRID = 161
# The lifted set is drawn through its farthest points in this many directions around the vertical,
AROUND = 48
# at each of these slopes.
TILTS = (0.01, 0.25, 0.5, 1.0, 2.0)
# About this many characters fit across the legend of a panel.
LEGEND_WIDTH = 50


def plot_lifting(
    problem: QMIProblem, steps: Solution | Sequence[Iteration], figure: FigureBase | None = None
) -> list[Axes]:
    """Draw a problem's feasible set, the lifted convex set around it, and how the iterates close the gap.

    The problem needs bounds on one or two variables in products. Beyond two variables, the others are held at their
    last values. Over two variables the height is tr Y, so the surface Y = x x' is a bowl.

    Parameters
    ----------
    problem : sofdesign.solver.QMIProblem
    steps : sofdesign.solver.Solution, or a list of Iteration
        With ``method="reference"`` a solution has the paper's own iterates.
    figure : matplotlib Figure or SubFigure, optional

    Returns
    -------
    list of Axes
        The variables, the lifted space, the gap and the penalty.

    Examples
    --------
    >>> import sofdesign as sof
    >>> from sofdesign.solver import MatrixInequality, QMIProblem, solve
    >>> outside = MatrixInequality([[-1.0]], [[[0.0]]], [[[[1.0]]]])  # x**2 >= 1
    >>> problem = QMIProblem([1.0], [outside], lower=-0.5, upper=2)
    >>> len(sof.plot_lifting(problem, solve(problem, [1.5], "reference")))
    4
    """
    history = steps.history if isinstance(steps, Solution) else steps
    view = _View(problem, history)
    figure = figure or plt.figure(figsize=(16, 6), layout="constrained")
    places, flat = figure.add_gridspec(2, 3, width_ratios=(1, 1.15, 0.85)), len(view.shown) == 1
    own = figure.add_subplot(places[:, 0])
    lifted = figure.add_subplot(places[:, 1], **({} if flat else {"projection": "3d", "computed_zorder": False}))
    (_line if flat else _plane)(own, view)
    (_parabola if flat else _bowl)(lifted, view)
    penalty = figure.add_subplot(places[0, 2])
    gap = figure.add_subplot(places[1, 2], sharex=penalty)
    _course(gap, penalty, history)
    return [own, lifted, gap, penalty]


class _View:
    """A point of the lifted space is the variables that are `shown`, and then tr Y."""

    def __init__(self, problem: QMIProblem, history: Sequence[Iteration]) -> None:
        _require_drawable(problem, history)
        self.problem, self.last, self.lifted = problem, history[-1].x, lifted_variables(problem)
        self.shown = np.arange(len(problem.q)) if len(problem.q) <= 2 else self.lifted
        self.names = [f"x[{k}]" for k in self.shown] if len(problem.q) > 1 else ["x"]
        self.box = np.c_[problem.lower, problem.upper][self.shown]
        if not (np.isfinite(self.box).all() and (self.box[:, 0] < self.box[:, 1]).all()):
            raise ValueError(f"plot_lifting needs a range for {' and '.join(self.names)}; set lower and upper")
        self.grid = np.stack(np.meshgrid(*(np.linspace(low, high, GRID) for low, high in self.box)), axis=-1)
        x = np.tile(self.last, (*self.grid.shape[:-1], 1))
        x[..., self.shown] = self.grid
        self.room, self.surface = _room(problem, x), (x[..., self.lifted] ** 2).sum(axis=-1)
        self.objective = x @ problem.q + (0 if problem.Q is None else np.vecdot(x @ problem.Q, x))
        self.path = np.array([[*at.x[self.shown], at.x[self.lifted] @ at.x[self.lifted]] for at in history])
        self.heights = self.path[:, -1] + [at.lifting_gap for at in history]
        self.corners = self._corners()

    def _corners(self) -> Array:
        """Return points on the edge of the lifted set: all round it for one variable, and under it for two."""
        held = ~np.isin(np.arange(len(self.last)), self.shown)
        lower, upper = (np.where(held, self.last, end) for end in (self.problem.lower, self.problem.upper))
        reach = np.maximum(-lower, upper)
        program = relax(self.problem._replace(lower=lower, upper=upper), np.ones(len(held)), reach).program
        picks = np.r_[np.eye(len(program.cost))[self.shown], [program.trace]]
        angles = np.linspace(0, 2 * np.pi, AROUND * (3 - len(self.shown)) ** 2, endpoint=False)
        ways = np.c_[np.cos(angles), np.sin(angles)]
        if len(self.shown) == 2:
            ways = np.array([[*way, tilt] for way, tilt in itertools.product(ways, TILTS)] + [[0, 0, 1]])
        ways /= np.r_[np.ptp(self.box, axis=1), np.ptp(self.surface)]
        solver, never = Clarabel(program), Deadline(np.inf)
        found = [solver.solve(way @ picks / np.abs(way).max(), never) for way in ways]
        return np.reshape([picks @ each.v for each in found if each.verdict == "optimal"], (-1, len(picks)))


def _require_drawable(problem: QMIProblem, history: Sequence[Iteration]) -> None:
    if not isinstance(problem, QMIProblem):
        raise TypeError(f"problem must be a QMIProblem, not {type(problem).__name__}")
    if not isinstance(history, Sequence) or not all(isinstance(each, Iteration) for each in history):
        raise TypeError("steps must be a Solution, or a list of Iteration")
    if any(isinstance(block, FactoredInequality) for block in problem.blocks):
        raise ValueError("plot_lifting draws the lifting Y = x x'; solve and draw the block's expanded() form")
    if not 1 <= (count := len(lifted_variables(problem))) <= 2:
        raise ValueError(f"plot_lifting needs one or two variables in products, not {count}")
    if not history or any(np.shape(each.x) != problem.q.shape for each in history):
        raise ValueError(
            f"there is no iteration to draw, or its x does not have the problem's {len(problem.q)} entries"
        )


def _room(problem: QMIProblem, x: Array) -> Array:
    """Return what is positive where these points are feasible, and continuous, so that its edge is smooth."""
    rooms = [np.ones(x.shape[:-1])]
    for block in problem.blocks:
        head = x[..., : len(block.quadratic)]
        square = np.tensordot(head[..., None] * head[..., None, :], block.quadratic, 2)
        rooms.append(np.linalg.eigvalsh(block.constant + np.tensordot(x, block.linear, 1) + square)[..., 0])
    for constraint in problem.constraints:
        r = x @ constraint.A.T - constraint.b
        tail = r[..., 0] - np.linalg.norm(r[..., 1:], axis=-1)
        rooms.append({"zero": -np.abs(r).max(axis=-1), "nonnegative": r.min(axis=-1)}.get(constraint.cone, tail))
    return np.asarray(np.min(rooms, axis=0))


def _outline(points: Array) -> Array:
    return points[scipy.spatial.ConvexHull(points, qhull_options="QJ").vertices] if len(points) > 3 else points


def _iterates(ax: Any, *coordinates: Array) -> list[Any]:
    path = ax.plot(*coordinates, ".-", color=ORANGE, markersize=9, linewidth=1.2, label="iterates", zorder=5)
    end = ax.plot(
        *(each[-1:] for each in coordinates), "*", color="black", markersize=14, label="last iterate", zorder=6
    )
    return [*path, *end]


def _line(ax: Axes, view: _View) -> None:
    x, ends = view.grid[:, 0], view.corners[:, 0]
    handles = [patch(SKY, "shadow of the lifted set", 2 * SHADE)]
    if len(ends):
        ax.axvspan(ends.min(), ends.max(), color=SKY, alpha=2 * SHADE, linewidth=0)
    handles += ax.plot(x, view.objective, color=GREY, linewidth=1, label="objective")
    handles += ax.plot(x, np.where(view.room >= 0, view.objective, np.nan), color=GREEN, linewidth=5, label="feasible")
    handles += _iterates(ax, view.path[:, 0], np.interp(view.path[:, 0], x, view.objective))
    finish(ax, "The problem", view.names[0], "Objective", handles, LEGEND_WIDTH)


def _plane(ax: Axes, view: _View) -> None:
    x, y = np.moveaxis(view.grid, -1, 0)
    ax.fill(*_outline(view.corners[:, :2]).T, facecolor=(SKY, 2 * SHADE), edgecolor=BLUE)
    if view.room.max() > 0:
        ax.contourf(x, y, view.room, levels=[0, view.room.max()], colors=GREEN, alpha=3 * SHADE)
    if np.ptp(view.objective):
        ax.contour(x, y, view.objective, levels=12, colors=GREY, linewidths=0.5, linestyles="solid")
    handles = [patch(GREEN, "feasible set", 3 * SHADE), patch(SKY, "shadow of the lifted set", 2 * SHADE)]
    handles += ax.plot([], [], color=GREY, linewidth=0.5, label="levels of the objective")
    handles += _iterates(ax, *view.path[:, :2].T)
    ax.set(xlim=view.box[0], ylim=view.box[1])
    finish(ax, "The problem", view.names[0], view.names[1], handles, LEGEND_WIDTH)


def _parabola(ax: Axes, view: _View) -> None:
    x = view.grid[:, 0]
    handles: list[Any] = ax.fill(*_outline(view.corners).T, facecolor=(SKY, 2 * SHADE), edgecolor=BLUE)
    handles[0].set_label("lifted set")
    handles += ax.plot(x, view.surface, color=GREY, label="Y = x²")
    handles += ax.plot(x, np.where(view.room >= 0, view.surface, np.nan), color=GREEN, linewidth=5, label="feasible")
    handles.append(
        ax.vlines(view.path[:, 0], view.path[:, 1], view.heights, color=ORANGE, linestyles=":", label="gaps")
    )
    handles += _iterates(ax, view.path[:, 0], view.heights)
    ax.set_ylim(top=1.15 * max(view.surface.max(), view.heights.max()))
    finish(ax, "Lifted, it is convex", view.names[0], "Y", handles, LEGEND_WIDTH)


def _bowl(ax: Any, view: _View) -> None:
    (x, y), corners = np.moveaxis(view.grid, -1, 0), view.corners
    top = 1.1 * max(view.heights.max(), corners[:, 2].max(initial=0)) or view.surface.max()
    under = np.where(view.surface <= top, view.surface, np.nan)
    ax.plot_wireframe(x, y, under, color=GREY, linewidth=0.5, alpha=0.6, rcount=17, ccount=17)
    if len(corners) > 4:
        hull = scipy.spatial.ConvexHull(corners, qhull_options="QJ")
        floor = hull.simplices[hull.equations[:, 2] < 0]
        ax.plot_trisurf(*corners.T, triangles=floor, color=SKY, alpha=0.45, shade=False, linewidth=0)
    feasible = np.where(view.room >= 0, under, np.nan)
    ax.plot_surface(x, y, feasible, color=GREEN, alpha=0.7, shade=False, linewidth=0, rcount=GRID, ccount=GRID)
    handles = ax.plot([], [], [], color=GREY, linewidth=0.8, label="Y = x x'")
    handles += [patch(GREEN, "feasible set", 0.7), patch(SKY, "floor of the lifted set", 0.45)]
    for (*place, low), high in zip(view.path, view.heights, strict=True):
        stem = ax.plot(*np.transpose([place, place]), [low, high], ":", color=ORANGE, label="gaps", zorder=4)
    handles += stem + _iterates(ax, *view.path[:, :2].T, view.heights)
    ax.set(xlim=view.box[0], ylim=view.box[1], zlim=(0, top))
    ax.set_zlabel("tr Y", fontsize=13)
    ax.view_init(elev=18, azim=-115)
    ax.locator_params(nbins=4)
    finish(ax, "Lifted, it is convex", view.names[0], view.names[1], handles, LEGEND_WIDTH)


def _course(gap: Axes, penalty: Axes, history: Sequence[Iteration]) -> None:
    gaps, count = [each.lifting_gap for each in history], np.arange(1, len(history) + 1)
    handles = gap.plot(count, gaps, ".-", color=ORANGE, label="gap, tr Y - x'x", clip_on=False)
    gap.set_ylim(bottom=0)
    handles += penalty.semilogy(count, [each.penalty for each in history], ".-", color=PINK, label="penalty, μ")
    gap.locator_params(axis="x", integer=True)
    finish(gap, "", "Iterate", "Gap", handles, LEGEND_WIDTH)
    penalty.set_title("The penalty closes the gap", fontsize=15)
    penalty.set_ylabel("Penalty", fontsize=13)
    penalty.tick_params(labelsize=11, labelbottom=False)
    penalty.grid(alpha=0.3)
