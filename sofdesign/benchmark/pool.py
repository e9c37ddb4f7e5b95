"""Keep each run in a process that can be stopped, so that a hang or a crash costs only that run."""

import json
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from .records import Key, Record
from .suite import Entry

# A design checks its gain after its time limit. One that needs more than this share and these seconds is stopped.
GRACE_SHARE, GRACE_SECONDS = 0.1, 5.0
_START_SECONDS = 300.0  # imports can be slow on a cluster's shared disk; they are not charged to a run
_QUOTED_BYTES = 400  # enough of a dead worker's output to show its last error
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "RAYON_NUM_THREADS"), "1"
)


@dataclass(frozen=True)
class Case:
    """One run."""

    entry: Entry
    objective: str
    method: str
    seed: int
    time_limit: float

    @property
    def key(self) -> Key:
        return self.entry.name, self.objective, self.method, self.seed

    def record(self, outcome: Record) -> Record:
        identity = dict(zip(("plant", "objective", "method", "seed"), self.key, strict=True))
        return identity | {"time_limit": self.time_limit, "nx": self.entry.nx, "digest": self.entry.digest} | outcome


class _Worker:
    """One process, used for run after run until it dies."""

    def __init__(self) -> None:
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 - closed in close()
        self._expired = False
        self._greeting: Record | None = None
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", f"{__package__}.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(sys.path)},
            # Ctrl-C is for the parent alone, or the runs in hand would be recorded as crashes.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def run(self, case: Case) -> Record:
        self._greeting = self._greeting or self._ask(b"", _START_SECONDS)
        if self._greeting is None:
            raise OSError(f"a worker process could not start: {self._ending()}")
        allowed = case.time_limit * (1 + GRACE_SHARE) + GRACE_SECONDS
        options = {"method": case.method, "seed": case.seed, "time_limit": case.time_limit}
        start = time.perf_counter()
        outcome = self._ask(pickle.dumps((case.entry.pickled, case.objective, options, allowed)), allowed)
        if outcome is None:
            late = f"The run overran its time limit of {case.time_limit:g} s, and was stopped after {allowed:g} s."
            status, message = ("timeout", late) if self._expired else ("crashed", self._ending())
            outcome = {"status": status, "message": message, "seconds": time.perf_counter() - start}
        return case.record(outcome | self._greeting)

    def _ask(self, request: bytes, seconds: float) -> Record | None:
        """Return the next answer; or None, once the process has ended."""
        assert self.process.stdin is not None and self.process.stdout is not None
        timer = threading.Timer(seconds, self._expire)
        timer.daemon = True
        timer.start()
        try:
            with suppress(OSError):
                self.process.stdin.write(request)
                self.process.stdin.flush()
            for line in self.process.stdout:
                if line.startswith(b'{"') and line.endswith(b"\n"):  # a site's start-up code may print too
                    return dict(json.loads(line))
            self.process.wait()
            return None
        finally:
            timer.cancel()

    def _expire(self) -> None:
        self._expired = True
        self.process.kill()

    @property
    def usable(self) -> bool:
        return not self._expired and self.process.poll() is None

    def _ending(self) -> str:
        self._output.seek(max(self._output.seek(0, os.SEEK_END) - _QUOTED_BYTES, 0))
        code = self.process.returncode
        how = f"was killed by signal {-code}" if code < 0 else f"ended with status {code}"
        return f"The process {how}. {self._output.read().decode(errors='replace')}".strip()

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        for stream in (self.process.stdin, self.process.stdout, self._output):
            if stream is not None:
                with suppress(OSError):
                    stream.close()


class Pool:
    """As many workers as there are threads that call `run` at once."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[_Worker] = []
        self._busy: set[_Worker] = set()
        self._closed = False

    def run(self, case: Case) -> Record:
        with self._lock:
            if self._closed:
                raise OSError("the benchmark has ended")
            while self._idle and not self._idle[-1].usable:
                self._idle.pop().close()
            worker = self._idle.pop() if self._idle else _Worker()
            self._busy.add(worker)
        try:
            return worker.run(case)
        except BaseException:
            worker.close()
            raise
        finally:
            with self._lock:
                self._busy.remove(worker)
                if self._closed:
                    worker.close()
                else:
                    self._idle.append(worker)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in self._busy:
                worker.process.kill()  # its own thread tidies up
            while self._idle:
                self._idle.pop().close()
