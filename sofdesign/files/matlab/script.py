"""Find the plant in a whole MATLAB-style script. Only what its matrices depend on is worked out."""

from __future__ import annotations

from collections.abc import Container
from typing import Any, cast

import numpy as np

from ..formula import Formula
from ..limits import Allowance
from ..text import quoted
from ..variables import Unusable, Variables, holds_plant, spelling
from ..workspace import Workspace, looks_sampled
from . import uses
from .expressions import Evaluator, Refusal, RefusedError
from .statements import Script, Statement, root
from .systems import SYSTEMS, System, TransferFunction, is_proper
from .tokens import Token, Tokens
from .uses import place, spaced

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
_ONLY_ABC = 'give names="A, B, C", or --names A,B,C'
_REQUIRED = ({"A"}, {"B", "B2"}, {"C", "C2"})

Part = tuple[str, Statement]  # a variable, and the statement that set it


def read_matlab(text: str, names: dict[str, str] | None = None) -> Workspace:
    """`names` gives the variable for each matrix, or under "" the one that holds them all."""
    lines = text.rstrip().split("\n")
    script = Script(lines)
    try:
        script.read()
    except ValueError as error:
        raise ValueError(_located(lines, script.tokens.line, error)) from error
    with np.errstate(all="ignore"):  # each result is checked instead
        space = _Reader(script, lines, names).workspace()
    if delayed := next(filter(uses.has_delay, script.statements), None):
        space.doubts.append(
            f"{place(delayed)} has a delay, which was not read; if it is the plant's, give it to Process, or as --delay"
        )
    return space


def _located(lines: list[str], line: int, cause: object) -> str:
    return f"line {line}: {cause}, in {quoted(lines[line - 1])}"


class _Reader:
    def __init__(self, script: Script, lines: list[str], names: dict[str, str] | None) -> None:
        self.script, self.lines, self.names, self.allowance = script, lines, names, Allowance()
        self.results: dict[Statement, dict[str, Any] | Refusal] = {}

    def _sources(self, *statements: Statement, done: Container[Statement] = ()) -> list[Statement]:
        """Return these statements and all that they depend on, in the script's order, as far as those that are done."""
        found, waiting = set(statements), list(statements)
        while waiting:
            statement = waiting.pop()
            new = set() if statement.refusal or statement in done else set(statement.reads.values()) - found
            found |= new
            waiting += new
        return sorted(found, key=lambda each: each.number)

    def _value(self, statement: Statement, name: str) -> Any:
        for each in self._sources(statement, done=self.results):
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
            inner = {"<call>": evaluator.operand, "<argument>": evaluator.argument}.get(statement.source)
            return {"": inner()} if inner else evaluator.assignment()
        except ValueError as error:
            return evaluator.refuse(error)

    def _needed(self, name: str, statement: Statement | None = None) -> Any:
        return _known(name, self._value(statement or self.script.variables[name], name))

    def workspace(self) -> Workspace:
        variables, names = self.script.variables, self.names
        for name in (name for name in (names or {}).values() if name not in variables):
            raise ValueError(f"it sets no variable {name}; it sets {', '.join(list(variables)[:20]) or 'none'}")
        if names and "" in names:
            return self._of_struct(names[""], {})
        loose = self._loose()
        if names is not None:
            named = {key: loose.get(name, (name, variables[name])) for key, name in names.items()}
            loose = {key: each for key, each in loose.items() if spelling(key) in ("Ts", "dt")} | named
        if all(keys & {spelling(key) for key in loose} for keys in _REQUIRED) and not self._is_struct(
            *next(each for key, each in loose.items() if spelling(key) == "A")
        ):
            return self._of_matrices(loose)
        structs = [name for name, by in variables.items() if self._is_struct(name, by) and not uses.is_laplace(by)]
        holders = [name for name in structs if _has_plant(self._value(variables[name], name))]
        built = self._built_systems()
        holders = holders or [name for name, is_own in built.items() if is_own] or structs[-1:]
        if len(holders) > 1:
            raise ValueError(f"it holds several plants ({', '.join(holders)}); pick one with names= or --names")
        if not holders:
            return Workspace(
                dict.fromkeys(variables)
                | {key: _settled(name, self._value(by, name)) for key, (name, by) in loose.items()}
            )
        holder = holders[0]
        space = self._of_struct(
            holder,
            {key: each for key, each in loose.items() if spelling(key) not in ("A", "B", "C") and key not in holders},
        )
        rivals = [name for name in built if name != holder and (holder in built or holder not in variables[name].reads)]
        if {"A", "B"} <= variables.keys() and variables["A"] not in self._sources(variables[holder]):
            rivals.append("A")
        if rivals:
            space.doubts.append(
                f"{holder} was taken as the plant, and not {rivals[0]} of {place(variables[rivals[0]])}; "
                "pick one with names=, or --names"
            )
        return space

    def _built_systems(self) -> dict[str, bool]:
        """Return the systems that calls or formulas give, understood or not; and whether each uses no other system."""
        is_own, terms, derived = dict[Statement, bool](), set[Statement](), set[Statement]()  # a term is s, or s + 1
        for each in (each for each in self.script.statements if each.source and each.start.kind == "name"):
            name = root(each.start.text)
            earlier = each.reads.get(name)
            others = any(by in is_own or by in derived for by in each.reads.values() if by is not earlier)
            operands = {key for key, by in each.reads.items() if by in is_own or by in terms}
            if earlier is not None and earlier in is_own:
                is_own[each] = is_own[earlier]
            elif uses.is_formula(each, operands) or (not others and any(uses.calls(each, uses.PERIOD_PLACES))):
                if isinstance(value := self._value(each, name), Formula) and not is_proper(value):
                    terms.add(each)
                elif isinstance(value, Formula | System | Refusal):
                    is_own[each] = not others
            elif others:
                derived.add(each)
        return {name: is_own[by] for name, by in self.script.variables.items() if by in is_own}

    def _is_struct(self, name: str, statement: Statement) -> bool:
        return statement.source in SYSTEMS or statement.start.text.startswith(f"{name}.")

    def _loose(self) -> dict[str, Part]:
        """Return the variables that are named like parts of a plant, less those that plainly are something else."""
        script, found = self.script, {}
        used = {by for each in script.statements for by in each.reads.values() if each.source not in SYSTEMS}
        for name, last in script.variables.items():
            key, by = spelling(name), cast(Statement | None, last)
            while key not in ("A", "B", "C") and by is not None and by.source in _ANALYSES:
                by = by.reads.get(name)
            while key == "C" and by is not None and name in by.reads and uses.is_other_c(by):
                by = by.reads[name]
            if key in ("B2", "C2") and {"A2", key[0]} <= script.variables.keys() and "B1" not in script.variables:
                continue  # of a second system
            if (
                key
                and by is not None
                and (name == key or "A" not in script.variables or key in ("Ts", "dt") or by not in used)
            ):
                found[name] = name, by
        return found

    def _of_struct(self, name: str, loose: dict[str, Part]) -> Workspace:
        struct, space = self._needed(name), Workspace({})
        if isinstance(struct, Formula):
            if not is_proper(struct):
                raise ValueError(f"{name} needs at least one pole, and no more zeros than poles")
            return Workspace({}, transfer_function=(struct.top, struct.bottom, 0.0))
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
            if not isinstance(value, Refusal | Formula | dict) and (np.size(value) > 1 or spelling(key) in ("Ts", "dt"))
        }
        if isinstance(struct, dict) and not isinstance(struct, System) and "A" in struct:
            core = [(f"{name}.{key}", self.script.variables[name]) for key in "ABC"]
            sources = self._sources(core[0][1])
            since = max((each.number for each in sources if each.start.text in (name, f"{name}.A")), default=0)
            users = [each for each in self.script.statements[since + 1 :] if name in each.reads]
            system = self._own_system(core, users, sources, space)
            if "Ts" in system or space.continuous:
                given = (key for key in (*around, *struct) if spelling(key) in ("Ts", "dt"))
                space.unused = next((f"{key} not applied" for key in given if not np.any(system.get("Ts"))), "")
                around, struct = (
                    {key: value for key, value in each.items() if spelling(key) not in ("Ts", "dt")}
                    for each in (around, struct)
                )
                space.stated, struct["Ts"] = {"Ts"}, system.get("Ts", 0.0)
        space.variables = around | {name: _settled(name, struct)}
        return space

    def _of_matrices(self, loose: dict[str, Part]) -> Workspace:
        chosen = {
            spelling(key): each for key, each in sorted(loose.items(), key=lambda item: item[0] == spelling(item[0]))
        }
        core = [chosen[key] for keys in _REQUIRED for key in sorted(keys & chosen.keys())[:1]]
        sources, A = self._sources(*(by for _, by in core)), _settled(core[0][0], self._needed(*core[0]))
        if uses.is_ctrb(core[2][1]):
            raise ValueError(f"{place(core[2][1])} makes C the controllability matrix; add the outputs' C above it")
        users = [each for each in self.script.statements if each.reads.get(core[0][0]) is core[0][1]]
        space = Workspace({})
        system = self._own_system(core, users, sources, space)
        for key, value in self._inherited(core, sources).items():
            if key not in chosen and not (key == "Ts" and (space.continuous or "dt" in chosen)):
                system.setdefault(key, value)
        for key, (name, by) in loose.items():
            part = spelling(key)
            if part in ("Ts", "dt") and ("Ts" in system or space.continuous):
                space.unused = f"{name} not applied" * (not np.any(system.get("Ts")) and not by.refusal)
                continue
            if (part == "E" and "E" in system) or (part in ("D", "D22") and "D" in system and "B2" not in chosen):
                continue
            value = self._value(by, name)
            if key != part and "A" in loose and isinstance(value, Refusal | Formula | str | dict):
                continue
            advice = f". If {name} is no part of the plant, {_ONLY_ABC}" * ((name, by) not in core)
            value = _settled(name, _known(name, value, advice))
            if by in sources and (name, by) not in core and np.size(value) == 1 and part not in ("Ts", "dt"):
                if part == "D" and np.any(value):
                    raise ValueError(
                        f"{place(by)}: {name} is used as a parameter, but also names a matrix of the plant; "
                        f"rename it, or {_ONLY_ABC}"
                    )
                if np.size(A) > 1:
                    continue  # such as a capacitance C1, or Young's modulus E
            space.variables[key] = value
        if self.names is None:
            space.doubts += self._other_meanings(core, sources, space.variables)
        space.stated, space.variables = set(system), system | space.variables
        space.sign = space.sign or "its eigenvalues suggest" * looks_sampled(A)
        return space

    def _inherited(self, core: list[Part], sources: list[Statement]) -> Variables:
        """Return any D, E and Ts of the system that A, B and C were taken from, as by ssdata."""
        matrices = {key: self._value(by, name) for key, (name, by) in zip("ABC", core, strict=True)}
        for own in (self._value(each, root(each.start.text)) for each in reversed(sources)):
            if isinstance(own, System) and all(np.array_equal(M, own[key]) for key, M in matrices.items()):
                return {key: _settled(key, own[key]) for key in ("D", "E", "Ts") if not _is_zero(own.get(key, 0.0))}
        return {}

    def _other_meanings(self, core: list[Part], sources: list[Statement], read: Variables) -> list[str]:
        """Say where the variables that were read may not be the plant that the script is about."""
        statements, doubts, needed = self.script.statements, [], set(sources)
        name, last = max(core, key=lambda part: part[1].number)
        models = [each for each in statements if each.source in ("ss", "dss") and each not in needed]
        if not models and isinstance(self._needed(*core[0]), float):  # A, B and C may be mere coefficients
            models = [each for each in statements if each.source == "tf" and core[0][0] in each.reads]
        for each in models[:1]:
            if each.number < last.number or each.source == "tf":
                doubts.append(
                    f"the plant was taken from A, B and C, with {name} of {place(last)}, and not from the system of "
                    f"{place(each)}; say which with names=, or --names"
                )
        readers = [each for each in statements if "D" in each.reads]
        if not _is_zero(read.get("D", 0.0)) and readers and not any(core[2][0] in each.reads for each in readers):
            doubts.append(f"D was taken as the feedthrough; if it is a parameter of {place(readers[0])}, {_ONLY_ABC}")
        if "A1" in self.script.variables and read.keys() & {"B1", "C1"} and not read.keys() & {"B2", "D11", "D12"}:
            doubts.append(f"B1 and C1 were taken as performance channels; if they belong to A1, {_ONLY_ABC}")
        return doubts

    def _own_system(
        self, core: list[Part], users: list[Statement], sources: list[Statement], space: Workspace
    ) -> Variables:
        """Return what the script's own systems on A say of D, E and Ts; and note what its other uses of A show."""
        found: Variables = {}
        likely: Variables = {}  # from systems that can be worked out only in part
        names, statements = [name for name, _ in core], self.script.statements
        timed = any(spelling(name) in ("Ts", "dt") for each in sources for name in each.reads)  # A is built from it
        for statement in users:
            line = place(statement)
            if not timed and uses.is_scaled(statement, names[0]):
                space.continuous = space.continuous or line
            for call, arguments in uses.calls(statement, {*uses.CONTINUOUS, *uses.DISCRETE, "ss", "dss", "idss"}):
                texts = list(map(spaced, arguments))
                first = [*(word.text for word in arguments[0]), "," * (len(texts) > 1)]
                if first[0] != names[0] or not (first[1] in (",", "'") or call.text == "expm"):
                    continue
                if call.text in uses.CONTINUOUS:
                    space.continuous = space.continuous or line
                elif call.text in uses.DISCRETE:
                    space.discrete = space.discrete or line
                elif isinstance(own := self._value(statement.inner(call, "<call>"), ""), dict):
                    if "Ts" in found and not np.array_equal(found["Ts"], own["Ts"]):
                        space.continuous, space.discrete = space.continuous or line, space.discrete or line
                    kept = ("E", "Ts", "D" * (texts[:3] == names))
                    found = {key: own[key] for key in own if key in kept} | found
                else:
                    likely = self._in_part(statement, call.text, arguments, texts[:3] == names, space) | likely
        kinds = uses.simulations(statements, users, *names[:2])
        space.stepped = space.stepped or kinds.get("step", "")
        if not (timed or space.discrete or space.stepped or np.any(found.get("Ts"))):
            space.continuous = space.continuous or kinds.get("Euler", "")
        if sign := kinds.get("free") or next(map(place, filter(uses.is_discrete, statements)), ""):
            space.sign = f"{sign} suggests"
        systems = {each.start.text for each in users if each.source in ("ss", "dss")}
        if change := next((each for each in statements if uses.changes(each, systems)), None):
            space.doubts.append(
                f"{place(change)} changes a system, and was not applied; pick that with names=, or --names"
            )
        if found:
            return {"E": None} | found  # a system without E shows that a variable E is something else
        return {} if space.continuous else likely

    def _in_part(
        self, statement: Statement, function: str, arguments: uses.Arguments, is_plant: bool, space: Workspace
    ) -> Variables:
        """Return the sample time of a system on A that cannot be worked out whole, and note what else is missed."""

        def value(words: list[Token]) -> Any:
            return self._value(statement.inner(words[0], "<argument>"), "")

        if is_plant and function != "idss":
            for key, words in zip("DE", arguments[3 : uses.PERIOD_PLACES[function]], strict=False):
                if spaced(words) != key and not _is_zero(value(words)):
                    space.doubts.append(
                        f"{place(statement)} gives the plant its {key}, which was not read; call it {key}"
                    )
        period = value(words) if (words := uses.period(function, arguments)) else 0.0
        if not _is_zero(period):
            space.stepped = space.stepped or place(statement)
        return {"Ts": period} if isinstance(period, float) and period else {}


def _known(name: str, value: Any, advice: str = "") -> Any:
    if isinstance(value, Refusal):
        raise ValueError(f"{value.message}; the plant's {name} depends on that. {WAY_OUT}{advice}")
    return value


def _is_zero(value: Any) -> bool:
    return isinstance(value, float | np.ndarray) and not np.any(value)


def _has_plant(value: Any) -> bool:
    return isinstance(value, dict) and (holds_plant(value) or any(map(_has_plant, value.values())))


def _settled(name: str, value: Any) -> Any:
    """Return a struct without its unknown fields, unless they are parts of a plant."""
    if not isinstance(value, dict):
        return Unusable("transfer function") if isinstance(value, Formula) else _known(name, value)
    return {
        key: _settled(f"{name}.{key}", each)
        for key, each in value.items()
        if spelling(key) or not isinstance(each, Refusal)
    }
