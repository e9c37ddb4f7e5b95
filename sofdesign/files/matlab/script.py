"""Read the plant of a whole MATLAB-style script: the system that it builds, or else its loose matrices."""

from __future__ import annotations

import numpy as np

from ..variables import save_system, spelling
from ..workspace import CHANNEL, FEEDTHROUGHS, Workspace
from . import uses
from .algebra import System
from .built import Built, Role, built_systems
from .choice import choose
from .loose import Loose, LooseReader
from .statements import Statement, root
from .systems import NO_DELAY
from .uses import place
from .values import Values, known

MOST_POLES = 500  # of a plant given as a transfer function, whose exact realisation takes seconds at this order


def read_matlab(text: str, names: dict[str, str] | None = None) -> Workspace:
    """`names` gives the variable for each matrix, or under "" the one that holds them all."""
    values = Values(text.rstrip().split("\n"))
    with np.errstate(all="ignore"):  # each result is checked instead
        space = _unnamed(values) if names is None else _named(values, names)
    if delayed := next(filter(uses.has_delay, values.script.statements), None):
        space.doubts.append(
            f"{place(delayed)} has a delay, which was not read; if it is the plant's, give it to Process, or as --delay"
        )
    if timed := next(filter(uses.has_time_unit, values.script.statements), None):
        space.doubts.append(
            f"{place(timed)} sets a TimeUnit, and time was not rescaled; give and read every time in that unit, "
            "and every frequency in radians per that unit"
        )
    return space


def _named(values: Values, names: dict[str, str]) -> Workspace:
    variables = values.script.variables
    for name in (name for name in names.values() if root(name) not in variables):
        raise ValueError(f"it sets no variable {name}; it sets {', '.join(list(variables)[:20]) or 'none'}")
    if name := names.get("", ""):
        by = variables[root(name)]
        if not isinstance(values.of(by, name), dict):
            return _of_system(values, name, by)
    return LooseReader(values).named(names)


def _unnamed(values: Values) -> Workspace:
    reader = LooseReader(values)
    systems = built_systems(values, reader.core[0][0] if reader.core else "")
    loose = reader.read(has_system=any(each.role in (Role.PLANT, Role.DOUBTFUL) for each in systems))
    chosen, doubts = choose(values, systems, loose)
    terms = [each for each in systems if each.name and each.role is Role.TERM]
    if chosen:
        space = _of_built(values, chosen, loose)
    elif terms and not reader.core:
        space = _of_system(values, terms[-1].name, terms[-1].last)
    elif isinstance(loose.found, Workspace):
        space = loose.found
    else:
        raise loose.found
    space.doubts += doubts
    return space


def _of_system(values: Values, name: str, by: Statement, *, may_have_delay: bool = False) -> Workspace:
    values.need_sampling((name, by))
    system = known(name or "system", values.of(by, name), save_system(name or "sys"))
    try:
        if not isinstance(system, System):
            raise ValueError(f"{name or 'this'} is no system, and no struct that holds a plant")
        if system.delayed and not may_have_delay:
            by = next(filter(uses.has_delay, values.sources(by)), by)
            raise ValueError(NO_DELAY)
        if system.fraction is not None:
            top, bottom, _ = system.fraction
            if not (system.is_plant and np.isfinite([*top, *bottom]).all()):
                raise ValueError(f"{name} needs finite coefficients, at least one pole, and no more zeros than poles")
            if len(bottom) > MOST_POLES + 1:
                raise ValueError(f"{name} passes the limit of {MOST_POLES} poles; give the plant as A, B and C")
            return Workspace({"Ts": system.Ts}, transfer_function=(top, bottom, system.Ts))
        if "E" not in system.matrices:
            system.explicit(values.allowance)  # to give the line if the matrices do not fit
    except ValueError as error:
        raise ValueError(f"{place(by)}: {error}") from error
    if np.isnan(system.Ts):
        return Workspace(dict(system.matrices), stated={*"DE"}, stepped=place(by))
    return Workspace(system.parts(values.allowance), stated={*"DE", "Ts"})


def _of_built(values: Values, built: Built, loose: Loose) -> Workspace:
    """Read a system, with what the loose matrices add to it: a performance channel, and the other uses of A.

    A delay only gets a warning where the script also holds the plant without it.
    """
    is_same = loose.is_same(built.value(values), values)
    is_told = any(map(uses.has_delay, values.script.statements))
    has_rest = (built.on_A and bool(loose.matrices)) or any(each.role is Role.PLANT for each in built.operands)
    space = _of_system(values, built.name, built.last, may_have_delay=is_told and has_rest)
    system, found = built.value(values), loose.found
    channel = {key: M for name, M in loose.numbers.items() if (key := str(spelling(name))) in CHANNEL}
    is_clear = bool(channel.keys() & FEEDTHROUGHS) or uses.has_synthesis(values.script.statements)
    if is_same or (is_clear and loose.is_stacked(system, values)):
        space.variables = {key: M for key, M in space.variables.items() if key == "Ts"}
        space.stated, space.transfer_function = {*"DE", *space.variables}, None
        space.variables |= {key: M for key, M in loose.matrices.items() if key != "dt"}
    elif is_clear and system.own_states and not loose.core:
        space.variables |= channel
    if isinstance(found, Workspace) and np.array_equal(*np.atleast_2d(loose.A, space.variables.get("A", np.nan))):
        is_retimed = bool(system.Ts) and built.last is not built.first  # as by sys.Ts = 0.1
        space.continuous, space.discrete = found.continuous * (not is_retimed), found.discrete
        space.stepped, space.unused = space.stepped or found.stepped, found.unused * (not system.Ts)
    is_likely = is_clear or (np.size(channel.get("B1", ())) > 1 and "A1" not in values.script.variables)
    if is_likely and {"B1", "C1"} <= channel.keys() and "B1" not in space.variables:
        space.doubts.append(
            f"{built} was taken as the plant, with no performance channel; for one, set D11, and build the system "
            "on B2 and C2, or on [B1 B2] and [C1; C2]"
        )
    return space
