from pathlib import Path

import control
import numpy as np
import pytest
import scipy.sparse
from processes import COLUMN, DELAYS, GAINS, PI, measured, peak, s, sensitivities, strongest

import sofdesign as sof

LAGS, DENSE = 1 / (s + 1) ** 3, np.geomspace(1e-4, 1e2, 50_000)


@pytest.mark.parametrize("method", ["auto", "lifting", "direct"])
def test_the_pi_for_a_long_delay_is_the_published_one(method):
    """Astrom, Panagopoulos and Hagglund (1998) give K = 0.164 and Ti = 6.16."""
    design = strongest(sof.Process(LAGS, 15), method=method, starts=1)
    assert (design.pid.Kp.item(), design.pid.Ki.item()) == pytest.approx((0.164, 0.164 / 6.16), rel=0.01)
    assert 1.399 < peak(sensitivities(LAGS, design.controller, DENSE, 15.0)[0]) <= 1.4
    assert design.certificate.kind == "nyquist"
    assert design.lower_bound is None
    assert method == "auto" or design.method == method


@pytest.mark.parametrize(
    ("process", "factor"),
    [
        (lambda: sof.Process(-1e5 / (1e-3 * s + 1) ** 3, 1e-3), 1e2),
        (lambda: sof.Process(1e-4 / (1e4 * s + 1) ** 3, 1e4), 1),
        (lambda: sof.Process(LAGS / (1e-7 * s + 1), 1), 1),
        (lambda: measured(LAGS, 1), 1),
        (lambda: sof.Process(measured(LAGS), 1), 1),
        (lambda: [sof.Process(LAGS, 1), sof.Process(LAGS, 0.99)], 1),
    ],
)
def test_the_result_is_the_same_in_any_units_and_from_data(process, factor):
    assert strongest(process()).value == pytest.approx(6.0047 * factor, rel=1e-3)


@pytest.mark.parametrize(("G", "counts"), [(1 / s, {"integrators": 1}), (1 / (s - 1), {"unstable": 1})])
def test_data_from_a_process_that_is_not_stable(G, counts):
    on_data, on_model = (strongest(each, 2) for each in (measured(G, 0.1, **counts), sof.Process(G, 0.1)))
    assert on_data.value == pytest.approx(on_model.value, rel=1e-3)
    assert on_data.poles is on_data.abscissa is None
    assert "assuming" in str(on_data.certificate)
    assert sof.verify(sof.Process(G, 0.1), sof.stabilize(measured(G, 0.1, **counts), structure=PI)).stable


def test_a_design_that_the_data_holds_back_says_so():
    short = measured(LAGS, 0, np.geomspace(0.01, 0.3, 50))
    design = strongest(short, starts=2)
    assert "does not show the phase above 0.3" in design.message
    assert peak(sensitivities(LAGS, design.controller, DENSE)[0]) <= 1.4
    unbounded = sof.synthesize(sof.LoadSensitivity(short, weight=1 / s, band=(0, 0.02)), structure=PI, starts=2)
    assert "The data holds this gain back" in unbounded.message


def test_processes_that_differ_only_beyond_their_matrices_are_told_apart():
    assert len(sof.stabilize([measured(LAGS), measured(-LAGS)], starts=1).plants) == 2


def test_the_column_by_lifting_meets_the_published_value():
    """Boyd, Hast and Astrom (2016) reach 2.25, on a grid of frequencies."""
    process, effort = sof.Process(COLUMN, DELAYS), 3 / np.linalg.svd(GAINS)[1][-1]
    goals = sof.Sensitivity(process), sof.ComplementarySensitivity(process), sof.ControlSensitivity(process)
    bounds = [goal <= limit for goal, limit in zip(goals, (1.4, 1.4, effort), strict=True)]
    objective = sof.Sensitivity(process, weight=1 / s, band=(0, 1e-5))
    design = sof.synthesize(objective, bounds, structure=sof.PID(Tf=0.3), method="lifting", starts=1)
    assert design.method == "lifting"
    assert np.linalg.norm(np.linalg.inv(GAINS @ design.pid.Ki), 2) == pytest.approx(2.25, rel=0.01)
    assert (
        np.array([*map(peak, sensitivities(COLUMN, design.controller, DENSE, DELAYS)[:3])]) <= (1.4, 1.4, effort)
    ).all()


def test_mixed_sensitivity_reaches_the_full_order_optimum():
    G, W = 200 / (10 * s + 1) / (0.05 * s + 1) ** 2, (s / 1.5 + 10) / (s + 1e-3)
    design = sof.synthesize(sof.MixedSensitivity(sof.Process(G), W, 1), order=4)
    assert design.value == pytest.approx(1.37, rel=0.005)  # Skogestad and Postlethwaite, example 2.11
    assert 0.99 * design.value < design.lower_bound <= design.value


def test_a_weights_poles_are_not_the_loops():
    goal = sof.MixedSensitivity(sof.Process(LAGS), (s / 2 + 0.2) / s, 0.1)
    design = sof.synthesize(goal, structure=PI, region=sof.Region(decay=0.2))
    assert len(design.poles) == 4
    assert design.abscissa <= -0.2


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_controller_of_free_order_gets_the_integrator_that_its_weight_needs(dt):
    goal = sof.MixedSensitivity(sof.Process(LAGS.sample(dt) if dt else LAGS, 0.5), (s / 2 + 0.2) / s, 0.1)
    design = sof.synthesize(goal, order=2, starts=2)
    assert bool(dt) in design.controller.poles()
    assert design.value < sof.synthesize(goal, structure=PI).value


def test_the_best_decay_of_a_delayed_integrator_is_known():
    design = sof.minimize_abscissa(sof.Process(1 / s, 2))
    assert (design.value, design.K.item()) == pytest.approx((-0.5, 1 / (2 * np.e)), rel=1e-3)


def test_a_step_specification_holds_on_the_true_delay():
    process, step = sof.Process(1 / (5 * s + 1), 2), 0.002
    specification = sof.StepResponse(process, overshoot=0.03, settling_time=15, peak_control=4)
    design = sof.synthesize(sof.IAE(process, inputs="d"), specification, structure=sof.PID(Tf=0.5), starts=1)
    G, C = (control.ss(each).sample(step, "bilinear") for each in (1 / (5 * s + 1), design.controller))
    x, state, u, y = np.zeros(1), np.zeros(2), np.zeros(21_000), np.zeros(20_000)
    for k in range(len(y)):  # u[k] is the control of 2 time units ago
        y[k], x = (G.C @ x + G.D[0] * u[k]).item(), G.A @ x + G.B[0] * u[k]
        u[k + 1000], state = (C.C @ state + C.D[0] * (1 - y[k])).item(), C.A @ state + C.B[:, 0] * (1 - y[k])
    assert y.max() == pytest.approx(1.03, abs=5e-4)
    assert np.abs(y[7500:] - 1).max() < 0.0203
    assert u.max() <= 4
    assert [goal.active for goal in sof.verify(design).goals][:2] == [True, True]


def test_margins_are_met_and_reported():
    process = sof.Process(1 / (s + 1) ** 4)
    design = sof.synthesize(sof.IAE(process, inputs="d"), sof.Margins(process, gain=3, phase=50), structure=PI)
    gain, phase = control.margin(design.controller / (s + 1) ** 4)[:2]
    assert 3 <= gain < 3.1
    assert phase >= 50
    assert "PhaseMargin(process)" in repr(design)
    assert "limit 3, active" in repr(design)
    assert f"phase {phase:.1f} degrees" in repr(sof.verify(design))


def test_a_process_without_a_delay_keeps_the_proofs():
    assert sof.stabilize(sof.Process(1 / s**2)).status == "infeasible"
    assert sof.stabilizing_intervals(sof.Process(LAGS)) == [(-1.0, 8.0)]
    assert strongest(sof.Process(LAGS)).certificate.kind == "exact"
    assert sof.stabilize(sof.Process(1 / s**2, 0.1), starts=6).status == "not_found"


def rod(n=1500):
    A = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2 / 100
    B, C = np.eye(n, 1, -450) * (n + 1) / 10, np.eye(1, n, 750)
    a, b, root = 451 / (n + 1), 751 / (n + 1), np.sqrt(100j * DENSE)
    return A, B, C, 10 * np.sinh(a * root) / np.sinh(root) * np.sinh((1 - b) * root) / root


@pytest.mark.parametrize("delay", [0, 2])
def test_a_large_process_matches_the_heat_equation(delay, tmp_path):
    A, B, C, g = rod()
    design = strongest(sof.Process(sof.Plant(A, B, C), delay), starts=2)
    L = g * np.exp(-1j * DENSE * delay) * design.controller(1j * DENSE)
    assert np.abs(1 / (1 + L)).max() == pytest.approx(1.4, rel=2e-4)
    design.save(tmp_path / "design.json")
    report = sof.verify(sof.load_design(tmp_path / "design.json"))
    assert report.certificate.kind == ("nyquist" if delay else "sparse")
    assert report.Ms == pytest.approx(1.4, rel=1e-4)


def test_hinf_on_a_large_plant_with_few_signals():
    A, B, C, g = rod()
    plant = sof.Plant(A, B, C, B1=B, C1=np.vstack((C, 0 * C)), D12=[[0], [0.5]])
    design = sof.synthesize(sof.Hinf(plant), sof.Hinf(plant, outputs=1) <= 0.4, starts=2)
    closed = g / (1 - design.K.item() * g)
    assert design.value == pytest.approx(np.abs(closed).max() * np.hypot(1, design.K.item() / 2), rel=1e-4)
    assert np.abs(closed * design.K.item() / 2).max() <= 0.40001


def every_kind():
    model, data = sof.Process(1 / (3 * s + 1), 1, name="oven"), measured(LAGS, 0, np.geomspace(1e-2, 20, 40))
    constraints = [
        sof.MixedSensitivity(data, (s / 2 + 0.05) / s, 0.1) <= 2,
        sof.Sensitivity(sof.Process(control.tf(0.5, 1), 1), band=(0.1, np.inf)) <= 2,
        sof.H2(model, inputs="d", outputs="y", weight=2) <= 10,
        sof.Margins(model, gain=2, phase=45),
        sof.StepResponse(model, overshoot=0.1, settling_time=40, peak_control=3),
        sof.PeakResponse(model, "impulse", inputs="d", outputs="y", after=1) <= 1,
    ]
    return sof.synthesize(sof.IAE(model, inputs="d"), constraints, structure=PI, starts=1)


def test_every_kind_of_goal_and_process_saves_and_version_2_still_opens(tmp_path):
    design = every_kind()
    design.save(tmp_path / "design.json")
    loaded = sof.load_design(tmp_path / "design.json")
    assert repr(loaded) == repr(design)
    assert sof.verify(loaded).goals == sof.verify(design).goals
    report = sof.verify(sof.load_design(Path(__file__).parents[1] / "samples" / "design-v2.json"))
    assert report.success
    assert [goal.name for goal in report.goals] == [goal.name for goal in sof.verify(design).goals]


@pytest.fixture(scope="module")
def delayed():
    return strongest(sof.Process(LAGS, 2), starts=5)


def test_a_saved_design_gives_its_process_back(delayed, tmp_path):
    delayed.save(tmp_path / "design.json")
    assert repr(sof.load_plant(tmp_path / "design.json")) == "Process('design', nu=1, ny=1, delay=2)"


def test_workers_give_the_same_result(delayed):
    assert np.array_equal(delayed.K, strongest(sof.Process(LAGS, 2), starts=5, n_jobs=2).K)


def test_a_delayed_loop_that_rings_is_followed_to_its_end():
    G, C = 1 / (2.5 * s + 1) + 3.6 / (s * s + 0.05 * s + 9.3), 0.15 + 0.021 / s
    t = np.linspace(0, 600, 60_001)
    y = control.step_response(control.feedback(control.ss(G * C) * control.tf(*control.pade(0.074, 3))), t).outputs
    report = sof.verify(sof.Process(G, delay=0.074), C)
    assert report.settling_time == pytest.approx(t[np.abs(y - 1) > 0.02].max(), rel=5e-3)
    assert report.overshoot == pytest.approx(y.max() - 1, abs=2e-4)


def test_a_loop_that_rings_too_long_to_follow_gets_no_figure_and_passes_no_bound():
    C = 0.10399 * (1 + 1 / (42.1 * s))  # its gain margin is 1.00002, and it overshoots by 63 % after a long time
    box = sof.Uncertain(lambda T: sof.Process(10 / (T * s + 1), delay=1), T=(0.1, 100))
    report = sof.verify(sof.Process(10 / (0.1 * s + 1), delay=1), C)
    assert report.stable and np.isnan(report.overshoot) and "too long to follow" in str(report)
    fixed = sof.Tunable(lambda k: k * C, k=(1 - 1e-9, 1))
    assert not sof.synthesize(None, sof.StepResponse(box, overshoot=0.2), structure=fixed, time_limit=3).success


def test_a_free_order_needs_no_state_from_the_riccati_design():
    process = sof.Process(1 / (5 * s + 1), delay=2)
    assert sof.synthesize(None, sof.Sensitivity(process) <= 1.5, order=1).success


def test_a_controller_that_does_nothing_is_called_that():
    assert "controller is zero" in sof.minimize_hinf(sof.Plant(-1, 1, 1, B1=1, C1=0, D12=1)).message


def test_two_degrees_of_freedom_get_an_integrator_on_the_error():
    process = sof.Process(1 / (s + 1) ** 2, two_dof=True)
    design = sof.synthesize(sof.IAE(process, inputs="r"), sof.Sensitivity(process) <= 1.3, structure="pi", starts=1)
    t = np.linspace(0, 200, 20_001)
    error = control.step_response(design.closed_loop[0, 0], t).outputs
    assert design.pid.Ki.sum() == pytest.approx(0, abs=1e-12)
    assert design.value == pytest.approx(np.trapezoid(np.abs(error), t), rel=1e-3)
