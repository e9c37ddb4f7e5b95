"""The saved results: one JSON object on each line, appended as each run ends."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

Record = dict[str, Any]
Key = tuple[str, str, str, int]

FORMAT = 1
JOURNAL = "results.jsonl"
OBJECTIVES = ("stabilize", "abscissa", "h2", "hinf")
METHODS = ("auto", "lifting", "direct")
_NONE = type(None)
FIELDS: dict[str, tuple[type, ...]] = {
    "format": (int,),
    "plant": (str,),
    "objective": (str,),
    "method": (str,),
    "seed": (int,),
    "status": (str,),
    "value": (float, int, _NONE),
    "lower_bound": (float, int, _NONE),
    "abscissa": (float, int, _NONE),
    "seconds": (float, int, _NONE),
    "time_limit": (float, int),
    "nx": (int, _NONE),
    "digest": (str, _NONE),
    "found_by": (str, _NONE),
    "certificate": (str, _NONE),
    "message": (str,),
    "K": (list, _NONE),
    "versions": (dict,),
}
_OPENING = b'{"format": '


def key(record: Record) -> Key:
    return record["plant"], record["objective"], record["method"], record["seed"]


def read(path: Path) -> list[Record]:
    return list(_parse(path, path.read_bytes())[0].values())


def _parse(path: Path, data: bytes) -> tuple[dict[Key, Record], int]:
    """Return the records, and the length of the data without a last line that was cut short."""
    records: dict[Key, Record] = {}
    lines = data.split(b"\n")
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            record = json.loads(line)
        except ValueError:
            start = line.rstrip(b"\0")[: len(_OPENING)]  # a power cut can leave zeros
            if number == len(lines) and _OPENING.startswith(start):
                return records, len(data) - len(line)
            raise ValueError(f"line {number} of {path} is not a result; mend or delete that line") from None
        _check(record, f"line {number} of {path}")
        records[key(record)] = record
    return records, len(data)


def _check(record: object, place: str) -> None:
    if not isinstance(record, dict) or not isinstance(record.get("format"), int):
        raise ValueError(f"{place} is not a result of sofdesign bench")
    if record["format"] != FORMAT:
        raise ValueError(f"{place} has format {record['format']}, but this sofdesign reads {FORMAT}; upgrade it")
    for field, kinds in FIELDS.items():
        if field not in record or not isinstance(record[field], kinds):
            raise ValueError(f"{place} has no valid {field!r}; mend or delete that line")


class Journal:
    """The results in one file, open for adding more."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._file = file
        file.seek(0)
        data = file.read()
        self.records, length = _parse(path, data)
        if length < len(data):
            file.truncate(length)
        if length and not data[:length].endswith(b"\n"):
            file.write(b"\n")

    def add(self, fields: Record) -> None:
        record = dict.fromkeys(FIELDS) | {"format": FORMAT, "versions": {}} | fields
        self._file.write(json.dumps(record, allow_nan=False).encode() + b"\n")
        self._file.flush()
        os.fsync(self._file)
        self.records[key(record)] = record


@contextmanager
def journal(path: Path) -> Iterator[Journal]:
    """Open the file for this process alone. The system drops the lock however the process ends."""
    with path.open("a+b") as file:
        try:
            if sys.platform == "win32":
                import msvcrt

                file.seek(0)
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                import fcntl

                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise ValueError(f"another benchmark is writing to {path.parent}; wait, or choose another folder") from None
        except OSError:
            pass  # some network file systems have no locks
        yield Journal(path, file)
