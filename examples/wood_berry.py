"""A multivariable PID for the distillation column of Wood and Berry, by lifting the gains alone.

The specification is that of Boyd, Hast and Astrom, "MIMO PID tuning via iterated LMI restriction" (2016).
"""

import control
import numpy as np

import sofdesign as sof

gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21.0], [10.9, 14.2]])
numerators, denominators = gains[..., None].tolist(), np.dstack((lags, np.ones((2, 2)))).tolist()
G = control.tf(numerators, denominators, inputs=["reflux", "steam"], outputs=["top", "bottom"])
column = sof.Process(G, delay=[[1, 3], [7, 3]], name="the column")

design = sof.synthesize(
    sof.Sensitivity(column, weight=1 / control.tf("s"), band=(0, 1e-3)),  # the error after slow changes
    [
        sof.Sensitivity(column) <= 1.4,
        sof.ComplementarySensitivity(column) <= 1.4,
        sof.ControlSensitivity(column) <= 3 / np.linalg.svd(gains)[1][-1],
    ],
    structure=sof.PID(Tf=0.3),
    method="lifting",
    starts=1,
)
print(design)
design.plot_gang_of_four().savefig("column_gang_of_four.png")
design.plot_response().figure.savefig("column_step.png")
print("wrote column_gang_of_four.png and column_step.png")
