"""`solve_global`: spatial branch and bound on the lifted relaxation."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..._base import Array, Deadline, one_blas_thread, real_number
from ..problem import QMIProblem
from ..products import has_products, product_graph, product_variables, smallest_cover
from ..solution import Solution, SolverStatus
from ..units import working_units
from .envelope import Envelope
from .incumbent import Incumbent, completed
from .tightening import objective_bound, tightened, with_implied_bounds

# A range under this share of its variable's size is not split: the convex solves cannot resolve its halves.
NARROWEST = 1e-8
# A box is split at the relaxation's minimiser, but at least this share of its width from either end.
SPLIT_MARGIN = 0.25
# Only ranges within this factor of the widest, relative to where each began, are split; so all of them shrink.
WIDTH_BALANCE = 8.0
# Tightening discards points that beat the incumbent by less than this share of the gap. Below 1, so that
# rounding cannot leave the final bracket wider than was asked.
CUTOFF_SHARE = 0.9
# A box that tightening has cut to this share of a range is bounded again before it is split.
WORTH_REPEATING = 0.5


def solve_global(problem: QMIProblem, gap: float = 1e-4, time_limit: float = 60) -> Solution:
    """Find the global minimum of a QMI problem, and bracket it between `lower_bound` and `objective`.

    Parameters
    ----------
    problem : QMIProblem
        One factor of every product must be bounded: by `lower` and `upper`, or by constraints without products.
    gap : float
        The status is "solved" once ``objective - lower_bound <= gap * max(1, abs(objective))``.
    time_limit : float
        Seconds. At the limit the status is "time_limit", and the result holds the bracket reached.

    Raises
    ------
    ValueError
        If a variable that must be branched on is unbounded.

    Examples
    --------
    >>> from sofdesign.solver import MatrixInequality
    >>> outside = MatrixInequality([[-1.0]], [[[0.0]]], [[[[1.0]]]])  # x**2 >= 1
    >>> solution = solve_global(QMIProblem([1.0], [outside], lower=-0.5, upper=2))
    >>> solution.success, round(solution.lower_bound, 3), round(solution.objective, 3)
    (True, 1.0, 1.0)
    """
    deadline = Deadline(time_limit)
    if not isinstance(problem, QMIProblem):
        raise TypeError(f"problem must be a QMIProblem, not {type(problem).__name__}")
    return branch_and_bound(problem, checked_gap(gap), deadline, [f"x[{i}]" for i in range(len(problem.q))])


def checked_gap(gap: object) -> float:
    if not 0 < (checked := real_number("gap", gap)) < np.inf:
        raise ValueError(f"gap must be positive and finite, such as 1e-4, not {gap}")
    return checked


def branch_and_bound(
    problem: QMIProblem, gap: float, deadline: Deadline, names: Sequence[str], x0: Array | None = None, shift: float = 0
) -> Solution:
    """Search from x0. Errors use the variables' `names`; the gap is relative to the objective plus `shift`."""
    with one_blas_thread(), np.errstate(all="ignore"):
        return _Search(problem, gap, shift, deadline).run(names, x0)


@dataclass(frozen=True, order=True)
class _Box:
    """Boxes sort by their bound, and among equals the oldest comes first."""

    bound: float
    age: int
    lower: Array = field(compare=False)
    upper: Array = field(compare=False)


class _Search:
    """Every feasible point lies in an `open` box, or has an objective of at least `floor`."""

    def __init__(self, problem: QMIProblem, gap: float, shift: float, deadline: Deadline) -> None:
        self.products = product_variables(problem)
        problem = with_implied_bounds(problem, self.products)
        self.problem, self.gap, self.shift, self.deadline = problem._expanded(), gap, shift, deadline
        self.best, self.units = Incumbent(problem, deadline), working_units(problem)
        self.open: list[_Box] = []
        self.floor, self.visited = np.inf, 0

    def run(self, names: Sequence[str], x0: Array | None) -> Solution:
        root = self._root()
        if root is None:
            return self._solution()
        lower, upper = root
        bounded = np.isfinite(upper - lower)
        self.cover = smallest_cover(product_graph(self.problem), bounded, self.deadline)
        unbounded = np.flatnonzero(self.cover & ~bounded).tolist()
        if unbounded and not self.deadline.expired:
            raise ValueError(
                f"global search must branch on {', '.join(names[k] for k in unbounded)}, but found no finite bounds "
                "there; give one factor of every product a lower and an upper bound"
            )
        local = self.best.descend(x0)
        if local.status == SolverStatus.UNBOUNDED:
            return replace(local, method="global", elapsed=self.deadline.elapsed)
        if local.status == SolverStatus.INFEASIBLE and self.best.value == np.inf:
            return self._solution()
        if self.best.value < np.inf:
            self.units = np.maximum(self.units, np.abs(self.best.x))
        self.widths = upper - lower
        self._keep(-np.inf if local.lower_bound is None else local.lower_bound, lower, upper)
        while self.open and self.open[0].bound < self._cutoff() and not self.deadline.expired:
            self._visit(heapq.heappop(self.open))
        return self._solution()

    def _root(self) -> tuple[Array, Array] | None:
        """Return the first box, with the bounds that the convex constraints imply; None if they exclude all x."""
        problem = self.problem
        missing = self.products[np.isinf(problem.upper - problem.lower)[self.products]]
        if not len(missing):
            return problem.lower, problem.upper
        convex = problem._replace(blocks=tuple(b for b in problem.blocks if not has_products(b)), Q=None)
        envelope = Envelope(convex, np.zeros(len(problem.q), dtype=bool), self.units, problem.lower, problem.upper)
        return tightened(envelope, missing, np.inf, self.deadline)

    def _visit(self, box: _Box) -> None:
        """Bound a box, look in it for a better point, tighten it, and split it."""
        self.visited += 1
        envelope = Envelope(self.problem, self.cover, self.units, box.lower, box.upper)
        bound, v = objective_bound(envelope, self.deadline)
        bound = max(bound, box.bound)
        if v is not None and bound < self._cutoff():
            self._improve(envelope, envelope.x(v))
        cutoff = self._cutoff()
        if bound >= cutoff:
            self.floor = min(self.floor, bound)
            return
        smaller = tightened(envelope, self._worth_tightening(envelope, v), cutoff, self.deadline)
        self.floor = min(self.floor, cutoff)
        if smaller is None:
            return
        lower, upper = smaller
        splittable = self.cover & (upper - lower > NARROWEST * np.maximum(np.abs(envelope.centre), self.units))
        if (splittable & (upper - lower < WORTH_REPEATING * (box.upper - box.lower))).any() or self.deadline.expired:
            self._keep(bound, lower, upper)
        elif splittable.any():
            self._split(_Box(bound, box.age, lower, upper), splittable, envelope, v)
        else:
            last, _ = objective_bound(Envelope(self.problem, self.cover, self.units, lower, upper), self.deadline)
            self.floor = min(self.floor, max(bound, last))

    def _improve(self, envelope: Envelope, x: Array) -> None:
        """Try the relaxation's point and its convex completion; in boxes 1, 2, 4, 8, ... also a penalty run."""
        best, cutoff = self.best, self._cutoff()
        best.offer(x)
        if not self.cover.all():
            best.offer(completed(self.problem, x, self.cover, self.units, self.deadline))
        if best.value < cutoff:
            best.descend(best.x)
        elif self.visited.bit_count() == 1:
            best.search_box(envelope, x, self.units)

    def _worth_tightening(self, envelope: Envelope, v: Array | None) -> Array:
        """Choose all factors in the first box; later the branching variables, and as many others that err most.

        A McCormick cut errs by the product of two widths, so the factors that are never split must shrink too.
        """
        if self.visited == 1:
            return self.products
        others = self.products[~self.cover[self.products]]
        worst = others[:0] if v is None else others[np.argsort(-envelope.errors(v)[others])]
        return np.concatenate((envelope.branching, worst[: len(envelope.branching)]))

    def _split(self, box: _Box, splittable: Array, envelope: Envelope, v: Array | None) -> None:
        """Split the range whose products the relaxation gets most wrong."""
        shares = np.where(splittable, (box.upper - box.lower) / self.widths, 0)
        errors = shares if v is None else envelope.errors(v)
        k = int(np.argmax(np.where(WIDTH_BALANCE * shares >= shares.max(), errors, -1)))
        margin = SPLIT_MARGIN * (box.upper[k] - box.lower[k])
        point = envelope.centre if v is None else envelope.x(v)
        below, above = box.upper.copy(), box.lower.copy()
        below[k] = above[k] = np.clip(point[k], box.lower[k] + margin, box.upper[k] - margin)
        self._keep(box.bound, box.lower, below)
        self._keep(box.bound, above, box.upper)

    def _keep(self, bound: float, lower: Array, upper: Array) -> None:
        heapq.heappush(self.open, _Box(bound, self.visited, lower, upper))

    def _allowed_gap(self) -> float:
        return self.gap * max(1.0, abs(self.best.value + self.shift))

    def _cutoff(self) -> float:
        """Return the objective that a point must beat to be worth finding."""
        return self.best.value - CUTOFF_SHARE * self._allowed_gap() if self.best.value < np.inf else np.inf

    def _solution(self) -> Solution:
        problem, best = self.problem, self.best
        bound = float(min(self.floor, best.value, self.open[0].bound if self.open else np.inf))
        if bound == np.inf:
            status, message = (
                SolverStatus.INFEASIBLE,
                "No feasible point exists: checked certificates exclude them all.",
            )
        elif best.value < np.inf and best.value - bound <= self._allowed_gap():
            status, message = SolverStatus.SOLVED, "x is a global minimum, to within the gap."
        elif self.deadline.expired:
            status, message = SolverStatus.TIME_LIMIT, "The time limit ended the search; raise time_limit or gap."
        else:
            status, message = SolverStatus.NOT_FOUND, "The bounds are not accurate enough to close the gap; raise gap."
        if status != SolverStatus.INFEASIBLE and best.value == np.inf:
            message += " No feasible point was found."
        if bound == -np.inf:
            message += " No lower bound bore the check; bounds on all the variables would help."
        return Solution(
            x=best.x,
            objective=problem.objective(best.x),
            violation=problem.violation(best.x),
            status=status,
            message=f"{message} Boxes searched: {self.visited}.",
            lower_bound=bound if np.isfinite(bound) else None,
            lifting_gap=0.0,
            method="global",
            history=tuple(best.history),
            elapsed=self.deadline.elapsed,
        )
