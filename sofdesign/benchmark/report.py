"""The HTML report: one file, with no scripts and nothing to fetch."""

import math
from collections import Counter
from collections.abc import Iterable
from html import escape

from . import profiles
from .records import Record
from .scores import LEVEL_FLOOR, LEVEL_SHARE, Score, Scores, gap, of_runs, verdict

_TITLES = {"stabilize": "Stabilisation", "abscissa": "Abscissa", "h2": "H2 norm", "hinf": "H-infinity norm"}
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>sofdesign benchmark</title><style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; max-width: 64rem; margin: 2rem auto;
  padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #bbb } h3 { margin: 0; font-size: 1rem }
.figures { display: flex; flex-wrap: wrap; gap: 1.5rem; margin: 1rem 0 } figure { margin: 0; flex: 0 1 30rem }
figcaption span { display: inline-block; margin-right: 1rem } svg text { font-size: 12px; fill: #444 }
.grid { stroke: #ddd } .curve { fill: none; stroke-width: 2 } .scroll { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e4e4e4; vertical-align: top }
th { background: #f3f3f3 } td:first-child, th:first-child, .words td, .words th { text-align: left }
.best { font-weight: 700 } .failed { color: #b02a00 } small { color: #666; font-weight: 400 }
</style></head><body><h1>sofdesign benchmark</h1>
"""


def comparisons(runs: list[Record], others: Scores) -> list[tuple[str, str]]:
    """Return, with its objective, a sentence on how each method did against each other contender."""
    lines = []
    for (objective, method), ours in of_runs(runs).items():
        for (goal, name), theirs in others.items():
            shared = [plant for plant in ours if plant in theirs and goal == objective]
            if count := Counter(verdict(ours[plant], theirs[plant], objective) for plant in shared):
                tally = ", ".join(f"{word} on {count[word]}" for word in ("better", "level", "worse"))
                lines.append((objective, f"{method} against {name}: {tally}"))
    if others and not lines:
        return [("", "The comparison has no plant and objective in common with this run")]
    return lines


def as_html(runs: list[Record], others: Scores) -> str:
    statuses = ", ".join(f"{n} {word.replace('_', ' ')}" for word, n in Counter(r["status"] for r in runs).items())
    limits = ", ".join(f"{limit:g} s" for limit in sorted({run["time_limit"] for run in runs}))
    seeds = ", ".join(map(str, sorted({run["seed"] for run in runs})))
    versions = dict.fromkeys(f"{name} {version}" for run in runs for name, version in run["versions"].items())
    parts = [
        _HEAD,
        f"<p>{escape(f'{len(runs)} runs: {statuses}. Time limit {limits}. Seeds {seeds}.')}<br>",
        f"<small>{escape(', '.join(versions))}</small></p>",
        "<p>Smaller values are better, and higher curves are better. Each entry is the median over seeds. "
        f"Values within {100 * LEVEL_SHARE:g} % + {LEVEL_FLOOR:g} are level, and those level with the best are bold. "
        "Profiles cover the plants that someone solved and every solver tried; the legend gives their number.</p>",
    ]
    lines, scores = comparisons(runs, others), of_runs(runs) | others
    parts += [f'<p class="failed">{escape(line)}.</p>' for goal, line in lines if not goal]
    for objective in dict.fromkeys(run["objective"] for run in runs):
        sizes = {run["plant"]: run["nx"] for run in runs if run["objective"] == objective}
        contenders = {
            name: {plant: entries[plant] for plant in sizes if plant in entries}
            for (goal, name), entries in scores.items()
            if goal == objective and not entries.keys().isdisjoint(sizes)
        }
        parts.append(f"<h2>{escape(_TITLES.get(objective, objective))}</h2>")
        parts += [f"<div>{escape(line)}.</div>" for goal, line in lines if goal == objective]
        parts.append(profiles.figures(contenders, with_values=objective != "stabilize"))
        parts.append(_results(sizes, contenders, objective))
    if failures := [run for run in runs if run["status"] != "solved"]:
        columns = ("plant", "objective", "method", "seed", "status", "message")
        rows = ("".join(f"<td>{escape(str(run[column]))}</td>" for column in columns) for run in failures)
        parts += ["<h2>Runs without a gain</h2>", _table("".join(f"<th>{c}</th>" for c in columns), rows, "words")]
    return "\n".join([*parts, "</body></html>\n"])


def _results(sizes: dict[str, int | None], contenders: dict[str, dict[str, Score]], objective: str) -> str:
    timed = {name for name, scores in contenders.items() if any(s.seconds is not None for s in scores.values())}
    unit = "<br><small>abscissa</small>" if objective == "stabilize" else ""
    head = "".join(f"<th>{escape(name)}{unit}</th>" + "<th>seconds</th>" * (name in timed) for name in contenders)
    rows = []
    for plant, nx in sizes.items():
        best = min(scores[plant].value for scores in contenders.values() if plant in scores)
        row = f"<td>{escape(plant)}</td><td>{nx or ''}</td>"
        for name, scores in contenders.items():
            score = scores.get(plant)
            row += _value(score, best if objective != "stabilize" and len(contenders) > 1 else None)
            if name in timed:
                row += "<td></td>" if score is None or score.seconds is None else f"<td>{score.seconds:.3f}</td>"
        rows.append(row)
    return _table(f"<th>plant</th><th>states</th>{head}", rows, "numbers")


def _value(score: Score | None, best: float | None) -> str:
    if score is None:
        return "<td></td>"
    if score.value == math.inf:
        return f'<td class="failed">{escape(score.note or "failed")}</td>'
    style = ' class="best"' if best is not None and gap(score.value, best) <= LEVEL_SHARE else ""
    note = f"<small>({escape(score.note)})</small> " if score.note else ""
    return f"<td{style}>{note}{score.value:.6g}</td>"


def _table(head: str, rows: Iterable[str], kind: str) -> str:
    body = "\n".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scroll"><table class="{kind}"><thead><tr>{head}</tr></thead>\n{body}</table></div>'
