"""What a goal measures, in a form that can be drawn."""

from typing import Literal, NamedTuple

from .._base import Array


class Curve(NamedTuple):
    """Labelled lines over `x`. A limit applies within `span`, at `origin` plus the limit times each of `sides`."""

    axis: Literal["frequency", "time", "sample"]
    x: Array
    lines: list[tuple[str, Array]]
    span: tuple[float, float]
    sides: tuple[int, ...] = (1,)
    origin: float = 0.0


class Panel(NamedTuple):
    """A goal, with a curve for each of its plants if it has any. The worst comes first, and `note` names it."""

    name: str
    value: float
    limit: float | None
    active: bool
    at_least: bool
    curves: list[Curve]
    note: str
