import json

import numpy as np
import pytest

from sofdesign.cli import main


def run(capsys, *words):
    status = main([*words, "--json"])
    return status, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("words", "sign"),
    [(["1/(s+1)^3", "--delay", "15"], 1), (["-exp(-15s)/(s+1)^3"], -1), (["-1/(s+1)^3", "--delay=15"], -1)],
)
def test_tuning_a_pi_is_one_line(capsys, words, sign):
    status, found = run(capsys, "design", *words, "--structure", "pi", "--ms", "1.4")
    assert status == 0
    assert found["pid"]["Ki"][0][0] == pytest.approx(sign * 0.164 / 6.16, rel=0.01)
    assert found["Ms"] == pytest.approx(1.4, rel=1e-4)
    assert list(found["goals"][1].values()) == ["Sensitivity(process)", found["Ms"], 1.4, True, None]


def test_specifications_hold_and_the_saved_design_verifies(capsys, tmp_path):
    saved, picture = str(tmp_path / "pid.json"), tmp_path / "goals.png"
    flags = (
        "--gain-margin 3 --phase-margin 60 --overshoot 0.05 --settling-time 9 --peak-control 5 --mt 1.2 --noise-gain 6"
    )
    words = [
        "0.1/(z-0.9)",
        "--dt",
        "0.1",
        "--delay",
        "0.5",
        "--structure",
        "pid",
        "--filter-time",
        "0.2",
        *flags.split(),
    ]
    assert run(capsys, "design", *words, "--starts", "1", "--save", saved, "--plot-goals", str(picture))[0] == 0
    status, report = run(capsys, "verify", saved)
    assert (status, len(report["goals"])) == (0, 8)
    assert report["gain_margin"] >= 3
    assert report["overshoot"] <= 0.05
    assert picture.stat().st_size


def test_measured_data_from_a_file(capsys, tmp_path):
    w = np.geomspace(1e-3, 50, 300)
    G = np.exp(-1j * w) / (1j * w)
    np.savetxt(path := tmp_path / "tank.csv", np.c_[w, G.real, G.imag], delimiter=",", header="omega,re,im")
    assert main(["verify", str(path), "--gain", "1"]) == 2
    assert "integrators=1" in capsys.readouterr().err
    status, report = run(capsys, "verify", str(path), "--integrators", "1", "--gain", "1")
    assert (status, report["certificate"], report["abscissa"]) == (0, "data", None)
    assert report["gain_margin"] == pytest.approx(np.pi / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["1/(s+1)", "--delay", "-1"], "must not be negative"),
        (["exp(2s)/(s+1)"], "must not be negative"),
        (["1/(s+1"], "not closed"),
        (["s^2/(s+1)"], "improper"),
        (["HE1", "--dt", "0.1"], "--dt is for"),
        (["1/(s+1)", "--filter-time", "1"], "needs --structure"),
    ],
)
def test_bad_input(capsys, words, message):
    assert main(["design", *words]) == 2
    assert message in capsys.readouterr().err
