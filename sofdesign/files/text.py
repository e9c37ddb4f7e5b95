"""Turn the bytes of a text file into plain text, however it was saved."""

import codecs
from pathlib import Path

from .limits import MOST_TEXT_BYTES, require_size

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and PDF viewers make of minus signs, spaces, quotes and three dots.
_PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2002\u2003\u2007\u2009\u200a\u202f\u3000\f", " ")
    | dict.fromkeys("\u2018\u2019\u2032", "'")
    | dict.fromkeys("\u201c\u201d", '"')
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | dict.fromkeys("\r\u2028\u2029", "\n")
    | {"\u2026": "..."}
)
_QUOTED_CHARACTERS = 40  # enough of a line to recognise it in a message


def read_text(path: Path, most: int = MOST_TEXT_BYTES) -> str:
    require_size(path.stat().st_size, most)
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data:  # UTF-16 with no mark: every other byte of a digit is zero
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        # Code pages agree on ASCII, which is all that numbers use, so a wrong guess only garbles comments.
        text = "\0" if encoding else data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("it is neither text nor a .mat or .npz file, or it is damaged")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def plain(text: str) -> str:
    """Use one kind of line ending, space, minus sign and quote."""
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").translate(_PLAIN)


def quoted(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= _QUOTED_CHARACTERS else text[:_QUOTED_CHARACTERS] + "...")
