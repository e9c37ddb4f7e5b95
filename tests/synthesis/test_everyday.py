"""Plants with integrators, fast actuators, sharp weights and any unit of time."""

import control
import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import sofdesign as sof

s = control.tf("s")
seeds = st.integers(0, 10_000)
few = settings(max_examples=8)
NORMS = st.sampled_from([sof.minimize_h2, sof.minimize_hinf])


def behind_lag(plant, speed):
    """Return the plant with a first-order actuator on each control."""
    n, nu = plant.nx, plant.nu
    A = np.block([[plant.A, plant.B], [np.zeros((nu, n)), -speed * np.eye(nu)]])
    B1, C1 = np.pad(plant.B1, ((0, nu), (0, 0))), np.pad(plant.C1, ((0, 0), (0, nu)))
    return sof.Plant(A, speed * np.eye(n + nu, nu, -n), np.pad(plant.C, ((0, 0), (0, nu))), B1=B1, C1=C1, D12=plant.D12)


@few
@given(seeds, NORMS)
def test_the_result_is_the_same_in_any_units(seed, design):
    plant, rng = truth.planted(seed, 3, 1, 2), np.random.default_rng(seed)
    x, u, y, (time,) = (10 ** rng.uniform(-4, 4, size) for size in (3, 1, 2, 1))
    A, B, B1 = (time * M / x[:, None] for M in (plant.A * x, plant.B * u, plant.B1))
    other = sof.Plant(A, B, plant.C * x / y[:, None], B1=B1, C1=plant.C1 * x, D12=plant.D12 * u)
    factor = np.sqrt(time) if design is sof.minimize_h2 else 1
    assert design(other).value == pytest.approx(factor * design(plant).value, rel=5e-3)


@few
@given(seeds, NORMS, st.sampled_from([1e6, 1e9]))
def test_a_negligible_fast_pole_changes_no_optimum(seed, design, speed):
    plant = truth.planted(seed, 3, 1, 2)
    assert design(behind_lag(plant, speed)).value == pytest.approx(design(plant).value, rel=1e-2)


@few
@given(seeds, st.sampled_from([1e5, 1e9]))
def test_a_negligible_fast_pole_leaves_a_moderate_gain_moderate(seed, speed):
    plant = truth.planted(seed, 3, 1, 2)
    plain, lagged = sof.stabilize(plant), sof.stabilize(behind_lag(plant, speed))
    assert np.linalg.norm(lagged.K) <= 5 * np.linalg.norm(plain.K)
    assert lagged.abscissa < plain.abscissa / 5


@few
@given(seeds, NORMS)
def test_a_transfer_matrix_gives_what_state_space_gives(seed, design):
    plant = truth.planted(seed, 3, 1, 2)
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D]])
    system = control.ss2tf(plant.A, np.hstack((plant.B1, plant.B)), np.vstack((plant.C1, plant.C)), D)
    assert design(sof.Plant.from_system(system, 2, 1)).value == pytest.approx(design(plant).value, rel=5e-3)


@given(st.integers(1, 4), st.integers(-3, 3), st.sampled_from([None, 1e2, 1e6]), st.booleans())
def test_lq_on_a_chain_of_integrators_is_the_riccati_optimum(n, decades, actuator, sampled):
    A, B = np.eye(n, k=1), np.eye(n)[:, -1:]
    if actuator:
        A, B = np.block([[A, B], [np.zeros((1, n)), -actuator]]), actuator * np.eye(n + 1)[:, -1:]
    clock, identity = 10.0**decades, np.eye(len(A))
    system = control.ss(clock * A, clock * B, identity, 0)
    system = system.sample(0.01 / clock) if sampled else system
    optimum = np.sqrt((control.dlqr if sampled else control.lqr)(system, identity, 1)[1].trace())
    design = sof.minimize_h2(system, Q=1, R=1)
    assert design.value == pytest.approx(optimum, rel=3e-3)


def test_a_sensor_on_a_disturbance_keeps_a_sensible_unit():
    A, B = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -0.7]]), np.array([[0], [1.5], [0]])
    optimum = np.sqrt(scipy.linalg.solve_continuous_are(A, B, np.eye(3), 1).trace())
    assert sof.minimize_h2((A, B, np.eye(3)), Q=1, method="direct").value == pytest.approx(optimum, rel=3e-3)


@pytest.mark.parametrize("floor", [1e-3, 1e-6, 1e-11])
def test_a_nearly_integrating_weight_does_not_block_a_pi(floor):
    plant = truth.mixed(1 / ((s + 1) * (s / 1e4 + 1)), (s / 2 + 1) / (s + floor), 0.1)
    assert sof.minimize_hinf(plant, structure=sof.PID(Kd=0)).value < 0.544


@pytest.mark.parametrize("dt", [0, 0.05])
def test_full_order_reaches_the_bound_in_one_start(dt):
    plant = truth.planted(4, 4, 1, 1, dt, noisy=True, feedthrough=True)
    design = sof.minimize_hinf(plant, order=4, starts=1)
    assert design.method.startswith("riccati")
    assert design.value == pytest.approx(truth.hinf(plant, design.K), rel=1e-5)
    assert design.value < 1.02 * design.lower_bound


def test_a_richer_structure_is_never_worse():
    plant = truth.mixed(1 / (s * (s + 1)), (s / 2 + 0.3) / (s + 0.1), 0.3)
    by_order = [sof.minimize_hinf(plant, order=order, starts=3).value for order in range(3)]
    assert by_order[2] <= by_order[1] * 1.002 <= by_order[0] * 1.004
    pid, *simpler = (sof.minimize_hinf(plant, structure=sof.PID(0.05, **zero)) for zero in ({}, {"Ki": 0}, {"Kd": 0}))
    assert pid.value <= 1.002 * min(each.value for each in simpler)
    assert sof.verify(pid).success


def test_a_pid_drops_an_integrator_that_it_cannot_use(tmp_path):
    design = sof.stabilize(s / (s * s - s + 2), structure=sof.PID(Tf=0.1, Kd=0))
    assert design.pid.Ki == 0
    assert "Ki = 0" in design.message
    design.save(tmp_path / "design.json")
    assert sof.verify(sof.load_design(tmp_path / "design.json")).success
    assert design.plot_gain_plane().get_xlabel() == "Kp"


@few
@given(seeds, st.floats(1, 1e6))
def test_the_result_is_never_worse_than_the_initial_gain_or_none(seed, gain):
    plant = sof.Plant(1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])  # the best gain is infinite
    design = sof.minimize_hinf(plant, initial=-1 - gain, starts=1)
    assert design.value <= np.hypot(1, 1 + gain) / gain * (1 + 1e-9)
    stable = truth.planted(seed, K=np.zeros((2, 2)))
    design = sof.minimize_h2(stable, initial=np.full((2, 2), gain), starts=1)
    assert design.value <= truth.h2(stable, np.zeros((2, 2))) * (1 + 1e-9)


def test_a_pole_at_minus_one_is_a_verdict():
    assert not sof.verify(control.tf(1, [1, -1], 0.1), [[-2]]).stable


def test_a_pd_whose_feedthrough_must_cancel_is_not_lost_to_rounding():
    one, zero = np.eye(2), np.zeros((2, 2))
    channel = {"B1": np.c_[one, zero], "C1": np.r_[one, zero], "D12": np.r_[zero, one], "D21": np.c_[zero, 0.3 * one]}
    design = sof.minimize_h2(sof.Plant([[0.5, 1], [0, -1]], one, one, **channel), structure="pd", starts=2)
    assert not design.controller.D.any() and "Tf is the default" in design.message
    assert design.value == pytest.approx(control.norm(design.closed_loop, 2), rel=1e-6)


@pytest.mark.parametrize("dt", [0, 1])
def test_an_abscissa_is_no_worse_than_that_of_a_lower_order(dt):
    plant, initial = sof.Plant(0.5, 1, 1, dt=dt), [[-0.5 if dt else -300.5]]
    design = sof.minimize_abscissa(plant, order=2, initial=initial, starts=1, time_limit=1e-3)
    assert design.value <= (1e-12 if dt else -300 * (1 - 1e-9))
    assert not (dt and "infinite gain" in design.message)
