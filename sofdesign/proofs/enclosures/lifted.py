"""Rule out a box by the lifted relaxation of Hermite's matrix inequality.

Hermite's matrix is quadratic in the polynomial, and definite where that is stable. In a box the polynomial is a
combination w of those at the corners, and lifting writes Y for w w'. If no Y >= 0 makes the matrix definite, the dual
solution Z gives a form, tr(Z H), that must be positive and is not. The solver only suggests Z.
"""

from functools import cached_property

import numpy as np

from ..._base import Array, Deadline
from ...analysis.region import Edge
from ...formulations.hermite import hermite_form
from ...solver.conic.clarabel_bridge import Clarabel
from ...solver.conic.cones import Orthant
from ...solver.conic.matrix_cones import Semidefinite
from ...solver.conic.program import Program
from .balls import Ball
from .boxes import Boxes
from .outcome import BoxTest, Outcome
from .polynomial import Polynomial
from .signs import nowhere_positive

# Beyond this order a relaxation takes as long as a thousand other tests.
MOST_STATES = 24
# It is often the tighter test, but costs a hundred of the others. So each box that those leave earns this share of a
# trial. With two gains it costs less, and after that many boxes each success earns two trials: the others are stuck.
EARNED, PATIENCE = 1 / 150, 300
# No more trials than this are carried from one batch to the next.
MOST_SAVED = 8


class LiftedTest(BoxTest):
    """The bound is infinite where the relaxation shows that a pole is beyond the edge."""

    def __init__(self, polynomial: Polynomial, edge: Edge) -> None:
        self.polynomial, self.edge = polynomial, edge
        self._credit, self._seen, self._rng = 1.0, 0, np.random.default_rng(0)

    def __call__(self, boxes: Boxes, poles: Array, level: float, hints: Array, deadline: Deadline) -> Outcome:
        outcome, failing = Outcome.silent(boxes, hints), np.flatnonzero(self.edge.excess(poles).max(axis=1) > 0)
        self._seen += len(failing)
        self._credit = min(self._credit + EARNED * len(failing), MOST_SAVED)
        for row in self._rng.permutation(failing):
            if self._credit < 1 or deadline.expired or self._table is None:
                break
            if gone := self._rules_out(self._table @ boxes.products[row]):
                outcome.lower[row] = np.inf
            self._credit += 2 * (gone and self._seen > PATIENCE and boxes.low.shape[1] <= 2) - 1
        return outcome

    @cached_property
    def _table(self) -> Ball | None:
        n = self.polynomial.loop.order
        table = self.polynomial.mapped(self.edge) if n <= MOST_STATES else None
        return table[::-1] if table is not None and table.shape[0] == n + 1 else None

    @cached_property
    def _hermite(self) -> Array:
        """The form for the powers of s themselves. Its entries are exact."""
        return hermite_form(np.eye(self.polynomial.loop.order + 1))

    def _rules_out(self, corners: Ball) -> bool:
        """Take the polynomials at the corners, as columns in ascending powers."""
        n = corners.shape[0] - 1
        H = np.einsum("pv,qw,pqij->vwij", corners.mid, corners.mid, self._hermite, optimize=True)
        H = H[np.triu_indices(len(H))]
        scale = np.abs(np.einsum("kii->ki", H)).mean(axis=0) ** -0.5
        H *= np.outer(scale, scale)
        if not np.isfinite(H.sum()):
            return False
        count, sizes = len(H), np.abs(H).max(axis=(1, 2), keepdims=True)
        # The variables are the entries of Y, which sum to 1, and then the least eigenvalue.
        terms, last = np.r_[H / np.where(sizes, sizes, 1), -np.eye(n)[None]], np.eye(count + 1)[-1]
        cones = [
            Semidefinite(np.zeros((n, n)), terms, np.arange(count + 1)),
            Orthant(np.zeros(count), np.eye(count, count + 1)),
        ]
        found = Clarabel(Program(-last, cones, 1 - last[None], np.ones(1))).solve(-last, Deadline(np.inf))
        values, vectors = np.linalg.eigh(found.z[0])
        root = Ball.of(scale[:, None] * vectors * np.sqrt(np.maximum(values, 0)))
        form = (self._hermite.reshape(-1, n * n) @ (root @ root.swapaxes(0, 1)).reshape(-1, 1)).reshape(n + 1, n + 1)
        return bool(root.mid.any() and nowhere_positive(corners.swapaxes(0, 1) @ form @ corners))
