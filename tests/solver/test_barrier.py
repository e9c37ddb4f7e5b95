"""The barrier method that finishes a crawling run."""

import numpy as np
import pytest
from qmi_examples import convex_optimum, factored, planted

from sofdesign._base import Deadline
from sofdesign.solver.barrier import _derivatives, barrier_path


@pytest.mark.parametrize("seed", range(3))
def test_a_convex_problem_ends_at_its_optimum(seed):
    problem, start = planted(seed, d=0, curvature="convex")
    x = barrier_path(problem, start, 1.0, Deadline(60))
    assert problem.violation(x) <= 1e-9
    assert problem.objective(x) == pytest.approx(convex_optimum(problem), abs=1e-5)
    assert barrier_path(problem, start + 100, 1.0, Deadline(60)) is None


def test_derivatives_match_differences():
    block, x, step = factored(0).blocks[0], np.array([0.3, -0.2, 0.5]), np.array([0.1, 0.4, -0.7])
    dual = np.eye(3) + 0.2
    for form in (block, block.expanded()):
        slopes, curvature = _derivatives(form, x, dual)
        np.testing.assert_allclose(2 * np.tensordot(step, slopes, 1), block(x + step) - block(x - step))
        second = block(x + step) + block(x - step) - 2 * block(x)
        assert step @ curvature @ step == pytest.approx(np.vdot(dual, second))
