"""Why position feedback alone cannot stabilise a mass, and how one controller state can."""

import control

import sofdesign as sof

mass = control.tf(1, [1, 0, 0])

# With u = k y the poles solve s^2 = k. They mirror each other, so both can never be stable.
print(sof.stabilize(mass).message)

# One state lets the controller estimate the velocity: it comes out as a lead filter.
design = sof.stabilize(mass, order=1, region=sof.Region(decay=0.5, damping=0.7))
print(control.tf(design.controller))
print("closed-loop poles:", design.poles.round(3))
