import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import truth
from truth import planted

import sofdesign as sof

METHODS = pytest.mark.parametrize("method", ["lifting", "direct", "auto"])
DOMAINS = pytest.mark.parametrize("dt", [0, 0.1])
# dx/dt = x + w + u and z = (x, u). With u = -k x the norms are known in closed form.
SCALAR = sof.Plant(1, 1, 1, B1=1, C1=[[1], [0]], D12=[[0], [1]])


@METHODS
@DOMAINS
def test_state_feedback_reaches_the_riccati_optimum(method, dt):
    plant, Q, R = planted(2, 3, dt=dt), np.diag([1.0, 2, 3]), np.array([[2.0, 1], [1, 1]])
    P = (scipy.linalg.solve_discrete_are if dt else scipy.linalg.solve_continuous_are)(plant.A, plant.B, Q, R)
    design = sof.minimize_h2(sof.Plant(plant.A, plant.B, np.eye(3), dt=dt), Q=Q, R=R, method=method, starts=2)
    assert design.value == pytest.approx(np.sqrt(P.trace()), rel=3e-3)


@pytest.mark.parametrize("method", ["lifting", "direct"])
@DOMAINS
@pytest.mark.parametrize("norm", ["h2", "hinf"])
@pytest.mark.parametrize("feedthrough", [False, True])
def test_one_free_gain_reaches_the_optimum_of_a_scan(method, dt, norm, feedthrough):
    noisy = bool(dt) or norm == "hinf"
    plant = planted(7, 3, 1, 2, dt, K=[[0.7, 0.4]], feedthrough=feedthrough, noisy=noisy)

    def value(k):
        K = np.array([[k, 0.4]])
        return getattr(truth, norm)(plant, K) if truth.is_stable(plant, K) else 1e9

    grid = np.linspace(-2, 2, 81)
    near = grid[np.argmin([value(k) for k in grid])]
    best = scipy.optimize.minimize_scalar(value, bounds=(max(near - 0.05, -2), min(near + 0.05, 2))).fun
    design = getattr(sof, f"minimize_{norm}")(plant, structure=[np.nan, 0.4], gain_bound=2, method=method, starts=3)
    assert design.value == pytest.approx(value(design.K[0, 0]), rel=1e-6)
    assert design.value == pytest.approx(best, rel=3e-3)


@METHODS
def test_abscissa_optimum_is_critical_damping(method):
    design = sof.minimize_abscissa(([[0, 1], [-1, 0]], [0, 1], [0, 1]), method=method, starts=2)
    assert design.value == pytest.approx(-1, abs=0.02)


@METHODS
def test_spectral_radius_approaches_deadbeat(method):
    design = sof.minimize_abscissa(sof.Plant([[1, 1], [0, 1]], [0.5, 1], np.eye(2), dt=1), method=method, starts=2)
    assert design.value < 0.05


@METHODS
def test_hard_bound_on_another_norm(method):
    # The H2 optimum k = 1 + sqrt 2 has an H-infinity norm of 1.85; a bound of 1.5 is met from the root below on.
    k = scipy.optimize.brentq(lambda k: np.hypot(1, k) / (k - 1) - 1.5, 2, 10)
    design = sof.synthesize(sof.H2(SCALAR), [sof.Hinf(SCALAR) <= 1.5], method=method, starts=2)
    assert truth.hinf(SCALAR, design.K) <= 1.5
    assert design.value == pytest.approx(np.sqrt((1 + k**2) / (2 * (k - 1))), rel=2e-3)


@METHODS
def test_worst_weighted_channel_and_a_pole_region(method):
    # The two channels are 4 / (k - 1) and k / (k - 1): equal at k = 4, and both falling.
    goals = [4 * sof.Hinf(SCALAR, outputs=0), sof.Hinf(SCALAR, outputs="z[1]")]
    design = sof.synthesize(goals, sof.Poles(SCALAR, sof.Region(max_frequency=2)), method=method, starts=2)
    assert design.K.item() == pytest.approx(-3, rel=3e-3)
    assert design.value == pytest.approx(2, rel=3e-3)


@METHODS
def test_gain_penalty_and_stability_radius(method):
    design = sof.synthesize(sof.StabilityRadius(SCALAR), gain_penalty=0.25, method=method, starts=2)
    assert design.value == pytest.approx(1 / 2 + 0.25 * 3, rel=2e-3)  # 1 / (k - 1) + k / 4 is least at k = 3
    design = sof.synthesize(sof.GainNorm(), sof.StabilityRadius(SCALAR) >= 4, method=method, starts=2)
    assert design.K.item() == pytest.approx(-5, rel=3e-3)


def test_unmet_bound_is_not_found_and_named():
    design = sof.synthesize(sof.H2(SCALAR), sof.Hinf(SCALAR) <= 0.5, gain_bound=10, starts=2)
    assert design.status == "not_found"
    assert design.best_attempt.item() == pytest.approx(-10, rel=1e-3)
    assert "breaks Hinf(plant) <= 0.5, with 1.11" in design.message


def test_full_order_controller_reaches_the_lqg_optimum_from_a_static_seed():
    plant = sof.Plant(
        [[0, 1], [-2, -0.1]], [0, 1], [1, 0], B1=[[0, 0], [1, 0]], C1=[[1, 0], [0, 0]], D12=[0, 1], D21=[0, 1]
    )
    D = np.block([[plant.D11, plant.D12], [plant.D21, plant.D]])
    whole = control.ss(plant.A, np.hstack((plant.B1, plant.B)), np.vstack((plant.C1, plant.C)), D)
    optimum = control.system_norm(whole.lft(control.h2syn(whole, 1, 1)), 2)
    design = sof.minimize_h2(plant, order=2, initial=sof.stabilize(plant))
    assert design.K[2, 2] == 0
    assert design.value == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("method", ["lifting", "direct"])
@pytest.mark.parametrize("D", [None, [[0.1], [0.2]]])
def test_h2_cancels_a_feedthrough_within_the_bound(method, D):
    plant = sof.Plant(-np.eye(2), [1, 2], np.eye(2), D, B1=[1, 1], C1=[1, 3], D11=1, D12=1, D21=[1, 2])
    design = sof.minimize_h2(plant, gain_bound=0.5, method=method, starts=2)
    assert abs(truth.closed(plant, design.K).D.item()) < 1e-12
    assert np.abs(design.K).max() <= 0.5
    assert design.value == pytest.approx(truth.h2(plant, design.K))


def test_h2_failure_blames_the_feedthrough_condition():
    design = sof.minimize_h2(SCALAR._replace(D21=1))  # sensor noise would reach z through any nonzero gain
    assert design.status == "not_found"
    assert "leaves 0 of the 1 gains free" in design.message


def test_optimum_at_infinite_gain_gives_a_moderate_gain_and_says_so():
    design = sof.minimize_hinf(SCALAR)  # sqrt(1 + k^2) / (k - 1) falls towards 1
    assert design.value < 1.003
    assert abs(design.K.item()) < 1e4
    assert "gain_bound" in design.message


def test_bad_goals_name_the_cause_and_the_remedy():
    with pytest.raises(ValueError, match=r"needs a performance channel.*B1 and C1"):
        sof.minimize_hinf(truth.DOUBLE_INTEGRATOR)
    with pytest.raises(ValueError, match=r"feedthrough.*H-infinity"):
        sof.minimize_h2(sof.Plant(-1, 1, 1, B1=1, C1=1, D11=1))
    with pytest.raises(ValueError, match="R must be symmetric and positive semidefinite"):
        sof.minimize_h2(SCALAR, R=-1)
    with pytest.raises(ValueError, match="outputs has 2"):
        sof.Hinf(SCALAR, outputs=2)
    with pytest.raises(TypeError, match="constraints go in subject_to"):
        sof.synthesize(sof.Hinf(SCALAR) <= 1)
    with pytest.raises(TypeError, match="bounds such as"):
        sof.synthesize(subject_to=sof.Hinf(SCALAR))
    with pytest.raises(ValueError, match="weight must be a positive"):
        -1 * sof.Hinf(SCALAR)


@pytest.mark.parametrize(("name", "published"), [("AC8", 2.005), ("HE1", 0.154), ("REA2", 1.149)])
def test_published_static_hinf_norms(compleib, name, published):
    """The figures are from Gumussoy, Millstone and Overton (2008) and Guo et al. (2023)."""
    plant = compleib.load(name)
    design = sof.minimize_hinf(plant)
    assert design.value == pytest.approx(truth.hinf(plant, design.K), rel=1e-5)
    assert design.value < 1.01 * published
