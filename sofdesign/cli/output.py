"""Exit statuses, JSON and picture files, shared by the commands."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

EXIT_STATUS = {"solved": 0, "not_found": 1, "infeasible": 3}
BAD_INPUT, INTERRUPTED = 2, 130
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


def save_picture(draw: Callable[[], Any], name: str) -> None:
    """Call `draw`, which returns axes, and write their figure."""
    import matplotlib

    matplotlib.use("Agg")
    draw().figure.savefig(name, dpi=150)
