"""Example 1 of Liu, Yang and Yu (2020): stabilise the HE1 helicopter, from K = 0, with |K| <= 50."""

import numpy as np

import sofdesign as sof

plant = sof.compleib.load("HE1")
paper = np.array([[-0.4293], [0.5514]])
print(f"the paper's gain: abscissa {np.linalg.eigvals(plant.A + plant.B @ paper @ plant.C).real.max():.4f}")

for formulation in ("hermite", "lyapunov"):
    design = sof.stabilize(plant, method="lifting", formulation=formulation, gain_bound=50, initial=np.zeros((2, 1)))
    print(f"{formulation}: abscissa {design.abscissa:.4f} with K = {design.K.ravel()}")
