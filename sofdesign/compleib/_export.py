"""Run our export script on a COMPleib release, under Octave or MATLAB."""

import os
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from . import _store

# Seconds without news before a plant counts as hung. The largest invert a matrix with thousands of rows.
PLANT_TIME_LIMIT = 600.0
_POLL_SECONDS = 0.2  # often enough for a progress bar
_QUOTED_CHARACTERS = 400  # enough of the program's output to show its last error
# The code is constant: paths and names reach it through the environment, so none of them can be run.
_CALL = "export_compleib(getenv('SOFDESIGN_RELEASE'), getenv('SOFDESIGN_TARGET'), strsplit(getenv('SOFDESIGN_NAMES')))"
_OCTAVE = ("--norc", "--quiet", "--no-history", "--no-window-system", "--eval", _CALL)
_PROGRAMS = {"octave-cli": _OCTAVE, "octave": _OCTAVE, "matlab": (*(("-wait",) * (os.name == "nt")), "-batch", _CALL)}


def command() -> list[str]:
    for program, flags in _PROGRAMS.items():
        if path := shutil.which(program):
            return [os.path.abspath(path), *flags]
    raise ValueError(
        "reading the official release needs Octave or MATLAB, and neither is on the PATH. Install Octave; or call "
        f"export_compleib(RELEASE, TARGET) from {_store.bundled()} in MATLAB, and import the folder TARGET"
    )


def export(release: Path, target: Path, advance: Callable[[int], object]) -> tuple[dict[str, Path], dict[str, str]]:
    """Export into the empty folder `target`. Return the file of each plant, and the reason for each failure.

    When a plant ends or hangs the program, the program is started again on the plants after it.
    """
    shutil.copy(_store.bundled() / "export_compleib.m", target)
    names = list(_store.catalogue())
    outcomes: dict[str, str] = {}
    while waiting := [name for name in names if name not in outcomes]:
        ending = _run(release, target, waiting, advance)
        news = {name: outcome for name, outcome in _log(target).items() if name in waiting}
        if not news:
            output = (target / "output.txt").read_text(errors="replace").strip()[-_QUOTED_CHARACTERS:]
            raise ValueError(f"the export did not start, as {ending}: {output}")
        outcomes |= {name: ending if outcome == "started" else outcome for name, outcome in news.items()}
    saved = {name: target / f"{name}.mat" for name in names if outcomes[name] == "saved"}
    return saved, {name: outcomes[name].removeprefix("failed: ") for name in names if name not in saved}


def _log(target: Path) -> dict[str, str]:
    path = target / "export.log"
    lines = path.read_text(encoding="utf-8", errors="replace").split("\n")[:-1] if path.exists() else []
    return {name: outcome.strip() for name, _, outcome in (line.partition("\t") for line in lines)}


def _run(release: Path, target: Path, names: list[str], advance: Callable[[int], object]) -> str:
    """Run the program until it ends or falls silent, and say which."""
    data = {"SOFDESIGN_RELEASE": str(release), "SOFDESIGN_TARGET": str(target), "SOFDESIGN_NAMES": " ".join(names)}
    call = command()
    program = Path(call[0]).name
    with (
        (target / "output.txt").open("wb") as output,
        subprocess.Popen(
            call, cwd=target, env=os.environ | data, stdin=subprocess.DEVNULL, stdout=output, stderr=output
        ) as process,
    ):
        try:
            seen, last_news = len(_log(target)), time.monotonic()
            while process.poll() is None:
                time.sleep(_POLL_SECONDS)
                if (count := len(_log(target))) > seen:
                    seen, last_news = count, time.monotonic()
                    advance(count)
                elif time.monotonic() - last_news > PLANT_TIME_LIMIT:
                    return f"{program} was stopped after {PLANT_TIME_LIMIT:g} s without progress"
            return f"{program} ended with status {process.returncode}"
        finally:
            process.kill()
