"""The best LQ cost that a small state-feedback gain can give, written in CVXPY and bounded globally."""

import cvxpy as cp
import numpy as np

import sofdesign.bmi  # noqa: F401 - registers method="bmi"

A, B = np.array([[-1.0, 2.0], [-3.0, -4.0]]), np.ones((2, 1))

K = cp.Variable((1, 2), name="K")
P = cp.Variable((2, 2), PSD=True, name="P")
closed = A + B @ K
problem = cp.Problem(
    cp.Minimize(cp.trace(P)),
    [closed.T @ P + P @ closed + np.eye(2) + K.T @ K << 0, cp.abs(K) <= 0.1],
)
problem.solve(method="bmi", global_search=True, gap=1e-4)

print(f"{problem.status}: K = {K.value} costs {problem.value:.5f}")
print(f"no gain within the limit costs less than {problem.solver_stats.extra_stats['bound']:.5f}")
