"""What a CVXPY user expects of any solver: duals, the usual keywords, and messages that name the cause."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import sofdesign.bmi  # noqa: F401

A = np.array([[0.0, 1, 0], [0, 0, 1], [2, -1, 0.5]])
B = np.array([[0.0], [0], [1]])


def duals(problem):
    return [np.array(dual.value) for constraint in problem.constraints for dual in constraint.dual_variables]


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("seed", range(3))
def test_duals_of_a_convex_problem_match_clarabel(seed, sense):
    rng = np.random.default_rng(seed)
    x, X, Y = cp.Variable(4, nonneg=True), cp.Variable((3, 3), symmetric=True), cp.Variable((2, 3))
    C = rng.standard_normal((3, 3))
    cost = cp.sum_squares(x - rng.uniform(-1, 3, 4)) + cp.sum_squares(X - C - C.T) + cp.sum_squares(Y - 3 * C[:2])
    constraints = [
        cp.sum(x) + X[0, 1] == 2,
        x <= 1.1,
        X >> 0.1 * np.eye(3),
        X[:2, :2] << np.eye(2),
        X[2:, 2:] << 2,
        cp.SOC(x[:3] + 0.5, Y, axis=0),
        cp.norm(x[2:]) <= 1,
        cp.constraints.NonNeg(Y[0] + 0.3),
    ]
    problem = cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), constraints)
    problem.solve(solver="CLARABEL")
    expected = duals(problem)
    problem.solve(method="bmi", warm_start=False)
    for ours, theirs in zip(duals(problem), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-2, rtol=1e-2)


def test_the_dual_of_the_lq_inequality_is_the_gramian():
    P, K = cp.Variable((3, 3), symmetric=True), cp.Variable((1, 3))
    inequality = (A + B @ K).T @ P + P @ (A + B @ K) + np.eye(3) + K.T @ K << 0
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [inequality, P >> 0])
    for _ in range(2):  # cold, and then from the answer
        assert problem.solve(method="bmi") == pytest.approx(
            scipy.linalg.solve_continuous_are(A, B, np.eye(3), 1).trace()
        )
        gramian = scipy.linalg.solve_continuous_lyapunov(A + B @ K.value, -np.eye(3))
        np.testing.assert_allclose(inequality.dual_value, gramian, atol=1e-2)
    assert problem.solver_stats.extra_stats["method"] == "lifting" and problem.solver_stats.num_iters > 0


@pytest.mark.parametrize("form", ["inequality", "equality", "cone"])
def test_a_dual_is_the_slope_of_the_optimum(form):
    x, y, level = cp.Variable(bounds=[0, 9]), cp.Variable(bounds=[0, 9]), 2.0
    constraint = {
        "inequality": level <= x * y,
        "equality": level - x * y == 0,
        "cone": cp.SOC(x * y, cp.hstack([level + 0 * x])),
    }[form]
    assert cp.Problem(cp.Minimize(x + 2 * y), [constraint]).solve(method="bmi") == pytest.approx(4, abs=1e-5)
    assert constraint.dual_variables[0].value == pytest.approx(1, abs=1e-3)  # of sqrt(8 level)


def test_a_bound_that_a_row_implies_takes_none_of_its_dual():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    row = x + y <= 2
    assert cp.Problem(cp.Maximize(x**2 + x * y + x), [row]).solve(method="bmi") == pytest.approx(6, abs=1e-5)
    assert row.dual_value == pytest.approx(5, abs=1e-3)


def test_warm_start_and_verbose(capsys):
    x = cp.Variable(bounds=[-2, 1.5], value=1.4)
    problem = cp.Problem(cp.Maximize(x**2))
    assert problem.solve(method="bmi", verbose=False, warm_start=True) == pytest.approx(2.25)
    assert not capsys.readouterr().out
    assert problem.solve(method="bmi", verbose=True, warm_start=False) == pytest.approx(4)
    assert "optimal_inaccurate" in capsys.readouterr().out


def test_a_matrix_that_vanishes_draws_a_warning():
    P, K = cp.Variable((3, 3), symmetric=True, name="P"), cp.Variable((1, 3))
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [(A + B @ K).T @ P + P @ (A + B @ K) << 0, P >> 0])
    with pytest.warns(UserWarning, match="in P .* near zero") as caught:
        problem.solve(method="bmi", time_limit=5)
    assert caught[0].filename == __file__ and "near zero" in problem.solver_stats.extra_stats["message"]


def test_an_infeasible_convex_part_is_named():
    K, x = cp.Variable((1, 2), name="K"), cp.Variable(2, name="x")
    closed = np.array([[0, 1], [-578.1, -67.44]]) + np.array([[0], [1.0]]) @ K
    others = [x[0] * x[1] >= 1, x[0] <= 5]
    for culprits in ([cp.lambda_max(closed) <= -1e-3], [cp.sum(K) >= 3, cp.norm(K[0]) <= 1]):
        problem = cp.Problem(cp.Minimize(cp.sum_squares(K)), [*others, *culprits, x[1] <= 5])
        problem.solve(method="bmi")
        message = problem.solver_stats.extra_stats["message"]
        assert problem.status == "infeasible"
        assert [i for i in range(5) if f"constraints[{i}]" in message] == list(range(2, 2 + len(culprits)))


@pytest.mark.parametrize("size", [1, 3e5, 1e9])
def test_the_tolerance_comes_from_the_answer(size):
    target = size * np.array([0.03, -1])
    assert cp.Problem(cp.Minimize(cp.sum_squares(cp.Variable(2) - target))).solve(method="bmi") < 1e-6


@pytest.mark.parametrize("form", ["Lyapunov equation", "named product"])
def test_quadratic_equalities_converge_from_a_cold_start(form):
    A, B = np.array([[0, 1, 0], [0, 0, 1], [1, -1, -2.0]]), np.eye(3)[:, 2:]
    K, P, W = cp.Variable((1, 3)), cp.Variable((3, 3), symmetric=True), cp.Variable((3, 3))
    product, cost = P @ (A + B @ K), np.eye(3) + K.T @ K
    stated = [product == W, W + W.T + cost << 0] if form == "named product" else [product + product.T + cost == 0]
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [*stated, P >> 0])
    problem.solve(method="bmi")
    assert problem.status == "optimal_inaccurate"
    assert problem.value == pytest.approx(scipy.linalg.solve_continuous_are(A, B, np.eye(3), 1).trace(), rel=1e-5)


@pytest.mark.parametrize(("least", "global_search"), [(1e-8, True), (1e-8, False), (1e12, False)])
def test_a_product_meets_its_constant_at_any_size(least, global_search):
    x, y = (cp.Variable(bounds=[0, 1 if global_search else np.inf]) for _ in "xy")
    problem = cp.Problem(cp.Minimize((x + y) / least**0.5), [x * y >= least])
    assert problem.solve(method="bmi", global_search=global_search) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("n", [2, 5])
def test_a_lyapunov_equation_reaches_the_riccati_solution_whichever_way_it_is_typed(n, side):
    A, B = np.eye(n, k=1) + 0.5 * np.eye(n), np.eye(n)[:, -1:]
    K, P = cp.Variable((1, n)), cp.Variable((n, n), symmetric=True)
    equation = side * ((A + B @ K).T @ P + P @ (A + B @ K) + np.eye(n) + K.T @ K) == 0
    value = cp.Problem(cp.Minimize(cp.trace(P)), [equation, P >> 0]).solve(method="bmi")
    assert value == pytest.approx(scipy.linalg.solve_continuous_are(A, B, np.eye(n), 1).trace(), rel=1e-4)
