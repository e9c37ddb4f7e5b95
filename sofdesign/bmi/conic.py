"""Rewrite convex atoms as cones, by CVXPY's own rules, with the products hidden from those rules."""

from typing import Any

import cvxpy
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from .polynomials import Expander, NotPolynomialError, degree_error, evaluable, exponent, is_product, is_square, kind

cp: Any = cvxpy  # its annotations are too partial for strict checking

CONES = ("Equality", "Zero", "Inequality", "NonNeg", "NonPos", "SOC", "PSD")


def conic_constraints(constraint: Any, expand: Expander) -> list[Any]:
    """Return constraints on polynomials, of the kinds in `CONES`, that say the same as this one."""
    if kind(constraint) not in CONES:
        raise ValueError(f"`{constraint}` is not supported: use ==, <=, >=, <<, >> or a second-order cone")
    return _rewritten(constraint, expand)[1]


def conic_objective(objective: Any, expand: Expander) -> tuple[Any, list[Any]]:
    """Return a polynomial expression to minimise, and the constraints that define its new variables."""
    expression = objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
    try:
        expand(expression)
    except NotPolynomialError:
        return _rewritten(cp.Minimize(expression), expand)
    return expression, []


def _rewritten(item: Any, expand: Expander) -> tuple[Any, list[Any]]:
    """Rewrite an objective or a constraint. Squares stay convex atoms if they can, since those need no lifting."""
    try:
        hidden = item.copy([_hidden(arg, expand, squares=False) for arg in item.args])
        if not hidden.is_dcp():
            hidden = item.copy([_hidden(arg, expand, squares=True) for arg in item.args])
        if not hidden.is_dcp():
            for arg in item.args:
                expand(arg)  # fails at the atom to blame: with its products hidden, a polynomial would be affine
    except NotPolynomialError as error:
        raise ValueError(f"`{item}` is not supported: {error}") from None
    objective, constraints = (hidden, []) if isinstance(item, cp.Minimize) else (cp.Minimize(0), [hidden])
    if all(_is_linear(arg) for arg in hidden.args):
        return objective.expr, constraints
    reduction: Any = Dcp2Cone
    problem, _ = reduction().apply(cp.Problem(objective, constraints))
    for constraint in problem.constraints:
        if kind(constraint) not in CONES:
            raise ValueError(
                f"`{item}` is not supported: it needs the cone {kind(constraint)}, and the solver has only linear, "
                "second-order and semidefinite ones"
            )
    return problem.objective.expr, list(problem.constraints)


def _hidden(expression: Any, expand: Expander, squares: bool) -> Any:
    """Copy an expression with values for its parameters, and stand-ins for its products."""
    if not expression.variables():
        return cp.Constant(evaluable(expression).value) if expression.parameters() else expression
    power = exponent(expression)
    if power is not None and power > 2 and power.is_integer():  # CVXPY would confine an odd power to x >= 0
        raise degree_error(expression)
    if is_product(expression):
        return expand.stand_in(expression)
    if is_square(expression) and (squares or not expression.args[0].is_dcp()):
        try:
            return expand.stand_in(expression)
        except NotPolynomialError:
            pass  # the square of a convex atom is left to CVXPY's rules
    args = [_hidden(arg, expand, squares) for arg in expression.args]
    return (
        expression if all(new is old for new, old in zip(args, expression.args, strict=True)) else expression.copy(args)
    )


def _is_linear(expression: Any) -> bool:
    if not expression.args or not expression.variables():
        return True
    return isinstance(expression, cp.atoms.affine.affine_atom.AffAtom) and all(map(_is_linear, expression.args))
