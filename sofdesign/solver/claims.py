"""What the relaxation proves about a problem: a lower bound, infeasibility, or a ray."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._base import Array, Deadline, TooLargeError, one_blas_thread
from .blocks import FactoredInequality
from .conic.clarabel_bridge import ConicResult
from .conic.convex import solve_convex
from .lifting.certificates import lower_bound, proves_infeasible, proves_ray
from .lifting.relaxation import Relaxation, checked_size, relax
from .problem import ConicConstraint, QMIProblem
from .products import has_products, lifted_variables, product_variables
from .units import working_units

# The relaxation starts this far inside its lifting cone, in squared working units.
START_SPREAD = 0.1
# Solving it takes as long as this many operations for each one of a Newton step, which runs far faster.
SOLVE_WORK = 2.0


class Claims:
    """The relaxation is solved when the first claim is asked for, since that can take as long as a local solve.

    With a `reach`, the claims hold only for the x within it.
    """

    def __init__(self, problem: QMIProblem, units: Array, deadline: Deadline, reach: Array | None = None) -> None:
        self.problem, self.units, self.deadline, self.reach = problem, units, deadline, reach

    @cached_property
    def within_reach(self) -> bool:
        """The relaxation is dense, so a problem that is held by its structure may be beyond it."""
        if not self.problem._implicit:
            return True
        try:
            size = checked_size(self.problem, len(lifted_variables(self.problem)), dense=True)
        except TooLargeError:
            return False
        scaling = sum(block.constant.size * (size + 8 * len(block.constant)) for block in self.problem.blocks)
        return self.deadline.allows(SOLVE_WORK * size * (size**2 + scaling))

    @cached_property
    def solved(self) -> tuple[Relaxation, ConicResult]:
        problem, reach = self.problem, self.reach
        if (
            reach is None
            and np.isfinite((box := np.maximum(-problem.lower, problem.upper))[product_variables(problem)]).all()
        ):
            reach = box
        relaxation = relax(problem, self.units, reach, secants=True)
        start = relaxation.point(np.clip(0.0, problem.lower, problem.upper), START_SPREAD)
        return relaxation, solve_convex(relaxation.program, start, self.deadline)

    @property
    def infeasible(self) -> bool:
        """Look for a certificate of the whole relaxation, and then of parts, where one is easier to check."""
        if not self.within_reach:
            return False
        if proves_infeasible(*self.solved, self.deadline):
            return True
        if self.solved[1].verdict == "optimal" and not len(product_variables(self.problem)):
            return False
        parts = (Claims(part, working_units(part), self.deadline) for part in _convex_parts(self.problem))
        return any(not self.deadline.expired and proves_infeasible(*part.solved, self.deadline) for part in parts)

    @property
    def has_ray(self) -> bool:
        return proves_ray(*self.solved)

    @cached_property
    def bound(self) -> float | None:
        with one_blas_thread(), np.errstate(all="ignore"):
            try:
                return lower_bound(*self.solved, self.deadline) if self.within_reach else None
            except (TooLargeError, np.linalg.LinAlgError):
                return None


def _convex_parts(problem: QMIProblem) -> Iterator[QMIProblem]:
    """Yield weaker problems with no objective: with the blocks' affine diagonal entries, and with the convex blocks.

    The first has a certificate where that of the block lies on its cone's boundary, and so bears no rounding.
    """
    bare, rows = problem._replace(q=0 * problem.q, Q=None), []
    for block in problem._dense().blocks:
        constant, linear, quadratic = (
            part.diagonal(axis1=-2, axis2=-1) for part in (block.constant, block.linear, block.quadratic)
        )
        affine = ~quadratic.any(axis=(0, 1))
        if isinstance(block, FactoredInequality):
            affine = np.einsum("ak,ka->a", np.abs(block.left).sum(axis=0), np.abs(block.right).sum(axis=0)) == 0
        if affine.any():
            rows.append(ConicConstraint(linear[:, affine].T, -constant[affine], "nonnegative"))
    yield bare._replace(blocks=(), constraints=(*problem.constraints, *rows))
    yield bare._replace(blocks=tuple(block for block in problem.blocks if not has_products(block)))
