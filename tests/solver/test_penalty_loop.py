"""The tuned loop: its chart against finite differences, its merit, and its answers against Riccati's."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from qmi_examples import factored, planted, symmetric

from sofdesign._base import Deadline
from sofdesign.solver import FactoredInequality, MatrixInequality, QMIProblem, claims, solve, stacks
from sofdesign.solver.conic.packing import symmetric_basis
from sofdesign.solver.lifting import chart as charts
from sofdesign.solver.lifting import equations
from sofdesign.solver.lifting.arc import Model
from sofdesign.solver.lifting.chart import Chart
from sofdesign.solver.lifting.damping import Damping
from sofdesign.solver.lifting.penalty import PenaltyLoop
from sofdesign.solver.units import working_units

PLANTS = {
    "unstable": ([[0.0, 1, 0], [0, 0, 1], [2, -1, 0.5]], [[0.0], [0], [1]]),
    "integrating": ([[0.0, 1, 0], [0, 0, 1], [0, 0, 0]], [[0.0], [0], [1]]),
    "stiff": ([[0.0, 1, 0], [1, 0, 1], [0, 0, -1e3]], [[0.0], [0], [1e3]]),
    "rescaled": ([[0.0, 100, 0], [0, 0, 1], [0.02, -1, 0.5]], [[0.0], [0], [1e-2]]),
}


def lq_problem(A, B):
    """Minimise tr P with (A + B K)' P + P (A + B K) + I + K'K <= 0 and P >= 0, in x = (P, K)."""
    n, basis = len(A), symmetric_basis(len(A))
    P, K = np.r_[basis, np.zeros((n, n, n))], np.r_[np.zeros((len(basis), 1, n)), np.eye(n)[:, None]]
    half = P @ A
    inequality = FactoredInequality(-np.eye(n), -half - half.swapaxes(1, 2), P @ B + K.swapaxes(1, 2) / 2, K)
    return QMIProblem(np.trace(P, axis1=1, axis2=2), [inequality, MatrixInequality(0 * A, P)])


def started(problem, x, t=0.1, mu=1.0):
    units = working_units(problem)
    return PenaltyLoop(Chart(problem, units), Damping.of(problem, units, Deadline(60)), x, t, mu)


def merit(loop, u):
    """Evaluate the merit afresh, from the cones' values."""
    chart = loop.chart
    values = chart.values(u)
    chart.move_to(loop.point.u)
    barrier = -sum(np.log(s).sum() if s.ndim == 1 else np.linalg.slogdet(s)[1].sum() for s in values)
    damping = chart.degree * loop.damping.value(u[: chart.n])
    return chart.objective(u) + loop.mu * chart.trace @ u + loop.t * (barrier + damping)


@pytest.mark.parametrize("name", PLANTS)
@pytest.mark.parametrize("expanded", [False, True])
def test_every_step_lowers_the_merit(name, expanded):
    problem = lq_problem(*map(np.array, PLANTS[name]))
    loop = started(problem._expanded() if expanded else problem, np.full(9, 0.01))
    while len(loop.history) < 40 and loop.accuracy > 1e-4:
        before = loop.point.u
        loop.step()
        assert merit(loop, loop.point.u) < merit(loop, before) + 1e-6 * loop.t
    assert len(loop.history) > 10


@pytest.mark.parametrize("name", PLANTS)
def test_a_cold_start_reaches_the_riccati_solution(name):
    A, B = map(np.array, PLANTS[name])
    solution = solve(lq_problem(A, B))
    assert solution.success and solution.violation == 0
    assert solution.objective == pytest.approx(scipy.linalg.solve_continuous_are(A, B, np.eye(3), 1).trace(), rel=1e-5)


@pytest.mark.parametrize("problem", [planted(1, d=3)[0], factored(1)])
def test_the_chart_is_the_exact_second_order_expansion(problem):
    rng = np.random.default_rng(0)
    chart = started(problem, 0 * problem.q).chart
    u, du = rng.standard_normal((2, chart.size))
    ahead, behind, here = (chart.values(point) for point in (u + du, u - du, u))
    for a, b, change in zip(ahead, here, chart.changes(du, du), strict=True):
        np.testing.assert_allclose(a - b, change, atol=1e-10)
    z = [symmetric(rng, len(s)) if s.ndim == 2 else rng.standard_normal(len(s)) for s in here]
    second = sum(np.vdot(dual, a + b - 2 * c) for dual, a, b, c in zip(z, ahead, behind, here, strict=True))
    dx, curvature = du[: chart.n], chart.curvature(z) - chart.curvature([0 * dual for dual in z])
    assert dx @ curvature @ dx == pytest.approx(-second)
    np.testing.assert_allclose(chart.pull(z, du)[: chart.n], curvature @ dx, atol=1e-10)


@pytest.mark.parametrize("problem", [planted(2, d=4, curvature="convex")[0], factored(0)])
def test_conjugate_gradients_find_the_direct_step(problem, monkeypatch):
    monkeypatch.setattr(equations, "SHRINKAGE", 1e-10)
    monkeypatch.setattr(equations, "MOST_ITERATIONS", 40)
    loop, steps = started(problem, 0 * problem.q, mu=10.0), []
    for loop.chart.iterative in (False, True):
        model = Model(loop.chart, loop.damping, loop.point, loop.t, 0.0)
        assert not model.equations.reduced.concave  # each would turn the curvature round in its own way
        steps.append(model.equations.solve(model.descent(loop.t, loop.mu)))
    np.testing.assert_allclose(*steps, rtol=1e-6, atol=1e-9)


def test_a_curvature_of_low_rank_has_the_eigenvalues_of_the_dense_formula():
    rng = np.random.default_rng(0)
    factor, curvature = rng.standard_normal((12, 12)), symmetric(rng, 12)
    curvature[:10, :10] = 0
    values, vectors = equations._eigenpairs(factor, curvature)
    assert len(values) == 4
    np.testing.assert_allclose(vectors * values @ vectors.T, factor @ curvature @ factor.T, atol=1e-10)


@settings(derandomize=True, deadline=None, max_examples=15, database=None)
@given(st.integers(0, 10**6), st.booleans())
def test_a_converged_point_meets_the_kkt_conditions(seed, iterative):
    problem = planted(seed, d=3, box=np.inf, curvature="convex", conic=False)[0]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(charts, "DIRECT_OPERATIONS", 0 if iterative else np.inf)
        solution = solve(problem)
    x, pairs = solution.x, list(zip(solution._multipliers, problem.blocks, strict=True))

    def lagrangian(y):
        return problem.objective(y) - sum(np.vdot(z, block(y)) for z, block in pairs)

    size = max(1.0, abs(solution.objective))
    assert solution.success and abs(lagrangian(x) - solution.objective) < 1e-5 * size
    assert max(abs(lagrangian(x + e) - lagrangian(x - e)) for e in np.diag(x)) < 1e-2 * size
    assert min(np.linalg.eigvalsh(z)[0] for z, _ in pairs) >= 0


def test_stacked_blocks_give_what_separate_ones_do(monkeypatch):
    parts = [planted(seed, d=0, conic=False)[0].blocks for seed in range(3)]
    blocks = [MatrixInequality(np.eye(len(b.constant)), b.linear) for part in parts for b in part]
    problem = QMIProblem([1.0, -1, 2, 0.5], blocks, None, -1, 1)
    assert len(stacks.stacked(problem)[0].blocks) == 2
    together = solve(problem)
    monkeypatch.setattr(stacks, "OVERHEAD", -np.inf)
    apart = solve(problem)
    assert together.objective == pytest.approx(apart.objective, abs=1e-6)
    assert together.lower_bound == pytest.approx(apart.lower_bound, abs=1e-6)
    for ours, theirs in zip(together._multipliers, apart._multipliers, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-2)


def test_the_bound_waits_to_be_read_and_belongs_to_the_problem_as_solved(monkeypatch):
    problem = planted(0)[0]
    expected = solve(problem).lower_bound
    with monkeypatch.context() as patch:
        patch.delattr(claims, "solve_convex")
        solution = solve(problem)
    problem.q *= 100
    assert pickle.loads(pickle.dumps(solution)).lower_bound == solution.lower_bound == expected
