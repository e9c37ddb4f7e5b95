"""Spread runs over this machine through joblib, or over a Dask cluster. Results come in the order that they end."""

import uuid
import warnings
from collections.abc import Generator
from contextlib import suppress

from .pool import Case, Pool
from .records import Record

CONNECT_SECONDS = 15.0  # a scheduler that is up answers well within this
_POOLS: dict[str, Pool] = {}  # on a Dask worker: the processes of each benchmark in progress


def locally(cases: list[Case], n_jobs: int) -> Generator[Record, None, None]:
    """Each of joblib's threads drives one process. Its own process pool would lose every run in hand with one."""
    pool = Pool()
    try:
        if n_jobs == 1:
            yield from map(pool.run, cases)
            return
        import joblib

        parallel = joblib.Parallel(n_jobs, backend="threading", batch_size=1, return_as="generator_unordered")
        results = parallel(joblib.delayed(pool.run)(case) for case in _largest_first(cases))
        try:
            for result in results:  # noqa: UP028 - "yield from" would close the generator before the filter is set
                yield result
        finally:
            with warnings.catch_warnings(action="ignore"):  # joblib warns of the runs that an interrupt leaves undone
                results.close()
    finally:
        pool.close()


def on_cluster(cases: list[Case], address: str) -> Generator[Record, None, None]:
    """The plants travel with the runs. Dask gives the runs of a lost worker to another."""
    try:
        import distributed
    except ImportError:
        raise ValueError('a scheduler needs Dask; install it with: pip install "sofdesign[dask]"') from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(f"the Dask scheduler at {address} could not be reached: {error}") from error
    token = uuid.uuid4().hex
    with client:
        futures = {
            client.submit(_run, token, case, key=f"bench-{token}-{i}"): case
            for i, case in enumerate(_largest_first(cases))
        }
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                try:
                    record = future.result()
                except distributed.KilledWorker:
                    record = futures[future].record({"status": "crashed", "message": "Each worker that tried it died."})
                except Exception as error:
                    raise OSError(
                        f"the cluster at {address} failed, with {error!r}. Check that it is up and that its workers "
                        "have this version of sofdesign; the same command then resumes"
                    ) from error
                yield record
        finally:
            with suppress(Exception):  # the cluster may be gone, and the first error is the one to report
                if client.status == "running":
                    client.cancel(list(futures))
                    client.run(_release, token, on_error="ignore")


def _largest_first(cases: list[Case]) -> list[Case]:
    """Leave the short runs to the end, so that the workers finish together."""
    return sorted(cases, key=lambda case: (case.objective == "stabilize", -(case.entry.nx or 0)))


def _run(token: str, case: Case) -> Record:
    return _POOLS.setdefault(token, Pool()).run(case)


def _release(token: str) -> None:
    if pool := _POOLS.pop(token, None):
        pool.close()
