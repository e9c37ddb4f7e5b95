"""Find the plant in a whole MATLAB-style script. Only what its matrices depend on is worked out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from ..limits import Allowance
from ..text import quoted
from ..variables import Variables, holds_plant, spelling
from ..workspace import Workspace
from .expressions import Evaluator, Refusal, RefusedError
from .statements import Script, Statement
from .systems import SYSTEMS, TransferFunction, is_delay
from .tokens import Tokens

WAY_OUT = "Write the value out, or run the script and save the matrices: save plant.mat A B C D"
# What these return is no part of the plant, whatever it is called: [V, D] = eig(A), or [K, S, E] = lqr(A, B, Q, R).
_ANALYSES = {
    "eig",
    "eigs",
    "svd",
    "schur",
    "jordan",
    "damp",
    "pole",
    "roots",
    "lqr",
    "dlqr",
    "lqe",
    "lqi",
    "care",
    "dare",
}
# A call of one of these on A shows the time domain.
_CONTINUOUS = {"c2d", "c2dm", "lqr", "lqrd", "lqe", "care", "icare", "lyap", "expm"}
_DISCRETE = {"d2c", "dlqr", "dlqe", "dare", "idare", "dlyap", "dstep", "dlsim", "dimpulse"}
_REQUIRED = ({"A"}, {"B", "B2"}, {"C", "C2"})


def read_matlab(text: str, names: dict[str, str] | None = None) -> Workspace:
    """`names` gives the variable for each matrix, or under "" the one that holds them all."""
    lines = text.rstrip().split("\n")
    script = Script(lines)
    try:
        script.read()
    except ValueError as error:
        raise ValueError(_located(lines, script.tokens.line, error)) from error
    with np.errstate(all="ignore"):  # each result is checked instead
        return _Reader(script, lines).workspace(names)


def _located(lines: list[str], line: int, cause: object) -> str:
    return f"line {line}: {cause}, in {quoted(lines[line - 1])}"


class _Reader:
    def __init__(self, script: Script, lines: list[str]) -> None:
        self.script, self.lines, self.allowance = script, lines, Allowance()
        self.results: dict[Statement, dict[str, Any] | Refusal] = {}

    def _sources(self, *statements: Statement) -> list[Statement]:
        """Return these statements and all that they depend on, in the script's order."""
        found, waiting = set(statements), list(statements)
        while waiting:
            statement = waiting.pop()
            new = set() if statement.refusal else set(statement.reads.values()) - found
            found |= new
            waiting += new
        return sorted(found, key=lambda each: each.number)

    def _value(self, statement: Statement, name: str) -> Any:
        for each in self._sources(statement) if statement not in self.results else ():
            if each not in self.results:
                self.results[each] = self._evaluated(each)
        result = self.results[statement]
        return (
            result
            if isinstance(result, Refusal)
            else result.get(name, self._refusal(statement, "it is not understood"))
        )

    def _refusal(self, statement: Statement, cause: object, line: int | None = None) -> Refusal:
        own = isinstance(cause, RefusedError)
        return Refusal(str(cause) if own else _located(self.lines, line or statement.start.line, cause))

    def _evaluated(self, statement: Statement) -> dict[str, Any] | Refusal:
        if statement.refusal:
            return self._refusal(statement, statement.refusal)
        tokens, known = (
            Tokens(self.lines, statement.start),
            {name: self._value(by, name) for name, by in statement.reads.items()},
        )
        evaluator = Evaluator(
            tokens,
            known,
            self.script.functions,
            self.allowance,
            lambda error: self._refusal(statement, error, tokens.line),
        )
        try:
            return {"": evaluator.operand()} if statement.source == "expression" else evaluator.assignment()
        except ValueError as error:
            return evaluator.refuse(error)

    def _needed(self, name: str, statement: Statement | None = None) -> Any:
        return _known(name, self._value(statement or self.script.variables[name], name))

    def workspace(self, names: dict[str, str] | None) -> Workspace:
        variables = self.script.variables
        for name in (name for name in (names or {}).values() if name not in variables):
            raise ValueError(f"it sets no variable {name}; it sets {', '.join(list(variables)[:20]) or 'none'}")
        if names and "" in names:
            return self._of_struct(names[""], {})
        loose = self._loose() if names is None else {key: (name, variables[name]) for key, name in names.items()}
        if names is not None:
            loose = {key: each for key, each in self._loose().items() if spelling(key) in ("Ts", "dt")} | loose
        if all(keys & {spelling(key) for key in loose} for keys in _REQUIRED) and not self._is_struct(
            *next(each for key, each in loose.items() if spelling(key) == "A")
        ):
            return self._of_matrices(loose)
        holders = [name for name, by in variables.items() if self._is_struct(name, by)]
        holders = [name for name in holders if _has_plant(self._value(variables[name], name))] or holders[-1:]
        if len(holders) > 1:
            raise ValueError(f"it holds several plants ({', '.join(holders)}); pick one with names= or --names")
        if not holders:
            return Workspace(dict.fromkeys(variables) | {key: self._needed(*each) for key, each in loose.items()})
        return self._of_struct(
            holders[0],
            {key: each for key, each in loose.items() if spelling(key) not in ("A", "B", "C") and key not in holders},
        )

    def _is_struct(self, name: str, statement: Statement) -> bool:
        return statement.source in SYSTEMS or statement.start.text.startswith(f"{name}.")

    def _loose(self) -> dict[str, tuple[str, Statement]]:
        """Return the variables that are named like parts of a plant, less those that plainly are something else."""
        script, found = self.script, {}
        used = {by for each in script.statements for by in each.reads.values() if each.source not in SYSTEMS}
        for name, last in script.variables.items():
            key, by = spelling(name), cast(Statement | None, last)
            while key not in ("A", "B", "C") and by is not None and by.source in _ANALYSES:
                by = by.reads.get(name)
            if (
                key
                and by is not None
                and (name == key or "A" not in script.variables or key in ("Ts", "dt") or by not in used)
            ):
                found[name] = name, by
        return found

    def _of_struct(self, name: str, loose: dict[str, tuple[str, Statement]]) -> Workspace:
        struct = self._needed(name)
        if isinstance(struct, TransferFunction):
            return Workspace({}, transfer_function=(*struct.coefficients, struct["Ts"]))
        has_period = isinstance(struct, dict) and "Ts" in struct
        around = {
            key: self._value(by, own)
            for key, (own, by) in loose.items()
            if not (has_period and spelling(key) in ("Ts", "dt", "D", "E"))
        }
        around = {
            key: value
            for key, value in around.items()
            if not isinstance(value, Refusal | dict) and (np.size(value) > 1 or spelling(key) in ("Ts", "dt"))
        }
        return Workspace(around | {name: _settled(name, struct)})

    def _of_matrices(self, loose: dict[str, tuple[str, Statement]]) -> Workspace:
        chosen = {
            spelling(key): each for key, each in sorted(loose.items(), key=lambda item: item[0] == spelling(item[0]))
        }
        core = [chosen[key] for keys in _REQUIRED for key in sorted(keys & chosen.keys())[:1]]
        sources, order = self._sources(*(by for _, by in core)), np.size(self._needed(*core[0]))
        space = Workspace({})
        system = self._own_system(core, sources, space)
        for key, (name, by) in loose.items():
            part = spelling(key)
            if part in ("Ts", "dt") and (system or space.continuous):
                space.unused = f"{name} not applied" * (not np.any(system.get("Ts")) and not by.refusal)
                continue
            if (part == "E" and system) or (part in ("D", "D22") and "D" in system and "B2" not in chosen):
                continue
            value = self._value(by, name)
            if key != part and "A" in loose and isinstance(value, Refusal | str | dict):
                continue
            value = _known(name, value)
            if by in sources and (name, by) not in core and np.size(value) == 1 and part not in ("Ts", "dt"):
                if part == "D" and np.any(value):
                    raise ValueError(f"{name} is used as a parameter, but also names a matrix of the plant; rename it")
                if order > 1:
                    continue  # such as a capacitance C1, or Young's modulus E
            space.variables[key] = value
        space.stated, space.variables = set(system), system | space.variables
        return space

    def _own_system(self, core: list[tuple[str, Statement]], sources: list[Statement], space: Workspace) -> Variables:
        """Return what the script's own systems on A say of D, E and Ts; and note what its other uses of A show."""
        found: Variables = {}
        timed = any(spelling(name) in ("Ts", "dt") for each in sources for name in each.reads)  # A is built from it
        for statement, call, words in self._uses(*core[0]):
            place = f"line {statement.start.line}"
            if call.text in _CONTINUOUS or (call.text == "*" and not timed):
                space.continuous = space.continuous or place
            elif call.text in _DISCRETE:
                space.discrete = space.discrete or place
            elif call.text in ("ss", "dss"):
                if any(map(is_delay, words)):
                    space.doubts.append(
                        f"{place} gives the plant a delay, which was not read; give it to Process, or as --delay"
                    )
                if isinstance(own := self._value(statement.inner(call), ""), dict):
                    if "Ts" in found and not np.array_equal(found["Ts"], own["Ts"]):
                        space.continuous, space.discrete = space.continuous or place, space.discrete or place
                    whole = [name for name, _ in core] == words[:5:2] and words[5:6] == [","]
                    found = {key: own[key] for key in own if key in ("E", "Ts") or (whole and key == "D")} | found
        return found

    def _uses(self, name: str, source: Statement) -> Iterator[tuple[Statement, Any, list[str]]]:
        """Yield each call whose first argument is the plant's A, and each product of A with a sample time."""
        for statement in (each for each in self.script.statements if each.reads.get(name) is source):
            texts = ["", "", *(word.text for word in statement.words), "", ""]
            for i in (i for i, text in enumerate(texts) if text == name):
                for times, other in ((i + 1, i + 2), (i - 1, i - 2), (i - 2, i - 3)):
                    if (
                        texts[times] == "*"
                        and spelling(texts[other]) in ("Ts", "dt")
                        and "(" in (texts[i - 1], "(" * (times > i - 2))
                    ):
                        yield statement, statement.words[times - 2], []
                if texts[i - 1] == "(" and i > 3 and (texts[i + 1] in (",", "'") or texts[i - 2] == "expm"):
                    yield statement, statement.words[i - 4], texts[i:]


def _known(name: str, value: Any) -> Any:
    if isinstance(value, Refusal):
        raise ValueError(f"{value.message}; the plant's {name} depends on that. {WAY_OUT}")
    return value


def _has_plant(value: Any) -> bool:
    return isinstance(value, dict) and (holds_plant(value) or any(map(_has_plant, value.values())))


def _settled(name: str, value: Any) -> Any:
    """Return a struct without its unknown fields, unless they are parts of a plant."""
    if not isinstance(value, dict):
        return _known(name, value)
    return {
        key: _settled(f"{name}.{key}", each)
        for key, each in value.items()
        if spelling(key) or not isinstance(each, Refusal)
    }
