"""A script's systems, and the ways to join them, with MATLAB's meaning."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import scipy

from ..arguments import plant_arguments
from ..formula import MOST_ORDER, Formula
from ..limits import Allowance
from ..workspace import MOST_CHECKED_STATES
from .arithmetic import call, indexed, join, operate

_ENTRIES_PER_PRODUCT = 5000  # a product of two transfer functions takes about as long as making this many
_CANCELS = math.sqrt(math.ulp(1.0))  # minreal's own tolerance


@dataclass(frozen=True, eq=False)
class System:
    """Either a transfer function with one input and one output, or the matrices A, B, C, D and perhaps E."""

    fraction: Formula | None = None
    matrices: dict[str, Any] = field(default_factory=dict)
    Ts: float = 0.0  # -1 is discrete with no period, and NaN has a period that cannot be worked out
    delayed: bool = False  # it has a delay, which is left out
    own_states: bool = False  # its states are those that MATLAB has

    @property
    def is_static(self) -> bool:
        return self.fraction is not None and _degree(self.fraction.top) == _degree(self.fraction.bottom) == 0

    @property
    def is_plant(self) -> bool:
        """Whether it has a pole, no more zeros than poles, and an output."""
        if self.fraction is None:
            return all(np.size(self.matrices[key]) for key in "ABC")
        return _degree(self.fraction.bottom) >= max(_degree(self.fraction.top), 1)

    def parts(self, allowance: Allowance) -> dict[str, Any]:
        """Return its matrices and Ts by name."""
        if self.fraction is None:
            return self.matrices | {"Ts": self.Ts}
        return dict(zip("ABCD", companion(*self.fraction[:2], allowance), strict=True), Ts=self.Ts)

    def explicit(self, allowance: Allowance) -> list[Any]:
        """Return A, B, C and D in full, with any E applied."""
        if self.fraction is not None and self.is_static:
            gain = self.fraction.top[-1] / self.fraction.bottom[-1]
            return [np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.array([[gain]])]
        given = {key: np.atleast_2d(M) for key, M in self.parts(allowance).items() if key in "ABC" or np.size(M)}
        allowance.entries(np.size(given.get("E", ())), 1 + len(given["A"]) // 100)
        own = plant_arguments(given)
        A, B, C, D = own["A"], own["B"], own["C"], own.get("D")
        n, shape = len(given["A"]), (np.shape(C)[0], np.shape(B)[1])
        allowance.entries(*shape)
        found = [A, B, C, np.zeros(shape) if D is None else D]
        if [*map(np.shape, found)] != [(n, n), (n, shape[1]), (shape[0], n), shape]:
            raise ValueError(f"A, B, C and D have the shapes {', '.join(str(np.shape(M)) for M in found)}")
        return found


def _degree(polynomial: Any) -> int:
    return max(len(np.trim_zeros(polynomial, "f")) - 1, 0)


def companion(numerator: Any, denominator: Any, allowance: Allowance) -> list[Any]:
    """Return MATLAB's controller form, with an output for each row of the numerator."""
    top, bottom = np.atleast_2d(numerator), np.trim_zeros(np.ravel(denominator), "f")
    top = top[:, np.logical_or.accumulate(top.any(axis=0))]
    if min(np.atleast_2d(denominator).shape) != 1 or len(bottom) < max(top.shape[1], 2):
        raise ValueError("a transfer function needs at least one pole, and no more zeros than poles")
    allowance.entries(len(bottom), len(bottom) + len(top))
    top, bottom = np.pad(top, ((0, 0), (len(bottom) - top.shape[1], 0))) / bottom[0], bottom / bottom[0]
    n = len(bottom) - 1
    return [np.vstack((-bottom[1:], np.eye(n - 1, n))), np.eye(n, 1), top[:, 1:] - top[:, :1] * bottom[1:], top[:, :1]]


def as_system(value: Any) -> System:
    if isinstance(value, System):
        return value
    if not isinstance(value, float | np.ndarray) or not np.size(value):
        raise ValueError("a system can be combined only with numbers, matrices and other systems")
    if np.size(value) == 1:
        return System(Formula(np.ravel(value).astype(float), np.ones(1)))
    empty = {"A": np.zeros((0, 0)), "B": np.zeros((0, np.shape(value)[1])), "C": np.zeros((np.shape(value)[0], 0))}
    return System(matrices=empty | {"D": np.asarray(value, dtype=float)})


def combined(operator: str, left: Any, right: Any, allowance: Allowance) -> System:
    one, other = as_system(left), as_system(right)
    if operator == "^" and isinstance(right, float) and not right % 1 and abs(right) <= MOST_ORDER:
        factors = [one if right > 0 else _inverse(one)] * int(abs(right))
        return reduce(lambda x, y: _joined("*", x, y, allowance), factors, as_system(1.0))
    if operator == "-":
        return _joined("+", one, _joined("*", as_system(-1.0), other, allowance), allowance)
    if operator == "/":
        return _joined("*", one, _inverse(other), allowance)
    if operator not in ("+", "*"):
        raise ValueError(f"this {operator} is not supported for systems")
    return _joined(operator, one, other, allowance)


def feedback(forward: Any, back: Any, sign: float, allowance: Allowance) -> System:
    return _joined("loop", as_system(forward), combined("*", sign, back, allowance), allowance)


def _inverse(system: System) -> System:
    if system.fraction is None or system.delayed:
        raise ValueError("dividing is supported by a number, or by a transfer function with no delay")
    return replace(system, fraction=system.fraction.inverse())


def _joined(how: str, one: System, other: System, allowance: Allowance) -> System:
    """Return the product, the sum, or the loop in which `other` feeds back with a plus sign."""
    allowance.entries(_ENTRIES_PER_PRODUCT)
    moving = [each for each in (one, other) if not each.is_static and np.size(each.matrices.get("A", 1))]
    periods = {each.Ts for each in (one, other) if each in moving or each.Ts}
    if len(periods := periods - {-1.0} if any(each > 0 for each in periods) else periods) > 1:
        raise ValueError("systems with different sample times cannot be combined")
    delayed, own_states = one.delayed or other.delayed, len(moving) == 1 and moving[0].own_states
    if delayed and how != "*":
        raise ValueError("a delay inside a sum or a loop is not supported")
    found = System(Ts=next(iter(periods), 0.0), delayed=delayed, own_states=own_states)
    if (f := one.fraction) is not None and (g := other.fraction) is not None:
        fraction = f.plus(g) if how == "+" else f.times(g)
        if how == "loop":
            fraction = Formula(np.polymul(f.top, g.bottom), np.polysub(fraction.bottom, fraction.top))
        return replace(found, fraction=fraction)
    if how == "+" and one.is_static:
        one, other = other, one
    (A, B, C, D), (F, G, H, J) = one.explicit(allowance), other.explicit(allowance)
    if how == "*" and one.is_static:
        B, C, D = np.zeros((0, len(J))), np.zeros((len(J), 0)), D * call("eye", lambda: [float(len(J))], allowance)
    elif other.is_static and how != "loop":
        J = J * (call("eye", lambda: [float(D.shape[1])], allowance) if how == "*" else np.ones(D.shape))
        G, H = np.zeros((0, J.shape[1])), np.zeros((len(J), 0))
    if not {"*": D.shape[1] == len(J), "+": D.shape == J.shape, "loop": D.shape == J.T.shape}[how]:
        raise ValueError(f"systems of the sizes {D.shape} and {J.shape} do not fit together")
    size = len(A) + len(F) + sum(D.shape) + sum(J.shape)
    allowance.entries(size, size, 1 + (sum(D.shape) + sum(J.shape)) // 100)
    both = scipy.linalg.block_diag(A, F)
    if how == "+":
        matrices = both, np.vstack((B, G)), np.hstack((C, H)), D + J
    elif how == "*":
        both[: len(A), len(A) :] = B @ H
        matrices = both, np.vstack((B @ J, G)), np.hstack((C, D @ H)), D @ J
    else:  # the input of `one` is u = states @ x + through @ r
        through = np.atleast_2d(call("inv", lambda: [np.eye(len(J)) - J @ D], allowance))
        states, driven = through @ np.hstack((J @ C, H)), np.vstack((B, G @ D))
        both[len(A) :, : len(A)] = G @ C
        matrices = both + driven @ states, driven @ through, np.pad(C, ((0, 0), (0, len(F)))) + D @ states, D @ through
    return replace(found, matrices=dict(zip("ABCD", matrices, strict=True)))


def selected(system: System, places: list[Any], allowance: Allowance) -> System:
    """Return sys(outputs, inputs)."""
    A, B, C, D = system.explicit(allowance)
    if len(places) != 2 and D.shape[1] > 1:
        raise ValueError("a system is indexed by its outputs and its inputs, as in sys(1, 2)")
    rows, columns = [*places, None][:2]
    picks = {"B": (B, [None, columns]), "C": (C, [rows, None]), "D": (D, [rows, columns])}
    matrices = {"A": A} | {key: indexed(M, at, allowance) for key, (M, at) in picks.items()}
    return system if D.size == np.size(matrices["D"]) == 1 else replace(system, fraction=None, matrices=matrices)


def held(system: System, period: float, allowance: Allowance) -> System:
    """Sample a system with a zero-order hold."""
    if system.Ts or system.delayed or period <= 0:
        raise ValueError("c2d needs a system in continuous time with no delay, and a positive period")
    A, B, C, D = system.explicit(allowance)
    allowance.entries((n := len(A)) + B.shape[1], n + B.shape[1])
    step = np.pad(operate("*", join([A, B], 1, allowance), period, allowance), ((0, B.shape[1]), (0, 0)))
    whole = np.atleast_2d(call("expm", lambda: [step], allowance))
    return replace(system, fraction=None, matrices={"A": whole[:n, :n], "B": whole[:n, n:], "C": C, "D": D}, Ts=period)


def minimal(system: System, allowance: Allowance) -> System:
    """Cancel the poles that have a zero on them, or remove the states that no input moves or no output shows."""
    if system.fraction is not None:
        top, bottom = (np.trim_zeros(each, "f") for each in system.fraction[:2])
        allowance.entries(*[len(top) + len(bottom)] * 3)
        zeros, poles = [], list(np.roots(bottom))
        for zero in np.roots(top):
            if near := [pole for pole in poles if abs(pole - zero) <= _CANCELS * abs(zero)]:
                poles.remove(near[0])
            else:
                zeros.append(zero)
        if len(poles) >= len(bottom) - 1:
            return system
        found = replace(system, fraction=Formula(top[0] * _monic(zeros), bottom[0] * _monic(poles)))
    else:
        A, B, C, D = system.explicit(allowance)
        allowance.entries(A.size, n := len(A))
        for _ in range(2):  # the second round works on the dual
            basis = _reached(A, B)
            A, B, C = (basis.T @ A @ basis).T, (C @ basis).T, (basis.T @ B).T
        if len(A) == n:
            return system
        found = replace(system, matrices={"A": A, "B": B, "C": C, "D": D}, own_states=False)
    if not responds_alike(system, found, allowance):
        raise ValueError("what minreal removes here depends on rounding")
    return found


def _monic(roots: list[Any]) -> Any:
    return np.ravel(np.poly(roots)).real


def _reached(A: Any, B: Any) -> Any:
    """Return an orthonormal basis of the states that the inputs reach."""
    basis, waiting = np.zeros((len(A), 0)), list(B.T)
    while waiting and basis.shape[1] < len(A):
        new = whole = waiting.pop(0)
        for _ in range(2):
            new = new - basis @ (basis.T @ new)
        if np.linalg.norm(new) > _CANCELS * np.linalg.norm(whole):
            basis = np.column_stack((basis, new / np.linalg.norm(new)))
            waiting.append(A @ basis[:, -1])
    return basis


def responds_alike(one: Any, other: Any, allowance: Allowance) -> bool:
    """Say whether two values are systems with one response, near each of their poles."""
    if not (isinstance(one, System) and isinstance(other, System)) or not np.array_equal(one.Ts, other.Ts, True):
        return False
    try:
        both = one.explicit(allowance), other.explicit(allowance)
        if all(map(np.array_equal, *both)):
            return True
        if both[0][3].shape != both[1][3].shape or max(len(each[0]) for each in both) > MOST_CHECKED_STATES:
            return False
        centre, poles = float(one.Ts != 0), np.concatenate([np.linalg.eigvals(each[0]) for each in both])
        sizes = np.abs(poles - centre)
        sizes = sizes[sizes > 1e-6 * sizes.max(initial=0)] if sizes.any() else np.ones(1)
        allowance.entries(len(poles), len(poles), 8)
        for point in centre + np.geomspace(sizes.min() / 3, sizes.max() * 2, 8) * (0.6 + 0.8j):
            first, second = (D + C @ np.linalg.solve(point * np.eye(len(A)) - A, B) for A, B, C, D in both)
            if not np.allclose(first, second, rtol=10 * _CANCELS, atol=1e-12 * np.abs(first).max(initial=0)):
                return False
    except ValueError:
        return False
    return True
