"""Translate a CVXPY problem to a QMIProblem."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from .._base import Array, require_memory
from ..solver import ConicConstraint, FactoredInequality, MatrixInequality, QMIProblem
from ..solver.blocks import Parts
from ..solver.branching.tightening import with_implied_bounds
from ..solver.problem import ConeName
from ..solver.products import product_variables
from .conic import conic_constraints, conic_objective
from .forms import Form, Forms
from .polynomials import Polynomial, degree, kind

# With up to this many variables in products, lifting entry by entry is as fast as by factors, and bounds better.
FEW_PRODUCT_VARIABLES = 8


class Translation:
    """`qmi` minimises the objective less `shift`, or its negative; entry k of its x is unknown ``order[k]``.

    `parts` holds each conic constraint, with the places of its matrix and second-order cones: whether each is a
    block, and its number among those of its kind. `typed` holds the one that stands for each of the user's
    constraints, in their order, and then the variables' own.
    """

    def __init__(self, problem: Any) -> None:
        self.expand = Forms()
        self.unknowns = self.expand.unknowns
        self.typed: list[Any] = []
        self.objective, constraints = self._conic_form(problem)
        self.forms = {id(c): found for c in constraints if (found := self._form(c))}
        terms = [self.objective, *(self.expand(arg) for c in constraints if id(c) not in self.forms for arg in c.args)]
        n, products = len(self.unknowns), {k for p in terms for monomial in p if len(monomial) == 2 for k in monomial}
        products |= {k for form in self.forms.values() for k in _product_unknowns(form, n)}
        self.order = np.array(sorted(range(n), key=lambda k: k not in products))  # a block's products come first
        self.position = np.argsort(self.order)
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        self.blocks: list[MatrixInequality] = []
        self.conic: list[ConicConstraint] = []
        self.parts = [(constraint, self._add(constraint)) for constraint in constraints]
        constant, q, Q = self._coefficients(_at(self.objective, 0))
        self.shift = float(constant)
        square = np.pad((Q + Q.T) / 2, (0, n - len(Q))) if (Q + Q.T).any() else None
        qmi = QMIProblem(q, self.blocks, square, self.lower, self.upper, constraints=self.conic)
        self.qmi = with_implied_bounds(qmi, product_variables(qmi))._replace(_offset=self.shift)

    def _conic_form(self, problem: Any) -> tuple[Polynomial, list[Any]]:
        """Give all the unknowns numbers, with those that convex atoms bring."""
        for variable in problem.variables():
            self.unknowns.numbers(variable)
        expression, constraints = conic_objective(problem.objective, self.expand)
        objective = self.expand(expression)
        for constraint in problem.constraints:
            constraints += conic_constraints(constraint, self.expand)
            self.typed.append(constraints[-1])  # those before it define its atoms
        for variable in (variable for constraint in constraints for variable in constraint.variables()):
            if self.expand.original(variable) is variable:
                self.unknowns.numbers(variable)
        domains = [c for variable in self.unknowns.variables for c in variable.domain]
        self.typed += domains
        return objective, constraints + domains

    def _form(self, constraint: Any) -> Form | None:
        """Return that of a matrix inequality, unless it has none or is better lifted entry by entry."""
        found = self.expand.form(constraint.args[0]) if kind(constraint) == "PSD" else None
        if found is None or not found.pairs:
            return found
        d = len(_product_unknowns(found, len(self.unknowns)))
        return found if d > max(len(found.affine.constant), FEW_PRODUCT_VARIABLES) else None

    def _add(self, constraint: Any) -> list[tuple[bool, int]]:
        name, first = kind(constraint), len(self.blocks)
        if name == "PSD":
            if form := self.forms.get(id(constraint)):
                self._add_form(form)
            else:
                self._add_semidefinite(constraint.args[0])
            return [(True, i) for i in range(first, len(self.blocks))]
        if name == "SOC":
            return [self._add_second_order(vector) for vector in self._cone_vectors(constraint)]
        sign = -1.0 if name in ("Inequality", "NonPos") else 1.0
        entries = {monomial: sign * c for monomial, c in self.expand(constraint.expr).items()}
        self._add_entries(entries, "zero" if name in ("Equality", "Zero") else "nonnegative")
        return []

    def _add_semidefinite(self, expression: Any) -> None:
        """As in CVXPY, constrain the symmetric part."""
        polynomial = self.expand(expression)
        m = expression.shape[-1]
        stack = {monomial: (c + c.swapaxes(-1, -2)).reshape(-1, m, m) / 2 for monomial, c in polynomial.items()}
        for k in range(len(stack[()])):
            self.blocks.append(MatrixInequality(*self._coefficients({monomial: c[k] for monomial, c in stack.items()})))

    def _add_form(self, form: Form) -> None:
        n, linear = len(self.order), form.affine.merged(symmetric=True).renumbered(self.position)
        if not all(np.isfinite(each.norm() + each.constant).all() for each in (linear, *chain(*form.pairs))):
            raise ValueError("a matrix inequality holds inf, or its data overflows; every entry must be finite")
        if not form.pairs:
            self.blocks.append(MatrixInequality._of(n, Parts(linear)))
            return
        U, V = (factor.renumbered(self.position) for factor in form.factors(n))
        balance = np.sqrt((V.norm() or 1.0) / (U.norm() or 1.0))
        self.blocks.append(
            FactoredInequality._of(n, Parts(linear, left=U * (-balance / 2**0.5), right=V * (1 / balance / 2**0.5)))
        )

    def _cone_vectors(self, constraint: Any) -> Iterator[Polynomial]:
        """Yield each cone of an SOC constraint as the vector (t, x)."""
        t, X = (self.expand(arg) for arg in constraint.args)
        count, rows = t[()].size, {}
        for monomial in {**t, **X}:
            tail = X.get(monomial, 0 * X[()])
            tail = (tail.T if constraint.axis == 0 else tail).reshape(count, -1)
            rows[monomial] = np.c_[t.get(monomial, 0 * t[()]).ravel(), tail]
        for k in range(count):
            yield {monomial: c[k] for monomial, c in rows.items() if not monomial or c[k].any()}

    def _add_second_order(self, vector: Polynomial) -> tuple[bool, int]:
        if degree(vector) < 2:
            constant, linear, _ = self._coefficients(vector)
            self.conic.append(ConicConstraint(linear.T, -constant, "second_order"))
            return False, sum(each.cone == "second_order" for each in self.conic) - 1
        arrows = {monomial: c[0] * np.eye(len(c)) for monomial, c in vector.items()}
        for monomial, arrow in arrows.items():
            arrow[0] = arrow[:, 0] = vector[monomial]
        self.blocks.append(MatrixInequality(*self._coefficients(arrows)))
        return True, len(self.blocks) - 1

    def _add_entries(self, entries: Polynomial, cone: ConeName) -> None:
        """Add each entry as a bound, a linear row or a 1 x 1 block; once, though a symmetric matrix repeats it."""
        rows, seen = [], set()
        for k in range(entries[()].size):
            entry = _at(entries, k)
            key = frozenset((monomial, float(c)) for monomial, c in entry.items())
            if key in seen or (cone == "nonnegative" and entry[()] == np.inf):
                continue
            seen.add(key)
            constant, linear, quadratic = self._coefficients(entry)
            if degree(entry) == 2:
                for sign in (1.0, -1.0) if cone == "zero" else (1.0,):
                    self.blocks.append(
                        MatrixInequality(*(sign * c[..., None, None] for c in (constant, linear, quadratic)))
                    )
            elif not self._add_bound(float(constant), linear, cone):
                rows.append(np.r_[linear, -constant])
        if rows:
            self.conic.append(ConicConstraint(np.array(rows)[:, :-1], np.array(rows)[:, -1], cone))

    def _add_bound(self, constant: float, linear: Array, cone: ConeName) -> bool:
        """Put a row of one unknown in the box, unless that would empty it: the solver then proves infeasibility."""
        if np.count_nonzero(linear) != 1:
            return False
        k = np.flatnonzero(linear)[0]
        edge = -constant / linear[k]
        lower = max(self.lower[k], edge) if cone == "zero" or linear[k] > 0 else self.lower[k]
        upper = min(self.upper[k], edge) if cone == "zero" or linear[k] < 0 else self.upper[k]
        if lower > upper:
            return False
        self.lower[k], self.upper[k] = lower, upper
        return True

    def _coefficients(self, polynomial: Polynomial) -> tuple[Array, Array, Array]:
        """Return the constant, linear and quadratic coefficients, in the solver's order."""
        constant = np.asarray(polynomial[()])
        d = 1 + max((int(self.position[k]) for m in polynomial if len(m) == 2 for k in m), default=-1)
        require_memory(4 * d * d * constant.size, f"a product of {d} unknowns", "let fewer variables enter products")
        parts = constant, np.zeros((len(self.order), *constant.shape)), np.zeros((d, d, *constant.shape))
        for monomial, coefficient in polynomial.items():
            if monomial:
                parts[len(monomial)][tuple(self.position[list(monomial)])] = coefficient
        return parts


def _at(polynomial: Polynomial, k: int) -> Polynomial:
    return {monomial: np.asarray(c.flat[k]) for monomial, c in polynomial.items() if not monomial or c.flat[k]}


def _product_unknowns(form: Form, count: int) -> set[int]:
    return {k for pair in form.pairs for factor in pair for k in np.flatnonzero(factor.sizes(count)).tolist()}
