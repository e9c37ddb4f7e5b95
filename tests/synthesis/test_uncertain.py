import functools
import itertools
from pathlib import Path

import numpy as np
import pytest
import truth
from processes import PI, measured, s, strongest

import sofdesign as sof
from sofdesign.synthesis import api, scenarios

LAGS = 1 / (s + 1) ** 2


def bump(a, b):
    return 0.5 + np.exp(-((a - 0.31) ** 2 + (b - 0.77) ** 2) / 0.03)


def spring(k, c=0.1):
    return sof.Plant([[0, 1], [-k, -c]], [0, 1], np.eye(2), B1=[0, 1], C1=[[1, 0], [0, 0]], D12=[0, 1])


def test_the_worst_case_inside_the_box_is_found():
    process = sof.Uncertain(lambda a, b: sof.Process(LAGS, bump(a, b)), a=(0, 1), b=(0, 1))
    design = strongest(process, starts=1)
    assert design.value == pytest.approx(strongest(sof.Process(LAGS, 1.5)).value, rel=2e-3)
    assert design.worst_case["Sensitivity(uncertain process)"] == pytest.approx({"a": 0.31, "b": 0.77}, abs=0.01)
    assert sof.verify(sof.Process(LAGS, 1.5), design).Ms <= 1.4
    assert (design.certificate.kind, "searched, not proved" in repr(design)) == ("searched", True)


def test_verify_finds_an_instability_that_the_corners_miss():
    plant = sof.Uncertain(lambda a, b: sof.Plant(bump(a, b), 1, 1), a=(0, 1), b=(0, 1))
    unstable, stable = (sof.verify(plant, gain) for gain in (-1.499, -1.501))
    assert (unstable.stable, stable.stable) == (False, True)
    assert "at a=0.3" in unstable.message
    assert stable.worst_case["stability"] == pytest.approx({"a": 0.31, "b": 0.77}, abs=0.01)


def test_verify_searches_for_the_figures_of_a_process():
    report = sof.verify(sof.Uncertain(lambda a, b: sof.Process(LAGS, bump(a, b)), a=(0, 1), b=(0, 1)), 0.5 + 0.2 / s)
    worst = sof.verify(sof.Process(LAGS, 1.5), 0.5 + 0.2 / s)
    assert (report.Ms, report.gain_margin) == pytest.approx((worst.Ms, worst.gain_margin), rel=1e-4)


@pytest.mark.parametrize("goal", [sof.Hinf, sof.H2, sof.LQ, sof.StabilityRadius, sof.Abscissa, sof.PeakResponse])
@pytest.mark.parametrize("method", ["auto", "lifting"])
def test_every_goal_holds_over_a_fine_grid(goal, method):
    if (goal, method) == (sof.PeakResponse, "lifting"):
        goal = lambda plant: sof.Hinf(plant, outputs=0)  # noqa: E731
    design = sof.synthesize(goal(sof.Uncertain(spring, k=(-1, 2), c=(0, 1))), gain_bound=4, method=method, starts=1)
    plants = [spring(k, c) for k, c in itertools.product(np.linspace(-1, 2, 7), np.linspace(0, 1, 3))]
    values = [goal(p)._value(goal(p).plants[0], design.K, sof.verify(p, design).poles).value for p in plants]
    assert all(truth.is_stable(plant, design.K) for plant in plants)
    assert max(values) <= design.value + 1e-6


def test_uncertainty_in_the_channel_alone_counts():
    plant = sof.Uncertain(lambda g: spring(1)._replace(B1=[0, g]), g=(1, 3))
    assert sof.minimize_hinf(plant, gain_bound=4).value == pytest.approx(
        3 * sof.minimize_hinf(spring(1), gain_bound=4).value, rel=2e-3
    )


def test_a_region_on_one_plant_is_not_asked_of_the_box_around_it():
    box = sof.Uncertain(lambda a: sof.Plant(a, 1, 1), a=(-1, 3))
    design = sof.synthesize(sof.GainNorm(), [sof.Poles(box), sof.Poles(sof.Plant(1, 1, 1), sof.Region(decay=3))])
    assert design.K.item() == pytest.approx(-4, rel=1e-3)


def test_a_box_that_no_gain_serves_is_infeasible():
    design = sof.stabilize(sof.Uncertain(lambda b: sof.Plant(1, b, 1), b=(-1, 2)))
    assert design.status == "infeasible"
    assert "none serves the box" in design.message


def test_a_range_of_decades_and_measured_data():
    process = sof.Uncertain(lambda gain: measured(gain * LAGS, 1), gain=(1e-2, 2))
    design = sof.synthesize(None, sof.Sensitivity(process) <= 1.4, structure=PI)
    assert sof.verify(sof.Process(2 * LAGS, 1), design).Ms <= 1.4


def test_running_out_of_time_is_never_solved_on_the_scenarios_alone():
    design = sof.stabilize(sof.Uncertain(lambda a: sof.Plant(a, 1, 1), a=(-2, 1)), time_limit=1e-4)
    assert (design.status, design.K) == ("not_found", None)


@functools.cache
def robust_pi(**options):
    process = sof.Uncertain(lambda gain, delay: sof.Process(gain / (5 * s + 1), delay), gain=(1, 2), delay=(0.5, 1))
    structure = sof.Tunable(lambda kp, ki: kp + ki / s, kp=(0, None), ki=(0, None))
    return strongest(process, structure=structure, **options)


def test_a_slow_search_falls_back_on_a_gain_that_meets_the_constraints(monkeypatch):
    def out_of_time(request, settings, deadline):
        if request.objectives and settings.initial is not None:
            raise TimeoutError
        return solve(request, settings, deadline)

    solve = api._solve
    monkeypatch.setattr(api, "_solve", out_of_time)
    monkeypatch.setattr(scenarios, "PATIENCE", 0)
    design = strongest(sof.Uncertain(lambda k: sof.Process(k * LAGS, delay=1), k=(1, 3)))
    assert "no time left to minimise" in design.message and design.value == pytest.approx(1 / design.pid.Ki.item())
    assert sof.verify(sof.Process(3 * LAGS, delay=1), design).Ms <= 1.4


def test_a_saved_design_holds_its_scenarios_and_no_code(tmp_path):
    design = robust_pi(starts=3, n_jobs=2)
    assert design.parameters == robust_pi(starts=3).parameters
    design.save(tmp_path / "design.json")
    loaded, sample = map(
        sof.load_design, (tmp_path / "design.json", Path(__file__).parents[1] / "samples" / "design-v2-box.json")
    )
    assert repr(loaded) == repr(design)
    for report in map(sof.verify, (loaded, sample)):
        assert report.success
        assert report.worst_case["Sensitivity(uncertain process)"] == {"gain": 2, "delay": 1}
        assert "only its saved scenarios" in report.message


def test_pictures_show_the_family_and_name_the_worst():
    boxed, listed = robust_pi(starts=3), sof.minimize_hinf([spring(2), spring(-1)._replace(name="weak")], gain_bound=4)
    pictures = [
        boxed.plot_nyquist(),
        boxed.plot_response(),
        boxed.plot_goals().axes[1],
        boxed.plot_gang_of_four().axes[0],
    ]
    for ax in pictures:
        assert len(ax.lines) > 20
        assert "worst: gain=2, delay=1" in ax.get_legend().get_texts()[-1].get_text()
    for ax in (listed.plot_response(), listed.plot_singular_values(), listed.plot_goals().axes[0]):
        assert "worst: weak" in ax.get_legend().get_texts()[-1].get_text()
    assert "worst: " in boxed.plot_poles().get_legend().get_texts()[-1].get_text()


def stabilise(function):
    return sof.stabilize(sof.Uncertain(function, k=(0, 2)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sof.Uncertain(spring, k=(2, 1)), "crossed"),
        (lambda: sof.Uncertain(spring, k=(0, None)), "needs both ends"),
        (lambda: sof.Uncertain(spring, k=(0, 1), m=(0, 1)), "unexpected keyword argument 'm'"),
        (lambda: stabilise(lambda k: spring(1 / k)), "raised ZeroDivisionError.* at k=0$"),
        (lambda: stabilise(lambda k: spring(np.nan if k == 2 else k)), "NaN.* at k=2$"),
        (lambda: stabilise(lambda k: k * s), "at k=1: .*improper"),
        (lambda: stabilise(lambda k: spring(k) if k else LAGS), "at k=0: .*same signals"),
        (lambda: stabilise(lambda k: None), "at k=1: it must be a Plant"),
        (lambda: sof.Process(sof.Uncertain(spring, k=(0, 1))), "return the Process"),
        (lambda: sof.formulate(sof.Uncertain(spring, k=(0, 1))), "list of plants"),
    ],
)
def test_bad_input_names_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
