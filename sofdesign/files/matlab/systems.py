"""Systems and structs in MATLAB-style text, and the functions that return several values."""

from __future__ import annotations

from functools import reduce
from typing import Any

import numpy as np

from ..formula import MOST_ORDER, Formula
from ..limits import Allowance
from .arithmetic import call, join, operate

SYSTEMS = ("ss", "dss", "tf", "struct")
NO_DELAY = "a delay is not read from a script; give it to sofdesign.Process, or as --delay"
MOST_POLES = 500  # of a plant given as a transfer function, whose exact realisation takes seconds at this order
_ENTRIES_PER_PRODUCT = 5000  # a product of two transfer functions takes about as long as making this many


class System(dict[str, Any]):
    """The matrices and the sample time of ``ss`` or ``dss``."""


class TransferFunction(System):
    """The matrices of ``tf2ss``, with the coefficients that they stand for."""

    coefficients: tuple[Any, Any]


def is_delay(name: str) -> bool:
    return name.lower().strip("'\"").rpartition(".")[2] in ("inputdelay", "outputdelay", "iodelay", "iodelaymatrix")


def system(function: str, arguments: list[Any], allowance: Allowance) -> dict[str, Any] | Formula:
    """Read ss, dss or tf as a struct of A, B, C, D, perhaps E, and Ts; and tf('s') or zpk as a formula."""
    match function, arguments:
        case "tf", [str("s")]:
            return Formula(np.array([1.0, 0.0]), np.ones(1))
        case "zpk", [zeros, poles, float(gain)]:
            top, bottom = (np.ravel(call("poly", [roots].copy, allowance)) for roots in (zeros, poles))
            return Formula(gain * top, bottom)
        case "zpk", _:
            raise ValueError("zpk is supported as zpk(zeros, poles, gain)")
    count = next((i for i, each in enumerate(arguments) if isinstance(each, str)), len(arguments))
    given, names, values = arguments[:count], arguments[count::2], arguments[count + 1 :: 2]
    if len(names) != len(values) or not all(isinstance(name, str) for name in names):
        raise ValueError(f"{function} is supported with numbers, as in tf([1], [1 2]) or ss(A, B, C, D)")
    if function == "struct" and not given:
        return dict(zip(names, values, strict=True))
    if function == "ss" and len(arguments) == 1 and isinstance(given[0], dict):
        return given[0]
    keys = {"ss": "ABCD", "dss": "ABCDE", "tf": ("numerator", "denominator")}.get(function, "")
    if len(given) - len(keys) not in (0, 1) or not all(isinstance(each, float | np.ndarray) for each in given):
        raise ValueError(f"{function} is supported as {function}({', '.join(keys)}, Ts), where Ts is optional")
    properties = {name.lower(): value for name, value in zip(names, values, strict=True)}
    if any(is_delay(name) for name in properties):
        raise ValueError(NO_DELAY)
    for name in properties.keys() & {"variable", "timeunit"}:
        raise ValueError(f"the property {name} is not supported")
    period = {"Ts": properties.get("ts", [*given, 0.0][len(keys)])}
    if not isinstance(period["Ts"], float | np.ndarray):
        raise ValueError("a sample time must be a number")
    if function != "tf":
        matrices = {key.upper(): value for key, value in properties.items() if key in (*"abcde",)}
        return System(dict(zip(keys, given, strict=False)) | matrices | period)
    found = TransferFunction(dict(zip("ABCD", _companion(given[0], given[1], allowance), strict=True)) | period)
    found.coefficients = np.ravel(given[0]), np.ravel(given[1])
    if np.ndim(given[0]) == 2 and len(given[0]) > 1:
        raise ValueError("tf is supported with one row of coefficients")
    return found


def held(arguments: list[Any], allowance: Allowance) -> System:
    """Read c2d: sample a state-space system, or A and B, with a zero-order hold."""
    match arguments:
        case [System() as own, float(period), *rest] if type(own) is System and list(map(str, rest)) in ([], ["zoh"]):
            pass
        case [float() | np.ndarray() as A, float() | np.ndarray() as B, float(period)]:
            own = System(A=A, B=B, Ts=0.0)
        case _:
            raise ValueError("c2d is supported as c2d(ss(A, B, C, D), Ts) or c2d(A, B, Ts), with a zero-order hold")
    numeric = all(isinstance(own[key], float | np.ndarray) for key in ("A", "B", "Ts"))
    if not numeric or "E" in own or np.any(own["Ts"]) or period <= 0:
        raise ValueError("c2d needs a system in continuous time with no E, and a positive period")
    A, B = np.atleast_2d(own["A"], own["B"])
    if A.shape != (n := len(B), n):
        raise ValueError(f"c2d needs a square A with as many rows as B, not the shapes {A.shape} and {B.shape}")
    allowance.entries(n + B.shape[1], n + B.shape[1])
    step = np.pad(operate("*", join([A, B], 1, allowance), period, allowance), ((0, B.shape[1]), (0, 0)))
    whole = np.atleast_2d(call("expm", lambda: [step], allowance))
    return System(own, A=whole[:n, :n], B=whole[:n, n:], Ts=period)


def is_proper(formula: Formula) -> bool:
    return len(np.trim_zeros(formula.bottom, "f")) >= max(len(np.trim_zeros(formula.top, "f")), 2)


def combined(operator: str, left: Any, right: Any, allowance: Allowance) -> Formula:
    """Apply an operator to transfer functions in s, or to one and a number."""
    one, other = _formula(left), _formula(right)
    allowance.entries(_ENTRIES_PER_PRODUCT)
    if operator == "^" and isinstance(right, float) and not right % 1 and abs(right) <= MOST_ORDER:
        allowance.entries(_ENTRIES_PER_PRODUCT, int(abs(right)))
        return reduce(Formula.times, [one if right > 0 else one.inverse()] * int(abs(right)), _formula(1.0))
    if operator in ("+", "-"):
        return one.plus(other if operator == "+" else other.times(_formula(-1.0)))
    if operator in ("*", "/"):
        return one.times(other if operator == "*" else other.inverse())
    raise ValueError(f"this {operator} is not supported for transfer functions")


def _formula(value: Any) -> Formula:
    if isinstance(value, TransferFunction) and not np.any(value["Ts"]):
        return Formula(*value.coefficients)
    if isinstance(value, float | np.ndarray) and np.size(value) == 1:
        return Formula(np.ravel(value), np.ones(1))
    if not isinstance(value, Formula):
        raise ValueError("a transfer function can be combined only with numbers and others in s")
    return value


def _companion(numerator: Any, denominator: Any, allowance: Allowance) -> list[Any]:
    """Return MATLAB's controller form, with an output for each row of the numerator."""
    top, bottom = np.atleast_2d(numerator), np.trim_zeros(np.ravel(denominator), "f")
    top = top[:, np.logical_or.accumulate(top.any(axis=0))]
    if min(np.atleast_2d(denominator).shape) != 1 or len(bottom) < max(top.shape[1], 2):
        raise ValueError("a transfer function needs at least one pole, and no more zeros than poles")
    allowance.entries(len(bottom), len(bottom) + len(top))
    top, bottom = np.pad(top, ((0, 0), (len(bottom) - top.shape[1], 0))) / bottom[0], bottom / bottom[0]
    n = len(bottom) - 1
    return [np.vstack((-bottom[1:], np.eye(n - 1, n))), np.eye(n, 1), top[:, 1:] - top[:, :1] * bottom[1:], top[:, :1]]


def several(function: str, arguments: list[Any], count: int, allowance: Allowance) -> list[Any]:
    """Return at least `count` values."""
    numeric, values = all(isinstance(each, float | np.ndarray) for each in arguments), list[Any]()
    match function, arguments:
        case "size", [matrix] if numeric:
            shape = np.atleast_2d(matrix).shape
            values = [np.array([shape], dtype=float)] if count == 1 else list(map(float, shape))
        case "deal", _ if numeric and len(arguments) in (1, count):
            values = arguments * count
        case "tf2ss", [numerator, denominator] if numeric:
            values = _companion(numerator, denominator, allowance)
        case "tfdata", [TransferFunction() as own, str("v")]:
            top, bottom = (np.trim_zeros(each, "f") for each in own.coefficients)
            values = [np.pad(top, (len(bottom) - len(top), 0))[None], bottom[None]]
        case "ssdata", [dict() as own] if {*"ABCD", "Ts"} <= own.keys() and "E" not in own:
            values = [own[key] for key in (*"ABCD", "Ts")]
    if len(values) < max(count, 1):
        raise ValueError(f"{function}(...) is not supported with these arguments and results")
    return values
