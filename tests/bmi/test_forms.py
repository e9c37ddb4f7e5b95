"""Whatever is typed, the translated problem has the values that CVXPY gives it."""

import cvxpy as cp
import numpy as np
import pytest
import scipy
from hypothesis import given, settings
from hypothesis import strategies as st

from sofdesign.bmi import forms
from sofdesign.bmi.polynomials import evaluable
from sofdesign.bmi.translation import Translation
from sofdesign.solver import blocks
from sofdesign.solver.lifting.chart import Chart

N = 3


def draw(rng, variables, degree, depth):
    """Return a random square expression of at most this degree."""
    P, Q, K, D, x, a = variables
    M, v = rng.standard_normal((N, N)), rng.standard_normal(N)
    sparse, wide = scipy.sparse.csr_array(M * (M > 0)), scipy.sparse.random_array((N * N, N), density=0.4, rng=rng)
    if not degree:
        return [cp.Constant(M), cp.Constant(sparse), cp.Parameter((N, N), value=M)][rng.integers(3)]
    if not depth:
        leaves = [P, P, Q, K, D, cp.diag(x), a * M, sparse * x[1], (x[0] + 2) * sparse, a + M, cp.outer(x, v)]
        leaves += [cp.reshape(wide @ x, (N, N), order=order) for order in "CF"]
        return leaves[rng.integers(len(leaves))]

    def part(degree=degree):
        return draw(rng, variables, degree, depth - 1)

    def halves(join):
        first, second = part(), part()
        return join([first[:, :1], second[:, 1:]]) if join is cp.hstack else join([first[:1], second[1:]])

    tall = np.r_[M, np.eye(N)]
    rules = [
        lambda: part() + part() - part(0),
        lambda: -part().T / 3,
        lambda: part(0) @ part(),
        lambda: part() @ part(0) * 2,
        lambda: part(1) @ part(degree - 1),
        lambda: (a - 1) * part(degree - 1),
        lambda: part(degree - 1) * cp.trace(M @ P),
        lambda: cp.multiply(M, part()),
        lambda: part() / (1 + M**2),
        lambda: tall.T @ cp.bmat([[part(), part(0)], [part(1), part()]]) @ tall,
        lambda: halves(cp.hstack) + halves(cp.vstack),
        lambda: cp.trace(part()) * M,
        lambda: (v @ part() @ v) * M + cp.sum(cp.multiply(part(), M)) * M.T,
        lambda: cp.reshape(part() @ v, (N, 1), order="F") @ v[None] + cp.diag(v @ part()),
        lambda: cp.reshape(cp.reshape(part(), (N * N,), order="C"), (N, N), order="F"),
        lambda: cp.multiply(cp.reshape(a, (1, 1), order="F"), part(degree - 1)) + x,
        lambda: cp.multiply(v, part()) + cp.sum(cp.multiply(v, x)),
    ]
    return rules[rng.integers(len(rules))]()


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.booleans())
def test_a_translated_inequality_and_objective_have_the_typed_values(seed, held):
    rng, square = np.random.default_rng(seed), (N, N)
    kinds = [{"symmetric": True}, {"symmetric": True}, {}, {"diag": True}]
    variables = [*(cp.Variable(square, **kind) for kind in kinds), cp.Variable(N), cp.Variable()]
    matrix, other = (draw(rng, variables, 2, int(rng.integers(1, 4))) for _ in range(2))
    problem = cp.Problem(cp.Minimize(cp.trace(other)), [matrix >> 0])
    with pytest.MonkeyPatch.context() as patch:
        for module, name in [(blocks, "SMALL_ORDER"), (blocks, "FEW_COEFFICIENTS"), (forms, "SMALL_ORDER")] * held:
            patch.setattr(module, name, 0)
        patch.setattr(forms, "FEW_ENTRIES", 0 if held else 400)
        translation = Translation(problem)
    x = rng.standard_normal(len(translation.order))
    for variable in problem.variables():
        variable.save_value(translation.unknowns.value(variable, x[translation.position]))
    typed = evaluable(cp.vstack([matrix])).value
    np.testing.assert_allclose(translation.qmi.blocks[0](x), (typed + typed.T) / 2, atol=1e-9 * np.abs(typed).max())
    assert translation.qmi.objective(x) + translation.shift == pytest.approx(
        evaluable(problem.objective.expr).value, abs=1e-7
    )
    chart = Chart(translation.qmi._replace(lower=x - 1, upper=x + 1), rng.uniform(0.5, 2, len(x)))
    lifted = chart.values(chart.point(x, 0.0))[0] * chart._sizes[0]
    np.testing.assert_allclose(lifted, (typed + typed.T) / 2, atol=1e-9 * np.abs(typed).max())


@pytest.mark.parametrize("order", [2, 20])
def test_infinite_data_in_a_matrix_inequality_is_named(order):
    P = cp.Variable((order, order), symmetric=True)
    with pytest.raises(ValueError, match="holds inf"):
        cp.Problem(cp.Minimize(0), [np.full(P.shape, np.inf) @ P >> 0]).solve(method="bmi")
