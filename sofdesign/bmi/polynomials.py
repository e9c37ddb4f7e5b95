"""Expand a CVXPY expression as a polynomial of degree at most two, by evaluating its atoms on coefficients."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from cvxpy import Constant, Variable
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.reshape import reshape

from .._base import Array, real_array, require_memory
from .unknowns import Unknowns

# Coefficients by monomial, which is a sorted tuple of unknowns. The constant term, (), is always there.
Polynomial = Mapping[tuple[int, ...], Array]

# Atoms are known by name: CVXPY's releases move these classes, and split some of them.
_PRODUCTS = ("MulExpression", "multiply", "kron", "conv", "convolve", "einsum")
_TAKE_SPARSE = ("AddExpression", "NegExpression", "MulExpression", "multiply", "transpose")
_POWERS = ("power", "Power", "PowerApprox")


class NotPolynomialError(ValueError):
    """An expression holds an atom that is not a polynomial."""


def kind(expression: Any) -> str:
    return type(expression).__name__


def is_product(expression: Any) -> bool:
    """Say whether this atom multiplies or divides by variables."""
    if kind(expression) == "DivExpression":
        return bool(expression.args[1].variables())
    return kind(expression) in _PRODUCTS and sum(bool(arg.variables()) for arg in expression.args) > 1


def is_square(expression: Any) -> bool:
    """Say whether this atom is a quadratic function of its first argument."""
    if kind(expression) in ("quad_over_lin", "QuadForm"):
        return not expression.args[1].variables()
    return exponent(expression) == 2


def evaluable(item: Any) -> Any:
    """Return an expression or a constraint whose present value is right.

    That of upper_tri lacks an axis, and so broadcasts. Most other atoms cannot take a sparse value.
    """
    args = [evaluable(arg) for arg in item.args]
    if kind(item) not in _TAKE_SPARSE:
        args = [Constant(_dense(held)) if hasattr(held := arg.value, "toarray") else arg for arg in args]
    item = item if all(new is old for new, old in zip(args, item.args, strict=True)) else item.copy(args)
    return reshape(item, item.shape, order="F") if kind(item) == "upper_tri" else item


def exponent(expression: Any) -> float | None:
    return float(expression.p.value) if kind(expression) in _POWERS else None


def degree(polynomial: Polynomial) -> int:
    return max(map(len, polynomial))


def value(polynomial: Polynomial, x: Array) -> Array:
    """Return the entries at x, as a vector."""
    return np.ravel(sum(c * x[list(monomial)].prod() for monomial, c in polynomial.items()))


def jacobian(polynomial: Polynomial, x: Array) -> Array:
    """Return a row for each unknown, and a column for each entry."""
    slopes = np.zeros((len(x), polynomial[()].size))
    for monomial, coefficient in polynomial.items():
        for k, other in zip(monomial, monomial[::-1], strict=True):
            slopes[k] += coefficient.ravel() * (x[other] if len(monomial) == 2 else 1.0)
    return slopes


def degree_error(expression: Any) -> ValueError:
    return ValueError(
        f"`{expression}` has degree three or more, and the limit is two; "
        "name a product with a new variable and an equality constraint"
    )


class _Entries(Polynomial):
    """A variable, whose coefficients are made as they are asked for: those of a large one would not fit together."""

    def __init__(self, numbers: Array) -> None:
        self.numbers, self.monomials = numbers, dict.fromkeys([(), *((k,) for k in numbers[numbers >= 0].tolist())])

    def __getitem__(self, monomial: tuple[int, ...]) -> Array:
        if monomial not in self.monomials:
            raise KeyError(monomial)
        return np.asarray(self.numbers == monomial[0] if monomial else 0 * self.numbers, dtype=float)

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return iter(self.monomials)

    def __len__(self) -> int:
        return len(self.monomials)


class Expander:
    """Expands expressions over one set of unknowns, each node once."""

    def __init__(self) -> None:
        self.unknowns = Unknowns()
        self._known: dict[int, tuple[Any, Polynomial]] = {}  # holding the node keeps its id from being reused
        self._originals: dict[int, tuple[Any, Any]] = {}

    def stand_in(self, expression: Any) -> Any:
        """Return a variable that expands as this expression does, and that CVXPY's rules take as affine."""
        variable = Variable(expression.shape)
        self._originals[id(variable)] = variable, expression
        return variable

    def original(self, expression: Any) -> Any:
        return self._originals.get(id(expression), (None, expression))[1]

    def __call__(self, expression: Any) -> Polynomial:
        expression = self.original(expression)
        if isinstance(expression, Variable):
            return _Entries(self.unknowns.numbers(expression))
        if id(expression) not in self._known:
            terms = {m: np.reshape(c, expression.shape) for m, c in self._expand(expression).items()}
            self._known[id(expression)] = expression, {m: c for m, c in terms.items() if not m or c.any()}
        return self._known[id(expression)][1]

    def _expand(self, expression: Any) -> Polynomial:
        if not expression.variables():
            return {(): real_array(f"`{expression}`", evaluable(expression).value, allow_inf=True)}
        if is_square(expression):
            return self._square(expression)
        if exponent(expression) == 1:
            return self(expression.args[0])
        if not isinstance(expression, AffAtom) or (kind(expression) == "DivExpression" and is_product(expression)):
            raise NotPolynomialError(
                f"`{expression}` is not a polynomial, and by CVXPY's rules its use here is not convex"
            )
        args = [self(arg) for arg in expression.args]
        all_pairs = kind(expression) in _PRODUCTS and kind(expression) != "multiply"  # most of whose pairs vanish
        count = (math.prod if all_pairs else max)(map(len, args))
        if expression.size > 1:
            remedy = "use only sums, matrix products, transposes, traces and bmat on large variables"
            require_memory(
                count * expression.size, f"the expansion of a {kind(expression)} of shape {expression.shape}", remedy
            )
        if kind(expression) in (*_PRODUCTS, "DivExpression"):
            return _multiplied(expression, args, expression.numeric)
        zeros = [np.zeros(arg.shape) for arg in expression.args]
        return {
            monomial: _dense(
                expression.numeric([arg.get(monomial, zero) for arg, zero in zip(args, zeros, strict=True)])
            )
            for monomial in dict.fromkeys(monomial for arg in args for monomial in arg)
        }

    def _square(self, expression: Any) -> Polynomial:
        x, *constants = (self(arg) for arg in expression.args)
        rest = [constant[()] for constant in constants]
        if kind(expression) in _POWERS:
            return _multiplied(expression, [x, x], lambda pair: pair[0] * pair[1])
        if kind(expression) == "QuadForm":
            return _multiplied(expression, [x, x], lambda pair: pair[0].ravel() @ rest[0] @ pair[1].ravel())
        axis = getattr(expression, "axis", None)
        return _multiplied(expression, [x, x], lambda pair: np.sum(pair[0] * pair[1], axis=axis) / rest[0])


def _multiplied(expression: Any, factors: list[Polynomial], multiply: Callable[[list[Array]], Any]) -> Polynomial:
    """Expand a function that is linear in each of its arguments."""
    result: dict[tuple[int, ...], Array] = {}
    for terms in product(*(factor.items() for factor in factors)):
        monomial = tuple(sorted(k for unknowns, _ in terms for k in unknowns))
        coefficient = _dense(multiply([coefficient for _, coefficient in terms]))
        if monomial and not coefficient.any():
            continue
        if len(monomial) > 2:
            raise degree_error(expression)
        result[monomial] = result.get(monomial, 0) + coefficient
    return result


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if hasattr(value, "toarray") else value, dtype=float)
