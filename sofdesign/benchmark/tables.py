"""Results as CSV that is safe to open in a spreadsheet."""

import csv
import io
import json
import re

from .records import FIELDS, Record

# What a spreadsheet would run as a formula, or turn into a number or a date; and our own mark, so it can be undone.
_NOT_TEXT = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r\n']|[\d.][\d.,:/%eE+\- ]*$")
_COLUMNS = [field for field in FIELDS if field not in ("format", "digest")]


def as_text(text: str) -> str:
    return f"'{text}" if _NOT_TEXT.match(text) else text


def from_text(text: str) -> str:
    return text[1:] if text.startswith("'") and _NOT_TEXT.match(text[1:]) else text


def _cell(value: object) -> object:
    if isinstance(value, str):
        return as_text(value)
    return json.dumps(value) if isinstance(value, list | dict) else value


def as_csv(records: list[Record]) -> str:
    """All text is quoted, so that a semicolon or a tab in a name cannot start a new cell either."""
    text = io.StringIO()
    csv.writer(text).writerow(_COLUMNS)
    rows = ([_cell(record[column]) for column in _COLUMNS] for record in records)
    csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    return text.getvalue()
