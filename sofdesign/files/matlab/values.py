"""Work out a script's variables on demand: each statement once, and only if something asked for depends on it."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

import numpy as np

from ..limits import Allowance
from ..text import quoted
from ..variables import Unusable, spelling
from .algebra import System
from .expressions import Evaluator
from .statements import Script, Statement
from .systems import Refusal, RefusedError
from .tokens import Tokens

Part = tuple[str, Statement]  # a variable, and the statement that set it


class Values:
    def __init__(self, lines: list[str]) -> None:
        self.script, self.lines, self.allowance = Script(lines), lines, Allowance()
        self.results: dict[Statement, dict[str, Any] | Refusal] = {}
        self.sampled: list[System] | None = None  # what c2d has returned
        try:
            self.script.read()
        except ValueError as error:
            raise ValueError(self._located(self.script.tokens.line, error)) from error

    def sources(self, *statements: Statement, done: Container[Statement] = ()) -> list[Statement]:
        """Return these statements and all that they depend on, in the script's order, as far as those that are done."""
        found, waiting = set(statements), list(statements)
        while waiting:
            statement = waiting.pop()
            new = set() if statement.refusal or statement in done else set(statement.reads.values()) - found
            found |= new
            waiting += new
        return sorted(found, key=lambda each: each.number)

    def of(self, statement: Statement, name: str = "") -> Any:
        """Return what a statement gives a variable, or a `Refusal`. A call or an argument within it needs no name."""
        for each in self.sources(statement, done=self.results):
            if each not in self.results:
                self.results[each] = self._evaluated(each)
        result = self.results[statement]
        if isinstance(result, Refusal):
            return result
        found: Any = result
        for part in name.split("."):
            found = found.get(part) if isinstance(found, dict) else found if isinstance(found, Refusal) else None
        return self._refusal(statement, "it is not understood") if found is None else found

    def need_sampling(self, *parts: Part) -> list[bool]:
        """Say which of these cannot be worked out without c2d, and if any, support it from now on.

        Until then it is not, so that a sampled copy of the plant is never taken for a second plant or a part of one.
        """
        unknown = [isinstance(self.of(by, name), Refusal) for name, by in parts]
        words = (word.text for each in self.sources(*(by for _, by in parts)) for word in each.words)
        if any(unknown) and "c2d" in words:
            self.results, self.sampled = {}, []
        return [
            was and not isinstance(self.of(by, name), Refusal) for was, (name, by) in zip(unknown, parts, strict=True)
        ]

    def _refusal(self, statement: Statement, cause: object, line: int | None = None) -> Refusal:
        own = isinstance(cause, RefusedError)
        return Refusal(str(cause) if own else self._located(line or statement.start.line, cause))

    def _evaluated(self, statement: Statement) -> dict[str, Any] | Refusal:
        if statement.refusal:
            return self._refusal(statement, statement.refusal)
        tokens = Tokens(self.lines, statement.start)
        read = {name: self.of(by, name) for name, by in statement.reads.items()}
        evaluator = Evaluator(
            tokens,
            read,
            self.script.functions,
            self.allowance,
            lambda error: self._refusal(statement, error, tokens.line),
            self.sampled,
        )
        try:
            inner = {"<call>": evaluator.operand, "<argument>": evaluator.argument}.get(statement.source)
            return {"": inner()} if inner else evaluator.assignment()
        except ValueError as error:
            return evaluator.refuse(error)

    def _located(self, line: int, cause: object) -> str:
        return f"line {line}: {cause}, in {quoted(self.lines[line - 1])}"


def known(name: str, value: Any, advice: str = "") -> Any:
    if isinstance(value, Refusal):
        raise ValueError(
            f"{value.message}; the plant's {name} depends on that. Write the value out, or run the script and "
            f"{advice or 'save the plant: save plant.mat ' + name.partition('.')[0]}"
        )
    return value


def is_zero(value: Any) -> bool:
    return isinstance(value, float | np.ndarray) and not np.any(value)


def settled(name: str, value: Any) -> Any:
    """Return a struct without its unknown fields, unless they are parts of a plant."""
    if isinstance(value, System):
        return value.parts(Allowance()) if value.is_plant else Unusable("transfer function")
    if not isinstance(value, dict):
        return known(name, value)
    return {
        key: settled(f"{name}.{key}", each)
        for key, each in value.items()
        if spelling(key) or not isinstance(each, Refusal)
    }
