import math

import control
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from processes import COLUMN, DELAYS, PI, measured, peak, response, s, sensitivities, value

import sofdesign as sof
from sofdesign.goals.goal import Site
from sofdesign.plant.loop import Loop
from sofdesign.plant.structures import as_gain

G, C, W = (
    (1 - s / 4) / (s + 1) ** 2 / (s * s / 9 + s / 10 + 1),
    0.5 + 0.35 / s + 0.1 * s / (s / 9 + 1),
    (s / 2 + 0.3) / s,
)
COLUMN_PI = control.combine_tf([[0.3 + 0.04 / s, -0.02 - 0.01 / s], [0.05 + 0.01 / s, -0.07 - 0.008 / s]])
THREE = control.ss(-np.diag([1, 2, 3]), np.eye(3), [[1, 0.5, 2], [0.1, 1, -0.7], [0.3, 0.9, 2]], 0)
DENSE = np.geomspace(1e-5, 1e3, 200_000)
LOOPS = {
    "plain": lambda: (sof.Process(G), C),
    "delayed": lambda: (sof.Process(G, 0.7), C),
    "sampled": lambda: (sof.Process(G.sample(0.2), 0.4), sof.PID(0.1, 0.5, 0.35, 0.1)),
    "measured": lambda: (measured(G, 0.7), C),
    "column": lambda: (sof.Process(COLUMN, DELAYS), COLUMN_PI),
    "three": lambda: (sof.Process(THREE), sof.PID(Kp=np.eye(3) + 0.3, Ki=2 * np.eye(3), Kd=0)),
    "two_dof": lambda: (sof.Process(G, 0.7, two_dof=True), control.combine_tf([[C - 0.2, -C]])),
}
OVER_FREQUENCY = [
    sof.Sensitivity,
    sof.ComplementarySensitivity,
    sof.ControlSensitivity,
    lambda P: sof.LoadSensitivity(P, weight=W, band=(0.1, 2)),
    lambda P: sof.MixedSensitivity(P, W, 0.5, s / (s + 5)),
    lambda P: sof.H2(P, inputs="d", outputs="y", weight=(s + 1) / (s + 0.1)),
    lambda P: sof.Margins(P, gain=2)._bounds[0].goal,
    lambda P: sof.Margins(P, phase=30)._bounds[-1].goal,
]
IN_TIME = [
    lambda P: sof.PeakResponse(P, inputs="d", outputs="y"),
    lambda P: sof.PeakResponse(P, "impulse", inputs="d", outputs=["y", "u"], after=3),
    lambda P: sof.IAE(P),
    lambda P: sof.StepResponse(P, overshoot=0.1)._bounds[0].goal,
    lambda P: sof.StepResponse(P, settling_time=6)._bounds[0].goal,
]


@pytest.mark.parametrize("kind", LOOPS)
def test_gradients_match_finite_differences(kind):
    process, controller = LOOPS[kind]()
    K = as_gain("C", controller, process)[0]
    order = len(K) - process.nu
    direction = K * np.random.default_rng(0).standard_normal(K.shape)
    direction[:order, : None if process.two_dof else order] = 0  # the integrators stay, and still act on the error
    site = Site(process, Loop.of(process, order), 0.0, 1.0)
    for make in OVER_FREQUENCY + IN_TIME * (kind != "measured"):
        measure = make(process)._measure(site)
        ahead, behind = (measure.evaluate(K + step * direction)[0] for step in (1e-4, -1e-4))
        slope = np.vdot(measure.evaluate(K)[1], direction)
        assert slope == pytest.approx((ahead - behind) / 2e-4, rel=2e-3, abs=1e-6), make(process)


@pytest.mark.parametrize(("system", "controller", "delay"), [(G, C, 0), (G, C, 0.7), (COLUMN, COLUMN_PI, DELAYS)])
def test_peaks_match_a_dense_sweep(system, controller, delay):
    S, T, CS, SG = sensitivities(system, controller, DENSE, np.array(delay))
    w, inside = response(W, DENSE), (DENSE >= 0.1) & (DENSE <= 2)
    stacked = np.concatenate((w * S, 0.5 * CS, response(s / (s + 5), DENSE) * T), axis=1)
    expected = [*map(peak, (S, T, CS, (w * SG)[inside], stacked))]
    weighted = np.abs(response((s + 1) / (s + 0.1), DENSE) * SG) ** 2
    expected.append(math.sqrt(np.trapezoid(weighted.sum(axis=(1, 2)), DENSE) / math.pi))
    found = [value(make(sof.Process(system, delay)), controller) for make in OVER_FREQUENCY[:6]]
    assert found == pytest.approx(expected, rel=1e-4)


def test_a_narrow_peak_between_the_points_of_the_data_is_found():
    process = measured(1 / (s + 1) ** 3, 0, np.geomspace(1e-2, 1e2, 200))
    assert value(sof.Sensitivity(process), 7.9) == pytest.approx(
        control.linfnorm(1 / (1 + 7.9 / (s + 1) ** 3))[0], rel=5e-3
    )


def test_the_highest_ripple_of_a_delay_is_found_far_above_the_crossover():
    lead, frequencies = 0.2 + 0.1 / s + 60 * s / (s + 80) ** 2 * (s + 1), np.linspace(50, 120, 400_000)
    assert value(sof.Sensitivity(sof.Process(1 / (s + 1), 2)), lead) == pytest.approx(
        peak(sensitivities(1 / (s + 1), lead, frequencies, 2.0)[0]), rel=1e-6
    )


@given(st.integers(0, 10_000), st.sampled_from([0, 0.1]))
def test_weighted_norms_of_a_plant_match_slycot(seed, dt):
    K = np.random.default_rng(seed).standard_normal((2, 2))
    plant, weight = truth.planted(seed, 5, dt=dt, K=K, noisy=True), (s + 3) / (s * s + 0.1 * s + 2)
    weight = control.ss(weight.sample(dt) if dt else weight)
    closed = control.ss(*Loop.of(plant).closed(K)[:1], *Loop.of(plant).closed(K)[4:7], dt)
    series = control.append(*[weight] * plant.nz) * closed
    assert value(sof.Hinf(plant, weight=weight), K) == pytest.approx(control.linfnorm(series)[0], rel=1e-6)
    assert value(sof.H2(plant, weight=weight), K) == pytest.approx(control.system_norm(series, 2), rel=1e-6)


def test_a_weight_that_integrates_is_infinite_without_integral_action():
    process = sof.Process(G, 1)
    for goal in (
        sof.Sensitivity(process, weight=W),
        sof.IAE(process),
        sof.H2(process, inputs="r", outputs="e", weight=1 / s),
    ):
        assert value(goal, 0.3) == math.inf > value(goal, C)


@pytest.mark.filterwarnings("ignore:stability_margins")
@pytest.mark.parametrize("system", [G, 1 / s / (s + 1) ** 2 / 3, G.sample(0.2)])
def test_margins_match_python_control(system):
    controller = C.sample(0.2, "bilinear") if system.dt else C / (1 + 3 * (system is not G))
    controller = controller if system is G or system.dt else 0.6 + 0.02 / s
    report, L = sof.verify(sof.Process(system), controller), system * controller
    gains, phases, _, _, crossovers, _ = control.stability_margins(L, returnall=True)
    assert report.gain_margin == pytest.approx(np.maximum(gains, 1 / gains).min(), rel=1e-3)
    assert report.phase_margin == pytest.approx(np.abs(phases).min(), rel=1e-3)
    assert report.crossover == pytest.approx(crossovers.max(), rel=1e-3)
    info = control.step_info(control.feedback(L), np.arange(0, 200, 0.2 if system.dt else 0.002), yfinal=1)
    assert report.overshoot == pytest.approx(info["Overshoot"] / 100, abs=1e-5)
    assert report.settling_time == pytest.approx(info["SettlingTime"], abs=0.003)


def test_an_unstable_process_has_a_downward_gain_margin():
    assert sof.verify(sof.Process(1 / (s - 1), 0.05), 2.5).gain_margin == pytest.approx(2.5)


def test_the_margins_are_just_what_the_loop_can_take():
    report = sof.verify(sof.Process(G, 0.7), C)
    for share, stable in ((0.999, True), (1.001, False)):
        assert sof.verify(sof.Process(G, 0.7 + share * report.delay_margin), C).stable == stable
        assert sof.verify(sof.Process(G * share * report.gain_margin, 0.7), C).stable == stable


def test_the_disk_margin_of_two_loops_matches_slycot():
    import slycot

    frequencies = np.geomspace(0.01, 10, 1500)
    S, _, CS, _ = sensitivities(COLUMN, COLUMN_PI, frequencies, DELAYS)
    sides = np.concatenate((S - np.eye(2) / 2, np.eye(2) / 2 - CS @ response(COLUMN, frequencies, DELAYS)))
    expected = 1 / max(slycot.ab13md(M, np.ones(2), 2 * np.ones(2))[0] for M in sides)
    report = sof.verify(sof.Process(COLUMN, DELAYS), COLUMN_PI)
    assert report.disk_margin == pytest.approx(expected, rel=1e-3)
    assert sof.verify(sof.Process(COLUMN, DELAYS + np.array([1, 0]) * report.delay_margin), COLUMN_PI).stable


@pytest.mark.parametrize("dt", [0, 0.2, 0.002])
def test_time_goals_match_a_simulation(dt):
    system, controller = (control.ss(each).sample(dt) if dt else control.ss(each) for each in (G, C))
    process, t = sof.Process(system), np.arange(0, 120, dt or 0.002)
    load = control.feedback(system, controller)
    y, h = control.step_response(load, t).outputs, control.impulse_response(load, t).outputs
    signals = {"inputs": "d", "outputs": "y"}
    assert value(sof.PeakResponse(process, **signals), controller) == pytest.approx(np.abs(y).max(), rel=1e-5)
    late = sof.PeakResponse(process, "impulse", after=4, **signals)
    assert value(late, controller) == pytest.approx(np.abs(h[t >= 4 - 1e-9]).max(), rel=1e-5)
    assert value(sof.IAE(process, inputs="d"), controller) == pytest.approx(np.abs(y).sum() * t[1], rel=1e-5)


@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
def test_time_goals_see_the_true_delay(unit):
    """For a delayed integrator under the gain k, the error is the sum of (-k (t - n))^n / n! over n <= t."""
    k, t = 0.8, np.linspace(0, 30, 30_001)
    error = sum((-k * np.maximum(t - n, 0)) ** n / math.factorial(n) for n in range(31))
    process = sof.Process(1 / (unit * s), delay=unit)
    assert value(sof.IAE(process, inputs="r"), k) == pytest.approx(unit * np.trapezoid(np.abs(error), t), rel=1e-4)
    report = sof.verify(process, k)
    assert report.overshoot == pytest.approx(-error.min(), rel=1e-4)
    assert report.settling_time == pytest.approx(unit * t[np.abs(error) > 0.02][-1], rel=1e-3)
    on_data = sof.verify(measured(1 / (unit * s), unit, np.geomspace(1e-3, 1e2, 900) / unit, integrators=1), k)
    assert (on_data.overshoot, on_data.settling_time) == pytest.approx(
        (report.overshoot, report.settling_time), rel=1e-2
    )


PROCESS, DATA = sof.Process(G, 1), measured(G)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sof.Sensitivity(G), r"sofdesign.Process\(G\)"),
        (lambda: sof.Sensitivity(PROCESS, band=(2, 1)), "is empty; give .low, high."),
        (lambda: sof.Sensitivity(DATA, band=(200, 300)), "empty on this data, which covers 0.001 to 100"),
        (lambda: sof.Sensitivity(sof.Process(G.sample(1)), band=(4, 5)), "beyond the Nyquist"),
        (lambda: sof.Sensitivity(PROCESS, weight=s + 1), "weight is improper.*add a fast pole"),
        (lambda: sof.Sensitivity(PROCESS, weight=0), "not zero"),
        (lambda: sof.Sensitivity(PROCESS, weight=np.eye(2)), "one input"),
        (lambda: sof.Sensitivity(PROCESS, weight=1 / (s * s + 4)), "undamped pole at frequency 2.*damping"),
        (lambda: sof.Sensitivity(PROCESS, weight=(1 / (s + 1)).sample(1)), "sample them alike"),
        (lambda: sof.MixedSensitivity(PROCESS), "needs a weight"),
        (lambda: sof.synthesize(sof.Sensitivity(PROCESS, weight=W)), "infinite for every controller.*Use a PID"),
        (lambda: sof.synthesize(sof.ControlSensitivity(PROCESS, weight=W), structure=PI), "infinite for every"),
        (lambda: sof.synthesize(sof.Sensitivity(DATA, weight=1 / s**2), structure=PI), "infinite for every"),
        (lambda: sof.synthesize(sof.IAE(PROCESS)), "does not end at 0.*PID"),
        (lambda: sof.synthesize(sof.PeakResponse(PROCESS, "impulse")), "the impulse itself"),
        (lambda: sof.IAE(PROCESS, inputs="x"), r"names from \['r', 'd'\]"),
        (lambda: sof.PeakResponse(PROCESS, "ramp"), "signal must be one of"),
        (lambda: sof.StepResponse(PROCESS, overshoot=5), "for 5 % give 0.05"),
        (lambda: sof.Margins(PROCESS, gain=0.5), "factor above 1"),
        (lambda: sof.Margins(PROCESS), "needs gain, phase or both"),
        (lambda: sof.minimize_abscissa(DATA), "needs a model.*Sensitivity"),
        (lambda: sof.stabilize(DATA, region=sof.Region(decay=1)), "needs a model"),
        (lambda: sof.IAE(DATA), "needs a model"),
        (lambda: sof.stabilize(PROCESS, region=sof.Region(damping=0.5)), "infinitely many poles.*decay alone"),
        (lambda: sof.minimize_h2(PROCESS, Q=1), "needs the plant's states"),
        (lambda: sof.stabilizing_intervals(PROCESS), "no delay or measured data"),
        (lambda: sof.formulate(DATA), "no delay or measured data"),
        (lambda: sof.synthesize(sof.IAE(PROCESS), structure=PI, method="lifting"), "no matrix inequality"),
        (lambda: sof.synthesize(None, sof.Margins(PROCESS, gain=2), method="lifting"), "crossovers"),
    ],
)
def test_bad_input_names_the_cause_and_the_remedy(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_two_degrees_of_freedom_close_the_loop_that_their_matrices_do():
    from sofdesign.analysis.closed_loop import ClosedLoop

    process = sof.Process(COLUMN + control.tf(0.1, 1) * np.eye(2), two_dof=True)
    K, frequencies = 0.1 * np.random.default_rng(0).standard_normal((3, 5)), np.geomspace(0.01, 10, 5)
    signals = np.arange(process.nz), np.arange(process.nw)
    own, plain = (ClosedLoop(plant, K).factors(1j * frequencies, *signals) for plant in (process, process._replace()))
    for one, other in zip(own, plain, strict=True):
        assert one == pytest.approx(other)
