import pickle

import control
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from truth import HE1, planted, rescaled

import sofdesign as sof
from sofdesign._base import Deadline
from sofdesign.goals.request import request
from sofdesign.plant.scaling import natural_units, pass_band
from sofdesign.search.scales import rates

GOOD = {"A": np.eye(2), "B": np.ones((2, 1)), "C": np.ones((1, 2))}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A must be square"),
        ({"B": np.ones((3, 1))}, "B must have one row for each state"),
        ({"C": np.ones((1, 3))}, "C must have one column for each state"),
        ({"D": np.ones((2, 1))}, "D must have one row for each measurement"),
        ({"A": [[np.nan, 0], [0, 1]]}, "A contains NaN"),
        ({"B": [[np.inf], [0]]}, "B contains inf"),
        ({"A": scipy.sparse.csr_array([[np.nan, 0], [0, 1]])}, "A contains NaN"),
        ({"C": [[1j, 0]]}, "C has complex entries"),
        ({"B": np.zeros((2, 0))}, "B must be a matrix and not empty"),
        ({"A": []}, "A must be a matrix and not empty"),
        ({"A": [[1, 2], [3]]}, "A has rows of different lengths"),
        ({"A": np.ones((2, 2, 2))}, "A must be a matrix"),
        ({"B": "text"}, "B must hold real numbers"),
        ({"C": None}, "C must be a matrix"),
        ({"D12": [[1.0]]}, "D12 is given without C1"),
        ({"dt": -1}, "dt must be"),
        ({"dt": np.nan}, "dt must be"),
    ],
)
def test_bad_input_names_the_argument(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sof.Plant(**GOOD | change)


def test_flat_vectors_numbers_and_small_integers_are_read_as_floats():
    plant = sof.Plant(np.eye(2, dtype=np.uint8), [0, 1], [1, 0], 0)
    assert (plant.B.shape, plant.C.shape, plant.D.shape) == ((2, 1), (1, 2), (1, 1))
    assert (-plant.A)[0, 0] == -1
    assert sof.Plant(1, [1, 2], [3, 4]).D.shape == (2, 2)


def test_plant_keeps_its_own_copy_and_pickles():
    A = np.eye(2)
    plant = sof.Plant(A, [0, 1], [1, 0], name="copy")
    A[0, 0] = 7
    assert pickle.loads(pickle.dumps(plant)).A[0, 0] == 1


def test_partition_follows_hinfsyn_and_keeps_names():
    D = np.arange(6.0).reshape(3, 2)
    system = control.ss(-np.eye(2), np.eye(2), np.ones((3, 2)), D, 0.1, inputs=["gust", "flap"], outputs=list("abc"))
    plant = sof.Plant.from_system(system, nmeas=1, ncon=1)
    assert np.array_equal(np.block([[plant.D11, plant.D12], [plant.D21, plant.D]]), D)
    assert (plant.dt, plant.labels("u"), plant.labels("z")) == (0.1, ["flap"], ["a", "b"])
    with pytest.raises(ValueError, match="nmeas"):
        sof.Plant.from_system(system, nmeas=4)


def response(plant, s):
    return plant.C @ np.linalg.solve(s * np.eye(plant.nx) - plant.A, plant.B) + plant.D


@given(st.integers(0, 1000))
def test_transfer_matrix_is_realised_at_its_true_order(seed):
    plant = planted(seed, n=4, nu=2, ny=3, feedthrough=True)
    entries = [
        [control.ss2tf(plant.A, plant.B[:, [j]], plant.C[[i]], plant.D[i, j]) for j in range(2)] for i in range(3)
    ]
    system = control.tf(*([[getattr(e, part)[0][0] for e in row] for row in entries] for part in ("num", "den")))
    realised = sof.Plant.from_system(system)
    assert realised.nx == 4
    np.testing.assert_allclose(response(realised, 0.3 + 2j), response(plant, 0.3 + 2j), rtol=1e-6, atol=1e-8)


def test_repeated_integrators_are_not_copied():
    system = control.tf([[[1], [2]], [[1, 1], [2, 2]]], [[[1, 0, 0]] * 2] * 2)
    plant = sof.Plant.from_system(system)
    assert plant.nx == 2
    np.testing.assert_allclose(response(plant, 1j), system(1j), atol=1e-12)


@pytest.mark.parametrize(
    "system",
    [control.tf([1, -1], [1, 1, -2]), control.tf([[[1, -1], [1]]], [[[1, 1, -2], [1, 3]]])],
    ids=["siso", "mimo"],
)
def test_cancelled_unstable_mode_is_kept(system):
    assert np.linalg.eigvals(sof.Plant.from_system(system).A).real.max() == pytest.approx(1)
    assert not sof.stabilize(system, starts=2).success


def test_improper_and_constant_systems_are_refused():
    with pytest.raises(ValueError, match="improper"):
        sof.Plant.from_system(control.tf([1, 0, 0], [1, 1]))
    with pytest.raises(ValueError, match="at least one state"):
        sof.Plant.from_system(control.tf(2, 1))


@given(st.integers(0, 1000))
def test_scaled_plant_does_not_depend_on_the_units(seed):
    def scaled(plant):
        units = natural_units(
            plant.A, plant.B, plant.C, False, rates(request(None, sof.Poles(plant), None, 0.0), Deadline(np.inf))[0]
        )
        x = units.states
        gains = units.controls[:, None] / units.measurements
        return plant.A * x / x[:, None] / units.rate, plant.B @ gains @ plant.C * x / x[:, None] / units.rate

    for ours, theirs in zip(scaled(HE1), scaled(rescaled(HE1, np.random.default_rng(seed))[0]), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("roots", [[1, -2, -3], [1, -2, -3, -4]])
@pytest.mark.parametrize("dt", [1e-2, 1e-3])
def test_fast_sampled_transfer_matrix_keeps_every_mode(roots, dt):
    entries = [control.tf(1, np.poly(poles)).sample(dt) for poles in ([-1], roots)]
    plant = sof.Plant.from_system(control.tf([[e.num[0][0] for e in entries]], [[e.den[0][0] for e in entries]], dt))
    assert np.sort(np.log(np.linalg.eigvals(plant.A).real) / dt) == pytest.approx(np.sort([-1, *roots]), rel=1e-3)
    assert sof.stabilize(plant, order=3, time_limit=1).status != "infeasible"


@pytest.mark.parametrize("weight", [1e-7, 1e-9, 1e-13])
def test_a_faint_entry_keeps_its_modes(weight):
    plant = sof.Plant.from_system(control.tf([[[1], [weight]]], [[[1, 0], [1, 0, 0]]]))
    assert plant.nx == 2
    np.testing.assert_allclose(response(plant, 1j), [[-1j, -weight]], rtol=1e-6)


def test_gain_unit_of_a_long_diffusion_chain_comes_from_its_pass_band():
    n = 100
    A = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    B, C = np.eye(n)[:, :1], np.eye(n)[-1:]
    units = natural_units(A, B, C, False, pass_band(A, B, C, False, 1.0))
    assert 0.1 < (units.controls / units.measurements * (C @ np.linalg.solve(-A, B))).item() < 100
