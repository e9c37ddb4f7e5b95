"""A goal, a structure and a kind of plant that the package does not know, and what a model can hold."""

import re
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import sofdesign as sof
from sofdesign.goals import kinds
from sofdesign.goals.goal import Estimate, Goal
from sofdesign.goals.measure import Measure
from sofdesign.plant.structures.controller import Structure
from sofdesign.plant.structures.pattern import Pattern
from sofdesign.plant.wiring import wire

s = control.tf("s")


class Distance(Goal):
    """The distance of K from a gain that is in use."""

    _subject = "gain"

    def __init__(self, present):
        self.present = present

    def _measure(self, site):
        return _Distance(self.present)

    def _value(self, plant, K, poles):
        return Estimate(float(np.linalg.norm(K - self.present)))

    def _record(self, places):
        return super()._record(places) | {"present": self.present}

    @classmethod
    def _restore(cls, record, plants):
        return cls(record["present"]) * record["weight"]


class _Distance(Measure):
    obstacle = "it has no inequality"

    def __init__(self, present):
        self.present = present

    def _evaluate(self, K, ceiling):
        size = np.linalg.norm(K - self.present)
        return size, (K - self.present) / (size or 1)


class Banded(Structure, saved_as="band"):
    """A static gain with entries only this near its diagonal."""

    def __init__(self, width):
        self.width = width

    def _controller(self, units, dt, gain_bound, fastest):
        rows, columns = np.indices((len(units.controls), len(units.measurements)))
        return Pattern(0, np.where(abs(rows - columns) <= self.width, np.nan, 0))._controller(
            units, dt, gain_bound, fastest
        )

    def _record(self):
        return self.width

    @classmethod
    def _restore(cls, record):
        return cls(int(record))


class Recycle(sof.Plant, saved_as="recycle"):
    """dx/dt = share x(t - delay) + u + w, with y = z = x."""

    def __init__(self, share, delay):
        self.share, self.delay = share, delay
        G = sof.Process(control.ss(0, 1, [[1], [1]], 0), [[0], [delay]])  # its e is minus x, now and earlier
        wire(self, G, np.array([[0, -share]]), np.eye(1), np.array([[-1.0, 0]]), z=np.array([2]), w=np.array([2]))

    def _record(self):
        return {"share": self.share, "delay": self.delay}

    @classmethod
    def _restore(cls, record, dt, name):
        return cls(**record)


def abscissa(plant, k):
    """The rightmost root of s = k + share exp(-s delay)."""
    return k + scipy.special.lambertw(plant.share * plant.delay * np.exp(-k * plant.delay)).real / plant.delay


def test_a_new_goal_structure_and_plant_design_and_save_whole(tmp_path):
    plant = Recycle(-2.0, 1.0)
    design = sof.synthesize(
        2 * Distance(0.5), sof.Poles(plant, sof.Region(decay=0.1)), structure=Banded(0), time_limit=60.0
    )
    nearest = scipy.optimize.brentq(lambda k: abscissa(plant, k) + 0.1, -3, 0)
    assert design.K.item() == pytest.approx(nearest, rel=2e-3) and design.certificate.kind == "nyquist"
    design.save(tmp_path / "first.json")
    loaded = sof.load_design(tmp_path / "first.json")
    loaded.save(tmp_path / "second.json")
    assert (tmp_path / "first.json").read_text() == (tmp_path / "second.json").read_text()
    assert (type(loaded.plants[0]), type(loaded.options["structure"])) == (Recycle, Banded)
    report = sof.verify(loaded)
    assert report.success and report.goals[0].value == pytest.approx(0.5 - design.K.item())


@pytest.mark.parametrize(("share", "delay"), [(-2, 1), (0.5, 3), (-2, 30)])
@pytest.mark.parametrize("k", [-0.4, -1.2, -1.99, -2.5])
def test_a_delay_inside_a_plant_is_judged_as_it_is(share, delay, k):
    plant = Recycle(share, delay)
    report = sof.verify(plant, k)
    assert report.stable == (abscissa(plant, k) < 0)
    assert report.abscissa == pytest.approx(abscissa(plant, k), rel=2e-3)
    if report.stable:
        w = np.linspace(0, 10, 400_001)
        assert report.hinf == pytest.approx(1 / np.abs(1j * w - k - share * np.exp(-1j * w * delay)).min(), rel=1e-4)
        assert report.h2 == pytest.approx(energy(plant, k) ** 0.5, rel=1e-3)


def energy(plant, k):
    w = np.linspace(0, 200, 2_000_001)
    squares = np.abs(1j * w - k - plant.share * np.exp(-1j * w * plant.delay)) ** -2
    return (np.trapezoid(squares, w) + 1 / w[-1]) / np.pi


def test_goals_over_frequency_and_time_see_a_delay_inside_a_plant():
    plant, step = Recycle(-2.0, 1.0), 1e-4
    design = sof.synthesize(sof.GainNorm(), [sof.Hinf(plant) <= 1, sof.PeakResponse(plant) <= 0.4])
    k, x = design.K.item(), [0.0] * round(plant.delay / step + 1)
    for _ in range(round(8 / step)):
        x.append(x[-1] + step * (k * x[-1] + plant.share * x[-round(plant.delay / step) - 1] + 1))
    assert max(x) == pytest.approx(0.4, rel=2e-3)
    assert sof.verify(design).hinf < 1


def own_block(process, place):
    """One process with the first or the second of two tuned blocks; w is its load, and z its error."""
    plant, chosen = object.__new__(sof.Plant), np.eye(2)[[place]]
    wire(plant, process, np.zeros((1, 1)), chosen, chosen.T, z=np.array([0]), w=np.array([0, 1]))
    return plant


@pytest.mark.parametrize("delay", [0, 0.5])
def test_each_plant_can_have_its_own_block_of_one_gain(delay):
    """The two need opposite signs, and each would be unstable with the other's integrator left open."""
    processes = [sof.Process(gain / (s + 1) ** 3, delay) for gain in (1, -4)]
    plants, free = [own_block(each, i) for i, each in enumerate(processes)], np.diag([np.nan, np.nan])
    goals = [weight * sof.Hinf(each, inputs=1, weight=1 / s) for weight, each in zip((4, 1), plants, strict=True)]
    design = sof.synthesize(goals, sof.Hinf(plants, inputs=0) <= 1.4, structure=sof.PID(Kp=free, Ki=free, Kd=0))
    alone = sof.synthesize(
        sof.LoadSensitivity(processes[0], weight=1 / s), sof.Sensitivity(processes[0]) <= 1.4, structure="pi"
    )
    assert design.value == pytest.approx(4 * alone.value, rel=2e-3)
    for i, process in enumerate(processes):
        assert sof.verify(process, sof.PID(Kp=design.pid.Kp[i, i], Ki=design.pid.Ki[i, i], Kd=0)).Ms <= 1.4
    assert sof.verify(design).success


def test_the_names_that_saved_designs_hold_are_all_still_known():
    saved = """Abscissa ComplementarySensitivity ControlSensitivity DiskMargin GainMargin GainNorm H2 Hinf IAE LQ
    LoadSensitivity MixedSensitivity Overshoot PeakResponse PhaseMargin Sensitivity SettlingError StabilityRadius"""
    assert set(saved.split()) <= kinds().keys()


def test_only_the_plant_package_asks_what_kind_a_plant_is_and_nothing_reads_a_message():
    asks = re.compile(r"isinstance\([^()]*\b(Process|Rational|Data|Feedback|Wiring)\b|in \S*\.message\b|\.message\.")
    sources = [path for path in Path(sof.__file__).parent.rglob("*.py") if "plant" not in path.parts[-3:-1]]
    assert len(sources) > 100 and not [path.name for path in sources if asks.search(path.read_text("utf-8"))]
