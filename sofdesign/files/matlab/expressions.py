"""Work out the value that a statement gives its variables. Nothing is executed: this grammar is all that there is."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..limits import Allowance, require_depth
from . import systems
from .algebra import System, combined, held, selected
from .arithmetic import Value, call, indexed, join, operate, placed, stepped
from .systems import Refusal, is_numeric, needed, property_of, with_properties
from .tokens import Tokens

_ENDS = (";", ",", "\n", "")
_CONSTANTS = {"pi": math.pi, "eps": math.ulp(1.0), "true": np.ones((1, 1), bool), "false": np.zeros((1, 1), bool)}


class Evaluator:
    """`known` has the variables that the statement reads, and `refuse` words an error for its line.

    `sampled` collects what c2d returns. Without it, c2d is not supported.
    """

    def __init__(
        self,
        tokens: Tokens,
        known: dict[str, Any],
        own: set[str],
        allowance: Allowance,
        refuse: Callable[[ValueError], Refusal],
        sampled: list[System] | None,
    ) -> None:
        self.tokens, self.known, self.own, self.allowance, self.refuse = tokens, known, own, allowance, refuse
        self.sampled, self.depth, self.ends = sampled, 0, list[float]()

    def assignment(self) -> dict[str, Any]:
        """Return the variables that the statement sets."""
        tokens = self.tokens
        if tokens.skip("["):
            return self._several()
        name = tokens.take().text
        if name == "set" and tokens.next.text == "(" and self._function(name):
            name = tokens.after.text
            own, *pairs = self._arguments(lazily=True)
            if not isinstance(needed(own), System) or tokens.next.text not in _ENDS:
                raise ValueError("set changes it")
            return self._stored(self.known, name.split("."), with_properties(own, pairs))
        require_depth(name.count("."))
        try:
            in_cell = self._only_cell(name)
            places = self._places(self._matrix_named(name).shape) if tokens.next.text == "(" else None
            tokens.expect("=")
            value = self._given(may_be_cell=not in_cell and self._is_polynomial(name))
            if tokens.next.text not in _ENDS:
                raise tokens.unexpected("the end of the statement")
            if places is not None:
                value = placed(self._matrix_named(name), places, _numeric(value), self.allowance)
        except ValueError as error:
            if "." not in name or tokens.next.text.startswith("."):
                raise
            value = self.refuse(error)  # the struct's other fields are still good
        return self._stored(self.known, name.split("."), value)

    def _given(self, *, may_be_cell: bool) -> Any:
        """Read a text or an expression. The coefficients of a transfer function may be a cell of one entry."""
        if self.tokens.next.kind == "string":
            return self.tokens.take().text[1:-1]
        in_cell = may_be_cell and self.tokens.skip("{")
        value = self._range(in_brackets=in_cell)
        if in_cell and not self.tokens.skip("}"):
            raise ValueError("a transfer function is supported with one input and one output; use ss for more")
        return value

    def _is_polynomial(self, name: str) -> bool:
        owner, _, key = name.rpartition(".")
        return key.lower() in systems.POLYNOMIALS and isinstance(self._lookup(owner), System)

    def _only_cell(self, name: str) -> bool:
        """Pass over the {1} of G.num{1}."""
        if not (self._is_polynomial(name) and self.tokens.skip("{")):
            return False
        while not self.tokens.skip("}"):
            if not self.tokens.skip("1", ",", ":"):
                raise self.tokens.unexpected("{1}")
        return True

    def _stored(self, struct: dict[str, Any], path: list[str], value: Any) -> dict[str, Any]:
        if len(path) == 1:
            return {path[0]: value}
        if isinstance(inner := needed(struct.get(path[0], {})), System):
            return {path[0]: with_properties(inner, [path[1], value if len(path) == 2 else ""])}
        if not isinstance(inner, dict):
            raise ValueError(f"{path[0]} is not a struct, and so has no fields")
        self.allowance.entries(len(inner), 10)
        return {path[0]: inner | self._stored(inner, path[1:], value)}

    def _several(self) -> dict[str, Any]:
        tokens, names = self.tokens, []
        while not tokens.skip("]"):
            if (tokens.next.kind != "name" and tokens.next.text != "~") or "." in tokens.next.text:
                raise tokens.unexpected("a variable's name")
            names.append(tokens.take().text)
            tokens.skip(",")
        tokens.expect("=")
        function = self._function(tokens.take().text)
        if function == "c2d" and len(names) == 2:
            values = [*map(self._held(of_matrices=True).matrices.get, "AB")]
        else:
            values = systems.several(function, self._arguments(), len(names), self.allowance)
        if tokens.next.text not in _ENDS:
            raise tokens.unexpected("the end of the statement")
        return dict(zip(names, values, strict=False))

    def _function(self, name: str) -> str:
        if name in self.own or name in self.known:
            raise ValueError(f"{name} is the file's own, and no function in a file is run")
        return name

    def _held(self, *, of_matrices: bool) -> System:
        if self.sampled is None:
            raise ValueError("c2d(...) is not supported with these arguments and results")
        match self._arguments():
            case [System() as own, float(period), *rest] if not of_matrices and [*map(str, rest)] in ([], ["zoh"]):
                pass
            case [A, B, float(period)] if of_matrices and is_numeric(A, B):
                own = System(matrices={"A": A, "B": B, "C": np.zeros((0, len(np.atleast_2d(A)))), "D": 0.0})
            case _:
                raise ValueError("c2d is supported as c2d(sys, Ts) or c2d(A, B, Ts), with a zero-order hold")
        self.sampled.append(held(own, period, self.allowance))
        return self.sampled[-1]

    def argument(self) -> Any:
        return self._range(in_brackets=False)

    def _range(self, in_brackets: bool) -> Any:
        parts = [self._sum(in_brackets)]
        while self.tokens.skip(":"):
            parts.append(self._sum(in_brackets))
        return parts[0] if len(parts) == 1 else stepped(list(map(_numeric, parts)), self.allowance)

    def _operate(self, operator: str, left: Any, right: Any) -> Value:
        if isinstance(left, System) or isinstance(right, System):
            return combined(operator, left, right, self.allowance)
        return operate(operator, _numeric(left), _numeric(right), self.allowance)

    def _sum(self, in_brackets: bool) -> Any:
        tokens, value = self.tokens, self._product(in_brackets)
        while tokens.next.text in ("+", "-"):
            if in_brackets and tokens.next.spaced and not tokens.after.spaced:
                break  # [1 -2] has two entries
            value = self._operate(tokens.take().text, value, self._product(in_brackets))
        return value

    def _product(self, in_brackets: bool) -> Any:
        value = self._signed(self._sign(), self._power(in_brackets))
        while self.tokens.next.text in ("*", "/", "\\", ".*", "./", ".\\"):
            value = self._operate(self.tokens.take().text, value, self._signed(self._sign(), self._power(in_brackets)))
        return value

    def _sign(self) -> float:
        sign = 1.0
        while self.tokens.next.text in ("+", "-"):
            sign *= -1 if self.tokens.take().text == "-" else 1
        return sign

    def _signed(self, sign: float, value: Any) -> Any:
        if isinstance(value, float):
            return sign * value
        return value if sign > 0 else self._operate("*", sign, value)

    def _power(self, in_brackets: bool) -> Any:
        """Powers and transposes bind tightest, from the left: -2^2 is -4, and 2^3^2 is 64."""
        tokens, value = self.tokens, self.operand(in_brackets)
        while True:
            if tokens.next.text in ("'", ".'") and not (in_brackets and tokens.next.spaced):
                tokens.take()
                value = np.atleast_2d(_numeric(value)).T
            elif tokens.next.text in ("^", ".^"):
                operator, sign = tokens.take().text, self._sign()
                value = self._operate(operator, value, self._signed(sign, self.operand(in_brackets)))
                if sign < 0 and tokens.next.text in ("^", ".^"):
                    raise ValueError("MATLAB and Octave disagree on a^-b^c; add parentheses")
            else:
                return value

    def operand(self, in_brackets: bool = False) -> Any:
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
            value = self._range(in_brackets=False)
            tokens.expect(")")
        else:
            value = self._named(in_brackets)
        self.depth -= 1
        return value

    def _lookup(self, name: str) -> Any:
        value: Any = self.known
        for part in name.split("."):
            if isinstance(value, System):
                value = property_of(value, part, self.allowance)
            else:
                value = needed(value.get(part)) if isinstance(value, dict) else None
        return value

    def _matrix_named(self, name: str) -> Value:
        return np.zeros((0, 0)) if (value := self._lookup(name)) is None else np.atleast_2d(_numeric(value))

    def _named(self, in_brackets: bool) -> Any:
        self._only_cell(name := self.tokens.take().text)
        value, called = (
            self._lookup(name),
            self.tokens.next.text == "(" and not (in_brackets and self.tokens.next.spaced),
        )
        if called and isinstance(value, System):
            return selected(value, self._places(value.explicit(self.allowance)[3].shape), self.allowance)
        if called and value is not None:
            return indexed(matrix := self._matrix_named(name), self._places(matrix.shape), self.allowance)
        if called and self._function(name) in systems.SYSTEM_FUNCTIONS:
            return systems.system(name, self._arguments(lazily=True, may_be_cell=name in ("tf", "zpk")), self.allowance)
        if called and name == "c2d":
            return self._held(of_matrices=False)
        if called and name == "exp":
            if isinstance((arguments := self._arguments())[0], System):
                return systems.delay(arguments[0])
            return call(name, lambda: arguments, self.allowance)
        if called:
            return call(name, self._arguments, self.allowance)
        if name == "end" and self.ends:
            return self.ends[-1]
        if value is None and name in _CONSTANTS:
            return _CONSTANTS[self._function(name)]
        if value is None or isinstance(value, str):
            raise ValueError(f"{name} is not a number or a matrix that an earlier line defines")
        return value

    def _places(self, shape: tuple[int, ...]) -> list[Value | None]:
        """Read subscripts, with None for a colon."""
        tokens, places = self.tokens, list[Value | None]()
        sizes = shape if tokens.has_comma() else (math.prod(shape),)
        tokens.expect("(")
        while not places or tokens.skip(","):
            if len(places) == len(sizes):
                raise ValueError("a matrix has two subscripts at most")
            self.ends.append(float(sizes[len(places)]))
            whole = tokens.after.text in (",", ")") and tokens.skip(":")
            places.append(None if whole else _numeric(self._range(in_brackets=False)))
            self.ends.pop()
        tokens.expect(")")
        return places

    def _arguments(self, *, lazily: bool = False, may_be_cell: bool = False) -> list[Any]:
        """Read a call's arguments. With `lazily`, one that cannot be worked out is a `Refusal`."""
        tokens, arguments, depth, ends = self.tokens, list[Any](), self.depth, self.ends.copy()
        tokens.expect("(")
        while not arguments or tokens.skip(","):
            start = tokens.next
            try:
                value = self._given(may_be_cell=may_be_cell)
                if tokens.next.text not in (",", ")"):
                    raise tokens.unexpected("')'")
            except ValueError as error:
                if not lazily or start.text in _ENDS:
                    raise
                value, self.depth, self.ends = self.refuse(error), depth, ends.copy()
                tokens.pass_argument(start)
            arguments.append(value)
        tokens.expect(")")
        return arguments

    def _matrix(self) -> Value:
        tokens, rows = self.tokens, list[Value]()
        while not tokens.skip("]"):
            if tokens.next.kind == "end":
                raise ValueError("this [ is never closed")
            if not tokens.skip(";", "\n") and (row := self._row()).size:
                if rows and row.shape[1] != rows[0].shape[1]:
                    raise ValueError(f"a row has {row.shape[1]} entries, but the first has {rows[0].shape[1]}")
                rows.append(row)
        return join(rows, 0, self.allowance)

    def _row(self) -> Value:
        tokens, entries, ends = self.tokens, [], (";", "\n", "]", "")
        while tokens.next.text not in ends:
            entries.append(_numeric(self._range(in_brackets=True)))
            if not (tokens.skip(",") or tokens.next.spaced or tokens.next.text in ends):
                raise tokens.unexpected("a space, a comma or an operator")
        return join(entries, 1, self.allowance)


def _numeric(value: Any) -> Value:
    if not is_numeric(value):
        raise ValueError("this is supported for numbers and matrices, and not for systems, structs or text")
    return value
