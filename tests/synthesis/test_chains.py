"""Long sampled delays and chains of lags, against the roots of their characteristic polynomials."""

import control
import numpy as np
import pytest

import sofdesign as sof
from sofdesign.plant.delays import all_pass
from sofdesign.plant.registers import shortened
from sofdesign.plant.sparse import stays_sparse

s = control.tf("s")


def lag(samples):
    """Return the sample time and the pole of 1 / (3 s + 1), when a delay of 2 is this many samples."""
    return 2 / samples, np.exp(-2 / samples / 3)


def register(samples, units=1.0, **channel):
    dt, a = lag(samples)
    A, T = np.eye(samples + 1, k=-1), np.broadcast_to(units, samples + 1)
    A[-1, -2:] = 1 - a, a
    return sof.Plant(A * T[:, None] / T, np.eye(samples + 1)[0] * T, np.eye(samples + 1)[-1] / T, dt=dt, **channel)


def radius(samples, kp, ki):
    dt, a = lag(samples)
    closed = np.polyadd(np.r_[np.poly([a, 1]), np.zeros(samples)], (1 - a) * np.array([kp, ki * dt - kp]))
    return np.abs(np.roots(closed)).max()


def response(plant, z):
    return plant.C @ np.linalg.solve(z * np.eye(plant.nx) - plant.A, plant.B) + plant.D


def tuned(process):
    load = sof.LoadSensitivity(process, weight=1 / s)
    return sof.synthesize(load, sof.Sensitivity(process) <= 1.6, structure="pi", starts=1)


@pytest.mark.parametrize(("samples", "form"), [(45, "delay"), (120, "delay"), (120, "states"), (120, "poles")])
def test_pi_on_a_sampled_delay(samples, form):
    dt, a = lag(samples)
    G = {"delay": control.tf(1 - a, [1, -a], dt), "poles": control.tf(1 - a, [1, -a, *[0] * samples], dt)}
    design = tuned(sof.Process(G.get(form, register(samples)), delay=2 * (form == "delay")))
    kp, ki = design.pid.Kp.item(), design.pid.Ki.item()
    z = np.exp(1j * np.geomspace(1e-5, np.pi, 20_000))
    loop = (1 - a) / (z - a) / z**samples * (kp + ki * dt / (z - 1))
    assert design.abscissa == pytest.approx(radius(samples, kp, ki), abs=1e-9)
    assert 1.59 < np.abs(1 / (1 + loop)).max() <= 1.6
    assert design.value < 3.9
    assert np.abs(design.K).max() < 1e3


@pytest.mark.parametrize(("samples", "decades"), [(600, 0), (100, 3)])
def test_pi_on_a_shift_register_in_any_units(samples, decades):
    plant = register(samples, 10 ** np.random.default_rng(0).uniform(-decades, decades, samples + 1))
    design = sof.stabilize(plant, structure="pi")
    assert not stays_sparse(plant)
    assert design.abscissa == pytest.approx(radius(samples, -design.pid.Kp.item(), -design.pid.Ki.item()), abs=1e-9)
    assert design.abscissa < 1 - 0.1 / samples
    assert np.abs(design.K).max() < 1e5


def test_a_bound_in_time_holds_on_the_true_delay():
    dt, a = lag(60)
    process = sof.Process(control.tf(1 - a, [1, -a], dt), delay=2)
    design = sof.synthesize(sof.IAE(process), sof.StepResponse(process, overshoot=0.05), structure="pi", starts=1)
    y, u, integral = [0.0], [0.0] * 60, 0.0
    for _ in range(2000):
        u.append(design.pid.Kp.item() * (1 - y[-1]) + design.pid.Ki.item() * integral)
        integral += dt * (1 - y[-1])
        y.append(a * y[-1] + (1 - a) * u[-61])
    assert max(y) <= 1.05


@pytest.mark.parametrize("form", ["states", "sampled", "polynomial"])
def test_pi_on_a_chain_of_lags(form):
    n = 30 if form == "polynomial" else 100
    G = control.ss(np.eye(n, k=-1) - np.eye(n), np.eye(n, 1), np.eye(1, n, n - 1), 0)
    design = sof.stabilize(
        {"states": G, "sampled": G.sample(0.01), "polynomial": 1 / (s + 1) ** n}[form], structure="pi"
    )
    kp, ki = design.pid.Kp.item(), design.pid.Ki.item()
    poles = np.roots([1, -1, *[0] * (n - 2), -kp, kp - ki]) - 1  # the polynomial is sparse in s + 1
    decay = np.log(design.abscissa) / 0.01 if form == "sampled" else design.abscissa
    assert decay == pytest.approx(poles.real.max(), rel=1e-2 if form == "sampled" else 1e-6)
    assert decay < -0.1 / n
    assert np.abs(design.K).max() < 1e4


@pytest.mark.parametrize("samples", [9, 40, 600])
def test_all_pass_is_a_delay_in_the_loops_band(samples):
    model = sof.Plant(*all_pass(samples, 8), dt=1)
    assert response(model, np.exp(3j / samples)).item() == pytest.approx(np.exp(-3j), abs=1e-8)
    assert abs(response(model, np.exp(2j)).item()) == pytest.approx(1)


def test_a_register_that_is_read_halfway_is_shortened_in_two_parts():
    plant = register(200, B1=np.eye(201)[0], C1=np.eye(201)[80])
    short, z = shortened(plant), np.exp(0.01j)
    assert short.nx < 25
    assert response(short, z) == pytest.approx(response(plant, z), rel=1e-8)
    assert short.C1 @ np.linalg.solve(z * np.eye(short.nx) - short.A, short.B1) == pytest.approx(z**-81, rel=1e-8)


def test_several_loops_with_an_integrator_and_a_fast_lag_keep_their_response():
    z, samples = control.tf([1, 0], 1, 0.1), np.array([[10, 30], [50, 25]])
    rows = [[0.1 / (z - 1), -0.1 / (z - 1) / (z - 0.3)], [0.7 / (z - 0.3), 0.05 / (z - 0.95)]]
    process = sof.Process(control.combine_tf(rows), 0.1 * samples)
    whole = control.combine_tf([[rows[i][j] / z ** int(samples[i, j]) for j in (0, 1)] for i in (0, 1)])
    point = np.exp(0.02j)
    true = control.combine_tf(rows)(point) / point**samples
    for model, sign in ((process, -1), (shortened(process), -1), (sof.Plant.from_system(whole), 1)):
        np.testing.assert_allclose(sign * response(model, point), true, rtol=1e-6)
        assert np.isclose(np.linalg.eigvals(model.A), 1).sum() == 1
