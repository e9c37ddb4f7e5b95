"""Read a measured frequency response from a CSV file. Its header must say what each column holds, and in what unit."""

import math
import re

import numpy as np

from .._base import Array
from ..plant.feedback import Data
from ..plant.measured import Measured
from ..plant.process import Process
from .sheet import Sheet
from .text import quoted

EXAMPLE = '"frequency (Hz), gain (dB), phase (deg)" or "frequency (rad/s), real, imaginary"'
_KINDS = {
    "frequency": r"freq\w*|f|w|omega|\N{GREEK SMALL LETTER OMEGA}|[km]?hz",
    "real": r"re|real\w*",
    "imaginary": r"im|imag\w*",
    "phase": r"ph|phi|phase\w*|angle|arg|deg\w*|\N{GREEK SMALL LETTER PHI}",
    "gain": r"mag\w*|gain|amp\w*|abs|modulus|db",
}
# Columns that analysers add, and that a design does not need.
_UNUSED = r"coh\w*|time|index|no|point|notes?|comments?"
_HERTZ = {"Hz": 1.0, "hz": 1.0, "HZ": 1.0, "kHz": 1e3, "khz": 1e3, "KHz": 1e3, "KHZ": 1e3, "mHz": 1e-3, "MHz": 1e6}
# The unit of one signal, and not of a ratio of two. Volts are known anywhere; the rest could be names, as in "gain A".
_LEVEL = re.compile(
    r"(?<![^\W\d_])(?:(?i:(?:[mkun\N{MICRO SIGN}]|milli|micro)?(?:v|volts?)-?(?:p-?p|pk?|pk-?pk|peak|rms|eff|ac)?)"
    r"(?![^\W_]|\()|(?i:db(?![rs]?\b|_)[^\W\d_]+))"
    r"|[(\[]\s*(?:[mku\N{MICRO SIGN}]?(?:A|W|N|Nm|Pa|m|m/s\^?[2\N{SUPERSCRIPT TWO}]?)|g|rpm|bar|counts|%)"
    r"\s*(?:pp|pk|peak|rms)?\s*[)\]]"
)
_RATIO = re.compile(r"(?i)(?:/|\bper\b)(?![\s(]*(?:s\b|s2|sec|hz|sqrt|rt|\N{SQUARE ROOT}))")
MOST_SIGNALS = 50


def is_response(text: str) -> bool:
    """Say whether some line of the header names a frequency."""
    try:
        return any(_kind(heading) == "frequency" for heading in Sheet.from_text(text).headings())
    except ValueError:  # the reader will say what is wrong
        return bool(re.search(r"(?i)freq|omega|hz", text[:2000]))


def read_response(text: str) -> Process:
    sheet = Sheet.from_text(text)
    try:
        headings, table = sheet.headings(), sheet.matrix(sheet.decimal_mark())
    except ValueError as error:  # a missing measurement is not a zero
        raise ValueError(str(error).replace("write 0 for a zero", "delete that row")) from error
    if len(headings) != table.shape[1]:
        raise ValueError(f"it has {len(headings)} headings and {table.shape[1]} columns; head them {EXAMPLE}")
    columns: dict[tuple[int, ...], dict[str, Array]] = {}
    levels = [heading for heading in headings if _is_level(heading)]
    if levels and not {"gain", "real"} & {_kind(heading) for heading in headings if heading not in levels}:
        raise ValueError(
            f"{quoted(levels[0])} is not a gain, which is a plain ratio or in dB; divide the output's level by the "
            'input\'s, and head that column "gain"'
        )
    for heading, column in zip(headings, table.T, strict=True):
        if heading in levels:  # such as the drive, beside the gain
            continue
        if (kind := _kind(heading)) is None:
            raise ValueError(f"the heading {quoted(heading)} is not known; head the columns {EXAMPLE}")
        entry = () if kind == "frequency" else _entry(heading)
        if kind in columns.setdefault(entry, {}):
            raise ValueError(f"two columns give the same {kind}; name each entry, as in gain(1,2) and phase(1,2)")
        if kind != "unused":
            columns[entry][kind] = _in_plain_units(kind, heading, column)
    frequencies, entries = columns.pop((), {}).get("frequency"), {key: each for key, each in columns.items() if each}
    if frequencies is None or not entries:
        raise ValueError(f"it needs a frequency and a response; head the columns {EXAMPLE}")
    places = np.array(list(entries))
    places, shape = places - places.min(), np.ptp(places, axis=0) + 1
    if shape.max() > MOST_SIGNALS or len(places) != shape.prod() or (places.max(axis=0) >= shape).any():
        raise ValueError("some entry of the response has no columns; give every entry, with zeros where it has none")
    response = np.zeros((len(frequencies), *shape), complex)
    for (i, j), parts in zip(places, entries.values(), strict=True):
        response[:, i, j] = _complex(parts)
    names = [f"u[{j}]" for j in range(shape[1])], [f"y[{i}]" for i in range(shape[0])]
    return Process._of(Data(Measured(frequencies, response, 0, 0, 0), np.zeros(shape), 0, names))


def _words(heading: str) -> list[str]:
    return re.findall(r"[^\W\d_]+|\N{DEGREE SIGN}", heading)


def _kind(heading: str) -> str | None:
    words = [word.lower() for word in _words(heading)]
    kinds = (
        kind for word in words for kind, names in (_KINDS | {"unused": _UNUSED}).items() if re.fullmatch(names, word)
    )
    return next(kinds, "gain" if "|" in heading else None)


def _is_level(heading: str) -> bool:
    is_size = _kind(heading) in ("gain", "real", "imaginary", None)
    apart = re.sub(r"(?<=[a-z])(?=dB|m?V(?:pp|pk|rms|olts?)?\b)(?<![^a-z][mkun])(?<!^[mkun])", " ", heading)  # magdBV
    return is_size and bool(_LEVEL.search(apart)) and not _RATIO.search(heading)


def _entry(heading: str) -> tuple[int, int]:
    """Return the output and the input that a heading numbers, as in G12 or gain(1,2)."""
    numbers = re.findall(r"\d{1,3}", heading)
    numbers = list(numbers[0]) if len(numbers) == 1 else numbers
    return (int(numbers[0]), int(numbers[1])) if len(numbers) == 2 else (1, 1)


def _in_plain_units(kind: str, heading: str, column: Array) -> Array:
    words = _words(heading)
    lower = {word.lower() for word in words}
    if kind == "frequency":
        if hertz := [_HERTZ[word] for word in words if word in _HERTZ]:
            return 2 * math.pi * hertz[0] * column
        if not lower & {"rad", "rads", "radians", "w", "omega", "\N{GREEK SMALL LETTER OMEGA}"}:
            raise ValueError(f"{quoted(heading)} could be in hertz or in radians; add (Hz) or (rad/s) to that heading")
    if kind == "phase":
        if lower & {"deg", "degs", "degree", "degrees", "\N{DEGREE SIGN}"}:
            return np.radians(column)
        if not lower & {"rad", "rads", "radian", "radians"}:
            raise ValueError(f"{quoted(heading)} could be in degrees or in radians; add (deg) or (rad) to that heading")
    if kind == "gain":
        if re.search(r"(?i)d ?b[rs]?(?![a-z])|decibel", heading):
            with np.errstate(over="ignore"):
                return np.asarray(10 ** (column / 20))
        if (column < 0).any():
            raise ValueError(f"{quoted(heading)} has negative gains; if they are decibels, add (dB) to that heading")
    return column


def _complex(parts: dict[str, Array]) -> Array:
    if {"real", "imaginary"} <= parts.keys():
        return np.asarray(parts["real"] + 1j * parts["imaginary"])
    if {"gain", "phase"} <= parts.keys():
        with np.errstate(invalid="ignore"):
            return np.asarray(parts["gain"] * np.exp(1j * parts["phase"]))
    raise ValueError(f"a response needs gain and phase, or real and imaginary parts, not only {' and '.join(parts)}")
