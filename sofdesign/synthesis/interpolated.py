"""Goals on the signals of a large plant: design on a model with the same response, and check on the plant."""

from dataclasses import replace

from .._base import Deadline
from ..goals.request import Request
from ..plant.interpolation import Interpolant, interpolant, require_few_signals
from ..plant.plant import Plant
from ..plant.process import Process
from ..plant.sparse import MOST_DENSE_STATES
from ..proofs.impossibility import unconnected_mode
from ..results.design import Design
from ..results.verification import check
from .ladder import Ladder
from .reduced import on_full_plants
from .run import infeasible
from .sampled import short_request
from .settings import Settings

# The search keeps this far inside each bound, relatively, to leave room for the model's error.
MODEL_ERROR = 1e-6
# The shares of the remaining time for building a model, and for the search on it.
MODEL_SHARE, SEARCH_SHARE = 0.4, 0.6


def needs_interpolation(request: Request) -> bool:
    return max(plant.nx for plant in request.plants) > MOST_DENSE_STATES


def design_interpolated(request: Request, settings: Settings, deadline: Deadline) -> Design:
    named = dict.fromkeys([*(plant for goal in request.goals for plant in goal.plants), *request.plants])
    large = [plant for plant in named if plant.nx > MOST_DENSE_STATES]
    for plant in large:
        require_few_signals(plant)
    exact = [i for i, plant in enumerate(request.plants) if not plant._stand_in]
    if reason := unconnected_mode([request.plants[i] for i in exact], [request.regions[i] for i in exact]):
        return infeasible(reason, request, settings, deadline)
    models: dict[Plant, Plant] = {}
    for index in sorted({request.index(plant) for plant in large}):
        alike = [plant for plant in large if request.index(plant) == index]
        alone = len(alike) == 1 or all(isinstance(plant, Process) for plant in alike)
        time = deadline.share(MODEL_SHARE / len(request.plants))
        shared = interpolant(alike[0], time) if alone else Interpolant(alike).converge(time)
        models |= {plant: shared.model(0 if alone else i) for i, plant in enumerate(alike)}
    small = request.on(lambda plant: models.get(plant, plant))
    small = short_request(small) or small
    small = replace(small, bounds=tuple(replace(bound, _inset=MODEL_ERROR) for bound in small.bounds))
    found = Ladder(small, settings, deadline.share(SEARCH_SHARE), on_models=True).design()
    assert found._attempt is not None
    return on_full_plants(request, found, check(request, found._attempt, deadline, found.poles), deadline)
