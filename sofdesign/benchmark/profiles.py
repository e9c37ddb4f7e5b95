"""Performance profiles (Dolan and More, 2002), drawn as inline SVG."""

import math
from html import escape

from .scores import Score, gap

Curves = dict[str, list[float]]  # for each contender, a measure on each of its plants; infinite for a failure

_SHORTEST_SECONDS = 1e-3  # shorter times are noise, and zero has no ratio
_GAP_DECADES = (-4, 1)  # from 0.01 %, which is as good as equal, to 1000 %, which is as good as lost
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")  # Okabe and Ito's
_DASHES = ("none", "7 4", "2 3")
_LEFT, _TOP, _WIDTH, _HEIGHT = 48, 12, 400, 200


def time_ratios(contenders: dict[str, dict[str, Score]]) -> Curves:
    """Return each time over the shortest time in which anyone solved that plant."""
    times = {
        name: {
            plant: math.inf if score.value == math.inf else max(score.seconds or 0, _SHORTEST_SECONDS)
            for plant, score in scores.items()
            if score.seconds is not None or score.value == math.inf
        }
        for name, scores in contenders.items()
        if any(score.seconds is not None for score in scores.values())
    }
    return {
        name: [time if time == math.inf else time / _least(times, plant) for plant, time in own.items()]
        for name, own in times.items()
        if own
    }


def value_gaps(contenders: dict[str, dict[str, Score]]) -> Curves:
    """Return each value's gap to the best that anyone reached on that plant."""
    values = {name: {plant: score.value for plant, score in scores.items()} for name, scores in contenders.items()}
    return {name: [gap(value, _least(values, plant)) for plant, value in own.items()] for name, own in values.items()}


def _least(table: dict[str, dict[str, float]], plant: str) -> float:
    return min(own.get(plant, math.inf) for own in table.values())


def contested(contenders: dict[str, dict[str, Score]]) -> dict[str, dict[str, Score]]:
    """Keep the plants that someone solved and every solver tried, so that the solvers' curves can be compared."""
    solved = {plant for scores in contenders.values() for plant, score in scores.items() if score.value < math.inf}
    solvers = [scores for scores in contenders.values() if any(s.seconds is not None for s in scores.values())]
    plants = solved.intersection(*solvers) or solved
    kept = {name: {p: score for p, score in scores.items() if p in plants} for name, scores in contenders.items()}
    return {name: scores for name, scores in kept.items() if scores}


def figures(contenders: dict[str, dict[str, Score]], with_values: bool) -> str:
    order, contenders = list(contenders), contested(contenders)
    if not contenders:
        return "<p>No plant was solved, so there is no profile.</p>"
    ratios = time_ratios(contenders)
    largest = max((ratio for curve in ratios.values() for ratio in curve if ratio < math.inf), default=1)
    ticks = {power: f"{10**power:,}" for power in range(math.floor(math.log10(largest)) + 2)}
    drawn = _figure("Time", "solved within this multiple of the shortest time", ratios, ticks, order)
    if with_values:
        ticks = {power: f"{100 * 10.0**power:g} %" for power in range(_GAP_DECADES[0], _GAP_DECADES[1] + 1)}
        drawn = _figure("Value", "within this gap of the best value", value_gaps(contenders), ticks, order) + drawn
    return f'<div class="figures">{drawn}</div>'


def _figure(title: str, axis: str, curves: Curves, ticks: dict[int, str], order: list[str]) -> str:
    low, high = min(ticks), max(ticks)

    def x(measure: float) -> str:
        return f"{_LEFT + _WIDTH * (math.log10(max(measure, 10.0**low)) - low) / (high - low):.1f}"

    def y(share: float) -> str:
        return f"{_TOP + _HEIGHT * (1 - share):.1f}"

    parts, legend = [], []
    for share in (0, 0.25, 0.5, 0.75, 1):
        parts.append(f'<path class="grid" d="M{_LEFT} {y(share)}h{_WIDTH}"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{y(share)}" dy="4" text-anchor="end">{100 * share:g} %</text>')
    for power, label in ticks.items():
        parts.append(f'<path class="grid" d="M{x(10.0**power)} {_TOP}v{_HEIGHT}"/>')
        parts.append(f'<text x="{x(10.0**power)}" y="{y(0)}" dy="16" text-anchor="middle">{label}</text>')
    parts.append(f'<text x="{_LEFT + _WIDTH / 2}" y="{y(0)}" dy="36" text-anchor="middle">plants {axis}</text>')
    for name, measures in curves.items():
        i = order.index(name)
        style = f'class="curve" stroke="{_COLOURS[i % len(_COLOURS)]}" stroke-dasharray="{_DASHES[i % len(_DASHES)]}"'
        start = sum(measure <= 10.0**low for measure in measures)
        later = sorted(measure for measure in measures if 10.0**low < measure <= 10.0**high)
        steps = "".join(f"H{x(measure)}V{y(count / len(measures))}" for count, measure in enumerate(later, start + 1))
        parts.append(f'<path {style} d="M{_LEFT} {y(start / len(measures))}{steps}H{_LEFT + _WIDTH}"/>')
        swatch = f'<svg width="26" height="10"><path {style} d="M0 5h26"/></svg>'
        legend.append(f"<span>{swatch} {escape(name)} ({len(measures)})</span>")
    box = f"0 0 {_LEFT + _WIDTH + 28} {_TOP + _HEIGHT + 44}"
    return (
        f'<figure><h3>{title} profile</h3><svg viewBox="{box}" role="img" aria-label="Share of plants {axis}">'
        f"{''.join(parts)}</svg><figcaption>{' '.join(legend)}</figcaption></figure>"
    )
