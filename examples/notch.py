"""Tune a PI together with a notch filter, for a drive with a resonance."""

import control

import sofdesign as sof

s = control.tf("s")
drive = sof.Process(25 / (s**2 + 0.2 * s + 25) / (s + 1), name="the drive")


def controller(kp, ki, centre, depth):
    return (kp + ki / s) * (s**2 + 2 * depth * centre * s + centre**2) / (s**2 + 1.4 * centre * s + centre**2)


design = sof.synthesize(
    sof.MixedSensitivity(drive, (s / 2 + 1) / s, 0.05),
    structure=sof.Tunable(controller, kp=(0, None), ki=(0, None), centre=(1, 20), depth=(0.05, 0.7)),
)
print(design)
design.plot_gang_of_four().savefig("notch.png")
print("wrote notch.png")
