"""For the classroom: how branch and bound proves that no PI does better, box by box on the plane of its gains."""

import control

import sofdesign as sof

s = control.tf("s")
process = sof.Process(1 / (s + 1) ** 3, name="three lags")

# Reject a load as well as a PI can, with a sensitivity of at most 1.6.
load, robust = sof.LoadSensitivity(process, weight=1 / s), sof.Sensitivity(process) <= 1.6
design = sof.synthesize(load, robust, structure=sof.PID(Kd=0), gain_bound=10, global_search=True, gap=0.01)
print(design)

# Each box was ruled out whole. They are large where the answer is plain, and shrink towards the optimum.
ax = design.plot_gain_plane(limits=((-2, 9), (-0.5, 2.6)))
ax.figure.savefig("global_search.png", dpi=80)
print("wrote global_search.png")

# Ask for 5 % more than the bound allows, and the same boxes prove that it cannot be had.
too_much = [robust, load <= 0.95 * design.lower_bound]
print(sof.synthesize(None, too_much, structure=sof.PID(Kd=0), gain_bound=10, global_search=True).message)
