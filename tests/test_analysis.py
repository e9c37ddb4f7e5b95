import control
import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import given, reject
from hypothesis import strategies as st

import sofdesign as sof
from sofdesign.analysis.hinf import System, checked_peak, peak, swept_peak
from sofdesign.analysis.measures import H2Norm, HinfNorm, PoleExcess
from sofdesign.analysis.region import edges
from sofdesign.formulations.hermite import hermite_form
from sofdesign.plant.loop import Loop

seeds = st.integers(0, 10_000)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_gradients_match_finite_differences(dt, feedthrough, seed):
    rng = np.random.default_rng(seed)
    K, direction = 0.3 * rng.standard_normal((2, 3)), rng.standard_normal((2, 3))
    loop = Loop.of(truth.planted(seed, 5, 2, 3, dt, K, feedthrough=feedthrough, noisy=True))
    sides = edges(sof.Region(0.1, 0.5, 3), dt)
    measures = [PoleExcess(loop, [edge]) for edge in sides] + PoleExcess(loop, sides).smoothed(0.05)
    for measure in [*measures, H2Norm(loop), HinfNorm(loop)]:
        ahead, behind = (measure.evaluate(K + step * direction)[0] for step in (1e-6, -1e-6))
        assert np.vdot(measure.evaluate(K)[1], direction) == pytest.approx((ahead - behind) / 2e-6, rel=2e-3, abs=1e-5)


@given(seeds, st.sampled_from([0, 0.1]), st.booleans())
def test_norms_match_slycot_and_scipy(seed, dt, feedthrough):
    K = np.random.default_rng(seed).standard_normal((2, 2))
    plant = truth.planted(seed, 5, dt=dt, K=K, feedthrough=feedthrough, noisy=True)
    assert HinfNorm(Loop.of(plant)).evaluate(K)[0] == pytest.approx(truth.hinf(plant, K), rel=1e-6)
    plant = truth.planted(seed, 5, dt=dt, K=K, feedthrough=feedthrough, noisy=bool(dt))
    assert H2Norm(Loop.of(plant)).value(K) == pytest.approx(truth.h2(plant, K), rel=1e-8)


@given(seeds, st.sampled_from([0.0, 1.0, 1e3]))
def test_lightly_damped_peaks_are_found_by_each_method(seed, feedthrough):
    rng = np.random.default_rng(seed)
    speeds, dampings = 10 ** rng.uniform(-1, 3, 5), 10 ** rng.uniform(-5, -2, 5)
    A = scipy.linalg.block_diag(*(w * np.array([[-z, 1], [-1, -z]]) for w, z in zip(speeds, dampings, strict=True)))
    system = System(A, rng.standard_normal((10, 2)), rng.standard_normal((3, 10)), feedthrough * rng.random((3, 2)))
    try:
        expected, poles = control.linfnorm(control.ss(*system))[0], np.linalg.eigvals(A)
    except ArithmeticError:  # slycot's own iteration fails on a few of these
        reject()
    assert peak(system, poles)[0] == pytest.approx(expected, rel=1e-6)
    assert swept_peak(system, poles)[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("damping", [0.5, 0.6, 0.7])
def test_peak_beside_a_local_minimum_at_zero_frequency(damping):
    system = System(np.array([[0, 1], [-1, -2 * damping]]), np.eye(2)[:, 1:], np.eye(2)[:1], np.zeros((1, 1)))
    expected = 1 / (2 * damping * np.sqrt(1 - damping**2))
    assert peak(system, np.linalg.eigvals(system.A))[0] == pytest.approx(expected, rel=1e-7)


def test_zero_and_all_pass_systems():
    one = np.ones((1, 1))
    assert checked_peak(System(-one, one, 0 * one, 0 * one))[0] == 0
    assert checked_peak(System(-one, one, -2 * one, one))[0] == pytest.approx(1)


def test_norms_are_infinite_on_an_unstable_loop():
    loop = Loop.of(sof.Plant(1, 1, 1, B1=1, C1=1))
    assert H2Norm(loop).value(np.zeros((1, 1))) == HinfNorm(loop).value(np.zeros((1, 1))) == np.inf


@given(seeds)
def test_hermite_matrix_counts_the_stable_roots(seed):
    roots = np.linalg.eigvals(np.random.default_rng(seed).standard_normal((5, 5)) - 0.7 * np.eye(5))
    H = hermite_form(np.poly(roots).real[None, ::-1])[0, 0]
    assert (np.linalg.eigvalsh(H) > 0).sum() == (roots.real < 0).sum()


@given(seeds)
def test_discrete_region_is_the_image_of_the_continuous_one(seed):
    rng, region = np.random.default_rng(seed), sof.Region(0.5, 0.4, 12)
    s = rng.uniform(-15, 2, 200) + 1j * rng.uniform(-15, 15, 200)
    expected = (s.real <= -0.5) & (-s.real >= 0.4 * np.abs(s)) & (np.abs(s) <= 12)
    assert np.array_equal(region.contains(s), expected)
    assert np.array_equal(region.contains(np.exp(0.2 * s), dt=0.2), expected)
