"""Test plants with a known answer, and closed loops computed without sofdesign."""

import warnings

import control
import numpy as np
import scipy.linalg

import sofdesign as sof

HE1 = sof.compleib.load("HE1")._replace(name="HE1")
DOUBLE_INTEGRATOR = sof.Plant([[0, 1], [0, 0]], [0, 1], [1, 0])


def stable_matrix(rng, n, dt=0, margin=0.3):
    M = rng.standard_normal((n, n))
    poles = np.linalg.eigvals(M)
    return M * (1 - margin) / np.abs(poles).max() if dt else M - (poles.real.max() + margin) * np.eye(n)


def planted(seed, n=4, nu=2, ny=2, dt=0, K=None, margin=0.3, feedthrough=False, nw=2, nz=3, noisy=False):
    """Return a plant that K, by default a random gain, stabilises with this margin."""
    rng = np.random.default_rng(seed)
    draw = rng.standard_normal
    B, C, D = draw((n, nu)), draw((ny, n)), feedthrough * 0.3 * draw((ny, nu))
    K = draw((nu, ny)) if K is None else np.asarray(K)
    A = stable_matrix(rng, n, dt, margin) - B @ np.linalg.solve(np.eye(nu) - K @ D, K) @ C
    channel = {"B1": draw((n, nw)), "C1": draw((nz, n)), "D12": draw((nz, nu)), "D21": noisy * draw((ny, nw))}
    return sof.Plant(A, B, C, D, **channel, dt=dt)


def closed(plant, K):
    """Return the loop from w to z, closed by python-control's lft."""
    k = len(K) - plant.nu
    controller = control.ss(K[:k, :k], K[:k, k:], K[k:, :k], K[k:, k:], plant.dt)
    if plant.B1 is None:
        return control.feedback(control.ss(plant.A, plant.B, plant.C, plant.D, plant.dt), controller, sign=1)
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D]])
    whole = control.ss(plant.A, np.hstack((plant.B1, plant.B)), np.vstack((plant.C1, plant.C)), D, plant.dt)
    return whole.lft(controller, plant.nu, plant.ny)


def poles(plant, K):
    return closed(plant, K).poles()


def is_stable(plant, K):
    values = poles(plant, K)
    return np.abs(values).max() < 1 if plant.dt else values.real.max() < 0


def hinf(plant, K):
    return control.linfnorm(closed(plant, K))[0]


def h2(plant, K):
    loop = closed(plant, K)
    if plant.dt:
        gramian = scipy.linalg.solve_discrete_lyapunov(loop.A, loop.B @ loop.B.T)
    else:
        gramian = scipy.linalg.solve_continuous_lyapunov(loop.A, -loop.B @ loop.B.T)
    return np.sqrt(np.trace(loop.C @ gramian @ loop.C.T) + np.sum(loop.D**2))


def rescaled(plant, rng, decades=3):
    """Return the same plant with states, signals and time in other units, and the factor on its poles."""
    x, u, y, (time,) = (10 ** rng.uniform(-decades, decades, size) for size in (plant.nx, plant.nu, plant.ny, 1))
    A, B, C = time * plant.A * x / x[:, None], time * plant.B * u / x[:, None], plant.C * x / y[:, None]
    return sof.Plant(A, B, C), time


def mixed(G, on_error, on_effort):
    """Return the plant whose norm is that of (on_error S, on_effort C S)."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        return sof.Plant.from_system(control.augw(G, on_error, control.tf(on_effort, 1)), nmeas=1, ncon=1)
