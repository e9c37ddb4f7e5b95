"""Reduce runs and reference values to one score for each objective, contender and plant."""

import csv
import math
import statistics
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from . import records
from .records import Record
from .tables import from_text

# Values this close count as level: local searches agree no better. The floor serves optima at or near zero.
LEVEL_SHARE, LEVEL_FLOOR = 0.01, 1e-4
_SIZES = ("nx", "nu", "ny", "nw", "nz")


@dataclass(frozen=True)
class Score:
    """`value` is infinite for a failure, and `seconds` is None where no time is known."""

    value: float
    seconds: float | None
    note: str = ""


Scores = dict[tuple[str, str], dict[str, Score]]  # by objective and contender, and then by plant


def gap(value: float, best: float) -> float:
    """Return the excess over `best` as a share of it; at most LEVEL_SHARE is level. Values may be negative."""
    return math.inf if value == math.inf else (value - best) / (abs(best) + LEVEL_FLOOR / LEVEL_SHARE)


def verdict(ours: Score, theirs: Score, objective: str) -> str:
    """Return "better", "level" or "worse". Any two stabilising gains are level when that was all the goal."""
    if math.inf in (ours.value, theirs.value):
        return "level" if ours.value == theirs.value else "worse" if ours.value == math.inf else "better"
    excess = 0 if objective == "stabilize" else gap(ours.value, theirs.value)
    return "level" if abs(excess) <= LEVEL_SHARE else "worse" if excess > 0 else "better"


def of_runs(runs: list[Record], prefix: str = "") -> Scores:
    """Score each method by its median over seeds; of two middle values, the worse."""
    groups = defaultdict(list)
    for run in runs:
        groups[run["objective"], prefix + run["method"], run["plant"]].append(run)
    scores: Scores = {}
    for (objective, contender, plant), group in groups.items():
        values = [run["value"] if run["status"] == "solved" and run["value"] is not None else math.inf for run in group]
        times = [run["seconds"] for run in group if run["seconds"] is not None]
        failures = [run["status"].replace("_", " ") for run in group if run["status"] != "solved"]
        note = ", ".join(dict.fromkeys(failures))
        if 0 < len(failures) < len(group):
            note += f" in {len(failures)} of {len(group)}"
        score = Score(statistics.median_high(values), statistics.median_high(times) if times else None, note)
        scores.setdefault((objective, contender), {})[plant] = score
    return scores


def read(path: Path) -> Scores:
    """Read another run, as its folder or either of its results files, or a CSV of reference values."""
    file = path / records.JOURNAL if path.is_dir() else path
    if not file.is_file():
        raise ValueError(f"compare must be another run's folder or a CSV file, but there is no {file}")
    prefix = f"{file.resolve().parent.name if file.stem == 'results' else file.stem}: "
    if file.suffix.lower() == ".jsonl":
        return of_runs(records.read(file), prefix)
    try:
        with file.open(encoding="utf-8-sig", newline="") as text:
            reader = csv.DictReader(text, restval="", skipinitialspace=True)
            rows, columns = list(reader), list(reader.fieldnames or ())
    except (UnicodeDecodeError, csv.Error) as error:
        raise ValueError(f"{file} is not a CSV file in UTF-8: {error}") from error
    if not {"plant", "objective"} <= set(columns):
        raise ValueError(f"{file} needs the columns plant and objective, and a column of values; it has {columns}")
    if {"method", "status", "value", "seconds"} <= set(columns):
        runs: list[Record] = [
            row | {"plant": from_text(row["plant"])} | {name: _number(file, row, name) for name in ("value", "seconds")}
            for row in rows
        ]
        return of_runs(runs, prefix)
    return _of_references(file, rows, columns)


def _of_references(file: Path, rows: list[dict[str, str]], columns: list[str]) -> Scores:
    """Each column of values is a contender. A blank is no entry; but for a solver, which has times, a failure."""
    described = ("", "plant", "objective", "family", "source", "note", "seconds", *_SIZES)
    contenders = [name for name in columns if name not in described and not name.endswith(("_seconds", "_hit_limit"))]
    scores: Scores = {}
    for row in rows:
        for name in contenders:
            timing = "seconds" if len(contenders) == 1 and "seconds" in columns else f"{name}_seconds"
            value, seconds = _number(file, row, name), _number(file, row, timing)
            if value is not None or timing in columns:
                note = "hit its limit" if _number(file, row, f"{name}_hit_limit") else ""
                label = f"{file.stem}: {name}" if name in records.METHODS else name
                objective = row["objective"].strip().lower()
                if objective == "stabilize" and value is not None and value >= 0:
                    value, note = None, "unstable"  # the abscissa of the nearest miss
                plants = scores.setdefault((objective, label), {})
                plants[from_text(row["plant"].strip())] = Score(math.inf if value is None else value, seconds, note)
    if not scores:
        raise ValueError(f"{file} has no reference values; add a column of them beside plant and objective")
    return scores


def _number(file: Path, row: dict[str, str], column: str) -> float | None:
    text = row.get(column, "").strip()
    try:
        number = float(text or "nan")
    except ValueError:
        raise ValueError(f"{file} has {text!r} for {row['plant']} under {column}; give a number or a blank") from None
    return number if number > -math.inf else None
