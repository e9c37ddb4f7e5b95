"""Check a saved design, or any gain on a plant, and prove the loop stable if it is.

examples:
  sofdesign verify design.json
  sofdesign verify HE1 --gain "-0.4293; 0.5514"
  sofdesign verify HE1 --gain "0.1; 0.9" --decay 0.05 --json

exit status: 0 if the check passes, 1 if it fails, 2 for bad input
"""

import argparse

import sofdesign as sof

from . import arguments as shared
from .output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "plant", nargs="+", metavar="PLANT", help="a model name, a file or a transfer function; or a saved design"
    )
    parser.add_argument(
        "--gain", metavar="K", help='the gain for u = +K y, as rows such as "1 0; 0 2", or a saved design'
    )
    shared.add_file(parser)
    shared.add_process(parser)
    shared.add_region(parser)
    parser.add_argument("--json", action="store_true", help="print JSON for scripts")


def run(arguments: argparse.Namespace) -> int:
    region = shared.region(arguments)
    if arguments.gain is None:
        if len(arguments.plant) > 1 or not arguments.plant[0].lower().endswith(".json"):
            raise ValueError("give the gain to check with --gain, or one saved design, such as design.json")
        report = sof.verify(sof.load_design(arguments.plant[0]), region=region)
    else:
        saved = arguments.gain.lower().endswith(".json")
        gain = sof.load_design(arguments.gain) if saved else shared.matrix("--gain", arguments.gain)
        report = sof.verify(shared.plants(arguments), gain, region=region)
    if arguments.json:
        fields = {name: value for name, value in vars(report).items() if not name.startswith("_")}
        fields["goals"] = [goal._asdict() for goal in report.goals]
        print_json(fields | {"certificate": report.certificate and report.certificate.kind})
    else:
        print(report)
    return int(not report.success)
