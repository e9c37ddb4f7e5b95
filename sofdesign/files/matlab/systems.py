"""The functions and the properties of systems in MATLAB-style text, and the functions that return several values."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..formula import MOST_ORDER, Formula
from ..limits import Allowance
from .algebra import System, as_system, combined, companion, feedback, minimal, selected
from .arithmetic import call, numbers, operate

PERIOD_PLACES = {"ss": 4, "dss": 5, "idss": 6, "tf": 2, "zpk": 3}  # among the arguments, from 0
NO_DELAY = "a delay is not read from a script; take it out, and give it to sofdesign.Process, or as --delay"
SYSTEM_FUNCTIONS = {*PERIOD_PLACES, "series", "parallel", "feedback", "minreal", "ss2ss", "struct"}
# These properties do not change a system's numbers. MATLAB takes the start of a name too, and Octave has its own.
_LABEL = re.compile(r"(in|out|st|input|output|state)[nug]\w*|name|notes|userdata|u|y|scaled|timeunit", re.IGNORECASE)
POLYNOMIALS = {"num": "top", "numerator": "top", "den": "bottom", "denominator": "bottom"}


@dataclass(frozen=True)
class Refusal:
    """Stands for a value that is not known. It is an error only where the plant needs it."""

    message: str


class RefusedError(ValueError):
    """An earlier statement's refusal, which already names its line."""


def needed(value: Any) -> Any:
    if isinstance(value, Refusal):
        raise RefusedError(value.message)
    return value


def is_numeric(*values: Any) -> bool:
    return all(isinstance(each, float | np.ndarray) for each in values)


def is_label(name: str) -> bool:
    return bool(_LABEL.fullmatch(name))


def is_delay(name: str) -> bool:
    return name.lower().strip("'\"").rpartition(".")[2] in ("inputdelay", "outputdelay", "iodelay", "iodelaymatrix")


def property_of(system: System, name: str, allowance: Allowance) -> Any:
    if system.delayed:
        raise ValueError(NO_DELAY)
    if system.fraction is not None and name.lower() in POLYNOMIALS:
        top, bottom = (np.trim_zeros(each, "f") for each in system.fraction[:2])
        own = top if POLYNOMIALS[name.lower()] == "top" else bottom
        return np.pad(own, (max(len(top), len(bottom)) - len(own), 0))[None]
    if (value := system.parts(allowance).get(name.capitalize())) is None or np.isnan(value).any():
        raise ValueError(f"the property {name} is not known")
    return value


def with_properties(system: System, pairs: list[Any]) -> System:
    """Set properties, given as names and values in turn."""
    if len(pairs) % 2 or not all(isinstance(name, str) for name in pairs[::2]):
        raise ValueError("a system's properties are given as names in quotes, each with a value")
    for name, value in zip(pairs[::2], pairs[1::2], strict=True):
        key = name.lower()
        if is_label(key) or (key == "variable" and isinstance(value, str) and value in ("s", "p", "z")):
            continue
        if is_delay(key):
            system = replace(system, delayed=system.delayed or not is_numeric(value) or bool(np.any(value)))
        elif key in ("ts", "tsam"):
            system = replace(system, Ts=_period(needed(value)))
        elif key in POLYNOMIALS and system.fraction is not None and is_numeric(needed(value)):
            system = replace(system, fraction=system.fraction._replace(**{POLYNOMIALS[key]: _row(value)}))
        elif key in (*"abcde",) and system.own_states and is_numeric(needed(value)):
            system = replace(system, matrices=system.matrices | {key.upper(): numbers(value)})
        else:
            raise ValueError(f"setting {name} in this way is not supported for this system")
    return system


def _period(value: Any) -> float:
    if not is_numeric(value) or np.size(value) > 1:
        raise ValueError("a sample time must be a number")
    return float(np.ravel(value)[0]) if np.size(value) else -1.0


def _row(coefficients: Any) -> Any:
    if len(np.atleast_2d(coefficients)) > 1 and np.shape(coefficients)[1] > 1:
        raise ValueError("a transfer function is supported with one row of coefficients")
    return np.ravel(coefficients).astype(float) if np.size(coefficients) else np.zeros(1)


def system(function: str, arguments: list[Any], allowance: Allowance) -> System | dict[str, Any]:
    """Call one of SYSTEM_FUNCTIONS. An argument that is not known is an error only if it matters."""
    count = next((i for i, each in enumerate(arguments) if isinstance(each, str)), len(arguments))
    given, pairs = arguments[:count], arguments[count:]
    if function == "struct":
        if given or len(pairs) % 2 or not all(isinstance(name, str) for name in pairs[::2]):
            raise ValueError("struct is supported with names in quotes, each with a value")
        return dict(zip(pairs[::2], pairs[1::2], strict=True))
    if function == "ss" and len(given) == 5 and isinstance(given[4], Refusal):
        given[4] = math.nan
    match function, [*map(needed, given)], pairs:
        case "tf" | "zpk", [], [("s" | "z") as variable, *rest] if len(rest) <= (variable == "z"):
            period = _period(needed(*rest or [-1.0])) if variable == "z" else 0.0
            return System(Formula(np.array([1.0, 0.0]), np.ones(1)), Ts=period)
        case "series", [first, second], []:
            return combined("*", second, first, allowance)
        case "parallel", [first, second], []:
            return combined("+", first, second, allowance)
        case "feedback", [forward, back, *sign], [] if is_numeric(*sign) and np.ravel(sign).tolist() in ([], [1], [-1]):
            return feedback(forward, back, float(np.sum(sign or -1)), allowance)
        case ("minreal", [System() as own], []) | ("ss", [System() as own], ["min" | "minimal"]):
            return minimal(own, allowance)
        case "ss2ss", [System(own_states=True) as own, T], [] if is_numeric(T):
            (A, B, C, D), back = own.explicit(allowance), call("inv", lambda: [T], allowance)
            A, B, C = operate("*", T, A, allowance), operate("*", T, B, allowance), operate("*", C, back, allowance)
            return replace(own, matrices={"A": operate("*", A, back, allowance), "B": B, "C": C, "D": D})
        case "ss" | "tf" | "zpk", [own], _:
            own = as_system(own)
            return with_properties(replace(own, own_states=own.own_states and function == "ss"), pairs)
    keys = {"ss": "ABCD", "dss": "ABCDE", "idss": ("A", "B", "C", "D", "K", "x0"), "tf": ("num", "den"), "zpk": "zpk"}
    if function not in keys:
        raise ValueError(f"{function}(...) is not supported with these arguments")
    least = {"ss": 3, "idss": 4}.get(function, place := PERIOD_PLACES[function])
    if not least <= len(given) <= place + 1 or not is_numeric(*given):
        raise ValueError(f"{function} is supported as {function}({', '.join(keys[function])}, Ts), with Ts optional")
    period = _period(given[place]) if len(given) > place else -1.0 if function == "idss" else 0.0
    if function == "zpk":
        top, bottom = (np.ravel(call("poly", [roots].copy, allowance)) for roots in given[:2])
        given = [np.reshape(given[2], ()) * top, bottom]
    if function in ("tf", "zpk"):
        return with_properties(System(Formula(_row(given[0]), _row(given[1])), Ts=period), pairs)
    matrices = {
        key: numbers(M) for key, M in zip("ABCDE" if function == "dss" else "ABCD", [*given, 0.0], strict=False)
    }
    return with_properties(System(matrices=matrices, Ts=period, own_states=True), pairs)


def delay(exponent: System) -> System:
    """Read exp(-2*s)."""
    top, bottom = (np.trim_zeros(each, "f") for each in (exponent.fraction or Formula(np.ones(1), np.ones(1)))[:2])
    if exponent.Ts or (len(top), len(bottom)) != (2, 1) or top[1] or top[0] / bottom[0] > 0:
        raise ValueError("a delay is written exp(-2*s), with a number times s")
    return replace(as_system(1.0), delayed=True)


def several(function: str, arguments: list[Any], count: int, allowance: Allowance) -> list[Any]:
    """Return at least `count` values."""
    numeric, values = is_numeric(*arguments), list[Any]()
    match function, arguments:
        case "size", [matrix] if numeric:
            shape = np.atleast_2d(matrix).shape
            values = [np.array([shape], dtype=float)] if count == 1 else list(map(float, shape))
        case "deal", _ if numeric and len(arguments) in (1, count):
            values = arguments * count
        case "tf2ss", [numerator, denominator] if numeric:
            values = companion(numerator, denominator, allowance)
        case "ss2tf", [_, _, _, _, *column] if numeric and len(column) < 2:
            given = System(matrices=dict(zip("ABCD", arguments, strict=False)))
            values = _coefficients(selected(given, [None, *(column or [None])], allowance), allowance)
        case "tfdata", [System(fraction=Formula()) as own, str("v")]:
            values = [property_of(own, key, allowance) for key in ("num", "den")]
        case "ssdata", [System() as own] if "E" not in own.matrices:
            values = [property_of(own, key, allowance) for key in (*"ABCD", "Ts")[:count]]
    if len(values) < max(count, 1):
        raise ValueError(f"{function}(...) is not supported with these arguments and results")
    return values


def _coefficients(system: System, allowance: Allowance) -> list[Any]:
    """Return a numerator for each output, and their denominator."""
    A, B, C, D = system.explicit(allowance)
    if B.shape[1] != 1 or not 0 < len(A) <= MOST_ORDER:
        raise ValueError(f"ss2tf is supported for one input, and 1 to {MOST_ORDER} states")
    allowance.entries(len(C) + 1, len(A), A.size)
    bottom, moved = np.poly(A), [B]
    while len(moved) < len(A):
        moved.append(A @ moved[-1])
    impulse = np.hstack((D, C @ np.hstack(moved)))
    return [np.array([np.convolve(row, bottom)[: len(bottom)] for row in impulse]), bottom[None]]
