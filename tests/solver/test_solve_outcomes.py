"""`solve` as a user meets it: optima against independent truth, and a status for everything else."""

import itertools
import tracemalloc

import numpy as np
import pytest
from qmi_examples import METHODS, block, convex_optimum, factored, known, planted, rescaled

from sofdesign._base import Deadline
from sofdesign.solver import ConicConstraint, MatrixInequality, QMIProblem, TooLargeError, solve
from sofdesign.solver.conic import newton

every_method = pytest.mark.parametrize("method", METHODS)
DISC = block(lambda x, y: 1 - x * x - y * y, 2)
OUTSIDE = block(lambda x: x * x - 1, 1)
PARABOLA = block(lambda x, y: [[x, y], [y, 1]], 2, 0)


def rows(A, b, cone="nonnegative"):
    return {"constraints": [ConicConstraint(A, b, cone)]}


@pytest.mark.parametrize("name", ["three minima", "bounded gain", "two regions", "two minima"])
def test_published_optima(name):
    problem, optimum = known(name)
    solution = solve(problem)
    assert solution.success and solution.violation <= 1e-6
    assert solution.objective == pytest.approx(optimum, abs=1e-4)
    assert solution.lower_bound <= optimum


@pytest.mark.parametrize("width", [1e4, 1e9, np.inf])
def test_loose_and_missing_bounds_cost_neither_the_optimum_nor_the_bound(width):
    problem, optimum = known("two minima", width)
    solution = solve(problem)
    assert solution.success and solution.objective == pytest.approx(optimum, abs=1e-4)
    assert solution.lower_bound == pytest.approx(solve(known("two minima")[0]).lower_bound, abs=1e-4)
    assert ("assumed" in solve(problem, method="reference").message) == (width == np.inf)


@pytest.mark.parametrize(("units", "cost", "size"), [([1e4, 1e-4], 1, 1), ([1, 1], 1e6, 1e-7), ([1, 1], 1e-6, 1e7)])
def test_units_do_not_matter(units, cost, size):
    problem, optimum = known("two minima")
    solution = solve(rescaled(problem, np.array(units), cost, size))
    assert solution.success and solution.objective / cost == pytest.approx(optimum, abs=1e-4)


@every_method
@pytest.mark.parametrize("curvature", ["linear", "convex"])
@pytest.mark.parametrize("seed", range(3))
def test_convex_problems_match_clarabel(method, curvature, seed):
    problem, _ = planted(seed, d=0, curvature=curvature, box=np.inf if curvature == "convex" else 2)
    solution, optimum = solve(problem, method=method), convex_optimum(problem)
    assert solution.success and solution.objective == pytest.approx(optimum, abs=1e-4)
    assert optimum - 1e-4 <= solution.lower_bound <= optimum + 1e-7


SMALL = {
    "only a box": (QMIProblem([1, -1], [], None, -1, 1), -2),
    "only an objective": (QMIProblem([1, -1], [], np.eye(2)), -0.5),
    "only an equality": (QMIProblem([1, 1], [], **rows([[1, 1]], [1], "zero")), 1),
    "all fixed": (QMIProblem([1, 1], [block(lambda x, y: x * y - 1, 2)], None, [1, 2], [1, 2]), 3),
    "one fixed": (QMIProblem([1, 1], [block(lambda x, y: x * y - 1, 2)], None, [2, 0], [2, 5]), 2.5),
    "dependent equalities": (QMIProblem([1, 0], [DISC], **rows([[1, -1], [2, -2]], [0, 0], "zero")), -(0.5**0.5)),
}
DISTANT = {
    "box": (QMIProblem([1], [], None, -1e12, 1e12), -1e12),
    "minimiser": (QMIProblem([1, -1], [], np.diag([1, 1e-9])), -0.25e9),
    "feasible set": (QMIProblem([1], [block(lambda x: x * x - 1e8, 1)], None, 0), 1e4),
}
INFEASIBLE = {
    "equalities": QMIProblem([1, 0], [DISC], **rows([[1, -1], [2, -2]], [0, 1], "zero")),
    "zero equals one": QMIProblem([1, 0], [], **rows([[0, 0]], [1], "zero")),
    "lifted, free": QMIProblem([1], [block(lambda x: -1 - x * x, 1)]),
    "lifted, boxed": QMIProblem([1], [OUTSIDE], None, -0.5, 0.5),
    "linear": QMIProblem([1, 1], [], **rows([[1, 1], [-1, -1]], [1, 0])),
    "semidefinite": QMIProblem([1, 1], [block(lambda x, y: [[x, y], [y, -x - 1]], 2, 0)]),
    "second order": QMIProblem([1], [], **rows([[0], [1], [0]], [-1, 0, 2], "second_order")),
}
UNBOUNDED = {
    "ray": QMIProblem([-1, 0], [PARABOLA]),
    "flat direction of Q": QMIProblem([0, 1], [], np.diag([1, 0])),
    "curve with no ray": QMIProblem([0, -1], [PARABOLA]),
    "concave": QMIProblem([0], [], [[-1]]),
    "lifted": QMIProblem([1], [OUTSIDE]),
    "lifted curve": QMIProblem([-1, 0], [block(lambda x, y: y - x * x, 2)]),
    "beside a box": QMIProblem([0, 1], [block(lambda x, y: x * x - 1, 2)], None, [-2, -np.inf], [2, np.inf]),
}


@every_method
@pytest.mark.parametrize("name", SMALL)
def test_degenerate_shapes(name, method):
    problem, optimum = SMALL[name]
    solution = solve(problem, method=method)
    assert solution.success and solution.objective == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("name", DISTANT)
def test_distant_optima(name):
    problem, optimum = DISTANT[name]
    solution = solve(problem)
    assert solution.success and solution.objective == pytest.approx(optimum, rel=1e-5)


def test_a_large_objective_does_not_pass_for_convergence():
    solution = solve(QMIProblem([1, 1], [block(lambda x, y: 1 - x * x, 2)], None, [-2, -1e12], [2, 1e12]))
    assert not solution.success or solution.objective == pytest.approx(-1e12, rel=1e-5)


@pytest.mark.parametrize("seed", [2, 5, 20])
def test_a_loose_box_leaves_local_minima_accurate(seed):
    problem, _ = planted(seed, d=seed % 4, box=1e6, conic=seed % 5 > 1)
    solution = solve(problem)
    assert solution.success
    assert solve(problem, x0=solution.x).objective == pytest.approx(solution.objective, rel=1e-3)


@every_method
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name, method):
    assert solve(INFEASIBLE[name], method=method).status == "infeasible"


def test_no_certificate_no_claim():
    empty_but_relaxable = QMIProblem([1], [OUTSIDE], None, -2, 2, **rows([[1], [-1]], [-0.5, -0.5]))
    assert solve(empty_but_relaxable).status == "not_found"
    feasible_near_1e11 = QMIProblem([0, 0], [], **rows([[1, -1], [-1, 1 + 1e-11]], [1, 0]))
    assert solve(feasible_near_1e11).status != "infeasible"


@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name):
    solution = solve(UNBOUNDED[name])
    assert solution.status == "unbounded" and solution.lower_bound is None


@pytest.mark.parametrize("method", ["lifting", "malm"])
def test_an_optimum_past_the_assumed_radius_is_not_called_unbounded(method):
    problem = QMIProblem([-1, 0], [block(lambda x, y: x * x + 1, 2)], **rows([[-1, 1], [1 - 1e-7, -1]], [0, -1]))
    solution = solve(problem, method=method)
    assert solution.status == "not_found" and -1.01e7 <= solution.lower_bound <= -1e7


def test_a_slope_below_the_tolerance_gives_no_bound():
    assert solve(QMIProblem([-1e-9, 1], [], None, 0)).lower_bound is None
    blocks = [block(lambda x, y: y - 1, 2), block(lambda x, y: x * x - 1, 2)]
    assert solve(QMIProblem([1e-8, 1], blocks)).lower_bound is None


def test_a_huge_row_excuses_no_violation_in_another():
    problem = QMIProblem([1], [block(lambda x: [[1e14, 0], [0, x - 5]], 1, 0)], None, 0, 10)
    solution = solve(problem, x0=[0])
    assert not solution.success or solution.x[0] >= 5 - 1e-6


@every_method
def test_overflow_is_a_breakdown(method):
    problem = QMIProblem([1e200, 1], [block(lambda x, y: 1e200 * (1 - x * x - y * y), 2)], None, -1e200, 1e200)
    assert solve(problem, method=method).status == "breakdown"


@pytest.mark.parametrize("method", ["reference", "malm"])
def test_a_stalled_method_does_not_claim_success(method):
    assert not solve(rescaled(known("two minima")[0], np.ones(2), 1e-6, 1e7), method=method).success


@pytest.mark.parametrize("seed", range(4))
def test_factored_solution_is_a_local_minimum_of_its_expansion(seed):
    problem = factored(seed)
    expanded = QMIProblem(problem.q, [problem.blocks[0].expanded()], None, -1, 1)
    solution = solve(problem)
    np.testing.assert_allclose(problem.blocks[0](solution.x), expanded.blocks[0](solution.x), atol=1e-12)
    assert solution.success and expanded.violation(solution.x) <= 1e-6
    assert solve(expanded, x0=solution.x).objective == pytest.approx(solution.objective, abs=1e-4)
    assert solution.lower_bound <= solve(expanded).objective + 1e-6


@every_method
def test_x0_at_the_global_optimum_is_kept(method):
    problem, _ = known("three minima")
    best = solve(problem)
    assert solve(problem, x0=best.x, method=method).objective <= best.objective


def test_clarabel_takes_over_after_a_breakdown(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(newton.Iterate, "step", fail)
    solution = solve(QMIProblem([1], [OUTSIDE], None, -0.5, 2))
    assert solution.success and solution.objective == pytest.approx(1, abs=1e-5)
    assert solution.lower_bound == pytest.approx(0, abs=1e-5)  # 1 <= Y <= 1.5 x + 1


@every_method
@pytest.mark.parametrize("box", [2, np.inf])
@pytest.mark.parametrize("readings", [1, 6, 10])
def test_every_loop_watches_the_clock(monkeypatch, method, box, readings):
    """The clock advances by a second each time it is read, so the test does not depend on the machine."""
    clock = itertools.count()
    monkeypatch.setattr(Deadline, "elapsed", property(lambda _: next(clock)))
    solution = solve(planted(0, box=box, curvature="convex")[0], method=method, time_limit=readings)
    assert solution.status == "time_limit" and "time_limit" in solution.message
    assert len(solution.history) <= readings and next(clock) <= readings + 15


def test_a_huge_lifting_is_refused_before_allocation():
    problem = QMIProblem(np.ones(300), [], -np.eye(300), -1, 1)
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match="malm"):
            solve(problem)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
    assert solve(problem, method="malm").objective == pytest.approx(-600)


ONE, LINEAR = [[1.0]], [[[1.0]]]


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("constant", lambda: MatrixInequality([[1, 2], [0, 1]], np.zeros((1, 2, 2)))),
        ("constant", lambda: MatrixInequality(np.zeros((0, 0)), LINEAR)),
        ("linear", lambda: MatrixInequality(ONE, [[[1j]]])),
        ("linear", lambda: MatrixInequality(ONE, np.zeros((1, 2, 2)))),
        ("quadratic", lambda: MatrixInequality(ONE, LINEAR, np.zeros((2, 2, 1, 1)))),
        ("q", lambda: QMIProblem([np.nan], [])),
        ("Q", lambda: QMIProblem([1], [], [[np.inf]])),
        ("blocks", lambda: QMIProblem([1], [DISC])),
        ("blocks", lambda: QMIProblem([1], None)),
        ("constraints", lambda: QMIProblem([1], [], constraints=3)),
        ("lower", lambda: QMIProblem([1], [], None, 1, 0)),
        ("upper", lambda: QMIProblem([1], [], None, 0, [1, 2])),
        ("cone", lambda: ConicConstraint(ONE, [1], "positive")),
        ("b", lambda: ConicConstraint(ONE, [1, 2], "zero")),
        ("problem", lambda: solve(OUTSIDE)),
        ("x0", lambda: solve(QMIProblem([1], []), x0=[1, 2])),
        ("method", lambda: solve(QMIProblem([1], []), method="fast")),
        ("time_limit", lambda: solve(QMIProblem([1], []), time_limit=0)),
    ],
)
def test_bad_input_names_the_argument(name, call):
    with pytest.raises((ValueError, TypeError), match=rf"^{name}\b"):
        call()
