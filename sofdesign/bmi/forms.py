"""Read a CVXPY expression by its structure: an affine matrix, plus products of two linear ones.

Nothing is multiplied out, so a large symmetric variable or sparse data costs no more than it holds.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._base import Array, real_array
from ..solver.affine import Affine, MatrixVariable
from ..solver.blocks import SMALL_ORDER
from ..solver.conic.program import RANK_TOLERANCE
from .polynomials import Expander, Polynomial, degree, kind
from .unknowns import is_symmetric

# A coefficient with more than this many entries is kept sparse, if it is.
FEW_ENTRIES = 400

Pair = tuple[Affine, Affine]


class Form(NamedTuple):
    """The matrix ``affine + sum(U @ V for U, V in pairs)``. A vector is a column."""

    affine: Affine
    pairs: tuple[Pair, ...] = ()

    @property
    def T(self) -> "Form":
        return Form(self.affine.T, tuple((V.T, U.T) for U, V in self.pairs))

    def scaled(self, factor: float) -> "Form":
        return Form(self.affine * factor, tuple((U * factor, V) for U, V in self.pairs))

    @property
    def fixed(self) -> bool:
        return not (self.pairs or self.affine.terms or len(self.affine.columns))

    def gradient(self, Z: Array, x: Array) -> Array:
        """Return that of ``<Z, self>`` at x."""
        total = self.affine.adjoint(Z, len(x))
        for U, V in self.pairs:
            total += U.adjoint(Z @ V.linear(x).T, len(x)) + V.adjoint(U.linear(x).T @ Z, len(x))
        return total

    def factors(self, count: int) -> Pair:
        """Return U and V of least inner size, with U V equal to the products up to a skew matrix."""

        def unknowns(factor: Affine) -> tuple[int, list[int]]:
            return len(used := np.flatnonzero(factor.sizes(count))), used.tolist()

        # A term may be transposed freely. With the factor of more unknowns on the left, U V and V'U' merge.
        pairs = [(U, V) if unknowns(U) >= unknowns(V) else (V.T, U.T) for U, V in self.pairs]
        pairs = [(U * (1 / size), V * size) for U, V in pairs for size in [U.sizes(count).max() or 1.0]]
        U, V = _compressed(Affine.block([[U for U, _ in pairs]]), Affine.block([[V] for _, V in pairs]))
        V, U = _compressed(V.T, U.T)
        return U.T.merged(), V.T.merged()


def _compressed(U: Affine, V: Affine) -> Pair:
    """Drop the inner directions that U(x) sends to zero for every x."""
    U = U.merged()
    _, values, vectors = np.linalg.svd(np.r_[U.row_span(), 0 * U.constant[:1]], full_matrices=False)
    basis = vectors[: max(1, int(np.sum(values > RANK_TOLERANCE * values[0])))]
    return (U @ basis.T, basis @ V) if len(basis) < U.shape[1] else (U, V)


class Forms(Expander):
    """Gives expressions as forms too, and expands them only where an atom has no rule here."""

    def __init__(self) -> None:
        super().__init__()
        self._forms: dict[int, tuple[Any, Form | None]] = {}

    def stand_in(self, expression: Any) -> Any:
        self.form(expression)  # which refuses what is not a polynomial
        return super().stand_in(expression)

    def form(self, expression: Any) -> Form | None:
        """Return None if it does something to a product that no constant matrices on its two sides can do."""
        expression = self.original(expression)
        if id(expression) not in self._forms:
            with np.errstate(all="ignore"):  # whoever uses the form refuses what is not finite
                found = self._by_rule(expression) or _of_polynomial(self(expression))
            self._forms[id(expression)] = expression, found
        return self._forms[id(expression)][1]

    def _expand(self, expression: Any) -> Polynomial:
        """A number such as trace(B'PB) comes from its form, since the steps to it would be far larger."""
        found = self._by_rule(expression) if expression.size == 1 and expression.args else None
        if found is None or found.pairs:
            return super()._expand(expression)
        slopes = found.affine.dense(len(self.unknowns))
        return {(): found.affine.constant} | {(k,): slopes[k] for k in np.flatnonzero(slopes).tolist()}

    def _by_rule(self, expression: Any) -> Form | None:
        name, args = kind(expression), expression.args
        if expression.ndim > 2 or not expression.variables():
            return None
        if name == "Variable":
            numbers = self.unknowns.numbers(expression)
            large = is_symmetric(expression) and len(numbers) > SMALL_ORDER and numbers.min() >= 0
            return Form(Affine.variable(MatrixVariable(numbers, np.ones(numbers.shape)))) if large else None
        if name in ("multiply", "DivExpression"):
            return self._scaled(name, *args)
        if name == "Sum" and expression.size == 1 and kind(inner := self.original(args[0])) == "multiply":
            return self._inner_product(*inner.args)
        if name == "MulExpression" and args[1].ndim == 1 and kind(args[1]) == "Variable" and _is_sparse(args[0]):
            numbers, S = self.unknowns.numbers(args[1]), _sparse(args[0])
            return Form(Affine(np.zeros((S.shape[0], 1)), numbers, S.T.tocsr())) if numbers.min() >= 0 else None
        if name not in _RULES or any(arg.ndim > 2 for arg in args):
            return None
        forms = [found for arg in args if (found := self.form(arg))]
        return _RULES[name](expression, forms) if len(forms) == len(args) else None

    def _scaled(self, name: str, *args: Any) -> Form | None:
        """A matrix times a number, which may be a variable; or over a constant."""
        for matrix, scalar in (args, args[::-1])[: 1 + (name == "multiply")]:
            while kind(scalar) in ("Promote", "broadcast_to"):
                scalar = scalar.args[0]
            if scalar.size > 1 or matrix.shape != np.broadcast_shapes(*(arg.shape for arg in args)):
                continue
            if not (number := self.form(scalar)) or number.pairs or (name != "multiply" and not number.fixed):
                return None
            plain = number.affine.trace()  # which writes out any matrix variable
            start, columns, slopes = plain.constant.item(), plain.columns, plain.matrix
            if _is_sparse(matrix) and not start and name == "multiply":
                rows = scipy.sparse.csr_array(slopes) @ _sparse(matrix).reshape(1, -1)
                return Form(Affine(np.broadcast_to(0.0, matrix.shape), columns, rows.tocsr()))
            if not (found := self.form(matrix)) or number.fixed:
                return found and found.scaled(start if name == "multiply" else np.divide(1, start))
            identity = np.eye(found.affine.shape[1])
            return _product(found, Form(Affine.of(start * identity, slopes[..., None] * identity, columns)))
        return None

    def _inner_product(self, *args: Any) -> Form | None:
        forms = [self.form(arg) for arg in sorted(args, key=lambda arg: bool(arg.variables()))]
        if forms[0] and forms[1] and forms[0].fixed and not forms[1].pairs and args[0].shape == args[1].shape:
            return Form((forms[0].affine.constant.T @ forms[1].affine).trace())
        return None


def _is_sparse(expression: Any) -> bool:
    if expression.variables() or expression.ndim != 2 or expression.size <= FEW_ENTRIES:
        return False
    return bool(scipy.sparse.issparse(expression.value))


def _sparse(expression: Any) -> Any:
    matrix = scipy.sparse.csr_array(expression.value, copy=True)
    matrix.data = real_array("a sparse constant", matrix.data)
    return matrix


def _of_polynomial(polynomial: Polynomial) -> Form | None:
    if degree(polynomial) > 1 or polynomial[()].ndim > 2:
        return None
    constant, columns = np.atleast_2d(polynomial[()].T).T, [k for monomial in polynomial for k in monomial]
    rows = [polynomial[k,].reshape(1, -1) for k in columns]
    if rows and constant.size > FEW_ENTRIES and sum(map(np.count_nonzero, rows)) <= constant.size:
        return Form(
            Affine(constant, np.array(columns), scipy.sparse.vstack([*map(scipy.sparse.csr_array, rows)], "csr"))
        )
    return Form(Affine.of(constant, np.reshape(rows, (len(rows), constant.size)), columns))


def _sum(forms: list[Form]) -> Form:
    if len(forms) == 1:
        return forms[0]
    first, second = _sum(forms[: len(forms) // 2]), _sum(forms[len(forms) // 2 :])
    return Form(first.affine + second.affine, first.pairs + second.pairs)


def _product(first: Form, second: Form) -> Form | None:
    A, B = first.affine, second.affine
    if first.fixed:
        return Form(A.constant @ B, tuple((A.constant @ U, V) for U, V in second.pairs))
    if second.fixed:
        return Form(A @ B.constant, tuple((U, V @ B.constant) for U, V in first.pairs))
    if first.pairs or second.pairs:
        return None
    U, V = A - A.constant, B - B.constant
    return Form(A @ B.constant + A.constant @ V if A.constant.any() else A @ B.constant, ((U, V),))


def _matrix_product(expression: Any, forms: list[Form]) -> Form | None:
    if not all(arg.ndim for arg in expression.args):
        return None
    return _product(*forms) if expression.args[0].ndim == 2 else _product(forms[1].T, forms[0])


def _stacked(expression: Any, forms: list[Form]) -> Form | None:
    if any(arg.ndim == 1 for arg in expression.args) or expression.ndim != 2:
        return None
    if kind(expression) == "Vstack":
        return _side_by_side([form.T for form in forms]).T
    return _side_by_side(forms)


def _side_by_side(forms: list[Form]) -> Form:
    affine = Affine.block([[form.affine for form in forms]])
    places = np.split(np.eye(affine.shape[1]), np.cumsum([form.affine.shape[1] for form in forms]))
    return Form(
        affine, tuple((U, V @ place) for form, place in zip(forms, places, strict=False) for U, V in form.pairs)
    )


def _reshaped(expression: Any, forms: list[Form]) -> Form | None:
    (affine, pairs), shape = forms[0], (*expression.shape, 1, 1)[:2]
    if affine.shape == shape:
        return forms[0]
    if pairs or affine.terms:
        return None
    moved = np.arange(affine.constant.size).reshape(affine.shape).reshape(shape, order=expression.order)
    return Form(replace(affine, constant=affine.constant.take(moved), matrix=affine.matrix[:, moved.ravel()]))


_RULES: dict[str, Callable[[Any, list[Form]], Form | None]] = {
    "AddExpression": lambda e, forms: _sum(forms) if all(arg.shape == e.shape for arg in e.args) else None,
    "NegExpression": lambda _, forms: forms[0].scaled(-1.0),
    "transpose": lambda e, forms: forms[0].T if e.axes is None and e.ndim == 2 else None,
    "Trace": lambda _, forms: None if forms[0].pairs else Form(forms[0].affine.trace()),
    "MulExpression": _matrix_product,
    "Hstack": _stacked,
    "Vstack": _stacked,
    "reshape": _reshaped,
}
