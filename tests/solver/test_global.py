"""solve_global: what its bracket claims must be true."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qmi_examples import block, factored, known, planted, rescaled, symmetric

from sofdesign._base import Deadline
from sofdesign.solver import ConicConstraint, MatrixInequality, QMIProblem, solve, solve_global
from sofdesign.solver.products import product_graph, smallest_cover


def closed(solution, gap=1e-4):
    return solution.success and 0 <= solution.objective - solution.lower_bound <= gap * max(1, abs(solution.objective))


@pytest.mark.parametrize("name", ["three minima", "bounded gain", "two regions", "two minima"])
@pytest.mark.parametrize("unit", [1.0, 1e3])
def test_known_optima_are_bracketed(name, unit):
    problem, optimum = known(name)
    solution = solve_global(rescaled(problem, unit ** np.resize([1.0, -1.0], len(problem.q))))
    assert closed(solution) and solution.violation <= 1e-6
    assert solution.lower_bound - 1e-6 <= optimum <= solution.objective + 1e-5


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.integers(0, 10**6), st.integers(1, 3), st.booleans(), st.booleans())
def test_the_bracket_holds_the_optimum_of_a_dense_grid(seed, m, bilinear, curved):
    rng = np.random.default_rng(seed)
    constant, linear, quadratic = symmetric(rng, m), symmetric(rng, 2, m), symmetric(rng, 2, 2, m)
    if bilinear:
        quadratic[[0, 1], [0, 1]] = 0
    q, Q = rng.standard_normal(2), curved * symmetric(rng, 2)
    lower, upper = rng.uniform(-2, -0.5, 2), rng.uniform(0.5, 2, 2)
    solution = solve_global(QMIProblem(q, [MatrixInequality(constant, linear, quadratic)], Q, lower, upper))
    grid = np.stack(np.meshgrid(*np.linspace(lower, upper, 151).T), axis=-1).reshape(-1, 2)
    matrices = constant + np.tensordot(grid, linear, 1) + np.tensordot(grid[:, None] * grid[:, :, None], quadratic, 2)
    feasible = grid[np.linalg.eigvalsh(matrices)[:, 0] >= 0]
    if solution.status == "infeasible":
        assert not len(feasible)
        return
    best = (feasible @ q + np.sum(feasible @ Q * feasible, axis=1)).min(initial=np.inf)
    assert closed(solution) and solution.violation <= 1e-6
    assert solution.lower_bound <= best


@pytest.mark.parametrize("seed", range(4))
def test_conic_constraints_and_factored_blocks(seed):
    for problem in (planted(seed, curvature=["linear", "convex", "indefinite"][seed % 3])[0], factored(seed)):
        solution, local = solve_global(problem), solve(problem)
        assert closed(solution) and solution.lower_bound <= local.objective + 1e-6


def test_branching_proves_what_the_relaxation_cannot():
    outside = [block(lambda x, y: x * x - 1, 2), block(lambda x, y: y * y - 1, 2), block(lambda x, y: 0.5 - x * y, 2)]
    problem = QMIProblem([0, 0], [*outside, block(lambda x, y: 0.5 + x * y, 2)], lower=-2, upper=2)
    assert solve(problem).status == "not_found"
    solution = solve_global(problem)
    assert solution.status == "infeasible" and solution.lower_bound is None


def test_a_solver_status_alone_prunes_nothing(monkeypatch):
    monkeypatch.setattr("sofdesign.solver.branching.tightening.proves_infeasible", lambda *_: False)
    monkeypatch.setattr("sofdesign.solver.branching.tightening.lower_bound", lambda *_: refused.append(None))
    monkeypatch.setattr(Deadline, "expired", property(lambda _: len(refused) >= 100))
    (problem, optimum), refused = known("three minima"), []
    solution = solve_global(problem)
    assert len(refused) >= 100 and (solution.lower_bound is None or solution.lower_bound < optimum - 0.01)


@pytest.mark.parametrize("time_limit", [1e-9, 0.3])
def test_the_time_limit_leaves_a_true_bracket(time_limit):
    problem, witness = planted(0, n=14, d=14, conic=False)
    solution = solve_global(problem, gap=1e-12, time_limit=time_limit)
    assert solution.status == "time_limit"
    assert solution.lower_bound is None or solution.lower_bound <= problem.objective(witness)


def test_the_cover_is_smallest_and_prefers_bounded_variables():
    graph = product_graph(QMIProblem([0, 0, 0], [block(lambda a, b, c: a * b + b * c, 3)]))
    assert smallest_cover(graph, np.array([True, True, True]), Deadline(60)).tolist() == [False, True, False]
    assert smallest_cover(graph, np.array([True, False, True]), Deadline(60)).tolist() == [True, False, True]


def test_an_unbounded_branching_variable_is_named():
    problem = QMIProblem([0, 1], [block(lambda x, y: y * y - 1, 2)], lower=[0, 0], upper=[1, np.inf])
    with pytest.raises(ValueError, match=r"branch on x\[1\],"):
        solve_global(problem)
    problem = QMIProblem(problem.q, problem.blocks, lower=0, constraints=[ConicConstraint([-1, -1], -3, "nonnegative")])
    assert solve_global(problem).objective == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("gap", [0, -1, np.nan, np.inf, "small", True])
def test_a_bad_gap_is_named(gap):
    with pytest.raises((TypeError, ValueError), match="gap"):
        solve_global(known("two minima")[0], gap=gap)
