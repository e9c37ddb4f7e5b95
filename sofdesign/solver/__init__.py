"""Quadratic programs with quadratic matrix inequalities. Only the names exported here are public."""

from .._base import TooLargeError
from .blocks import FactoredInequality, MatrixInequality
from .branching.tree import solve_global
from .local import solve
from .problem import ConicConstraint, QMIProblem
from .solution import Iteration, Solution, SolverStatus

__all__ = [
    "ConicConstraint",
    "FactoredInequality",
    "Iteration",
    "MatrixInequality",
    "QMIProblem",
    "Solution",
    "SolverStatus",
    "TooLargeError",
    "solve",
    "solve_global",
]
