"""List the plants at hand, or import your copy of COMPleib.

examples:
  sofdesign models
  sofdesign models --all
  sofdesign models import COMPlib_r1_1.zip
"""

import argparse
import os
import sys
import textwrap
from pathlib import Path
from typing import Any

import sofdesign as sof

from .output import print_json

_SIZES = ("nx", "nu", "ny", "nw", "nz")
_IMPORT = """\
Store COMPleib in your data folder, or under SOFDESIGN_DATA if that is set. Importing the official release runs its
code, COMPleib.m, with Octave or MATLAB: use a copy that you trust. Importing exported plants runs nothing."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="also list the COMPleib plants that are not installed")
    parser.add_argument("--json", action="store_true", help="print JSON for scripts, with every plant")
    actions = parser.add_subparsers(title="actions", metavar="[import PATH]", dest="action", prog=parser.prog)
    action = actions.add_parser("import", help="store your copy of COMPleib", description=_IMPORT)
    action.add_argument("path", metavar="PATH", help="the release, or exported plants, as a folder or a zip file")


def run(arguments: argparse.Namespace) -> int:
    if arguments.action:
        _import(Path(arguments.path).expanduser())
    elif arguments.json:
        print_json({"plants": _rows()})
    else:
        _list(_rows(), arguments.all)
    return 0


def _rows() -> list[dict[str, Any]]:
    from ..compleib._store import catalogue

    rows = []
    for name in sof.models.names():
        plant = sof.models.load(name)
        sizes = {size: getattr(plant, size) for size in _SIZES}
        rows.append({"name": name, "collection": "built-in", "family": "built-in", **sizes, "installed": True})
    installed, known = sof.compleib.names(), catalogue()
    for name in dict.fromkeys([*known, *installed]):
        entry = known.get(name, {})
        sizes = {size: int(entry[size]) if entry.get(size) else None for size in _SIZES}
        family = entry.get("family", "other")
        rows.append({"name": name, "collection": "compleib", "family": family, **sizes, "installed": name in installed})
    return rows


def _list(rows: list[dict[str, Any]], everything: bool) -> None:
    print(f"{'name':21}{'family':25}" + "".join(f"{size:>6}" for size in _SIZES))
    for row in rows:
        if everything or row["installed"]:
            sizes = "".join(f"{row[size] or '?':>6}" for size in _SIZES)
            print(f"{row['name']:20} {row['family']:25}{sizes}{'' if row['installed'] else '  not installed'}")
    installed = [row["installed"] for row in rows if row["collection"] == "compleib"]
    print(f"\nCOMPleib (F. Leibfritz): {sum(installed)} of {len(installed)} plants are installed.")
    if not all(installed):
        print("To get the others, download it from www.compleib.de and run: sofdesign models import PATH")


def _import(path: Path) -> None:
    from ..compleib import _install, _store

    def say(text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    outcome = _install.install(path, say, progress=sys.stderr.isatty())
    for reason in dict.fromkeys(outcome.skipped.values()):
        names = ", ".join(name for name, other in outcome.skipped.items() if other == reason)
        say(textwrap.fill(f"Skipped {names}: {reason}", 120, subsequent_indent="  ", break_long_words=False))
    kept = f", {len(outcome.kept)} kept from an earlier import" if outcome.kept else ""
    print(f"{len(outcome.stored)} imported, {len(outcome.skipped)} skipped{kept}. They are in {_store.home()}")
    if os.environ.get(_store.FOLDER_VARIABLE):
        say(f"{_store.FOLDER_VARIABLE} is set, and its folder is read instead. Unset it to use the imported copy.")
