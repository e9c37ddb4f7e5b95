"""Exit statuses, JSON and picture files, shared by the commands."""

import json
import math
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

EXIT_STATUS = {"solved": 0, "not_found": 1, "infeasible": 3}
BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141
PICTURE_TYPES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def _plain(value: Any) -> Any:
    """Return strict JSON data: a complex number is [real, imaginary], and inf is null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, complex):
        value = [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(record: dict[str, Any]) -> None:
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in _plain(record).items())
    print("{\n" + ",\n".join(lines) + "\n}", flush=True)


def check_target(flag: str, name: str | None, suffixes: tuple[str, ...]) -> None:
    """Refuse an output path before the work starts, so that no result is lost to it."""
    if name is None:
        return
    path = Path(name)
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {name} must end in one of {', '.join(suffixes)}")
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise ValueError(f"{flag} {name} must name a file in a folder that exists")
    if not os.access(path if path.exists() else path.resolve().parent, os.W_OK):
        raise ValueError(f"{flag} {name} cannot be written: there is no permission")


def tell(text: str) -> None:
    with suppress(OSError):  # standard error may be a closed pipe too
        print(f"sofdesign: {text}", file=sys.stderr, flush=True)


def forget_stdout() -> None:
    """Drop what is left for a reader that has gone, or Python would complain of it on exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def write_all(outputs: dict[str, Callable[[], object]]) -> bool:
    """Try every output, whatever becomes of the others. Return False if one that applies was lost."""
    whole = True
    for name, write in outputs.items():
        try:
            write()
        except BrokenPipeError:
            forget_stdout()
        except Exception as error:
            inapplicable = isinstance(error, ValueError) and name != "--save"
            tell(f"{name} {'was skipped' if inapplicable else 'failed'}: {error}")
            whole &= inapplicable
    return whole


def save_picture(draw: Callable[[], Any], name: str) -> None:
    """Call `draw`, which returns axes, and write their figure."""
    import matplotlib

    matplotlib.use("Agg")
    draw().figure.savefig(name, dpi=150)
