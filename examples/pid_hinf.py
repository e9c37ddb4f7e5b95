"""Tune a PID against H-infinity weights on the tracking error and the control effort."""

import control

import sofdesign as sof

process = control.ss(control.tf(1, [1, 3, 3, 1]), inputs="u", outputs="y")
on_error = control.ss(control.tf([0.5, 0.3], [1, 0.003]), inputs="e", outputs="z1")  # small below 0.3 rad/s
on_effort = control.ss([], [], [], 0.02, inputs="u", outputs="z2")
error = control.summing_junction(["r", "-y"], "e")

# The last input is the control and the last output the measurement, so the controller is u = K(s) e.
weighted = control.interconnect([process, on_error, on_effort, error], inputs=["r", "u"], outputs=["z1", "z2", "e"])
design = sof.minimize_hinf(sof.Plant.from_system(weighted, nmeas=1, ncon=1), structure=sof.PID(Tf=0.1))

pid = design.pid
print(f"Kp = {pid.Kp.item():.3f}, Ki = {pid.Ki.item():.3f}, Kd = {pid.Kd.item():.3f}")
print(f"weighted norm {design.value:.3f}; a controller of any order has at least {design.lower_bound:.3f}")
design.plot_singular_values().figure.savefig("pid_hinf.png")
print("wrote pid_hinf.png")
