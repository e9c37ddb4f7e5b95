"""Settle what a file leaves open: whether its sample time and its E belong to the plant."""

from __future__ import annotations

import math
import re
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy

from ..plant.plant import Matrix
from .variables import Variables, find_plant, is_saved_system, save_system, spelling

# Another variable is checked against A up to this order, and matches within that share.
MOST_CHECKED_STATES, MATCH = 300, 1e-6
# A sampled plant's modes are seldom further from 0, even where it is unstable.
SAMPLED_RADIUS = 1.2
# The usual names of A once it is sampled. A binary file's other variables are never read.
SAMPLED = re.compile(r"A_?[dD](is\w*)?|[pP]hi")
FEEDTHROUGHS = ("D11", "D12", "D21")
CHANNEL = ("B1", "C1", *FEEDTHROUGHS)
CONTINUOUS = "dt=0, or --dt 0"
NO_DESCRIPTOR = "descriptor=False, or --descriptor no"


@dataclass
class Workspace:
    """A file's variables. With `loose` they are whatever its author had at hand, and not only a plant."""

    variables: Variables
    loose: bool = True
    stated: set[str] = field(default_factory=set)  # the names that a system settles
    continuous: str = ""  # the line that uses A in continuous time
    discrete: str = ""
    stepped: str = ""  # a line that shows discrete time less surely, such as x = A*x + B*u in a loop
    sign: str = ""  # what hints at discrete time, as the end of "as ..."
    unused: str = ""  # a sample time that was passed over
    doubts: list[str] = field(default_factory=list)  # what was assumed
    unnamed: dict[str, str] = field(default_factory=dict)  # a doubt for each part that the names leave out
    transfer_function: tuple[Any, Any, Any] | None = None

    def pick(self, names: dict[str, str]) -> None:
        """Keep only the variables named, and any sample time."""
        for name in (name for name in names.values() if name not in self.variables):
            raise ValueError(f"it has no variable {name}; it holds {', '.join(list(self.variables)[:20]) or 'none'}")
        periods = {name: value for name, value in self.variables.items() if spelling(name) in ("Ts", "dt")}
        every = self.variables
        self.variables = (periods if "" not in names else {}) | {
            key or name: every[name] for key, name in names.items()
        }
        self.note_unnamed(names, every)

    def note_unnamed(self, names: dict[str, str], others: Variables) -> None:
        """Warn of a D, an E or a sample time that fits the named plant, and that the names leave out."""
        try:
            found = find_plant(self.variables, workspace=self.loose)
        except (ValueError, TypeError):
            return  # it is reported once the options are applied
        A, states = found["A"], max(found["A"].shape, default=1)
        sizes = {"D": math.prod(found["B"].shape) * math.prod(found["C"].shape) / states**2, "E": states**2}
        left = {} if "" in names else {partner(names, key): key for key in sizes}
        left |= {name: "dt" for name in others if "" in names and spelling(name) in ("Ts", "dt")}
        for name, key in left.items():
            M = others.get(name, 0)
            if key in found or key in self.stated or name in names.values() or not _is_nonzero(M):
                continue
            if math.prod(np.shape(M)) == sizes.get(key, 1) and not _has_eigenvalues(M, A):
                every = ", ".join([*(names[part] for part in "ABC" if part in names), name])
                way = {
                    "D": f'names="{every}"',
                    "E": "names= as a dict, or else descriptor=False",
                    "dt": "dt=, or --dt",
                }[key]
                self.unnamed[key] = (
                    f"{name} was left out, as the names do not list it; if it is the plant's, give {way}"
                )

    def settle_channel(self, every: Container[str], *, is_pair_meant: bool) -> None:
        """Leave out B1 and C1, and B2 and C2 beside B and C, unless they clearly make a generalised plant.

        `every` has the file's names. With `is_pair_meant`, B1 and C1 together are clear enough.
        """
        held = {spelling(name) for name, value in self.variables.items() if math.prod(np.shape(value))}
        is_pair = {"B1", "C1"} <= held and "A1" not in every
        if held.intersection(FEEDTHROUGHS) or (is_pair and (is_pair_meant or {"B2", "C2"} <= held)):
            return
        keys = {"B1", "C1", *(f"{key}2" for key in "BC" if key in held)}
        strays = {name: self.variables.pop(name) for name in list(self.variables) if spelling(name) in keys}
        A: Any = self.variables.get("A", self.variables.get("a"))
        fitting = [name for name, M in strays.items() if name[1:] == "1" and {*np.shape(A)} & {*np.shape(M)}]
        if fitting and not ("A1" in every and {"B", "C"} <= held):
            self.doubts.append(
                f"{' and '.join(fitting)} made no performance channel; if this is a generalised plant, add D11 = 0"
            )

    def settle_saved(self) -> None:
        """Weigh the other variables of a saved workspace."""
        if not all(map(spelling, self.variables)):
            self.settle_channel({*self.variables}, is_pair_meant=True)
        for name in [name for name, value in self.variables.items() if is_saved_system(value)][:1]:
            self.doubts.append(
                f"{name} is a saved system, which cannot be read; if it is the plant, {save_system(name)}"
            )

    def plant(self, dt: float | None, descriptor: bool | None) -> dict[str, Matrix]:
        """Return the matrices, E and dt by name."""
        dropped = {"Ts", "dt"} if dt is not None else set[str]()
        dropped |= {"E"} if descriptor is False else set()
        found = find_plant(_without(self.variables, dropped), workspace=self.loose)
        self.doubts += [doubt for key, doubt in self.unnamed.items() if key not in dropped]
        around = {spelling(name) for name in self.variables} - self.stated if self.loose else set()
        if descriptor and "E" not in found:
            raise ValueError("it has no matrix E to use as a descriptor")
        if "D" in found and "D" in around and _has_eigenvalues(found["D"], found["A"]) and found["D"].size > 1:
            raise ValueError(
                "D holds the eigenvalues of A, as after [V, D] = eig(A); leave it out with names=, or --names A,B,C"
            )
        if "E" in found and "E" in around and descriptor is None:
            self._doubt_descriptor(found["E"], found["A"])
        if dt is None:
            self._settle_period(found, bool(around & {"Ts", "dt"}))
        return found if dt is None else found | {"dt": np.array(-1.0 if dt is True else dt)}

    def _doubt_descriptor(self, E: Matrix, A: Matrix) -> None:
        if E.shape != A.shape or _has_eigenvalues(E, A):
            why = f"has shape {E.shape}" if E.shape != A.shape else "holds A's eigenvalues"
            raise ValueError(f"E {why}, so it seems to be no descriptor matrix; give {NO_DESCRIPTOR}")
        self.doubts.append(f"E was taken as a descriptor matrix; if it is not, give {NO_DESCRIPTOR}")

    def _settle_period(self, found: dict[str, Matrix], is_loose: bool) -> None:
        period = float(np.ravel(found["dt"])[0]) if "dt" in found and np.size(found["dt"]) == 1 else None
        sampled = self.discrete or ("Ts" in self.stated and period and "its system")
        continuous = self.continuous or ("Ts" in self.stated and not period and "its system")
        if sampled and continuous:
            raise ValueError(
                f"{continuous} uses A in continuous time, and {sampled} in discrete time; say which with dt=, or --dt"
            )
        if continuous and self.stepped:
            self.doubts.append(
                f"A was taken to be in continuous time, as {continuous} uses it, but {self.stepped} uses it in "
                "discrete time; say which with dt=, or --dt"
            )
        elif (self.discrete or self.stepped) and not period:
            found["dt"] = np.array(-1.0)
            self.doubts.append(
                f"A was taken to be in discrete time, as {self.discrete or self.stepped} uses it; "
                "give its period with dt=, or --dt"
            )
        elif self.sign and period is None and not continuous:
            self.doubts.append(
                f"A was taken to be in continuous time; if it is sampled, as {self.sign}, give dt=, or --dt"
            )
        elif is_loose and period and not self.discrete:
            if name := self._sampled_copy(found["A"], period):
                raise ValueError(
                    f"{name} is A sampled at {period:g}, so A seems to be in continuous time; give {CONTINUOUS}"
                )
            self.doubts.append(
                f"the plant was taken to be in discrete time, since the file has the sample time {period:g}; "
                f"if that is for later use, give {CONTINUOUS}"
            )

    def _sampled_copy(self, A: Matrix, period: float) -> str | None:
        """Name a variable that is A after a zero-order hold, or after Euler's or Tustin's rule."""
        others = {name: M for name, M in self.variables.items() if _comparable(M, A) and spelling(name) != "A"}
        if not others or not np.isfinite(A).all():
            return None
        with np.errstate(all="ignore"):
            one, step = np.eye(len(A)), A * period
            rules = [scipy.linalg.expm(step) - one, step, np.linalg.pinv(one - step / 2) @ step]
            return next(
                (name for name, M in others.items() for rule in rules if rule.any() and _near(M - one, rule)), None
            )


def partner(names: dict[str, str], key: str) -> str:
    """Return the likely name of the D or the E that goes with the named matrices, such as Dg for Cg."""
    own = names.get("A" if key == "E" else "C", names.get("C2", ""))
    return re.sub("[ACac]", lambda found: key if found[0].isupper() else key.lower(), own, count=1)


def _is_nonzero(M: Any) -> bool:
    return bool(M.nnz) if scipy.sparse.issparse(M) else np.asarray(M).dtype.kind in "biuf" and bool(np.any(M))


def looks_sampled(A: Any) -> bool:
    """Say whether every mode would be unstable in continuous time, yet is usual in discrete time."""
    if not _comparable(A, A) or len(A) < 2:
        return False
    modes = np.linalg.eigvals(A)
    return bool((modes.real > 0).all() and np.abs(modes).max() <= SAMPLED_RADIUS)


def _without(variables: Variables, keys: set[str]) -> Variables:
    kept = {name: value for name, value in variables.items() if spelling(name) not in keys}
    return {name: _without(value, keys) if isinstance(value, dict) else value for name, value in kept.items()}


def _comparable(M: Any, A: Matrix) -> bool:
    dense = isinstance(M, np.ndarray) and isinstance(A, np.ndarray) and M.dtype.kind in "iuf"
    return dense and A.ndim == 2 and M.shape == A.shape == (len(A), len(A)) and len(A) <= MOST_CHECKED_STATES


def _near(one: Matrix, other: Matrix) -> bool:
    return bool(np.abs(one - other).max() <= MATCH * np.abs(other).max())


def _has_eigenvalues(M: Matrix, A: Matrix) -> bool:
    usable = _comparable(M, A) and np.isfinite(A).all() and M.any()
    if not usable or np.count_nonzero(M) > np.count_nonzero(np.diag(M)):
        return False
    return _near(np.sort(np.diag(M)), np.sort_complex(np.linalg.eigvals(A)))
