"""Claims that must hold on any problem with a planted feasible point."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from qmi_examples import planted, rescaled

from sofdesign.solver import solve

quick = settings(derandomize=True, deadline=None, max_examples=25, database=None)
problems = st.builds(
    planted,
    seed=st.integers(0, 10**6),
    d=st.integers(0, 4),
    box=st.sampled_from([1.0, 3.0]),
    curvature=st.sampled_from(["linear", "convex", "indefinite"]),
    conic=st.booleans(),
)


@quick
@given(problems, st.sampled_from(["lifting", "malm"]))
def test_claims_are_true(case, method):
    problem, witness = case
    solution = solve(problem, method=method)
    assert solution.status in ("solved", "not_found")
    assert solution.lower_bound <= problem.objective(witness)
    assert solution.objective == problem.objective(solution.x)
    if solution.success:
        assert min(np.linalg.eigvalsh(block(solution.x))[0] for block in problem.blocks) >= -1e-6
        assert solution.violation <= 1e-6


@quick
@given(problems, st.sampled_from(["lifting", "malm"]))
def test_a_feasible_start_is_never_made_worse(case, method):
    problem, witness = case
    first = solve(problem, x0=witness)
    assert first.success and first.objective <= problem.objective(witness)
    assert solve(problem, x0=first.x, method=method).objective <= first.objective


@quick
@given(problems, st.lists(st.integers(-4, 4), min_size=6, max_size=6))
def test_the_bound_does_not_depend_on_units(case, exponents):
    *units, cost, rows = 10.0 ** np.array(exponents)
    plain, scaled = solve(case[0]), solve(rescaled(case[0], np.array(units), cost, rows))
    assert abs(scaled.lower_bound / cost - plain.lower_bound) <= 1e-4 * (1 + abs(plain.lower_bound))
