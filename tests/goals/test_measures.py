import control
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

import sofdesign as sof
from sofdesign.analysis.region import edges
from sofdesign.goals.h2 import H2Norm
from sofdesign.goals.hinf import HinfNorm
from sofdesign.goals.poles import PoleExcess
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


@given(seeds, st.sampled_from([0, 0.1]), st.floats(-6, 0), st.floats(-4, 1))
def test_a_ceiling_cuts_short_only_what_is_above_it(seed, dt, width, distance):
    K = np.random.default_rng(seed).standard_normal((2, 2))
    loop = Loop.of(truth.planted(seed, 5, dt=dt, K=K))
    for measure in PoleExcess(loop, edges(sof.Region(0.1, 0.5, 3), dt)).smoothed(10**width):
        value, gradient = measure.evaluate(K)
        room = measure.gap * 10**distance
        assert value - room < measure.evaluate(K, value - room)[0] <= value + 1e-6 * measure.gap
        assert measure.evaluate(K, value + room)[1] == pytest.approx(gradient, abs=1e-3 * np.abs(gradient).max())


@given(seeds, st.sampled_from([0, 0.1]), st.booleans())
def test_norms_match_slycot_and_scipy(seed, dt, feedthrough):
    K = np.random.default_rng(seed).standard_normal((2, 2))
    plant = truth.planted(seed, 5, dt=dt, K=K, feedthrough=feedthrough, noisy=True)
    assert HinfNorm(Loop.of(plant)).evaluate(K)[0] == pytest.approx(truth.hinf(plant, K), rel=1e-6)
    plant = truth.planted(seed, 5, dt=dt, K=K, feedthrough=feedthrough, noisy=bool(dt))
    assert H2Norm(Loop.of(plant)).value(K) == pytest.approx(truth.h2(plant, K), rel=1e-8)


def test_norms_are_infinite_on_an_unstable_loop():
    loop = Loop.of(sof.Plant(1, 1, 1, B1=1, C1=1))
    assert H2Norm(loop).value(np.zeros((1, 1))) == HinfNorm(loop).value(np.zeros((1, 1))) == np.inf


@pytest.mark.parametrize("band", [None, (0.1, 10)])
def test_a_peak_on_the_flank_of_a_weak_resonance_is_found(band):
    """The resonance dips at its centre, and rises above a broad hump only some of its widths away."""
    s = control.tf("s")
    hump = 2 * s / (s * s + 2 * s + 1.02)
    T = control.ss(hump) * control.ss((s * s + 8e-7 * s + 1 - 6e-7) / (s * s + 2e-6 * s + 1))
    plant = sof.Plant(T.A, 0 * T.B, T.C, B1=T.B, C1=T.C)
    truest = np.abs(T(1j * (1 + 1e-6 * np.linspace(-20, 20, 4001)))).max()
    assert truest > 1.01
    assert sof.Hinf(plant, band=band)._value(plant, np.zeros((1, 1)), None).value == pytest.approx(truest, rel=1e-5)


@pytest.mark.skipif("ROC9" not in sof.compleib.names(), reason="needs COMPleib")
def test_the_level_set_follows_a_long_flank_to_its_peak():
    plant = sof.compleib.load("ROC9")
    K = np.array(
        [
            [-1.0273273760880275, 1.2219068119776813, 4.267868838059862],
            [-0.8847840168282504, -0.407553841668205, -5.736044807022715],
            [-0.13111425488386094, 0.2166908276324008, 0.6381844460020676],
        ]
    )
    assert HinfNorm(Loop.of(plant)).value(K) == pytest.approx(truth.hinf(plant, K), rel=1e-6)
