"""Follow a script without running it: which statement last set each variable, and what that statement read.

Whatever might change a variable in a way that cannot be followed leaves it with a refusal in place of a value.
"""

from __future__ import annotations

import fnmatch
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from ..limits import Allowance
from .tokens import Token, Tokens

_ENDS = (";", ",", "\n", "")
_OPENING = {"for", "parfor", "while", "if", "switch", "try", "function", "do", "unwind_protect", "spmd", "arguments"}
_CLOSING = {"end", "until", "end_try_catch", "end_unwind_protect", *(f"end{word}" for word in _OPENING)}
_BARE = {"else", "otherwise", "try", "do", "unwind_protect", "unwind_protect_cleanup", "break", "continue"}
_KEYWORDS = {*_OPENING, *_CLOSING, *_BARE, "return"}
_CHANGING = {"load", "eval", "evalc", "evalin", "assignin", "run", "source", "keyboard", "uiopen", "uiimport", "uiload"}
_DECLARING = {"syms", "global", "persistent", "catch"}
_CLEARING = {"clear", "clearvars"}
# A word alone could be a script, which may set any variable. These are known not to be.
_COMMANDS = """
    ans axes axis beep box cla clc clf close colorbar date dbstop diary drawnow echo figure format gca gcf grid hold
    home legend ls more ngrid nexttile pause pi pwd rand rng save sgrid shg tic toc ver warning who whos zgrid zoom
    controlSystemDesigner linearSystemAnalyzer ltiview pidTuner pidtool rltool simulink sisotool
"""
_HARMLESS = set(_COMMANDS.split())
# The first words of a statement are kept, to show how the script uses its plant.
MOST_WORDS = 200


@dataclass(eq=False)
class Statement:
    """`reads` has, for each variable that it names, the statement that had set it."""

    number: int
    start: Token
    words: list[Token] = field(default_factory=list)
    reads: dict[str, Statement] = field(default_factory=dict)
    refusal: str | None = None
    source: str = ""  # the function or name that its right side begins with
    runs: bool = True  # it is not in a function that the file defines, or after a return
    targets: list[str] = field(default_factory=list)  # the variables that it sets

    def inner(self, start: Token, kind: str) -> Statement:
        """Return the "<call>" or the "<argument>" that begins at one of its words."""
        return replace(self, start=start, source=kind, refusal=self.refusal if kind == "<call>" else None)


def root(name: str) -> str:
    return name.partition(".")[0]


class Script:
    def __init__(self, lines: list[str]) -> None:
        self.tokens, self.allowance = Tokens(lines), Allowance()
        self.variables: dict[str, Statement] = {}
        self.statements: list[Statement] = []
        self.functions: set[str] = set()  # those that the file defines itself
        self._blocks: list[Token] = []
        self._returned: int | None = None  # the line of a return that may or may not happen
        self._in_main = False

    def read(self) -> Script:
        tokens = self.tokens
        while tokens.next.kind != "end":
            if tokens.skip(*_ENDS):
                continue
            self.allowance.variable()
            statement = Statement(len(self.statements), tokens.next, runs=self._runs)
            self.statements.append(statement)
            self._statement(statement)
        for block in (block for block in self._blocks if block.text != "function"):
            tokens.line = block.line
            raise ValueError(f"this {block.text} has no end")
        return self

    def _statement(self, statement: Statement) -> None:
        tokens, word = self.tokens, self.tokens.next.text
        if word in _KEYWORDS and tokens.after.text != "=" and (word != "arguments" or self._in_function):
            return self._control(statement)
        after = tokens.after
        is_command = after.spaced and after.kind in ("name", "number", "string") and word not in ("elseif", "case")
        if tokens.next.kind == "name" and word in _DECLARING | _CLEARING | _CHANGING and after.text != "=":
            is_command = after.text != "("
        as_words = (is_command and root(word) not in self.variables) or word == "!"
        targets = self._scan(statement, as_words=as_words)
        names = [each.text.strip("'\"") for each in statement.words[1:] if each.text not in "(),"]
        if targets:
            self._set(targets, statement)
        elif word.endswith(".set") and root(word) in self.variables:
            self._spoil(statement, [word], "set changes it")
        elif root(word) in self.variables or statement.start.kind != "name":
            pass
        elif word in _CLEARING:
            self._clear(statement, names)
        elif word in _DECLARING:
            self._spoil(statement, names, f"{word} changes it")
        elif word == "set" and names and root(names[0]) in self.variables:
            self._set([root(names[0])], statement)
        elif not names and word not in _HARMLESS and word not in self.functions:
            self._spoil(statement, list(self.variables), f"{word} may be a script, which could change any variable")
        if not self._in_function or self._in_main:
            called = statement.words[: 1 if as_words and word != "catch" else None]  # pkg load calls only pkg
            for name in (each.text for each in called if each.text in _CHANGING - self.variables.keys()):
                if name != "load" or not targets:
                    self._spoil(statement, list(self.variables), f"{name} could change any variable")
        return None

    @property
    def _in_function(self) -> bool:
        return self._in_main or any(block.text == "function" for block in self._blocks)

    @property
    def _runs(self) -> bool:
        """Whether the statement at hand belongs to the script itself, and not to a function that it defines."""
        return not any(block.text in ("function", "return") for block in self._blocks)

    def _control(self, statement: Statement) -> None:
        first = self.tokens.next
        if first.text in _CLOSING - {"until"} or first.text in _BARE or first.text == "return":
            self.tokens.take()
        if first.text in _CLOSING:
            if not (self._blocks or self._in_main):
                raise ValueError(f"this {first.text} closes nothing")
            if first.text == "until":
                self._scan(statement, as_words=False)
            self._blocks[-1:] = (
                [] if self._blocks and self._blocks[-1].text != "return" else [first._replace(text="function")]
            )
        elif first.text == "return":
            if self._runs:
                self._returned = self._returned or first.line
                self._blocks += [] if self._blocks else [first._replace(text="function")]  # the rest never runs
        elif first.text == "function":
            self._scan(statement, as_words=False)
            texts = [word.text for word in statement.words]
            self.functions |= set(texts[texts.index("=") + 1 if "=" in texts else 1 :][:1])
            self._in_main |= not statement.number
            self._blocks += [first] * bool(statement.number)
        elif first.text in _OPENING:
            self._blocks.append(first)
            if first.text not in _BARE:
                self._set(self._scan(statement, as_words=False), statement)
                for name in _CHANGING & {word.text for word in statement.words}:
                    self._spoil(statement, list(self.variables), f"{name} could change any variable")

    def _scan(self, statement: Statement, *, as_words: bool) -> list[str]:
        """Pass over a statement, and return the variables that it may assign."""
        tokens, opened, targets = self.tokens, list[Token](), list[str]()
        outer, last, assigned = list[str](), list[str](), False  # the names outside round and curly brackets
        while tokens.next.kind != "end" and (opened or tokens.next.text not in _ENDS):
            token = tokens.take()
            if len(statement.words) < MOST_WORDS:
                statement.words.append(token)
            if as_words:
                continue
            if token.kind == "name":
                if (name := root(token.text)) in self.variables:
                    statement.reads[name] = self.variables[name]
                last[len(opened) :] = [name]
                if not assigned and len(outer) < MOST_WORDS and all(each.text == "[" for each in opened):
                    outer.append(name)
            elif token.text in ("(", "[", "{"):
                opened.append(token)
            elif token.text in (")", "]", "}") and opened:
                opened.pop()
                del last[len(opened) + 1 :]
            elif token.text in ("=", "+=", "-=", "*=", "/=", "^=", "++", "--"):
                if token.text == "=" and not (assigned or opened):
                    targets, assigned, statement.source = [*targets, *outer], True, tokens.next.text
                    if any(each.kind == "name" and each.text in _OPENING for each in statement.words[1:]):
                        raise ValueError("put a comma before the keyword in the middle of this line")
                elif (
                    len(token.text) == 1
                    or token.text[1] == "="
                    or tokens.next.text in (*_ENDS, ")")
                    or len(statement.words) == 1
                ):
                    targets += [*last[-1:], *[root(tokens.next.text)] * (len(statement.words) == 1)]
                    statement.refusal = f"an assignment by {token.text} inside a statement is not supported"
                    if opened and opened[-1].text == "[":
                        break
            if token.kind == "name" and token.text in _CLOSING and not opened and len(statement.words) > 1:
                raise ValueError(f"put a comma before this {token.text}")
        if opened or tokens.next.text == "%{ with no %}" or statement.start.text == "%{ with no %}":
            tokens.line = opened[0].line if opened else tokens.line
            raise ValueError(f"this {opened[0].text} is never closed" if opened else "a %{ has no %}")
        return targets

    def _set(self, names: Iterable[str], statement: Statement) -> None:
        if self._blocks:
            statement.refusal = f"it is set inside the {self._blocks[0].text} of line {self._blocks[0].line}"
        elif self._returned:
            statement.refusal = f"the return of line {self._returned} may come first"
        if self._runs:
            statement.targets = [name for name in names if name not in _OPENING]
            self.variables |= dict.fromkeys(statement.targets, statement)

    def _spoil(self, statement: Statement, names: Iterable[str], reason: str) -> None:
        if self._runs:
            self.allowance.entries(len(self.variables))
            self.variables |= dict.fromkeys(
                map(root, names), Statement(statement.number, statement.start, refusal=reason)
            )

    def _clear(self, statement: Statement, words: list[str]) -> None:
        patterns = (
            "".join(" " * each.spaced + each.text.strip("'\"") for each in statement.words[1:])
            .translate(_SEPARATORS)
            .split()
        )
        kept = patterns[patterns.index("-except") + 1 :] if "-except" in patterns else []
        patterns = patterns[: len(patterns) - len(kept) - bool(kept)]
        if (
            any(each.startswith("-") and each not in ("-all", "-a") for each in patterns)
            or self._blocks
            or statement.reads
        ):
            return self._spoil(statement, list(self.variables), "this clear may remove it")
        patterns = ["*"] if set(patterns) <= {"all", "-all", "-a", "variables", "classes"} else patterns
        self.allowance.entries(len(self.variables), len(words) + 1)
        for name in list(self.variables):
            cleared, spared = (any(fnmatch.fnmatchcase(name, each) for each in group) for group in (patterns, kept))
            if cleared and not spared:
                del self.variables[name]
        return None


_SEPARATORS = str.maketrans("(),", "   ")
