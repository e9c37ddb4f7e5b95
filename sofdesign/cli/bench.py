"""Run a benchmark over many plants, or resume one, and write a CSV table and an HTML report.

examples:
  sofdesign bench --family built-in --objectives stabilize h2 --jobs 2
  sofdesign bench "AC*" HE1 --max-states 10 --methods lifting direct --seeds 0 1 2 --out aircraft
  sofdesign bench my_plants/ --objectives hinf --out after --compare before

exit status: 0 once every run has a record, whatever it says; 2 for bad input
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from ..benchmark.records import METHODS, OBJECTIVES
from .output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("plants (by default, all that `sofdesign models` lists)")
    group.add_argument("plants", nargs="*", metavar="PLANT", help='a name, a pattern such as "AC*", a file or a folder')
    group.add_argument(
        "--family", nargs="+", action="extend", metavar="NAME", help="built-in, compleib, or one such as aircraft or AC"
    )
    group.add_argument("--min-states", type=int, metavar="N")
    group.add_argument("--max-states", type=int, metavar="N")
    group = parser.add_argument_group("runs")
    group.add_argument("--objectives", nargs="+", action="extend", choices=OBJECTIVES, help="default stabilize")
    group.add_argument("--methods", nargs="+", action="extend", choices=METHODS, help="default auto")
    group.add_argument("--seeds", nargs="+", action="extend", type=int, metavar="SEED", help="default 0")
    group.add_argument("--time-limit", type=float, default=60.0, metavar="SECONDS", help="for each run; default 60")
    group.add_argument("--jobs", type=int, default=1, metavar="N", help="worker processes; -1 for every core")
    group.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    group = parser.add_argument_group("output")
    group.add_argument(
        "--out", default="bench-results", metavar="FOLDER", help="default bench-results; resumed if used"
    )
    group.add_argument("--compare", metavar="PATH", help="another run's folder, or a CSV of reference values")
    group.add_argument("--json", action="store_true", help="print JSON for scripts")


def run(arguments: argparse.Namespace) -> int:
    from ..benchmark import api, report, scores

    runs = api.bench(
        arguments.plants or None,
        out=arguments.out,
        families=arguments.family or (),
        min_states=arguments.min_states,
        max_states=arguments.max_states,
        objectives=arguments.objectives or "stabilize",
        methods=arguments.methods or "auto",
        seeds=arguments.seeds or 0,
        time_limit=arguments.time_limit,
        compare=arguments.compare,
        n_jobs=arguments.jobs,
        scheduler=arguments.scheduler,
        progress=sys.stderr.isatty(),
    )
    files = {"table": str(Path(arguments.out, api.TABLE)), "report": str(Path(arguments.out, api.REPORT))}
    if arguments.json:
        print_json(files | {"runs": runs})
        return 0
    for objective, method in dict.fromkeys((run["objective"], run["method"]) for run in runs):
        group = [run for run in runs if (run["objective"], run["method"]) == (objective, method)]
        statuses = ", ".join(f"{n} {status}" for status, n in Counter(run["status"] for run in group).most_common())
        print(f"{objective:10} {method:8} {statuses} in {sum(run['seconds'] or 0 for run in group):.1f} s")
    if arguments.compare is not None:
        for objective, line in report.comparisons(runs, scores.read(Path(arguments.compare).expanduser())):
            print(f"{objective:10} {line}".strip())
    print(f"Wrote {files['table']} and {files['report']}")
    return 0
