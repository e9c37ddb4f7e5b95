"""Matrices that are affine in x, held by their structure and not as one dense matrix for each variable.

A symmetric matrix variable of order p has p**2 / 2 unknowns. Dense coefficients of ``L X R`` take p**4 numbers, where
the two factors take p**2.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import scipy

from .._base import Array, require_memory

# Two factors are multiples of each other if they agree to this share of their size.
SAME_FACTOR = 1e-14
# A sparse matrix that has filled to this share is quicker as a dense one.
FULL = 0.2


def symmetric_part(matrices: Array) -> Array:
    return cast(Array, (matrices + matrices.mT) / 2)


@dataclass(frozen=True, eq=False)
class MatrixVariable:
    """The symmetric matrix ``x[numbers] * scale``."""

    numbers: Array
    scale: Array

    @classmethod
    def packed(cls, start: int, order: int) -> MatrixVariable:
        """Return the matrix whose coordinates in an orthonormal basis are the unknowns from `start` on."""
        i = np.arange(order)
        high, low = np.maximum.outer(i, i), np.minimum.outer(i, i)
        return cls(start + high * (high + 1) // 2 + low, np.where(high == low, 1.0, 0.5**0.5))

    @property
    def key(self) -> int:
        """What its copies have in common, and no other variable has."""
        return int(self.numbers[0, 0])

    @cached_property
    def columns(self) -> Array:
        return np.unique(self.numbers)

    @cached_property
    def index(self) -> slice | Array:
        """The columns, as a slice if they are one, which is faster."""
        first, last = self.columns[[0, -1]]
        return slice(first, last + 1) if last - first < len(self.columns) else self.columns

    @cached_property
    def places(self) -> Array:
        """Where each entry's unknown stands among the columns."""
        return np.searchsorted(self.columns, self.numbers)

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """The entries at which each unknown stands, with their weights; rows of zero weight fill the gaps."""
        order = np.argsort(self.numbers, axis=None, kind="stable")
        own = self.places.flat[order]
        turn = np.arange(len(own)) - np.searchsorted(own, own)
        places, weights = np.zeros((turn.max() + 1, len(self.columns)), int), np.zeros((turn.max() + 1, own[-1] + 1))
        places[turn, own], weights[turn, own] = order, self.scale.flat[order]
        return places, weights

    def value(self, x: Array) -> Array:
        return np.asarray(x.take(self.numbers, axis=-1) * self.scale)

    def adjoint(self, Z: Array) -> Array:
        """Return the gradient of ``<Z, X>`` on its own columns."""
        flat = Z.reshape(*Z.shape[:-2], self.numbers.size)
        return np.asarray(sum(flat.take(at, axis=-1) * weights for at, weights in zip(*self._entries, strict=True)))


class Term(NamedTuple):
    """``left @ variable @ right``."""

    left: Array
    variable: MatrixVariable
    right: Array

    @property
    def T(self) -> Term:
        return Term(self.right.T, self.variable, self.left.T)

    def coefficients(self) -> Array:
        """Return the dense matrix of each of the variable's unknowns."""
        places, weights = self.variable._entries
        rows, columns = np.divmod(places, len(self.right))
        return cast(Array, (self.left.T[rows.T] * weights.T[..., None]).mT @ self.right[columns.T])


@dataclass(frozen=True, eq=False)
class Affine:
    """``constant + sum_i x[columns[i]] matrix[i] + terms``. A row of `matrix`, dense or sparse, is a flat matrix.

    Functions of x take a stack of points too.
    """

    constant: Array
    columns: Array
    matrix: Any
    terms: tuple[Term, ...] = ()

    __array_ufunc__ = None  # so that an array's operators defer to these

    @classmethod
    def of(cls, constant: Array, coefficients: Any = None, columns: Iterable[int] | None = None) -> Affine:
        """`coefficients` has one matrix for each column, which by default are the first unknowns."""
        if coefficients is None:
            return cls(constant, np.zeros(0, int), np.zeros((0, constant.size)))
        count = coefficients.shape[0]
        own = np.arange(count) if columns is None else np.fromiter(columns, int)
        return cls(constant, own, coefficients.reshape(count, constant.size))

    @classmethod
    def variable(cls, variable: MatrixVariable) -> Affine:
        identity = np.eye(len(variable.numbers))
        return replace(cls.of(0 * identity), terms=(Term(identity, variable, identity),))

    @classmethod
    def block(cls, rows: Sequence[Sequence[Affine]]) -> Affine:
        tops, lefts = np.cumsum([0, *(row[0].shape[0] for row in rows)]), np.cumsum([0, *(a.shape[1] for a in rows[0])])
        shape, parts = (tops[-1], lefts[-1]), [part for row in rows for part in row]
        columns, terms = np.unique(np.concatenate([part.columns for part in parts])), list[Term]()
        whole = np.zeros((1 + len(columns), *shape))
        for top, row in zip(tops, rows, strict=False):
            for left, part in zip(lefts, row, strict=False):
                (height, width), own = part.shape, 1 + np.searchsorted(columns, part.columns)
                place = whole[:, top : top + height, left : left + width]
                place[0], place[own] = part.constant, part._stack
                if part.terms:
                    down, across = np.eye(shape[0], height, -top), np.eye(width, shape[1], left)
                    terms += [Term(down @ L, X, R @ across) for L, X, R in part.terms]
        return replace(cls.of(whole[0], whole[1:], columns), terms=tuple(terms))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    @property
    def sparse(self) -> bool:
        return not isinstance(self.matrix, np.ndarray)

    @property
    def _stack(self) -> Array:
        return cast(
            Array, (self.matrix.toarray() if self.sparse else self.matrix).reshape(len(self.columns), *self.shape)
        )

    @property
    def T(self) -> Affine:
        swapped = np.arange(self.constant.size).reshape(self.shape).T.ravel()
        return Affine(self.constant.T, self.columns, self.matrix[:, swapped], tuple(term.T for term in self.terms))

    def __add__(self, other: Affine | Array) -> Affine:
        if not isinstance(other, Affine):
            return replace(self, constant=self.constant + other)
        if not len(other.columns) or not len(self.columns):
            columns, matrix = (self.columns, self.matrix) if len(self.columns) else (other.columns, other.matrix)
        else:
            columns, place = np.unique(np.concatenate((self.columns, other.columns)), return_inverse=True)
            if self.sparse or other.sparse:
                merge = scipy.sparse.csr_array((np.ones(len(place)), (place, np.arange(len(place)))))
                matrix = merge @ scipy.sparse.vstack([scipy.sparse.csr_array(a.matrix) for a in (self, other)])
            else:
                matrix = np.zeros((len(columns), self.constant.size))
                matrix[place[: len(self.columns)]] = self.matrix
                matrix[place[len(self.columns) :]] += other.matrix
        return Affine(self.constant + other.constant, columns, matrix, self.terms + other.terms)

    def __mul__(self, factor: float) -> Affine:
        terms = tuple(Term(L, X, factor * R) for L, X, R in self.terms)
        return Affine(factor * self.constant, self.columns, factor * self.matrix, terms)

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Affine | Array) -> Affine:
        return self + -other

    def __matmul__(self, right: Array) -> Affine:
        constant = self.constant @ right
        if self.sparse:
            matrix = self.matrix @ scipy.sparse.kron(scipy.sparse.eye_array(self.shape[0]), right, "csr")
            matrix = matrix.toarray() if matrix.nnz > FULL * math.prod(matrix.shape) else matrix
        else:
            matrix = (self._stack @ right).reshape(len(self.columns), constant.size)
        return Affine(constant, self.columns, matrix, tuple(Term(L, X, R @ right) for L, X, R in self.terms))

    def __rmatmul__(self, left: Array) -> Affine:
        if self.sparse:
            return (self.T @ left.T).T
        constant, terms = left @ self.constant, tuple(Term(left @ L, X, R) for L, X, R in self.terms)
        return Affine(constant, self.columns, (left @ self._stack).reshape(len(self.columns), constant.size), terms)

    def trace(self) -> Affine:
        total = Affine.of(self.constant.trace().reshape(1, 1), self._stack.trace(axis1=1, axis2=2), self.columns)
        for L, X, R in self.terms:
            total += Affine.of(np.zeros((1, 1)), X.adjoint(R @ L), X.columns)
        return total

    def merged(self, *, symmetric: bool = False) -> Affine:
        """Join the terms that share a factor. If only the `symmetric` part matters, a term may be transposed."""
        kept: list[Term] = []
        for term in (term for term in self.terms if term.left.any() and term.right.any()):
            for i, old in enumerate(kept):
                pairs = [(old, term), (old.T, term.T), *[(old, term.T), (old.T, term)] * symmetric]
                if (joined := next(filter(None, (_joined(*pair) for pair in pairs)), None)) is not None:
                    same_way = symmetric or joined.left is old.left
                    kept[i] = joined if same_way else joined.T
                    break
            else:
                kept.append(term)
        return replace(self, terms=tuple(kept))

    def renumbered(self, numbers: Array, units: Array | None = None) -> Affine:
        """Return it as a function of u, where ``x = units * u[numbers]``."""
        units = np.ones(len(numbers)) if units is None else units
        variables = {X.key: MatrixVariable(numbers[X.numbers], X.scale * units[X.numbers]) for _, X, _ in self.terms}
        terms, weights = tuple(Term(L, variables[X.key], R) for L, X, R in self.terms), units[self.columns, None]
        matrix = scipy.sparse.csr_array(self.matrix.multiply(weights)) if self.sparse else self.matrix * weights
        return Affine(self.constant, numbers[self.columns], matrix, terms)

    def restricted(self, kept: Array) -> Affine:
        """Return it without the unknowns that are not marked `kept`. A matrix variable is kept whole or not at all."""
        own, terms = np.flatnonzero(kept[self.columns]), tuple(t for t in self.terms if kept[t.variable.index].any())
        return Affine(self.constant, self.columns[own], self.matrix[own], terms)

    def linear(self, x: Array) -> Array:
        """Return the value at x, less the constant."""
        parts = [L @ X.value(x) @ R for L, X, R in self.terms]
        if len(self.columns) or not parts:
            parts.append((x.take(self.columns, axis=-1) @ self.matrix).reshape(*x.shape[:-1], *self.shape))
        return cast(Array, sum(parts[1:], parts[0]))

    def adjoint(self, Z: Array, count: int) -> Array:
        """Return the gradient of ``<Z, self>`` in that many unknowns."""
        total = np.zeros((*Z.shape[:-2], count))
        total[..., self.columns] = Z.reshape(*Z.shape[:-2], self.constant.size) @ self.matrix.T
        for L, X, R in self.terms:
            total[..., X.index] += X.adjoint(L.T @ Z @ R.T)
        return total

    def dense(self, count: int) -> Array:
        """Return one matrix for each of that many unknowns."""
        require_memory(2 * count * self.constant.size, f"a dense matrix for each of {count} unknowns", "use fewer")
        coefficients = np.zeros((count, *self.shape))
        coefficients[self.columns] = self._stack
        for term in self.terms:
            coefficients[term.variable.columns] += term.coefficients()
        return coefficients

    def sizes(self, count: int) -> Array:
        """Return about the largest entry of each unknown's matrix."""
        sizes = np.zeros(count)
        if self.matrix.size:
            largest = abs(self.matrix).max(axis=1)
            sizes[self.columns] = largest.toarray().ravel() if self.sparse else largest
        for L, X, R in self.terms:
            own = np.outer(np.abs(L).max(axis=0), np.abs(R).max(axis=1)) * np.abs(X.scale)
            np.maximum.at(sizes, X.numbers, own)
        return sizes

    def norm(self) -> float:
        """Return about the Frobenius norm of all the coefficients."""
        terms = (np.linalg.norm(L) * np.linalg.norm(R) * np.abs(X.scale).max() for L, X, R in self.terms)
        return float(np.linalg.norm([np.linalg.norm(self.matrix.data if self.sparse else self.matrix), *terms]))

    def diagonal_sizes(self) -> Array:
        """Return about the largest coefficient of each diagonal entry."""
        diagonal = abs(self.matrix[:, :: self.shape[0] + 1])
        sizes = (diagonal.toarray() if self.sparse else diagonal).max(axis=0, initial=0)
        for L, X, R in self.terms:
            sizes = np.maximum(sizes, np.abs(L @ X.scale * R.T).max(axis=1))
        return cast(Array, sizes)

    def row_span(self) -> Array:
        """Return rows of about unit size whose span holds every row of every coefficient."""
        if self.sparse:
            rows = np.eye(self.shape[1])[np.unique(self.matrix.indices % self.shape[1])]
        else:
            sizes = np.linalg.norm(self.matrix, axis=1)
            rows = (self._stack[sizes > 0] / sizes[sizes > 0, None, None]).reshape(-1, self.shape[1])
        return np.concatenate([rows, *(R / (np.abs(R).max() or 1.0) for _, _, R in self.terms)])


def _joined(first: Term, second: Term) -> Term | None:
    """Return their sum as one term, if they have one variable and one left factor."""
    if first.variable.key != second.variable.key:
        return None
    ratio = np.vdot(first.left, second.left) / np.vdot(first.left, first.left)
    if np.abs(second.left - ratio * first.left).max() > SAME_FACTOR * np.abs(second.left).max():
        return None
    return first._replace(right=first.right + ratio * second.right)
