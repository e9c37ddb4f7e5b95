"""The Newton equations of the penalty loop, ``(H + curvature) du = right``.

H is the barrier's part plus the damping. Only x has curvature, and where that is too negative it is turned round.
"""

from typing import cast

import numpy as np
from scipy.linalg import blas, block_diag, lapack

from ..._base import Array
from ..conic.cones import Cone, Frame, adjoint
from ..conic.newton import cholesky
from ..conic.packing import pack, unpack
from .chart import Chart

# In every direction the model keeps at least this share of the barrier's curvature.
LEAST_CURVATURE = 0.1
# Conjugate gradients stop when the residual has shrunk by this factor, or after that many iterations.
SHRINKAGE, MOST_ITERATIONS = 0.1, 10


class Reduced:
    """The inverse of ``convex + curvature`` on the span of `basis`, with its eigenvalues made positive.

    `caution` adds that share of `convex`, which shortens the step most where the curvature cancels it.
    """

    def __init__(self, convex: Array, curvature: Array, basis: Array | None, caution: float) -> None:
        if basis is not None:
            convex, curvature = (basis.T @ part @ basis for part in (convex, curvature))
        model = (1 + caution) * convex + curvature
        self.concave = bool(len(model) and lapack.dpotrf(model - LEAST_CURVATURE * convex, lower=1)[1])
        factor = lapack.dtrtri(cholesky(convex if self.concave else model), lower=1)[0] if len(model) else model
        if self.concave:
            values, vectors = _eigenpairs(factor, curvature)
            rest, own = (1 + caution) ** -0.5, (np.maximum(np.abs(1 + values), LEAST_CURVATURE) + caution) ** -0.5
            factor = rest * factor + (vectors * (own - rest)).dot(vectors.T.dot(factor))
        self.factor = factor if basis is None else factor.dot(basis.T)

    def solve(self, right: Array) -> Array:
        return cast(Array, self.factor.dot(right).dot(self.factor))


def _eigenpairs(factor: Array, curvature: Array) -> tuple[Array, Array]:
    """Return those of ``factor @ curvature @ factor.T``, but for zero eigenvalues that its pattern shows.

    A few variables, such as a gain's, often have a share in every product. The rank is at most twice their number.
    """
    counts = np.count_nonzero(curvature, axis=1)
    hubs = 2 * counts > counts.max()
    if 4 * hubs.sum() > len(hubs) or curvature[~hubs][:, ~hubs].any():
        return cast(tuple[Array, Array], lapack.dsyevd(factor.dot(curvature).dot(factor.T))[:2])
    span = np.linalg.qr(np.c_[factor[:, hubs], factor.dot(curvature[:, hubs])])[0]
    image = span.T.dot(factor)
    values, vectors = np.linalg.eigh(image.dot(curvature).dot(image.T))
    return values, span.dot(vectors)


def _schur(size: int, cones: list[Cone], frames: list[Frame], damping: Array) -> Array:
    H = np.zeros((size, size))
    for cone, frame in zip(cones, frames, strict=True):
        cone.accumulate(H, frame.schur(cone))
    np.einsum("ii->i", H)[: len(damping)] += damping
    return H


class DirectEquations:
    """Eliminates S and the shifts by a Cholesky factor."""

    def __init__(self, chart: Chart, frames: list[Frame], z: list[Array], damping: Array, caution: float) -> None:
        H, self.n = _schur(chart.size, chart.cones, frames, damping), (n := chart.n)
        convex = H[:n, :n] * (1 + 1e-15 * np.eye(n))  # so that the elimination's rounding leaves it definite
        if chart.size > n:
            self.root = cholesky(H[n:, n:])
            self.coupling = blas.dtrsm(1.0, self.root, H[n:, :n], lower=1)
            convex -= self.coupling.T.dot(self.coupling)
        self.reduced = Reduced(convex, chart.curvature(z), chart.basis, caution)

    def solve(self, right: Array) -> Array:
        if len(right) == self.n:
            return self.reduced.solve(right)
        tail = blas.dtrsv(self.root, right[self.n :], lower=1)
        dx = self.reduced.solve(right[: self.n] - tail.dot(self.coupling))
        return np.concatenate((dx, blas.dtrsv(self.root, tail - self.coupling.dot(dx), lower=1, trans=1)))


class IterativeEquations:
    """Eliminates x and the shifts, and finds S by conjugate gradients, so that no block of H for S is formed.

    The block that S >= 0 adds is a Kronecker product, whose inverse costs two small matrix products. It is the
    preconditioner, and outweighs the rest by the square of the ratio of mu to the constraints' pull.
    """

    def __init__(self, chart: Chart, frames: list[Frame], z: list[Array], damping: Array, caution: float) -> None:
        self.inverses, self.lifted = [], np.zeros(chart.size, dtype=bool)
        for lifting, frame in zip(chart.liftings, frames[len(chart.constraints) :], strict=False):
            self.inverses.append((lifting.lifted, np.linalg.inv(frame.to_dual(lifting.identity))))
            self.lifted[lifting.lifted] = True
        self.frames = [frame for cone, frame in zip(chart.cones, frames, strict=True) if cone not in chart.liftings]
        cones = [cone for cone in chart.cones if cone not in chart.liftings]
        self.heads = [cone.restricted(~self.lifted) for cone in cones]
        self.tails = [cone.restricted(self.lifted) for cone in cones]
        shifts, basis = int(np.sum(~self.lifted)) - chart.n, chart.basis
        if basis is not None:
            basis = block_diag(basis, np.eye(shifts))
        convex = _schur(chart.n + shifts, self.heads, self.frames, damping)
        self.reduced = Reduced(convex, np.pad(chart.curvature(z), (0, shifts)), basis, caution)
        self.n = chart.n

    def _weighted(self, cones: list[Cone], v: Array) -> list[Array]:
        return [frame.to_dual(frame.to_frame(cone.linear(v))) for cone, frame in zip(cones, self.frames, strict=True)]

    def _preconditioned(self, residual: Array) -> Array:
        parts = (
            inverse @ unpack(residual[own.start - self.n : own.stop - self.n]) @ inverse
            for own, inverse in self.inverses
        )
        return np.concatenate([pack(part) for part in parts])

    def solve(self, right: Array) -> Array:
        head = self.reduced.solve(right[~self.lifted])
        residual = right[self.lifted]
        residual -= adjoint(self.tails, self._weighted(self.heads, head), len(residual))
        tail, search = 0 * residual, self._preconditioned(residual)
        image = residual  # the search direction times the preconditioner
        size = first = residual.dot(search)
        for _ in range(MOST_ITERATIONS):
            z = self._weighted(self.tails, search)
            response = self.reduced.solve(adjoint(self.heads, z, len(head)))
            z = [a - b for a, b in zip(z, self._weighted(self.heads, response), strict=True)]
            product = image + adjoint(self.tails, z, len(tail))
            length = size / (max(search.dot(product), LEAST_CURVATURE * search.dot(image)) or 1.0)
            tail, head, residual = tail + length * search, head - length * response, residual - length * product
            preconditioned, last = self._preconditioned(residual), size
            size = residual.dot(preconditioned)
            if not size > SHRINKAGE**2 * first:
                break
            search, image = preconditioned + size / last * search, residual + size / last * image
        return np.concatenate((head[: self.n], tail, head[self.n :]))
