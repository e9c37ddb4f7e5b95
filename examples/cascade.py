"""Tune two loops in cascade at once: a PI for the temperature sets the flow, which a P controller holds."""

import control

import sofdesign as sof

s = control.tf("s")
flow = 1 / (s + 1) / (0.2 * s + 1)
G = control.combine_tf([[2 * flow / (20 * s + 1)], [flow]], inputs="valve", outputs=["temperature", "flow"])
heater = sof.Process(G, delay=[[2.3], [0.3]], name="the heater")


def cascade(kp, Ti, inner):
    """The flow has no setpoint of its own, so its error is minus the flow."""
    return [[inner * kp * (1 + 1 / (Ti * s)), inner]]


design = sof.synthesize(
    sof.IAE(heater, inputs="d", outputs="e[temperature]"),
    [sof.Hinf(heater, inputs="r[temperature]", outputs="e[temperature]") <= 1.4, sof.Margins(heater, gain=2, phase=45)],
    structure=sof.Tunable(cascade, kp=(0, None), Ti=(1, 100), inner=(0, None)),
    starts=4,
)
print(design)
design.plot_response().figure.savefig("cascade.png")
print("wrote cascade.png")
