"""Responses in time on true delays, against closed forms."""

import math

import control
import numpy as np
import pytest
import scipy.special
from processes import s, value

import sofdesign as sof
from sofdesign.analysis.closed_loop import closed_loop
from sofdesign.analysis.simulation import Simulation
from sofdesign.plant.structures import as_gain

FIRST = np.array([0])


def simulated(process, C, signals=FIRST):
    with np.errstate(all="ignore"):
        return Simulation(closed_loop(process, as_gain("C", C, process)[0]), signals, signals, 0.0, 1e-7)


@pytest.mark.parametrize(("speed", "delay"), [(100, 30), (1e5, 30), (1e-3, 1e5)])
def test_fast_dynamics_behind_a_long_delay_keep_their_overshoot(speed, delay):
    """No feedback arrives before twice the delay."""
    G, ki = speed**2 / (s**2 + 0.6 * speed * s + speed**2), 0.09 / delay
    true = control.step_response(G * (0.85 + ki / s), np.linspace(0, 8 / speed, 8001)).outputs.max() - 1
    report = sof.verify(sof.Process(G, delay, two_dof=True), control.ss(0, [[1, -1]], ki, [[0.85, 0]]))
    assert report.overshoot == pytest.approx(true, rel=1e-5)


def test_a_pure_delay_gives_a_staircase():
    process, signals = sof.Process(control.tf(1, 1), 2), {"inputs": "r", "outputs": "e"}
    for after, passes in ((0, 0), (2.5, 2), (5, 2), (8.1, 4)):
        true = sum((-0.5) ** k for k in range(passes + 1))
        assert value(sof.PeakResponse(process, after=after, **signals), 0.5) == pytest.approx(true, rel=1e-6)
    assert value(sof.PeakResponse(process, "impulse", after=3, **signals), 0.5) == math.inf


def test_a_narrow_pulse_is_not_stepped_over():
    """The pulse 1e6 t exp(-1e6 t) comes out of the delay, and peaks at 1 / e."""
    process = sof.Process(1e6 * s / (s + 1e6) ** 2 + 0.01 / (s + 1), 5)
    assert value(sof.PeakResponse(process, inputs="d", outputs="y"), 0.1) == pytest.approx(1 / math.e, rel=1e-6)


def test_the_impulse_response_of_a_delayed_integrator():
    k, t = 0.8, np.linspace(3, 30, 27_001)
    true = sum((-k) ** n * np.maximum(t - n - 1, 0) ** n / math.factorial(n) for n in range(30))
    goal = sof.PeakResponse(sof.Process(1 / s, 1), "impulse", inputs="d", outputs="y", after=3)
    assert value(goal, k) == pytest.approx(np.abs(true).max(), rel=1e-6)


def test_a_long_chain_outside_the_loop_is_followed_to_its_end():
    n = 60
    A = np.eye(n, k=-1) - np.eye(n)
    plant = sof.Plant(A, np.zeros(n), np.zeros(n), B1=np.eye(n, 1), C1=np.eye(1, n, n - 1))
    assert value(sof.PeakResponse(plant), 0.0) == pytest.approx(1)
    true = math.exp((n - 1) * (math.log(n - 1) - 1) - scipy.special.gammaln(n))
    assert value(sof.PeakResponse(plant, "impulse"), 0.0) == pytest.approx(true, rel=1e-6)


@pytest.mark.parametrize("shared", ["row", "column"])
def test_an_unstable_pole_that_entries_share_does_not_run_away(shared):
    unstable, lag = 1 / (3 * s - 1), 1 / (s + 1)
    rows = [[unstable, 0.2 * unstable], [0.3 * lag, lag]]
    process = sof.Process(
        control.combine_tf(rows if shared == "row" else [*zip(*rows, strict=True)]), [[0.1, 0.4], [0.3, 0.2]]
    )
    found = simulated(process, sof.PID(Kp=np.diag([3, 0.5]), Ki=np.diag([0.1, 0.05]), Kd=0), np.arange(2))
    assert found.errors(1, found.samples(1)[1]).max() < 1e-5


def test_the_frequency_response_exposes_a_wrong_simulation():
    """Only a few microseconds of it are wrong, long after the step."""
    found = simulated(sof.Process(1e10 / (s * s + 6e4 * s + 1e10), 5), 0.2)
    found.series[(found.edges[:-1] >= 5) & (found.edges[1:] < 5.0001), 0] += 0.01
    assert found.errors(1, found.samples(1)[1]).item() > 1e-3


@pytest.mark.parametrize("delay", [0, 0.2])
def test_one_integrator_on_several_errors_settles_where_it_should(delay):
    tanks = control.ss([[-1, 1], [1, -1]], [[1], [0]], np.eye(2), 0)
    found = simulated(sof.Process(tanks, delay), sof.PID(Kp=[[0.5, 0.5]], Ki=[[0.05, 0.05]], Kd=0))
    assert found.samples(1)[1][0, 0, -1] == pytest.approx(0.5, rel=1e-4)
    assert found.whole


def test_a_sampled_mode_at_the_nyquist_frequency_is_not_skipped():
    plant = sof.Plant(np.diag([-0.9999, 0.9999]), [0, 0], [0, 0], B1=[1, 1e-4], C1=[1, 1], dt=1)
    k = np.arange(400_000)
    true = ((1 - (-0.9999) ** k) / 1.9999 + 1 - 0.9999**k).max()
    assert value(sof.PeakResponse(plant), 0.0) == pytest.approx(true, rel=1e-6)


def test_nine_delays_on_paths_that_pass_jumps():
    """With gains alone, the error on a grid of the delays' unit follows a recursion."""
    rng = np.random.default_rng(0)
    gains, lags, e = 0.2 * rng.normal(size=(3, 3)), rng.permutation(9).reshape(3, 3) + 3, np.zeros((400, 3))
    for k in range(len(e)):
        e[k] = np.eye(3)[0] - (gains * e[k - lags, np.arange(3)] * (lags <= k)).sum(axis=1)
    goal = sof.PeakResponse(sof.Process(control.ss([], [], [], gains), lags / 7), inputs=0, outputs=1, after=1.5)
    assert value(goal, np.eye(3)) == pytest.approx(np.abs(e[10:, 1]).max(), abs=1e-4)
