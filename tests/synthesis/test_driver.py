"""The check adds what the search's grid, model or scenarios lacked."""

import subprocess
import sys

import awkward
import control
import numpy as np
import pytest

import sofdesign as sof
from sofdesign.goals import grid
from sofdesign.plant import delays
from sofdesign.synthesis import api

s = control.tf("s")


def strongest(process, *limits, **options):
    return sof.synthesize(sof.LoadSensitivity(process, weight=1 / s), limits, structure="pi", **options)


def test_a_grid_that_misses_the_peak_ends_at_the_same_design(monkeypatch):
    def design():
        process = sof.Process(1 / (s + 1) * (s * s + 0.1 * s + 1) / (s * s + 0.02 * s + 1), delay=1)
        return strongest(process, sof.Sensitivity(process) <= 1.4)

    usual = design()
    monkeypatch.setattr(grid, "POINTS_PER_DECADE", 3)
    monkeypatch.setattr(grid, "SHARP", 0)
    coarse = design()
    assert coarse.value == pytest.approx(usual.value, rel=5e-3)
    assert sof.verify(coarse).Ms <= 1.4


def test_a_poor_model_of_the_delay_ends_on_the_true_limit(monkeypatch):
    def design():
        process = sof.Process(1 / (0.1 * s + 1), delay=1)
        return strongest(process, sof.Sensitivity(process) <= 2, sof.StepResponse(process, overshoot=0.05))

    usual = design()
    monkeypatch.setattr(delays, "PADE_ORDERS", (2, 2))
    poor = design()
    assert sof.verify(poor).overshoot == pytest.approx(0.05, rel=5e-3)
    assert poor.value == pytest.approx(usual.value, rel=2e-2)


def test_a_round_that_runs_out_of_time_is_tried_again_with_another_seed(monkeypatch):
    def stalls_once(request, settings, deadline):
        seeds.append(settings.seed)
        return solve(request, settings, deadline.share(1e-12 if len(seeds) == 1 else 1))

    solve, seeds = api._solve, []
    monkeypatch.setattr(api, "_solve", stalls_once)
    design = sof.stabilize(sof.Uncertain(lambda a: sof.Plant(a, 1, 1), a=(1, 2)), method="direct")
    assert seeds[:2] == [0, 1] and np.all(design.K < -2)


def test_a_typed_process_is_tuned_without_loading_python_control():
    code = (
        "import sys; from sofdesign.cli import main;"
        "main(['design', '2/(10s + 1)', '--delay', '3', '--structure', 'pi', '--ms', '1.4']);"
        "sys.exit('control' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "Ms 1.4," in done.stdout


@pytest.mark.parametrize("seed", [74, 416])
def test_a_good_initial_gain_is_kept_where_the_model_of_a_long_delay_misleads(seed):
    outcome = awkward.design(seed, "long delay", time_limit=60)
    assert outcome[:2] == ("solved", [])


def test_a_design_on_its_limit_is_not_made_worse_by_starting_from_it():
    process = sof.Process(1 / (s + 1) ** 2, delay=1)
    first = strongest(process, sof.Sensitivity(process) <= 1.40001)
    limit = sof.verify(first).Ms * (1 + 3e-7)
    assert strongest(process, sof.Sensitivity(process) <= limit, initial=first, starts=1).value <= first.value
