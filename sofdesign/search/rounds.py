"""One stage's matrix inequalities around one gain, as a problem for the solver."""

import math
from dataclasses import dataclass

import numpy as np

from .._base import Array
from ..analysis.region import HalfPlane
from ..formulations import hermite
from ..formulations.affine import Level, assemble
from ..goals.gain_norm import size_piece
from ..goals.poles import SmoothedExcess
from ..solver import QMIProblem
from .stage import Stage
from .task import Task

# One round may change a parameter by this many times its scale.
STEP_RADIUS = 3.0
# The most that one round may lower the level, in its own units: for poles, and for norms.
POLE_DROP, NORM_DROP = 100.0, 0.9
# The Hermite form's level starts this far above zero, where its matrix is singular.
HERMITE_LEVEL = 0.3


@dataclass(frozen=True)
class Round:
    """A problem whose first variables are the step in theta, divided by `scale`."""

    problem: QMIProblem
    scale: Array
    first_level: float = 0.0  # a value of the next variable at which the present gain is strictly feasible

    @property
    def start(self) -> Array:
        return self.first_level * np.eye(1, len(self.problem.q), len(self.scale)).ravel()


def step_scale(theta: Array) -> Array:
    """Return a natural step for each parameter: its unit while it is small, its size when it is large."""
    scale: Array = np.sqrt(1 + theta**2 + 0.1 * np.mean(theta**2))
    return scale


def _step_box(task: Task, theta: Array, scale: Array, radius: float) -> tuple[Array, Array]:
    lower, upper = np.clip((task.controller.box - theta) / scale, -radius, radius)
    room = 1e-6 * np.minimum(upper - lower, 1)  # a start on the gain bound must still be inside the box
    return np.minimum(lower, -room), np.maximum(upper, room)


def lyapunov_round(
    stage: Stage, task: Task, theta: Array, width: float, radius: float = STEP_RADIUS, headroom: float = 0.0
) -> Round:
    """Minimise the common level of the stage's terms.

    `width` smooths the poles' terms. A norm's level starts the share `headroom` above it, to leave an interior.
    """
    K, terms, scale = task.controller.loop_gain(theta), stage.smoothed(width).terms, step_scale(theta)
    values = [term.measure.evaluate(K)[0] for term in terms]
    worst = max(range(len(terms)), key=lambda i: terms[i].weight * values[i])
    measure, weight = terms[worst].measure, terms[worst].weight
    top = weight * values[worst]
    if not math.isfinite(top):
        raise np.linalg.LinAlgError("the goal is not defined at this gain")
    if measure.gap:
        unit = weight * max(measure.gap, 0.3 * min(abs(values[worst]), task.rate))
        start, drop = top + 0.05 * weight * measure.gap, min(1 + 2 * max(top - stage.enough, 0) / unit, POLE_DROP)
    else:
        unit = top or 1.0
        start, drop = (1 + headroom) * unit, NORM_DROP
    basis = task.controller.basis * scale[:, None, None]
    pieces = [
        term.measure.piece(K, basis, value, Level(start / term.weight, unit / term.weight), unit / term.weight)
        for term, value in zip(terms, values, strict=True)
    ]
    for limit in stage.limits:
        pieces += limit.measure.limit_pieces(K, basis, limit.limit, width, task.margin, task.rate)
    if stage.gain_penalty:
        size = np.linalg.norm(K) + 0.01 * np.linalg.norm(basis)
        pieces.append(size_piece(K, basis, Level(float(size)), stage.gain_penalty / unit))
    lower, upper = _step_box(task, theta, scale, radius)
    return Round(assemble(pieces, np.r_[lower, -drop], np.r_[upper, np.inf]), scale)


def hermite_obstacle(stage: Stage, task: Task) -> str | None:
    """Return why the Hermite form cannot express this stage, or None if it can."""
    if not stage.poles_only or stage.limits or stage.gain_penalty:
        return "it expresses pole locations alone, with no norm, bound on a goal or penalty"
    if not hermite.applies(task.controller.basis):
        return "it needs every free entry of K in one row or one column, as with one input or one output"
    if task.states > hermite.MOST_STATES:
        return f"it is limited to {hermite.MOST_STATES} states"
    guides = [part.guide for part in _smoothed_parts(stage, 1.0)]
    if any(isinstance(guide, HalfPlane) and guide.turn.imag for guide in guides):
        return "it cannot express damping"
    return None


def _smoothed_parts(stage: Stage, width: float) -> list[SmoothedExcess]:
    return [term.measure for term in stage.smoothed(width).terms if isinstance(term.measure, SmoothedExcess)]


def hermite_round(
    stage: Stage, task: Task, theta: Array, width: float, radius: float = STEP_RADIUS, shift: float | None = None
) -> Round:
    """Minimise lambda with ``lambda I + S >= 0``, where S is definite when the excess is below `shift`.

    By default the shift is the present excess. S is then singular at theta, so lambda < 0 is true progress.
    """
    K, scale, parts = task.controller.loop_gain(theta), step_scale(theta), _smoothed_parts(stage, width)
    basis = task.controller.basis * scale[:, None, None]
    reference = max(part.evaluate(K)[0] for part in parts)
    if shift is None:
        shift = max(part.unsmoothed(K) for part in parts)
    if not math.isfinite(reference + shift):
        raise np.linalg.LinAlgError("the poles are not defined at this gain")
    blocks = [hermite.hermite_block(part.loop.closed(K), basis, part.guide, shift, reference) for part in parts]
    lower, upper = _step_box(task, theta, scale, radius)
    q = np.eye(len(theta) + 1)[-1]
    return Round(QMIProblem(q, blocks, lower=np.r_[lower, -1], upper=np.r_[upper, np.inf]), scale, HERMITE_LEVEL)
