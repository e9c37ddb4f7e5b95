"""The critical poles of a large closed loop, held as a sparse matrix plus one of low rank.

A search near one shift can miss a pole far from it. So this covers, with discs, every place where a worse pole than
those found could lie: a box that holds the whole spectrum, less the part that is harmless. In each disc a
shift-and-invert Arnoldi run from a random vector has either found the poles or seen that there are none.
"""

import heapq
import itertools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
import scipy

from .._base import Array, Deadline
from ..plant.loop import return_inverse
from ..plant.plant import Plant, dense
from ..plant.sparse import Resolvent, arnoldi, balanced, stays_sparse
from .region import Disc, HalfPlane, stability_edge

# A disc reaches this share of the way to the nearest pole that has not converged. A pole inside it would have
# outgrown that one at least (1 / share) ** steps times, about 10,000, and far more where poles lie along a line.
DISC_SHARE, ARNOLDI_STEPS = 0.75, 32
# Where poles crowd the boundary, longer runs find more of them for each factorisation.
CROWDED_STEPS = 100
# A Ritz value with this relative residual is a pole.
CONVERGED = 1e-10
# A new disc is centred this many times as far from the slow poles as the nearest point not yet covered.
LEAP = 2.2
# Poles this close, relative to their distance from the shift, are the same pole found twice.
SAME_POLE = 1e-6
# Without a disc of this relative size the cover can never close.
SMALLEST_CELL = 1e-13
# A pole is taken to be at most this many times as sensitive as one of a symmetric matrix.
WORST_CONDITION = 1e8
# The test against rounding costs a factorisation, and is made for at most this many poles, the least stable first.
MOST_DOUBTFUL = 8
INVERSE_ITERATIONS = 12

Cell = tuple[complex, complex]  # the lower left and upper right corners


class _ClosedLoop:
    """The closed-loop matrix ``A + left @ right``."""

    def __init__(self, plant: Plant, K: Array) -> None:
        (A, B, C), order = balanced(plant), len(K) - plant.nu
        gain = return_inverse(K, np.pad(dense(plant.D), (order, 0))) @ K
        self.A = scipy.sparse.block_diag((np.zeros((order, order)), A), format="csc") if order else A
        self.left = scipy.linalg.block_diag(np.eye(order), B) @ gain
        self.right = scipy.linalg.block_diag(np.eye(order), C)
        self.left_terms = np.abs(scipy.linalg.block_diag(np.eye(order), B)) @ np.abs(gain)

    def resolvent(self, shift: complex) -> Callable[..., Array]:
        """Return a solver for the shift less this matrix, by the Sherman-Morrison-Woodbury formula."""
        solve = Resolvent(self.A, shift)
        driven = solve(self.left)
        coupling = np.linalg.solve(np.eye(len(self.right)) - self.right @ driven, self.right)

        def apply(x: Array, *, transposed: bool = False) -> Array:
            if transposed:
                return solve(x + coupling.T @ (driven.T @ x), transposed=True)
            y = solve(x)
            return cast(Array, y + driven @ (coupling @ y))

        return apply

    def terms(self, x: Array) -> Array:
        """Multiply by the sizes of the terms that each entry sums."""
        return cast(Array, abs(self.A) @ x + self.left_terms @ (np.abs(self.right) @ x))


def clear_of_boundary(plant: Plant, K: Array, poles: Array, doubt: float) -> bool:
    """Say whether these computed poles stay stable when each term of the closed loop changes by the share `doubt`.

    A pole near the boundary is found again from its mirror image, with the vectors that show what moves it.
    """
    loop, edge = _ClosedLoop(plant, K), stability_edge(bool(plant.dt))
    upper = poles[poles.imag >= 0]
    upper, size = upper[np.argsort(-edge.excess(upper))], loop.terms(np.ones(loop.A.shape[0])).max()
    margins, x = -edge.excess(upper), np.random.default_rng(0).standard_normal(loop.A.shape[0])
    tested: list[complex] = []
    for pole, margin in zip(upper, margins, strict=True):
        if margin > WORST_CONDITION * doubt * size or len(tested) == MOST_DOUBTFUL:
            break
        if any(abs(pole - other) <= margin for other in tested):  # that test covered this part of the boundary
            continue
        tested.append(pole)
        mirror = complex(pole + 2 * margin * (np.exp(1j * np.angle(pole)) if plant.dt else 1))
        mirror = mirror if pole.imag else complex(mirror.real)
        try:
            solve, right = loop.resolvent(mirror), x
            for _ in range(INVERSE_ITERATIONS):
                right = solve(right)
                right /= np.linalg.norm(right)
        except np.linalg.LinAlgError:
            return False
        left = solve(right.conj(), transposed=True)
        again = np.array([mirror - 1 / (left @ right)])
        misplaced = margin < doubt * size and not edge.excess(again)[0] < 0
        if misplaced or not doubt * np.abs(left) @ loop.terms(np.abs(right)) < 0.5:
            return False
    return True


class _Cover(_ClosedLoop):
    def __init__(self, plant: Plant, K: Array, edges: Sequence[HalfPlane | Disc]) -> None:
        super().__init__(plant, K)
        self.edges, self.discrete = edges, bool(plant.dt)
        self.rng = np.random.default_rng(0)
        self.poles, self.centres, self.radii = np.zeros(0, complex), np.zeros(0, complex), np.zeros(0)
        self.worst = -np.inf

    def box(self) -> Cell:
        """Bound the numerical range: Gershgorin's discs for A's two parts, plus the norm of the feedback."""
        symmetric, skew = (self.A + self.A.T) / 2, (self.A - self.A.T) / 2
        diagonal = symmetric.diagonal()
        reach = abs(symmetric).sum(axis=1) - np.abs(diagonal)
        feedback = np.linalg.norm(scipy.linalg.qr(self.left, mode="economic")[1] @ self.right, 2)
        height = abs(skew).sum(axis=1).max() + feedback
        return complex((diagonal - reach).min() - feedback), complex((diagonal + reach).max() + feedback, height)

    def probe(self, shift: complex, steps: int) -> None:
        """Add the disc around a shift, and the poles found from it."""
        try:
            apply = self.resolvent(shift)
        except np.linalg.LinAlgError:
            return self.probe(shift + 1e-6 * (abs(shift) or 1.0), steps)
        start = self.rng.standard_normal(self.A.shape[0]).astype(complex if shift.imag else float)
        values, residuals, _ = arnoldi(apply, start, min(steps, len(start)))
        converged = residuals <= CONVERGED * np.abs(values)
        loose = (np.abs(values) + residuals)[~converged]
        radius = DISC_SHARE / loose.max() if len(loose) else np.inf
        for pole in shift - 1 / values[converged & (values != 0)]:
            near = SAME_POLE * abs(pole - shift)
            pole = complex(pole.real, abs(pole.imag) if abs(pole.imag) > near else 0)
            # Two modes can be this close and yet lie on either side of an edge, so the worse one must be kept.
            twins, new = np.abs(self.poles - pole) <= near, np.array([pole])
            if not self._outside(self.poles[twins]) and (
                self._outside(new) or (self._level(self.poles[twins]) < self._level(new)).all()
            ):
                self.poles = np.append(self.poles[~twins], pole)
        self.worst = self._level(self.poles).max(initial=-np.inf)
        self.centres, self.radii = np.append(self.centres, shift), np.append(self.radii, radius)
        return None

    def _level(self, points: Array) -> Array:
        return np.abs(points) if self.discrete else points.real

    def _outside(self, points: Array) -> bool:
        return any((edge.excess(points) > 0).any() for edge in self.edges)

    def fails(self) -> bool:
        return self._outside(self.poles)

    def harmless(self, points: Array) -> bool:
        """Say whether poles at these points would be allowed, and no worse than those found."""
        return bool(self._level(points).max() <= self.worst) and not self._outside(points)

    def settled(self, points: Array) -> bool:
        """Say whether these points' convex hull is all harmless, or all within one disc."""
        return self.harmless(points) or bool((np.abs(points[:, None] - self.centres) <= self.radii).all(axis=0).any())

    def deep_inside(self, point: complex) -> bool:
        return bool((np.abs(point - self.centres) <= 0.9 * self.radii).any())


def critical_poles(
    plant: Plant, K: Array, edges: Sequence[HalfPlane | Disc], deadline: Deadline, hint: Array | None = None
) -> Array:
    """Return some closed-loop poles, among them the least stable of all; raise TimeoutError if time runs out.

    The search stops early, with what it has, at a pole outside `edges`. `hint` holds the poles expected.
    """
    cover = _Cover(plant, K, edges)
    (low, high), rest = cover.box(), float(cover.discrete)
    size = abs(high - low) or 1.0
    speed = np.sort(np.abs(hint - rest))[:3].mean() if hint is not None else 0.0
    cover.probe(rest + max(speed, 1e-7 * size), 2 * ARNOLDI_STEPS)
    origin, counter = complex(rest if len(cover.poles) == 0 else cover.worst), itertools.count()
    queue = [(0.0, next(counter), (low, high))]
    while queue and not cover.fails():
        if deadline.expired:
            raise TimeoutError("the time limit ended the check of the poles")
        low, high = cell = heapq.heappop(queue)[2]
        if cover.settled(np.array([low, high, complex(low.real, high.imag), complex(high.real, low.imag)])):
            continue
        middle, width = (low + high) / 2, abs(high - low)
        small = width <= 0.25 * max(abs(middle - origin), cover.radii.min())
        if small and not cover.deep_inside(middle) and not cover.harmless(np.array([middle])):
            leap = origin + LEAP * (middle - origin)
            crowded = cover.radii[-1] < 0.3 * abs(cover.centres[-1] - origin)
            if not crowded:
                cover.probe(leap.real if leap.imag < 0.4 * (leap - origin).real else leap, ARNOLDI_STEPS)
            if not cover.deep_inside(middle):
                cover.probe(middle, CROWDED_STEPS if crowded else ARNOLDI_STEPS)
        if width < SMALLEST_CELL * size:
            raise TimeoutError("the poles near the boundary could not be told apart")
        for part in _halves(cell):
            nearest = complex(np.clip(origin.real, part[0].real, part[1].real), part[0].imag)
            heapq.heappush(queue, (abs(nearest - origin), next(counter), part))
    poles = np.concatenate((cover.poles, cover.poles[cover.poles.imag > 0].conj()))
    return np.sort_complex(poles)[::-1]


def open_loop_poles(plant: Plant) -> Array:
    """Return the poles to draw: all of them, or for a large sparse plant those nearest to rest."""
    if (feedback := plant._model.feedback) and not feedback.exact:
        system = feedback.system
        return open_loop_poles(Plant(*system)) if system and len(system.B) else np.zeros(0)
    if not stays_sparse(plant):
        return np.linalg.eigvals(dense(plant.A))
    cover = _Cover(plant, np.zeros((plant.nu, plant.ny)), [])
    cover.probe(bool(plant.dt) + 1e-7 * abs(np.subtract(*cover.box())), CROWDED_STEPS)
    return np.concatenate((cover.poles, cover.poles[cover.poles.imag > 0].conj()))


def _halves(cell: Cell) -> tuple[Cell, Cell]:
    low, high = cell
    sides = high - low
    half = sides.real / 2 if sides.real > sides.imag else 1j * sides.imag / 2
    return (low, high - half), (low + half, high)
