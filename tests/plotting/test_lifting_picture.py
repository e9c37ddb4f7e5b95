import numpy as np
import pytest

import sofdesign as sof
from sofdesign.solver import ConicConstraint, FactoredInequality, MatrixInequality, QMIProblem, solve

OUTSIDE = MatrixInequality([[-1]], [[[0]]], [[[[1]]]])


def line(ax, label):
    return next(each for each in ax.lines if each.get_label().startswith(label))


def test_one_variable_has_the_parabola_the_lifted_set_and_the_gaps():
    problem = QMIProblem([1], [OUTSIDE], lower=0.2, upper=2)
    _, lifted, gap, penalty = sof.plot_lifting(problem, solve(problem, method="reference"))
    x, Y = lifted.patches[0].get_xy().T
    assert (np.maximum(1, x**2) - 1e-5 <= Y).all() and np.hypot(x - 0.2, Y - 1).min() < 1e-4
    assert np.nanmin(line(lifted, "feasible").get_ydata()) == pytest.approx(1, abs=0.03)
    np.testing.assert_allclose(line(lifted, "iterates").get_xydata()[[0, -1]], [[0.2, 1], [1, 1]], atol=1e-4)
    np.testing.assert_allclose(gap.lines[0].get_ydata()[[0, -1]], [0.96, 0], atol=1e-4)
    assert penalty.lines[0].get_ydata()[[0, -1]].tolist() == [0.25, 4]


def test_the_shadow_of_a_lifted_crescent_is_its_disc_and_a_third_variable_is_held():
    inside = ConicConstraint(np.diag([0, 1, 1]) @ np.eye(3, k=-1), [-2, 0, 0], "second_order")
    bite = MatrixInequality([[-2.08]], [[[-1.8]], [[0]], [[1]]], np.eye(2).reshape(2, 2, 1, 1))
    problem = QMIProblem([-12, -3, 100], [bite], lower=[-2.2, -2.2, 0], upper=[2.2, 2.2, 1], constraints=[inside])
    plane, bowl, *_ = sof.plot_lifting(problem, solve(problem))
    np.testing.assert_allclose(np.hypot(*plane.patches[0].get_xy().T).max(), 2, atol=1e-4)
    np.testing.assert_allclose(np.ravel(line(bowl, "last").get_data_3d()), [1.067, 1.692, 4], atol=2e-3)


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (QMIProblem([1], [OUTSIDE], lower=0.2), "needs a range for x"),
        (QMIProblem([1], [], lower=0, upper=1), "one or two variables in products, not 0"),
        (QMIProblem([1], [FactoredInequality([[8]], [[[0]]], [[[1]]], [[[1]]])]), "expanded"),
    ],
)
def test_what_cannot_be_drawn_is_refused(problem, message):
    with pytest.raises(ValueError, match=message):
        sof.plot_lifting(problem, solve(problem))
