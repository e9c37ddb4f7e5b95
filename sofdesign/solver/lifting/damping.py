"""A weak pull towards a centre, without which the barrier would push variables with no bounds to infinity."""

from dataclasses import dataclass, replace

import numpy as np

from ..._base import Array, Deadline
from ..problem import QMIProblem
from ..products import controlling_variables, product_variables

# The distance, in working units, within which a variable hardly feels the pull: for a smallest set of factors that
# covers the products, such as a gain; for the other factors, such as a Lyapunov matrix; and for the rest.
WIDTHS = (3.0, 30.0, 30.0)


@dataclass(frozen=True)
class Damping:
    """The sum over those three groups of ``log(count * width**2 + |u - centre|**2) / 2``, in working units.

    Times the barrier's degree, it grows as fast as the barrier can fall. So it never outweighs the objective, however
    far the answer lies. A variable in a tight box is in no group.
    """

    members: Array
    widths: Array
    centre: Array

    @classmethod
    def of(cls, problem: QMIProblem, units: Array, deadline: Deadline) -> "Damping":
        free = np.maximum(-problem.lower, problem.upper) > units
        curved = np.isin(np.arange(len(units)), product_variables(problem))
        cover = controlling_variables(problem, deadline) if (free & curved).any() else curved
        members = free & np.array([cover, curved & ~cover, ~curved])
        return cls(members.astype(float), np.array(WIDTHS), np.zeros(len(units)))

    @property
    def loose(self) -> bool:
        """Some factor has no tight bounds."""
        return bool(self.members[:2].any())

    def around(self, centre: Array, factors: float = 1.0, others: float = 1.0) -> "Damping":
        """Move the centre, and widen the second and third groups."""
        return replace(self, centre=centre, widths=self.widths * [1, factors, others])

    def _squares(self, u: Array) -> Array:
        counts = np.maximum(self.members.sum(axis=1), 1)
        squares: Array = counts * self.widths**2 + self.members.dot((u - self.centre) ** 2)
        return squares

    def value(self, u: Array) -> float:
        return float(np.log(self._squares(u)).sum()) / 2

    def weights(self, u: Array) -> Array:
        """Return the D for which ``D @ (y - centre)**2 / 2``, but for a constant, touches it at u from above."""
        weights: Array = (1 / self._squares(u)).dot(self.members)
        return weights
