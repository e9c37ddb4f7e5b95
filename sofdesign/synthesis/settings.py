"""The options of one call, checked once."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._base import Deadline, one_of, real_number, whole_number
from ..analysis.region import Region
from ..goals.request import Request
from ..plant.plant import Plant
from ..plant.structures import as_gain, as_structure
from ..plant.structures.controller import Structure
from ..plant.structures.pid import PID
from ..plant.structures.tunable import Tunable
from ..results.candidate import Candidate
from ..results.design import Design
from ..results.outcome import Step
from ..search.recipes import Strategy
from ..search.starts import require_suitable
from ..search.task import Task, compile_task


@dataclass(frozen=True, eq=False)
class Settings:
    """`synthesize` describes the fields."""

    region: Region | None = None
    order: int = 0
    structure: ArrayLike | Structure | None = None
    gain_bound: ArrayLike | None = None
    method: str = "auto"
    formulation: str = "auto"
    starts: int | None = None
    seed: int = 0
    time_limit: float = 60
    initial: object = None
    lower_bound: bool | None = None
    global_search: bool = False
    gap: float = 0.01
    n_jobs: int = 1
    progress: bool = False
    callback: Callable[[Step], object] | None = None

    def __post_init__(self) -> None:
        one_of("method", self.method, ("auto", "lifting", "direct"))
        one_of("formulation", self.formulation, ("auto", "hermite", "lyapunov"))
        as_structure(self.order, self.structure)
        whole_number("seed", self.seed, 0)
        whole_number("starts", 1 if self.starts is None else self.starts, 1)
        whole_number("n_jobs", 1 if self.n_jobs == -1 else self.n_jobs, 1)
        if self.callback is not None and not callable(self.callback):
            raise TypeError(f"callback must be a function of one Step, not {self.callback!r}")
        if self.lower_bound not in (None, True, False):
            raise TypeError(f"lower_bound must be True, False or None, not {self.lower_bound!r}")
        if self.global_search not in (True, False):
            raise TypeError(f"global_search must be True or False, not {self.global_search!r}")
        if not 0 < real_number("gap", self.gap) < 1:
            raise ValueError(f"gap is a share of the objective between 0 and 1, such as 0.01 for 1 %, not {self.gap}")

    def task(self, request: Request, deadline: Deadline | None = None) -> Task:
        return compile_task(request, as_structure(self.order, self.structure), self.gain_bound, deadline)

    def require_room(self, plant: Plant) -> None:
        """Refuse a controller that is too large, before any work on the plant."""
        as_structure(self.order, self.structure)._require_room(plant.nu, plant.ny)

    def strategy(self, task: Task, plant: Plant) -> Strategy:
        """Return what the starts need to know, once it is known to suit the task."""
        initial = self.initial
        if isinstance(initial, Design | Candidate):
            K, named = (initial._attempt, initial._named) if isinstance(initial, Design) else (initial.K, initial.named)
            own = getattr(self.structure, "ranges", {})
            foreign = isinstance(named, dict) and not named.keys() <= own.keys()
            initial = K if foreign or task.controller.theta_for(named) is None else named
        theta = task.controller.theta_for(initial)
        if theta is None and initial is not None:
            theta = task.theta(as_gain("initial", initial, plant)[0])
        strategy = Strategy(self.method, self.formulation, int(self.seed), theta)
        require_suitable(task, strategy)
        return strategy

    def recorded(self, plant: Plant) -> dict[str, Any]:
        """Return a copy of the options that decide the result, in a form that can be saved."""
        initial = self.initial.K if isinstance(self.initial, Design) else self.initial
        if isinstance(initial, Mapping) and isinstance(self.structure, Tunable):
            initial = dict(initial)
        elif initial is not None and not isinstance(initial, PID):
            initial = as_gain("initial", initial, plant)[0]
        deciding = {key: value for key, value in vars(self).items() if key not in ("n_jobs", "progress", "callback")}
        return copy.deepcopy(deciding | {"initial": initial})
