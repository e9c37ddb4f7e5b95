import control
import numpy as np
import pytest
from processes import COLUMN, DELAYS, measured, response, s

import sofdesign as sof
from sofdesign.plant.transfer import System, Transfer

LOW = np.geomspace(1e-3, 0.2, 9)


def model_response(process, frequencies):
    return -response(control.ss(process.A, process.B, process.C, process.D, process.dt), frequencies)


@pytest.mark.parametrize("delay", [0, 2, DELAYS, [[1, 3], [2, 4]], [[0, 0], [0, 5]]])
def test_the_response_has_the_true_delays_and_the_model_is_near_it(delay):
    process, wide = sof.Process(COLUMN, delay), np.geomspace(1e-3, 1e3, 30)
    assert process._model.response(1j * wide) == pytest.approx(response(COLUMN, wide, np.array(delay)), rel=1e-10)
    assert model_response(process, LOW) == pytest.approx(response(COLUMN, LOW, np.array(delay)), rel=1e-6)


@pytest.mark.parametrize("delay", [1.5, DELAYS])
def test_whole_samples_of_delay_are_exact(delay):
    G, frequencies = control.ss(np.diag([0.5, 0.9]), [[1, 2], [3, 1]], [[1, 1], [0, 1]], 0, 0.5), np.linspace(0.1, 6, 9)
    assert model_response(sof.Process(G, delay), frequencies) == pytest.approx(response(G, frequencies, delay))


def test_a_sampled_transfer_function_with_a_delay_keeps_its_exact_proof():
    process = sof.Process(control.tf([0.1, 0.3], [3, -2, 0.1], 0.1), delay=0.3)
    assert sof.verify(process, 0.1).certificate.kind == "exact"


def test_an_integrator_that_entries_share_is_not_repeated_by_their_delays():
    G, delay = (
        control.combine_tf([[1 / s, 1 / s / (s + 1)], [1 / (s + 2), 3 / (s + 1)]]),
        np.array([[1, 5], [2, 3]]) / 10,
    )
    process = sof.Process(G, delay)
    assert (np.abs(np.linalg.eigvals(process.A)) < 1e-8).sum() == 1
    assert model_response(process, LOW) == pytest.approx(response(G, LOW, delay), rel=1e-6)


@pytest.mark.parametrize("n", [0, 1, 5, 20])
@pytest.mark.parametrize("defective", [False, True])
def test_transfer_matches_a_direct_solve(n, defective):
    rng = np.random.default_rng(n)
    A = np.eye(n, k=1) - np.eye(n) if defective else rng.standard_normal((n, n))
    system, points = System(A, rng.standard_normal((n, 3)), rng.standard_normal((2, n)), np.ones((2, 3))), 1j * LOW
    direct = system.C @ np.linalg.solve(points[:, None, None] * np.eye(n) - A, system.B[None]) + system.D
    assert Transfer(system)(points) == pytest.approx(direct, rel=1e-9)


def test_data_is_interpolated_between_its_points():
    G, between = (1 - s) / (s + 1) ** 3, np.geomspace(2e-3, 9, 77)
    assert measured(G, 1.0)._model.response(1j * between) == pytest.approx(response(G, between, 1.0), rel=1e-4)


def test_signals_carry_the_users_names():
    process = sof.Process(control.tf(1, [1, 1], inputs="valve", outputs="level"))
    assert (process.labels("w"), process.labels("z")) == (["r[level]", "d[valve]"], ["e[level]", "level", "valve"])
    assert sof.Process(([[-1]], [[1]], [[1]])).labels("z") == ["e", "y", "u"]


def test_a_process_of_a_process_adds_the_delay_and_takes_the_counts():
    assert sof.Process(sof.Process(1 / (s + 1), 1), 2).delay.item() == 3
    assert sof.Process(measured(1 / s), integrators=1)._model.data.integrators == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sof.Process(1 / (s + 1), -2), "must not be negative.*delay=2"),
        (lambda: sof.Process(COLUMN, [1, 2, 3]), r"shape of G, \(2, 2\)"),
        (lambda: sof.Process(1 / (s + 1), np.nan), "NaN"),
        (lambda: sof.Process((1 / (s + 1)).sample(0.1), 0.25), "whole number of samples"),
        (lambda: sof.Process((1 / (s + 1)).sample(0.001), 10), "10000 samples.*continuous time"),
        (lambda: sof.Process(control.tf(2, 1)), "needs a pole or a delay"),
        (lambda: sof.Process(1 / s, integrators=1), "describe measured data"),
        (lambda: sof.Process(control.frd(np.ones(6), [1, 2, 4, 3, 5, 6])), "not sorted: 3 follows 4; sort"),
        (lambda: sof.Process(control.frd(np.ones(6), [1, 2, 3, 3, 5, 6])), "3 is repeated; average"),
        (lambda: sof.Process(control.frd([1, 1, np.nan, 1, 1], [1, 2, 3, 4, 5])), "frequency 3 is not a finite"),
        (lambda: sof.Process(control.frd([1, 1], [1, 2])), "at least 5"),
        (lambda: sof.stabilize(control.frd(np.ones(6), np.arange(6))), r"sofdesign.Process\(data\)"),
    ],
)
def test_bad_input_names_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
