"""Blocks that are held by their structure, against the same blocks written out, and against known optima."""

import control
import cvxpy as cp
import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st

import sofdesign as sof
import sofdesign.bmi
from sofdesign._base import Deadline
from sofdesign.bmi import forms
from sofdesign.bmi.translation import Translation
from sofdesign.solver import FactoredInequality, MatrixInequality, QMIProblem, TooLargeError, blocks, solve
from sofdesign.solver.affine import Affine, MatrixVariable, Term, symmetric_part
from sofdesign.solver.lifting import structured
from sofdesign.solver.lifting.arc import Model
from sofdesign.solver.lifting.chart import Chart
from sofdesign.solver.lifting.damping import Damping
from sofdesign.solver.lifting.penalty import PenaltyLoop
from sofdesign.solver.lifting.preconditioner import Preconditioner

SEEDS = st.integers(0, 10**6)


@pytest.fixture
def never_dense(monkeypatch):
    for module in (blocks, forms):
        monkeypatch.setattr(module, "SMALL_ORDER", 1)
    monkeypatch.setattr(blocks, "FEW_COEFFICIENTS", 0)


def sparse_symmetric(rng, order, density=0.1):
    half = scipy.sparse.random_array((order, order), density=density, rng=rng, data_sampler=rng.standard_normal)
    return half + half.T


@given(SEEDS, st.booleans())
def test_affine_algebra_is_that_of_its_values(seed, sparse):
    rng, X = np.random.default_rng(seed), Affine.variable(MatrixVariable.packed(2, 3))
    (A, B, C), x, rows = rng.standard_normal((3, 3, 3)), rng.standard_normal(9), rng.standard_normal((3, 9))
    plain = Affine.of(C, scipy.sparse.csr_array(rows) if sparse else rows, [8, 0, 3])
    P, M = X.linear(x), C + (x[[8, 0, 3]] @ rows).reshape(3, 3)
    F = Affine.block([[A.T @ X + X @ A - plain * 2, (B @ plain @ A).T], [B @ X + C @ X, plain + A]])
    value, Z = np.block([[A.T @ P + P @ A - 2 * M, (B @ M @ A).T], [(B + C) @ P, M + A]]), rng.standard_normal((6, 6))
    for each in (F, F.merged()):
        np.testing.assert_allclose(each.constant + each.linear(x), value, atol=1e-10)
        np.testing.assert_allclose(np.tensordot(x, each.dense(9), 1), value - each.constant, atol=1e-10)
        np.testing.assert_allclose(each.adjoint(Z, 9), np.tensordot(each.dense(9), Z, 2), atol=1e-10)
    joined = F.merged(symmetric=True)
    np.testing.assert_allclose(symmetric_part(joined.linear(x)), symmetric_part(F.linear(x)), atol=1e-10)
    assert len(joined.terms) == 1 and (F.trace().constant + F.trace().linear(x)).item() == pytest.approx(value.trace())


@given(SEEDS, st.booleans())
def test_the_preconditioner_inverts_a_lyapunov_or_stein_operator(seed, discrete):
    rng, X = np.random.default_rng(seed), MatrixVariable.packed(0, 6)
    A, R = rng.standard_normal((2, 6, 6))
    terms = (Term(A.T, X, A), Term(np.eye(6), X, -np.eye(6))) if discrete else (Term(np.eye(6), X, A),)
    scaled = R.T @ Affine(np.zeros((6, 6)), np.zeros(0, int), np.zeros((0, 36)), terms) @ R
    image = symmetric_part(scaled.linear(rng.standard_normal(21)))
    found = Preconditioner(X, [scaled], np.zeros(21))(scaled.adjoint(image, 21)[None])[0]
    assert np.linalg.norm(symmetric_part(scaled.linear(found)) - image) < 1e-4 * np.linalg.norm(image)


def textbook(kind, n=5):
    rng = np.random.default_rng(0)
    A, B, C = rng.standard_normal((n, n)) / n - np.eye(n), rng.standard_normal((n, 2)), rng.standard_normal((2, n))
    K, P, level, identity = cp.Variable((2, 2)), cp.Variable((n, n), symmetric=True), cp.Variable(), np.eye(n)
    closed, F = A + B @ K @ C, K @ C
    lyapunov = closed.T @ P + P @ closed + identity
    constraints = {
        "lq": [lyapunov + F.T @ F << 0],
        "pattern": [lyapunov + F.T @ F << 0, K[0, 1] == 0, cp.trace(P) == 3 * P[0, 0] + K[1, 1]],
        "bounded real": [cp.bmat([[lyapunov, P @ B], [B.T @ P, -level * np.eye(2)]]) << 0],
        "discrete": [cp.bmat([[P - identity, (closed / 3).T @ P], [P @ closed / 3, P]]) >> 0],
    }[kind]
    return cp.Problem(cp.Minimize(cp.trace(P) + level), [*constraints, P >> 0, level >= 0, cp.abs(K) <= 2])


KINDS = ["lq", "pattern", "bounded real", "discrete"]


@pytest.mark.parametrize("kind", KINDS)
def test_conjugate_gradients_find_the_direct_step(kind, never_dense, monkeypatch):
    monkeypatch.setattr(structured, "ACCURACY", 1e-14)
    problem = Translation(textbook(kind)).qmi
    units = np.random.default_rng(0).uniform(0.5, 2, len(problem.q))
    loop = PenaltyLoop(Chart(problem, units), Damping.of(problem, units, Deadline(60)), 0.01 + 0 * units, 1.0, 10.0)
    steps, chart = [], loop.chart
    assert chart.matrices
    for matrices in (chart.matrices, []):
        chart.matrices, chart.iterative = matrices, False
        model = Model(loop.chart, loop.damping, loop.point, loop.t, 0.0)
        steps.append(model.equations.solve(model.descent(loop.t, loop.mu)))
    assert np.linalg.norm(steps[0] - steps[1]) < 1e-4 * np.linalg.norm(steps[1])


@pytest.mark.parametrize("kind", KINDS)
def test_a_typed_problem_ends_where_its_dense_form_does(kind, request):
    dense, held = textbook(kind), textbook(kind)
    dense.solve(method="bmi")
    request.getfixturevalue("never_dense")
    assert held.solve(method="bmi") == pytest.approx(dense.value, rel=1e-4) and held.status == "optimal_inaccurate"
    np.testing.assert_allclose(held.constraints[0].dual_value, dense.constraints[0].dual_value, atol=2e-2)


def chain(kind, n=24):
    """Return A and B of a plant with a control on every fourth state."""
    shift, units = np.eye(n, k=1), np.geomspace(0.1, 10, n)
    A = {
        "stiff": 0.3 * (shift + shift.T) - np.diag(np.geomspace(0.1, 1e3, n)),
        "integrating": shift * (np.arange(n) % 4 > 0),
        "undamped": shift - shift.T,
        "rescaled": (shift - shift.T - 0.1 * np.eye(n)) * units / units[:, None],
    }[kind]
    return A, np.eye(n)[:, 3::4]


@pytest.mark.parametrize("kind", ["stiff", "integrating", "undamped", "rescaled"])
def test_a_large_lq_problem_reaches_the_riccati_solution(kind):
    A, B = chain(kind)
    riccati = scipy.linalg.solve_continuous_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    k, P = cp.Variable(), cp.Variable(A.shape, symmetric=True)
    F = k * (B.T @ riccati)
    problem = cp.Problem(
        cp.Minimize(cp.trace(P)), [(A + B @ F).T @ P + P @ (A + B @ F) + np.eye(len(A)) + F.T @ F << 0, P >> 0]
    )
    assert all(block._parts for block in Translation(problem).qmi.blocks)
    assert problem.solve(method="bmi") == pytest.approx(riccati.trace(), rel=1e-3)
    assert k.value == pytest.approx(-1, abs=2e-2)


def test_a_large_convex_problem_gives_the_h_infinity_norm():
    A, B = chain("rescaled")
    P, level, C = cp.Variable(A.shape, symmetric=True), cp.Variable(), np.ones((1, len(A)))
    inequality = cp.bmat([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -level * np.eye(B.shape[1])]]) << 0
    value = cp.Problem(cp.Minimize(level), [inequality]).solve(method="bmi")
    assert np.sqrt(value) == pytest.approx(control.norm(control.ss(A, B, C, 0), "inf"), rel=1e-4)


def test_a_large_lyapunov_inequality_with_no_other_variable_gives_the_gramian():
    A, B = chain("rescaled")
    P = cp.Variable(A.shape, PSD=True)
    value = cp.Problem(cp.Minimize(cp.trace(B.T @ P @ B)), [A.T @ P + P @ A << -np.eye(len(A))]).solve(method="bmi")
    gramian = scipy.linalg.solve_continuous_lyapunov(A.T, -np.eye(len(A)))
    assert value == pytest.approx(np.trace(B.T @ gramian @ B), rel=1e-5)


def test_a_matrix_variable_that_multiplies_itself_is_solved_densely(never_dense):
    A, B = chain("undamped", 4)
    P = cp.Variable(A.shape, symmetric=True)
    problem = cp.Problem(cp.Maximize(cp.trace(P)), [A.T @ P + P @ A - P @ B @ B.T @ P + np.eye(4) >> 0])
    riccati = scipy.linalg.solve_continuous_are(A, B, np.eye(4), 1)
    assert problem.solve(method="bmi") == pytest.approx(riccati.trace(), rel=1e-5)


def test_an_infeasible_large_problem_is_never_solved():
    P = cp.Variable((20, 20), symmetric=True)
    problem = cp.Problem(cp.Minimize(0), [np.eye(20) @ P + P << 0, P >> np.eye(20)])
    problem.solve(method="bmi")
    assert problem.status == "infeasible"


def test_an_atom_with_no_rule_on_a_huge_variable_is_refused():
    P = cp.Variable((200, 200), symmetric=True)
    with pytest.raises(TooLargeError, match="use only sums, matrix products"):
        cp.Problem(cp.Minimize(0), [cp.multiply(np.tri(200), P) >> 0]).solve(method="bmi")


@pytest.mark.parametrize("kind", ["linear", "quadratic", "factored", "one array"])
def test_sparse_data_gives_what_dense_data_does(kind, never_dense):
    rng, n, m = np.random.default_rng(0), 7, 9
    linear, q = [sparse_symmetric(rng, m) for _ in range(n)], rng.standard_normal(n)
    extra = {
        "quadratic": [[[sparse_symmetric(rng, m, 0.03) / 4 for _ in range(3)] for _ in range(3)]],
        "factored": [[sparse_symmetric(rng, m).tocsr()[:, :2] for _ in q], [each.tocsr()[:2] / 3 for each in linear]],
    }.get(kind, [])

    def dense(value):
        return value.toarray() if hasattr(value, "toarray") else [dense(each) for each in value]

    make = FactoredInequality if kind == "factored" else MatrixInequality
    slopes = scipy.sparse.coo_array(np.array(dense(linear))) if kind == "one array" else linear
    held, written = make(scipy.sparse.eye_array(m), slopes, *extra), make(np.eye(m), *dense([linear, *extra]))
    np.testing.assert_allclose(held(q), written(q), atol=1e-12)
    ours, theirs = (solve(QMIProblem(q, [block], lower=-1, upper=1)) for block in (held, written))
    assert ours.success and ours.objective == pytest.approx(theirs.objective, rel=1e-5)
    assert ours.lower_bound == pytest.approx(theirs.lower_bound, rel=1e-4) and "linear" not in vars(held)
    np.testing.assert_allclose(held.linear, written.linear)
    held.linear[0] = 0
    np.testing.assert_allclose(held(np.eye(n)[0]) - written(np.eye(n)[0]), -written.linear[0], atol=1e-12)


@pytest.mark.parametrize("typed", ["sum", "reshape", "diag"])
def test_sparse_data_in_cvxpy_stays_sparse(typed, monkeypatch):
    monkeypatch.setattr(blocks, "FEW_COEFFICIENTS", 0)
    m, x = 25, cp.Variable(25)
    units = [scipy.sparse.coo_array(([1.0], ([i], [i])), shape=(m, m)) for i in range(m)]
    diagonal = {
        "sum": lambda: sum(x[i] * unit for i, unit in enumerate(units)),
        "reshape": lambda: cp.reshape(scipy.sparse.hstack([u.reshape(-1, 1) for u in units]) @ x, (m, m), order="F"),
        "diag": lambda: cp.diag(x),
    }[typed]()
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [diagonal >> sparse_symmetric(np.random.default_rng(0), m).toarray()])
    assert Translation(problem).qmi.blocks[0]._parts.linear.sparse
    assert problem.solve(method="bmi") == pytest.approx(problem.solve("CLARABEL"), rel=1e-5)


@pytest.mark.parametrize(
    ("linear", "message"),
    [
        ([scipy.sparse.eye_array(2, k=1)], "linear is not symmetric"),
        ([scipy.sparse.eye_array(3)], r"linear must have shape \(n, 2, 2\)"),
        (scipy.sparse.eye_array(2), r"linear must have shape \(n, 2, 2\)"),
        ([scipy.sparse.eye_array(2), np.eye(3)], "different shapes"),
        ([scipy.sparse.eye_array(2) * np.nan], "linear contains NaN"),
        ([scipy.sparse.eye_array(2) * 1j], "linear has complex"),
    ],
)
def test_bad_sparse_data_is_named(linear, message):
    with pytest.raises(ValueError, match=message):
        MatrixInequality(np.eye(2), linear)


def planted(n, dt=0):
    rng = np.random.default_rng(n)
    M, B, C, K = (rng.standard_normal(shape) for shape in ((n, n), (n, 2), (2, n), (2, 2)))
    poles = np.linalg.eigvals(M)
    closed = 0.8 * M / np.abs(poles).max() if dt else M - (poles.real.max() + 0.5) * np.eye(n)
    z = {"C1": np.r_[C, 0 * C], "D12": np.eye(4, 2, -2)}
    return sof.Plant(closed - B @ K @ C, B, C, B1=rng.standard_normal((n, 2)), **z, dt=dt)


@pytest.mark.parametrize(("n", "dt", "region"), [(45, 0, None), (20, 0.1, None), (11, 0, sof.Region(damping=0.1))])
def test_lifting_alone_stabilises_a_large_plant(n, dt, region):
    plant = planted(n, dt)
    design = sof.stabilize(plant, method="lifting", region=region)
    poles = np.linalg.eigvals(plant.A + plant.B @ design.K @ plant.C)
    assert design.method == "lifting" and (region or sof.Region()).contains(poles, dt).all()


@pytest.mark.parametrize("minimise", [sof.minimize_h2, sof.minimize_hinf])
@pytest.mark.parametrize("dt", [0, 0.1])
def test_rounds_on_structured_blocks_reach_the_optimum_of_descent(minimise, dt, never_dense):
    plant = planted(4, dt)
    assert minimise(plant, method="lifting", starts=2).value == pytest.approx(minimise(plant).value, rel=5e-3)
