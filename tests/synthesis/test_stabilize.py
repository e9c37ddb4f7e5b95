import pickle

import control
import numpy as np
import pytest
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import DOUBLE_INTEGRATOR, HE1, is_stable, planted

import sofdesign as sof
from sofdesign.search import direct
from sofdesign.solver import solve

PAPER_ABSCISSA = -0.0712  # of the gain in Example 1 of Liu, Yang and Yu (2020)
METHODS = pytest.mark.parametrize("method", ["lifting", "direct"])


@pytest.mark.parametrize("formulation", ["hermite", "lyapunov"])
def test_he1_by_lifting_alone(formulation, monkeypatch):
    monkeypatch.delattr(direct, "bfgs")
    design = sof.stabilize(HE1, method="lifting", formulation=formulation, gain_bound=50, initial=np.zeros((2, 1)))
    assert (design.status, design.method) == ("solved", "lifting")
    assert truth.poles(HE1, design.K).real.max() == pytest.approx(design.abscissa)
    assert design.abscissa < PAPER_ABSCISSA
    assert np.abs(design.K).max() < 20


@METHODS
@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_planted_plants_in_any_units(method, seed):
    plant, time = truth.rescaled(planted(seed, 5, 2, 3), np.random.default_rng(seed))
    design = sof.stabilize(plant, method=method)
    assert np.linalg.eigvals(plant.A + plant.B @ design.K @ plant.C).real.max() < -0.03 * time


@METHODS
@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("feedthrough", [False, True])
def test_structure_and_bound_apply_to_the_users_gain(method, dt, feedthrough):
    plant = planted(3, 4, dt=dt, K=[[0.9, 0.25], [0, -0.8]], feedthrough=feedthrough)
    assert not is_stable(plant, np.array([[0, 0.25], [0, 0]]))
    design = sof.stabilize(plant, structure=[[np.nan, 0.25], [0, np.nan]], gain_bound=1, method=method)
    assert is_stable(plant, design.K)
    assert (design.K[0, 1], design.K[1, 0]) == (0.25, 0)
    assert np.abs(design.K).max() <= 1


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("gain_bound", [None, 5])
def test_hermite_with_feedthrough_and_two_plants(dt, gain_bound):
    plants = [planted(n + 2, n, 1, 2, dt, K=[[1.5, -2]], feedthrough=True) for n in (2, 3)]
    design = sof.stabilize(plants, method="lifting", formulation="hermite", gain_bound=gain_bound)
    assert all(is_stable(plant, design.K) for plant in plants)
    assert len(design.poles) == 5


@METHODS
@pytest.mark.parametrize("dt", [0, 0.1])
def test_region(method, dt):
    system = control.ss([[0, 1, 0], [0, 0, 1], [1, -4, 0]], [[0], [0], [1]], np.eye(3), 0)
    system = system.sample(dt) if dt else system
    design = sof.stabilize(system, region=sof.Region(1, 0.8, 4), method=method)
    poles = np.linalg.eigvals(system.A + system.B @ design.K).astype(complex)
    poles = np.log(poles) / dt if dt else poles
    assert poles.real.max() <= -1
    assert (-poles.real / np.abs(poles)).min() >= 0.8
    assert np.abs(poles).max() <= 4


@METHODS
@pytest.mark.parametrize("dt", [0, 0.01])
def test_double_integrator_needs_one_controller_state(method, dt):
    system = control.ss(DOUBLE_INTEGRATOR.A, DOUBLE_INTEGRATOR.B, DOUBLE_INTEGRATOR.C, 0)
    system = system.sample(dt) if dt else system
    design = sof.synthesize(subject_to=[sof.Poles(system), sof.StableController()], order=1, method=method)
    assert is_stable(sof.Plant.from_system(system), design.K)
    assert abs(design.K[0, 0]) < 1 if dt else design.K[0, 0] < 0


@METHODS
@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize(("nu", "ny"), [(1, 1), (2, 2), (1, 2), (2, 1)])
def test_pid_gains_describe_the_controller(method, dt, nu, ny):
    plant = planted(5, 3, nu, ny, dt)
    design = sof.stabilize(plant, structure=sof.PID(Tf=0.1), method=method)
    assert is_stable(plant, design.K)
    z, pid = 0.3 + 0.8j, design.pid
    integral, s = (dt / (z - 1), (z - 1) / (z * dt)) if dt else (1 / z, z)
    expected = pid.Kp + pid.Ki * integral + pid.Kd * s / (0.1 * s + 1)
    np.testing.assert_allclose(design.controller(z, squeeze=False), expected, rtol=1e-9)


def test_pi_controller_has_one_state_and_obeys_its_bound():
    design = sof.stabilize(control.tf(1, [1, -1]), structure=sof.PID(Kd=0), gain_bound=2)
    assert design.K.shape == (2, 2)
    assert -2 <= design.pid.Kp.item() < -1
    assert -2 <= design.pid.Ki.item() < 0
    assert design.pid.Kd.item() == 0


def test_failure_is_a_status_with_the_nearest_miss():
    design = sof.stabilize(planted(0, 6, 3, 3), region=sof.Region(decay=1e3), gain_bound=1e3, time_limit=1e-3)
    assert (design.status, design.success, design.K, design.controller) == ("not_found", False, None, None)
    assert design.best_attempt.shape == (3, 3)
    assert "time limit" in design.message


def test_design_is_picklable_named_and_silent(capsys):
    system = control.ss(HE1.A, HE1.B, HE1.C, 0, inputs=["collective", "cyclic"], outputs=["climb"])
    design = pickle.loads(pickle.dumps(sof.stabilize(system)))
    assert (design.controller.input_labels, design.controller.output_labels) == (["climb"], ["collective", "cyclic"])
    np.testing.assert_allclose(np.sort_complex(design.closed_loop.poles()), np.sort_complex(design.poles))
    assert repr(float(design.K[0, 0])) in repr(design)
    assert np.array_equal(design.history[-1].K, design.K)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("formulation", ["hermite", "lyapunov"])
def test_users_can_solve_a_formulation_themselves(formulation):
    plant = sof.Plant([[0, 1], [1, -1]], [0, 1], [1, 0])
    posed = sof.formulate(plant, formulation, gain_bound=5)
    assert posed.gain(posed.x0).item() == 0
    solution = solve(posed.problem, posed.x0)
    assert solution.success
    assert -5 <= posed.gain(solution.x).item() < -1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"structure": np.zeros((1, 2))}, r"structure must have the shape of K, \(2, 1\)"),
        ({"structure": np.zeros((2, 1))}, "no free entry"),
        ({"structure": [[True], [False]]}, "boolean mask"),
        ({"structure": [[9], [np.nan]], "gain_bound": 1}, "beyond gain_bound"),
        ({"gain_bound": -1}, "gain_bound must be positive"),
        ({"gain_bound": np.nan}, "gain_bound contains NaN"),
        ({"initial": np.zeros((3, 3))}, "initial must have the shape"),
        ({"order": -1}, "order"),
        ({"order": 1.5}, "order"),
        ({"order": 1, "structure": sof.PID()}, "order cannot be combined"),
        ({"order": 1, "formulation": "hermite"}, "one row or one column"),
        ({"method": "newton"}, "method must be one of"),
        ({"region": 0.5}, "region must be"),
        ({"time_limit": 0}, "time_limit"),
        ({"starts": 0}, "starts"),
        ({"seed": None}, "seed"),
        ({"gainbound": 1}, "gainbound"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sof.stabilize(HE1, **options)


def test_mismatched_plants_empty_regions_and_large_liftings_are_refused():
    with pytest.raises(ValueError, match="same signals"):
        sof.stabilize([HE1, DOUBLE_INTEGRATOR])
    with pytest.raises(ValueError, match="sample time"):
        sof.stabilize([planted(0), planted(0, dt=0.1)])
    with pytest.raises(ValueError, match="region is empty"):
        sof.Region(decay=2, max_frequency=1)
    with pytest.raises(sof.TooLargeError, match='use method="auto"'):
        sof.minimize_h2(planted(0, 201), method="lifting", time_limit=5)
    with pytest.raises(sof.TooLargeError, match="over 2 GB for 1600 free gains"):
        sof.stabilize(planted(0, 130, 40, 40), method="lifting")


@pytest.mark.parametrize("name", ["AC1", "AC18", "NN6", "PAS", "ROC7", "DIS5"])
def test_real_plants_by_lifting(compleib, name):
    plant = compleib.load(name)
    poles = np.linalg.eigvals(plant.A + plant.B @ sof.stabilize(plant, method="lifting").K @ plant.C)
    assert (np.abs(poles) - 1 if plant.dt else poles.real).max() < 0


@pytest.mark.parametrize("formulation", ["hermite", "lyapunov"])
@pytest.mark.parametrize("gain_bound", [5, 50, None])
def test_one_solve_of_a_formulation_stabilises_he1(formulation, gain_bound):
    posed = sof.formulate(HE1, formulation, gain_bound=gain_bound)
    solution = solve(posed.problem, method="auto" if formulation == "lyapunov" else "lifting")
    assert solution.success
    assert is_stable(HE1, posed.gain(solution.x))


def test_the_solvers_auto_method_is_lifting():
    solution = solve(sof.formulate(HE1, "lyapunov", gain_bound=50).problem, method="auto")
    assert solution.success and solution.method == "lifting"
