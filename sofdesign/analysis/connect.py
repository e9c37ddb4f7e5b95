"""Closed loops as python-control systems. Importing that library is slow, so it happens on first use."""

from typing import Any

import numpy as np
import scipy

from .._base import Array, require_memory
from ..plant.conditioning import conditioned
from ..plant.loop import Loop, return_inverse
from ..plant.plant import Plant, dense
from .closed_loop import ClosedLoop

StateSpace = Any


def loop_labels(plant: Plant) -> tuple[list[str], list[str]]:
    """Return the user's names for the inputs and outputs of `closed_loop_system`."""
    inputs, outputs = "wz" if plant._has_channel else "uy"
    return plant.labels(inputs), plant.labels(outputs)


def _signals(inputs: list[str], outputs: list[str]) -> dict[str, list[str]]:
    """Return names that python-control takes: it reserves the full stop, and merges repeats."""

    def distinct(labels: list[str]) -> list[str]:
        names: dict[str, None] = {}
        for i, label in enumerate(labels):
            name = label.replace(".", "_")
            while name in names:
                name += f"[{i}]"
            names[name] = None
        return list(names)

    return {"inputs": distinct(inputs), "outputs": distinct(outputs)}


def controller_system(plant: Plant, K: Array) -> StateSpace:
    """Return the controller from y to u, for u = +K y."""
    import control

    k, labels = len(K) - plant.nu, _signals(plant.labels("y"), plant.labels("u"))
    return control.ss(K[:k, :k], K[:k, k:], K[k:, :k], K[k:, k:], plant.dt, name="controller", **labels)


def closed_loop_poles(plant: Plant, K: Array) -> Array:
    """Return the poles as python-control finds them; raise LinAlgError if the loop is ill posed."""
    import control

    K = plant._model.gain(K)
    k, plant = len(K) - plant.nu, conditioned(plant)
    A, B, C, D = (dense(getattr(plant, key)) for key in "ABCD")
    Ac, Bc, Cc, Dc = K[:k, :k], K[:k, k:], K[k:, :k], K[k:, k:]
    if D.any():  # python-control tests I - K D by its rank, so u gets units that balance it
        return_inverse(Dc, D)
        units = scipy.linalg.matrix_balance(np.eye(len(Dc)) + np.abs(Dc @ D), permute=False, separate=True)[1][0]
        B, D, Cc, Dc = B * units, D * units, Cc / units[:, None], Dc / units[:, None]
    system, gain = (
        control.ss(*each, plant.dt, remove_useless_states=False) for each in ((A, B, C, D), (Ac, Bc, Cc, Dc))
    )
    try:
        poles: Array = control.feedback(system, gain, sign=1).poles()
    except ValueError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return np.sort_complex(poles)[::-1]


def closed_loop_system(plant: Plant, K: Array) -> StateSpace:
    """Return the loop from w to z; without a performance channel, from a disturbance added to u, to y."""
    import control

    size = plant.nx + max(plant.nw, plant.nz)
    require_memory(
        4 * size**2, f"a dense closed loop of {plant.nx} states", "use design.controller with the sparse plant"
    )
    inputs, outputs = loop_labels(plant)
    if not plant._has_channel:
        plant = plant._replace(B1=plant.B, C1=plant.C, D11=plant.D, D12=plant.D, D21=plant.D)
    closed = Loop.of(plant, len(K := plant._model.gain(K)) - plant.nu).closed(K)
    return control.ss(
        closed.A, closed.B1, closed.C1, closed.D11, plant.dt, **_signals(inputs, outputs), name="closed_loop"
    )


def closed_loop_data(loop: ClosedLoop, frequencies: Array) -> Any:
    """Return the loop from w to z at these frequencies."""
    import control

    plant = loop.plant
    response = np.moveaxis(loop.response(1j * frequencies, np.arange(plant.nz), np.arange(plant.nw)), 0, -1)
    names = _signals(plant.labels("w"), plant.labels("z"))
    return control.frd(response, frequencies, dt=plant.dt, smooth=True, name="closed_loop", **names)
