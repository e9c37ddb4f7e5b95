"""The starts of the tuned method."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._base import Array, Deadline
from ..barrier import barrier_path
from ..conic.newton import Iterate
from ..solution import Run, SolverStatus
from .penalty import COLD_PENALTY, Effort, PenaltyLoop
from .relaxation import Relaxation

# Starts are nudged by this many working units: at a point of symmetry the anchor would never move.
NUDGE = 1e-3
# Starts keep this share of a working unit away from the box, where the barrier is infinite.
INSET = 0.01
# Further seeded starts, tried only while no feasible point is known. They cycle through four penalties a decade
# apart: in a loose box a weak penalty lets Y, and x after it, drift far from the start.
RESTARTS = 8
# A start given by the user gets a stiffer penalty and a weaker barrier, so that the run stays in its basin.
LOCAL_PENALTY, LOCAL_WEIGHT = 3.0, 3e-3
# While a feasible start is better than the run from it, that run is repeated this many times stiffer.
STIFFENING = (1.0, 30.0, 1e3)
# A run this close to a known solution, in working units and in duality gap, would only find it again.
SAME_POINT, SAME_GAP = 0.03, 0.02
# A solution within this share of the lower bound leaves nothing for another start to gain.
TIGHT = 1e-6
# A run that converges takes 20 to 60 steps. One still going at these counts is offered to the barrier method.
HANDOVER_STEPS = (80, 160, 320)


class _FinishedLoop(PenaltyLoop):
    """A penalty loop that, with `barrier`, the barrier method finishes if it crawls and that method converges."""

    def __init__(
        self,
        relaxation: Relaxation,
        deadline: Deadline,
        barrier: bool,
        repeats: Callable[[Array, float], bool] | None = None,
    ) -> None:
        super().__init__(relaxation, deadline, Effort(), self._ends)
        self.barrier, self.repeats = barrier, repeats
        self.end: Array | None = None

    def _ends(self, x: Array, gap: float) -> bool:
        if self.barrier and self.liftings and len(self.history) in HANDOVER_STEPS:
            self.end = barrier_path(self.relaxation.problem, x, self.relaxation.cost_unit, self.deadline)
        return self.end is not None or (self.repeats is not None and self.repeats(x, gap))

    def _result(self, v: Array, status: SolverStatus) -> Run:
        if self.end is None:
            return super()._result(v, status)
        return Run(
            self._record(self.relaxation.point(self.end)), SolverStatus.SOLVED, 0.0, self.history, by_barrier=True
        )


def tuned_runs(
    relaxation: Relaxation,
    warm: Iterate | None,
    bound: float | None,
    x0: Array | None,
    deadline: Deadline,
    *,
    barrier: bool,
) -> Iterator[Run]:
    """Yield runs from x0 if there is one, else from the relaxation and from the origin; then restarts."""
    problem, units = relaxation.problem, relaxation.units
    rng = np.random.default_rng(0)
    found: list[Array] = []

    def repeats(x: Array, gap: float) -> bool:
        return gap < SAME_GAP and any(np.abs((x - known) / units).max() < SAME_POINT for known in found)

    def near(x: Array, distance: float) -> Array:
        return _interior(relaxation, x + distance * units * rng.uniform(-1, 1, len(x)), INSET)

    def starts() -> Iterator[Run]:
        centre = np.zeros(len(units)) if x0 is None else x0
        if x0 is not None:
            ceiling = problem.objective(x0) + TIGHT * relaxation.cost_unit if problem._is_feasible(x0) else np.inf
            for factor in STIFFENING:
                start = _interior(relaxation, x0 + NUDGE / factor * units * rng.uniform(-1, 1, len(x0)), INSET / factor)
                loop = _FinishedLoop(relaxation, deadline, barrier)
                yield loop.from_point(start, LOCAL_PENALTY * factor, LOCAL_WEIGHT / factor)
                if ceiling == np.inf or any(problem.objective(x) <= ceiling for x in found):
                    break
            if found:
                return
        if warm is not None:
            yield _FinishedLoop(relaxation, deadline, barrier).from_relaxation(warm)
        yield _FinishedLoop(relaxation, deadline, barrier, repeats).from_point(near(centre, NUDGE))
        for restart in range(RESTARTS):
            if found or not relaxation.program.liftings:
                return
            start = near(centre, 2.0 ** (restart // 2))
            yield _FinishedLoop(relaxation, deadline, barrier).from_point(start, COLD_PENALTY * 10 ** (restart % 4))

    for run in starts():
        yield run
        if run.status == SolverStatus.TIME_LIMIT:
            return
        if run.status == SolverStatus.SOLVED:
            found.append(run.x)
            if bound is not None and problem.objective(run.x) - bound <= TIGHT * max(relaxation.cost_unit, abs(bound)):
                return


def _interior(relaxation: Relaxation, x: Array, share: float) -> Array:
    """Move x strictly inside the box."""
    lower, upper = relaxation.problem.lower, relaxation.problem.upper
    inset = share * np.minimum(upper - lower, relaxation.units)
    return np.clip(x, lower + inset, upper - inset)
