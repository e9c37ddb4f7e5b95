"""Goals on a large plant, from models that match its response at the loop's own frequencies."""

from __future__ import annotations

import copy
from functools import lru_cache

import numpy as np

from .._base import Array
from ..analysis.closed_loop import closed_loop, in_s
from ..goals.goal import Estimate, Goal
from ..plant.interpolation import interpolant
from ..plant.plant import Plant
from ..plant.sparse import is_large

# The finer model is exact at the speeds of this many closed-loop poles: the slowest, and as many least damped ones.
MATCHED_POLES = 2


def models(plant: Plant, K: Array) -> list[Plant]:
    """Return the plant itself if it is small; or else a fine model, and a coarser one that shows its error."""
    return _models(plant, K.tobytes(), K.shape) if is_large(plant) else [plant]


@lru_cache(4)
def _models(plant: Plant, entries: bytes, shape: tuple[int, ...]) -> list[Plant]:
    finer = copy.copy(interpolant(plant))
    coarse, finer.reduction = finer.model(), copy.copy(finer.reduction)
    s = in_s(closed_loop(coarse, np.frombuffer(entries).reshape(shape)).poles, float(bool(plant.dt)))
    s = s[(s.imag >= 0) & (s != 0)]
    telling = np.union1d(*(np.argsort(rank)[:MATCHED_POLES] for rank in (np.abs(s), np.abs(s.real / s))))
    finer.match(np.abs(s[telling]))
    return [finer.model(), coarse]


def estimate(goal: Goal, plant: Plant, K: Array, poles: Array) -> Estimate:
    """Return a goal's unweighted value on one of the user's plants."""
    K = plant._model.gain(K) if goal.plants else K
    found = [goal._value(each, K, poles) for each in (models(plant, K) if goal._subject == "channel" else [plant])]
    gap = abs(found[0].value - found[-1].value) if found[0].value != found[-1].value else 0.0
    return found[0]._replace(error=found[0].error + gap)
