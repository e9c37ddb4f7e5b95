"""A plant that is known only within a box of parameters."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._base import Array
from .plant import Plant, as_plant, require_sampled_alike
from .ranges import Parametrised, Values

# A positive range wider than this ratio is searched on a logarithmic scale.
WIDE = 100.0
# Searches return to the same points, so this many plants are kept.
MOST_KEPT = 500
# The box is sampled at its middle, at up to this many corners, and at so many inner points, and more a parameter.
MOST_CORNERS, INNER_POINTS, POINTS_PER_PARAMETER = 16, 16, 8


class Scenario(NamedTuple):
    """Where in a box a plant comes from, and that plant before a goal cut it down, unless it was saved."""

    box: Uncertain
    values: Values
    plant: Plant | None = None


class Uncertain(Parametrised):
    """A plant or a process for any values in a box. It is accepted wherever a plant is.

    A design holds for the worst case that a search of the box finds, which is no proof.

    Parameters
    ----------
    function : callable
        ``function(**values)`` returns a plant or a `Process`, always with the same signals.
    **ranges : (low, high)

    Examples
    --------
    >>> import sofdesign as sof
    >>> plant = sof.Uncertain(lambda a, b: sof.Plant(a, b, 1), a=(1, 2), b=(0.5, 1))
    >>> design = sof.synthesize(sof.GainNorm(), sof.Poles(plant, sof.Region(decay=1)))
    >>> design.K.round(2), design.worst_case["stability"]
    (array([[-6.]]), {'a': 2.0, 'b': 0.5})
    """

    def __init__(self, function: Callable[..., Any], /, **ranges: Any) -> None:
        super().__init__(function, **ranges)
        for name in (name for name, ends in self.ranges.items() if not np.isfinite(ends).all()):
            raise ValueError(f"the range of {name} is open; an uncertain parameter needs both ends")

    @cached_property
    def _nominal(self) -> Plant:
        return self._made(self._values(np.full(len(self._free), 0.5)), None)

    def _samples(self) -> Iterator[Plant]:
        yield self._nominal
        yield from map(self._at, self._sample_points)

    @cached_property
    def _sample_points(self) -> Array:
        count = len(self._free)
        inner = scipy.stats.qmc.Halton(count, seed=0).random(INNER_POINTS + POINTS_PER_PARAMETER * count)
        corners = (
            np.indices((2,) * count).reshape(count, -1).T if 2**count <= MOST_CORNERS else inner[:MOST_CORNERS] > 0.5
        )
        return np.vstack((corners, inner))

    def _at(self, point: Array) -> Plant:
        """Return the plant at a point of the unit cube."""
        key, known = (point + 0.0).tobytes(), self._known
        known[key] = known.pop(key) if key in known else self._made(self._values(point), self._nominal)  # the newest
        if len(known) > MOST_KEPT:
            del known[next(iter(known))]
        return known[key]

    @cached_property
    def _known(self) -> dict[bytes, Plant]:
        return {}

    @property
    def _wide(self) -> Array:
        low, high = self._ends
        return np.asarray((low > 0) & (high > WIDE * low))

    def _scaled(self, values: Array) -> Array:
        return np.where(self._wide, np.log(np.where(self._wide, values, 1)), values)

    def _values(self, point: Array) -> Values:
        low, high = self._scaled(self._ends)
        inner = low + point * (high - low)
        inner[self._wide] = np.exp(inner[self._wide])
        return self._named(np.select([point <= 0, point >= 1], list(self._ends), inner))

    def _point(self, values: Values) -> Array:
        low, high = self._scaled(self._ends)
        return np.asarray((self._scaled(np.array([values[name] for name in self._free])) - low) / (high - low))

    def _made(self, values: Values, like: Plant | None) -> Plant:
        def read(answer: object) -> Plant:
            plant = copy.copy(as_plant(answer, "it"))
            if plant._scenario is not None:
                raise ValueError("it is uncertain itself; put all the parameters into one Uncertain")
            if like is not None:
                if len({(type(each), each.nu, each.ny, each.nw, each.nz) for each in (plant, like)}) > 1:
                    raise ValueError(f"it is {plant!r}, but {like!r} in the middle of the box; keep the same signals")
                require_sampled_alike("it", plant.dt, like.dt)
            plant._scenario = Scenario(self, values, plant)
            return plant

        return self._call(values, read)
