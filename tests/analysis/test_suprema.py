"""Margins and peaks that a grid would miss, against truth from polynomials or from dense sweeps."""

import math

import awkward
import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from processes import peak, response, s, sensitivities, value

import sofdesign as sof

DOUBLET = (s**2 + 0.04 * s + 1.54) / (s**2 + 0.008 * s + 1.56) / (s + 1) ** 3


def is_stable(G, gain):
    return np.roots(np.polyadd(G.den[0][0], gain * G.num[0][0])).real.max() < 0


@pytest.mark.parametrize("kind", awkward.KINDS)
@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_no_figure_of_an_awkward_loop_is_false(kind, seed):
    with np.errstate(all="ignore"):
        assert awkward.verification(seed, kind).false == []


@pytest.mark.parametrize(
    ("seed", "kind"),
    [(1, "rational"), (2, "long delay"), (219, "sampled"), (509, "data")],
    ids=["rational", "long delay", "integrators that rounding splits", "a curve that grazes the axis"],
)
def test_no_claim_of_a_design_on_an_awkward_loop_is_false(seed, kind):
    with np.errstate(all="ignore"):
        assert awkward.design(seed, kind, time_limit=60)[:2] == ("solved", [])


def test_two_phase_crossings_close_together_are_both_found():
    margin = sof.verify(sof.Process(DOUBLET), 1.0).gain_margin
    assert is_stable(DOUBLET, 0.99999 * margin) and not is_stable(DOUBLET, 1.00001 * margin)
    assert margin == pytest.approx(1.518, rel=1e-3)


def test_a_design_under_a_gain_margin_has_it():
    process = sof.Process(DOUBLET)
    design = sof.synthesize(sof.LoadSensitivity(process, band=(0, 0.1)), sof.Margins(process, gain=4), starts=2)
    assert all(is_stable(DOUBLET, factor * design.K.item()) for factor in np.geomspace(1 / 4, 4, 400))
    assert design.K.item() == pytest.approx(1.518 / 4, rel=2e-3)


@pytest.mark.parametrize(
    ("G", "C", "margin"),
    [
        (control.tf(1e14, [1, 1.01e6, 1e10]), 1.0, math.inf),
        (1 / s**2, (4 * s + 1) / (s + 4), math.inf),
        (1 / (s * s + 1), (2 * s + 1) / (0.05 * s + 1), math.inf),
        ((s * s + 4) / (s + 1) ** 3 * (s + 0.5), 0.1, math.inf),
        (1 / (s + 1) ** 3, 8e-9, 1e9),
        ((1 - s / 1e8) / (s + 1) ** 2, 1.0, 2e8),
        ((1 - s) / (s + 2), 0.5, 2),
        (1 / (s + 1), -0.25, 4),
        (control.tf(1, [1, -0.5], 1), 0.5, 3),
    ],
)
def test_gain_margins_at_the_ends_of_the_axis(G, C, margin):
    assert sof.verify(sof.Process(G), C).gain_margin == pytest.approx(margin, rel=1e-5)


def test_a_gain_that_only_tends_to_one_has_no_crossover():
    report = sof.verify(sof.Process(1 / (s + 1) ** 2), 1.0)
    assert (report.phase_margin, report.delay_margin, report.crossover) == (math.inf, math.inf, None)


def test_a_resonant_controller_has_finite_figures():
    G, C, w = 1 / (6e-3 * s + 0.2), 5 + 1000 * s / (s**2 + (100 * np.pi) ** 2), np.geomspace(1.1, 1e6, 100_001)
    S, report = sensitivities(G, C, w, 3e-4)[0], sof.verify(sof.Process(G, 3e-4), C)
    assert (report.Ms, 1 / report.disk_margin) == pytest.approx((peak(S), peak(S - 0.5)), rel=1e-6)


def test_an_undamped_pole_of_two_loops_is_harmless():
    spinning = control.ss([[0, 10], [-10, 0]], np.eye(2), [[1, 10], [-10, 1]], 0)
    assert sof.verify(sof.Process(spinning), np.eye(2)).disk_margin == pytest.approx(0.09975, rel=1e-3)


@pytest.mark.parametrize("delay", [0.3, 2])
def test_a_cancelled_undamped_pole_is_not_stable(delay):
    assert not sof.verify(sof.Process(9 / (s**2 + 9) / (s + 1), delay), (s**2 + 9) / (s + 5) ** 2).stable


def test_a_peak_that_only_the_last_ripple_reaches_is_bracketed():
    process, lead = sof.Process(control.tf(1, 1), 2), (0.6 * s + 0.1) / (s + 1)
    report = sof.verify(process, lead)
    assert (report.Ms, report.gain_margin) == pytest.approx((1 / (1 - 0.6), 1 / 0.6), rel=1e-6)


def test_a_resonance_a_million_ripples_out_is_found():
    G = 0.2 / (s + 1) + 0.7 * 2e3 * s / (s * s + 2e3 * s + 1e10)
    report = sof.verify(sof.Process(G, 60), 1.0)
    assert (report.Ms, report.gain_margin) == pytest.approx((1 / 0.3, 1 / 0.7), rel=1e-4)


def test_a_band_ends_where_it_is_told():
    process = sof.Process(DOUBLET, 0.2)
    for band in [(0.3, 1.2489), (1.2491, 7), (40, np.inf)]:
        w = np.geomspace(band[0], min(band[1], 1e3), 100_000)
        true = peak(sensitivities(DOUBLET, control.tf(0.4, 1), w, 0.2)[1])
        assert value(sof.ComplementarySensitivity(process, band=band), 0.4) == pytest.approx(true, rel=1e-5)


def test_a_loop_without_a_delay_may_keep_a_high_gain_beside_one_with():
    G = control.combine_tf([[(s + 2) / (s + 1), 0 * s], [0 * s, 1 / (s + 1)]])
    report, alone = sof.verify(sof.Process(G, [[0, 0], [0, 1]]), np.diag([2, 0.5])), sof.Process(1 / (s + 1), 1)
    assert report.Ms == pytest.approx(sof.verify(alone, 0.5).Ms, rel=1e-6)
    assert report.abscissa == pytest.approx(sof.verify(alone, 0.5).abscissa)


def test_one_delay_on_a_static_process_needs_only_the_loops_own_gain_below_one():
    G = np.array([[10.0, 9], [9, 10]])
    report = sof.verify(sof.Process(control.ss([], [], [], G), 1), 0.5 * np.linalg.inv(G))
    assert (report.Ms, report.abscissa) == pytest.approx((2, math.log(0.5)), rel=1e-3)


def test_several_delays_whose_gains_could_add_up_to_one_get_no_verdict():
    process = sof.Process(control.ss([], [], [], [[0.6, 0.6], [-0.6, 0.6]]), [[1, 2], [1, 2]])
    with pytest.raises(ValueError, match="cannot be established"):
        sof.verify(process, np.eye(2))


def test_a_sampled_double_integrator_keeps_its_response():
    G = control.ss(control.tf([1, 1], [1, -2, 1], 1e-2) * 5e-5) * control.ss(control.tf([30, -29.9], [1, -0.9], 1e-2))
    w = np.geomspace(0.01, 300, 20_000)
    true = peak(sensitivities(G, control.tf(0.3, 1, 1e-2), w, 0.03)[0])
    assert sof.verify(sof.Process(G, 0.03), 0.3).Ms == pytest.approx(true, rel=1e-5)


def test_a_box_is_judged_on_its_true_delays():
    G, pi = 1 / (s + 1) + 36 / (s**2 + 0.6 * s + 900), sof.PID(Kp=0.8, Ki=0.4, Kd=0)
    report = sof.verify(sof.Uncertain(lambda L: sof.Process(G, L), L=(0.8, 1.2)), pi)
    assert not report.stable
    assert not sof.verify(sof.Process(G, report.worst_case["stability"]["L"]), pi).stable


def test_the_crossover_of_several_signals_is_found_among_the_ripples():
    G, w = control.combine_tf([[1 / (0.1 * s + 1), 1 / (50 * s + 1)]]), np.linspace(0.5, 20, 400_000)
    gains = np.abs(response(G, w, np.array([[0, 30]])) @ [1.2, 0.1])[:, 0]
    report = sof.verify(sof.Process(G, [[0, 30]]), [[1.2], [0.1]])
    assert report.crossover == pytest.approx(w[gains > 1].max(), rel=1e-4)


def test_the_disk_margin_of_two_loops_does_not_depend_on_units():
    G, units = np.array([[1, 0.5], [0.2, 1]]), np.array([1, 1e9])
    plain, scaled = (sof.Process((-np.eye(2), np.eye(2), G * each[:, None]), 0.3) for each in (units**0, units))
    assert sof.verify(scaled, np.diag(1 / units)).disk_margin == pytest.approx(sof.verify(plain, np.eye(2)).disk_margin)
    assert sof.verify(sof.Process((-np.eye(2), np.eye(2), np.eye(2))), np.eye(2)).gain_margin == math.inf


def test_an_unstable_process_with_repeated_delays_in_odd_units_is_taken():
    with np.errstate(all="ignore"):
        assert awkward.verification(3232, "two loops")[:2] == ("stable", [])
