"""What a user is shown and advised, and that no output is lost."""

import json
import subprocess
import sys

import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.sparse

import sofdesign as sof
from sofdesign._base import TooLargeError, percent
from sofdesign.benchmark import worker
from sofdesign.cli import main
from sofdesign.plant import sparse

s = control.tf("s")
PENDULUM = [[0, 1], [2, -1]], [0, 1], np.eye(2)


def names(result):
    return [name for name, _ in result._summary()]


def test_any_label_works():
    labels = {"y": ["pos. (m)", "pos. (m)"], "u": ["f.x"]}
    design = sof.stabilize(sof.Plant(*PENDULUM, labels=labels))
    assert design.controller.input_labels == ["pos_ (m)", "pos_ (m)[1]"] and design.closed_loop.noutputs == 2
    ax = design.plot_response()
    assert ax.get_title().endswith("f.x") and ax.lines[0].get_label() == "pos. (m), closed loop"
    plt.close("all")


def test_the_partition_and_the_structure_can_be_given_in_the_call():
    P = control.ss([[-1.0]], [[1, 1]], [[1], [0], [1]], [[0, 0], [0, 1], [0, 0]])
    assert sof.minimize_h2(P, nmeas=1, ncon=1).K.item() == pytest.approx(1 - np.sqrt(2), rel=1e-3)  # the LQR gain
    assert not np.any(sof.stabilize(1 / (s - 1), structure=" PI").pid.Kd)
    with pytest.raises(TypeError, match="divided already"):
        sof.stabilize(PENDULUM, nmeas=1)


def test_an_unknown_structure_lists_the_choices(capsys):
    assert main(["design", "HE1", "--structure", "pidd"]) == 2
    assert '"diagonal", "pid", "pi", "pd"' in capsys.readouterr().err


def test_summaries_start_with_the_plant_and_stay_short():
    n = 12
    design = sof.stabilize((np.eye(n) / 10, np.eye(n), np.eye(n)), structure="diagonal")
    assert design._summary()[0] == ("plant", "12 states, 12 controls, 12 measurements; continuous time")
    assert "12 by 12, with 12 nonzero entries" in str(design) and len(str(design).splitlines()) < 20
    pi = sof.stabilize(sof.Process(1 / (s + 1), delay=2), structure="pi")
    assert names(pi)[-2:] == ["Kp", "Ki"] and "1 state, 1 input, 1 output; continuous time; delay 2" in str(pi)
    assert sof.verify(pi)._summary()[0] == pi._summary()[0]


def test_a_failed_pid_shows_its_gains_also_once_saved(tmp_path):
    process = sof.Process(1 / (s - 1), delay=3)
    design = sof.stabilize(process, structure="pid", starts=1)
    design.save(tmp_path / "d.json")
    assert design.pid is None and "best attempt's Kp" in names(design)
    assert str(sof.load_design(tmp_path / "d.json")) == str(design)


def test_a_failed_tunable_shows_its_values_and_can_start_another(tmp_path):
    process = sof.Uncertain(lambda k: sof.Process(k / (s + 1) ** 3), k=(1, 2))
    lag = sof.Tunable(lambda K, T: K / (T * s + 1), K=(1, 2), T=(0.1, 1))
    design = sof.synthesize(None, sof.Sensitivity(process) <= 1.01, structure=lag, starts=1)
    design.save(tmp_path / "d.json")
    assert design.parameters is None and names(design)[-2:] == ["best attempt's K", "best attempt's T"]
    assert "<= 1.01, with" in design.message and "wider ranges" in design.message
    assert design._summary()[0][1].endswith("the middle of Uncertain(k=(1, 2))")
    assert str(sof.load_design(tmp_path / "d.json")) == str(design)
    other = sof.Tunable(lambda a: a / (s + 1), a=(0.1, 1))
    assert all(sof.stabilize(process, structure=each, initial=design).success for each in (lag, other))


def test_advice_names_no_option_that_the_structure_refuses():
    design = sof.minimize_abscissa(sof.Process(1 / (s + 1)), structure=sof.Tunable(lambda k: k, k=(0, None)))
    assert "narrow the ranges" in design.message and "gain_bound" not in design.message


def test_a_summary_says_nothing_empty():
    design = sof.stabilize(sof.Process(s / (s + 1) / (s + 2)), structure="pi")  # the zero would hide an integrator
    assert design.message.endswith("It has Ki = 0.") and "overshoot 0.0 %" in str(design)
    assert "lower bound" not in names(sof.minimize_h2(sof.Plant(-1, 1, 1, B1=1, C1=1), gain_bound=5))


def test_percentages_have_no_exponent():
    assert [percent(x) for x in (0.9999, 12.5, 0.0123, 1.2e-7, 0)] == ["100 %", "1,250 %", "1.2 %", "0.000012 %", "0 %"]


def test_poles_that_plants_share_are_listed_once():
    one, other = (sof.Plant(*PENDULUM, B1=B1, C1=np.eye(2)) for B1 in ([1, 0], [0, 1]))
    report = sof.verify(sof.synthesize(sof.H2(one), [sof.Hinf(other) <= 5], gain_bound=10, starts=1))
    assert len(report.poles) == 2 and len(report.goals) == 2


def test_a_weights_integrator_gets_advice_on_weights():
    P = control.ss([[-1.0, 0], [1, 0]], [[1, 1], [0, 0]], [[0, 1], [1, 0]], 0)
    design = sof.minimize_hinf(P, nmeas=1, ncon=1)
    assert design.status == "infeasible" and "weight's pole" in design.message


def test_a_gain_bound_is_no_range():
    with pytest.warns(UserWarning, match="entry by entry"):
        assert sof.stabilize(PENDULUM, gain_bound=(10, 0)).K[0, 1] == 0
    with pytest.warns(UserWarning, match="no range"), pytest.raises(ValueError, match="no range"):
        sof.stabilize(1 / (s - 1), gain_bound=(0, 10))


def test_running_out_of_memory_is_called_that(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("SUPERLU_MALLOC fails for buf")

    monkeypatch.setattr(scipy.sparse.linalg, "splu", fail)
    with pytest.raises(TooLargeError, match="not enough memory"):
        sparse.Resolvent(-scipy.sparse.eye_array(1000, format="csr"), 1 + 0j)


def test_an_h2_norm_that_is_always_infinite_is_not_applicable():
    plant = sof.Plant([[-1.0]], [1], [1], B1=[1], C1=[1], D11=[[1]])
    assert worker._design(worker.pickle.dumps(plant), "h2", {})["status"] == "not_applicable"


def test_an_output_that_fails_loses_no_other(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError("no space left")

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sof.Design, "save", full)
    assert main(["design", "HE1", "--save", "d.json", "--export", "k.mat", "--plot", "p.png"]) == 2
    out, err = capsys.readouterr()
    assert "solved" in out and "--save failed: no space left" in err
    assert {path.name for path in tmp_path.iterdir()} == {"k.mat", "p.png"}


def test_a_closed_pipe_loses_no_file(tmp_path):
    call = [sys.executable, "-m", "sofdesign", "design", "HE1", "--save", "d.json", "--export", "k.mat"]
    with subprocess.Popen(call, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdout.close()
        assert child.stderr.read() == b"" and child.wait() == 0
    assert json.loads((tmp_path / "d.json").read_text())["status"] == "solved" and (tmp_path / "k.mat").exists()
