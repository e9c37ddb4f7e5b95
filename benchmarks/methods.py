"""Redo the comparison behind method="auto": does lifting find better gains than descent, for its time?

python benchmarks/methods.py generated | compleib [--objectives hinf ...] [--every N]
"""

import argparse
import time

import numpy as np

import sofdesign as sof

DESIGNS = {
    "stabilize": sof.stabilize,
    "h2": sof.minimize_h2,
    "hinf": sof.minimize_hinf,
    "abscissa": lambda plant, **options: sof.minimize_abscissa(plant, gain_bound=100, **options),
}
SECONDS = 2


def generated():
    """Unstable plants with two controls and three sensors, that some gain stabilises."""
    rng = np.random.default_rng(0)
    for n in [4, 6, 8, 12, 20, 30] * 4:
        M, B, C, K, B1, C1 = (rng.standard_normal(shape) for shape in ((n, n), (n, 2), (3, n), (2, 3), (n, 2), (2, n)))
        A = M - (np.linalg.eigvals(M).real.max() + 0.3) * np.eye(n) - B @ K @ C
        yield sof.Plant(A, B, C, B1=B1, C1=np.r_[C1, 0 * C1], D12=np.eye(4, 2, -2))


def compleib():
    return (plant for plant in map(sof.compleib.load, sof.compleib.names()) if plant.nx <= 30 and not plant.dt)


def timed(objective, plant, **options):
    """Return the design, its value, and its CPU time. Any stabilising gain counts as 1."""
    start = time.process_time()
    design = DESIGNS[objective](plant, time_limit=SECONDS, **options)
    value = np.inf if not design.success else 1.0 if objective == "stabilize" else design.value
    return design, value, time.process_time() - start


def beats(value, other):
    return value < other - 0.01 * abs(value) - 1e-4


def compare(objective, plants):
    rows = []
    for plant in plants:
        try:
            design, usual, seconds = timed(objective, plant)
        except ValueError:  # the H2 norm is infinite
            continue
        _, alone, slower = timed(objective, plant, method="lifting")
        _, after, extra = timed(objective, plant, method="lifting", initial=design.K, starts=1)
        rows.append([beats(alone, usual), beats(usual, alone), slower / seconds, beats(after, usual), extra / seconds])
    (better, worse, _, helped, _), (_, _, ratio, _, cost) = np.sum(rows, axis=0), np.median(rows, axis=0)
    print(
        f"| {objective} | {len(rows)} | {better:.0f} | {worse:.0f} | {ratio:.1f} | {helped:.0f} | {cost:.1f} |",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", choices=["generated", "compleib"])
    parser.add_argument("--objectives", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--every", type=int, default=1)
    arguments = parser.parse_args()
    chosen = list(globals()[arguments.plants]())[:: arguments.every]
    sof.stabilize(chosen[0])  # leave imports out of the timing
    print("| objective | plants | better | worse | time | better as a finish | its time |\n" + "|---" * 7 + "|")
    for name in arguments.objectives:
        compare(name, chosen)
