"""Turn the search on the check: verify and design awkward loops, and recompute every figure without sofdesign.

python benchmarks/claims.py verify --cases 10000
python benchmarks/claims.py design --cases 2000 --jobs 2
"""

import argparse
import sys
import time
import warnings
from collections import Counter, defaultdict
from pathlib import Path

import joblib
import numpy as np

TESTS = str(Path(__file__).parents[1] / "tests")


def run(task, number):
    """Return a case's kind, its outcome and its CPU time. A crash counts as a false claim."""
    sys.path[:0] = [TESTS] * (TESTS not in sys.path)
    import awkward

    kind, start = awkward.KINDS[number % len(awkward.KINDS)], time.process_time()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            outcome = (awkward.verification if task == "verify" else awkward.design)(number, kind)
        except Exception as error:
            outcome = awkward.Outcome("crashed", [repr(error)], [])
    return kind, outcome._asdict(), time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=("verify", "design"))
    parser.add_argument("--cases", type=int, default=600)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case, which is its seed")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="also list the cases with no verdict, gain or figure")
    args = parser.parse_args()
    numbers, counts = range(args.first, args.first + args.cases), defaultdict(Counter)
    results = joblib.Parallel(args.jobs, return_as="generator")(joblib.delayed(run)(args.task, n) for n in numbers)
    for number, (kind, outcome, seconds) in zip(numbers, results, strict=True):
        status, false, unknown, timed = outcome.values()
        counts[kind].update({status: 1, "false": bool(false), "with a NaN": bool(unknown), "steps compared": timed})
        if false or (args.verbose and (unknown or status in ("refused", "not_found"))):
            print(
                number, kind, status, f"{seconds:.1f} s", "FALSE" * bool(false), *false, *unknown, sep="; ", flush=True
            )
    for kind, count in counts.items():
        print(f"{kind:12}", ", ".join(f"{value} {name}" for name, value in sorted(count.items()) if value))
    false = sum(count["false"] for count in counts.values())
    print(f"claims {args.task}: {args.cases} cases, {false} false")
    return bool(false)


if __name__ == "__main__":
    sys.exit(main())
