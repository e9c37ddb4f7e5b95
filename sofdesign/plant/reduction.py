"""A small model of a large plant, by projection on rational Krylov spaces of B and of C'."""

from contextlib import suppress

import numpy as np
import scipy

from .._base import Array
from .plant import Plant, dense
from .sparse import Resolvent, arnoldi, balanced

# The first model matches the plant at these multiples of its slow poles' speed, with about that many states.
SHIFTS, FIRST_ORDER = (1.0, 8.0, 64.0), 24
# The slow poles' speed is taken from this many poles nearest to rest, found by that many Arnoldi steps.
SLOW_POLES, ARNOLDI_STEPS = 3, 25
# A unit vector with less than this outside the basis adds nothing.
NEW_DIRECTION = 1e-9


class Reduction:
    """A basis that grows. One-sided projection keeps a dissipative plant dissipative, so it invents no instability."""

    def __init__(self, plant: Plant, first_order: int = FIRST_ORDER) -> None:
        self.plant, (self.A, self.B, self.C) = plant, balanced(plant)
        self.basis = np.zeros((plant.nx, 0))
        rest, size = float(bool(plant.dt)), float(scipy.sparse.linalg.norm(self.A, 1)) or 1.0
        near = rest + 1e-9 * size / np.pi  # just off an integrator's pole
        start = np.random.default_rng(0).standard_normal(plant.nx)
        values, _, vector = arnoldi(Resolvent(self.A, near), start, ARNOLDI_STEPS)
        slowest = np.argsort(-np.abs(values))[:SLOW_POLES]
        poles = near - 1 / values[slowest] - rest
        self.speed = speed = max(np.abs(poles).mean() + 2 * max(poles.real.max(), 0), 1e-7 * size)
        self._add(np.column_stack([vector(i) for i in slowest]))
        self._resolvents = [Resolvent(self.A, rest + speed * factor) for factor in SHIFTS]
        self._blocks = [(self.B, self.C.T)] * len(SHIFTS)
        self.deepen(first_order)

    @property
    def order(self) -> int:
        return int(self.basis.shape[1])

    def model(self) -> Plant:
        V, plant = self.basis, self.plant
        return Plant(V.T @ (self.A @ V), V.T @ self.B, self.C @ V, dense(plant.D), dt=plant.dt, name=plant.name)

    def deepen(self, order: int) -> None:
        """Match further derivatives at each shift, until the model has about this order or is exact."""
        while (before := self.order) < order:
            for i, (resolvent, (right, left)) in enumerate(zip(self._resolvents, self._blocks, strict=True)):
                self._blocks[i] = self._add(resolvent(right)), self._add(resolvent(left, transposed=True))
            if self.order == before:
                return

    def include(self, pole: complex) -> None:
        """Make the model match the plant at a closed-loop pole that it missed, even one that B and C barely touch."""
        with suppress(np.linalg.LinAlgError):
            resolvent = self.match(pole + 1e-9 * abs(pole))
            self._add(resolvent(resolvent(np.random.default_rng(0).standard_normal((len(self.B), 1)))))

    def match(self, point: complex) -> Resolvent:
        """Make the model's response, and its slope, exact at a point."""
        resolvent = Resolvent(self.A, point)
        self._add(resolvent(self.B))
        self._add(resolvent(self.C.T, transposed=True))
        return resolvent

    def _add(self, block: Array) -> Array:
        """Extend the basis by these columns, and return what was new in them."""
        block = np.hstack((block.real, block.imag)) if block.dtype.kind == "c" else block
        sizes = np.linalg.norm(block, axis=0)
        block = block[:, sizes > 0] / sizes[sizes > 0]
        for _ in range(2):
            vectors, values, _ = np.linalg.svd(block - self.basis @ (self.basis.T @ block), full_matrices=False)
            block = vectors[:, values > NEW_DIRECTION]
        self.basis = np.hstack((self.basis, block))
        return block
