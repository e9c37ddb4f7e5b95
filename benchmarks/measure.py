"""Redo the measurements in docs/internals/benchmarks.md that `sofdesign bench` does not cover.

python benchmarks/measure.py step | exact | units | heat
"""

import argparse
import resource
import subprocess
import sys
import time
import tracemalloc

import numpy as np

import sofdesign as sof
from sofdesign._base import Deadline, one_blas_thread
from sofdesign.proofs.certificate import certify
from sofdesign.solver.lifting.chart import Chart
from sofdesign.solver.lifting.damping import Damping
from sofdesign.solver.lifting.penalty import PenaltyLoop


def planted(n, seed):
    """Return a random plant with three inputs and outputs, and a gain that stabilises it."""
    rng = np.random.default_rng(seed)
    M, B, C, K = (rng.standard_normal(shape) for shape in ((n, n), (n, 3), (3, n), (3, 3)))
    return sof.Plant(M - (np.linalg.eigvals(M).real.max() + 0.3) * np.eye(n) - B @ K @ C, B, C), K


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def step(n=None):
    """Time and peak memory of one Newton step on a Lyapunov BMI, each size in a process of its own."""
    if n is None:
        print("| states | unknowns | ms | MB of the step | peak MB of the process |\n|---|---|---|---|---|", flush=True)
        for size in (10, 30, 100, 130):
            subprocess.run([sys.executable, __file__, "step", str(size)], check=True)
        return
    posed = sof.formulate(planted(n, 0)[0], gain_bound=10)
    units = np.ones(len(posed.x0))
    chart = Chart(posed.problem, units)
    loop = PenaltyLoop(chart, Damping.of(posed.problem, units, Deadline(60)), posed.x0, 1 / chart.degree, 10.0)
    with one_blas_thread():
        seconds = np.median([timed(loop.step)[1] for _ in range(9)])
        tracemalloc.start()
        loop.step()
    own, peak = tracemalloc.get_traced_memory()[1] / 2**20, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"| {n} | {chart.size:,} | {1e3 * seconds:.3g} | {own:.2g} | {peak:.0f} |")


def exact():
    """The cost of the exact certificate, by order."""
    print("| states | stability, ms | with a damping region, ms |\n|---|---|---|")
    for n in (5, 10, 20, 30, 40):
        plant, K = planted(n, 0)
        times = [timed(certify, [plant], [regions], K)[1] for regions in ([], [sof.Region(damping=0.01)])]
        print(f"| {n} | {1e3 * times[0]:.1f} | {1e3 * times[1]:.1f} |")


def units():
    """Lifting alone on COMPleib's small unstable plants, with states, signals and time rescaled by up to 1e3."""
    rng, solved, times, missed = np.random.default_rng(0), 0, [], []
    for name in sof.compleib.names():
        plant = sof.compleib.load(name)
        if plant.nx > 12 or plant.dt or np.linalg.eigvals(plant.A).real.max() < -1e-12:
            continue
        x, u, y, (speed,) = (10 ** rng.uniform(-3, 3, size) for size in (plant.nx, plant.nu, plant.ny, 1))
        A, B, C = speed * plant.A * x / x[:, None], speed * plant.B * u / x[:, None], plant.C * x / y[:, None]
        design, seconds = timed(sof.stabilize, (A, B, C), method="lifting", time_limit=20)
        times.append(seconds)
        if design.success and np.linalg.eigvals(A + B @ design.K @ C).real.max() < -1e-9:
            solved += 1
        else:
            missed.append(f"{name} ({design.status})")
    print(f"{solved} of {len(times)}, median {np.median(times):.3f} s; missed {missed}")


def heat(n=None):
    """Time and peak memory of stabilising the heat-flow model, each size in a process of its own."""
    if n is None:
        print("| states | seconds | peak MB | of which the design's | abscissa |\n|---|---|---|---|---|", flush=True)
        for size in (4000, 40000):
            subprocess.run([sys.executable, __file__, "heat", str(size)], check=True)
        return
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    plant = sof.models.heat_flow(n)
    design, seconds = timed(sof.stabilize, plant)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"| {plant.nx} | {seconds:.2f} | {peak:.0f} | {peak - before:.0f} | {design.abscissa:.3f} |")


if __name__ == "__main__":
    measurements = {function.__name__: function for function in (step, exact, units, heat)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measurement", choices=measurements)
    parser.add_argument("size", type=int, nargs="*", help="for step and heat, one number of states")
    arguments = parser.parse_args()
    sof.stabilize(planted(3, 0)[0])  # leave imports out of the timing
    measurements[arguments.measurement](*arguments.size)
