"""Tune a PID from a measured frequency response, with no model."""

import control
import numpy as np

import sofdesign as sof

# A simulated measurement stands for the file from your analyser: a drive with a resonance, a delay and 1 % of noise.
hertz = np.geomspace(0.05, 500, 600)
s, noise = 2j * np.pi * hertz, np.random.default_rng(0).standard_normal((2, len(hertz)))
G = 20 / (s + 4) / (1 + 0.1 * s / 300 + (s / 300) ** 2) * np.exp(-0.004 * s) * (1 + 0.01 * (noise[0] + 1j * noise[1]))
table = np.c_[hertz, 20 * np.log10(np.abs(G)), np.angle(G, deg=True)]
np.savetxt("drive.csv", table, delimiter=",", header="frequency (Hz),gain (dB),phase (deg)", comments="")

drive = sof.load_plant("drive.csv")
design = sof.synthesize(
    sof.LoadSensitivity(drive, weight=1 / control.tf("s")),
    [sof.Sensitivity(drive) <= 1.5, sof.ControlSensitivity(drive) <= 10],
    structure=sof.PID(Tf=0.005),
)
print(design)
design.plot_nyquist().figure.savefig("drive_nyquist.png")
print("wrote drive.csv and drive_nyquist.png")
