"""The starts of the tuned method."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..._base import Array, Deadline
from ..blocks import FactoredInequality
from ..problem import QMIProblem
from ..products import has_products, product_variables
from ..solution import Run, SolverStatus
from .chart import Chart
from .damping import Damping
from .penalty import PenaltyLoop

# Starts are nudged by this many working units: at a point of symmetry no step would leave it.
NUDGE = 1e-3
# Starts keep this share of a working unit away from the box, where the barrier is infinite.
INSET = 0.01
# The barrier weight and penalty of a start, for data of unit size. A weak penalty follows the relaxation at first, the
# usual one takes the fewest steps, a stiff one goes downhill from its point, and the user's start must keep its basin.
WEAK, USUAL, STIFF, LOCAL = (0.1, 0.3), (0.1, 1.0), (0.03, 1.0), (3e-3, 3.0)
# While a feasible start is better than the run from it, that run is repeated this many times stiffer.
STIFFENING = (1.0, 30.0, 1e3)
# From a strictly feasible point, S starts at this share of the constraints' margin.
INSIDE_SPREAD = 1e-3
# With no interior, the weight and penalty are these multiples of the objective for each barrier term. The penalty is
# mild, since the Newton equations lose digits with its square.
NO_INTERIOR = (0.1, 10.0)
# The margins, in working units, by which a search for a feasible point tries to keep inside the convex matrix
# inequalities. Under P >> 0 alone it is drawn to a singular P, where the other factor no longer has any effect.
MARGINS = (100.0, 1.0, 1e4)
# In that search a variable in no product may go this much further, as a bound on a norm must at a poor gain.
FREEDOM = 1e4
# A run that is still infeasible after this many steps, or with a penalty term of that many duality gaps, has met a
# local minimum of the lifting gap. Another start is then the cheaper way on.
INFEASIBLE_STEPS, STUCK = 150, 300.0
# Further seeded starts, tried only while none has converged. Every second one reaches twice as far.
RESTARTS = 24
# The local minima of the gap depend on how the rows of a constraint are weighed against each other. So each of those
# starts weighs them afresh, within this many decades.
REWEIGHING = 1.5
# A run this close to a known solution, in working units and in duality gap, would only find it again.
SAME_POINT, SAME_GAP = 0.3, 0.5
# Objectives within this share of each other are equally good.
TIE = 1e-6
# Up to this many unknowns and barrier terms a step takes milliseconds, and further starts may look for a better
# minimum. One that is not ahead after that many steps is dropped.
SMALL, GAMBLE_STEPS = 400, 40


class Starts:
    """The runs of one solve."""

    def __init__(self, problem: QMIProblem, units: Array, deadline: Deadline) -> None:
        self.problem, self.units, self.deadline = problem, units, deadline
        self.damping, self.rng = Damping.of(problem, units, deadline), np.random.default_rng(0)
        self.curved = bool(len(product_variables(problem)))
        self.loose = self.damping.loose
        # Lifted as one matrix, a product has so weak a relaxation that following it leads to no better minimum.
        self.factored = any(isinstance(block, FactoredInequality) for block in problem.blocks)
        self.centre = np.clip(0.0, problem.lower, problem.upper)
        self.found: list[Array] = []
        self.forked = False

    def first(self, x0: Array | None) -> Iterator[Run]:
        """Yield the runs from x0; and if there is none, or they fail, those from a cold start."""
        if x0 is not None:
            self.centre = x0
            ceiling = self.problem.objective(x0) if self.problem._is_feasible(x0) else np.inf
            for factor in STIFFENING:
                yield self._run(self._near(x0, NUDGE / factor, INSET / factor), LOCAL[0] / factor, LOCAL[1] * factor)
                if ceiling == np.inf or any(self._as_good(x, ceiling) for x in self.found):
                    break
            if self.found:
                return
        x = self._near(self.centre, NUDGE)
        chart = Chart(self.problem, self.units)
        small = chart.size + chart.degree <= SMALL
        if self.loose:
            yield self._gap_first(x, MARGINS[0], chart)
        else:
            yield self._run(x, *(WEAK if small else USUAL), chart=chart)
        if not self.curved and not self.found:
            yield self._gap_first(x, 0.0)
        elif small and self.loose and not (self.found and self.factored):
            yield self._run(x, *WEAK, self._futile)
        elif small and self.forked and not self.loose:
            yield self._run(x, *USUAL, self._futile)
            yield self._run(self._near(self.centre, 1.0), *STIFF, self._futile)

    def restarts(self) -> Iterator[Run]:
        for restart in range(RESTARTS * self.curved):
            if self.found or self.deadline.expired:
                return
            if self.loose:
                x = self._near(self.centre, np.maximum(NUDGE, 2 ** (restart / 2) * self.damping.members[0]))
                yield self._gap_first(x, MARGINS[(restart + 1) % len(MARGINS)], decades=REWEIGHING)
            else:
                yield self._run(self._near(self.centre, 1.0), *(STIFF, WEAK)[restart % 2], self._stuck)

    def _as_good(self, x: Array, value: float) -> bool:
        return self.problem.objective(x) <= value + TIE * max(1.0, abs(value))

    def _near(self, x: Array, distance: Array | float, inset: float = INSET) -> Array:
        lower, upper = self.problem.lower, self.problem.upper
        room = inset * np.minimum(upper - lower, self.units)
        return np.clip(x + distance * self.units * self.rng.uniform(-1, 1, len(x)), lower + room, upper - room)

    def _run(
        self,
        x: Array,
        t: float,
        mu: float,
        stop: Callable[[PenaltyLoop], bool] | None = None,
        chart: Chart | None = None,
    ) -> Run:
        damping = self.damping.around(self.centre / self.units)
        loop = PenaltyLoop(chart or Chart(self.problem, self.units), damping, x, t, mu)
        run = loop.run(self.deadline, stop)
        self.forked |= loop.forked
        if run.status == SolverStatus.SOLVED:
            self.found.append(run.x)
        return run

    def _gap_first(self, x: Array, margin: float, chart: Chart | None = None, decades: float = 0.0) -> Run:
        """Minimise the gap alone until x is strictly feasible, as the paper does; then the objective from there."""
        problem, chart = self.problem, chart or Chart(self.problem, self.units)
        margin = margin / MARGINS[0] if chart.equalities else margin  # they may leave no room for one
        size = max(margin, 1.0)
        blocks = tuple(
            block._weighted(np.power(10, self.rng.uniform(-decades, decades, block.constant.shape[-1:])))
            if decades and has_products(block)
            else block
            for block in problem.blocks
        )
        search = Chart(problem._replace(q=0 * problem.q, Q=None, blocks=blocks), self.units, margin)
        loop = PenaltyLoop(search, self.damping.around(x / self.units, 1.0, FREEDOM * size), x, size, 1.0)
        first = loop.run(self.deadline, lambda loop: chart.margin(loop.x) > 0 or self._stuck(loop))
        room = chart.margin(first.x)
        if not (room > 0 or problem._is_feasible(first.x)):  # under a quadratic equality there is no interior
            return first
        t = max(abs(chart.objective(chart.point(first.x, 0.0))), 1.0) / chart.degree
        weight, penalty = (1.0, 1 / (INSIDE_SPREAD * min(room, size))) if room > 0 else NO_INTERIOR
        run = self._run(first.x, weight * t, penalty * t, chart=chart)
        if not problem._is_feasible(run.x):
            return replace(first, status=SolverStatus.NOT_FOUND)
        return replace(run, history=first.history + run.history)

    def _stuck(self, loop: PenaltyLoop) -> bool:
        late = len(loop.history) % INFEASIBLE_STEPS == 0
        blocked = not loop.chart.has_cost and loop.length == 1 and loop.charge > STUCK * loop.duality_gap
        return (late or blocked) and not self.problem._is_feasible(loop.x)

    def _futile(self, loop: PenaltyLoop) -> bool:
        """A second start is a gamble: end it where it would repeat the first, or is still behind after some steps."""
        if not self.found:
            return self._stuck(loop)
        x, known = loop.x, self.found[0]
        if loop.floor > self.problem.objective(known):
            return True
        if len(loop.history) == GAMBLE_STEPS:
            return self._as_good(known, self.problem.objective(x)) or not self.problem._is_feasible(x)
        return bool(np.abs((x - known) / self.units).max() < SAME_POINT and loop.duality_gap < SAME_GAP)
