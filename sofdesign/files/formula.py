"""Read a transfer function as it is typed, such as ``2 exp(-3s) / (10s + 1)^2``. Nothing in it is executed."""

from __future__ import annotations

import re
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from .._base import Array
from .text import plain, quoted

MOST_CHARACTERS, MOST_ORDER, MOST_BRACKETS = 2000, 60, 30
_TOKEN = re.compile(r"\s*+((?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?|exp|\*\*|[-+*/^()sze])")


class Formula(NamedTuple):
    """``exp(-delay s) top / bottom``, with the highest powers first."""

    top: Array
    bottom: Array
    delay: float = 0.0

    def times(self, other: Formula) -> Formula:
        if max(len(self.top) + len(other.top), len(self.bottom) + len(other.bottom)) - 2 > MOST_ORDER:
            raise ValueError(f"its order passes the limit of {MOST_ORDER}; give the plant in a file")
        return Formula(np.polymul(self.top, other.top), np.polymul(self.bottom, other.bottom), self.delay + other.delay)

    def system(self, dt: float) -> Any:
        """Return all that is read of a python-control transfer function. Importing that library takes over a second."""
        signals = {"ninputs": 1, "noutputs": 1, "input_labels": ["u[0]"], "output_labels": ["y[0]"]}
        return SimpleNamespace(num=[[self.top]], den=[[self.bottom]], dt=dt, name="sys[0]", **signals)

    def inverse(self) -> Formula:
        if not self.top.any():
            raise ValueError("it divides by zero")
        return Formula(self.bottom, self.top, -self.delay)

    def plus(self, other: Formula) -> Formula:
        if self.delay != other.delay:
            raise ValueError("it adds terms with different delays; a delay must multiply the whole")
        if np.array_equal(self.bottom, other.bottom):
            return self._replace(top=np.polyadd(self.top, other.top))
        one, two = self.times(Formula(other.bottom, other.bottom)), other.times(Formula(self.bottom, self.bottom))
        return one._replace(top=np.polyadd(one.top, two.top))


def _number(value: float) -> Formula:
    return Formula(np.array([value]), np.ones(1))


def is_formula(text: str) -> bool:
    """Tell a transfer function, even a mistyped one, from the name of a model or a file."""
    text = re.sub(r"exp|(?<=[\d.])[eE]|e(?=\s*\^)", "", plain(text))
    return bool(re.search(r"[(^*/]", text) and re.search(r"[szSZ]", text) and not re.search(r"[^\W\d]{2}|[\\:]", text))


def read_formula(text: str, variable: str) -> Formula:
    """A product without a sign binds more tightly than a division, so 1/s(s+1) is read as it is in textbooks."""
    try:
        if len(text) > MOST_CHARACTERS:
            raise ValueError(f"it is longer than the limit of {MOST_CHARACTERS} characters")
        with np.errstate(all="ignore"):
            found = _Reader(plain(text).strip().lower(), variable).whole()
        if not (np.isfinite(found.top).all() and np.isfinite(found.bottom).all() and found.top.any()):
            raise ValueError("it is zero, or its coefficients overflow")
    except ValueError as error:
        raise ValueError(f"the transfer function {quoted(text)} could not be read: {error}") from None
    return found


class _Reader:
    def __init__(self, text: str, variable: str) -> None:
        self.variable, self.depth = variable, 0
        if rest := _TOKEN.sub("", text).strip():
            raise ValueError(f"it has {rest[0]!r}; use numbers, {variable}, + - * / ^, brackets and exp(-2s)")
        self.tokens = [*("^" if token == "**" else token for token in _TOKEN.findall(text)), ""][::-1]

    def _take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def whole(self) -> Formula:
        found = self._sum()
        if self.tokens[-1]:
            raise ValueError(f"{self.tokens[-1]!r} is out of place")
        return found

    def _sum(self) -> Formula:
        found = self._product()
        while self.tokens[-1] in ("+", "-"):
            found = found.plus(self._product())
        return found

    def _product(self) -> Formula:
        found = self._run()
        while sign := self._take("*", "/"):
            number = self.tokens[-1][:1].isdigit() and self.tokens[-2] in ("s", "z", "(", "exp", "e")
            if sign == "/" and number and len(found.top) == len(found.bottom) == 1 and self.depth:
                raise ValueError("a fraction such as 1/2s could mean s/2 or 1/(2s); add * or brackets")
            found = found.times(self._run() if sign == "*" else self._run().inverse())
        return found

    def _run(self) -> Formula:
        found = _number(-1.0 if self._take("+", "-") == "-" else 1.0).times(self._power())
        while self.tokens[-1] in ("s", "z", "(", "exp", "e"):
            found = found.times(self._power())
        return found

    def _power(self) -> Formula:
        base, found = self._atom(), _number(1.0)
        if not self._take("^"):
            return base
        negative, exponent = self._take("+", "-") == "-", self._atom()
        power = exponent.top[0] / exponent.bottom[0]
        if len(exponent.top) + len(exponent.bottom) > 2 or abs(power) > MOST_ORDER or power % 1:
            raise ValueError(f"a power must be a whole number up to {MOST_ORDER}")
        for _ in range(int(abs(power))):
            found = found.times(base)
        return found.inverse() if negative != (power < 0) else found

    def _atom(self) -> Formula:
        token = self.tokens[-1] and self.tokens.pop()
        self.depth += 1
        if self.depth > MOST_BRACKETS:
            raise ValueError(f"its brackets nest beyond the limit of {MOST_BRACKETS}")
        if token == "(":
            found = self._sum()
            if not self._take(")"):
                raise ValueError("a bracket is not closed")
        elif token == "exp" or (token == "e" and self._take("^")):
            found = self._delay(self._atom() if self.tokens[-1] == "(" else self._exponent())
        elif token in ("s", "z"):
            if token != self.variable:
                raise ValueError("write it in s, or in z with the sample time in --dt")
            found = Formula(np.array([1.0, 0.0]), np.ones(1))
        elif token[-1:].isdigit() or token.endswith("."):
            found = _number(float(token))
        else:
            raise ValueError(f"{token!r} is out of place" if token else "it ends too soon")
        self.depth -= 1
        return found

    def _exponent(self) -> Formula:
        """Read the -2s of e^-2s, and no further."""
        found = _number(-1.0 if self._take("+", "-") == "-" else 1.0).times(self._atom())
        return found.times(self._atom()) if self.tokens[-1] == "s" else found

    def _delay(self, exponent: Formula) -> Formula:
        if self.variable != "s" or (len(exponent.top), len(exponent.bottom)) != (2, 1) or exponent.top[1]:
            raise ValueError("a delay is written exp(-2s), with a number times s")
        return _number(1.0)._replace(delay=float(-exponent.top[0] / exponent.bottom[0]))
