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
