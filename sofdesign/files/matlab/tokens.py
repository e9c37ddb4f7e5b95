"""Split MATLAB-style text into tokens, without its comments and continuations."""

import re
from collections.abc import Iterator
from typing import NamedTuple

_TOKEN = re.compile(
    r"""(?P<space>[ \t]+)
    | (?P<number>(?:\d+(?:\.(?![*/\\^']|\.\.)\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?)
    | (?P<continuation>\.\.\..*)
    | (?P<comment>[%\#].*)
    | (?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)
    | (?P<string>(?<![\w)\]}'.])'(?:[^']|'')*+'|"(?:[^"]|"")*+")
    | (?P<symbol>\.[*/\\^']|[=~!<>+*/^-]=|\+\+(?![\d.(])|--(?![\d.(])|.)""",
    re.VERBOSE,
)

MOST_SUBSCRIPT_TOKENS = 1000


class Token(NamedTuple):
    kind: str  # number, name, string, symbol or end
    text: str
    line: int
    spaced: bool  # whether space comes before it, which separates entries inside brackets
    column: int = 0


class Tokens:
    """A stream with two tokens in view, as telling [1 -2] from [1 - 2] needs."""

    def __init__(self, lines: list[str], start: Token | None = None) -> None:
        self._lines = lines
        self._go(start)

    def _go(self, start: Token | None) -> None:
        self._stream = _tokens(self._lines, *((start.line, start.column) if start else (1, 0)))
        self.next, self.after = next(self._stream), next(self._stream)
        self.line = self.next.line

    def take(self) -> Token:
        token, self.next, self.after = self.next, self.after, next(self._stream)
        self.line = token.line
        return token

    def skip(self, *texts: str) -> bool:
        return self.next.text in texts and bool(self.take())

    def pass_argument(self, start: Token) -> None:
        """Go to the end of the argument that begins at this token."""
        self._go(start)
        depth = 0
        while self.next.kind != "end" and (depth or self.next.text not in (",", ")")):
            text = self.take().text
            depth += (text in ("(", "[", "{")) - (text in (")", "]", "}"))

    def has_comma(self) -> bool:
        """Say whether the round bracket that comes next holds a comma of its own."""
        ahead, depth = Tokens(self._lines, self.next), 0
        for _ in range(MOST_SUBSCRIPT_TOKENS):
            text = ahead.take().text
            depth += (text in ("(", "[")) - (text in (")", "]"))
            if not depth or (depth == 1 and text == ","):
                return bool(depth)
        raise ValueError("a subscript is too long")

    def expect(self, text: str) -> None:
        if not self.skip(text):
            raise self.unexpected(repr(text))

    def unexpected(self, wanted: str) -> ValueError:
        token = self.take()
        found = {"": "the end of the file", "\n": "the end of the line"}.get(token.text, repr(token.text[:20]))
        return ValueError(f"expected {wanted}, but found {found}")


def _tokens(lines: list[str], first: int, column: int) -> Iterator[Token]:
    open_comments, number = 0, 0
    for number in range(first, len(lines) + 1):
        line, start = lines[number - 1], column * (number == first)
        bare = "" if start else line.strip()
        if open_comments or bare in ("%{", "#{"):
            open_comments += (bare in ("%{", "#{")) - (bare in ("%}", "#}"))
            continue
        if bare.startswith(("%", "#")):
            continue
        kind, spaced = "", True
        for match in _TOKEN.finditer(line, start):
            kind = str(match.lastgroup)
            if kind not in ("space", "comment", "continuation"):
                yield Token(kind, match[0], number, spaced, match.start())
            spaced = kind == "space"
        if kind != "continuation":
            yield Token("symbol", "\n", number, spaced)
    if open_comments:
        yield Token("symbol", "%{ with no %}", number, True)
    while True:
        yield Token("end", "", number, True)
