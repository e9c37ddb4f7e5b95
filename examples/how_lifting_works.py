"""Lifting: a nonconvex set, the convex set around it, and a penalty that closes the gap. Then the same on HE1."""

import matplotlib.pyplot as plt
import numpy as np

import sofdesign as sof
from sofdesign.solver import ConicConstraint, MatrixInequality, QMIProblem, solve

# Go as far to the right as a crescent allows: inside one disc, and outside another.
inside = ConicConstraint([[0, 0], [1, 0], [0, 1]], [-2, 0, 0], "second_order")  # |x| <= 2
outside = MatrixInequality([[-2.08]], [[[-1.8]], [[0]]], np.eye(2).reshape(2, 2, 1, 1))  # |x - (0.9, 0)| >= 1.7
problem = QMIProblem([-12, -3], [outside], lower=-2.2, upper=2.2, constraints=[inside])

# Lifting writes Y for x x', which makes the set convex. A growing penalty on tr Y - x'x pulls Y back to x x'.
solution = solve(problem, method="reference")
print(f"reached {solution.x.round(3)} in {len(solution.history)} steps, with a gap of {solution.lifting_gap:.0e}")

# The stabilising gains of the HE1 helicopter are such a set: a 4 x 4 matrix, quadratic in K, must be definite.
design = sof.stabilize(sof.compleib.load("HE1"), method="lifting", gain_bound=1)
print(design.message)

figure = plt.figure(figsize=(16, 11), layout="constrained")
upper, lower = figure.subfigures(2, 1, height_ratios=(1.15, 1))
sof.plot_lifting(problem, solution, upper)
left, right = lower.subplots(1, 2)
design.plot_gain_plane(left, limits=((-2, 1), (-0.3, 2.7)))
design.plot_poles(right, paths=True)
figure.savefig("how_lifting_works.png", dpi=70)
print("wrote how_lifting_works.png")
