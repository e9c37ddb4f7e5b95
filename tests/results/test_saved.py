import json
import os
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from truth import DOUBLE_INTEGRATOR, HE1, planted

import sofdesign as sof
from sofdesign.cli import main

SAMPLES = Path(__file__).parents[1] / "samples"


def mixed():
    plant, other = planted(1, 3), planted(2, 3)._replace(name='<b>"é" $x$')
    limits = [sof.Hinf(plant, outputs=[0]) <= 1e3, sof.StabilityRadius(plant) >= 1e-3, sof.StableController()]
    return sof.synthesize([2 * sof.H2(plant), sof.GainNorm(), sof.LQ(other)], limits, order=1, gain_bound=50, starts=9)


DESIGNS = {
    "mixed": mixed,
    "pid": lambda: sof.stabilize(planted(5, 3, 1, 2, 0.05), structure=sof.PID(Kd=0), region=sof.Region(0.01)),
    "sparse": lambda: sof.stabilize(
        HE1._replace(A=scipy.sparse.csr_array(HE1.A)), structure=[0, np.nan], gain_bound=[np.inf, 9]
    ),
    "infeasible": lambda: sof.stabilize(DOUBLE_INTEGRATOR),
    "not found": lambda: sof.stabilize(HE1, order=1, region=sof.Region(50), starts=1, time_limit=0.2),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_round_trip_is_exact(name, tmp_path):
    design = DESIGNS[name]()
    design.save(tmp_path / "first.json")
    loaded = sof.load_design(tmp_path / "first.json")
    loaded.save(tmp_path / "second.json")
    first, second = (
        json.loads((tmp_path / f"{n}.json").read_text(), parse_constant=pytest.fail) for n in ("first", "second")
    )
    assert first == second
    assert repr(loaded) == repr(design)
    assert np.array_equal(loaded.K, design.K)
    assert design.success == (name in ("mixed", "pid", "sparse"))
    if design.success:
        assert sof.verify(loaded).success
        assert np.array_equal(loaded.certificate.P, design.certificate.P)
        assert scipy.sparse.issparse(loaded.plants[0].A) == (name == "sparse")


def test_version_1_still_opens():
    design = sof.load_design(SAMPLES / "design-v1.json")
    assert (design.status, design.plants[0].name, design.options["gain_bound"]) == ("solved", "lag", 4)
    assert design.pid.Ki.item() < 0
    assert design.history[-1].method in ("lifting", "direct")
    assert sof.verify(design).success


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"K": [[0], [0]]}, "is not stable"),
        ({"value": -5.0}, "states the objective"),
        ({"options": {"gain_bound": 0.1}}, "beyond gain_bound"),
        ({"options": {"structure": [7, "nan"]}}, "stated structure"),
    ],
)
def test_verify_command_checks_from_scratch(tmp_path, capsys, change, words):
    path = tmp_path / "design.json"
    assert main(["design", "HE1", "--save", str(path)]) == main(["verify", str(path)]) == 0
    record = json.loads(path.read_text())
    path.write_text(json.dumps(record | change | {"options": record["options"] | change.get("options", {})}))
    assert main(["verify", str(path)]) == 1
    assert words in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ('{"A": [[1]]}', "not a saved design"),
        ('{"format": "sofdesign-design", "version": 3}', "version 3.*upgrade"),
        ('{"format": "sofdesign-design", "version": 1}', "damaged"),
    ],
    ids=range(5),
)
def test_bad_files_name_the_cause(tmp_path, text, words):
    (tmp_path / "design.json").write_text(text)
    with pytest.raises(ValueError, match=words):
        sof.load_design(tmp_path / "design.json")


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, design = tmp_path / "design.json", sof.stabilize(HE1)
    path.write_text("old")

    def full_disk(_):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="no space"):
        design.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_matlab_export_states_its_convention(tmp_path):
    design = sof.stabilize(DOUBLE_INTEGRATOR, order=1)
    design.export_mat(tmp_path / "controller.mat")
    found = scipy.io.loadmat(tmp_path / "controller.mat")
    assert np.array_equal(np.block([[found["Ac"], found["Bc"]], [found["Cc"], found["Dc"]]]), design.K)
    assert found["Ts"] == 0
    assert "u = +K y" in found["convention"].item()


def test_ctrl_c_in_the_search_saves_the_best_verified_gain(tmp_path, monkeypatch):
    from sofdesign.goals.h2 import H2Norm

    calls, evaluate = iter(range(10**6)), H2Norm._evaluate

    def interrupted(*arguments):
        if next(calls) == 12:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(H2Norm, "_evaluate", interrupted)
    assert main(["design", "HE1", "--objective", "lq", "--save", str(tmp_path / "design.json")]) == 0
    design = sof.load_design(tmp_path / "design.json")
    assert "interrupted" in design.message
    assert sof.verify(design).success
