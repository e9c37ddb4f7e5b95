"""Lifting on the HE1 helicopter: a nonconvex set of gains, a convex stand-in, and a penalty that closes the gap."""

import matplotlib.pyplot as plt

import sofdesign as sof
from sofdesign.solver import solve

plant = sof.compleib.load("HE1")

# The loop is stable where a 4 x 4 matrix S(K), quadratic in the two gains, is positive definite.
posed = sof.formulate(plant, "hermite", gain_bound=5)
print(posed.problem)

# Lifting writes Y for K K', which makes the problem convex. A penalty on tr Y - K'K then pulls Y back to K K'.
solution = solve(posed.problem)
print(f"lower bound {solution.lower_bound:.3f}, reached {solution.objective:.3f} in {len(solution.history)} steps")
print("stable:", sof.verify(plant, posed.gain(solution.x)).stable)

# stabilize solves a run of such problems, each centred on the last gain, until the margin is useful.
design = sof.stabilize(plant, method="lifting", formulation="hermite", gain_bound=50)
figure, (left, right) = plt.subplots(1, 2, figsize=(13, 5.5), layout="constrained")
design.plot_gain_plane(left, limits=((-2, 1), (-0.3, 2.7)))
design.plot_poles(right, paths=True)
figure.savefig("how_lifting_works.png", dpi=80)
print("wrote how_lifting_works.png")
