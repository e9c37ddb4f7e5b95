"""A small model whose frequency response matches that of a large plant, for the goals that need no more."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import cast

import numpy as np
import scipy

from .._base import Array, Deadline, TooLargeError
from .feedback import Rational
from .plant import Plant, dense
from .process import Process
from .reduction import Reduction
from .sparse import MOST_DENSE_STATES
from .transfer import System, Transfer

# The model grows until matching one more frequency changes it by less than this share, twice in a row.
TOLERANCE, CALM_STEPS = 1e-8, 2
# Where the gain is below this share of its value at the slow poles, errors count against that share.
FLOOR = 1e-3
MOST_STATES, MOST_SIGNALS = 200, 16
POINTS_PER_DECADE = 15


class Interpolant:
    """Projections of one large system on a shared basis; `plants` differ only in their w and z."""

    def __init__(self, plants: Sequence[Plant]) -> None:
        self.plants = plants
        systems = [_system(plant) for plant in plants]
        B, C = np.hstack([each.B for each in systems]), np.vstack([each.C for each in systems])
        self._inputs, self._outputs = (np.cumsum([0, *(each.D.shape[axis] for each in systems)]) for axis in (1, 0))
        self.reduction = Reduction(Plant(systems[0].A, B, C, dt=plants[0].dt), first_order=0)

    def converge(self, deadline: Deadline) -> Interpolant:
        """Match the plant, again and again, where the last two models differ most."""
        reduction, dt = self.reduction, self.plants[0].dt
        top = math.pi if dt else float(scipy.sparse.linalg.norm(reduction.A, 1))
        slow = min(reduction.speed, top)
        lattice = np.geomspace(slow / 100, top, math.ceil(POINTS_PER_DECADE * math.log10(100 * top / slow)))
        before, worst, calm = self._transfer(), slow, 0
        while calm < CALM_STEPS and reduction.order < MOST_STATES and not deadline.expired:
            self.match(np.array([worst]))
            after = self._transfer()
            resonances = np.abs(np.angle(after.poles) if dt else after.poles.imag) * (1 + 1e-6)
            grid = np.r_[slow, lattice, resonances[resonances > 0]]
            new, old = (each(np.exp(1j * grid) if dt else 1j * grid) for each in (after, before))
            sizes = np.abs(new) + FLOOR * np.abs(new[0]) + np.finfo(float).tiny
            changes = np.nan_to_num(np.abs(new - old) / sizes).max(axis=(1, 2))
            before, worst, calm = after, grid[changes.argmax()], (calm + 1) * (changes.max() < TOLERANCE)
        return self

    def match(self, frequencies: Array) -> None:
        """Make the model exact at these frequencies, in radians per unit of time or per sample."""
        for point in np.exp(1j * frequencies) if self.plants[0].dt else 1j * frequencies:
            with suppress(np.linalg.LinAlgError):
                self.reduction.match(point)

    def _transfer(self) -> Transfer:
        model = self.reduction.model()
        return Transfer(System(model.A, model.B, model.C, dense(model.D)))

    def model(self, index: int = 0) -> Plant:
        plant, whole = self.plants[index], self.reduction.model()
        B, C = whole.B[:, slice(*self._inputs[index : index + 2])], whole.C[slice(*self._outputs[index : index + 2])]
        if isinstance(plant, Process):
            small = System(whole.A, B, C, _system(plant).D)
            return Process._of(
                Rational(small, None, plant.delay, plant.dt, plant._model.names, plant.two_dof), plant.name
            )
        nw, nz = (plant.nw, plant.nz) if plant._has_channel else (0, 0)
        channel = {"B1": B[:, :nw], "C1": C[:nz]} if nw else dict.fromkeys(("B1", "C1", "D11", "D12", "D21"))
        return plant._replace(A=whole.A, B=B[:, nw:], C=C[nz:], labels=plant._labels if nw else None, **channel)


def interpolated(plants: Sequence[Plant], index: Callable[[Plant], int], deadline: Deadline) -> dict[Plant, Plant]:
    """Return a model of each large plant. Those with the same index have the same dynamics, and so do their models."""
    groups, models = dict[int, list[Plant]](), dict[Plant, Plant]()
    for plant in (plant for plant in plants if plant.nx > MOST_DENSE_STATES):
        require_few_signals(plant)
        groups.setdefault(index(plant), []).append(plant)
    for done, alike in enumerate(groups.values()):
        alone, time = (
            len(alike) == 1 or all(isinstance(p, Process) for p in alike),
            deadline.share(1 / (len(groups) - done)),
        )
        shared = interpolant(alike[0], time) if alone else Interpolant(alike).converge(time)
        models |= {plant: shared.model(0 if alone else i) for i, plant in enumerate(alike)}
    return models


def require_few_signals(plant: Plant) -> None:
    if not (plant._model.provable or isinstance(plant, Process)):
        raise TooLargeError(f"a plant with delays or other blocks inside it is limited to {MOST_DENSE_STATES} states")
    if (count := sum(_system_shape(plant))) > MOST_SIGNALS:
        raise TooLargeError(
            f"a goal on a plant of {plant.nx} states is limited to {MOST_SIGNALS} signals in all, and this one has "
            f"{count}; pick fewer with inputs and outputs, or reduce the model first"
        )


def _system_shape(plant: Plant) -> tuple[int, int]:
    whole = not isinstance(plant, Process) and plant._has_channel
    return (plant.nz + plant.ny, plant.nw + plant.nu) if whole else (plant._tracked, plant.nu)


def _system(plant: Plant) -> System:
    if isinstance(plant, Process):
        assert plant._model.system is not None
        return plant._model.system
    B, C, shape = dense(plant.B), dense(plant.C), _system_shape(plant)
    if shape != (plant.ny, plant.nu):
        B, C = np.hstack((dense(plant.B1), B)), np.vstack((dense(plant.C1), C))
    return System(plant.A, B, C, np.zeros(shape))


def interpolant(plant: Plant, deadline: Deadline | None = None) -> Interpolant:
    """Return one plant's model, which is kept with the plant once it is complete."""
    if (kept := vars(plant).get("_interpolant")) is None:
        require_few_signals(plant)
        kept = Interpolant([plant]).converge(deadline := deadline or Deadline(math.inf))
        vars(plant)["_interpolant"] = None if deadline.expired else kept
    return cast(Interpolant, kept)
