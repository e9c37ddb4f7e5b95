"""Parse MATLAB-style assignments. Nothing is executed, and a statement outside this grammar is an error."""

import math
from typing import Any

import numpy as np

from ..limits import Allowance, require_depth
from ..text import quoted
from ..variables import Variables, spelling
from .arithmetic import FUNCTIONS, Value, call, join, operate
from .tokens import Tokens

_ENDS = (";", ",", "\n", "")
_HARMLESS = ("clc", "close", "format")  # commands that leave every variable alone
_CLEARING = ("clear", "clearvars")


def read_matlab(text: str) -> Variables:
    parser = _Parser(Tokens(text))
    try:
        with np.errstate(all="ignore"):  # each result is checked instead
            parser.script()
    except ValueError as error:
        line = parser.tokens.line
        source = text.split("\n")[line - 1]
        raise ValueError(f"line {line}: {error}, in {quoted(source)}") from error
    return parser.variables()


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self.tokens, self.allowance = tokens, Allowance()
        self.values: dict[str, Any] = {}  # a struct's field has its dotted name
        self.parameters: set[str] = set()  # numbers that went into other values
        self.depth = 0

    def variables(self) -> Variables:
        variables: Variables = {}
        for name, value in self.values.items():
            *structs, field = name.split(".")
            key = spelling(field)
            if name in self.parameters and key not in (None, "dt", "Ts"):
                if field != key and any(other.rpartition(".")[2] == "A" for other in self.values):
                    continue  # such as a damping c1
                if key in ("D", "E") and np.any(value):
                    raise ValueError(f"{name} is used as a parameter, but also names a matrix of the plant; rename it")
            place = variables
            for struct in structs:
                place = place.setdefault(struct, {})
            place[field] = value
        return variables

    def script(self) -> None:
        tokens = self.tokens
        while tokens.skip("\n"):
            pass
        is_function = tokens.skip("function")
        while is_function and tokens.next.text not in ("\n", "", ";"):
            tokens.take()
        while tokens.next.kind != "end":
            if is_function and tokens.skip("end", "endfunction"):
                is_function = False
            elif not tokens.skip(*_ENDS):
                self._statement()
                if tokens.next.text not in _ENDS:
                    raise tokens.unexpected("the end of the statement")

    def _statement(self) -> None:
        tokens = self.tokens
        if tokens.next.kind != "name":
            raise tokens.unexpected("an assignment such as A = [0 1; -2 -3]")
        name = tokens.take().text
        if tokens.skip("="):
            self._assign(name)
        elif name in _HARMLESS + _CLEARING:
            words = []
            while tokens.next.kind == "name":
                words.append(tokens.take().text)
            if name in _CLEARING:
                everything = words in ([], ["all"], ["variables"])
                self._forget(list(self.values) if everything else words)
        elif name not in self.values or tokens.next.text not in _ENDS:  # a name alone only displays its value
            raise ValueError("only assignments to a whole variable, such as A = [0 1; -2 -3], are supported")

    def _assign(self, name: str) -> None:
        self.allowance.variable()
        require_depth(name.count("."))
        parts = name.split(".")
        if any(".".join(parts[:i]) in self.values for i in range(1, len(parts))):
            raise ValueError(f"{name} is a field of something that is not a struct")
        if self.tokens.next.kind == "string":
            fields = {name: self.tokens.take().text}
        elif self.tokens.next.text in ("ss", "dss") and self.tokens.after.text == "(":
            fields = {f"{name}.{key}": value for key, value in self._system().items()}
        else:
            fields = {name: self._sum(in_brackets=False)}
        self._forget([name])
        self.values |= fields

    def _forget(self, names: list[str]) -> None:
        fields = tuple(f"{name}." for name in names)
        for name in [*names, *(key for key in self.values if key.startswith(fields))]:
            self.values.pop(name, None)
            self.parameters.discard(name)

    def _system(self) -> Variables:
        """Read ss(A, B, C, D, Ts) or dss(A, B, C, D, E, Ts) as a struct."""
        function, parameters = self.tokens.take().text, set(self.parameters)
        keys, arguments = [*("ABCD" if function == "ss" else "ABCDE"), "Ts"], self._arguments()
        if len(arguments) not in (len(keys) - 1, len(keys)):
            raise ValueError(f"{function} is supported as {function}({', '.join(keys)}), where Ts is optional")
        self.parameters = parameters
        return dict(zip(keys, [*arguments, 0.0], strict=False))

    def _sum(self, in_brackets: bool) -> Value:
        tokens, value = self.tokens, self._product(in_brackets)
        while tokens.next.text in ("+", "-"):
            if in_brackets and tokens.next.spaced and not tokens.after.spaced:
                break  # [1 -2] has two entries
            value = operate(tokens.take().text, value, self._product(in_brackets), self.allowance)
        return value

    def _product(self, in_brackets: bool) -> Value:
        value = self._signed(self._sign(), self._power(in_brackets))
        while self.tokens.next.text in ("*", "/", ".*", "./"):
            operator = self.tokens.take().text
            value = operate(operator, value, self._signed(self._sign(), self._power(in_brackets)), self.allowance)
        return value

    def _sign(self) -> float:
        sign = 1.0
        while self.tokens.next.text in ("+", "-"):
            sign *= -1 if self.tokens.take().text == "-" else 1
        return sign

    def _signed(self, sign: float, value: Value) -> Value:
        if isinstance(value, float):
            return sign * value
        return value if sign > 0 else operate("*", sign, value, self.allowance)

    def _power(self, in_brackets: bool) -> Value:
        """Powers and transposes bind tightest, from the left: -2^2 is -4, and 2^3^2 is 64."""
        tokens, value = self.tokens, self._operand(in_brackets)
        while True:
            if tokens.next.text in ("'", ".'") and not (in_brackets and tokens.next.spaced):
                tokens.take()
                value = np.atleast_2d(value).T
            elif tokens.next.text in ("^", ".^"):
                operator, sign = tokens.take().text, self._sign()
                value = operate(operator, value, self._signed(sign, self._operand(in_brackets)), self.allowance)
                if sign < 0 and tokens.next.text in ("^", ".^"):
                    raise ValueError("MATLAB and Octave disagree on a^-b^c; add parentheses")
            else:
                return value

    def _operand(self, in_brackets: bool) -> Value:
        tokens = self.tokens
        if tokens.next.kind == "number":
            return float(tokens.take().text.lower().replace("d", "e"))
        if tokens.next.kind != "name" and tokens.next.text not in ("(", "["):
            raise tokens.unexpected("a number")
        self.depth += 1
        require_depth(self.depth)
        if tokens.skip("["):
            value = self._matrix()
        elif tokens.skip("("):
            value = self._sum(in_brackets=False)
            tokens.expect(")")
        else:
            value = self._named(in_brackets)
        self.depth -= 1
        return value

    def _named(self, in_brackets: bool) -> Value:
        name = self.tokens.take().text
        if self.tokens.next.text == "(" and not (in_brackets and self.tokens.next.spaced):
            if name in self.values:
                raise ValueError(f"indexing, as in {name}(...), is not supported; write out the value")
            if name not in FUNCTIONS:
                raise ValueError(f"{name}(...) is not supported; write out the value, or use {', '.join(FUNCTIONS)}")
            return call(name, self._arguments(), self.allowance)
        value = self.values.get(name, math.pi if name == "pi" else None)
        if value is None or isinstance(value, str):
            raise ValueError(f"{name} is not a number or a matrix that an earlier line defines")
        if np.size(value) == 1:
            self.parameters.add(name)
        return value

    def _arguments(self) -> list[Value]:
        self.tokens.expect("(")
        arguments = [self._sum(in_brackets=False)]
        while self.tokens.skip(","):
            arguments.append(self._sum(in_brackets=False))
        self.tokens.expect(")")
        return arguments

    def _matrix(self) -> Value:
        tokens, opened = self.tokens, self.tokens.line
        rows: list[Value] = []
        while not tokens.skip("]"):
            if tokens.next.kind == "end" or tokens.after.text == "=":
                tokens.line = opened
                raise ValueError("this [ is never closed")
            if not tokens.skip(";", "\n") and (row := self._row()).size:
                if rows and row.shape[1] != rows[0].shape[1]:
                    raise ValueError(f"a row has {row.shape[1]} entries, but the first has {rows[0].shape[1]}")
                rows.append(row)
        return join(rows, 0, self.allowance)

    def _row(self) -> Value:
        tokens, entries, ends = self.tokens, [], (";", "\n", "]", "")
        while tokens.next.text not in ends:
            entries.append(self._sum(in_brackets=True))
            if not (tokens.skip(",") or tokens.next.spaced or tokens.next.text in ends):
                raise tokens.unexpected("a space, a comma or an operator")
        return join(entries, 1, self.allowance)
