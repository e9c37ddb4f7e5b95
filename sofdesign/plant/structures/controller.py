"""What every controller structure becomes: one affine map from parameters to K = [[Ac, Bc], [Cc, Dc]]."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ..._base import Array, require_memory
from ..plant import Plant
from ..scaling import Units

# A linear condition on the gain is met, or dependent on the others, at this share of its terms.
LINEAR_TOLERANCE = 1e-10
# An entry of K is zero at this share of its terms, as where Kp cancels Kd / Tf to make an H2 norm finite.
CANCELLED = 1e-13
# Two controllers are the same if they agree to this share, at their poles' speeds and that factor beyond.
SAME_CONTROLLER, BEYOND_POLES = 1e-6, 1e3
# The range, as powers of ten, of a random start's size in natural units.
SIZES = (-2.0, 2.0)
# Up to this many parameters, a dense product is faster than building a sparse matrix.
FEW_PARAMETERS = 100
# A search holds about this many arrays with a K, or a row of its Hessian, for each parameter.
BASIS_COPIES = 8


def require_room(count: int, entries: int, what: str, remedy: str) -> None:
    """Refuse this many free parameters in a K with that many entries, if their search would pass the memory limit."""
    require_memory(BASIS_COPIES * count * max(entries, count), what, remedy)


def entry_sizes(units: Units, order: int) -> Array:
    return np.outer(np.r_[np.full(order, units.rate), units.controls], 1 / np.r_[np.ones(order), units.measurements])


def transfer(K: Array, order: int, points: Array) -> Array:
    """Return the response of ``[[Ac, Bc], [Cc, Dc]]`` at these points."""
    k, pencils = order, points[:, None, None] * np.eye(order) - K[:order, :order]
    return cast(Array, K[k:, k:] + K[k:, :k] @ np.linalg.solve(pencils, K[None, :k, k:]))


def alike(one: Array, other: Array, controls: int) -> bool:
    """Say whether two gains make the same controller, whatever their states."""
    poles = np.concatenate([np.linalg.eigvals(K[: len(K) - controls, : len(K) - controls]) for K in (one, other)])
    speeds = np.abs(poles[poles != 0]) if poles.any() else np.ones(1)
    points = np.r_[speeds, speeds.min() / BEYOND_POLES, speeds.max() * BEYOND_POLES] * np.exp(1.2j)
    first, second = (transfer(K, len(K) - controls, points) for K in (one, other))
    sizes = np.abs(first) + SAME_CONTROLLER * np.abs(first).max(axis=(1, 2), keepdims=True)
    return bool((np.abs(first - second) <= SAME_CONTROLLER * sizes).all())


class Caveat(NamedTuple):
    assumption: str
    remedy: str
    settled_by_simpler: bool  # the simpler structures hold every controller that the proof leaves out


class Structure(ABC):
    """A set of controllers, as the user states it."""

    _saved_as: ClassVar[str] = ""
    _kinds: ClassVar[dict[str, type[Structure]]] = {}  # those with a `_record`, by the key that holds it

    def __init_subclass__(cls, saved_as: str | None = None) -> None:
        if saved_as:
            cls._saved_as, Structure._kinds[saved_as] = saved_as, cls

    def _record(self) -> Any:
        """Return the saved form."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, record: Any) -> Self:
        raise NotImplementedError

    def _misfit(self, K: Array, named: Any, plant: Plant, gain_bound: ArrayLike | None) -> str | None:
        """Say how K, which `named` describes in this structure's terms, is not one of its controllers."""
        admitted = self._plain(plant, gain_bound).admits(K, named)
        return None if admitted else "K does not have the stated structure, or is beyond gain_bound"

    @abstractmethod
    def _controller(self, units: Units, dt: float, gain_bound: ArrayLike | None, fastest: float) -> Controller:
        """Check the structure against the plant's signals, and build its map. No pole may pass `fastest`."""

    def _require_room(self, nu: int, ny: int) -> None:  # noqa: B027 - most structures have few parameters
        """Refuse a structure whose map would pass the memory limit, on this many controls and measurements."""

    def _plain(self, plant: Plant, gain_bound: ArrayLike | None) -> Controller:
        """Return the map without scaling, which only a search needs."""
        self._require_room(plant.nu, plant.ny)
        units = Units(np.ones(0), np.ones(plant.nu), np.ones(plant.ny), 1.0)
        return self._controller(units, plant.dt, gain_bound, math.inf)


@dataclass(frozen=True, eq=False)
class Controller:
    """The gains ``K = offset + sum_i p[i] directions[i]``, for the user's free parameters with low <= p <= high.

    The search runs on theta, with ``p = origin + span @ theta``. Each theta is one p in its natural unit, and
    any other p follows from a linear condition. Here each p is an entry of K; other structures subclass this.
    """

    order: int
    offset: Array
    directions: Array
    low: Array
    high: Array
    origin: Array
    span: Array
    independent: Array
    lower_orders: tuple[Structure, ...] = ()
    unconstrained: bool = False  # every K is allowed
    shift: Array | None = None  # if set, the search closes a loop without this D, and `gain` puts it back
    narrowed: bool = False  # a linear condition was one choice among several, so it has left good gains out

    has_free_states: ClassVar[bool] = True  # the controller's states may be cut off from its signals
    drawn_only: ClassVar[bool] = False  # only its own ranges suggest starts

    @classmethod
    def of(cls, order: int, offset: Array, directions: Array, limit: Array, sizes: Array, **fields: Any) -> Self:
        """Return the map on which no linear condition has been put. `sizes` holds each p's natural unit."""
        count = len(sizes)
        return cls(
            order, offset, directions, -limit, limit, np.zeros(count), np.diag(sizes), np.arange(count), **fields
        )

    @property
    def limit(self) -> Array:
        """The limit on |p|."""
        return np.maximum(-self.low, self.high)

    @property
    def affine(self) -> bool:
        """If not, `directions` and `basis` hold only at one point, and nothing may be proved from them."""
        return True

    @property
    def bent(self) -> bool:
        """Whether K is not affine in some parameter even alone, as in a filter's frequency."""
        return False

    def sizes(self, units: Units, dt: float) -> Array:
        """Return each p's natural unit."""
        return entry_sizes(units, self.order)[self.directions.any(axis=0)]

    @property
    def names(self) -> list[str]:
        return [f"K[{i}, {j}]" for _, i, j in np.argwhere(self.directions)]

    @property
    def richer(self) -> str:
        """What to try when this structure cannot do."""
        return f"order={self.order + 1} or higher"

    def remark(self, theta: Array) -> str:
        """Name a choice that was made for the user, and that may have cost them."""
        return ""

    def exact(self) -> tuple[Array, Array]:
        """Return the offset and the directions before any rounding."""
        return self.offset, self.directions

    def simpler(self) -> list[Structure]:
        """Return smaller structures whose controllers this one has too, the simplest first."""
        return list(self.lower_orders)

    def simpler_in_response(self) -> list[Structure]:
        """Return those that can matter when the poles need only be stable."""
        return self.simpler()

    def caveat(self, allowed: Callable[[Array], bool]) -> Caveat | None:
        """Say why a proof about these matrices does not cover the structure, given a test of where poles may lie."""
        return None

    def require_stable_states(self) -> None:
        """Refuse a structure whose own poles can never be stable."""

    @cached_property
    def centre(self) -> Array:
        """The K at theta = 0."""
        return cast(Array, self.offset + np.tensordot(self.origin, self.directions, 1))

    @cached_property
    def basis(self) -> Array:
        """The change in K for each entry of theta."""
        flat = self.directions.reshape(len(self.span), self.offset.size)
        span = scipy.sparse.csr_array(self.span.T) if self.size > FEW_PARAMETERS else self.span.T
        return cast(Array, (span @ flat).reshape(self.size, *self.offset.shape))

    def slopes(self, theta: Array) -> Array:
        """Return `basis` at theta."""
        return self.basis

    @cached_property
    def box(self) -> Array:
        """The least and the greatest theta; 0 lies between them."""
        return self._theta(np.array([self.low, self.high]))

    def _theta(self, p: Array) -> Array:
        chosen = self.independent
        return cast(Array, (p - self.origin)[..., chosen] / self.span[chosen, np.arange(self.size)])

    def clipped(self, theta: Array) -> Array:
        return np.clip(theta, *self.box)

    def inside(self, theta: Array, rng: np.random.Generator) -> Array:
        """Mirror each entry that is outside its range, or draw it anew if that does not help."""
        low, high = self.box
        theta = np.where((theta > low) & (theta < high), theta, -theta)
        ends = np.where(np.isfinite(self.box), self.box, [-np.abs(theta), np.abs(theta)])
        return np.where((theta > low) & (theta < high), theta, rng.uniform(*ends))

    def arbitrary(self, rng: np.random.Generator) -> Array:
        """Return moderate parameters, none of them special."""
        return self.inside(rng.uniform(0.3, 1, self.size) * rng.choice([-1, 1], self.size), rng)

    def drawn(self, rng: np.random.Generator) -> Array:
        """Return a random start."""
        return self.inside(rng.standard_normal(self.size) * 10 ** rng.uniform(*SIZES), rng)

    def disturbed(self, theta: Array, factors: Array) -> Array:
        """Multiply the user's parameters by these factors."""
        return self.theta_of(self.coordinates(self.gain(theta)) * factors)

    @property
    def size(self) -> int:
        return len(self.independent)

    def parameters(self, theta: Array) -> Array:
        p: Array = self.origin + self.span @ theta
        chosen = self.independent
        p[chosen] = np.minimum(np.maximum(p, self.low), self.high)[chosen]  # undo rounding at a bound
        return p

    def within_limits(self, theta: Array) -> bool:
        return self._allowed(self.parameters(theta))

    def _allowed(self, p: Array) -> bool:
        return bool(((self.low <= p) & (p <= self.high)).all())

    def admits(self, K: Array, tuned: Structure | None) -> bool:
        """Say whether K, which `tuned` describes, has this structure and is within the limits."""
        pattern = np.where(self.directions.any(axis=0), np.nan, self.offset)
        return tuned is None and K.shape == pattern.shape and self._fits(K, pattern)

    def _fits(self, given: Array, pattern: Array) -> bool:
        free = np.isnan(pattern)
        return bool((given == pattern)[~free].all()) and self._allowed(given[free])

    def cut_off(self, theta: Array) -> bool:
        """Say whether some state is not driven, or not read. No first-order step then connects it."""
        K, k = self.loop_gain(theta), self.order
        links = K - np.pad(np.diag(np.diag(K[:k, :k])), ((0, len(K) - k), (0, K.shape[1] - k)))
        return not (links[:k].any(axis=1) & links[:, :k].any(axis=0)).all()

    def loop_gain(self, theta: Array) -> Array:
        """Return the K that closes the search's loops."""
        K: Array = self.centre + theta.dot(self.basis.reshape(self.size, self.offset.size)).reshape(self.offset.shape)
        return K

    def gain(self, theta: Array) -> Array:
        """Return the K for the user's plant."""
        p = self.parameters(theta)
        flat, shape = self.directions.reshape(len(p), self.offset.size), self.offset.shape
        K: Array = self.offset + p.dot(flat).reshape(shape)
        K[np.abs(K) < CANCELLED * np.abs(p).dot(np.abs(flat)).reshape(shape)] = 0
        return K if self.shift is None else np.linalg.solve(np.eye(len(K)) + K @ self.shift, K)

    def theta(self, K: Array) -> Array:
        """Return the parameters of the allowed gain nearest to K."""
        if self.shift is not None:
            with suppress(np.linalg.LinAlgError):  # an ill-posed gain is still a place to start
                K = np.linalg.solve(np.eye(len(K)) - K @ self.shift, K)
        return self.nearest(self.coordinates(K))

    def coordinates(self, K: Array) -> Array:
        """Return the user's free parameters for the gain of this structure nearest to K."""
        return (K - self.offset)[self.directions.any(axis=0)]

    def theta_of(self, p: Array) -> Array:
        """Return the theta for these values of the user's free parameters."""
        return self.theta(self.offset + np.tensordot(p, self.directions, 1))

    def nearest(self, p: Array) -> Array:
        return self.clipped(self._theta(p))

    def final_gain(self, theta: Array) -> Array:
        """Return `gain` from the user's own definition of the structure, if the search used a copy of that."""
        return self.gain(theta)

    def named(self, theta: Array) -> dict[str, float] | None:
        """Return the values of the user's named parameters, if there are any."""
        return None

    def tuned(self, theta: Array) -> Structure | None:
        """Return the structure with its parameters filled in, if K alone does not show them."""
        return None

    def theta_for(self, tuned: object) -> Array | None:
        """Return the allowed parameters nearest to a filled-in structure of this kind; None for anything else."""
        return None

    def restricted(self, left: Array, right: Array, target: Array) -> Controller | None:
        """Keep the gains with ``left @ K @ right == target``; return None if there are none."""
        rows = (left @ self.basis @ right).reshape(self.size, target.size).T
        wanted = (target - left @ self.centre @ right).ravel()
        terms = (np.abs(target) + np.abs(left) @ np.abs(self.centre) @ np.abs(right)).ravel()
        sizes = np.maximum(np.abs(rows).max(axis=1, initial=0), np.finfo(float).tiny)
        if not rows.any():
            return self if (np.abs(wanted) <= LINEAR_TOLERANCE * terms).all() else None
        Q, R, pivots = scipy.linalg.qr(rows / sizes[:, None], mode="economic", pivoting=True)
        rank = int((np.abs(np.diag(R)) > LINEAR_TOLERANCE * abs(R[0, 0])).sum())
        tied, free = pivots[:rank], np.sort(pivots[rank:])
        right_sides = Q[:, :rank].T @ (np.c_[np.where(rows.any(axis=1), wanted, 0), -rows[:, free]] / sizes[:, None])
        solved = scipy.linalg.solve_triangular(R[:rank, :rank], right_sides)
        origin, span = np.zeros(self.size), np.eye(self.size)[:, free]
        origin[tied], span[tied] = solved[:, 0], np.where(np.abs(solved[:, 1:]) > LINEAR_TOLERANCE, solved[:, 1:], 0)
        if (np.abs(rows @ origin - wanted) > LINEAR_TOLERANCE * (terms + sizes * np.abs(origin).max())).any():
            return None
        return replace(
            self, origin=self.origin + self.span @ origin, span=self.span @ span, independent=self.independent[free]
        )
