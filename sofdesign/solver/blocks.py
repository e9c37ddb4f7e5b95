"""Quadratic matrix inequalities, with their coefficients dense or held by their structure."""

import copy
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from .._base import Array, real_array, require_memory
from .affine import Affine, symmetric_part
from .sparse import SparseStack, sparse_stack

# Asymmetry up to this share of a matrix's largest entry is rounding, and is averaged away.
SYMMETRY_TOLERANCE = 1e-9
# A constraint holds if it is violated by no more than this; data smaller than 1 tightens it in proportion.
FEASIBILITY_TOLERANCE = 1e-6
# Large terms cannot be cancelled to an absolute tolerance, so this share of their size is also allowed.
CANCELLATION_TOLERANCE = 1e-10
# A block is written out densely, which is then faster, if its matrix variables are of at most this order,
SMALL_ORDER = 17
# and its sparse coefficients would take at most this many numbers.
FEW_COEFFICIENTS = 1e6

_COEFFICIENTS = ("linear", "quadratic", "left", "right")


def symmetrised(name: str, matrices: Array) -> Array:
    transposed = np.swapaxes(matrices, -1, -2)
    if matrices.size and np.abs(matrices - transposed).max() > SYMMETRY_TOLERANCE * np.abs(matrices).max():
        raise _asymmetric(name)
    return cast(Array, (matrices + transposed) / 2)


def _coefficients(name: str, value: ArrayLike) -> Array | SparseStack:
    return sparse_stack(name, value) or real_array(name, value)


def _affine(stack: Array | SparseStack) -> Affine:
    zero = np.zeros(stack.shape[-2:])
    return Affine.of(zero, stack.rows if isinstance(stack, SparseStack) else stack.reshape(-1, *zero.shape))


def _checked(name: str, affine: Affine) -> Affine:
    """Return the symmetric part, if that is all there is."""
    if affine.matrix.size and abs((affine - affine.T).matrix).max() > SYMMETRY_TOLERANCE * abs(affine.matrix).max():
        raise _asymmetric(name)
    return (affine + affine.T) * 0.5


def _asymmetric(name: str) -> ValueError:
    return ValueError(f"{name} is not symmetric; pass (M + M.T) / 2 if its symmetric part is what you mean")


def tolerance(size: Array | float, cancelled: Array | float) -> Array:
    return np.asarray(np.maximum(FEASIBILITY_TOLERANCE * np.minimum(1.0, size), CANCELLATION_TOLERANCE * cancelled))


def largest(coefficients: Array, constant: Array) -> Array:
    """Return the largest magnitude among a block's coefficients, or among those of each block in a stack."""
    flat = coefficients.reshape(-1, *constant.shape)
    return cast(Array, np.maximum(flat.max(axis=0, initial=0), -flat.min(axis=0, initial=0)).max(axis=(-2, -1)))


def least_eigenvalue(matrices: Array) -> float:
    return float(np.linalg.eigvalsh(matrices).min()) if np.isfinite(matrices).all() else -np.inf


class Parts(NamedTuple):
    """A block by its structure. Only symmetric parts count, and `quadratic` takes the flat ``outer(x[:d], x[:d])``."""

    linear: Affine
    quadratic: Affine | None = None
    d: int = 0
    left: Affine | None = None
    right: Affine | None = None


class MatrixInequality:
    """The constraint ``constant + sum_i x_i linear[i] + sum_ij x_i x_j quadratic[i, j] >= 0``.

    Parameters
    ----------
    constant : (m, m) array
    linear : (n, m, m) array
    quadratic : (d, d, m, m) array, optional
        Products of the first d variables. Without it the constraint is an ordinary semidefinite one.
        Only ``quadratic[i, j] + quadratic[j, i]`` matters, and only that sum must be symmetric.

    Notes
    -----
    Sparse data stays sparse. Give `linear` as a list of SciPy sparse matrices and `quadratic` as a list of such lists,
    or either as one ``scipy.sparse.coo_array`` of the whole shape.

    Examples
    --------
    >>> disc = MatrixInequality([[1.0]], [[[0.0]]], [[[[-1.0]]]])  # 1 - x**2 >= 0
    >>> disc([0.5])
    array([[0.75]])
    """

    _held: Parts  # in place of dense coefficients, which are then only written out on demand

    def __init__(self, constant: ArrayLike, linear: ArrayLike, quadratic: ArrayLike | None = None) -> None:
        constant, slopes = real_array("constant", constant), _coefficients("linear", linear)
        if constant.ndim != 2 or constant.shape[0] != constant.shape[1] or not constant.size:
            raise ValueError(f"constant must be a square matrix and not empty, but has shape {constant.shape}")
        m = len(constant)
        if slopes.shape[1:] != (m, m) or not slopes.shape[0]:
            raise ValueError(f"linear must have shape (n, {m}, {m}) with n >= 1, but has shape {slopes.shape}")
        products = np.zeros((0, 0, m, m)) if quadratic is None else _coefficients("quadratic", quadratic)
        n, d = slopes.shape[0], products.shape[0] if products.shape else 0
        if products.shape != (d, d, m, m) or d > n:
            raise ValueError(
                f"quadratic must have shape (d, d, {m}, {m}) with d <= {n}, but has shape {products.shape}"
            )
        self.constant, self._count = symmetrised("constant", constant), n
        if isinstance(slopes, np.ndarray) and isinstance(products, np.ndarray):
            self.linear = symmetrised("linear", slopes)
            self.quadratic = symmetrised("quadratic", (products + products.swapaxes(0, 1)) / 2)
            return
        square = _affine(products)
        square = (square + square.renumbered(np.arange(d * d).reshape(d, d).T.ravel())) * 0.5
        self._hold(
            Parts(_checked("linear", _affine(slopes)) + self.constant, _checked("quadratic", square) if d else None, d)
        )

    @classmethod
    def _of(cls, count: int, parts: Parts) -> Self:
        """Return the block with these parts, whose constant is that of the linear one."""
        block = cls.__new__(cls)
        block.constant, block._count = symmetric_part(parts.linear.constant), count
        block._hold(parts)
        return block

    def _hold(self, parts: Parts) -> None:
        for name in _COEFFICIENTS:
            vars(self).pop(name, None)
        self._held, maps = parts, [each for each in parts if isinstance(each, Affine)]
        large = any(len(term.right) > SMALL_ORDER for each in maps for term in each.terms)
        many = (self._count + parts.d**2) * self.constant.size > FEW_COEFFICIENTS
        if len(self.constant) == 1 or not (large or (many and any(each.sparse for each in maps))):
            self._write_out()

    @property
    def _parts(self) -> Parts | None:
        """None once any coefficients are written out, since a user may have changed those."""
        if not vars(self).keys().isdisjoint(_COEFFICIENTS):
            return None
        return self._held._replace(linear=replace(self._held.linear, constant=self.constant))

    def _write_out(self) -> None:
        self.linear = self.linear

    @cached_property
    def linear(self) -> Array:
        return symmetric_part(self._held.linear.dense(self._count))

    @cached_property
    def quadratic(self) -> Array:
        _, products, d, *_ = self._held
        return np.reshape(products.dense(d * d) if products else np.zeros(0), (d, d, *self.constant.shape))

    def _slope_sizes(self) -> Array:
        """Return the largest entry of each variable's matrix, and in a stack that of each block."""
        return self._parts.linear.sizes(self._count) if self._parts else np.abs(self.linear).max(axis=(-2, -1))

    @cached_property
    def _product_sizes(self) -> Array:
        """The same for each product."""
        if self._parts is None:
            return cast(Array, np.maximum(self.quadratic.max(axis=(-2, -1)), -self.quadratic.min(axis=(-2, -1))))
        _, products, d, *_ = self._parts
        return products.sizes(d * d).reshape(d, d) if products else np.zeros((0, 0))

    def __getstate__(self) -> dict[str, Any]:
        """A copy is made to be changed, or since the original may have been."""
        return {name: value for name, value in vars(self).items() if name != "_product_sizes"}

    def __call__(self, x: ArrayLike) -> Array:
        """Return the matrix at x."""
        return np.asarray(sum(self._terms(np.asarray(x, dtype=float))))

    def _terms(self, x: Array) -> tuple[Array, Array, Array]:
        if self._parts is None:
            head = x[: len(self.quadratic)]
            size, shape = self.constant.size, self.constant.shape
            square = np.outer(head, head).ravel().dot(self.quadratic.reshape(len(head) ** 2, size))
            return self.constant, x.dot(self.linear.reshape(len(x), size)).reshape(shape), square.reshape(shape)
        slopes, products, d, *_ = self._parts
        square = products.linear(np.outer(x[:d], x[:d]).ravel()) if products else 0 * self.constant
        return self.constant, symmetric_part(slopes.linear(x)), square

    def _holds(self, x: Array) -> bool:
        """Test with one tolerance per row, so that a huge entry in one row excuses nothing in another."""
        terms = np.array(self._terms(x))
        with suppress(np.linalg.LinAlgError):
            return bool(np.isfinite(np.linalg.cholesky(terms.sum(axis=0))).all())
        data = np.maximum(self._slope_sizes().max(axis=0), self._product_sizes.max(axis=(0, 1), initial=0))
        data, offset = np.minimum(data, 1.0), largest(self.constant, self.constant)
        data = np.where(offset > 0, FEASIBILITY_TOLERANCE * data, data)  # a small constant still has to be met
        size = np.maximum(data, largest(terms, self.constant))[..., None]
        roots = np.sqrt(tolerance(size + (size == 0), np.abs(terms.diagonal(axis1=-2, axis2=-1)).max(axis=0)))
        return least_eigenvalue(terms.sum(axis=0) / roots[..., None] / roots[..., None, :]) >= -1

    def _weighted(self, weights: Array) -> "MatrixInequality":
        """Return the same constraint with its rows and columns multiplied by positive weights."""
        if self._parts:
            W, (slopes, products, d, U, V) = np.diag(weights), self._parts
            return self._of(
                self._count, Parts(W @ slopes @ W, products and W @ products @ W, d, U and W @ U, V and V @ W)
            )
        block, both = copy.copy(self), np.outer(weights, weights)
        block.constant, block.linear, block.quadratic = self.constant * both, self.linear * both, self.quadratic * both
        return block

    def __repr__(self) -> str:
        return f"MatrixInequality(m={len(self.constant)}, n={self._count}, d={len(self._product_sizes)})"


class FactoredInequality(MatrixInequality):
    """The constraint ``constant + sum_i x_i linear[i] - U(x) V(x) - V(x)' U(x)' >= 0``.

    Here ``U(x) = sum_i x_i left[i]`` and ``V(x) = sum_i x_i right[i]``. The tuned solver lifts this product as
    one matrix, so its size grows with the order of the inequality and not with the number of variables.

    Parameters
    ----------
    constant, linear
        As for `MatrixInequality`.
    left : (n, m, r) array
    right : (n, r, m) array
        Like `linear`, both may be sparse.

    Examples
    --------
    >>> from sofdesign.solver import QMIProblem, solve
    >>> disc = FactoredInequality([[8]], [[[0]]], [[[1]]], [[[1]]])  # 2 x^2 <= 8
    >>> solve(QMIProblem([1], [disc])).x.round(3)
    array([-2.])
    """

    def __init__(self, constant: ArrayLike, linear: ArrayLike, left: ArrayLike, right: ArrayLike) -> None:
        super().__init__(constant, linear)
        U, V = _coefficients("left", left), _coefficients("right", right)
        n, m, shape = self._count, len(self.constant), U.shape
        if len(shape) != 3 or shape[:2] != (n, m) or not shape[2]:
            raise ValueError(f"left must have shape ({n}, {m}, r) with r >= 1, but has shape {shape}")
        if V.shape != (n, shape[2], shape[1]):
            raise ValueError(f"right must have shape {(n, shape[2], shape[1])}, but has shape {V.shape}")
        if self._parts is None and isinstance(U, np.ndarray) and isinstance(V, np.ndarray):
            self.left, self.right = U, V
        else:
            slopes = self._parts.linear if self._parts else Affine.of(self.constant, self.linear)
            self._hold(Parts(slopes, left=_affine(U), right=_affine(V)))

    @cached_property
    def left(self) -> Array:
        return cast(Affine, self._held.left).dense(self._count)

    @cached_property
    def right(self) -> Array:
        return cast(Affine, self._held.right).dense(self._count)

    @property
    def _factors(self) -> tuple[Affine, Affine]:
        if self._parts is None:
            return _affine(self.left), _affine(self.right)
        return cast(tuple[Affine, Affine], self._parts[3:])

    def expanded(self) -> MatrixInequality:
        """Return the same constraint with its product written out entry by entry."""
        d, m = self._product_variables().max(initial=-1) + 1, len(self.constant)
        require_memory(
            4 * (d * m) ** 2, f"the product of {d} variables", 'use method="lifting", which keeps it factored'
        )
        quadratic = self.left[:d, None] @ self.right[None, :d]
        return MatrixInequality(self.constant, self.linear, -quadratic - quadratic.swapaxes(2, 3))

    def _sides(self) -> tuple[Array, Array]:
        """Mark the variables in U, and those in V."""
        U, V = self._factors
        return U.sizes(self._count) > 0, V.sizes(self._count) > 0

    def _product_variables(self) -> Array:
        return np.flatnonzero(np.logical_or(*self._sides()))

    def _terms(self, x: Array) -> tuple[Array, Array, Array]:
        (constant, linear, _), (U, V) = super()._terms(x), self._factors
        half = U.linear(x) @ V.linear(x)
        return constant, linear, -half - half.T

    def _weighted(self, weights: Array) -> "FactoredInequality":
        plain = super()._weighted(weights)
        if self._parts:
            return cast(FactoredInequality, plain)
        return FactoredInequality(plain.constant, plain.linear, self.left * weights[:, None], self.right * weights)

    def __repr__(self) -> str:
        m, r = self._factors[0].shape
        return f"FactoredInequality(m={m}, n={self._count}, r={r})"
