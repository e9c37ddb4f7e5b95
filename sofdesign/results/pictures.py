"""Gather what the pictures of a design show, from the true loop. With several plants, the worst stands out."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .. import plotting
from .._base import Array
from ..analysis.closed_loop import ClosedLoop, closed_loop, ripple, times
from ..analysis.curve import Curve, Panel
from ..analysis.nyquist import delayed_poles
from ..analysis.transient import CURVE_REACH, settled_by
from ..goals.goal import Goal, called
from ..goals.hinf import Hinf
from ..goals.request import Request
from ..goals.sensitivity import Sensitivity
from ..plant.plant import Plant
from ..plant.ranges import in_words
from ..plant.sparse import MOST_DENSE_STATES
from .figures import GoalValue, step_response
from .models import models
from .worst_case import least_stable, score

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DENSITY, POINTS_PER_PERIOD, MOST_RIPPLE_POINTS = 100, 24, 24
# The delays' ripple is drawn where the loop gain is above this.
VISIBLE_GAIN = 0.01
# Besides its scenarios, this many plants of a box are drawn.
DRAWN_SAMPLES = 25


class Pictures:
    def __init__(self, request: Request, K: Array) -> None:
        self.request, self.K = request, K

    def _family(self, plants: Sequence[Plant], goal: Goal | None = None) -> list[Plant]:
        boxes = [box for box in self.request.boxes(goal) if box.function is not None]
        samples = [plant for box in boxes for plant in itertools.islice(box._samples(), DRAWN_SAMPLES)]
        known = [plant._scenario.plant for plant in plants if plant._scenario]
        return [*plants, *(goal._prepared(each) if goal else each for each in samples if each not in known)]

    def _note(self, plant: Plant, plants: Sequence[Plant]) -> str:
        name = in_words(plant._scenario.values, 3) if plant._scenario else plant.name
        return f"worst: {name or f'{called(plant)} {plants.index(plant)}'}"

    @cached_property
    def _ranked(self) -> list[Plant]:
        """The plants like the first: the worst, by its sensitivity, its norm or its poles, and then the others."""
        if not ((first := self.request.plants[0])._model.exact or first._model.around):
            raise ValueError("a plant with delays inside it is drawn by its goals and its poles alone")
        alike = [p for p in self.request.plants if (type(p), p.nw, p.nz) == (type(first), first.nw, first.nz)]
        if len(alike) > 1 and first._has_channel:
            goal = Sensitivity(first) if first._model.around else Hinf(first)
            worst = max(alike, key=lambda plant: score(self.K, goal, plant))
        else:
            worst = least_stable(alike, self.K) if len(alike) > 1 else first
        family = [p for p in self._family(alike) if (type(p), p.nw, p.nz) == (type(first), first.nw, first.nz)]
        return [worst, *(plant for plant in family if plant is not worst)]

    def _behind(self, ax: Axes, lines: Callable[[Plant], list[tuple[Array, Array]]]) -> Axes:
        worst, *others = self._ranked
        drawn = [line for plant in others for line in lines(plant)]
        return plotting.style.behind(ax, drawn, self._note(worst, self.request.plants)) if others else ax

    def _loop(self, plant: Plant, picture: str = "") -> ClosedLoop:
        if not plant._model.around:
            raise ValueError(f"{picture} is for the loop u = C (r - y); design on sofdesign.Process(G)")
        return closed_loop(models(plant, self.K)[0], self.K)

    def goals(self, values: tuple[GoalValue, ...]) -> Figure:
        return plotting.goals.plot_goals(list(self._panels(values)))

    def _panels(self, values: tuple[GoalValue, ...]) -> Iterator[Panel]:
        for goal, (name, value, limit, active, _) in zip(self.request.goals, values, strict=True):
            plants, note = self._family(goal.plants, goal), ""
            if len(plants) > 1:
                plants.sort(key=lambda plant, goal=goal: -score(self.K, goal, plant, prepared=True))  # type: ignore[misc]
                note = self._note(plants[0], goal.plants)
            drawn = plants if goal._subject == "channel" else ()
            curves = [curve for plant in drawn if (curve := goal._curve(models(plant, self.K)[0], self.K))]
            yield Panel(name, value, limit, active, goal._relation == ">=", curves, note)

    def family_poles(self, ax: Axes) -> Axes:
        def poles(plant: Plant) -> Array:
            loop = closed_loop(plant, self.K)
            return delayed_poles(loop) if loop.lag and not (loop.dt or loop.data) else loop.poles

        plants = [plant for plant in self._family(self.request.plants) if plant.nx <= MOST_DENSE_STATES]
        if len(plants) < 2:
            return ax
        worst = least_stable(plants, self.K)
        samples = [poles(plant) for plant in plants if plant not in self.request.plants]
        return plotting.poles.mark(ax, samples, poles(worst), self._note(worst, self.request.plants))

    def nyquist(self, ax: Axes | None) -> Axes:
        def curve(plant: Plant) -> tuple[Array, Array]:
            grid = frequencies(loop := self._loop(plant, "the Nyquist curve"))
            return grid, plotting.loops.loci(times(*loop.sides(1j * grid)))

        worst, drawn = self._ranked[0], curve(self._ranked[0])
        Ms = Sensitivity(worst)._value(models(worst, self.K)[0], self.K, np.zeros(0)).value
        ax = plotting.loops.plot_nyquist(worst, *drawn, Ms, ax)
        return self._behind(ax, lambda plant: [(locus.real, locus.imag) for locus in curve(plant)[1].T])

    def _gang(self, plant: Plant) -> tuple[Array, dict[str, Array]]:
        """Return frequencies and the four sensitivities there, by name."""
        grid = frequencies(loop := self._loop(plant, "the gang of four"))
        paths = {
            "S": ("e", plant._model.around),
            "T": ("y", plant._model.around),
            "S G": ("y", "d"),
            "C S": ("u", plant._model.around),
        }
        return grid, {
            name: loop.response(1j * grid, *(np.array(plant._model.groups[signal]) for signal in path))
            for name, path in paths.items()
        }

    def _gains(self, names: Sequence[str]) -> Callable[[Plant], list[tuple[Array, Array]]]:
        def lines(plant: Plant) -> list[tuple[Array, Array]]:
            grid, responses = self._gang(plant)
            return [(grid, np.linalg.norm(responses[name], 2, axis=(1, 2))) for name in names]

        return lines

    def gang_of_four(self) -> Figure:
        grid, responses = self._gang(self._ranked[0])
        figure = plotting.loops.plot_gang_of_four(self._ranked[0], grid, responses)
        for ax, name in zip(figure.axes, responses, strict=True):
            self._behind(ax, self._gains([name]))
        return figure

    def singular_values(self, ax: Axes | None) -> Axes:
        worst, responses = self._ranked[0], plotting.responses
        if worst._model.around:
            return self._behind(plotting.loops.plot_sensitivities(worst, *self._gang(worst), ax), self._gains("ST"))
        drawn = responses.plot_singular_values(worst, self.K, ax)
        return self._behind(drawn, lambda plant: responses.gains(plant, self.K, drawn.get_xlim()))

    def response(self, channel: int, duration: float | None, ax: Axes | None) -> Axes:
        worst, responses = self._ranked[0], plotting.responses
        if not worst._model.around:
            drawn = responses.plot_response(worst, self.K, channel, duration, ax)
            return self._behind(drawn, lambda plant: responses.steps(plant, self.K, channel, drawn.get_xlim()[1]))
        curve = self._step(worst, channel, duration)

        def outputs(plant: Plant) -> list[tuple[Array, Array]]:
            own = self._step(plant, channel, curve.span[1])
            return [(own.x, line) for _, line in own.lines[: plant._tracked]]

        return self._behind(plotting.loops.plot_step(worst, curve, channel, ax), outputs)

    def _step(self, plant: Plant, channel: int, duration: float | None) -> Curve:
        """Return y and u after a step on one input of a process."""
        z = np.arange(plant._tracked, plant.nz)
        t, y, whole = step_response(models(plant, self.K)[0], self.K, z, np.array([channel]))
        end = duration or CURVE_REACH * settled_by(t, y)
        if end > t[-1] and whole:
            t, y = np.r_[t, end], np.concatenate((y, y[..., -1:]), axis=-1)
        shown = np.s_[: min(np.searchsorted(t, end) + 1, len(t))]
        lines = [(plant.labels("z")[i], line[0, shown]) for i, line in zip(z, y, strict=True)]
        return Curve("sample" if plant.dt else "time", t[shown], lines, (0, end))


def frequencies(loop: ClosedLoop) -> Array:
    grid = loop.visible(DENSITY)
    if loop.lag:
        wanted = loop.loop_gain(1j * grid) > VISIBLE_GAIN
        grid = np.union1d(grid, ripple(loop.lag, grid, wanted, POINTS_PER_PERIOD, MOST_RIPPLE_POINTS))
    return grid
