"""Choose a script's plant among the systems that it builds and its loose matrices, and say what was passed over."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from . import uses
from .algebra import System, responds_alike
from .built import Built, Role
from .loose import Loose
from .statements import Statement
from .systems import PERIOD_PLACES
from .uses import place
from .values import Values

_PICK = "pick one with names=, or --names"


def choose(values: Values, systems: list[Built], loose: Loose) -> tuple[Built | None, list[str]]:
    """Return the system that is the plant, or None for the loose matrices; and the doubts."""
    is_whole = len(loose.core) == 3
    has_matrices = is_whole and not isinstance(loose.A, float)
    candidates = _candidates(systems, is_whole, has_matrices)
    if not candidates:
        return None, []
    if is_whole and (taken := _taken_from(values, loose, systems, candidates)) is not None:
        return None, _passed_over(loose, [each for each in candidates if each.name and each.last not in taken])
    same = {each for each in candidates if loose.is_same(each.value_if_run(values), values)}
    keys = {each: _preference(each, each in same and _is_plain(loose)) for each in candidates}
    best = max(reversed(candidates), key=keys.__getitem__)
    value = best.value_if_run(values) if best in same else best.value(values)
    if is_whole and best not in same and _is_aside(best, value, loose, has_matrices):
        return None, _passed_over(loose, [each for each in candidates if each not in same], loose.advice)
    others = [
        each
        for each in candidates
        if each is not best and not responds_alike(value, each.value_if_run(values), values.allowance)
    ]
    if tied := [each for each in others if keys[each] == keys[best]]:
        last = [each for each in candidates if each.role is Role.PLANT][-1:]
        if not (last and {best, *tied} < last[0].ancestry()):
            named = [each for each in candidates if each.name][:20] or [best, *tied][:20]
            raise ValueError(
                f"it holds several plants ({', '.join(map(str, named))}); "
                + (_PICK if best.name else "give the plant a variable of its own")
            )
        best, others = last[0], [each for each in (best, *others) if each is not last[0]]
    included = best.ancestry() if best.rank == 3 else set()  # its name says that the whole is the plant
    doubts = _passed_over(best, [each for each in others if each not in included])
    if best.closed:
        doubts.append(f"{place(best.closed)} closes a loop around {best.name}, and that loop was taken as the plant")
    if best.replaced and best not in same:
        doubts.append(f"{best} was taken as the plant, though {place(best.replaced)} gives that name to something else")
    if loose.core and best not in same and (left := _left(best, loose, {*values.sources(best.last)})):
        doubts.append(
            f"{best} was taken as the plant, and not {left}; {f'for that, {loose.advice}' if is_whole else _PICK}"
        )
    return (replace(best, last=replace(best.last, refusal=None)) if best in same else best), doubts


def _candidates(systems: list[Built], is_whole: bool, has_matrices: bool) -> list[Built]:
    """Return the systems that may be the plant. One without a variable counts only where none with one will do."""
    plants = [each for each in systems if each.role in (Role.PLANT, Role.DOUBTFUL)]
    named = [each for each in plants if each.name and not each.replaced]
    sure = [each for each in named if each.role is Role.PLANT]
    if not any(each.on_A for each in sure):
        rest = [each for each in plants if each not in named and (each.on_A or not sure)]
        named += [each for each in rest if not each.name or each.role is Role.PLANT]
    if named or has_matrices:
        return sorted(named, key=lambda each: each.first.number)
    live = [each for each in systems if not each.replaced]
    roles = [Role.CONTROLLER] if is_whole else [Role.CONTROLLER, Role.COPY, Role.LOOP]
    return next(filter(None, ([each for each in live if each.role is role] for role in roles)), [])


def _preference(system: Built, is_loose: bool) -> tuple[int, ...]:
    parts = [each for each in system.operands if each.role is not Role.TERM]
    is_said = system.rank == 3 or (system.rank == 2 and len(parts) > 1)  # as by the name in G = motor*amplifier
    is_sure = system.role is Role.PLANT or "plant" in system.name.lower()
    is_called = system.first.source in PERIOD_PLACES
    age = system.first.number * bool(system.replaced)
    return is_sure, system.on_A, is_said, is_loose, not system.replaced, system.rank, not parts, is_called, age


def _is_plain(loose: Loose) -> bool:
    """B2 and C2 may well be the second of two, and so do not show which system is meant."""
    return "B1" in loose.matrices or not any(name.endswith("2") for name, _ in loose.core)


def _taken_from(values: Values, loose: Loose, systems: list[Built], candidates: list[Built]) -> set[Statement] | None:
    """If the script ends by taking A, B and C out of a system, as ssdata does, return all that they depend on."""
    by, sources = loose.core[0][1], set(values.sources(loose.core[0][1]))
    taken = [each for _, each in loose.core if each.source == "ssdata" or uses.is_property(each)]
    is_open = not any(each.role is Role.LOOP and each.last in sources for each in systems)
    is_last = all(each.last.number <= by.number for each in candidates)
    is_made = any(each.last in sources or each.last.number == by.number for each in systems)
    is_all = all(each in taken or each in sources for _, each in loose.core)
    return sources if by in taken and is_made and is_open and is_last and is_all else None


def _is_on(system: Built, loose: Loose) -> bool:
    """Say whether it is made by a call such as ss(A, ...), or from a system that is."""
    calls = (call for each in system.ancestry() for call in uses.calls(each.first, ("ss", "dss", "idss")))
    return any(uses.spaced(arguments[0]) == loose.core[0][0] for _, arguments in calls)


def _is_aside(system: Built, value: Any, loose: Loose, has_matrices: bool) -> bool:
    """Say whether the best system is less likely to be the plant than the loose matrices, as a filter is."""
    if system.role is not Role.PLANT:
        return has_matrices or not any(name in system.first.reads for name, _ in loose.core)
    is_formula = system.on_A and all(each.role is Role.TERM for each in system.operands) and bool(system.operands)
    if not isinstance(value, System) and (not system.name or (is_formula and not _is_on(system, loose))):
        return has_matrices  # such as the plots of a sweep, or C*inv(s*eye(n) - A)*B
    is_state_space = isinstance(value, System) and value.own_states
    return has_matrices and not (system.rank or is_state_space or _is_on(system, loose))


def _left(system: Built, loose: Loose, sources: set[Statement]) -> str:
    """Name the loose matrix that suggests another plant than this system."""
    if system.name and _is_on(system, loose):
        later = [(name, by) for name, by in loose.core if by not in sources and by.number > system.first.number]
        return next((f"{name} of {place(by)}" for name, by in later), "")
    if isinstance(loose.A, float):  # they may be mere constants
        return str(loose) * (len(loose.core) == 3 and not system.rank and not sources & {by for _, by in loose.core})
    return str(loose) * (len(loose.core) > 1)


def _passed_over(plant: Built | Loose, others: list[Built], advice: str = "") -> list[str]:
    shown = " or ".join(dict.fromkeys(map(str, others[:5])))
    way = f"pick that with names=, or --names; to keep this, {advice}" if advice else _PICK
    return [f"{plant} was taken as the plant, and not {shown}; {way}"] * bool(others)
