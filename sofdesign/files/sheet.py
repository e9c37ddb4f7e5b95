"""Read one matrix from CSV text, as a spreadsheet saves it."""

import csv
import io
import re
from dataclasses import dataclass

import numpy as np

from .._base import Array
from .text import quoted

_Row = tuple[int, list[str]]  # a line number and its cells
_NUMBER = re.compile(r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is either a fraction or over a thousand
_ONE_COLUMN = re.compile(r"\s*[-+]?\d++(?:,\d++)?(?:[eE][-+]?\d++)?\s*")
_UNIT = re.compile(r"[\[(]?(?:-|%|°\w?|1/[^\W\d]\S*)[\])]?")  # those that do not start with a letter
_NO_VALUE = re.compile(r"[-+]?(?:nan|inf|infinity|na|n/a|null|none|true|false)|#[A-Z/0]+[!?]|#N/A|=.*", re.IGNORECASE)


@dataclass(frozen=True)
class Sheet:
    text: str
    separator: str  # a space stands for any run of spaces
    stated: bool = False  # by a first line such as sep=;

    @classmethod
    def from_text(cls, text: str) -> "Sheet":
        if stated := re.match(r'\s*"?sep=(.)"?[,;]* *\n', text, re.IGNORECASE):
            return cls("\n" + text[stated.end() :], stated[1], stated=True)
        # Titles can hold any punctuation, so the last line with a number decides.
        lines = [re.sub(r'"[^"]*"', "0", line).strip(" ") for line in _data_lines(text)] or [""]
        marks = [mark for mark in ";\t|" if mark in lines[-1].strip("\t")]
        if marks:
            return cls(text, marks[0])
        is_spaced = re.search(r"\w +[-+.\d]", lines[-1]) and not any("," in line for line in lines)
        return cls(text, " " if is_spaced else ",")

    def doubtful_lines(self) -> list[str]:
        """Return the lines of numbers if, like 0,5, they could be either two columns or one with decimal commas."""
        lines = [line for line in _data_lines(self.text) if not _is_label(line.partition(",")[0].strip(' "'))]
        doubtful = self.separator == "," and not self.stated and all(map(_ONE_COLUMN.fullmatch, lines))
        return lines if doubtful and any("," in line for line in lines) else []

    def decimal_mark(self) -> str | None:
        """Return the decimal mark that this file shows, or that its separator suggests."""
        _, rows = self._cells()
        if shown := _shown_mark(rows):
            return shown
        return {";": ",", ",": "."}.get(self.separator) if len(rows[0][1]) > 1 and not self.stated else None

    def matrix(self, usual_mark: str | None) -> Array:
        _, rows = self._cells()
        mark = _shown_mark(rows)
        return np.array([[self._number(line, cell, mark, usual_mark) for cell in cells] for line, cells in rows])

    def column_names(self) -> list[str]:
        names = self._cells()[0]
        return [name.lower() for name in names] if all(map(_is_label, names)) else []

    def headings(self) -> list[str]:
        """Return each column's name, with any unit from the line below it."""
        rows = self._rows()
        header, block = self._cells()
        above = [cells for line, cells in rows if line < block[0][0]]
        if not above:  # numpy.savetxt writes its header as a comment
            comments = re.findall(r"(?m)^[ \t]*[#%]+(.*)", "\n".join(self.text.split("\n")[: block[0][0] - 1]))
            return [cell for _, cells in Sheet("".join(comments[-1:]), self.separator)._rows() for cell in cells]
        named = max(above, key=len)
        first = next(i for i in range(len(named) + 1) if named[i : i + len(header)] == header)
        below = [cells[first:] + [""] * len(header) for cells in above[above.index(named) + 1 :]]
        return [" ".join(filter(None, parts)) for parts in zip(header, *below, strict=False)]

    def _number(self, line: int, cell: str, mark: str | None, usual_mark: str | None) -> float:
        if not cell:
            raise ValueError(f"line {line}: a cell is empty, or the row is short; write 0 for a zero")
        if cell == "-":
            raise ValueError(f"line {line}: '-' could be a zero, a gap or a unit; write 0, or delete the row")
        if negative := re.fullmatch(r"\((\d[^()]*)\)|(\d.*)-", cell):  # as accounting formats show it
            cell = "-" + (negative[1] or negative[2])
        if mark is None and _THOUSANDS.fullmatch(cell):
            mark = cell[-4]
            is_usual = {";": ",", ",": "."}.get(self.separator, usual_mark or ".") == mark
            if usual_mark not in (None, mark) or not (is_usual or usual_mark):
                raise ValueError(
                    f"line {line}: the {mark!r} in {cell} could mark decimals or thousands; "
                    "save it without thousands separators, or with another number of decimals"
                )
        mark = mark or "."
        grouping = "[ '.]" if mark == "," else "[ ',]"
        digits = cell
        if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{grouping}\d{{3}})+(?:[{mark}]\d*)?", cell):
            if _THOUSANDS.fullmatch(cell):
                raise ValueError(f"line {line}: {cell} could be a decimal or thousands, as other cells use {mark!r}")
            digits = re.sub(grouping, "", cell)
        if (mark == "," and "." in digits) or not _NUMBER.fullmatch(digits := digits.replace(mark, ".")):
            raise ValueError(f"line {line}: {quoted(cell)} is not a plain number with the decimal mark {mark!r}")
        return float(digits)

    def _cells(self) -> tuple[list[str], list[_Row]]:
        """Return the header and the block of numbers, without titles, row labels, notes and empty margins."""
        rows = self._rows()
        start = next((i for i, (_, cells) in enumerate(rows) if not _is_heading(cells)), None)
        if start is None:
            raise ValueError("it holds no numbers")
        width = max(len(cells) for _, cells in rows[start:])
        if any(len(cells) * 2 < width for _, cells in rows[start:]):  # padding these could take any amount of memory
            line = min(rows[start:], key=lambda row: len(row[1]))[0]
            raise ValueError(f"line {line}: the row is shorter than the others")
        header = max((cells for _, cells in rows[:start]), key=len, default=[])  # titles are shorter; units follow
        rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows[start:]]
        if len(rows) > 1 and not rows[0][1][0] and _is_count(rows[0][1][1:]) and rows[1][1][0]:
            header, rows = rows[0][1], rows[1:]  # pandas numbers its columns
        columns = [i for i in range(width) if any(cells[i] for _, cells in rows)]
        first = [cells[columns[0]] for _, cells in rows]
        is_index = len(header) == width and not header[columns[0]] and all(header[i] for i in columns[1:])
        if len(columns) > 1 and (all(map(_is_label, first)) or (is_index and _is_count(first))):
            del columns[0]
        while len(columns) > 1 and len(header) > columns[-1] and _is_heading([row[columns[-1]] for _, row in rows]):
            del columns[-1]  # a column of notes
        block = slice(columns[0], columns[-1] + 1)
        return header[block], [(line, cells[block]) for line, cells in rows]

    def _rows(self) -> list[_Row]:
        text = re.sub(r"(?m)^[ \t]*(?:#(?![A-Z/0]+[!?]|N/A)|%).*", "", self.text)
        reader = csv.reader(io.StringIO(text), delimiter=self.separator, skipinitialspace=True)
        rows = []
        try:
            for row in reader:
                cells = [cell.strip().removeprefix("'") for cell in row]  # a spreadsheet's mark for "keep as typed"
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    rows.append((reader.line_num, cells))
        except csv.Error as error:
            raise ValueError(f"line {reader.line_num}: {error}") from error
        return rows


def _is_count(cells: list[str]) -> bool:
    """Tell whether the cells number some rows or columns, from 0 or from 1."""
    return bool(cells) and any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _data_lines(text: str) -> list[str]:
    """Return the lines that end in a number."""
    lines = (line for line in text.split("\n") if not line.lstrip().startswith(("#", "%")))
    lines = (line for line in lines if line.rstrip(' \t,;|".')[-1:].isdecimal())
    return [line for line in lines if not _is_label(re.split(r"[,;|\t ]", line.rstrip(' \t,;|"'))[-1].strip('"'))]


def _is_label(cell: str) -> bool:
    """Tell a name from a number, even a mistyped or missing one, which must not be dropped as a heading."""
    return bool(re.search(r"^[\[(|]?[^\W\d]|[^\W\d]{4}", cell)) and not _NO_VALUE.fullmatch(cell)


def _is_heading(cells: list[str]) -> bool:
    """Tell whether the cells are all names, or names and units."""
    return any(map(_is_label, cells)) and all(_is_label(cell) or _UNIT.fullmatch(cell) for cell in cells if cell)


def _shown_mark(rows: list[_Row]) -> str | None:
    for _, cells in rows:
        for cell in cells:
            marks = re.findall(r"[.,]", cell)
            if marks and marks.count(marks[-1]) == 1 and not _THOUSANDS.fullmatch(cell):
                return str(marks[-1])
    return None
