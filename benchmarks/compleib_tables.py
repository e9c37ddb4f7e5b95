"""Print the comparison with HIFOO, as Markdown, from two runs of `sofdesign bench`.

python benchmarks/compleib_tables.py AUTO_FOLDER LIFTING_FOLDER > benchmarks/compleib_results.md
"""

import csv
import math
import sys
from pathlib import Path

OBJECTIVES = {"stabilize": "Stabilise", "abscissa": "Abscissa", "h2": "H2", "hinf": "H-infinity"}
# Values this close are level: relatively, for norms and for the abscissa, plus an absolute part.
NORM_TOLERANCE, ABSCISSA_TOLERANCE, ABSOLUTE = 0.01, 0.05, 1e-4
STABLE = -1e-9


def rows(path):
    with open(path, newline="", encoding="utf-8-sig") as file:
        return {(row["plant"], row["objective"]): row for row in csv.DictReader(file)}


def value(text, objective):
    number = float(text or "inf")
    return math.inf if objective in ("stabilize", "abscissa") and number >= STABLE else number


def compare(ours, theirs, objective):
    """Return -1, 0 or 1 as our value is better, level or worse."""
    if objective == "stabilize" or math.inf in (ours, theirs):
        return (ours == math.inf) - (theirs == math.inf)
    slack = (ABSCISSA_TOLERANCE if objective == "abscissa" else NORM_TOLERANCE) * abs(min(ours, theirs)) + ABSOLUTE
    return (ours > theirs + slack) - (ours < theirs - slack)


def summary(runs, hifoo):
    print("| objective | plants | better | level | worse | worse on |")
    print("|---|---|---|---|---|---|")
    for objective, title in OBJECTIVES.items():
        keys = [key for key in hifoo if key[1] == objective and key in runs]
        if keys:
            signs = [
                compare(*(value(t, objective) for t in (runs[k]["value"], hifoo[k]["hifoo"])), objective) for k in keys
            ]
            worse = [key[0] for key, sign in zip(keys, signs, strict=True) if sign > 0]
            counts = " | ".join(str(signs.count(sign)) for sign in (-1, 0, 1))
            print(f"| {title} | {len(keys)} | {counts} | {', '.join(worse)} |")
    print()


def cell(run, other, objective):
    if run is None or run["status"] in ("error", "not_applicable"):
        return ""
    text = f"{float(run['value']):.4g}" if run["status"] == "solved" else run["status"].replace("_", " ")
    if other is None:
        return text
    theirs = value(other["hifoo"], objective)
    text = f"**{text}**" if compare(value(run["value"], objective), theirs, objective) > 0 else text
    return f"{text} / {'none' if theirs == math.inf else format(theirs, '.4g')}"


def main(auto, lifting):
    hifoo, runs = rows(Path(__file__).with_name("hifoo.csv")), rows(Path(auto) / "results.csv")
    print("# COMPleib, plant by plant\n")
    print("Written by `compleib_tables.py`; [the manual](../docs/internals/compleib.md) has the method.\n")
    print("## The default method\n")
    summary(runs, hifoo)
    print("## Lifting alone\n")
    summary(rows(Path(lifting) / "results.csv"), hifoo)
    print(
        "## Each plant\n\nOur value, then HIFOO's; ours is bold where it is worse. The seconds are for stabilising.\n"
    )
    print(f"| plant | states | seconds | {' | '.join(OBJECTIVES.values())} |\n|---|---|---|---|---|---|---|")
    for (plant, objective), run in runs.items():
        if objective == "stabilize":
            cells = (cell(runs.get((plant, each)), hifoo.get((plant, each)), each) for each in OBJECTIVES)
            print(f"| {plant} | {run['nx']} | {float(run['seconds']):.2f} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
