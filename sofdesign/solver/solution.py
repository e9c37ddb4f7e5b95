"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from .._base import Array


class SolverStatus(StrEnum):
    """How a solve ended.

    Examples
    --------
    >>> from sofdesign.solver import MatrixInequality, QMIProblem, solve
    >>> disc = MatrixInequality([[4]], [[[0]]], [[[[-1]]]])  # x^2 <= 4
    >>> solve(QMIProblem([1], [disc])).status == SolverStatus.SOLVED
    True
    """

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NOT_FOUND = "not_found"
    TIME_LIMIT = "time_limit"
    BREAKDOWN = "breakdown"


@dataclass(frozen=True, eq=False)
class Iteration:
    """One iterate.

    Attributes
    ----------
    x : ndarray
    objective, lifting_gap, penalty : float
    penalised : float
        The lifted objective plus `penalty` times the gap, the paper's f_mu.

    Examples
    --------
    >>> from sofdesign.solver import MatrixInequality, QMIProblem, solve
    >>> disc = MatrixInequality([[4]], [[[0]]], [[[[-1]]]])  # x^2 <= 4
    >>> solve(QMIProblem([1], [disc])).history[-1].x.round(3)
    array([-2.])
    """

    x: Array
    objective: float
    lifting_gap: float
    penalty: float
    penalised: float


@dataclass(frozen=True, eq=False)
class Solution:
    """The outcome of a solve.

    Attributes
    ----------
    x : ndarray
        The best point found. It is feasible when `success` is true; otherwise see `violation`.
    objective, violation : float
        Of x in the original problem.
    status : SolverStatus
        "solved" claims a feasible point at which the method converged, not a global optimum.
    message : str
    lower_bound : float or None
        No feasible point has a smaller objective. It is computed when first read.
    lifting_gap : float
    method : str
        The method that found x. For "auto" that is "lifting".
    history : tuple of Iteration
    elapsed : float

    Examples
    --------
    >>> from sofdesign.solver import MatrixInequality, QMIProblem, solve
    >>> disc = MatrixInequality([[4]], [[[0]]], [[[[-1]]]])  # x^2 <= 4
    >>> solution = solve(QMIProblem([1], [disc]))
    >>> solution.success, round(solution.objective, 3)
    (True, -2.0)
    """

    x: Array
    objective: float
    violation: float
    status: SolverStatus
    message: str
    lower_bound: float | None
    lifting_gap: float
    method: str
    history: tuple[Iteration, ...] = field(repr=False)
    elapsed: float
    _multipliers: list[Array] | None = field(default=None, repr=False, kw_only=True)

    @property
    def success(self) -> bool:
        return self.status == SolverStatus.SOLVED

    def __getattribute__(self, name: str) -> Any:
        value = super().__getattribute__(name)
        if name == "lower_bound" and callable(value):
            value = vars(self)[name] = value()
        return value


@dataclass(frozen=True, eq=False)
class Run:
    """Where one run of a method stopped, and why by its own account. Nothing in it has been checked."""

    x: Array
    status: SolverStatus
    lifting_gap: float
    history: list[Iteration]
    accuracy: float = 0.0  # the duality gap, relative to the objective, if the method measures it
    multipliers: list[Array] | None = None  # of the blocks, and then of the second-order constraints
