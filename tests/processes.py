"""Processes for the tests, and their responses computed without sofdesign."""

import control
import numpy as np

import sofdesign as sof

s = control.tf("s")
PI = sof.PID(Kd=0)
GAINS, LAGS = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.2]])
DELAYS = np.array([[1.0, 3], [7, 3]])
COLUMN = control.tf(GAINS[..., None].tolist(), np.dstack((LAGS, LAGS**0)).tolist())  # Wood and Berry (1973)


def response(system, frequencies, delay=0.0):
    points = np.exp(1j * frequencies * system.dt) if system.dt else 1j * frequencies
    return np.moveaxis(system(points, squeeze=False), -1, 0) * np.exp(-1j * frequencies[:, None, None] * delay)


def measured(G, delay=0.0, frequencies=None, **options):
    frequencies = np.geomspace(1e-3, 1e2, 500) if frequencies is None else frequencies
    data = control.frd(np.moveaxis(response(G, frequencies, delay), 0, -1), frequencies, dt=G.dt)
    return sof.Process(data, **options)


def sensitivities(G, C, frequencies, delay=0.0):
    """Return S, T, C S and S G."""
    g, c = response(G, frequencies, delay), response(C, frequencies)
    S = np.linalg.inv(np.eye(G.noutputs) + g @ c)
    return S, g @ c @ S, c @ S, S @ g


def peak(H):
    return np.linalg.svd(H, compute_uv=False).max()


def value(goal, C):
    """Return what the final check makes of a goal."""
    from sofdesign.plant.structures import as_gain
    from sofdesign.results.models import estimate

    return estimate(goal, goal.plants[0], as_gain("C", C, goal.plants[0])[0], None).value


def strongest(process, Ms=1.4, structure=PI, **options):
    objective = sof.LoadSensitivity(process, weight=1 / s)
    return sof.synthesize(objective, sof.Sensitivity(process) <= Ms, structure=structure, **options)
