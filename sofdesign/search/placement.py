"""Push the poles left by placing them, where the gains are as many as the poles and the abscissa has no least value.

Descent makes the poles meet, and rounding then stops it early. Newton's method on the characteristic polynomial keeps
them apart, and takes long steps because that polynomial is of low degree in K.
"""

from __future__ import annotations

import math

import numpy as np

from .._base import Array, Deadline
from ..analysis.rounding import balanced_blocks, pole_errors
from ..analysis.spectrum import identity
from ..goals.poles import PoleExcess
from ..plant.loop import Loop
from .moderation import HUGE
from .stage import Point, Trail
from .task import Task

# The poles lie on a parabola. Its height and its bend, beside its distance from the axis, are these powers of ten.
SPREADS = (-1.0, 0.5)
# The parabola moves this many times further out at each success. A failure halves the logarithm of that,
FIRST_STRIDE = 3.0
# down to this.
LAST_STRIDE = 1.03
MOST_STEPS = 30
# A polynomial of higher degree keeps none of its roots' digits.
MOST_POLES = 30
# A bound on the poles' rounding may be this share of the decay. The error itself is thousands of times less.
ROUNDING = 0.05
# The polynomial is matched to this share.
MATCHED = 1e-3


def place_poles(task: Task, theta: Array, rng: np.random.Generator, deadline: Deadline) -> Trail | None:
    """Return ever faster placements, if they go on until rounding, or the limit on gains, ends them."""
    stage, controller = task.stages[-1], task.controller
    measure, plain = stage.terms[0].measure, task.optimises and len(stage.measures) == 1 and not stage.gain_penalty
    if not (plain and isinstance(measure, PoleExcess) and measure.audited and not task.dt):
        return None
    n, trail = len(measure.loop.A), Trail(enough=stage.enough, endless=True)
    if not (controller.affine and np.isinf(controller.box).all() and n <= min(controller.size, MOST_POLES)):
        return None
    (height, bend), places = 10 ** rng.uniform(*SPREADS, 2), np.linspace(-1, 1, n) * (n > 1)
    pattern = 1j * height * places - 1 - bend * (places**2 - (places**2).min())
    decay, stride = task.rate / FIRST_STRIDE, FIRST_STRIDE
    while stride > LAST_STRIDE and decay < -stage.enough and not deadline.expired:
        found = _placed(measure.loop, task, theta, stride * decay * pattern)
        if found is None and not trail.points:
            return None
        K = controller.loop_gain(found) if found is not None and (np.abs(found) < task.reach).all() else None
        if found is not None and K is not None and _rounding(measure.loop, K) < ROUNDING * decay:
            theta, decay = found, stride * decay
            trail.points.append(Point(theta, len(task.stages) - 1, stage.value(K), "direct", checked=True))
        else:
            stride = math.sqrt(stride)
    return trail if trail.points and (np.abs(theta).max() > HUGE or decay >= -stage.enough) else None


def _rounding(loop: Loop, K: Array) -> float:
    closed = loop.closed(K)
    return max(float(pole_errors(*block)[1].max()) for block in balanced_blocks(closed.A, loop.terms(K, closed)))


def _placed(loop: Loop, task: Task, theta: Array, poles: Array) -> Array | None:
    """Return parameters near theta that give these poles."""
    n, controller = len(poles), task.controller
    points = poles[n // 2 :] - poles.real[n // 2 :] / n
    wanted, basis = np.log(points[:, None] - poles).sum(axis=1), controller.basis.reshape(controller.size, -1)

    def misses(theta: Array) -> tuple[Array, Array]:
        """Return the polynomial's relative errors at the points, and their slopes."""
        closed = loop.closed(controller.loop_gain(theta))
        pencils = points[:, None, None] * identity(n) - closed.A
        sign, size = np.linalg.slogdet(pencils)
        ratios = sign * np.exp(size - wanted)
        slopes = -ratios[:, None] * (closed.C @ np.linalg.solve(pencils, closed.B[None])).mT.reshape(len(points), -1)
        return np.r_[ratios.real - 1, ratios.imag[n % 2 :]], np.r_[slopes.real, slopes.imag[n % 2 :]] @ basis.T

    try:
        errors, slopes = misses(theta)
        for _ in range(MOST_STEPS):
            if np.abs(errors).max() < MATCHED:
                return theta
            theta = theta - np.linalg.lstsq(slopes, errors, rcond=0)[0]
            errors, slopes = misses(theta)
    except np.linalg.LinAlgError:
        pass
    return None
