"""What the rest of the package may know of a plant, beyond its matrices."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._base import Array
from .scaling import closure

if TYPE_CHECKING:
    from .feedback import Feedback
    from .measured import Measured
    from .rational import Rounded
    from .wiring import Wiring


class Model:
    """The truth about a plant. This class says that its matrices are all there is; the others add to that.

    K may hold several tuned blocks side by side, of which a plant uses only some. `uses` then marks its own controls
    and its own measurements.
    """

    exact = True  # the matrices have the plant's own poles and response
    feedback: Feedback | None = None  # the delays or the data that the true response comes from
    wiring: Wiring | None = None  # the links around that, unless K alone closes it
    data: Measured | None = None
    lag = 0.0  # the longest delay in the characteristic function, which sets the period of its ripple
    speed: float | None = None  # the frequency at which a loop must act, if the poles are no guide to it
    certificate = ""  # the kind of check that stability rests on, unless the matrices are exact
    around = ""  # the input from which its sensitivities are taken, if it has any

    def __init__(self, uses: tuple[Array, Array] | None = None) -> None:
        self.uses, self.groups = uses, dict[str, list[int]]()  # where each named group of signals lies in w or in z

    @property
    def provable(self) -> bool:
        """Whether a proof about the matrices, closed with all of K, is one about the plant."""
        return self.exact and self.uses is None

    def require_enclosable(self, mark: Rounded | None, remedy: str) -> None:
        """Refuse a plant whose loops no box of gains can enclose. `mark` is that of its matrices."""
        if not self.provable:
            raise ValueError(f"global_search does not cover delays or other blocks inside a plant; omit them, {remedy}")
        if mark is not None and mark.exact is None:
            raise ValueError(
                "global_search needs an exact realisation, and this transfer matrix has a rounded one; "
                f"give the plant in state space, {remedy}"
            )

    def fingerprint(self) -> list[Array]:
        """Return what the matrices do not show, so that two plants can be told apart."""
        return list(self.uses or ())

    def foreign_states(self, K: Array) -> Array:
        """Mark the controller's states that belong to the other plants' blocks alone."""
        assert self.uses is not None
        k = len(K) - len(self.uses[0])
        links = closure((K[:k, :k] != 0) | (K[:k, :k].T != 0))
        reached = links @ np.c_[K[k:, :k].T != 0, K[:k, k:] != 0]
        return np.asarray(reached.any(axis=1) & ~reached[:, np.concatenate(self.uses)].any(axis=1))

    def gain(self, K: Array) -> Array:
        """Return K without those states."""
        if self.uses is None:
            return K
        foreign = np.flatnonzero(self.foreign_states(K))
        return np.delete(np.delete(K, foreign, axis=0), foreign, axis=1)
