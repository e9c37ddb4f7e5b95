"""Tune a PI for a process with dead time: the least error after a load step, within robust margins."""

import control

import sofdesign as sof

oven = sof.Process(control.tf(2, [10, 1], inputs="power", outputs="temperature"), delay=3, name="oven")
design = sof.synthesize(
    sof.IAE(oven, inputs="d"),
    [sof.Sensitivity(oven) <= 1.4, sof.Margins(oven, gain=2, phase=45), sof.StepResponse(oven, overshoot=0.05)],
    structure=sof.PID(Kd=0),
)
print(design)
design.plot_goals().savefig("oven_goals.png")
design.plot_nyquist().figure.savefig("oven_nyquist.png")
print("wrote oven_goals.png and oven_nyquist.png")
