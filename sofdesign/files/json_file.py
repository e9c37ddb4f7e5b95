"""Read a plant from JSON, in the layout of `records`, or from a saved design."""

import json
import re
from typing import Any

import numpy as np

from ..plant.plant import Plant
from ..plant.records import DESIGN_FORMAT, READABLE_VERSIONS, matrix_from, plant_from
from .limits import Allowance, require_depth
from .text import plain, quoted
from .variables import Variables, spelling

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")


def read_json(text: str, wanted: list[str]) -> tuple[Variables, dict[str, Any]] | Plant:
    """Return the variables, and the plant's name and labels if they are given; or a saved design's process."""
    record = _parsed(text)
    if isinstance(record, list) and len(record) == 1:
        record = record[0]
    if not isinstance(record, dict):
        raise ValueError('it must hold one JSON object, such as {"A": [[0]], "B": [[1]], "C": [[1]]}')
    details: dict[str, Any] = {}
    if record.get("format") == DESIGN_FORMAT:
        record = _designed_plant(record)
        if "process" in record:
            try:
                return plant_from(record)
            except (LookupError, AttributeError) as error:
                raise ValueError(f"it is a damaged design ({type(error).__name__}: {error})") from error
        details = {"realises": record.pop("realises")} if "realises" in record else {}
    named = {name: _matrix(name, record[name]) for name in wanted if isinstance(record.get(name), list | int | float)}
    return _variables(record, details, Allowance(), outermost=True) | named, details


def _parsed(text: str) -> Any:
    brackets = np.frombuffer(re.sub(r"[^\[\]{}]+", "", _STRING.sub("", text)).encode(), np.uint8)
    steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
    require_depth(int(steps.cumsum(dtype=np.int32).max(initial=0)))
    try:
        return json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        if (tidied := plain(text)) != text:
            return _parsed(tidied)
        # In East Asian code pages, the second byte of a character can look like a backslash.
        cause = error.msg + ("; save it as UTF-8" if "escape" in error.msg and not text.isascii() else "")
        raise ValueError(f"line {error.lineno}, column {error.colno}: it is not valid JSON ({cause})") from error


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record: dict[str, Any] = {}
    for key, value in pairs:
        if record.setdefault(key, value) is not value and record[key] != value:
            raise ValueError(f"the key {quoted(key)} is given twice, with different values; keep one")
    return record


def _designed_plant(design: dict[str, Any]) -> dict[str, Any]:
    if design.get("version") not in READABLE_VERSIONS:
        raise ValueError(f"it is a design in format version {design.get('version')!r}; upgrade sofdesign")
    match design:
        # There is one list of regions for each of the design's own plants; any others are derived by its goals.
        case {"plants": [dict() as plant, *_], "request": {"regions": [_]}}:
            return plant
        case {"plants": [_, _, *_]}:
            raise ValueError("it is a design for several plants; take them from sofdesign.load_design(path).plants")
    raise ValueError("it is a damaged design, with no plant")


def _variables(record: dict[str, Any], details: dict[str, Any], allowance: Allowance, outermost: bool) -> Variables:
    variables: Variables = {}
    describes_plant = outermost or "A" in map(spelling, record)
    for name, value in record.items():
        allowance.variable()
        word = name.strip().lower()
        if word in ("name", "labels") and describes_plant:
            if value is not None:
                details[word] = _labels(value) if word == "labels" else str(value)
        elif isinstance(value, dict) and not spelling(name):
            variables[name] = _variables(value, details, allowance, outermost=False)
        else:
            variables[name] = _matrix(name, value) if spelling(name) and describes_plant else None
    return variables


def _labels(record: Any) -> dict[str, list[str]]:
    if not isinstance(record, dict) or not all(isinstance(names, list) for names in record.values()):
        raise ValueError('labels must hold lists of names, such as {"u": ["force"], "y": ["angle"]}')
    return {signal.strip().lower(): names for signal, names in record.items()}


def _matrix(name: str, value: Any) -> Any:
    if isinstance(value, dict):
        return matrix_from(name, {key.strip().lower(): _numbers(name, part) for key, part in value.items()})
    is_period = spelling(name) in ("dt", "Ts")
    if value is None and is_period:
        raise ValueError(f"{name} is null; give 0 for continuous time, the sample time, or true if it is unknown")
    if value is None or (isinstance(value, bool) and is_period):
        return value
    return _numbers(name, value)


def _numbers(name: str, value: Any) -> Any:
    if type(value) in (int, float):
        return value
    if isinstance(value, list):
        return [_numbers(name, item) for item in value]
    if isinstance(value, str) and _NUMBER.fullmatch(number := plain(value).strip()):
        return float(number)
    raise ValueError(f"{name} holds {quoted(json.dumps(value))} where a number is needed")
