"""Shifted solves with a large matrix, and the Arnoldi process on them."""

from collections.abc import Callable

import numpy as np
import scipy

from .._base import Array, TooLargeError
from .plant import Matrix, Plant

# Above this order a sparse plant's matrices are never made dense.
MOST_DENSE_STATES = 600
# A matrix with more than this share of nonzero entries gains nothing from sparse methods.
DENSE_SHARE = 0.1
# Sweeps of diagonal balancing. It need only undo gross differences between the states' units.
BALANCING_SWEEPS = 20


def is_sparse(A: Matrix) -> bool:
    count = A.nnz if scipy.sparse.issparse(A) else np.count_nonzero(A)
    return bool(count <= DENSE_SHARE * A.shape[0] ** 2)


def is_large(plant: Plant) -> bool:
    """Say whether it is beyond the dense check. Samples of delay have a limit of their own, as no model has fewer."""
    if not plant.dt or plant.nx <= MOST_DENSE_STATES:
        return plant.nx > MOST_DENSE_STATES
    samples = np.count_nonzero(plant.A.diagonal() == 0)
    return bool(max(samples, plant.nx - samples) > MOST_DENSE_STATES)


def stays_sparse(plant: Plant) -> bool:
    return is_large(plant) and is_sparse(plant.A)


def balanced(plant: Plant) -> tuple[Matrix, Array, Array]:
    """Return sparse A with dense B and C, in states rescaled by powers of two, which changes no digit."""
    A = scipy.sparse.csr_array(plant.A)
    squares, logs = (A - scipy.sparse.diags_array(A.diagonal())).power(2), np.zeros(plant.nx)
    for _ in range(BALANCING_SWEEPS):
        weights = 4.0**logs
        inflow, outflow = squares @ weights / weights, squares.T @ (1 / weights) * weights
        linked = (inflow > 0) & (outflow > 0)
        logs[linked] += np.log2(inflow[linked] / outflow[linked]) / 8
    units = 2.0 ** np.round(logs)
    down, up = scipy.sparse.diags_array(1 / units), scipy.sparse.diags_array(units)
    B, C = (M.toarray() if scipy.sparse.issparse(M) else M for M in (down @ plant.B, plant.C @ up))
    return scipy.sparse.csc_array(down @ A @ up), B, C


class Resolvent:
    """Solves with ``shift I - A``, and with its transpose, from one factorisation."""

    def __init__(self, A: Matrix, shift: complex) -> None:
        shift = shift if shift.imag else shift.real
        shifted = scipy.sparse.csc_array(shift * scipy.sparse.eye_array(A.shape[0]) - A)
        self.dtype, self._sparse = shifted.dtype, is_sparse(A)
        try:
            self._factors = (
                scipy.sparse.linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
                if self._sparse
                else scipy.linalg.lu_factor(shifted.toarray())
            )
        except (RuntimeError, MemoryError) as error:
            if "singular" in str(error):
                raise np.linalg.LinAlgError(f"the shift is a pole: {error}") from error
            raise TooLargeError(
                f"there is not enough memory to factorise A, with {A.shape[0]:,} states; free some, or reduce the model"
            ) from error

    def __call__(self, right: Array, *, transposed: bool = False) -> Array:
        right = right.astype(self.dtype, copy=False)
        solution: Array = (
            self._factors.solve(right, "T" if transposed else "N")
            if self._sparse
            else scipy.linalg.lu_solve(self._factors, right, int(transposed))
        )
        return solution


def arnoldi(apply: Callable[[Array], Array], start: Array, steps: int) -> tuple[Array, Array, Callable[[int], Array]]:
    """Return the Ritz values, their residuals, and a function that builds one's vector."""
    basis, H = np.empty((steps + 1, len(start)), dtype=start.dtype), np.zeros((steps + 1, steps), dtype=start.dtype)
    basis[0] = start / np.linalg.norm(start)
    for j in range(steps):
        w = apply(basis[j])
        size = np.linalg.norm(w)
        for _ in range(2):
            overlaps = (basis[: j + 1] @ w.conj()).conj()
            w, H[: j + 1, j] = w - overlaps @ basis[: j + 1], H[: j + 1, j] + overlaps
        H[j + 1, j] = np.linalg.norm(w)
        if abs(H[j + 1, j]) <= np.finfo(float).eps * size:  # the start lies in an invariant subspace
            steps = j + 1
            break
        basis[j + 1] = w / H[j + 1, j]
    values, vectors = np.linalg.eig(H[:steps, :steps])
    return values, np.abs(H[steps, steps - 1] * vectors[-1]), lambda i: vectors[:, i] @ basis[:steps]
