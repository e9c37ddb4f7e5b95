"""Tune a PID against H-infinity weights on the tracking error and the control effort."""

import control

import sofdesign as sof

s = control.tf("s")
process = sof.Process(1 / (s + 1) ** 3)
on_error = (0.5 * s + 0.3) / (s + 0.003)  # the error must be small below 0.3 rad/s
design = sof.synthesize(sof.MixedSensitivity(process, on_error, 0.02), structure=sof.PID(Tf=0.1))

pid = design.pid
print(f"Kp = {pid.Kp.item():.3f}, Ki = {pid.Ki.item():.3f}, Kd = {pid.Kd.item():.3f}")
print(f"weighted norm {design.value:.3f}; a controller of any order has at least {design.lower_bound:.3f}")
design.plot_singular_values().figure.savefig("pid_hinf.png")
print("wrote pid_hinf.png")
