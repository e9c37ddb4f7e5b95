"""The ``sofdesign`` command. Each subcommand imports the numerics only when it runs."""

import argparse
import io
import re
import sys
import warnings
from collections.abc import Sequence

from .._version import __version__
from . import bench, design, models, verify
from .output import BAD_INPUT, CLOSED_PIPE, INTERRUPTED, forget_stdout, tell

_EPILOG = """\
examples:
  sofdesign design HE1 --plot poles.png
  sofdesign design HE1 --decay 0.1 --gain-bound 5 --json
  sofdesign design "exp(-2s) / (5s + 1)" --structure pi --ms 1.4
  sofdesign verify HE1 --gain "-0.4293; 0.5514"

exit status: 0 solved, 1 not found, 2 bad input, 3 proved infeasible
"""


def _joined(argv: Sequence[str]) -> list[str]:
    """Attach a value such as "-1;2" or "-1e-3" to its flag, or argparse would take it for another flag."""
    joined: list[str] = []
    for word in argv:
        if joined and re.fullmatch(r"--[a-z-]+", joined[-1]) and re.match(r"-[\d.]", word):
            joined[-1] += f"={word}"
        else:  # a space keeps a transfer function with a negative gain from looking like a flag too
            joined.append(f" {word}" if re.match(r"-[\d.(sz].*[(/]|-exp\(", word) else word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="sofdesign",
        description="Design output feedback controllers, u = +K y, and verify them.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"sofdesign {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in (design, verify, models, bench):
        summary, _, examples = (command.__doc__ or "").partition("\n\n")
        subparser = commands.add_parser(
            command.__name__.rpartition(".")[2],
            help=summary,
            description=summary,
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    arguments = parser.parse_args(_joined(sys.argv[1:] if argv is None else argv))
    if isinstance(sys.stdout, io.TextIOWrapper):  # a plant's name may be beyond the console's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            return int(arguments.run(arguments))
    except BrokenPipeError:
        forget_stdout()
        return CLOSED_PIPE
    except (ValueError, TypeError, OSError) as error:
        tell(f"error: {error}")
        return BAD_INPUT
    except KeyboardInterrupt:
        tell("interrupted")
        return INTERRUPTED
