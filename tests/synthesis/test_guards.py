"""Requests past a limit, steps that the clock leaves out, and input that could be misread."""

import threading
import tracemalloc

import control
import cvxpy as cp
import flint
import numpy as np
import pytest

import sofdesign as sof
import sofdesign.bmi
from sofdesign._base import Deadline
from sofdesign.goals.request import request
from sofdesign.plant.rational import precision
from sofdesign.search import seeds, task
from sofdesign.synthesis.settings import Settings

s, z = control.tf("s"), control.tf("z")
LAG = control.tf(1, [1, 1])
WIDE = sof.Plant(-np.eye(70), np.eye(70), np.eye(70))


@pytest.mark.parametrize(
    ("plant", "options"),
    [
        (LAG, {"order": 100_000}),
        (WIDE, {"structure": "pid"}),
        ([LAG] * 2001, {}),
        (control.tf(1, [1, *[0] * 20_000], 1), {}),
    ],
)
def test_a_request_past_a_limit_allocates_nothing(plant, options):
    stabilize = sof.stabilize
    tracemalloc.start()
    try:
        with pytest.raises(sof.TooLargeError):
            stabilize(plant, **options)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


def test_set_up_stops_at_the_time_limit_and_the_check_does_not(monkeypatch):
    calls, natural_units = [], task.natural_units
    monkeypatch.setattr(task, "natural_units", lambda *args: calls.append(args) or natural_units(*args))
    design = sof.stabilize([([[-1.0 - k]], [[1.0]], [[1.0]]) for k in range(20)], time_limit=1e-9)
    assert len(calls) == 1
    assert sorted(design.poles.real) == pytest.approx(design.K.item() - np.arange(20, 0, -1))


def test_a_fit_that_would_overrun_is_left_out(monkeypatch):
    plant = sof.Plant([[1.0]], [[1.0]], [[1.0]], B1=[[1.0]], C1=[[1.0], [0.0]], D12=[[0.0], [1.0]])
    posed, rng = Settings().task(request(sof.H2(plant), (), None, 0.0)), np.random.default_rng(0)
    assert seeds.riccati_seeds(posed, rng, 0.01, False, Deadline(60))
    monkeypatch.setattr(seeds, "FIT_WORK", 1e12)
    assert not seeds.riccati_seeds(posed, rng, 0.01, False, Deadline(60))


@pytest.mark.parametrize(("shape", "dt"), [((2, 3), 0), ((3, 2), 0.1)])
def test_a_pid_with_some_gains_fixed_is_its_formula(shape, dt):
    rng, (nu, ny) = np.random.default_rng(0), shape
    pattern = np.where(rng.random((3, *shape)) < 0.7, np.nan, rng.normal(size=(3, *shape)))
    controller = sof.PID(0.5, *pattern)._plain(sof.Plant(-np.eye(3), np.eye(3, nu), np.eye(ny, 3), dt=dt), None)
    theta = rng.normal(size=controller.size)
    K, k, pid, x = controller.gain(theta), controller.order, controller.tuned(theta), 0.3 + 0.4j
    integral, rate = (dt / (x - 1), (x - 1) / x / dt) if dt else (1 / x, x)
    found = K[k:, k:] + K[k:, :k] @ np.linalg.solve(x * np.eye(k) - K[:k, :k], K[:k, k:])
    np.testing.assert_allclose(found, pid.Kp + pid.Ki * integral + pid.Kd * rate / (0.5 * rate + 1))
    np.testing.assert_allclose(controller.theta(K), theta)


def test_a_period_of_one_is_a_period():
    timed, untimed = (control.tf(1, [1, -0.5], dt) for dt in (1.0, True))
    fast = control.tf(-0.1, [1, 0], 0.1)
    for plant in (timed, sof.Process(timed), [untimed, timed]):
        with pytest.raises(ValueError, match="sample them alike"):
            sof.verify(plant, fast)
    assert sof.verify(untimed, fast).stable
    assert sof.verify(timed, -0.1 / z).stable


def test_a_weight_in_z_takes_the_plants_period():
    process, gain = sof.Process(LAG.sample(0.1)), np.array([[2.0]])
    points = np.exp(0.1j * np.linspace(0, 5, 2000))
    true = np.abs(0.1 / (points - 0.9) / (1 + 2 * LAG.sample(0.1)(points))).max()
    goal = sof.Sensitivity(process, weight=0.1 / (z - 0.9), band=(0, 5))
    assert goal._value(process, gain, np.zeros(0)).value == pytest.approx(true, rel=1e-5)


def test_data_that_has_lost_its_period_says_so():
    data = control.frd(LAG.sample(0.1), np.geomspace(0.01, 30, 50))
    with pytest.raises(ValueError, match="frd drops its dt"):
        sof.verify(sof.Process(control.frd(data.frdata, data.omega)), (1 / s).sample(0.1))


def test_intervals_of_a_loop_that_is_never_well_posed():
    plant = sof.Plant(-np.eye(2), np.eye(2), np.eye(2), np.eye(2))
    with pytest.raises(ValueError, match="not well posed"):
        sof.stabilizing_intervals(plant, structure=[[1, 0], [0, np.nan]])


def test_intervals_of_many_plants():
    assert sof.stabilizing_intervals([([[k / 4]], [[1.0]], [[1.0]]) for k in range(101)]) == [(-np.inf, -25.0)]


@pytest.mark.parametrize(
    ("names", "signals"),
    [
        ({"outputs": "u"}, {"outputs": "u"}),
        ({"outputs": "e"}, {"outputs": ["y", "e"]}),
        ({"inputs": "y", "outputs": "level"}, {"outputs": "y"}),
        ({"inputs": "r"}, {"inputs": "r"}),
        ({"inputs": "T", "outputs": "T"}, {"outputs": "T"}),
    ],
)
def test_a_name_with_two_meanings_is_refused_and_sensitivities_need_none(names, signals):
    process = sof.Process(control.tf(1, [1, 1], **names))
    for goal in (sof.Hinf, sof.H2, sof.IAE, sof.PeakResponse):
        with pytest.raises(ValueError, match="ambiguous"):
            goal(process, **signals)
    assert sof.ControlSensitivity(process)._value(process, np.array([[3.0]]), np.zeros(0)).value == pytest.approx(3)
    kick = sof.StepResponse(process, peak_control=1)._bounds[0].goal
    assert kick._value(process, np.array([[3.0]]), np.zeros(0)).value == pytest.approx(3)


def test_threads_keep_their_own_precision():
    before, inside, seen = flint.ctx.prec, threading.Event(), []

    def other():
        with precision(64):
            inside.set()
            seen.append(flint.ctx.prec)

    with precision(256):
        (thread := threading.Thread(target=other)).start()
        assert not inside.wait(0.05)
        seen.append(flint.ctx.prec)
    thread.join()
    assert [*seen, flint.ctx.prec] == [256, 64, before]


def test_upper_tri_does_not_broadcast():
    X, y, M = cp.Variable((3, 3)), cp.Variable((3, 1)), np.arange(9.0).reshape(3, 3)
    constant = cp.sum(cp.upper_tri(M) + np.ones((3, 1)))
    problem = cp.Problem(cp.Minimize(cp.sum(cp.upper_tri(X) + y) + constant), [X == M, y == cp.upper_tri(X)])
    assert problem.solve(method="bmi") == pytest.approx(27)
