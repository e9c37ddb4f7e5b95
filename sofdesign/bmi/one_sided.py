"""Solve a problem with quadratic equalities of symmetric matrices, such as a Lyapunov equation, from one side.

An equality leaves no interior, and its feasible points are hard to find. But the objective often makes one of its two
inequalities tight, and a minimum under that inequality alone is then a minimum under the equality.
"""

import copy
from typing import Any

import numpy as np

from .._base import Array, Deadline
from ..solver import Solution, solve
from .conic import cp
from .polynomials import Polynomial, degree, jacobian, kind, value
from .translation import Translation

# Each side may take this share of the remaining time.
SIDE_SHARE = 0.3
# A side was tight if meeting the equalities changes the objective and the point by at most this share.
TIGHT = 1e-4
NEWTON_STEPS = 4


def from_one_side(problem: Any, translation: Translation, deadline: Deadline) -> Solution | None:
    """Return None if there is no such equality, or neither side ends tight."""
    qmi, equalities = translation.qmi, {}
    for each, conic in zip(problem.constraints, translation.typed, strict=False):
        if kind(each) in ("Equality", "Zero") and _is_symmetric(polynomial := translation.expand(conic.expr)):
            equalities[id(each)] = polynomial
    for sign in (-1, 1) if equalities else ():
        sided = [sign * each.expr >> 0 if id(each) in equalities else each for each in problem.constraints]
        other = Translation(cp.Problem(problem.objective, sided))
        found = solve(other.qmi, time_limit=deadline.share(SIDE_SHARE).seconds)
        if not found.success or (len(other.order), len(other.parts)) != (len(qmi.q), len(translation.parts)):
            continue
        start = found.x[other.position]
        x = _projected(start, list(equalities.values()))[translation.order]
        near = np.abs(x - start[translation.order]).max() <= TIGHT * np.abs(x).max()
        if near and qmi._is_feasible(x) and qmi.objective(x) - found.objective <= TIGHT * abs(found.objective):
            solution, duals = copy.copy(found), _multipliers(found._multipliers or [], other, translation)
            vars(solution).update(x=x, objective=qmi.objective(x), violation=qmi.violation(x), _multipliers=duals)
            return solution
    return None


def _is_symmetric(polynomial: Polynomial) -> bool:
    shape = polynomial[()].shape
    square = len(shape) == 2 and shape[0] == shape[1] > 1
    return square and degree(polynomial) == 2 and all(np.allclose(c, c.T) for c in polynomial.values())


def _projected(x: Array, equalities: list[Polynomial]) -> Array:
    """Meet the equalities by Newton's method, with the least change in proportion to each unknown."""
    sizes = np.abs(x)
    for _ in range(NEWTON_STEPS):
        slopes = np.hstack([jacobian(each, x) for each in equalities]).T * sizes
        x = x - sizes * np.linalg.lstsq(slopes, np.concatenate([value(each, x) for each in equalities]))[0]
    return x


def _multipliers(found: list[Array], other: Translation, translation: Translation) -> list[Array]:
    """Return those of the constraints that both problems have, in the order of the one with the equalities."""
    count = len(translation.blocks)
    moved = [np.zeros(0)] * (count + len(translation.conic))
    for (_, places), (_, sources) in zip(translation.parts, other.parts, strict=True):
        for (is_block, i), (_, j) in zip(places, sources, strict=False):
            moved[i if is_block else count + i] = found[j if is_block else len(other.blocks) + j]
    return moved
