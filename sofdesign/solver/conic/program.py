"""The convex lifted set, and the gap penalty on it. Both kinds of lifting end here."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base import Array
from .cones import Cone, adjoint
from .matrix_cones import Lifting

# Singular values below this share of the largest mark dependent rows.
RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Program:
    """Minimise ``cost @ v`` with every cone satisfied and ``E v = f``."""

    cost: Array
    cones: list[Cone]
    E: Array
    f: Array

    @cached_property
    def liftings(self) -> list[Lifting]:
        return [cone for cone in self.cones if isinstance(cone, Lifting)]

    @cached_property
    def trace(self) -> Array:
        """The vector with ``trace @ v`` equal to the sum of all tr Y."""
        trace = np.zeros(len(self.cost))
        for lifting in self.liftings:
            trace[lifting.lifted] = lifting.trace
        return trace

    @cached_property
    def factor(self) -> Array:
        """A matrix F of few rows with ``|F v|^2`` equal to the sum of all tr W W'."""
        gram = np.zeros((len(self.cost), len(self.cost)))
        for lifting in self.liftings:
            gram[np.ix_(lifting.factor_columns, lifting.factor_columns)] += lifting.flat @ lifting.flat.T
        used = np.flatnonzero(np.diag(gram))
        values, vectors = np.linalg.eigh(gram[np.ix_(used, used)])
        kept = values > RANK_TOLERANCE * values.max(initial=0)
        factor = np.zeros((kept.sum(), len(self.cost)))
        factor[:, used] = (vectors[:, kept] * np.sqrt(values[kept])).T
        return factor

    def gap(self, v: Array) -> float:
        """Return the lifting gap, the sum of all tr(Y - W W')."""
        image = self.factor.dot(v)
        return float(self.trace.dot(v) - image.dot(image))

    def gap_gradient(self, v: Array) -> Array:
        gradient: Array = self.trace - 2 * self.factor.dot(v).dot(self.factor)
        return gradient

    def adjoint(self, z: list[Array]) -> Array:
        """Return the sum of G' z over the cones."""
        return adjoint(self.cones, z, len(self.cost))
