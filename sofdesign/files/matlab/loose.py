"""Read the plant that a script holds outside its systems: in variables named like A, B and C, or in a struct."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ..arguments import plant_arguments
from ..variables import Variables, find_plant, holds_plant, spelling
from ..workspace import CHANNEL, Workspace, looks_sampled, partner
from . import uses
from .algebra import System, responds_alike
from .built import is_system
from .domain import own_system, sampling
from .statements import Statement, root
from .systems import Refusal, is_numeric
from .uses import place
from .values import Part, Values, is_zero, known, settled

_REQUIRED = ({"A"}, {"B", "B2"}, {"C", "C2"})


@dataclass
class Loose:
    """What the loose variables give, to be weighed against the script's systems."""

    found: Workspace | ValueError
    core: list[Part]  # A, B and C, as far as they are there; none without a square A
    A: Any
    matrices: Variables  # empty if they make no plant
    numbers: Variables  # every number or matrix that is named like a part of a plant
    advice: str  # how to choose them

    def __str__(self) -> str:
        return f"{self.core[0][0]} of {place(self.core[0][1])}"

    def is_same(self, system: Any, values: Values) -> bool:
        """Say whether a system is these matrices, from the controls to the measurements."""
        matrices = {key: self.matrices[key] for key in "ABCDE" if key in self.matrices}
        if not (matrices and isinstance(system, System)):
            return False
        own = System(matrices=matrices, Ts=system.Ts)
        try:
            one, other = own.explicit(values.allowance), system.explicit(values.allowance)
        except ValueError:
            return False
        if system.own_states:
            return all(map(np.array_equal, one, other))
        return len(one[0]) == len(other[0]) and responds_alike(own, system, values.allowance)

    def is_stacked(self, system: System, values: Values) -> bool:
        """Say whether a system is ss(A, [B1 B2], [C1; C2], [D11 D12; D21 D22])."""
        try:
            own, (A, B, C, D) = plant_arguments(self.matrices), system.explicit(values.allowance)
            w, z = own["B1"].shape[1], len(own["C1"])
        except (KeyError, ValueError, TypeError):
            return False
        blocks = {"A": A, "B1": B[:, :w], "B": B[:, w:], "C1": C[:z], "C": C[z:]}
        blocks |= {"D11": D[:z, :w], "D12": D[:z, w:], "D21": D[z:, :w], "D": D[z:, w:]}
        return all(np.array_equal(own.get(key, 0 * block), block) for key, block in blocks.items())


class LooseReader:
    def __init__(self, values: Values) -> None:
        self.values, self.script = values, values.script
        self.parts = self._loose()
        self.core = _core(self.parts)
        if (len(self.core) < 3 or _is_struct(*self.core[0])) and (holders := self._holders()):
            self.core = [(f"{holders[0]}.{key}", self.script.variables[holders[0]]) for key in "ABC"]
        elif "A" not in map(spelling, self.parts):
            self.core = []

    def read(self, *, has_system: bool) -> Loose:
        found: Workspace | ValueError
        try:
            found = self._of_variables(self.parts)
        except ValueError as error:
            found, matrices = error, {}
        else:
            self._settle(found, has_system)
            matrices = _matrices(found)
        A = self.values.of(self.core[0][1], self.core[0][0]) if self.core else None
        core = [] if isinstance(A, np.ndarray) and len(A) != A.shape[1] else self.core  # as in an ARX model
        names = [name for name, _ in core]
        if any("." in name for name in names):
            advice = _naming([root(names[0])])
        elif matrices.keys() & {"E", *CHANNEL}:
            advice = "make it the only system"
        else:
            advice = _naming([*names, *["D"] * ("D" in self.parts and not is_zero(matrices.get("D")))])
        return Loose(found, core, A, matrices, self._numbers(self.parts), advice)

    def named(self, names: dict[str, str]) -> Workspace:
        variables = self.script.variables
        periods = {key: each for key, each in self.parts.items() if spelling(key) in ("Ts", "dt")}
        if "" in names:
            space = self._of_struct(names[""], {})
        else:
            parts = {key: self.parts.get(name, (name, variables[root(name)])) for key, name in names.items()}
            space = self._of_variables(periods | parts)
        for name in (partner(names, key) for key in "DE"):
            if name in (self.parts if spelling(name) else variables) and not self._is_parameter(name, *names.values()):
                periods[name] = self.parts.get(name, (name, variables[name]))
        space.note_unnamed(names, self._numbers(periods))
        return space

    def _settle(self, space: Workspace, has_system: bool) -> None:
        """Weigh D, B1 and C1, which a script may well use for something else."""
        if "D" in self.parts and not is_zero(space.variables.get("D", 0.0)) and self._is_parameter("D", "C", "C2"):
            space.doubts.append(
                f"D of {place(self.parts['D'][1])} was taken as the feedthrough; if it is a parameter, "
                + _without("D", self.parts, _core(self.parts))
            )
        is_used = any({"B1", "C1"} & uses.inputs(each).keys() for each in self.script.statements)
        is_derived = any({"B", "C"} & by.reads.keys() for key, (_, by) in self.parts.items() if key in ("B1", "C1"))
        is_meant = uses.has_synthesis(self.script.statements) or not (has_system or is_used or is_derived)
        space.settle_channel(self.script.variables, is_pair_meant=is_meant)

    def _holders(self) -> list[str]:
        structs = [(name, by) for name, by in self.script.variables.items() if _is_struct(name, by)]
        return [name for name, by in structs if _has_plant(self.values.of(by, name))]

    def _of_variables(self, loose: dict[str, Part]) -> Workspace:
        """Read the loose matrices, or the struct that holds them."""
        variables = self.script.variables
        if len(core := _core(loose)) == 3 and not _is_struct(*core[0]):
            return self._of_matrices(loose)
        holders = self._holders() or [name for name, by in variables.items() if _is_struct(name, by)][-1:]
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
        if {"A", "B"} <= variables.keys() and variables["A"] not in self.values.sources(variables[holder]):
            space.doubts.append(
                f"{holder} was taken as the plant, and not A of {place(variables['A'])}; "
                "pick one with names=, or --names"
            )
        return space

    def _numbers(self, parts: dict[str, Part]) -> Variables:
        found = {key: self.values.of(by, name) for key, (name, by) in parts.items()}
        return {key: value for key, value in found.items() if is_numeric(value)}

    def _is_parameter(self, name: str, *matrices: str) -> bool:
        """Say whether the script works with a variable such as D, and never together with one of these matrices."""
        readers = [each for each in self.script.statements if name in uses.inputs(each) and name not in each.targets]
        return bool(readers) and not any({*matrices} & uses.inputs(each).keys() for each in readers)

    def _loose(self) -> dict[str, Part]:
        """Return the variables that are named like parts of a plant, less those that plainly are something else."""
        script, found = self.script, {}
        makers = ("ss", "dss", "tf", "struct")
        used = {by for each in script.statements for by in each.reads.values() if each.source not in makers}
        for name, last in script.variables.items():
            key, by = spelling(name), cast(Statement | None, last)
            while key not in ("A", "B", "C") and by is not None and by.source in uses.ANALYSES:
                by = by.reads.get(name)
            while key == "C" and by is not None and name in by.reads and uses.is_test(by):
                by = by.reads[name]
            while key and by is not None and is_system(by):  # such as a controller C or D
                by = by.reads.get(name)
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
        by = self.script.variables[root(name)]
        self.values.need_sampling((name, by))
        struct, space = known(name, self.values.of(by, name)), Workspace({})
        has_period = isinstance(struct, dict) and "Ts" in struct
        around = {
            key: self.values.of(by, own)
            for key, (own, by) in loose.items()
            if not (has_period and spelling(key) in ("Ts", "dt", "D", "E"))
        }
        around = {
            key: value
            for key, value in around.items()
            if is_numeric(value) and (np.size(value) > 1 or spelling(key) in ("Ts", "dt"))
        }
        if isinstance(struct, dict) and "A" in struct:
            sources = self.values.sources(by)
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
        chosen, core = {spelling(key) for key in loose}, _core(loose)
        every = " ".join(name for name, _ in loose.values())
        saving = f"save the plant, with any sample time as Ts: save plant.mat {every}"
        sources, space = self.values.sources(*(by for _, by in core)), Workspace({})
        period = sampling(self.values, core, space)
        A = settled(core[0][0], known(core[0][0], self.values.of(core[0][1], core[0][0]), saving))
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
            if key != part and "A" in loose and isinstance(value, Refusal | System | str | dict):
                continue
            without = _without(name, loose, core)
            advice = f". If {name} is no part of the plant, {without}" * ((name, by) not in core)
            value = settled(name, known(name, value, saving + advice))
            is_read = any(name in uses.inputs(each) and by is each.reads[name] for each in sources)
            is_read &= not (part == "D" and any(uses.feeds_through(each, name) for each in sources))
            if is_read and (name, by) not in core and np.size(value) == 1 and part not in ("Ts", "dt"):
                if part == "D" and np.any(value):
                    raise ValueError(
                        f"{place(by)}: {name} is used as a parameter, but also names a matrix of the plant; {without}"
                    )
                if np.size(A) > 1:
                    continue  # such as a capacitance C1, or Young's modulus E
            if part == "E" and np.ndim(value) == np.ndim(A) == 2 and len(A) == len(value) != np.shape(value)[1]:
                continue  # where disturbances enter
            space.variables[key] = value
        space.stated, space.variables = set(system), system | space.variables
        if is_zero(space.variables.get("D")) and not chosen & {"B2", "D22"}:
            space.variables["D"] = 0.0  # its shape may be that of an earlier C
        space.sign = space.sign or "its eigenvalues suggest" * looks_sampled(A)
        return space

    def _inherited(self, core: list[Part], sources: list[Statement]) -> Variables:
        """Return any D, E and Ts of the system that A, B and C were taken from, as by ssdata."""
        matrices = {key: self.values.of(by, name) for key, (name, by) in zip("ABC", core, strict=True)}
        earlier = [self.values.of(each, root(each.start.text)) for each in reversed(sources)]
        for own in (*earlier, *(self.values.sampled or ())):
            parts = own.parts(self.values.allowance) if isinstance(own, System) and own.is_plant else {}
            if all(np.array_equal(M, parts.get(key, ())) for key, M in matrices.items()):
                return {key: parts[key] for key in ("D", "E", "Ts") if not is_zero(parts.get(key, 0.0))}
        return {}


def _matrices(space: Workspace) -> Variables:
    try:
        return find_plant(space.variables, workspace=True)
    except (ValueError, TypeError):
        return {}


def _core(loose: dict[str, Part]) -> list[Part]:
    """Return A, B and C, as far as they are there."""
    chosen = {spelling(key): each for key, each in sorted(loose.items(), key=lambda item: item[0] == spelling(item[0]))}
    return [chosen[key] for keys in _REQUIRED for key in sorted(keys & chosen.keys())[:1]]


def _naming(names: list[str]) -> str:
    return f'give names="{", ".join(names)}", or --names {",".join(names)}'


def _without(name: str, loose: dict[str, Part], core: list[Part]) -> str:
    """Say how to leave out one variable, and nothing else with it."""
    rest = {spelling(key): own for key, (own, by) in loose.items() if own != name and (own, by) not in core}
    if spelling(name) in ("Ts", "dt") or rest.keys() - {"D", "Ts", "dt"}:
        return "rename it"
    return _naming([*(own for own, _ in core), *(own for key, own in rest.items() if key == "D")])


def _is_struct(name: str, statement: Statement) -> bool:
    return statement.source == "struct" or statement.start.text.startswith(f"{name}.")


def _has_plant(value: Any) -> bool:
    return isinstance(value, dict) and (holds_plant(value) or any(map(_has_plant, value.values())))
