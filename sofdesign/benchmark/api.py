"""Run a benchmark, or resume one."""

import itertools
import os
from collections.abc import Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .._base import real_number, whole_number
from ..compleib._store import natural
from ..files.atomic import write_atomically
from . import backends, records, report, scores, suite, tables
from .pool import Case
from .records import JOURNAL, METHODS, OBJECTIVES, Journal, Record

TABLE, REPORT = "results.csv", "report.html"
MAX_TIME_LIMIT = 7 * 24 * 3600  # a week: twice this still fits every system's timers


def bench(
    plants: object = None,
    *,
    out: str | os.PathLike[str],
    families: str | Iterable[str] = (),
    min_states: int | None = None,
    max_states: int | None = None,
    objectives: str | Iterable[str] = "stabilize",
    methods: str | Iterable[str] = "auto",
    seeds: int | Iterable[int] = 0,
    time_limit: float = 60,
    compare: str | os.PathLike[str] | None = None,
    n_jobs: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> list[dict[str, Any]]:
    """Design for every combination of plant, objective, method and seed, and report the results.

    Parameters
    ----------
    plants : name, pattern, file, folder or named Plant, or a list of these, optional
        A pattern is a name with wildcards, such as "AC*". With neither plants nor families, every built-in model
        and installed COMPleib plant is used.
    out : folder
        Receives results.jsonl, results.csv and report.html. Runs that it holds already are not repeated.
    families : str or list of str
        More plants: "built-in", "compleib", or a COMPleib family such as "aircraft" or "AC".
    min_states, max_states : int, optional
        Keep only the plants of these sizes.
    objectives : {"stabilize", "abscissa", "h2", "hinf"}, or a list of these
    methods : {"auto", "lifting", "direct"}, or a list of these
    seeds : int or list of int
    time_limit : float
        Seconds for each run. A run that overruns it by 10 % and 5 s is stopped.
    compare : path, optional
        Another run's folder, or a CSV of reference values, to show in the report.
    n_jobs : int
        Worker processes, each with one BLAS thread; -1 uses every core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the runs.
    progress : bool
        Show progress on standard error.

    Returns
    -------
    list of dict
        The record of each run asked for, as saved in results.jsonl, in an order that does not depend on the workers.
        A run that fails, overruns or crashes has a record too, whose "status" and "message" say so.

    Examples
    --------
    >>> import tempfile, sofdesign as sof
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [record["status"] for record in sof.bench("dc_motor", out=folder)]
    ['solved']
    """
    goals, ways = _choices("objectives", objectives, OBJECTIVES), _choices("methods", methods, METHODS)
    numbered = list(dict.fromkeys(whole_number("seeds", seed, 0) for seed in _some("seeds", seeds)))
    for name, size in (("min_states", min_states), ("max_states", max_states)):
        whole_number(name, 1 if size is None else size, 1)
    _check_running(time_limit, n_jobs, scheduler)
    others = {} if compare is None else scores.read(Path(compare).expanduser())
    kinds = [str(family) for family in _listed(families)]
    entries = suite.select([] if plants is None else _some("plants", plants), kinds, min_states, max_states)
    cases = [Case(*choice, float(time_limit)) for choice in itertools.product(entries, goals, ways, numbered)]
    folder = _folder(Path(out).expanduser())
    with records.journal(folder / JOURNAL) as journal:
        waiting = _waiting(cases, journal, folder)
        try:
            _run(waiting, len(cases), journal, n_jobs, scheduler, progress)
        finally:
            _publish(list(journal.records.values()), others, folder)
        return [journal.records[case.key] for case in cases]


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _some(name: str, value: object) -> list[Any]:
    if not (items := _listed(value)):
        raise ValueError(f"{name} is empty; give at least one")
    return items


def _choices(name: str, value: object, allowed: tuple[str, ...]) -> list[str]:
    for item in (items := _some(name, value)):
        if not isinstance(item, str) or item not in allowed:
            raise ValueError(f"{name} must be among {', '.join(allowed)}, not {item!r}")
    return list(dict.fromkeys(items))


def _check_running(time_limit: float, n_jobs: int, scheduler: object) -> None:
    if not 0 < real_number("time_limit", time_limit, "a number of seconds") <= MAX_TIME_LIMIT:
        raise ValueError(f"time_limit must be above 0 and at most {MAX_TIME_LIMIT} seconds, not {time_limit}")
    whole_number("n_jobs", 1 if n_jobs == -1 else n_jobs, 1)
    if scheduler is not None and not (isinstance(scheduler, str) and scheduler.strip()):
        raise ValueError(f"scheduler must be an address such as tcp://127.0.0.1:8786, not {scheduler!r}")
    if scheduler is not None and n_jobs != 1:
        raise ValueError("give a number of jobs or a scheduler, not both; a cluster has its own number of workers")


def _folder(folder: Path) -> Path:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"out must be a folder, but {folder} is a file")
    for name in (TABLE, REPORT):
        if (folder / name).exists() and not (folder / JOURNAL).exists():
            raise ValueError(
                f"{folder / name} is not from a run that can resume, and would be lost; use another folder"
            )
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _waiting(cases: list[Case], journal: Journal, folder: Path) -> list[Case]:
    """Return the runs still to do, having checked that they belong with those that are done."""
    digests, limit = {case.entry.name: case.entry.digest for case in cases}, cases[0].time_limit
    for record in journal.records.values():
        if record["time_limit"] != limit:
            raise ValueError(
                f"{folder} holds runs with a time limit of {record['time_limit']:g} s, not {limit:g} s; "
                "give the same limit to resume them, or use another folder"
            )
        if record["digest"] and digests.get(record["plant"]) not in (None, record["digest"]):
            raise ValueError(f"{record['plant']} has changed since its runs in {folder}; use another folder")
    # A file that could not be read had no run, so it gets one once it is mended.
    return [
        case
        for case in cases
        if case.key not in journal.records or (case.entry.digest and not journal.records[case.key]["digest"])
    ]


def _run(cases: list[Case], total: int, journal: Journal, n_jobs: int, scheduler: str | None, progress: bool) -> None:
    for case in cases:
        if case.entry.digest is None:
            journal.add(case.record({"status": "error", "message": case.entry.problem}))
    if not (cases := [case for case in cases if case.entry.digest]):
        return
    results = backends.locally(cases, n_jobs) if scheduler is None else backends.on_cluster(cases, scheduler)
    with closing(results), tqdm(total=total, initial=total - len(cases), unit="run", disable=not progress) as bar:
        for record in results:
            journal.add(record)
            bar.set_postfix_str(f"{record['plant']!r} {record['objective']} {record['status']}", refresh=False)
            bar.update()


def _publish(runs: list[Record], others: scores.Scores, folder: Path) -> None:
    """Write the table and the report on every run in the folder, each in one step."""
    if not runs:
        return
    rank = {name: i for i, name in enumerate((*OBJECTIVES, *METHODS))}
    runs.sort(key=lambda r: (rank.get(r["objective"], -1), natural(r["plant"]), rank.get(r["method"], -1), r["seed"]))
    for name, text in ((REPORT, report.as_html(runs, others)), (TABLE, tables.as_csv(runs))):
        write_atomically(folder / name, text.encode(errors="replace"))
