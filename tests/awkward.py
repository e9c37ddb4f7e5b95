"""Awkward loops, and what sofdesign says of them beside the truth. `benchmarks/claims.py` runs many."""

import math
import re
from typing import NamedTuple

import control
import numpy as np
from loop_truth import TrueLoop, norm, tustin

import sofdesign as sof

KINDS = ("rational", "delayed", "long delay", "sampled", "two loops", "data")
CONSTRAINTS = ("Ms", "gain", "phase", "band", "overshoot", "settling", "control", "decay")
# A figure is false if it is off by this share; one in time, or from data, by that.
TOLERANCE, TIME_TOLERANCE, DATA_TOLERANCE = 1e-3, 5e-3, 0.05
WIDEST_MARGIN = 1e4


class Outcome(NamedTuple):
    """`status` is "stable", "unstable", "refused", or a design's; `unknown` names the figures given as NaN."""

    status: str
    false: list
    unknown: list
    timed: bool = False  # the response in time was recomputed too


def decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def mode(w, damping):
    return np.array([w**-2, 2 * damping / w, 1])


def dynamics(rng, kind):
    """Return sections with a speed of about 1, a delay, and rough gains Kp and Ki for them."""
    lag = ([1], [1, 1])
    sections, gains = [
        ([lag] * int(rng.integers(1, 5)), (0.6, 0.2)),
        ([([1], [1, 0]), lag], (0.4, 0.03)),
        ([([1], [1, 0, 0]), ([4, 1], [0.1, 1])], (0.15, 0.005)),
        ([([1], [3, -1]), ([1], [0.2, 1])], (2.5, 0.1)),
        ([([-1, 1], [1, 1]), lag], (0.3, 0.15)),
        ([([0.5, 1], [1, 1])], (0.5, 0.3)),
        ([lag, ([1], [decades(rng, -7, -4), 1])], (0.8, 0.4)),
        ([([1], mode(1, 0.05))], (0.03, 0.03)),
    ][rng.integers(1 if kind == "long delay" else 8)]
    delay = {"rational": 0.0, "long delay": decades(rng, 0.7, 1.7)}.get(kind, decades(rng, -1.5, -0.2))
    for w in decades(rng, -0.6, 1.3 if kind == "long delay" else 0.8, rng.integers(3)):
        dampings = decades(rng, -1.5, -0.7, 2) if kind == "data" else decades(rng, -3.3, -1, 2) * (rng.random(2) > 0.1)
        sections = [*sections, (mode(w * (1 + rng.normal() / 40), dampings[0]), mode(w, dampings[1]))]
    if kind == "long delay":
        sections = [
            ([1], mode(decades(rng, 0, 1.3), rng.uniform(0.1, 0.5))),
            *sections[rng.integers(len(sections) + 1) :],
        ]
        gains = 0.15, 0.3 / delay
    return sections, delay, gains


class Case:
    """A process in random units, and a PID that may or may not stabilise it."""

    def __init__(self, rng, kind):
        self.kind, self.speed, self.gain = kind, decades(rng, -3, 3), decades(rng, -3, 3)
        sections, delay, (kp, ki) = dynamics(rng, kind)
        rows, delays = [[sections]], np.array([[delay]])
        if kind == "two loops":
            weak = [[([rng.normal() / 4], [decades(rng, -0.5, 1), 1])] for _ in range(2)]
            rows = [[sections, weak[0]], [weak[1], [([1], [decades(rng, -0.5, 0.5), 1])]]]
            delays = delay * rng.permutation([1, *rng.integers(1, 5, 3)]).reshape(2, 2)
        self.dt = delay / rng.integers(1, 12) / self.speed if kind == "sampled" else 0.0
        self.G = [[self._scaled(each) for each in row] for row in rows]
        self.delay, self.Tf = delays / self.speed, decades(rng, -1.3, -0.5) / self.speed
        terms = np.array([kp, ki * self.speed, 0.3 * kp / self.speed]) * [1, rng.random() < 0.8, rng.random() < 0.4]
        self.gains = terms[:, None] * decades(rng, -0.5, 0.5, (3, len(rows))) / self.gain
        self.process = self._measured(rng) if kind == "data" else self._model()

    def _scaled(self, sections):
        scaled = [
            tuple(side * self.speed ** -np.arange(len(side))[::-1] for side in map(np.array, each)) for each in sections
        ]
        scaled[0] = (self.gain * scaled[0][0], scaled[0][1])
        return [tustin(*each, self.dt) for each in scaled] if self.dt else scaled

    def _model(self):
        if self.dt:
            return sof.Process(math.prod(control.ss(control.tf(*each, self.dt)) for each in self.G[0][0]), self.delay)
        rows = [[math.prod(control.tf(*each) for each in entry) for entry in row] for row in self.G]
        return sof.Process(control.combine_tf(rows), self.delay)

    def _measured(self, rng):
        """Lines of an FFT or a sweep, with a noise floor and perhaps a noisy low end."""
        w = rng.uniform(0.003, 0.01) * np.arange(1, 4000) if rng.random() < 0.5 else np.geomspace(0.003, 40, 600)
        noise = rng.normal(size=(2, len(w))) + 1j * rng.normal(size=(2, len(w)))
        G = self.truth().process(1j * w * self.speed)[:, 0, 0] * (1 + rng.choice([0, 0.2]) * (w[0] / w) ** 2 * noise[0])
        poles = np.concatenate([np.roots(den) for _, den in self.G[0][0]])
        data = control.frd(G + self.gain * decades(rng, -6, -4) * noise[1], w * self.speed)
        return sof.Process(data, unstable=int((poles.real > 0).sum()), integrators=int((poles == 0).sum()))

    def pid(self):
        return sof.PID(self.Tf, *map(np.diag, self.gains))

    def structure(self):
        return sof.PID(self.Tf, *(np.diag(np.where(term, np.nan, 0)) for term in self.gains))

    def truth(self, gains=None):
        controllers, dt = [], self.dt
        for kp, ki, kd in (self.gains if gains is None else gains).T:
            integral = ([ki * dt], [1, -1]) if dt else ([ki], [1, 0])
            derivative = ([kd, -kd], [self.Tf + dt, -self.Tf]) if dt else ([kd, 0], [self.Tf, 1])
            num, den = np.array([kp]), np.ones(1)
            for top, bottom in [integral] * bool(ki) + [derivative] * bool(kd):
                num, den = np.polyadd(np.polymul(num, bottom), np.polymul(top, den)), np.polymul(den, bottom)
            controllers.append([(num, den)])
        return TrueLoop(self.G, self.delay, controllers, dt)


def own_errors(steps):
    t, e, _ = steps
    return t, np.einsum("iit->it", e)


def settling(steps, band):
    t, e = own_errors(steps)
    outside = np.flatnonzero(np.abs(e).max(axis=0) > band).max(initial=-1)
    return math.inf if outside == len(t) - 1 else t[outside + 1]


def decay(case, report):
    return -math.log(report.abscissa) / case.dt if case.dt else -report.abscissa


def allowed(case, report):
    """On data, a figure may also be off by what the report says."""
    stated = re.search(r"uncertain by about ([\d.]+) %", report.message)
    return DATA_TOLERANCE + (float(stated[1]) / 100 if stated else 0) if case.kind == "data" else TOLERANCE


def compared(case, true, report):
    """Return the report's false figures, those that it does not give, and the true steps if they are within reach."""
    false, on_data, tolerance = [], case.kind == "data", allowed(case, report)
    for name, value in true.figures.items():
        said = getattr(report, name)
        if said is None or value is None:
            wrong = said is not value and not on_data
        else:
            said, value = (min(each, WIDEST_MARGIN) if name == "gain_margin" else each for each in (said, value))
            wrong = not (math.isnan(said) or math.isclose(said, value, rel_tol=tolerance))
            wrong &= not on_data or (said < value if name == "Ms" else said > value)  # data may show less
        false += [f"{name} {said}, true {value}"] * bool(wrong)
    unknown = [name for name in (*true.figures, "overshoot") if math.isnan(getattr(report, name) or 0)]
    if on_data:
        return false, unknown, None
    rate = decay(case, report)
    if not true.stable(-0.99 * rate) or true.stable(-1.01 * rate):
        false.append(f"abscissa {report.abscissa}")
    steps = None if "overshoot" in unknown else true.steps(horizon := 14 / rate + 3 * case.delay.max())
    if steps and not agrees_in_time(report, steps):
        steps = sharpened(true, steps, horizon)
        overshoot, time = -own_errors(steps)[1].min(), settling(steps, 0.02)
        said = f"overshoot {report.overshoot}, true {overshoot}; settling {report.settling_time}, true {time}"
        false += [said] * (not agrees_in_time(report, steps))
    return false, unknown, steps


def sharpened(true, steps, horizon):
    """Simulate the start again with shorter steps, since a pulse can narrow each time that it comes round."""
    early = next(filter(None, (true.steps(horizon / 2**k, finer=30) for k in range(20))))
    later = steps[0] > early[0][-1]
    return [np.concatenate((first, rest[..., later]), axis=-1) for first, rest in zip(early, steps, strict=True)]


def agrees_in_time(report, steps):
    overshoot, h = max(-own_errors(steps)[1].min(), 0), np.diff(steps[0]).max()
    between = 0.999 * settling(steps, 0.0203) - 2 * h <= report.settling_time <= 1.001 * settling(steps, 0.0197) + 2 * h
    return between and abs(report.overshoot - overshoot) <= TIME_TOLERANCE * (overshoot + 0.1)


def verification(seed, kind):
    """Verify a controller; three times in four, one that is stable."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    while not (true := (case := Case(rng, kind)).truth()).stable() and rng.random() < 0.8:
        pass
    try:
        report = sof.verify(case.process, case.pid())
    except ValueError:
        return Outcome("refused", [] if kind == "data" else ["a model got no verdict"], [])
    if report.stable != true.stable():
        margin = 1e-9 * case.speed  # neither can tell a pole that near the axis
        marginal = true.stable(margin) != true.stable(-margin)
        return Outcome("unstable", [f"stable is {report.stable}"] * (report.stable or not marginal), [])
    if not report.stable:
        return Outcome("unstable", [], [])
    false, unknown, steps = compared(case, true, report)
    return Outcome("stable", false, unknown, steps is not None)


def load_gain(true):
    return true.peak(lambda s: norm(true.sensitivity(s) @ true.process(s)) / np.abs(s))


def design(seed, kind, time_limit=5):
    """Optimise against two limits that a known PID meets with little to spare."""
    rng = np.random.default_rng([seed, KINDS.index(kind), 1])
    while not (
        (case := Case(rng, kind)).gains[1].all() and (known := case.truth()).stable() and known.figures["Ms"] < 4
    ):
        pass
    process, f, band = case.process, known.figures, tuple(case.speed * np.sort(decades(rng, -1, 1, 2)))
    band = (min(band[0], 1 / case.dt), band[1]) if case.dt else band

    def in_band(true):
        return true.peak(lambda s: norm(np.eye(true.size) - true.sensitivity(s)), band)

    rate = next((x for x in case.speed * 0.5 ** np.arange(2, 14) if known.stable(-x)), 0)
    steps = known.steps(14 / rate + 3 * case.delay.max()) if rate and kind != "data" else None
    spare = rng.uniform(1.01, 1.2)
    limits = {"Ms": f["Ms"] * spare, "band": in_band(known) * spare}
    limits |= {"gain": min(f["gain_margin"], 20) ** (1 / spare), "phase": min(f["phase_margin"], 90) / spare}
    if steps and settling(steps, 0.02) < math.inf:
        limits |= {"overshoot": min(max(-own_errors(steps)[1].min(), 0.01) * spare, 0.9), "decay": rate}
        limits |= {"settling": settling(steps, 0.02) * spare, "control": np.abs(steps[2]).max() * spare}
    limits = {name: limits[name] for name in rng.choice([*limits], 2, replace=False)}
    stated = {
        "Ms": lambda x: sof.Sensitivity(process) <= x,
        "band": lambda x: sof.ComplementarySensitivity(process, band=band) <= x,
        "gain": lambda x: sof.Margins(process, gain=x),
        "phase": lambda x: sof.Margins(process, phase=x),
        "overshoot": lambda x: sof.StepResponse(process, overshoot=x),
        "settling": lambda x: sof.StepResponse(process, settling_time=x),
        "control": lambda x: sof.StepResponse(process, peak_control=x),
        "decay": lambda x: sof.Poles(process, sof.Region(decay=x)),
    }
    by_area = steps is not None and rng.random() < 0.3
    goal = sof.IAE(process, inputs="r") if by_area else sof.LoadSensitivity(process, weight=1 / control.tf("s"))
    options = {"structure": case.structure(), "initial": case.pid(), "starts": 1, "time_limit": time_limit}
    found = sof.synthesize(goal, [stated[name](x) for name, x in limits.items()], **options)
    if not found.success:
        return Outcome(str(found.status), ["called infeasible"] * (found.status == "infeasible"), [])
    true = case.truth(np.array([np.diag(getattr(found.pid, name)) for name in ("Kp", "Ki", "Kd")]))
    if not true.stable():
        return Outcome("solved", ["the loop is unstable"], [])
    report = sof.verify(process, found)
    false, unknown, steps = compared(case, true, report)
    f, loose = true.figures, 1 + allowed(case, report)
    holds = {
        "Ms": lambda x: f["Ms"] <= x * loose,
        "band": lambda x: in_band(true) <= x * loose,
        "gain": lambda x: f["gain_margin"] * loose >= x,
        "phase": lambda x: f["phase_margin"] * loose >= x,
        "overshoot": lambda x: not steps or -own_errors(steps)[1].min() <= x + TIME_TOLERANCE * (x + 0.1),
        "settling": lambda x: not steps or settling(steps, 0.0203) <= 1.001 * x + 2 * np.diff(steps[0]).max(),
        "control": lambda x: not steps or np.abs(steps[2]).max() <= x * (1 + TIME_TOLERANCE),
        "decay": lambda x: true.stable(-x / loose),
    }
    false += [f"it breaks {name} {x}" for name, x in limits.items() if not holds[name](x)]
    if steps or not by_area:
        value = (np.abs(steps[1]) * np.gradient(steps[0])).sum() if by_area else load_gain(true)
        if not math.isclose(found.value, value, rel_tol=TIME_TOLERANCE if by_area else loose - 1):
            false += [f"objective {found.value}, true {value}"] * (kind != "data" or found.value < value)
    return Outcome("solved", false, unknown, steps is not None)
