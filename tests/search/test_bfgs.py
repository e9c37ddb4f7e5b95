import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from sofdesign.goals.measure import Branches
from sofdesign.search.bfgs import bfgs


@given(st.integers(0, 10_000))
def test_the_largest_of_several_quadratics_is_minimised_in_few_steps(seed):
    rng = np.random.default_rng(seed)
    centres, weights = rng.standard_normal((6, 4)), rng.uniform(0.5, 5, (6, 4))

    def values(x):
        return (weights * (x - centres) ** 2).sum(axis=1)

    def objective(x, ceiling):
        return Branches(values(x), 2 * weights * (x - centres), np.arange(6.0), values(x).max())

    path = [
        at.branches.top for at in bfgs(objective, np.full(4, 3.0), np.eye(4), lambda value: 1e-6 * value, lambda: False)
    ]
    below = {"type": "ineq", "fun": lambda v: v[4] - values(v[:4])}
    best = scipy.optimize.minimize(lambda v: v[4], np.r_[np.zeros(4), 100], constraints=below, tol=1e-10).fun
    assert path[-1] == pytest.approx(best, rel=1e-5)
    assert len(path) < 30
