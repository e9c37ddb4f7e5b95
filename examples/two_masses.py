"""The benchmark of Wie and Bernstein (1992): two masses, an uncertain spring, and a sensor on the far mass.

The loop must be stable for every stiffness from 0.5 to 2. At a stiffness of 1, an impulse on the far mass must have
died down after 15 s, with a force of at most 1.
"""

import sofdesign as sof


def plant(k):
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]]
    channel = {"B1": [0, 0, 0, 1], "C1": [[0, 1, 0, 0], [0, 0, 0, 0]], "D12": [0, 1]}
    return sof.Plant(A, [0, 0, 1, 0], [0, 1, 0, 0], **channel, labels={"w": ["push"], "z": ["position", "force"]})


requirements = [
    sof.Poles(sof.Uncertain(plant, k=(0.5, 2))),
    sof.PeakResponse(plant(1), "impulse", outputs="position", after=15) <= 0.1,
    sof.PeakResponse(plant(1), "impulse", outputs="force") <= 1,
]
design = sof.synthesize(None, requirements, order=4)
print(design)
design.plot_goals().savefig("two_masses_goals.png")
design.plot_poles().figure.savefig("two_masses_poles.png")
print("wrote two_masses_goals.png and two_masses_poles.png")
