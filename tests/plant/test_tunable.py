import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import PI, response, s, strongest

import sofdesign as sof
from sofdesign.plant.scaling import Units
from sofdesign.plant.structures.blocks import realised
from sofdesign.plant.structures.controller import transfer
from sofdesign.search.box import Box

LAGS, POINTS = sof.Process(1 / (s + 1) ** 3), np.geomspace(0.01, 10, 7)
z = control.tf([1, 0], 1, 0.1)


def notched(kp, ki, centre, depth):
    return (kp + ki / s) * (s * s + 2 * depth * centre * s + centre**2) / (s * s + 1.4 * centre * s + centre**2)


NOTCH = {"kp": (0, 5), "ki": (0.01, 5), "centre": (1, 10), "depth": (0, 0.7)}
ONE, TWO = 1 + 2 / s, 3 + 1 / s


@pytest.mark.parametrize(
    ("system", "order"),
    [
        (ONE + TWO, 1),
        (control.combine_tf([[ONE, 2 * TWO], [3 * ONE, TWO]]), 2),
        (control.combine_tf([[ONE, 2 * ONE], [3 * TWO, TWO]]), 2),
        (control.combine_tf([[ONE * TWO / (s + 5), TWO / (s + 5), 2]]), 3),
        (control.combine_tf([[1 / (s + 1) / (s + 2)], [s / (s + 2)], [1 / (s + 3)]]), 3),
        (1 + 0.1 / (z - 1) + 0.3 * z / (z - 1) / (z - 0.7), 2),
    ],
)
def test_a_controller_is_realised_without_repeating_its_poles(system, order):
    K = realised(system, (system.noutputs, system.ninputs), system.dt or 0)
    points = np.exp(0.1j * POINTS) if system.dt else 1j * POINTS
    assert len(K) - system.noutputs == order
    assert transfer(K, order, points) == pytest.approx(response(system, POINTS), rel=1e-8)


@pytest.mark.parametrize(
    ("function", "ranges", "recovered", "affine"),
    [
        (lambda kp, ki, kd: kp + ki / s + kd * s / (s / 9 + 1), dict.fromkeys(("kp", "ki", "kd")), True, True),
        (notched, NOTCH, True, False),
        (
            lambda k, T, a: k * (a * T * s + 1) / (T * s + 1) ** 2,
            {"k": (-3, -1), "T": (0, None), "a": (1, 1e3)},
            True,
            False,
        ),
        (lambda k, w: control.ss(-w, w, k, 0), {"k": (None, 2), "w": (1e-3, 1e4)}, True, True),
        (lambda k, a: k * (np.sqrt(a) * s + 1) / (s / np.sqrt(a) + 1), {"k": (0, 1), "a": (1, 50)}, False, False),
        (lambda k: min(k, 4.0), {"k": (0, 5)}, False, False),
    ],
)
def test_the_search_sees_the_users_function_and_its_exact_slopes(function, ranges, recovered, affine):
    structure, rng = sof.Tunable(function, **ranges), np.random.default_rng(1)
    controller = structure._controller(Units(np.ones(0), np.ones(1), np.ones(1), 1.0), 0, None, np.inf)
    assert (hasattr(controller.curve, "powers"), controller.affine) == (recovered, affine)
    for theta in (controller.drawn(rng) for _ in range(5)):
        own = control.ss([], [], [], 0) + function(**controller.named(theta))
        found = transfer(controller.loop_gain(theta), controller.order, 1j * POINTS)
        assert found == pytest.approx(response(own, POINTS), rel=1e-8)
        step = 1e-6 * rng.standard_normal(len(theta)) * np.minimum(np.abs(theta), 1)
        change = (controller.loop_gain(theta + step) - controller.loop_gain(theta - step)) / 2
        assert np.tensordot(step, controller.slopes(theta), 1) == pytest.approx(change, abs=1e-3 * np.abs(change).max())


@given(st.integers(0, 10_000))
def test_descent_coordinates_stay_in_the_box_and_have_the_right_slope(seed):
    rng = np.random.default_rng(seed)
    ends = np.array([[-np.inf, -np.inf, 0, -1, -1e-3], [np.inf, 2, np.inf, 100, 0]])
    box, x = Box(ends, 10 ** rng.uniform(0, 1, 5)), 10 ** rng.uniform(-1, 2.5) * rng.standard_normal(5)
    theta, slopes = box.point(x)
    assert ((ends[0] <= theta) & (theta <= ends[1])).all()
    assert (box.point(x + 1e-6)[0] - box.point(x - 1e-6)[0]) / 2e-6 == pytest.approx(slopes, rel=1e-4, abs=1e-5)
    assert box.point(box.coordinates(theta))[0] == pytest.approx(theta, abs=2e-3)


@pytest.mark.parametrize(
    ("function", "ranges", "method"),
    [
        (lambda kp, ki: kp + ki / s, {"kp": (0, None), "ki": (0, None)}, "lifting"),
        (lambda kp, ki: kp + ki / s, {"kp": (None, 1e6), "ki": (1e-6, 1e6)}, "auto"),
        (lambda K, Ti: K * (1 + 1 / (Ti * s)), {"K": None, "Ti": (0, None)}, "auto"),
        (lambda a, b: np.exp(a) + np.sqrt(b) / s, {"a": (-5, 5), "b": (1e-4, 4)}, "auto"),
        (lambda kp, ki, kd: kp + ki / s + kd * s / (s + 1), {"kp": (0, 9), "ki": (0, 9), "kd": 0}, "direct"),
    ],
)
def test_a_pi_is_the_same_however_it_is_written(function, ranges, method):
    design = strongest(LAGS, structure=sof.Tunable(function, **ranges), method=method, starts=2)
    assert design.value == pytest.approx(3.074, rel=1e-3)
    assert response(design.controller, POINTS) == pytest.approx(response(function(**design.parameters), POINTS))
    assert method == "auto" or design.method == method
    assert sof.verify(design).success


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_a_notch_finds_its_resonance_with_few_calls(unit):
    calls, p = [], s / unit
    process = sof.Process(25 / (p * p + 0.2 * p + 25) / (p + 1))
    ranges = NOTCH | {"ki": (0, None), "centre": (0, None) if unit > 1 else (0.1 * unit, 100 * unit)}
    structure = sof.Tunable(lambda **values: calls.append(values) or notched(**values), **ranges)
    design = sof.synthesize(sof.MixedSensitivity(process, (p / 2 + 1) / p, 0.05), structure=structure)
    assert design.parameters["centre"] == pytest.approx(5 * unit, rel=0.02)
    assert design.value < 0.83
    assert len(calls) < 70


@pytest.mark.parametrize("size", [1e-4, 1.0, 1e4])
def test_slopes_are_right_when_the_function_changes_its_states_at_every_call(size):
    def lead(k, a):
        return size * k * (np.sqrt(a) * s + 1) / (s / np.sqrt(a) + 1) / (s + 2)

    def shuffled(k, a):
        states = np.random.default_rng(np.array([k, a]).view(np.uint64)).standard_normal((2, 2))
        return control.similarity_transform(control.ss(lead(k, a)), states)

    structure, rng = sof.Tunable(shuffled, k=(0.1, 1), a=(1, 50)), np.random.default_rng(1)
    controller = structure._controller(Units(np.ones(0), np.ones(1), np.ones(1), 1.0), 0, None, np.inf)
    for theta in (controller.drawn(rng) for _ in range(5)):
        step, K = 1e-5 * rng.standard_normal(2) * np.minimum(np.abs(theta), 1), controller.loop_gain(theta)
        found = transfer(K + np.tensordot(step, controller.slopes(theta), 1), 2, 1j * POINTS) - transfer(
            K, 2, 1j * POINTS
        )
        before, after = (response(lead(**controller.named(each)), POINTS) for each in (theta, theta + step))
        assert found == pytest.approx(after - before, abs=1e-2 * np.abs(after - before).max())


def test_a_parameter_at_its_limit_is_exactly_there_and_marked():
    design = strongest(LAGS, structure=sof.Tunable(lambda kp, ki: kp + ki / s, kp=(0, 0.3), ki=(0, None)))
    assert design.parameters["kp"] == 0.3
    assert repr(design).count("at its upper limit") == 1


def test_a_parameter_that_removes_an_integrator_is_tried_at_zero():
    structure = sof.Tunable(lambda kp, ki: kp + ki / s, kp=(0, 10), ki=(0, 10))
    design = sof.stabilize(sof.Process(s / (s * s - s + 1)), structure=structure)
    assert (design.parameters["ki"], design.K.shape) == (0, (1, 1))
    assert sof.verify(design).success


def test_a_function_may_have_a_lower_order_over_part_of_its_range():
    structure = sof.Tunable(lambda k, T: k * (2 * T * s + 1) / (T * s + 1) if T > 0.5 else k, k=(0, 20), T=(0, 1))
    design = sof.minimize_abscissa(sof.Process(1 / (s - 1)), structure=structure, starts=6)
    assert design.success
    assert sof.verify(design).success


def test_a_formula_that_is_wrong_where_the_search_ends_is_given_up():
    structure = sof.Tunable(lambda k: -k + 30 * max(0.05 - abs(k - 3), 0), k=(0, 10))
    design = sof.synthesize(sof.GainNorm(), sof.Poles(sof.Plant(1, 1, 1), sof.Region(decay=2)), structure=structure)
    assert design.K.item() == pytest.approx(-3, abs=0.06)


def test_initial_takes_values_by_name_or_a_controller():
    structure = sof.Tunable(notched, **NOTCH)
    values = {"kp": 0.5, "ki": 0.2, "centre": 5.0, "depth": 0.3}
    for initial in (values, notched(**values)):
        steps = []
        strongest(LAGS, structure=structure, initial=initial, starts=1, callback=steps.append)
        assert transfer(steps[0].K, 3, 1j * POINTS) == pytest.approx(response(notched(**values), POINTS), rel=1e-4)


def test_tied_entries_get_exact_answers():
    plant, tied = sof.Plant(np.diag([1, -3]), np.diag([1, -1]), np.eye(2)), lambda k: k * np.eye(2)
    assert sof.stabilizing_intervals(plant, structure=sof.Tunable(tied, k=None)) == [(-3, -1)]
    assert sof.stabilizing_intervals(plant, structure=sof.Tunable(tied, k=(-2, None))) == [(-2, -1)]
    assert -3 < sof.stabilize(plant, structure=sof.Tunable(tied, k=None), method="lifting").parameters["k"] < -1
    design = sof.stabilize(plant, structure=sof.Tunable(tied, k=(-0.9, 5)))
    assert design.status == "infeasible"
    assert "taken to be affine" in design.message


@given(st.integers(0, 10_000))
def test_no_range_that_holds_a_stabilising_gain_is_infeasible(seed):
    rng = np.random.default_rng(seed)
    B, C, one, two = (rng.integers(-2, 3, shape) for shape in ((3, 2), (2, 3), (2, 2), (2, 2)))
    a, b = rng.standard_normal(2)
    A = np.diag(-rng.uniform(0.001, 0.1, 3)) - B @ (a * one + b * two) @ C
    sides = [(x - rng.random(), x + rng.random()) if rng.random() < 0.5 else (x - 0.01, None) for x in (a, b)]
    structure = sof.Tunable(lambda a, b: a * one + b * two, a=sides[0], b=sides[1])
    assert sof.stabilize((A, B, C), structure=structure, starts=1).status != "infeasible"


@pytest.mark.parametrize(
    "structure", [sof.PID(Kd=0, nonnegative=True), sof.Tunable(lambda p, i: p + i / s, p=(0, None), i=(0, 9))]
)
def test_gains_of_the_wrong_sign_are_proved_impossible(structure):
    assert sof.stabilize(sof.Process(-1 / (s - 1)), structure=structure).status == "infeasible"
    assert sof.stabilize(sof.Process(1 / (s - 1)), structure=structure).success


def test_a_controller_that_is_not_affine_is_never_infeasible_on_its_slopes():
    assert (
        sof.stabilize(sof.Plant(1, 1, 1), structure=sof.Tunable(lambda k: k * k, k=None), starts=6).status
        == "not_found"
    )
    assert sof.stabilize(sof.Plant(1, 0, 1), structure=sof.Tunable(lambda k: k * k, k=None)).status == "infeasible"


def test_a_pid_keeps_its_gains_nonnegative(tmp_path):
    process = sof.Process(1 / (s * s + 0.02 * s + 1) / (s + 1))
    free, kept = (strongest(process, structure=sof.PID(0.1, nonnegative=flag)) for flag in (False, True))
    assert free.pid.Kp.item() < 0 == kept.pid.Kp.item()
    kept.save(tmp_path / "kept.json")
    assert sof.load_design(tmp_path / "kept.json").options["structure"].nonnegative
    assert sof.verify(kept).success


@pytest.mark.parametrize("dt", [0, 0.05])
def test_a_pid_tunes_its_filter(dt, tmp_path):
    process = sof.Process((1 / (s + 1) ** 3).sample(dt)) if dt else LAGS

    def design(Tf):
        bounds = [sof.Sensitivity(process) <= 1.4, sof.ControlSensitivity(process) <= 6]
        return sof.synthesize(sof.LoadSensitivity(process, weight=1 / s), bounds, structure=sof.PID(Tf), starts=2)

    tuned = design((0.01, 5))
    assert tuned.value == pytest.approx(design(tuned.pid.Tf).value, rel=1e-3)
    assert tuned.value < 0.99 * min(design(factor * tuned.pid.Tf).value for factor in (0.5, 2))
    tuned.save(tmp_path / "tuned.json")
    assert sof.verify(sof.load_design(tmp_path / "tuned.json")).success


@pytest.mark.parametrize("delay", [0, 0.5])
def test_a_setpoint_weight_removes_overshoot_at_no_cost_in_rejection(delay):
    G = 1 / (s + 0.1) / (s + 2)
    process, plain = sof.Process(G, delay, two_dof=True), strongest(sof.Process(G, delay), structure=PI)
    weighted = sof.Tunable(lambda kp, ki, b: [[b * kp + ki / s, -kp - ki / s]], kp=(0, None), ki=(0, None), b=(0, 1))
    bounds = [sof.Sensitivity(process) <= 1.4, sof.StepResponse(process, overshoot=0.05)]
    design = sof.synthesize(sof.LoadSensitivity(process, weight=1 / s), bounds, structure=weighted, starts=2)
    report, before = sof.verify(design), sof.verify(plain)
    assert design.value == pytest.approx(plain.value, rel=2e-3)
    assert report.overshoot <= 0.05 < before.overshoot / 2
    assert (report.Ms, report.phase_margin) == pytest.approx((before.Ms, before.phase_margin), rel=2e-2)


def test_a_design_saves_without_its_function_and_lambdas_reach_workers(tmp_path):
    structure = sof.Tunable(lambda K, Ti: K * (1 + 1 / (Ti * s)), K=(0, None), Ti=(0.1, 10))
    design, spread = (
        strongest(LAGS, structure=structure, initial={"K": 0.3}, starts=5, n_jobs=jobs) for jobs in (1, 2)
    )
    assert design.parameters == spread.parameters
    design.save(path := tmp_path / "design.json")
    loaded = sof.load_design(path)
    assert (loaded.parameters, loaded.options["initial"]) == (design.parameters, {"K": 0.3})
    assert repr(loaded) == repr(design)
    assert sof.verify(loaded).success
    path.write_text(path.read_text().replace('"Ti": [0.1, 10.0]', '"Ti": [5.0, 10.0]'))
    assert "outside their ranges" in sof.verify(sof.load_design(path)).message


def tune(function, **options):
    return sof.stabilize(LAGS, structure=sof.Tunable(function, k=(1, 2)), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sof.Tunable(lambda k: k, k=(2, 1)), r"k=\(2, 1\) is crossed"),
        (lambda: sof.Tunable(lambda k: k, kp=(0, 1)), "unexpected keyword argument 'kp'"),
        (lambda: sof.Tunable(lambda k, T: k, k=(0, 1)), "missing a required argument: 'T'"),
        (lambda: sof.Tunable(lambda k: k, k="big"), "must be a range"),
        (lambda: sof.Tunable(lambda k: k, k=1), "parameters that vary"),
        (lambda: sof.Tunable(1 / s, k=(0, 1)), "takes a function"),
        (lambda: tune(lambda k: 1 // 0), r"raised ZeroDivisionError.* at k=1\.\d+"),
        (lambda: tune(lambda k: k * s), r"at k=1\.\d+: it is improper"),
        (lambda: tune(lambda k: np.nan * k), r"at k=1\.\d+: it contains NaN"),
        (lambda: tune(lambda k: [k] * (1 + (k > 1.9))), r"at k=1\.99\d*: it has the shape \(1, 2\)"),
        (lambda: tune(lambda k: None), r"at k=1\.\d+: it must be a python-control system"),
        (lambda: tune(lambda k: k / z), "sample them alike"),
        (lambda: tune(lambda k: k, initial={"kp": 1}), "the parameters are k"),
        (lambda: tune(lambda k: k, gain_bound=3), "ranges are its bounds"),
        (lambda: tune(lambda k: k * k, method="lifting"), "affine in its parameters"),
        (lambda: sof.stabilize(LAGS, initial={"k": 1}), "needs a Tunable"),
        (lambda: sof.PID(Tf=(2, 1)), "or a range"),
    ],
)
def test_bad_input_names_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
