"""Where in a plane of two gains a large loop has all its poles in a region, by the argument principle.

Close the loop at the plane's middle, and let M be its response. Another gain has as many more poles inside the region
as det(I - dK M) has turns along the region's edge. That determinant is bilinear in the two gains, so four sweeps serve
the whole plane. This is for pictures, and proves nothing.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from .._base import Array
from ..plant.loop import Loop
from ..plant.transfer import System, Transfer
from .region import Region

# The edge is sampled in steps of at most this share of the distance to the nearest pole, refined at most that often.
STEP, REFINEMENTS = 0.1, 60
# An open region is closed this many times beyond the largest pole that the plane can have.
FAR = 1e3
# The loop is closed this far across the plane: near its middle, but at no special gain.
MIDDLE = 0.5 + 0.01 * math.pi
BISECTIONS = 60


def inside_on_plane(loop: Loop, dt: float, regions: Sequence[Region], corners: Array, count: int) -> Array:
    """Say for a square grid whether every pole is allowed. `corners` has K at its four corners, row by row."""
    K = np.tensordot(np.outer([1 - MIDDLE, MIDDLE], [1 - MIDDLE, MIDDLE]), corners, 2)
    changes = (corners - K).reshape(4, *K.shape)
    rows, columns = changes.any(axis=(0, 2)), changes.any(axis=(0, 1))
    A, B, C, D, *_ = loop.closed(K)
    system = System(A, B[:, rows], C[columns], (0 * K.T if D is None else D)[np.ix_(columns, rows)])
    response, changes = Transfer(system), changes[:, rows][:, :, columns]

    def allowed(points: Array) -> Array:
        return np.asarray(np.all([region.contains(points, dt) for region in regions], axis=0))

    reach = FAR * (np.linalg.norm(A) + np.linalg.norm(system.B @ changes @ system.C) + 1)
    edge = _edge(allowed, _within(regions, dt, response.poles), float(reach), response.poles)
    values = np.linalg.det(np.eye(rows.sum()) - changes[:, None] @ response(edge))
    shares = np.linspace(0, 1, count)[:, None]
    sides = (1 - shares) * values[:2, None] + shares * values[2:, None]
    turns = [_turns((1 - shares) * left + shares * right) for left, right in zip(*sides, strict=True)]
    return np.asarray(allowed(response.poles).sum() + np.array(turns) == len(A))


def _within(regions: Sequence[Region], dt: float, poles: Array) -> float:
    """Return a real point from which the whole of the regions' edge is seen."""
    decay, fastest = max(each.decay for each in regions), min(each.max_frequency or math.inf for each in regions)
    speed = (decay + fastest) / 2
    return math.exp(-speed * dt) if dt else -min(speed, 2 * decay + (float(np.median(np.abs(poles))) or 1.0))


def _edge(allowed: Callable[[Array], Array], centre: float, reach: float, poles: Array) -> Array:
    """Return the upper half of the edge, from its right end to its left."""

    def along(angles: Array) -> Array:
        rays, low, high = np.exp(1j * angles), np.full(len(angles), 1 / reach / FAR), np.full(len(angles), reach)
        for _ in range(BISECTIONS):
            inside = allowed(centre + (middle := np.sqrt(low * high)) * rays)
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return np.asarray(centre + low * rays)

    nearest = scipy.spatial.KDTree(np.c_[poles.real, poles.imag])
    angles = np.linspace(0, math.pi, round(math.pi / STEP))
    points = along(angles)
    for _ in range(REFINEMENTS):
        clearance = nearest.query(np.c_[points.real, points.imag][1:])[0]
        coarse = np.flatnonzero((np.abs(np.diff(points)) > STEP * clearance) & (np.diff(angles) > 1e-12))
        if not len(coarse):
            break
        between = (angles[coarse] + angles[coarse + 1]) / 2
        angles, points = np.insert(angles, coarse + 1, between), np.insert(points, coarse + 1, along(between))
    return points


def _turns(values: Array) -> Array:
    """Count the turns of each row and its mirror image. It begins and ends on the real axis."""
    values = values * np.sign(values[:, :1].real)
    upper = values.imag[:, 1:-1] > 0
    rows, places = np.nonzero(upper[:, 1:] != upper[:, :-1])
    before, after = values[rows, places + 1], values[rows, places + 2]
    negative = (before.real * after.imag - after.real * before.imag) * (after.imag - before.imag) < 0
    crossings = np.bincount(rows, np.where(upper[rows, places], 2, -2) * negative, len(values))
    return np.asarray(crossings + np.where(upper[:, -1], 1, -1) * (values[:, -1].real < 0))
