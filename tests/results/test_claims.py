"""Nothing that a result claims may rest on rounding."""

import dataclasses
import json

import control
import flint
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import sofdesign as sof
from sofdesign._base import Deadline
from sofdesign.plant.loop import Loop
from sofdesign.proofs.bounds import h2_bound, hinf_bound

s = control.tf("s")
seeds = st.integers(0, 10_000)


@given(st.integers(1, 50), st.integers(1, 50), st.integers(1, 50), st.booleans())
def test_a_transfer_matrix_with_poles_on_the_boundary_is_not_stable(mass, spring, gain, shared):
    entry = control.tf(1, [mass, 0, spring])
    plant = control.combine_tf([[entry, 3 * entry], [7 * entry, entry]]) if shared else entry
    assert not sof.verify(plant, -gain * np.eye(plant.ninputs)).stable


@given(st.sampled_from([3, 5, 7, 11, 13]), st.integers(1, 9), st.integers(1, 9))
def test_the_edge_of_routh_s_condition_is_not_stable_though_its_realisation_is_rounded(lead, a, b):
    # lead s^3 + a s^2 + (lead b) s + c has poles on the axis at c = a b.
    plant = control.tf(1, [lead, a, lead * b, 0])
    assert not sof.verify(plant, -a * b).stable
    assert sof.verify(plant, -a * b * (1 - 1e-12)).certificate.kind == "exact"
    assert sof.stabilizing_intervals(plant) == [(-a * b, 0)]


@given(st.floats(0.01, 1), st.floats(-5, 5))
def test_a_pid_that_leaves_a_pole_at_zero_is_not_stable(Tf, Kd):
    plant = control.tf(1, [1, 1, -2])
    assert not sof.verify(plant, sof.PID(Tf, -2, 0, Kd)).stable
    assert sof.stabilizing_intervals(plant, structure=sof.PID(Tf, Kp=-2, Ki=0)) == []


def test_a_saved_design_keeps_the_exact_realisation(tmp_path):
    path = tmp_path / "design.json"
    sof.stabilize(control.tf(1, [3, 1, 3, 0])).save(path)
    for plant in (sof.load_design(path).plants[0], sof.load_plant(path)):
        assert sof.stabilizing_intervals(plant) == [(-1, 0)]
    record = json.loads(path.read_text())
    record["plants"][0]["A"][0][0] = -1.0
    path.write_text(json.dumps(record))
    with pytest.raises(ValueError, match="does not match"):
        sof.load_design(path)


def test_poles_shared_only_up_to_rounding_get_no_exact_claim():
    plant = truth.planted(1, K=np.eye(2))
    system = control.ss2tf(plant.A, plant.B, plant.C, plant.D)
    assert sof.verify(system, np.eye(2)).certificate.kind == "eigenvalues"
    assert sof.stabilize(system, gain_bound=1e-6, starts=6).status == "not_found"
    with pytest.warns(UserWarning, match="rounded realisation"):
        sof.stabilizing_intervals(system, structure=[[np.nan, 0], [0, 1]])


@settings(max_examples=12)
@given(st.sampled_from([10, 60, 300, 900, 3000]), seeds)
def test_conserved_heat_is_not_stable(n, seed):
    rng = np.random.default_rng(seed)
    links = rng.integers(1, 9, n - 1) * float(n * n)
    A = scipy.sparse.diags_array([links, -np.r_[links, 0] - np.r_[0, links], links], offsets=[-1, 0, 1])
    B = np.zeros((n, 1))
    B[rng.choice(n, 2, replace=False), 0] = n, -n
    assert not sof.verify(sof.Plant(A, B, B.T / n), -rng.random()).stable


@given(seeds, st.sampled_from([5, 50]), st.sampled_from([0, 0.1]))
def test_a_hidden_pole_on_the_boundary_is_not_stable(seed, n, dt):
    rng = np.random.default_rng(seed)
    A = np.round(truth.stable_matrix(rng, n, dt) * 1024) / 1024
    A[0] = np.eye(n)[0] * bool(dt)
    T = np.eye(n)
    T[0, 1:] = rng.integers(-30, 30, n - 1)  # its inverse is whole too, so nothing is rounded
    inverse = 2 * np.eye(n) - T
    assert not sof.verify(sof.Plant(T @ A @ inverse, np.ones(n), np.ones(n), dt=dt), 0).stable


def test_a_slow_pole_beside_a_fast_one_is_judged_on_its_own():
    n = 50
    A = np.geomspace(1e-7, 1e9, n)[:, None] * (np.eye(n, k=1) - np.eye(n))
    assert sof.verify((A, np.ones(n), np.ones(n)), 0).stable


def test_a_pd_is_not_infeasible_for_a_filter_that_it_can_do_without():
    plant, region = 1 / (s * s + 3 * s + 2), sof.Region(decay=0.5, max_frequency=10)
    design = sof.stabilize(plant, structure=sof.PID(Tf=0.01, Ki=0), region=region)
    assert (design.pid.Kd, design.K.shape) == (0, (1, 1))
    assert sof.verify(design).success


def test_intervals_with_a_decay_on_a_fast_sampled_plant():
    ((_, high),) = sof.stabilizing_intervals(sof.Plant(1, 1e-6, 1, dt=1e-6), decay=0.1)
    assert high == pytest.approx(np.expm1(-1e-7) / 1e-6, rel=1e-12)


def swept_in_300_bits(denominator, gain, k, dt):
    with flint.ctx.workprec(300):
        points = [flint.acb(0, w * dt).exp() for w in np.linspace(0, 5, 1000).tolist()]
        responses = [gain / flint.acb_poly(denominator[::-1].tolist())(z) for z in points]
        return max(float(abs(g / (1 - k * g))) for g in responses) * np.hypot(1, 0.3 * k)


@pytest.mark.parametrize("dt", [1e-4, 3e-4, 1e-3])
def test_norm_of_a_companion_form_sampled_fast(dt):
    denominator = np.poly(np.exp(-dt * np.arange(1.0, 5)))
    with flint.ctx.workprec(300):
        gain = float(flint.arb_poly(denominator.tolist())(1))
    B, C = np.eye(4)[:, :1], np.eye(4)[3:] * gain
    plant = sof.Plant(scipy.linalg.companion(denominator), B, C, B1=B, C1=np.vstack((C, 0 * C)), D12=[0, 0.3], dt=dt)
    design = sof.minimize_hinf(plant, starts=2)
    assert design.value == pytest.approx(swept_in_300_bits(denominator, gain, design.K.item(), dt), rel=1e-4)
    assert "ill conditioned" in design.message


def test_norms_survive_badly_chosen_states():
    # T is unimodular, so this is exactly the system 1 / (s + 1) + 1 / (s + 2).
    T, inverse = np.array([[1e5, 1e5 + 1], [1e5 - 1, 1e5]]), np.array([[1e5, -1e5 - 1], [1 - 1e5, 1e5]])
    A, B, C = T @ np.diag([-1.0, -2]) @ inverse, T @ np.ones((2, 1)), np.ones((1, 2)) @ inverse
    report = sof.verify(sof.Plant(A, B, C, B1=B, C1=C), 0)
    assert (report.hinf, report.h2) == pytest.approx((1.5, np.sqrt(1 / 2 + 1 / 4 + 2 / 3)), rel=1e-8)


@given(st.integers(-12, 12), st.integers(-12, 12), st.booleans())
def test_well_posedness_does_not_depend_on_units(u, y, triangular):
    U, Y = np.diag([1, 10.0**u]), np.diag([1, 10.0**y])
    D, K = np.array([[0.1, 0.2], [0.3 * (not triangular), 0.1]]), np.array([[-3, 1], [0.5 * (not triangular), -1]])
    plant = sof.Plant([[1, 1], [0, -2]], U, Y, Y @ D @ U)
    expected = truth.poles(sof.Plant(plant.A, np.eye(2), np.eye(2), D), K).real.max()
    assert sof.verify(plant, np.linalg.inv(U) @ K @ np.linalg.inv(Y)).abscissa == pytest.approx(expected)


def test_bounds_give_up_when_there_is_no_time_for_them():
    loop = Loop.of(truth.planted(0, 60, noisy=True))
    assert hinf_bound(loop, 1e3, Deadline(1e-3)) == 0
    with pytest.raises(TimeoutError):
        h2_bound(loop, Deadline(1e-3))


def rounded(K, digits):
    return np.array([[float(f"{k:.{digits}g}") for k in row] for row in K])


def test_digits_protect_the_objective_and_a_modal_controller_needs_few():
    plant = truth.mixed(200 / (10 * s + 1) / (0.05 * s + 1) ** 2, (s / 1.5 + 10) / (s + 1e-3), 1)
    design = sof.minimize_hinf(plant, order=2, starts=2)
    digits = sof.verify(design).digits
    assert digits <= 4
    assert truth.hinf(plant, rounded(design.K, digits)) < 1.0101 * design.value


def test_digits_protect_a_bound():
    plant = sof.Plant(1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])
    design = sof.synthesize(sof.H2(plant), sof.Hinf(plant) <= 1.5, starts=2)
    least = sof.verify(design).digits
    assert all(truth.hinf(plant, rounded(design.K, digits)) <= 1.5 for digits in range(least, 17))


def test_warnings_come_where_they_are_due():
    assert "nearly ill posed" in sof.minimize_abscissa((s - 1) / (s + 2), gain_bound=10).message
    narrow = [sof.Plant(1, 1, 1), sof.Plant(-1.0002, -1, 1)]  # only -1.0002 < k < -1 will do
    assert "fragile" in sof.stabilize(narrow).message
    assert "margin is tiny" in sof.stabilize(sof.Plant(1, 1, 1), gain_bound=1 + 1e-6).message
    assert "better gain may exist" in sof.minimize_h2(truth.planted(3, 6, 1, 2), starts=1).message
    assert sof.stabilize(truth.HE1).message.count(".") == 2


def test_an_exact_rank_that_would_overrun_is_left_out(monkeypatch):
    rng = np.random.default_rng(0)
    own, other = np.round(1e6 * rng.standard_normal((2, 4, 4)))
    A = np.block([[own, other], [other, own]])  # the difference of the two halves is out of reach
    plant = sof.Plant(A, np.ones(8), np.eye(8))
    assert "uncontrollable" in sof.stabilize(plant).message
    monkeypatch.setattr("sofdesign._base.OPERATIONS_PER_SECOND", 1.0)
    assert "uncontrollable, so" not in sof.stabilize(plant, starts=1).message


def test_digits_are_those_of_the_numbers_that_a_user_types():
    s, jw = control.tf("s"), 1j * np.geomspace(1e-3, 10, 20_000)
    process = sof.Process(2 / (10 * s + 1), delay=3)

    def Ms(kp, ki):
        return np.abs(1 / (1 + 2 / (10 * jw + 1) * np.exp(-3 * jw) * (kp + ki / jw))).max()

    for controller in (sof.PID(Kp=1.449, Ki=0.1449, Kd=0), 1.449 + 0.1449 / s):
        report = sof.verify(process, controller)
        assert report.digits == 3
        assert Ms(1.45, 0.145) == pytest.approx(report.Ms, rel=0.01) != Ms(1.4, 0.14)
    assert "3 or more in the coefficients keep the loop stable, and Ms within 1 %" in str(report)
    lag = sof.Tunable(lambda k, T: k * (1 + 1 / (T * s)), k=(0.1, 2), T=(1, 20))
    design = sof.synthesize(sof.LoadSensitivity(process, weight=1 / s), structure=lag, starts=1)
    assert "in the parameters" in str(sof.verify(design))


def test_a_lower_bound_above_the_value_does_not_pass():
    design = sof.minimize_hinf(sof.Plant(1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]]), gain_bound=3)
    assert sof.verify(design).success
    assert "states the lower bound" in sof.verify(dataclasses.replace(design, lower_bound=2 * design.value)).message
