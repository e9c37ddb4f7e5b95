"""Problems for the solver's tests, and Clarabel through CVXPY as the oracle for convex ones."""

import numpy as np

from sofdesign.solver import ConicConstraint, FactoredInequality, MatrixInequality, QMIProblem

METHODS = ["lifting", "reference", "malm"]


def block(matrix, n, d=None):
    """Read the coefficients off a matrix function that is quadratic in its first d arguments."""

    def at(x):
        return np.atleast_2d(np.array(matrix(*x), float))

    e, constant = np.eye(n), at(np.zeros(n))
    quadratic = [[(at(u + v) - at(u) - at(v) + constant) / 2 for v in e[:d]] for u in e[:d]]
    return MatrixInequality(constant, [(at(u) - at(-u)) / 2 for u in e], quadratic or None)


def symmetric(rng, *shape):
    matrices = rng.standard_normal((*shape, shape[-1]))
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def _three_minima(x, y, t):
    return t * np.eye(3) - np.array(
        [
            [-10 + 9 * x - 1.8 * y, -0.5 + 0.5 * x - 0.1 * y, -2 - 0.4 * y + 2 * x * y],
            [-0.5 + 0.5 * x - 0.1 * y, 4.5 + 1.2 * y - 5.5 * x * y, -3 * x - y + 3 * x * y],
            [-2 - 0.4 * y + 2 * x * y, -3 * x - y + 3 * x * y, -x],
        ]
    )


def _riccati(k1, k2, a, b, c):
    K, P = np.array([[k1, k2]]), np.array([[a, b], [b, c]])
    closed = np.array([[-1, 2], [-3, -4]]) + K
    return -(closed.T @ P + P @ closed + np.eye(2) + K.T @ K)


def known(name, bound=1.0):
    """Return a problem, with its box widened by `bound`, and its global optimum in the narrow box.

    The first three are from YALMIP's tutorials, the last from Kheirandishfard, Zohrizadeh and Madani (2018).
    """
    q, Q, blocks, lower, upper, optimum = {
        "three minima": ([0, 0, 1], None, [_three_minima], [-0.5, -3, -100], [2, 7, 100], -0.956532),
        "bounded gain": (
            [0, 0, 1, 0, 1],
            None,
            [_riccati, lambda k1, k2, a, b, c: [[a, b], [b, c]]],
            [-0.1, -0.1, 0, -5, 0],
            [0.1, 0.1, 5, 5, 5],
            0.483414,
        ),
        "two regions": ([0, 0], np.eye(2), [lambda x, y: [[y * y - 1, x + y], [x + y, 1]]], -3, 3, 1.618034),
        "two minima": (
            [1, 0],
            None,
            [lambda a, b: [[b * b - 2 * a * a - b, a * b - 2 * a], [a * b - 2 * a, 8 - a * a - b * b]]],
            -3,
            3,
            -1.230201,
        ),
    }[name]
    blocks = [block(matrix, len(q)) for matrix in blocks]
    return QMIProblem(q, blocks, Q, np.multiply(lower, bound), np.multiply(upper, bound)), optimum


def planted(seed, n=4, d=2, box=2.0, curvature="indefinite", conic=True):
    """Return a random problem with two blocks and every kind of constraint, and a point that meets them all."""
    rng = np.random.default_rng(seed)
    x, blocks, constraints = rng.uniform(-1, 1, n), [], []
    for m in (3, 2):
        linear, quadratic = symmetric(rng, n, m), symmetric(rng, d, d, m)
        constant = 0.3 * np.eye(m) - MatrixInequality(np.zeros((m, m)), linear, quadratic)(x)
        blocks.append(MatrixInequality(constant, linear, quadratic))
    if conic:
        for cone, slack in (("zero", [0.0]), ("nonnegative", [0.5, 0.2]), ("second_order", [1.0, 0.3, -0.2])):
            A = rng.standard_normal((len(slack), n))
            constraints.append(ConicConstraint(A, A @ x - slack, cone))
    root = rng.standard_normal((n, n))
    Q = {"linear": None, "convex": root @ root.T / n, "indefinite": (root + root.T) / 2}[curvature]
    return QMIProblem(rng.standard_normal(n), blocks, Q, -box, box, constraints=constraints), x


def factored(seed, n=3, m=3, r=2):
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((n, m, r)), rng.standard_normal((n, r, m))
    return QMIProblem(
        rng.standard_normal(n), [FactoredInequality(np.eye(m), symmetric(rng, n, m), left, right)], None, -1, 1
    )


def rescaled(problem, units, cost=1.0, rows=1.0):
    """Return the problem in the variables ``units * x``, with its objective and constraints multiplied."""
    blocks = []
    for old in problem.blocks:
        head = units[: len(old.quadratic)]
        quadratic = old.quadratic / np.outer(head, head)[:, :, None, None]
        blocks.append(MatrixInequality(rows * old.constant, rows * old.linear / units[:, None, None], rows * quadratic))
    constraints = [ConicConstraint(rows * c.A / units, rows * c.b, c.cone) for c in problem.constraints]
    Q = None if problem.Q is None else cost * problem.Q / np.outer(units, units)
    lower, upper = problem.lower * units, problem.upper * units
    return QMIProblem(cost * problem.q / units, blocks, Q, lower, upper, constraints=constraints)


def convex_optimum(problem):
    """Solve a boxed or free problem without products in its constraints."""
    import cvxpy as cp

    x = cp.Variable(len(problem.q))
    constraints = [x >= problem.lower, x <= problem.upper] if np.isfinite(problem.upper).all() else []
    constraints += [b.constant + sum(x[i] * A for i, A in enumerate(b.linear)) >> 0 for b in problem.blocks]
    for c in problem.constraints:
        r = c.A @ x - c.b
        constraints.append(r == 0 if c.cone == "zero" else r >= 0 if c.cone == "nonnegative" else cp.SOC(r[0], r[1:]))
    objective = problem.q @ x + (0 if problem.Q is None else cp.quad_form(x, problem.Q))
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver="CLARABEL")
