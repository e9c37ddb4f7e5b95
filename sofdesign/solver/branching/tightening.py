"""Checked bounds from a box's relaxation: on the objective, and on the variables."""

from dataclasses import replace

import numpy as np

from ..._base import Array, Deadline
from ..conic.clarabel_bridge import Clarabel, ConicResult
from ..conic.cones import Orthant
from ..conic.convex import solve_convex
from ..lifting.certificates import ROUNDING, lower_bound, proves_infeasible
from ..lifting.relaxation import Relaxation
from ..problem import QMIProblem
from .envelope import Envelope

# A tightened bound is moved back out by this share of the variable's scale, so that the box keeps an interior.
SLACK = 1e-6
# Bounds pass along a chain of at most this many linear rows; abs(x) <= 1 in conic form needs two.
PROPAGATION_ROUNDS = 4


def objective_bound(envelope: Envelope, deadline: Deadline) -> tuple[float, Array | None]:
    """Return a bound over the box, inf if it is empty and -inf if nothing bore the check; and the minimiser."""
    bound, result = _checked(envelope.relaxation, Clarabel(envelope.relaxation.program), deadline)
    return bound + envelope.offset, result.v if result.verdict == "optimal" else None


def tightened(envelope: Envelope, variables: Array, cutoff: float, deadline: Deadline) -> tuple[Array, Array] | None:
    """Return a box around every feasible point whose objective is at most `cutoff`; None if there is none."""
    relaxation, lower, upper = envelope.relaxation, envelope.lower.copy(), envelope.upper.copy()
    program = relaxation.program
    if np.isfinite(cutoff):
        row = Orthant(np.array([(cutoff - envelope.offset) / relaxation.cost_unit]), -program.cost[None])
        program = replace(program, cones=[*program.cones, row])
    solver = Clarabel(program)
    for k in variables[lower[variables] < upper[variables]]:
        for sign in (1.0, -1.0):
            cost = sign * np.eye(1, len(program.cost), k)[0]
            bound, _ = _checked(
                replace(relaxation, program=replace(program, cost=cost), cost_unit=1.0), solver, deadline
            )
            if bound == np.inf:
                return None
            edge = envelope.centre[k] + sign * envelope.scale[k] * (bound - SLACK)
            lower[k], upper[k] = (max(lower[k], edge), upper[k]) if sign > 0 else (lower[k], min(upper[k], edge))
        if lower[k] > upper[k]:
            return None
    return lower, upper


def _checked(relaxation: Relaxation, solver: Clarabel, deadline: Deadline) -> tuple[float, ConicResult]:
    program = relaxation.program
    result = solver.solve(program.cost, deadline)
    if result.verdict == "breakdown":
        result = solve_convex(program, np.zeros(len(program.cost)), deadline)
    if proves_infeasible(relaxation, result, deadline):
        return np.inf, result
    bound = lower_bound(relaxation, result, deadline)
    return -np.inf if bound is None else bound, result


def with_implied_bounds(problem: QMIProblem, variables: Array) -> QMIProblem:
    """Fill in the missing bounds of these variables where interval arithmetic on the linear rows gives one."""
    rows = [(c.A, c.b) for c in problem.constraints if c.cone != "second_order"]
    rows += [(-c.A, -c.b) for c in problem.constraints if c.cone == "zero"]
    lower, upper = problem.lower.copy(), problem.upper.copy()
    for A, b in rows * PROPAGATION_ROUNDS:
        for row, least in zip(A, b, strict=True):
            used = np.flatnonzero(row)
            terms = row[used] * np.where(row[used] > 0, upper[used], lower[used])
            finite = np.isfinite(terms)
            for position in np.flatnonzero(np.sum(~finite) - ~finite == 0):
                k, others = used[position], np.delete(terms, position)
                edge = (least - others.sum() - ROUNDING * (abs(least) + np.abs(others).sum())) / row[k]
                if row[k] > 0 and edge < upper[k]:
                    lower[k] = max(lower[k], edge)
                elif row[k] < 0 and edge > lower[k]:
                    upper[k] = min(upper[k], edge)
    wanted = np.isin(np.arange(len(lower)), variables)
    return problem._replace(
        lower=np.where(wanted & np.isinf(problem.lower), lower, problem.lower),
        upper=np.where(wanted & np.isinf(problem.upper), upper, problem.upper),
    )
