"""Fixed systems and delays, joined to each other and to tuned blocks in any way."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .._base import Array
from .feedback import Feedback
from .loop import Loop
from .model import Model
from .plant import Plant
from .process import Process
from .rational import Rounded


class Wiring(Model):
    """A `Feedback` loop whose u is ``(links + controls C measurements) e``, for the controller C.

    G holds the fixed systems side by side. A link from a delayed entry back to an input puts that delay inside the
    plant. `z` and `w` pick the plant's own signals from those of the loop.
    """

    feedback: Feedback

    def __init__(self, feedback: Feedback, links: Array, controls: Array, measurements: Array, z: Array, w: Array):
        uses = np.asarray(controls.any(axis=0)), np.asarray(measurements.any(axis=1))
        super().__init__(None if all(map(np.all, uses)) else uses)
        self.links, self.controls, self.measurements, self.z, self.w = links, controls, measurements, z, w
        self.feedback, self.exact, self.lag = feedback, feedback.exact, feedback.lag
        self.wiring, self.certificate = self, feedback.certificate

    def joined(self, K: Array) -> Array:
        """Return the gain that closes the `feedback` loop."""
        states = np.eye(len(K) - self.controls.shape[1])
        left, right = (scipy.linalg.block_diag(states, M) for M in (self.controls, self.measurements))
        return np.asarray(left @ K @ right + np.pad(self.links, (len(states), 0)))

    def fingerprint(self) -> list[Array]:
        if self.exact:
            return super().fingerprint()
        return [*self.feedback.fingerprint(), self.links, self.controls, self.measurements]


def wire(
    plant: Plant, process: Process, links: Array, controls: Array, measurements: Array, z: Array, w: Array
) -> None:
    """Make a new plant the `Wiring` of a process that has matrices."""
    if process._model.data or process.two_dof:
        raise ValueError("only a process with a model, and one degree of freedom, can be wired")
    A, B, C, D, B1, C1, D11, D12, D21, _ = Loop.of(process).closed(links)
    channel: dict[str, Any] = {"B1": B1[:, w], "C1": C1[z], "D11": D11[z][:, w], "D12": D12[z] @ controls}
    channel["D21"], D = measurements @ D21[:, w], None if D is None else measurements @ D @ controls
    Plant.__init__(plant, A, B @ controls, measurements @ C, D, **channel, dt=process.dt, name=process.name)
    plant._model, plant._rounded = Wiring(process._model, links, controls, measurements, z, w), Rounded(None)
