"""Arguments that several commands take."""

from __future__ import annotations

import argparse
import os
import re
from typing import Any

import sofdesign as sof


def add_region(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("pole region")
    group.add_argument("--decay", type=float, metavar="RATE", help="every pole has a real part of at most -RATE")
    group.add_argument("--damping", type=float, metavar="RATIO", help="every pole has at least this damping ratio")
    group.add_argument("--max-frequency", type=float, metavar="SPEED", help="no pole is faster than this, in rad/s")


def add_file(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading PLANT")
    group.add_argument("--dt", type=float, metavar="TIME", help="the sample time of a file or of a function of z; or 0")
    group.add_argument("--descriptor", choices=("yes", "no"), help="whether a file's E is a descriptor matrix")
    group.add_argument("--names", metavar="A,B,C", help="a file's variables for A, B, C and perhaps D, or one system")


def add_process(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("process, in the loop u = C (r - y); any of these makes PLANT one")
    group.add_argument("--process", action="store_true", help="a transfer function or measured data is one already")
    group.add_argument("--delay", metavar="TIME", help="the dead time: a number, or rows with one for each entry")
    group.add_argument("--unstable", type=int, default=0, metavar="N", help="for measured data: its unstable poles")
    group.add_argument("--integrators", type=int, default=0, metavar="N", help="for measured data: its integrators")


def plants(arguments: argparse.Namespace, *, as_processes: bool = False) -> list[sof.Plant]:
    descriptor = arguments.descriptor and arguments.descriptor == "yes"
    reading = {"dt": arguments.dt, "descriptor": descriptor, "names": arguments.names}
    found = [_typed(name, arguments.dt) or plant(name, **reading) for name in arguments.plant]
    if arguments.dt is not None and any(each.dt != arguments.dt for each in found):
        raise ValueError("--dt is for a file, or a transfer function in z; a model has its own sample time")
    counts = {"unstable": arguments.unstable, "integrators": arguments.integrators}
    if not (as_processes or arguments.process or arguments.delay is not None or any(counts.values())):
        return found
    return [sof.Process(each, number_or_matrix("--delay", arguments.delay or "0"), **counts) for each in found]


def _typed(text: str, dt: float | None) -> sof.Process | None:
    from ..files.formula import is_formula, read_formula

    if not is_formula(text) or os.path.exists(text):
        return None
    formula = read_formula(text, "z" if dt else "s")
    return sof.Process(formula.system(dt or 0), formula.delay)


def number_or_matrix(flag: str, text: str) -> Any:
    rows = matrix(flag, text)
    return rows[0][0] if rows and len(rows) == len(rows[0]) == 1 else rows


def region(arguments: argparse.Namespace) -> sof.Region | None:
    values = (arguments.decay, arguments.damping, arguments.max_frequency)
    return None if values == (None, None, None) else sof.Region(*values)


def plant(name: str, **reading: Any) -> sof.Plant:
    """Read a model name, a file or a folder. A model wins over a file of the same name, which ./NAME reaches."""
    from ..models._lookup import named_plant

    word = name.strip().partition(":")[0]  # a model's parameters follow a colon
    is_model = word.lower() in sof.models.names() or word.upper() in sof.compleib.names()
    is_path = os.path.exists(name) or re.search(r"[./\\]", name)
    if is_path and not is_model:
        return sof.load_plant(name, **reading)
    if reading.get("names") is not None or reading.get("descriptor") is not None:
        raise ValueError(f"--names and --descriptor are for a file, and {name} names no file; write ./{name} for one")
    return named_plant(name)


def matrix(flag: str, text: str) -> list[list[float]]:
    """Read rows such as "1 0; 0 2" or "[[1, 0], [0, 2]]". An entry ``*``, ``x`` or ``nan`` is NaN."""
    rows = re.sub(r"\]\s*,?\s*\[", ";", text.replace("\N{MINUS SIGN}", "-")).replace("[", " ").replace("]", " ")
    entries = [row.replace(",", " ").split() for row in re.split(r"[;\n]", rows) if row.strip()]
    try:
        return [[float("nan" if entry.lower() in ("*", "x") else entry) for entry in row] for row in entries]
    except ValueError:
        raise ValueError(f'{flag} must be rows of numbers such as "1 0; 0 2", not {text!r}') from None
