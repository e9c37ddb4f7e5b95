import control
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, reject
from hypothesis import strategies as st

from sofdesign.analysis.hinf import System, checked_peak, peak
from sofdesign.plant.loop import Loop


def as_loop(A, B, C, D):
    return Loop.of_system(np.block([[A, B], [C, D]]), len(A), *D.shape)


@given(st.integers(0, 10_000), st.sampled_from([0.0, 1.0, 1e3]))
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
    assert checked_peak(as_loop(*system))[2] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("damping", [0.5, 0.6, 0.7])
def test_peak_beside_a_local_minimum_at_zero_frequency(damping):
    system = System(np.array([[0, 1], [-1, -2 * damping]]), np.eye(2)[:, 1:], np.eye(2)[:1], np.zeros((1, 1)))
    expected = 1 / (2 * damping * np.sqrt(1 - damping**2))
    assert peak(system, np.linalg.eigvals(system.A))[0] == pytest.approx(expected, rel=1e-7)


def test_zero_and_all_pass_systems():
    one = np.ones((1, 1))
    assert checked_peak(as_loop(-one, one, 0 * one, 0 * one))[0] == 0
    assert checked_peak(as_loop(-one, one, -2 * one, one))[0] == pytest.approx(1)


@pytest.mark.parametrize("order", [2, 6])
def test_the_sweep_copes_with_a_defective_matrix(order):
    A, ends = np.eye(order, k=1) - np.eye(order), np.eye(order)
    assert checked_peak(as_loop(A, ends[:, -1:], ends[:1], np.zeros((1, 1))))[2] == pytest.approx(1)
