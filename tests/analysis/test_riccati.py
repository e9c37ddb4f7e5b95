import control
import numpy as np
import pytest
import truth

from sofdesign._base import Deadline
from sofdesign.analysis.riccati import around, h2_controller, hinf_controller
from sofdesign.plant.loop import Loop
from sofdesign.proofs.bounds import hinf_bound


@pytest.mark.parametrize("seed", range(3))
def test_lqg_matches_slycot(seed):
    plant = truth.planted(seed, 3, 2, 1, noisy=True)
    loop = Loop.of(plant)
    system = loop.system()
    whole = control.ss(system[:3, :3], system[:3, 3:], system[3:, :3], system[3:, 3:])
    expected = control.system_norm(whole.lft(control.h2syn(whole, 1, 2)), 2)
    assert truth.h2(plant, h2_controller(loop)) == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_no_small_change_improves_the_discrete_h2_controller(seed):
    plant = truth.planted(seed, 3, 2, 1, dt=1, noisy=True)._replace(D11=np.ones((3, 2)))
    K = h2_controller(Loop.of(plant))
    changes = 1e-5 * np.random.default_rng(seed).standard_normal((10, *K.shape))
    assert min(truth.h2(plant, K + change) for change in changes) >= truth.h2(plant, K) * (1 - 1e-12)


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("seed", range(4))
def test_central_controller_meets_the_lower_bound(seed, dt):
    plant = truth.planted(seed, 3, 1, 1, dt, noisy=True, feedthrough=True)._replace(D11=0.3 * np.ones((3, 2)))
    loop = Loop.of(plant)
    K = around(hinf_controller(loop._replace(D=None), 1e-3, Deadline(60)), loop.D)
    norm = truth.hinf(plant, K)
    assert truth.is_stable(plant, K)
    assert 0.97 * norm < hinf_bound(loop, norm, Deadline(60)) <= norm
