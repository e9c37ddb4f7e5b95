"""Stabilise a plant, check the gain, and draw the poles."""

import sofdesign as sof

# An inverted pendulum with a slow motor. We measure the angle and its rate, but not the motor's torque.
plant = sof.Plant(A=[[0, 1, 0], [9.8, 0, 1], [0, 0, -10]], B=[0, 0, 10], C=[[1, 0, 0], [0, 1, 0]], name="pendulum")

design = sof.stabilize(plant, region=sof.Region(decay=1, damping=0.5))
print(design)
print(sof.verify(design))

design.plot_poles().figure.savefig("first_design.png")
print("wrote first_design.png")
