import control
import flint
import numpy as np
import pytest
from truth import is_stable, planted

import sofdesign as sof


def test_seed_decides_the_result_and_workers_do_not():
    plant = planted(1, 5)
    gains = [sof.minimize_hinf(plant, starts=6, seed=4, n_jobs=n_jobs).K for n_jobs in (1, 1, 2)]
    assert np.array_equal(gains[0], gains[1])
    assert np.array_equal(gains[0], gains[2])


def test_callback_can_stop_and_interrupt_keeps_the_best_gain():
    plant = planted(1, 5)
    assert "1 start," in sof.minimize_h2(plant, callback=lambda step: True).message

    def interrupt(step):
        raise KeyboardInterrupt

    design = sof.minimize_h2(plant, callback=interrupt)
    assert is_stable(plant, design.K)
    assert "interrupted" in design.message


def test_a_good_initial_gain_is_returned_as_such():
    design = sof.stabilize(([[1.0]], [[1.0]], [[1.0]]), initial=[[-3.0]])
    assert (design.K.item(), design.method) == (pytest.approx(-3), "initial")


@pytest.mark.parametrize("seed", range(3))
def test_with_as_many_gains_as_poles_they_are_placed_far_out_and_the_abscissa_is_true(seed):
    plant = planted(seed, 5, 2, 3)
    design = sof.minimize_abscissa(plant)
    with flint.ctx.workprec(300):
        A, B, K, C = (flint.acb_mat(M.tolist()) for M in (plant.A, plant.B, design.K, plant.C))
        truth = max(float(pole.real.mid()) for pole in (A + B * K * C).eig(algorithm="approx"))
    assert design.value == pytest.approx(truth, rel=1e-4)
    assert design.value < -5 * np.abs(np.linalg.eigvals(plant.A)).max() and "infinite gain" in design.message


def test_a_start_that_just_misses_a_limit_is_repaired_where_it_is():
    process = sof.Process(control.tf(1, [1, 3, 3, 1]), delay=1)
    goal = sof.LoadSensitivity(process, weight=control.tf(1, [1, 0]))
    near = sof.synthesize(goal, sof.Sensitivity(process) <= 1.4 * 1.001, structure="pi")
    design = sof.synthesize(goal, sof.Sensitivity(process) <= 1.4, structure="pi", initial=near, starts=1)
    assert sof.verify(design).Ms == pytest.approx(1.4, rel=1e-4)
    assert near.value < design.value < 1.01 * near.value
