"""Example 2 of Liu, Yang and Yu (2020): maximise the smallest eigenvalue of a random QMI over [-1, 1]^n."""

import numpy as np

from sofdesign.solver import MatrixInequality, QMIProblem, solve

n, m, d, density = 30, 20, 10, 0.2
rng = np.random.default_rng(0)


def random_symmetric(*count: int) -> np.ndarray:
    shape = (*count, m, m)
    upper = np.triu(rng.standard_normal(shape) * (rng.random(shape) < density))
    return upper + np.triu(upper, 1).swapaxes(-1, -2)


# The variables are (x, t). Maximise t subject to A(x) - t I >= 0; only the first d entries of x enter products.
block = MatrixInequality(random_symmetric(), [*random_symmetric(n), -np.eye(m)], random_symmetric(d, d))
box = np.r_[np.ones(n), np.inf]
problem = QMIProblem(np.r_[np.zeros(n), -1.0], [block], lower=-box, upper=box)

for method in ("lifting", "malm"):
    solution = solve(problem, method=method)
    print(f"{method}: {solution.status}, smallest eigenvalue {solution.x[-1]:.5f}, in {solution.elapsed:.2f} s")
if solution.lower_bound is not None:
    print(f"The relaxation shows that no x in the box exceeds {-solution.lower_bound:.5f}.")
