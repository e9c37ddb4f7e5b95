"""The process that runs designs: pickled requests come in on standard input, and lines of JSON go out."""

import faulthandler
import importlib.metadata
import json
import math
import os
import pickle
import platform
import queue
import sys
import threading
import time
from typing import Any

from .._base import NotApplicableError
from .._version import __version__
from ..synthesis import api

_PACKAGES = ("numpy", "scipy", "clarabel")  # those whose arithmetic decides a result
_DESIGNS = {
    "stabilize": api.stabilize,
    "abscissa": api.minimize_abscissa,
    "h2": api.minimize_h2,
    "hinf": api.minimize_hinf,
}


def _design(pickled: bytes, objective: str, options: api.Options) -> dict[str, Any]:
    start = time.perf_counter()
    try:
        plant = pickle.loads(pickled)
        start = time.perf_counter()
        design = _DESIGNS[objective](plant, **options)
    except NotApplicableError as error:
        return {"status": "not_applicable", "seconds": time.perf_counter() - start, "message": str(error)}
    except Exception as error:
        message = f"{type(error).__name__}: {error}"
        return {"status": "error", "seconds": time.perf_counter() - start, "message": message}
    numbers = {name: getattr(design, name) for name in ("value", "lower_bound", "abscissa")}
    return {name: float(x) for name, x in numbers.items() if x is not None and math.isfinite(x)} | {
        "status": str(design.status),
        "seconds": time.perf_counter() - start,
        "found_by": design.method,
        "certificate": design.certificate and str(design.certificate.kind),
        "message": design.message,
        "K": None if design.K is None else design.K.tolist(),
    }


def _listen(requests: queue.SimpleQueue[Any]) -> None:
    """Pass requests on; when the parent has gone, end even in the middle of a design."""
    try:
        while True:
            requests.put(pickle.load(sys.stdin.buffer))
    finally:
        os._exit(0)


def main() -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a library prints must not mix with the answers
    versions = {"sofdesign": __version__, "python": platform.python_version()}
    versions |= {package: importlib.metadata.version(package) for package in _PACKAGES}
    print("\n" + json.dumps({"versions": versions}), file=answers)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests,), daemon=True).start()
    while True:
        pickled, objective, options, allowed = requests.get()
        # The parent enforces the limit. This ends an orphan that is stuck in native code, where _listen cannot run.
        faulthandler.dump_traceback_later(2 * allowed, exit=True)
        print(json.dumps(_design(pickled, objective, options)), file=answers)
        faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main()
