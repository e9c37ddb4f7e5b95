import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from sofdesign.goals.measure import Branches
from sofdesign.search.bfgs import Probe, bfgs


@given(st.integers(0, 10_000))
def test_the_largest_of_several_quadratics_is_minimised_in_few_steps(seed):
    rng = np.random.default_rng(seed)
    centres, weights = rng.standard_normal((6, 4)), rng.uniform(0.5, 5, (6, 4))

    def values(x):
        return (weights * (x - centres) ** 2).sum(axis=1)

    def objective(x, ceiling):
        found = Branches(values(x), 2 * weights * (x - centres), np.arange(6.0), values(x).max())
        return Probe(found, lambda: found)

    path = [
        at.branches.top for at in bfgs(objective, np.full(4, 3.0), np.eye(4), lambda value: 1e-6 * value, lambda: False)
    ]
    below = {"type": "ineq", "fun": lambda v: v[4] - values(v[:4])}
    best = scipy.optimize.minimize(lambda v: v[4], np.r_[np.zeros(4), 100], constraints=below, tol=1e-10).fun
    assert path[-1] == pytest.approx(best, rel=1e-5)
    assert len(path) < 30


@given(st.integers(0, 10_000), st.sampled_from([1e-3, 1.0, 1e3]))
def test_limits_are_met_from_outside_whatever_the_first_penalty(seed, penalty):
    rng = np.random.default_rng(seed)
    aim, centres = 3 * rng.standard_normal(4), 0.4 * rng.uniform(-1, 1, (3, 4))

    def misses(x):
        return ((x - centres) ** 2).sum(axis=1) - 1

    def objective(x, ceiling):
        limits = Branches(misses(x), 2 * (x - centres), np.arange(3.0), misses(x).max())
        found = Branches.joined([Branches.single(1 + (x - aim) @ (x - aim), 2 * (x - aim))], [limits])
        return Probe(found, lambda: found)

    *path, last = bfgs(objective, np.full(4, 3.0), np.eye(4), lambda value: 1e-5 * value, lambda: False, penalty)
    inside = {"type": "ineq", "fun": lambda x: -misses(x)}
    best = scipy.optimize.minimize(lambda x: 1 + (x - aim) @ (x - aim), np.zeros(4), constraints=inside, tol=1e-10).fun
    assert last.branches.top == pytest.approx(best, rel=1e-4) and last.branches.miss < 1e-5
    assert len(path) < 30
