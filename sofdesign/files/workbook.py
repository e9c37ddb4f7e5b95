"""Read an Excel workbook with a sheet for each matrix. Its cells go through the reader of CSV text."""

from __future__ import annotations

import csv
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

from .csv_folder import read_sheets
from .limits import MOST_JSON_BYTES, MOST_TEXT_BYTES, require_size
from .variables import Variables, spelling

# The cells up to the last one in use, in all the sheets: 1,000 dense states, and as many to spare.
MOST_CELLS = 2_000_000


def read_workbook(path: Path) -> Variables:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            "an .xlsx file needs openpyxl; pip install 'sofdesign[excel]', or save each sheet as CSV"
        ) from None
    require_size(path.stat().st_size, MOST_TEXT_BYTES)
    content = path.read_bytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            require_size(sum(member.file_size for member in archive.infolist()), MOST_JSON_BYTES)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no numbers
            values, typed = (
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=each) for each in (True, False)
            )
            texts = _texts(values, typed)
    except ValueError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parsers do
        raise ValueError(f"it is not an .xlsx workbook, or it is damaged ({type(error).__name__}: {error})") from error
    return read_sheets(texts)


def _texts(values: Any, typed: Any) -> dict[str, tuple[str, str]]:
    texts, cells = dict[str, tuple[str, str]](), 0
    for sheet in (sheet for sheet in values.worksheets if spelling(sheet.title)):
        key, text = str(spelling(sheet.title)), io.StringIO()
        if key in texts:
            raise ValueError(f"{texts[key][0]} and sheet {sheet.title} both give {key}; keep one of them")
        writer, own = csv.writer(text, delimiter="\t", lineterminator="\n"), typed[sheet.title]
        for each in (sheet, own):
            each.reset_dimensions()  # some programs state them wrongly
        for number, rows in enumerate(
            zip(sheet.iter_rows(values_only=True), own.iter_rows(values_only=True), strict=False), 1
        ):
            if (cells := cells + len(rows[0]) + 1) > MOST_CELLS:
                raise ValueError(f"its sheets pass the limit of {MOST_CELLS:,} cells; save the plant in a .mat file")
            if any(value is None and formula is not None for value, formula in zip(*rows, strict=False)):
                raise ValueError(
                    f"sheet {sheet.title}: row {number} has a formula with no stored value; open and save the file"
                )
            writer.writerow(map(_text, rows[0]))
        if text.getvalue().strip():
            texts[key] = f"sheet {sheet.title}", "sep=\t\n" + text.getvalue()
    if "A" not in texts:
        raise ValueError(
            f"it has no sheet named A, or an empty one, among {', '.join(values.sheetnames[:12])}; "
            "name a sheet for each matrix"
        )
    return texts


def _text(value: object) -> str:
    """A number gets an exponent, so that its decimal point cannot be taken for a thousands separator."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return str(int(value)) if isinstance(value, int) else f"{value:.17e}"
    return "" if value is None else " ".join(str(value).split())
