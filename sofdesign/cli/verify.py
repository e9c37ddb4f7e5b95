"""Check a gain on a plant, and prove the loop stable if it is.

examples:
  sofdesign verify HE1 --gain "-0.4293; 0.5514"
  sofdesign verify HE1 --gain "0.1; 0.9" --decay 0.05 --json

exit status: 0 if the check passes, 1 if it fails, 2 for bad input
"""

from __future__ import annotations

import argparse

from . import arguments as shared
from .output import print_json


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("plant", nargs="+", metavar="PLANT", help="a model name, such as HE1")
    parser.add_argument("--gain", required=True, metavar="K", help='the gain for u = +K y, as rows such as "1 0; 0 2"')
    shared.add_region(parser)
    parser.add_argument("--json", action="store_true", help="print JSON for scripts")


def run(arguments: argparse.Namespace) -> int:
    from .. import verify

    plants = [shared.plant(name) for name in arguments.plant]
    report = verify(plants, shared.matrix("--gain", arguments.gain), region=shared.region(arguments))
    if arguments.json:
        print_json(vars(report) | {"certificate": report.certificate and report.certificate.kind})
    else:
        print(report)
    return int(not report.success)
