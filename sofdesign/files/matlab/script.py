"""Decide which variables of a whole MATLAB-style script are its plant."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from ..formula import Formula
from ..variables import Variables, holds_plant, spelling
from ..workspace import Workspace, looks_sampled
from . import uses
from .domain import own_system, sampling
from .expressions import Refusal
from .statements import Statement, root
from .systems import MOST_POLES, SYSTEMS, System, TransferFunction, is_proper
from .uses import place
from .values import Part, Values, is_zero, known, settled

# What these return is no part of the plant, whatever it is called: [V, D] = eig(A), or [K, S, E] = lqr(A, B, Q, R).
_ANALYSES = {"eig", "eigs", "svd", "schur", "jordan", "damp", "pole", "roots"}
_ANALYSES |= {"lqr", "dlqr", "lqe", "lqi", "care", "dare"}
_ONLY_ABC = 'give names="A, B, C", or --names A,B,C'
_REQUIRED = ({"A"}, {"B", "B2"}, {"C", "C2"})


def read_matlab(text: str, names: dict[str, str] | None = None) -> Workspace:
    """`names` gives the variable for each matrix, or under "" the one that holds them all."""
    values = Values(text.rstrip().split("\n"))
    with np.errstate(all="ignore"):  # each result is checked instead
        space = _Reader(values, names).workspace()
    if delayed := next(filter(uses.has_delay, values.script.statements), None):
        space.doubts.append(
            f"{place(delayed)} has a delay, which was not read; if it is the plant's, give it to Process, or as --delay"
        )
    return space


class _Reader:
    def __init__(self, values: Values, names: dict[str, str] | None) -> None:
        self.values, self.script, self.names = values, values.script, names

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
        if all(keys & {spelling(key) for key in loose} for keys in _REQUIRED) and not _is_struct(
            *next(each for key, each in loose.items() if spelling(key) == "A")
        ):
            return self._of_matrices(loose)
        structs = [name for name, by in variables.items() if _is_struct(name, by) and not uses.is_laplace(by)]
        holders = [name for name in structs if _has_plant(self.values.of(variables[name], name))]
        built = self._built_systems()
        holders = holders or [name for name, is_own in built.items() if is_own] or structs[-1:]
        if len(holders) > 1:
            raise ValueError(f"it holds several plants ({', '.join(holders)}); pick one with names= or --names")
        if not holders:
            return Workspace(
                dict.fromkeys(variables)
                | {key: settled(name, self.values.of(by, name)) for key, (name, by) in loose.items()}
            )
        holder = holders[0]
        space = self._of_struct(
            holder,
            {key: each for key, each in loose.items() if spelling(key) not in ("A", "B", "C") and key not in holders},
        )
        rivals = [name for name in built if name != holder and (holder in built or holder not in variables[name].reads)]
        if {"A", "B"} <= variables.keys() and variables["A"] not in self.values.sources(variables[holder]):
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
                if isinstance(value := self.values.of(each, name), Formula) and not is_proper(value):
                    terms.add(each)
                elif isinstance(value, Formula | System | Refusal):
                    is_own[each] = not others
            elif others:
                derived.add(each)
        return {name: is_own[by] for name, by in self.script.variables.items() if by in is_own}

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
            if key and name[0] in "bc" and name[1:] and {"A", f"a{name[1:]}"} <= script.variables.keys():
                continue  # likewise
            if (
                key
                and by is not None
                and (name == key or "A" not in script.variables or key in ("Ts", "dt") or by not in used)
            ):
                found[name] = name, by
        return found

    def _of_struct(self, name: str, loose: dict[str, Part]) -> Workspace:
        self.values.need_sampling((name, self.script.variables[name]))
        struct, space = known(name, self.values.of(self.script.variables[name], name)), Workspace({})
        if isinstance(struct, Formula):
            if not is_proper(struct):
                raise ValueError(f"{name} needs at least one pole, and no more zeros than poles")
            return _of_coefficients(name, struct.top, struct.bottom, 0.0)
        if isinstance(struct, TransferFunction):
            return _of_coefficients(name, *struct.coefficients, struct["Ts"])
        has_period = isinstance(struct, dict) and "Ts" in struct
        around = {
            key: self.values.of(by, own)
            for key, (own, by) in loose.items()
            if not (has_period and spelling(key) in ("Ts", "dt", "D", "E"))
        }
        around = {
            key: value
            for key, value in around.items()
            if not isinstance(value, Refusal | Formula | dict) and (np.size(value) > 1 or spelling(key) in ("Ts", "dt"))
        }
        if isinstance(struct, dict) and not isinstance(struct, System) and "A" in struct:
            sources = self.values.sources(self.script.variables[name])
            since = max((each.number for each in sources if each.start.text in (name, f"{name}.A")), default=0)
            users = [each for each in self.script.statements[since + 1 :] if name in each.reads]
            system = own_system(self.values, struct["A"], [f"{name}.{key}" for key in "ABC"], users, sources, space)
            if "Ts" in system or space.continuous:
                given = (key for key in (*around, *struct) if spelling(key) in ("Ts", "dt"))
                space.unused = next((f"{key} not applied" for key in given if not np.any(system.get("Ts"))), "")
                around, struct = (
                    {key: value for key, value in each.items() if spelling(key) not in ("Ts", "dt")}
                    for each in (around, struct)
                )
                space.stated, struct["Ts"] = {"Ts"}, system.get("Ts", 0.0)
        space.variables = around | {name: settled(name, struct)}
        return space

    def _of_matrices(self, loose: dict[str, Part]) -> Workspace:
        chosen = {
            spelling(key): each for key, each in sorted(loose.items(), key=lambda item: item[0] == spelling(item[0]))
        }
        core = [chosen[key] for keys in _REQUIRED for key in sorted(keys & chosen.keys())[:1]]
        sources, space = self.values.sources(*(by for _, by in core)), Workspace({})
        period = sampling(self.values, core, space)
        A = settled(core[0][0], self.values.of(core[0][1], core[0][0]))
        if uses.is_ctrb(core[2][1]):
            raise ValueError(f"{place(core[2][1])} makes C the controllability matrix; add the outputs' C above it")
        users = [each for each in self.script.statements if each.reads.get(core[0][0]) is core[0][1]]
        system = own_system(self.values, A, [name for name, _ in core], users, sources, space)
        if period and not is_zero(system.get("Ts")):  # a system in continuous time on a sampled A is refused later
            system["Ts"] = period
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
            value = self.values.of(by, name)
            if key != part and "A" in loose and isinstance(value, Refusal | Formula | str | dict):
                continue
            advice = f". If {name} is no part of the plant, {_ONLY_ABC}" * ((name, by) not in core)
            value = settled(name, known(name, value, advice))
            is_read = by in sources and not (part == "D" and any(uses.feeds_through(each, name) for each in sources))
            if is_read and (name, by) not in core and np.size(value) == 1 and part not in ("Ts", "dt"):
                if part == "D" and np.any(value):
                    raise ValueError(
                        f"{place(by)}: {name} is used as a parameter, but also names a matrix of the plant; "
                        f"rename it, or {_ONLY_ABC}"
                    )
                if np.size(A) > 1:
                    continue  # such as a capacitance C1, or Young's modulus E
            if part == "E" and np.ndim(value) == np.ndim(A) == 2 and len(A) == len(value) != np.shape(value)[1]:
                continue  # where disturbances enter
            space.variables[key] = value
        if self.names is None:
            space.doubts += self._other_meanings(core, sources, space.variables)
        space.stated, space.variables = set(system), system | space.variables
        if is_zero(space.variables.get("D")) and not chosen.keys() & {"B2", "D22"}:
            space.variables["D"] = 0.0  # its shape may be that of an earlier C
        space.sign = space.sign or "its eigenvalues suggest" * looks_sampled(A)
        return space

    def _inherited(self, core: list[Part], sources: list[Statement]) -> Variables:
        """Return any D, E and Ts of the system that A, B and C were taken from, as by ssdata."""
        matrices = {key: self.values.of(by, name) for key, (name, by) in zip("ABC", core, strict=True)}
        earlier = [self.values.of(each, root(each.start.text)) for each in reversed(sources)]
        for own in (*earlier, *(self.values.sampled or ())):
            if isinstance(own, System) and all(np.array_equal(M, own.get(key, ())) for key, M in matrices.items()):
                return {key: settled(key, own[key]) for key in ("D", "E", "Ts") if not is_zero(own.get(key, 0.0))}
        return {}

    def _other_meanings(self, core: list[Part], sources: list[Statement], read: Variables) -> list[str]:
        """Say where the variables that were read may not be the plant that the script is about."""
        statements, doubts, needed = self.script.statements, [], set(sources)
        name, last = max(core, key=lambda part: part[1].number)
        models = [each for each in statements if each.source in ("ss", "dss") and each not in needed]
        if not models and isinstance(
            self.values.of(core[0][1], core[0][0]), float
        ):  # A, B and C may be mere coefficients
            models = [each for each in statements if each.source == "tf" and core[0][0] in each.reads]
        for each in models[:1]:
            if each.number < last.number or each.source == "tf":
                doubts.append(
                    f"the plant was taken from A, B and C, with {name} of {place(last)}, and not from the system of "
                    f"{place(each)}; say which with names=, or --names"
                )
        readers = [each for each in statements if "D" in each.reads and each.start.text != "D"]
        if not is_zero(read.get("D", 0.0)) and readers and not any(core[2][0] in each.reads for each in readers):
            doubts.append(f"D was taken as the feedthrough; if it is a parameter of {place(readers[0])}, {_ONLY_ABC}")
        if "A1" in self.script.variables and read.keys() & {"B1", "C1"} and not read.keys() & {"B2", "D11", "D12"}:
            doubts.append(f"B1 and C1 were taken as performance channels; if they belong to A1, {_ONLY_ABC}")
        return doubts


def _of_coefficients(name: str, top: Any, bottom: Any, period: Any) -> Workspace:
    if len(bottom) > MOST_POLES + 1:
        raise ValueError(f"{name} passes the limit of {MOST_POLES} poles; give the plant as A, B and C")
    return Workspace({}, transfer_function=(top, bottom, period))


def _is_struct(name: str, statement: Statement) -> bool:
    return statement.source in SYSTEMS or statement.start.text.startswith(f"{name}.")


def _has_plant(value: Any) -> bool:
    return isinstance(value, dict) and (holds_plant(value) or any(map(_has_plant, value.values())))
