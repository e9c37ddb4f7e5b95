"""What a solve returns."""

from dataclasses import dataclass, field
from enum import StrEnum

from .._base import Array


class SolverStatus(StrEnum):
    """How a solve ended."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NOT_FOUND = "not_found"
    TIME_LIMIT = "time_limit"
    BREAKDOWN = "breakdown"


@dataclass(frozen=True, eq=False)
class Iteration:
    """One iterate. `penalised` is the lifted objective plus ``penalty`` times the gap, the paper's f_mu."""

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
        No feasible point has a smaller objective.
    lifting_gap : float
    method : str
        The method that found x. For "auto" that is "lifting", or "lifting+barrier".
    history : tuple of Iteration
    elapsed : float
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

    @property
    def success(self) -> bool:
        return self.status == SolverStatus.SOLVED


@dataclass(frozen=True, eq=False)
class Run:
    """Where one run of a method stopped, and why by its own account. Nothing in it has been checked."""

    x: Array
    status: SolverStatus
    lifting_gap: float
    history: list[Iteration]
    by_barrier: bool = False
