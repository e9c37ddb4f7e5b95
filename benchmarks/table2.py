"""Redo Table 2 of Liu, Yang and Yu (Mathematics 8(2):153, 2020), and print it as Markdown.

Example 2 maximises the smallest eigenvalue of a random QMI over [-1, 1]^n. The objective is minus that
eigenvalue, recomputed from x, so lower is better and a run that hit the time limit is still scored fairly.
"""

from __future__ import annotations

import argparse
import time
from itertools import product

import numpy as np

from sofdesign.solver import MatrixInequality, QMIProblem, SolverStatus, solve

METHODS = ("lifting", "reference", "malm")
DENSITY = 0.2
SIZES = [(n, m, d) for m, d, n in product((10, 15, 20, 30), (6, 10, 15), (30, 40, 50))]


def example_2(n: int, m: int, d: int, seed: int) -> QMIProblem:
    """Return one instance, with the eigenvalue as the last variable."""
    rng = np.random.default_rng(seed)
    shape = (1 + n + d * d, m, m)
    upper = np.triu(rng.standard_normal(shape) * (rng.random(shape) < DENSITY))
    A = upper + np.triu(upper, 1).swapaxes(1, 2)
    block = MatrixInequality(A[0], [*A[1 : n + 1], -np.eye(m)], A[n + 1 :].reshape(d, d, m, m))
    box = np.r_[np.ones(n), np.inf]
    return QMIProblem(np.r_[np.zeros(n), -1.0], [block], lower=-box, upper=box)


def measure(problem: QMIProblem, method: str, time_limit: float) -> tuple[float, float, bool]:
    """Return the CPU seconds, the objective, and whether the time limit ended the run."""
    start = time.process_time()
    solution = solve(problem, method=method, time_limit=time_limit)
    seconds = time.process_time() - start
    eigenvalue = np.linalg.eigvalsh(problem.blocks[0](np.r_[solution.x[:-1], 0.0]))[0]
    return seconds, -float(eigenvalue), solution.status == SolverStatus.TIME_LIMIT


def size(text: str) -> tuple[int, int, int]:
    n, m, d = map(int, text.split(","))
    if not (m >= 1 and 1 <= d <= n):
        raise argparse.ArgumentTypeError(f"{text} must be n,m,d with m >= 1 and 1 <= d <= n")
    return n, m, d


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--instances", type=int, default=20, help="per size (default: 20, as in the paper)")
    parser.add_argument("--sizes", type=size, nargs="+", default=SIZES, metavar="N,M,D")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--time-limit", type=float, default=300, help="seconds per run (default: 300)")
    options = parser.parse_args()
    if options.instances < 1 or not options.time_limit > 0:
        parser.error("--instances and --time-limit must be positive")
    solve(example_2(3, 2, 2, 0))  # one-off set-up stays out of the timings
    headings = [f"{method}, {figure}" for method in options.methods for figure in ("s", "objective")]
    print("| (n, m, d) |", " | ".join(headings), "|\n|---|" + "--:|" * len(headings))
    for dimensions in options.sizes:
        cells = [str(dimensions)]
        for method in options.methods:
            problems = (example_2(*dimensions, seed) for seed in range(options.instances))
            seconds, objectives, limited = np.array([measure(p, method, options.time_limit) for p in problems]).T
            remark = f" ({limited.sum():.0f} at the time limit)" if limited.any() else ""
            cells += [f"{seconds.mean():.3g}{remark}", f"{objectives.mean():.4f}"]
        print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
