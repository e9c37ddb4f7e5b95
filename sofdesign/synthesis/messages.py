"""What a run tells its user."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .._base import Deadline
from ..results.verification import Verdict
from ..search.cautions import cautions
from ..search.search import Search
from ..search.stage import Trail

DOUBT = (
    "No other start confirms this value and no lower bound is near it, so a better gain may exist; try more starts or "
    "another seed."
)
OUT_OF_TIME = "; the time limit ended the search."


def pole_figure(abscissa: float, dt: float) -> str:
    """Fast sampling puts a spectral radius near 1, so it needs more digits."""
    return f"spectral radius {abscissa:.{9 if abscissa > 0.999 else 4}g}" if dt else f"abscissa {abscissa:.4g}"


def other_method(method: str) -> str:
    return 'method="auto", ' * (method == "lifting")


def success(search: Search, trail: Trail, verdict: Verdict, remark: str, deadline: Deadline) -> str:
    found = f"Found a stabilising gain with {pole_figure(verdict.abscissa, search.task.dt)}"
    if math.isnan(verdict.abscissa):
        found = "Found a stabilising gain"
    if search.task.optimises:
        found = f"Found a stabilising gain with objective {verdict.value:.6g}, the best of {_starts(search)}"
    ending = OUT_OF_TIME if search.deadline.expired else "."
    sentences = [found + (", before the search was interrupted." if search.interrupted else ending), remark]
    sentences += [DOUBT] if search.doubtful(verdict.value) else []
    return " ".join(filter(None, [*sentences, *verdict.cautions, *cautions(search.task, trail.best.theta, deadline)]))


def failure(search: Search, verdict: Verdict, suspicion: str | None, evidence: str | None) -> str:
    ended = "before the interrupt" if search.interrupted else f"in {_starts(search)}"
    advice = other_method(search.strategy.method) + search.task.controller.richer
    advice += ", looser constraints or another seed"
    if search.deadline.expired:
        ended, advice = "within the time limit", f"a longer time_limit, {advice}"
    miss = verdict.broken or "its margin is too thin to trust, or it breaks gain_bound"
    hint = " ".join(filter(None, [evidence, suspicion or f"Try {advice}."]))
    return f"No gain was found {ended}, though one may exist. The best attempt fails: {miss}. {hint}"


def _starts(search: Search) -> str:
    return f"{len(search.trails)} start{'s' * (len(search.trails) != 1)}"


@contextmanager
def progress_bar(wanted: bool, total: int | None) -> Iterator[Callable[[float], None]]:
    if not wanted:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc="designing", unit=" starts", leave=False, file=sys.stderr) as bar:

        def advance(best: float) -> None:
            bar.set_postfix_str(f"best {best:.6g}", refresh=False)
            bar.update()

        yield advance
