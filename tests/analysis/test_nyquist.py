import control
import numpy as np
import pytest
import scipy.special
from hypothesis import assume, given
from hypothesis import strategies as st
from processes import COLUMN, DELAYS, measured, s

import sofdesign as sof
from sofdesign.analysis.closed_loop import ClosedLoop
from sofdesign.analysis.nyquist import unstable_poles
from sofdesign.analysis.panels import UndecidedError
from sofdesign.plant.structures import as_gain

seeds = st.integers(0, 10_000)


def count(process, C):
    with np.errstate(all="ignore"):
        return unstable_poles(ClosedLoop(process, as_gain("C", C, process)[0]))


@given(seeds)
def test_poles_of_a_delayed_lag_are_those_of_lamberts_function(seed):
    rng = np.random.default_rng(seed)
    a, delay, unit = rng.choice([0, 1, -0.3, 5]), 10 ** rng.uniform(-1.5, 1), 10 ** rng.uniform(-4, 4)
    gain = rng.choice([-1, 1, 1]) * 10 ** rng.uniform(-1, 1.5)
    poles = unit * (scipy.special.lambertw(-gain * delay * np.exp(a * delay), np.arange(-300, 301)) / delay - a)
    assume(np.abs(poles.real).min() > 1e-6 * unit)
    process = sof.Process(unit / (s + a * unit), delay / unit)
    assert count(process, gain) == (poles.real > 0).sum()
    report = sof.verify(process, gain)
    assert report.stable == (poles.real.max() < 0)
    assert report.abscissa == pytest.approx(poles.real.max(), rel=1e-5)


@given(seeds, st.sampled_from([1, 2]), st.sampled_from([0, 0.05]))
def test_the_count_on_data_is_that_of_the_eigenvalues(seed, size, dt):
    rng = np.random.default_rng(seed)
    poles = 10 ** rng.uniform(-1, 1, 4) * rng.choice([-1, -1, -1, 1], 4)
    G = control.ss(np.diag(poles), rng.standard_normal((4, size)), rng.standard_normal((size, 4)), 0)
    G = G.sample(dt) if dt else G
    gains = sof.PID(0.1, *(10 ** rng.uniform(-1, 0.5) * rng.standard_normal((3, size, size)) * [[[1]], [[1]], [[0.1]]]))
    frequencies = np.geomspace(1e-5, np.pi / dt if dt else 1e4, 900)
    closed = sof.verify(sof.Process(G), gains).poles
    try:
        found = count(measured(G, 0, frequencies, unstable=int((poles > 0).sum())), gains)
    except UndecidedError:
        assume(False)
    assert found == (np.abs(closed) > 1 if dt else closed.real > 0).sum()


def test_a_fast_unstable_pole_that_pade_misses_is_found():
    G = 0.5 / (s + 1) + 4.8 * s / (s * s + 4 * s + 200**2)  # the resonance has a gain of 1.2
    process = sof.Process(G, delay=1.0)
    worst = max(
        (sof.verify(sof.Process(G, delay), 1.0) for delay in np.linspace(1, 1 + np.pi / 100, 8)),
        key=lambda report: report.abscissa,
    )
    assert not worst.stable
    assert worst.poles[0].imag == pytest.approx(200, rel=0.02) or worst.poles[0].imag == pytest.approx(-200, rel=0.02)
    assert sof.verify(process, 0.8).stable


@pytest.mark.parametrize(("gain", "stable"), [(0.99, True), (1.01, False), (-0.5, True)])
def test_a_pure_delay_is_stable_just_while_its_gain_is_below_one(gain, stable):
    report = sof.verify(sof.Process(control.tf(1, 1), 2), gain)
    assert report.stable == stable
    assert report.abscissa == pytest.approx(np.log(abs(gain)) / 2, rel=1e-3)


def test_a_pole_at_the_origin_is_not_stable():
    assert not sof.verify(sof.Process(s / (s + 1) ** 2, 1), sof.PID(Kp=0.1, Ki=0.1, Kd=0)).stable
    assert not sof.verify(sof.Process(1 / (s + 1), 1), -1.0).stable


def test_a_cancelled_unstable_pole_still_counts():
    assert not sof.verify(sof.Process(1 / (s - 1), 0.1), (s - 1) / (s + 1)).stable
    assert not sof.verify(sof.Process((s - 1) / (s - 1) / (s + 1), 0.1), 0.5).stable


def test_the_published_pi_for_the_column_is_stable_and_three_times_it_is_not():
    Kp, Ki = np.diag([0.375, -0.075]), np.diag([0.375 / 8.29, -0.075 / 23.6])  # Luyben (1986)
    for process in (sof.Process(COLUMN, DELAYS), measured(COLUMN, DELAYS, np.geomspace(1e-4, 30, 1500))):
        assert sof.verify(process, sof.PID(Kp=Kp, Ki=Ki, Kd=0)).stable
        assert not sof.verify(process, sof.PID(Kp=6 * Kp, Ki=6 * Ki, Kd=0)).stable


@pytest.mark.parametrize(
    ("process", "gain", "message"),
    [
        (lambda: measured(1 / (s + 1) ** 3, 0, np.geomspace(0.01, 0.5, 50)), 9, "too short.*higher frequencies"),
        (lambda: measured(1 / (s + 1), 0, np.geomspace(5, 500, 50)), 1, "too short.*lower frequencies"),
        (lambda: measured(1 / (s * s + 0.001 * s + 1), 0, np.geomspace(0.01, 90, 12)), 0.1, "too coarse"),
        (lambda: measured(1 / (s + 1), 30, np.geomspace(1e-3, 90, 30)), 2, "too coarse"),
        (lambda: measured(1 / s / (s + 1)), 0.1, "integrators=1"),
        (lambda: measured(1 / (s + 1), integrators=1), 0.1, "integrators=0"),
        (lambda: measured(1 / (s - 1)), 3, "number of unstable poles"),
    ],
)
def test_data_that_cannot_tell_gets_a_message_and_no_verdict(process, gain, message):
    with pytest.raises(ValueError, match=message):
        sof.verify(process(), gain)
