"""Data as analysers give it, beside the model that it came from."""

import control
import numpy as np
import pytest
from processes import PI, s, strongest

import sofdesign as sof

LOOPS = {
    "oven": (2 / (10 * s + 1), 3, 0, sof.PID(Kp=0.6, Ki=0.07, Kd=0), 0.13),
    "tank": (1 / (5 * s), 2, 1, sof.PID(Kp=0.9, Ki=0.05, Kd=0), 0.19),
    "mass": (1 / s**2, 0.1, 2, sof.PID(0.1, 0.4, 0.04, 1.1), 1.0),
}
LINES = np.arange(1, 1500)
# Frequencies as multiples of the crossover, and the size of the noise from the response there.
SWEEPS = {
    "few lines below the crossover": (LINES / 3, lambda G: 0 * G),
    "noise floor": (LINES / 10, lambda G: 1e-3 * G[9] + 0 * G),
    "noisy low end": (LINES / 20, lambda G: 0.3 * G / LINES**1.5),
    "drift": (LINES / 30, lambda G: 2 * G[0] / LINES**4),
    "hand-picked": (np.array([0.1, 0.3, 1, 2, 4, 10]), lambda G: 0 * G),
}


def taken(loop, sweep, seed=0):
    (G, delay, integrators, _, crossover), (w, noise) = LOOPS[loop], SWEEPS[sweep]
    clean, rng = G(1j * w * crossover) * np.exp(-1j * w * crossover * delay), np.random.default_rng(seed)
    data = clean + noise(clean) * (rng.normal(size=len(w)) + 1j * rng.normal(size=len(w)))
    return sof.Process(control.frd(data, w * crossover), integrators=integrators)


@pytest.mark.parametrize("sweep", SWEEPS)
@pytest.mark.parametrize("loop", LOOPS)
def test_ordinary_data_gets_the_models_verdict_and_figures(loop, sweep):
    G, delay, _, C, _ = LOOPS[loop]
    true, report = sof.verify(sof.Process(G, delay), C), sof.verify(taken(loop, sweep), C)
    assert (report.Ms, report.phase_margin) == pytest.approx((true.Ms, true.phase_margin), rel=0.03)
    assert report.gain_margin < 1.05 * true.gain_margin


@pytest.mark.parametrize("sweep", ["noise floor", "noisy low end", "hand-picked"])
def test_a_design_on_such_data_is_as_good_as_on_the_model(sweep):
    best = strongest(sof.Process(*LOOPS["tank"][:2]), 1.6, starts=1).value
    assert strongest(taken("tank", sweep), 1.6, starts=1).value == pytest.approx(best, rel=0.04)


def test_margins_and_peaks_are_no_better_than_short_data_shows():
    w = np.geomspace(1e-3, 0.5, 200)
    process = sof.Process(control.frd(np.exp(-2j * w) / (5j * w), w), integrators=1)
    report = sof.verify(process, 1.0)  # the loop gain is 0.4 at the last point
    assert (report.gain_margin, report.Ms) == pytest.approx((1 / 0.4, 1 / 0.6))
    assert "does not show the phase above 0.5" in report.message
    design = sof.synthesize(sof.LoadSensitivity(process), sof.Margins(process, gain=4), starts=1)
    assert design.K.item() == pytest.approx(2.5 / 4, rel=1e-3)


def test_a_resonance_between_two_lines_lowers_the_gain_margin():
    G, w = 1 / (s + 1) / (s * s / 400 + 0.01 * s / 20 + 1), 0.5 * np.arange(1, 400) + 0.25
    true = sof.verify(sof.Process(G), 0.05).gain_margin
    assert 0.7 * true < sof.verify(sof.Process(control.frd(G(1j * w), w)), 0.05).gain_margin < 1.05 * true


def test_noise_at_the_crossover_is_stated_and_refused_only_if_it_could_decide():
    w, rng = np.geomspace(0.01, 30, 300), np.random.default_rng(0)
    process = sof.Process(control.frd((1 + 0.1 * rng.normal(size=300)) / (1j * w + 1) ** 3, w))
    assert "uncertain by about" in sof.verify(process, 2.0).message
    with pytest.raises(ValueError, match=r"too noisy.*between the frequencies 1\.\d+ and.*average more"):
        sof.verify(process, 8.0)
    assert not sof.verify(process, 30.0).stable
    assert sof.stabilize(process, structure=PI).success


def test_the_step_that_data_implies_behind_a_long_delay():
    w, C = np.geomspace(1e-4, 100, 400), sof.PID(Kp=0.1, Ki=0.003, Kd=0)
    true, report = (sof.verify(sof.Process(G, 100), C) for G in (1 / (s + 1), control.frd(1 / (1j * w + 1), w)))
    assert report.settling_time == pytest.approx(true.settling_time, rel=1e-3)
