"""Read a folder with one CSV file for each matrix. What one file leaves in doubt, the others may settle."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from .limits import MOST_TEXT_BYTES, require_size
from .sheet import Sheet
from .text import plain, quoted, read_text
from .variables import Variables, spelling


def read_folder(folder: Path) -> Variables:
    files = _files(folder)
    require_size(sum(path.stat().st_size for path in files.values()), MOST_TEXT_BYTES)
    texts = {}
    for key, path in files.items():
        with _inside(path.name):
            texts[key] = path.name, read_text(path)
    return read_sheets(texts)


def read_sheets(texts: dict[str, tuple[str, str]]) -> Variables:
    """Read each matrix from its text, which comes with the name of its place."""
    files, sheets, marks = {key: name for key, (name, _) in texts.items()}, {}, set()
    matrices: Variables = {}
    headers: dict[str, list[str]] = {}
    for key, (name, text) in texts.items():
        with _inside(name):
            sheets[key] = sheet = Sheet.from_text(plain(text))
            if (lines := sheet.doubtful_lines()) and key in ("A", "E", "dt", "Ts"):  # these are square
                sheets[key] = sheet = Sheet(sheet.text, ";" if len(lines) == 1 else ",")
            elif lines:
                continue
            marks.add(sheet.decimal_mark())
    marks.discard(None)
    mark = marks.pop() if len(marks) == 1 else None
    for key, sheet in sorted(sheets.items()):  # A comes first
        with _inside(files[key]):
            if key not in ("A", "E") and (lines := sheet.doubtful_lines()):
                is_row = key[0] == "C" and len(lines) == 1 and len(matrices["A"]) == 2
                sheet = Sheet(sheet.text, "," if is_row else _separator(mark, lines))
            matrices[key] = sheet.matrix(mark)
            if key[0] in "ACE":  # their columns are the states
                headers[files[key]] = sheet.column_names()
    _require_one_order(headers)
    A = matrices["A"]
    if len(A) == A.shape[1] + 1 and _is_numbered(A):  # pandas, with index=False
        for key, matrix in matrices.items():
            if not _is_numbered(matrix):
                raise ValueError(
                    f"{files['A']} has shape {A.shape}: either a column is missing, or its first row numbers "
                    f"the columns, which that of {files[key]} does not"
                )
            matrices[key] = matrix[1:]
    return matrices


def _files(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    others: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if (key := spelling(path.name.partition(".")[0])) and path.is_file():
            if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
                others[key] = path
            elif files.setdefault(key, path) != path:
                raise ValueError(f"{files[key].name} and {path.name} both give {key}; keep one of them")
    for key, path in others.items():
        if key not in files:
            raise ValueError(f"{path.name} is not a CSV file; save it as {key}.csv, or move it away")
    if "A" not in files:
        raise ValueError("it has no A.csv; a plant's folder holds A.csv, B.csv and C.csv")
    return files


def _require_one_order(headers: dict[str, list[str]]) -> None:
    """Refuse files whose headers list the states in different orders. With no header, x1 comes before x2."""
    for file, names in headers.items():
        is_numbered = len({re.sub(r"\d+", "0", name) for name in names}) == 1
        natural = sorted(names, key=lambda name: (len(name), name)) if is_numbered else names
        for other, others in headers.items():
            if sorted(expected := others or natural) == sorted(names) and expected != names:
                raise ValueError(
                    f"{file} has its columns in the order {quoted(', '.join(names))}, and {other} does not say so; "
                    "give the states in one order, under the same header in both"
                )


def _separator(mark: str | None, lines: list[str]) -> str:
    if mark is None:
        example = quoted(next(line for line in lines if "," in line))
        raise ValueError(
            f"{example} could be two columns or one number with a decimal comma; "
            "add the first line sep=, for columns, or sep=; for decimal commas"
        )
    return ";" if mark == "," else ","


def _is_numbered(matrix: np.typing.NDArray[np.float64]) -> bool:
    return len(matrix) > 1 and np.array_equal(matrix[0], np.arange(matrix.shape[1]))


@contextmanager
def _inside(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
