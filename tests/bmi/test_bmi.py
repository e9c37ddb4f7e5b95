"""Problems written in CVXPY and solved with method="bmi"."""

import cvxpy as cp
import numpy as np
import pytest

import sofdesign.bmi
from sofdesign import compleib
from sofdesign.bmi.translation import Translation
from sofdesign.solver import FactoredInequality
from sofdesign.solver.products import product_variables

A = np.array([[-1.0, 2], [-3, -4]])


def bound(problem):
    return problem.solver_stats.extra_stats["bound"]


# The optima of the first three are from YALMIP's tutorials, the last from Kheirandishfard et al. (2018).
def three_minima():
    x, y, t = cp.Variable(bounds=[-0.5, 2]), cp.Variable(bounds=[-3, 7]), cp.Variable()
    A0 = np.array([[-10, -0.5, -2], [-0.5, 4.5, 0], [-2, 0, 0]])
    Ax = np.array([[9, 0.5, 0], [0.5, 0, -3], [0, -3, -1]])
    Ay = np.array([[-1.8, -0.1, -0.4], [-0.1, 1.2, -1], [-0.4, -1, 0]])
    Axy = np.array([[0, 0, 2], [0, -5.5, 3], [2, 3, 0]])
    return cp.Problem(cp.Minimize(t), [A0 + x * Ax + y * Ay + x * y * Axy << t * np.eye(3)]), -0.956532


def bounded_gain():
    K, P = cp.Variable((1, 2)), cp.Variable((2, 2), PSD=True)
    closed = A + np.ones((2, 1)) @ K
    constraints = [closed.T @ P + P @ closed + np.eye(2) + K.T @ K << 0, cp.abs(K) <= 0.1]
    return cp.Problem(cp.Minimize(cp.trace(P)), constraints), 0.483414


def two_regions():
    v = cp.Variable(2, bounds=[-3, 3])
    matrix = cp.bmat([[v[1] ** 2 - 1, cp.sum(v)], [cp.sum(v), 1]])
    return cp.Problem(cp.Minimize(cp.sum_squares(v)), [matrix >> 0]), 1.618034


def two_minima():
    a, b = cp.Variable(), cp.Variable()
    matrix = cp.bmat([[b * b - 2 * a * a - b, a * b - 2 * a], [a * b - 2 * a, 8 - a * a - b * b]])
    return cp.Problem(cp.Minimize(a), [matrix >> 0, a >= -3, a <= 3, cp.abs(b) <= 3]), -1.230201


@pytest.mark.parametrize("build", [three_minima, bounded_gain, two_regions, two_minima])
def test_known_optima(build):
    problem, optimum = build()
    assert problem.solve(method="bmi") >= optimum - 1e-5
    assert problem.status == cp.OPTIMAL_INACCURATE
    problem, _ = build()
    assert problem.solve(method="bmi", global_search=True) == pytest.approx(optimum, abs=2e-4)
    assert problem.status == cp.OPTIMAL
    assert optimum - 1e-3 <= bound(problem) <= optimum + 1e-5


def test_he1_as_a_lyapunov_bmi():
    plant = compleib.load("HE1")
    K, P = cp.Variable((2, 1)), cp.Variable((4, 4), symmetric=True)
    closed = plant.A + plant.B @ K @ plant.C
    problem = cp.Problem(cp.Minimize(0), [closed.T @ P + P @ closed << -0.01 * np.eye(4), P >> np.eye(4)])
    problem.solve(method="bmi")
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert np.linalg.eigvals(plant.A + plant.B @ K.value @ plant.C).real.max() < 0


def test_a_curved_valley_is_followed_to_its_end():
    plant, identity = compleib.load("HE1"), np.eye(4)
    K, P, t = cp.Variable((2, 1)), cp.Variable((4, 4), symmetric=True), cp.Variable()
    closed = plant.A + plant.B @ K @ plant.C
    constraints = [closed.T @ P + P @ closed + 2 * t * P << 0, P >> identity, P << 100 * identity, cp.abs(K) <= 5]
    problem = cp.Problem(cp.Maximize(t), constraints)
    assert problem.solve(method="bmi") > 0.22 and problem.status == cp.OPTIMAL_INACCURATE
    assert np.linalg.eigvals(closed.value).real.max() <= -t.value + 1e-6


def test_a_singular_lyapunov_matrix_does_not_trap_the_search():
    rng, identity = np.random.default_rng(3), np.eye(4)
    M = rng.standard_normal((4, 4))
    M -= (np.linalg.eigvals(M).real.max() + 0.3) * identity
    B, C = rng.standard_normal((4, 2)), rng.standard_normal((2, 4))
    while np.linalg.eigvals(unstable := M - B @ rng.standard_normal((2, 2)) @ C).real.max() < 0:
        pass
    K, P = cp.Variable((2, 2)), cp.Variable((4, 4), symmetric=True)
    closed = unstable + B @ K @ C
    constraints = [closed.T @ P + P @ closed << -identity, P >> 0, cp.abs(K) <= 5]
    cp.Problem(cp.Minimize(cp.trace(P)), constraints).solve(method="bmi")
    assert np.linalg.eigvals(closed.value).real.max() < 0


@pytest.mark.parametrize("global_search", [False, True])
def test_decay_rate(global_search):
    t, P = cp.Variable(bounds=[0, 10] if global_search else None), cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Maximize(t), [A.T @ P + P @ A + 2 * t * P << 0, P >> np.eye(2)])
    assert problem.solve(method="bmi", global_search=global_search) == pytest.approx(2.5, abs=1e-3)
    assert (problem.status == cp.OPTIMAL) == global_search
    if global_search:
        assert 2.5 <= bound(problem) <= 2.501


def test_the_start_chooses_the_local_minimum():
    x = cp.Variable(bounds=[-2, 3])
    problem = cp.Problem(cp.Maximize(cp.square(x) + 1))
    for start, end in ((-1.5, -2), (2, 3)):
        x.value = start
        assert problem.solve(method="bmi") == pytest.approx(end**2 + 1, abs=1e-4)


def test_parameters_are_read_at_each_solve():
    x, y, area = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Parameter(name="area")
    problem = cp.Problem(cp.Minimize(x + y), [x * y >= area])
    with pytest.raises(ValueError, match="area has no value"):
        problem.solve(method="bmi")
    for area.value in (4, 9):
        assert problem.solve(method="bmi") == pytest.approx(2 * np.sqrt(area.value), abs=1e-4)


@pytest.mark.parametrize("global_search", [False, True])
def test_elementwise_products(global_search):
    x, y = cp.Variable(2, bounds=[0, 5]), cp.Variable(2, bounds=[0, 5])
    for constraint in (cp.multiply(x, y) == [1, 4], cp.multiply(x, y) >= [1, 4]):
        problem = cp.Problem(cp.Minimize(cp.sum(x + y)), [constraint])
        assert problem.solve(method="bmi", global_search=global_search) == pytest.approx(6, abs=1e-3)


def test_convex_atoms_agree_with_cvxpy_and_lift_nothing():
    X, d = cp.Variable((2, 3)), cp.Variable((2, 2), diag=True)
    objective = cp.Minimize(cp.norm(X - np.arange(6).reshape(2, 3), "fro") + cp.sum_squares(d - A) + cp.norm1(X[0]))
    constraints = [cp.norm(X, 2) <= 3, cp.norm(X, axis=0) <= 2, cp.norm(X, axis=1) <= 2.5, cp.square(X) <= 3, d >= -2]
    problem = cp.Problem(objective, constraints)
    assert not len(product_variables(Translation(problem).qmi))
    assert problem.solve(method="bmi") == pytest.approx(problem.solve(solver="CLARABEL"), abs=1e-4)


def test_a_norm_bounds_a_branching_variable_and_may_hold_products():
    v = cp.Variable(2)
    for ball in (cp.norm(v) <= 2, cp.SOC(cp.Constant(2), v)):
        problem = cp.Problem(cp.Maximize(v[0] * v[1]), [ball])
        assert problem.solve(method="bmi", global_search=True) == pytest.approx(2, abs=1e-3)
    problem = cp.Problem(cp.Maximize(cp.sum(v)), [cp.norm(cp.hstack([v[0] * v[1], 3])) <= 5, v >= 0, v <= 4])
    assert problem.solve(method="bmi", global_search=True) == pytest.approx(5, abs=1e-3)


def test_blocks_equal_the_expressions_they_came_from():
    rng = np.random.default_rng(0)
    P, K, t = cp.Variable((4, 4), symmetric=True), cp.Variable((2, 4)), cp.Variable()
    B, M = rng.standard_normal((4, 2)), rng.standard_normal((4, 4))
    closed = M + B @ K
    factored = [
        closed.T @ P + P @ closed + 2 * t * P + K.T @ K,
        cp.bmat([[P, P @ closed / 3], [-(M @ P @ closed).T, P * t]]),
    ]
    entrywise = [
        cp.reshape((P @ closed)[:, 1], (2, 2), order="F") + cp.trace(P @ closed) * np.eye(2),
        cp.multiply(P, closed) + cp.kron(A, K @ K.T) + cp.diag(cp.square(K[0] + 1)),
        cp.quad_form(K[0], M + M.T) * np.eye(2) - cp.sum_squares(P + 1) * A,
    ]
    translation = Translation(cp.Problem(cp.Minimize(0), [e >> 0 for e in factored + entrywise]))
    P.value, K.value, t.value = M @ M.T, rng.standard_normal((2, 4)), 0.7
    x = translation.unknowns.values([P, K, t])[translation.order]
    for k, (block, expression) in enumerate(zip(translation.qmi.blocks, factored + entrywise, strict=True)):
        assert isinstance(block, FactoredInequality) == (k < len(factored))
        np.testing.assert_allclose(block(x), (expression.value + expression.value.T) / 2, atol=1e-9)


def test_outcomes_without_a_point():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    for constraint in (x * y >= 2, x >= 2):
        problem = cp.Problem(cp.Maximize(x), [constraint])
        assert problem.solve(method="bmi", global_search=True) == -np.inf
        assert problem.status == cp.INFEASIBLE and x.value is None
    problem = cp.Problem(cp.Minimize(cp.Variable()), [x * y >= 0.5])
    assert problem.solve(method="bmi") == -np.inf
    problem = cp.Problem(cp.Minimize(x), [x * y >= 0.5])
    assert problem.solve(method="bmi", time_limit=1e-9) is None
    assert problem.status == "not_found"


def test_a_point_that_breaks_the_users_constraints_is_not_returned(monkeypatch):
    x = cp.Variable(bounds=[0, 2])
    monkeypatch.setattr(sofdesign.bmi.method, "Translation", lambda p: Translation(cp.Problem(p.objective)))
    problem = cp.Problem(cp.Minimize(x), [x * x >= 1])
    assert problem.solve(method="bmi") is None
    assert "breaks" in problem.solver_stats.extra_stats["message"]


@pytest.mark.parametrize(
    "term",
    [
        lambda x, y: x * y * x,
        lambda x, y: x**3,
        lambda x, y: cp.square(x * y),
        lambda x, y: cp.exp(x),
        lambda x, y: cp.sqrt(x),
        lambda x, y: x / y,
        lambda x, y: cp.abs(x) * y,
    ],
)
def test_errors_quote_the_expression(term):
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    expression = term(x, y)
    for problem in (cp.Problem(cp.Minimize(expression)), cp.Problem(cp.Minimize(x), [expression <= 1])):
        with pytest.raises(ValueError, match=r"degree three|not supported") as error:
            problem.solve(method="bmi")
        assert str(expression) in str(error.value)


def test_bad_input_is_named():
    t, P = cp.Variable(name="rate"), cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Maximize(t), [A.T @ P + P @ A + 2 * t * P << 0, P >> np.eye(2)])
    with pytest.raises(ValueError, match="branch on rate,"):
        problem.solve(method="bmi", global_search=True)
    for option in ({"gap": -1}, {"time_limit": 0}, {"global_search": "yes"}, {"solver": "SCS"}):
        with pytest.raises((TypeError, ValueError), match=next(iter(option))):
            problem.solve(method="bmi", **option)
    with pytest.raises(ValueError, match="count is integer"):
        cp.Problem(cp.Minimize(cp.Variable(name="count", integer=True))).solve(method="bmi")
