"""Arguments that several commands take."""

from __future__ import annotations

import argparse
import os
import re

import sofdesign as sof


def add_region(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("pole region")
    group.add_argument("--decay", type=float, metavar="RATE", help="every pole has a real part of at most -RATE")
    group.add_argument("--damping", type=float, metavar="RATIO", help="every pole has at least this damping ratio")
    group.add_argument("--max-frequency", type=float, metavar="SPEED", help="no pole is faster than this, in rad/s")


def region(arguments: argparse.Namespace) -> sof.Region | None:
    values = (arguments.decay, arguments.damping, arguments.max_frequency)
    return None if values == (None, None, None) else sof.Region(*values)


def plant(name: str) -> sof.Plant:
    """Read a model name, a file or a folder. A model wins over a file of the same name, which ./NAME reaches."""
    from ..models._lookup import named_plant

    word = name.strip().partition(":")[0]  # a model's parameters follow a colon
    is_model = word.lower() in sof.models.names() or word.upper() in sof.compleib.names()
    is_path = os.path.exists(name) or re.search(r"[./\\]", name)
    return sof.load_plant(name) if is_path and not is_model else named_plant(name)


def matrix(flag: str, text: str) -> list[list[float]]:
    """Read rows such as "1 0; 0 2" or "[[1, 0], [0, 2]]". An entry ``*``, ``x`` or ``nan`` is NaN."""
    rows = re.sub(r"\]\s*,?\s*\[", ";", text.replace("\N{MINUS SIGN}", "-")).replace("[", " ").replace("]", " ")
    entries = [row.replace(",", " ").split() for row in re.split(r"[;\n]", rows) if row.strip()]
    try:
        return [[float("nan" if entry.lower() in ("*", "x") else entry) for entry in row] for row in entries]
    except ValueError:
        raise ValueError(f'{flag} must be rows of numbers such as "1 0; 0 2", not {text!r}') from None
