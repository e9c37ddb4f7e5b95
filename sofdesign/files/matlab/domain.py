"""Tell from a script's uses of A whether it is in continuous or discrete time, and which D and E go with it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..variables import Variables, spelling
from ..workspace import Workspace, looks_sampled
from . import uses
from .algebra import System
from .statements import Statement
from .systems import Refusal
from .uses import place, spaced
from .values import Part, Values


def sampling(values: Values, core: list[Part], space: Workspace) -> float | None:
    """Return the period if c2d gave A, and note if A is built from a sampled matrix in another way."""
    (A, by), (B, input_by), _ = core
    of_A, of_B, _ = values.need_sampling(*core)
    if isinstance(matrix := values.of(by, A), Refusal):
        return None
    if of_A != of_B and not isinstance(values.of(input_by, B), Refusal):
        raise ValueError(
            f"{place(by if of_A else input_by)} takes only one of {A} and {B} from c2d; give names=, or --names"
        )
    if uses.makes_step(by):
        space.sign = f"{place(by)} suggests"
    periods = {each.Ts for each in values.sampled or () if np.array_equal(each.matrices["A"], np.atleast_2d(matrix))}
    if of_A and len(periods) == 1:
        space.discrete = place(by)
        return float(*periods)
    space.stepped = place(by) * of_A
    return None


def own_system(
    values: Values, A: Any, names: list[str], users: list[Statement], sources: list[Statement], space: Workspace
) -> Variables:
    """Return what the script's own systems on A say of D, E and Ts; and note what its other uses of A show."""
    found: Variables = {}
    statements = values.script.statements
    timed = any(spelling(name) in ("Ts", "dt") for each in sources for name in each.reads)  # A is built from it
    for statement in users:
        line = place(statement)
        if not timed and uses.is_scaled(statement, names[0]):
            space.continuous = space.continuous or line
        for call, arguments in uses.calls(statement, uses.OTHER_SYSTEMS):
            if (texts := list(map(spaced, arguments)))[0] == names[0] and texts[1:3] != names[1:]:
                space.doubts.append(f"{line} gives {call.text} other matrices than {', '.join(names)}, which were read")
        for call, arguments in uses.calls(statement, {*uses.CONTINUOUS, *uses.DISCRETE, "ss", "dss", "idss"}):
            texts = list(map(spaced, arguments))
            first = [*(word.text for word in arguments[0]), "," * (len(texts) > 1)]
            if first[0] != names[0] or not (first[1] in (",", "'") or call.text == "expm"):
                continue
            if call.text in uses.CONTINUOUS:
                space.continuous = space.continuous or line
            elif call.text in uses.DISCRETE:
                space.discrete = space.discrete or line
            elif isinstance(own := values.of(replace(statement.inner(call, "<call>"), refusal=None)), System):
                parts = own.parts(values.allowance)
                if math.isnan(own.Ts):
                    space.stepped = space.stepped or line
                    del parts["Ts"]
                elif found.get("Ts", own.Ts) != own.Ts:
                    space.continuous, space.discrete = space.continuous or line, space.discrete or line
                kept = ("E", "Ts", "D" * (texts[:3] == names))
                found = {key: parts[key] for key in parts if key in kept} | found
            elif uses.period(call.text, arguments):
                space.stepped = space.stepped or line
    kinds = uses.simulations(statements, users, *names[:2])
    space.stepped = space.stepped or kinds.get("step", "")
    if sign := kinds.get("free") or next(map(place, filter(uses.is_discrete, statements)), ""):
        space.sign = f"{sign} suggests"
    if not (timed or space.discrete or space.stepped or np.any(found.get("Ts"))):
        space.continuous = space.continuous or kinds.get("Euler", "")
        if not (space.sign or looks_sampled(A)):
            space.continuous = space.continuous or uses.flow(statements, users, names[0])
    return {"E": None} | found if found else {}  # a system without E shows that a variable E is something else
