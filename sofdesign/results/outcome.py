"""How a design ended, and the steps that led there."""

from dataclasses import dataclass
from enum import StrEnum

from .._base import Array


class Status(StrEnum):
    """How a design ended. "infeasible" has been proved; "not_found" claims nothing.

    Examples
    --------
    >>> import sofdesign as sof
    >>> sof.stabilize(sof.Plant(1, 1, 1), gain_bound=0.5).status == sof.Status.INFEASIBLE
    True
    """

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    NOT_FOUND = "not_found"


@dataclass(frozen=True, eq=False)
class Step:
    """One iterate of a search.

    Attributes
    ----------
    K : ndarray
    stage : {"poles", "bounds", "objective"}
        What the search was working on.
    value : float
        The worst pole's distance outside its region; the worst ratio of a goal to its bound; or the objective.
    method : {"initial", "riccati", "lifting", "direct", "branching"}
    lifting_gap, penalty : float or None
        Where the lifting-penalty round that found this gain ended, in its scaled variables.

    Examples
    --------
    >>> import sofdesign as sof
    >>> sof.minimize_abscissa(sof.Plant(1, 1, 1), gain_bound=3).history[-1].stage
    'objective'
    """

    K: Array
    stage: str
    value: float
    method: str
    lifting_gap: float | None = None
    penalty: float | None = None
