"""What a run tells its user."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from .._base import Deadline
from ..results.account import Account, Stop
from ..results.verification import Verdict
from ..search.cautions import cautions
from ..search.search import Search
from ..search.stage import Trail


def other_method(method: str) -> str:
    return 'method="auto", ' * (method == "lifting")


def success(search: Search, trail: Trail, verdict: Verdict, large_gain: str, deadline: Deadline) -> Account:
    remarks = (*verdict.cautions, *cautions(search.task, trail.best.theta, deadline))
    return replace(
        _account(search), large_gain=large_gain, unconfirmed=bool(search.doubtful(verdict.value)), cautions=remarks
    )


def failure(search: Search, verdict: Verdict, suspicion: str | None, evidence: str | None) -> Account:
    advice = "a longer time_limit, " * search.deadline.expired + other_method(search.strategy.method)
    advice = suspicion or f"Try {advice}{search.task.controller.richer}, looser constraints or another seed."
    miss = verdict.broken or "its margin is too thin to trust, or it breaks gain_bound"
    return replace(_account(search), miss=miss, evidence=evidence or "", advice=advice)


def _account(search: Search) -> Account:
    stop: Stop = "interrupt" if search.interrupted else "time limit" if search.deadline.expired else "finished"
    return Account(starts=len(search.trails), stop=stop)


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
