"""Say which constraints are to blame for an infeasible problem, or for an answer that means nothing."""

import textwrap
from typing import Any

import numpy as np

from .._base import Array, Deadline, one_blas_thread
from ..solver.claims import Claims
from ..solver.units import working_units
from .conic import cp
from .translation import Translation

# A matrix is near zero when each unknown in it is under this share of its working unit.
NEAR_ZERO = 1e-5
# The most subsets of the constraints that are tested, the most that are named, and the longest quotation of one.
MOST_TESTS, MOST_NAMED, LONGEST_QUOTATION = 30, 4, 70


def conflict(problem: Any, deadline: Deadline) -> str:
    """Name a few constraints that a checked certificate shows to be infeasible together; or return nothing."""
    kept, tests = list(range(len(problem.constraints))), 0
    chunk = len(kept)
    while chunk > 1:  # drop halves, then quarters, and at last single constraints
        chunk = (chunk + 1) // 2
        for dropped in [kept[i : i + chunk] for i in range(0, len(kept), chunk)]:
            rest = [i for i in kept if i not in dropped]
            if rest and tests < MOST_TESTS and not deadline.expired:
                kept, tests = rest if _infeasible(problem, rest, deadline) else kept, tests + 1
    if not 0 < len(kept) <= MOST_NAMED or (
        len(kept) == len(problem.constraints) and not _infeasible(problem, kept, deadline)
    ):
        return ""
    named = " and ".join(f"constraints[{i}], {_quoted(problem.constraints[i])}," for i in kept)
    bounded = any(variable.domain for i in kept for variable in problem.constraints[i].variables())
    where = "No point within the variables' own limits" if bounded else "No point"
    return f" {where} meets {named[:-1]}."


def _infeasible(problem: Any, chosen: list[int], deadline: Deadline) -> bool:
    constraints = [problem.constraints[i] for i in chosen]
    nothing = 0 * cp.sum(next((v for c in constraints for v in c.variables()), cp.Variable()))
    qmi = Translation(cp.Problem(cp.Minimize(nothing), constraints)).qmi
    with one_blas_thread(), np.errstate(all="ignore"):
        return Claims(qmi, working_units(qmi), deadline).infeasible


def vanishing(translation: Translation, x: Array) -> list[str]:
    """Return a warning for each matrix that had only to be semidefinite, and is all but zero."""
    small = (np.abs(x) <= NEAR_ZERO * working_units(translation.qmi))[translation.position]
    warnings = []
    for constraint in translation.typed:
        form = translation.forms.get(id(constraint))
        if not form or form.pairs or form.fixed or form.affine.constant.any():
            continue
        if small[form.affine.sizes(len(small)) > 0].all():
            names = ", ".join(variable.name() for variable in constraint.variables())
            warnings.append(
                f"The matrix in {names} that must be semidefinite has ended near zero, where an inequality with "
                "no constant term holds whatever the other variables are. If it must be definite, give it a margin, "
                "as in P >> I."
            )
    return warnings


def _quoted(constraint: Any) -> str:
    return f"`{textwrap.shorten(str(constraint), LONGEST_QUOTATION, placeholder=' ...')}`"
