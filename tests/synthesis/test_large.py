import numpy as np
import pytest
import scipy.sparse
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

import sofdesign as sof
from sofdesign.goals.hinf import HinfNorm
from sofdesign.plant.loop import Loop


def rod(n=700, growth=12.0):
    """Heat in a rod with a source that makes its first mode unstable."""
    A = scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    x = np.linspace(0, 1, n)
    B, C = np.c_[np.abs(x - 0.3) < 0.1, np.abs(x - 0.8) < 0.05], np.array([np.abs(x - 0.35) < 0.05]) / n
    return sof.Plant(A + growth * scipy.sparse.eye_array(n), scipy.sparse.csr_array(B * 1.0), C)


def with_mode(plant, pole, coupling):
    """Append a resonance that the inputs and outputs touch only this much."""
    A = scipy.sparse.block_diag((plant.A, [[pole.real, pole.imag], [-pole.imag, pole.real]]))
    B = np.vstack((plant.B.toarray(), [[coupling, 0], [0, 0]]))
    return sof.Plant(A, B, np.hstack((plant.C, [[coupling, 0]])))


def abscissa(plant, K):
    dense = sof.Plant(*(M.toarray() if scipy.sparse.issparse(M) else M for M in (plant.A, plant.B, plant.C)), plant.D)
    poles = truth.poles(dense._replace(dt=plant.dt), K)
    return (np.abs(poles) if plant.dt else poles.real).max()


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "lifting"}, {"order": 1, "gain_bound": 500}, {"region": sof.Region(3, 0.5)}],
    ids=["plain", "lifting", "dynamic", "region"],
)
def test_sparse_plant_is_stabilised_and_stays_sparse(options):
    plant = rod()
    design = sof.stabilize(plant, **options)
    assert design.certificate.kind == "sparse"
    assert design.abscissa == pytest.approx(abscissa(plant, design.K), rel=1e-6)
    assert design.abscissa < -1
    assert scipy.sparse.issparse(design.plants[0].A)
    assert design.plot_poles().lines


def test_abscissa_of_a_discrete_plant_with_feedthrough():
    plant, step = rod(), 5e-7
    plant = sof.Plant(scipy.sparse.eye_array(700) + step * plant.A, step * plant.B, plant.C, [[1e-4, 0]], dt=step)
    design = sof.minimize_abscissa(plant, gain_bound=2000, starts=2)
    assert 1 - design.value == pytest.approx(1 - abscissa(plant, design.K), rel=1e-5)
    assert design.value < 1 - 5 * step


@settings(max_examples=15)
@given(st.floats(1, 7), st.floats(-7, -2), st.sampled_from([0, 1e-8]))
def test_check_finds_a_lightly_damped_mode_far_from_the_shift(log_frequency, log_damping, coupling):
    frequency, K = 10**log_frequency, [[-400], [0]]
    growth = frequency * 10**log_damping
    unstable = sof.verify(with_mode(rod(), complex(growth, frequency), coupling), K)
    assert not unstable.stable
    assert unstable.abscissa == pytest.approx(growth, rel=1e-2)
    assert sof.verify(with_mode(rod(), complex(-growth, frequency), coupling), K).stable


def test_a_mode_that_the_first_model_misses_is_learnt():
    plant = with_mode(rod(), 1e-3 + 3e5j, 0.01)
    design = sof.stabilize(plant)
    assert design.success
    assert abscissa(plant, design.K) < 0


def test_an_unconnected_unstable_mode_is_proved_fatal():
    design = sof.stabilize(with_mode(rod(), 1e-3 + 3e5j, 0))
    assert design.status == "infeasible"
    assert "0.001 +/- 300000j" in design.message


def test_requests_too_large_for_their_method_are_refused():
    plant = rod()
    with pytest.raises(sof.TooLargeError, match=r"limited to 16 signals.*pick fewer"):
        sof.minimize_hinf(plant._replace(B1=np.eye(plant.nx, 20), C1=plant.C))
    with pytest.raises(sof.TooLargeError, match="LQ is limited to 600"):
        sof.minimize_h2(plant, Q=1)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_modal_norm_of_a_larger_loop_matches_slycot(dt, seed):
    K = np.ones((2, 2))
    plant = truth.planted(seed, 50, dt=dt, K=K, margin=0.01, noisy=True)
    assert HinfNorm(Loop.of(plant)).quick_value(K) == pytest.approx(truth.hinf(plant, K), rel=1e-5)


def test_real_heat_flow(compleib):
    plant = compleib.load("HF2D9_M484")
    assert abscissa(plant, sof.stabilize(plant).K) < 0


@pytest.mark.parametrize("sign", [1, -1])
def test_twin_modes_on_either_side_of_the_boundary(sign):
    first = with_mode(rod(growth=0), complex(sign * 0.01, 1e5), 1e-9)
    twins = with_mode(first._replace(B=scipy.sparse.csr_array(first.B)), complex(-sign * 0.01, 1e5), 1e-9)
    assert sof.verify(twins, [[0], [0]]).abscissa == pytest.approx(0.01, rel=1e-3)


def test_transport_delay_is_checked():
    n = 800
    plant = sof.Plant(
        n * (scipy.sparse.eye_array(n, k=-1) - scipy.sparse.eye_array(n)), n * np.eye(n)[0], np.eye(n)[-1]
    )
    exact = n * (0.5 ** (1 / n) * np.cos(np.pi / n) - 1)  # from (1 + s / n)^n = -1 / 2
    assert sof.verify(plant, -0.5).abscissa == pytest.approx(exact)
