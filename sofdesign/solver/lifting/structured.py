"""The Newton equations with large matrix variables, which are found by conjugate gradients and never factored.

An iteration multiplies matrices of the variables' own order. All right-hand sides share one basis of directions, so
the few that the preconditioner gets wrong are found once.
"""

from typing import cast

import numpy as np
import scipy

from ..._base import Array
from ..affine import Affine, MatrixVariable, symmetric_part
from ..conic.cones import Frame
from ..conic.implicit import Implicit
from ..conic.matrix_cones import MatrixFrame, Slack
from ..conic.program import RANK_TOLERANCE
from .chart import Chart
from .equations import Reduced
from .preconditioner import Preconditioner

# A solution is good enough when its error is at most this share of what is at stake.
ACCURACY = 0.2
MOST_ITERATIONS = 30
# The basis stops growing at this many numbers.
LARGEST_BASIS = 1.5e7
# An iteration takes as long as this many operations for each right-hand side, times the cube of each order.
ITERATION_WORK = 1.5
# Directions are dependent when their Gram matrix has an eigenvalue this small.
DEPENDENT = 1e-10


class StructuredEquations:
    """Solves the equations on the head, which is all that lies outside the matrix variables, and on a growing basis.

    The basis is orthonormal under H. It begins with the response to each unknown of the head.
    """

    def __init__(self, chart: Chart, frames: list[Frame], z: list[Array], damping: Array, caution: float) -> None:
        self.chart, self.caution = chart, caution
        self.damping = np.pad(damping, (0, chart.size - chart.n))
        self._scale(frames)
        self.variables = [Preconditioner(each, self.maps, self.damping) for each in chart.matrices]
        self.slacks = [Preconditioner(each, [], self.damping, weight) for each, weight in self.liftings]
        tail = np.zeros(chart.size, dtype=bool)
        tail[np.concatenate([each.variable.columns for each in self.variables + self.slacks])] = True
        self.head = head = np.flatnonzero(~tail)
        self.basis = self.images = np.zeros((0, chart.size))
        units = np.zeros((len(head), chart.size))
        units[np.arange(len(head)), head] = 1
        self.bends = np.array([chart.pull(z, unit) + chart.quadratic_pull(unit) for unit in units]).reshape(units.shape)
        self.coupling = self._product(units)
        self._respond(self.bends[self.bends[:, tail].any(axis=1)])
        self.responses, self.bent = self.coupling @ self.basis.T, self.bends @ self.basis.T
        self.convex = self._gram(units - self.responses @ self.basis)
        rows = np.pad(chart.E, ((0, 0), (0, chart.size - chart.n)))
        self.E, fixed = rows[rows[:, tail].any(axis=1)], rows[~rows[:, tail].any(axis=1)][:, head]
        self.free = scipy.linalg.null_space(fixed, RANK_TOLERANCE) if len(fixed) else None
        self._reduce()
        self.normals = np.array([self._unconstrained(row) for row in self.E])

    def _scale(self, frames: list[Frame]) -> None:
        """Take each cone into its frame, where its part of the equations is a sum of squares."""
        self.maps: list[Affine] = []
        self.liftings: list[tuple[MatrixVariable, Array]] = []
        self.rows: list[tuple[Array, Array]] = []
        for cone, frame in zip(self.chart.cones, frames, strict=True):
            if isinstance(cone, Implicit):
                self.maps.append(cast(MatrixFrame, frame).R.T @ cone.affine @ cast(MatrixFrame, frame).R)
            elif isinstance(cone, Slack):
                self.liftings.append((cone.variable, frame.to_dual(cone.identity)))
            else:
                self.rows.append((cone.columns, frame.scaled(cone.matrix)))

    def _product(self, vectors: Array) -> Array:
        total, moved = vectors * self.damping, np.asarray(vectors.any(axis=0))
        for each in self.maps:
            total += each.adjoint(symmetric_part(each.restricted(moved).linear(vectors)), len(moved))
        for S, weight in self.liftings:
            if moved[S.columns].any():
                total[:, S.index] += S.adjoint(weight @ S.value(vectors) @ weight)
        for columns, rows in self.rows:
            total[:, columns] += vectors[:, columns] @ rows.T @ rows
        return cast(Array, total)

    def _gram(self, vectors: Array) -> Array:
        """Return ``vectors @ H @ vectors.T``, as a sum of squares in which nothing cancels."""
        parts = [symmetric_part(each.linear(vectors)).reshape(len(vectors), each.constant.size) for each in self.maps]
        parts += [vectors[:, columns] @ rows.T for columns, rows in self.rows]
        gram = sum(part @ part.T for part in [*parts, vectors * np.sqrt(self.damping)])
        for S, weight in self.liftings:
            gram += S.adjoint(weight @ S.value(vectors) @ weight) @ vectors[:, S.index].T
        return cast(Array, gram)

    def _directions(self, residuals: Array, *, slacks: bool = True) -> tuple[Array, Array]:
        """Return a direction for each residual, and about the most that can be gained from it."""
        own, directions = self.variables + self.slacks * slacks, np.zeros_like(residuals)
        self.chart.deadline.afford(ITERATION_WORK * len(residuals) * sum(each.order**3 for each in own))
        for each in own:
            directions[:, each.variable.index] = each(residuals)
        return directions, np.vecdot(directions, residuals)

    def _extend(self, directions: Array) -> tuple[Array, Array]:
        """Add what is new in these directions to the basis, and return that with its images."""
        directions = directions - directions @ self.images.T @ self.basis
        images = self._product(directions)
        mix = _whitening(directions @ images.T)
        directions, images = mix @ directions, mix @ images
        self.basis, self.images = np.concatenate((self.basis, directions)), np.concatenate((self.images, images))
        return directions, images

    def _respond(self, pulls: Array) -> None:
        """Find the responses to the head and to its curvature.

        The first directions leave the slacks alone, since the other variables can take up nearly all of a response.
        """
        residuals = np.concatenate((self.coupling, pulls))
        left = np.r_[self.coupling[:, self.head].diagonal(), np.zeros(len(pulls))]
        least, directions = DEPENDENT * left, self._directions(residuals, slacks=False)[0]
        for _ in range(MOST_ITERATIONS):
            directions, images = self._extend(directions)
            gains = residuals @ directions.T
            residuals, left = residuals - gains @ images, left - (gains**2).sum(axis=1)
            directions, errors = self._directions(residuals)
            wanted = errors > ACCURACY * np.abs(left) + least
            if not wanted.any() or self.basis.size > LARGEST_BASIS:
                break
            directions, residuals, left, least = (each[wanted] for each in (directions, residuals, left, least))

    def _reduce(self) -> None:
        """Factor the model on the head with its responses, and on the part of the basis that has curvature."""
        self.curved = _whitening(self.bent @ self.bent.T) @ self.bent
        k, r = len(self.head), len(self.curved)
        convex, curvature, mixed = np.eye(k + r), np.zeros((k + r, k + r)), self.bent @ self.responses.T
        convex[:k, :k], curvature[:k, :k] = self.convex, self.bends[:, self.head] - mixed - mixed.T
        curvature[k:, :k] = self.curved @ self.bent.T
        curvature[:k, k:] = curvature[k:, :k].T
        free = None if self.free is None else scipy.linalg.block_diag(self.free, np.eye(r))
        self.reduced = Reduced(convex, curvature, free, self.caution)

    def _unconstrained(self, right: Array) -> Array:
        own, k, weight = self.basis @ right, len(self.head), 1 + self.caution
        for turn in range(MOST_ITERATIONS + 1):
            curved = self.curved @ own
            found = self.reduced.solve(np.concatenate((right[self.head] - self.responses @ own, curved)))
            head = found[:k]
            weights = own / weight + (found[k:] - curved / weight) @ self.curved - head @ self.responses
            gain = right[self.head] @ head + own @ weights
            # What the basis cannot take up of the residual:
            residual = right - head @ (weight * self.coupling + self.bends)
            residual -= (own - head @ (weight * self.responses + self.bent)) @ self.images
            direction, error = self._directions(residual[None])
            if turn == MOST_ITERATIONS or not error[0] > ACCURACY * gain:
                break
            added = self._extend(direction)[0]
            responses = self.coupling @ added.T
            self.responses, self.bent = (
                np.hstack((self.responses, responses)),
                np.hstack((self.bent, self.bends @ added.T)),
            )
            self.convex, own = self.convex - responses @ responses.T, np.r_[own, added @ right]
            self._reduce()
        du: Array = weights @ self.basis
        du[self.head] = head
        return du

    def solve(self, right: Array) -> Array:
        """Equalities on the matrix variables pull first, so that the error is a share of what they leave."""
        if not len(self.E):
            return self._unconstrained(right)
        coupling = self.E @ self.normals.T
        du = self._unconstrained(right - np.linalg.lstsq(coupling.T, self.normals @ right)[0] @ self.E)
        return cast(Array, du - np.linalg.lstsq(coupling, self.E @ du)[0] @ self.normals)


def _whitening(gram: Array) -> Array:
    """Return the combinations that are orthonormal under a Gram matrix, less those that rounding decides."""
    if not np.isfinite(gram).all():
        raise np.linalg.LinAlgError("the Newton equations overflowed")
    sizes = np.sqrt(np.abs(gram.diagonal()) + np.finfo(float).tiny)
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    return cast(Array, (vectors[:, values > DEPENDENT] / np.sqrt(values[values > DEPENDENT])).T / sizes)
