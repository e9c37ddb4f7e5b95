"""Importing COMPleib. The plants here are invented; only their names come from the collection."""

import json
import os
import shutil
import subprocess
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sofdesign import compleib
from sofdesign.cli import main
from sofdesign.compleib import _archive, _export, _install, _store

needs_octave = pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
STAND_IN = """\
function [A,B1,B,C1,C,D11,D12,D21,nx,nw,nu,nz,ny] = COMPleib(name)
A = [];
switch name
  case {'AC1', 'REA4', 'ROC10'}, A = [0 1; -2 -3];
  case 'AC2', error('the data file is missing');
  case 'AC3', %s;
  case 'AC4', A = [NaN 0; 0 1];
  case 'AC10', load ac10;
  case 'HF2D1', A = -speye(500);
end
nx = size(A, 1); nw = 1; nu = 1; nz = 1; ny = 1;
B = ones(nx, 1); B1 = B; C = B'; C1 = C; D11 = 0; D12 = 1; D21 = uint8(1);
"""


@pytest.fixture(autouse=True)
def own_data_folder(tmp_path, monkeypatch, request):
    if "catalogue" not in request.node.name:  # the invented plants have sizes of their own
        monkeypatch.setattr(_install, "_require_catalogued", lambda row, plant: None)
    monkeypatch.setenv("SOFDESIGN_DATA", str(tmp_path / "data"))
    monkeypatch.delenv("SOFDESIGN_COMPLEIB", raising=False)


def release(folder, ac3="error('no')"):
    folder.mkdir(parents=True)
    (folder / "COMPleib.m").write_text(STAND_IN % ac3)
    scipy.io.savemat(folder / "ac10.mat", {"A": -np.eye(3)})
    return folder


def exported(folder, **plants):
    folder.mkdir()
    for name, pole in plants.items():
        np.savez(folder / f"{name}.npz", A=[[pole]], B=[[1]], C=[[1]])
    return folder


def run_import(path):
    return main(["models", "import", str(path)])


@needs_octave
def test_a_release_in_an_awkward_folder_with_failing_plants(tmp_path, capsys):
    assert run_import(release(tmp_path / "it's a \"copy\"; $(x) '); exit(7); %", ac3="exit(3)")) == 0
    out, err = capsys.readouterr()
    assert compleib.names() == ["AC1", "AC10", "HE1", "HF2D1", "REA4", "ROC10"]
    assert "5 imported, 163 skipped" in out and "release's own code" in err
    assert "AC2: the data file is missing" in err and "AC3: octave-cli ended with status 3" in err and "AC4: A" in err
    assert compleib.load("ac1").A.tolist() == [[0, 1], [-2, -3]] and -compleib.load("AC1").D21 == -1
    assert compleib.load("REA4").dt is True and scipy.sparse.issparse(compleib.load("HF2D1").A)


@needs_octave
def test_a_zipped_release(tmp_path):
    release(tmp_path / "download" / "COMPlib_r1_1")
    assert run_import(shutil.make_archive(tmp_path / "release", "zip", tmp_path / "download")) == 0
    assert compleib.load("AC10").nx == 3


@needs_octave
def test_a_plant_that_hangs_is_skipped(tmp_path, monkeypatch):
    log = _export._log

    def impatient_at_ac3(target):
        outcomes = log(target)
        monkeypatch.setattr(_export, "PLANT_TIME_LIMIT", 0 if list(outcomes)[-1:] == ["AC3"] == hung else 600)
        return outcomes

    def run(*arguments, first=_export._run):
        try:
            return first(*arguments)
        finally:
            hung.clear()

    hung = ["AC3"]
    monkeypatch.setattr(_export, "_log", impatient_at_ac3)
    monkeypatch.setattr(_export, "_run", run)
    outcome = _install.install(release(tmp_path / "release", ac3="pause(600)"), print)
    assert "without progress" in outcome.skipped["AC3"] and "ROC10" in outcome.stored


@needs_octave
def test_the_script_run_by_hand(tmp_path):
    release(tmp_path / "release")
    call = ["octave-cli", "--norc", "--path", _store.bundled(), "--eval", "export_compleib('release', 'out')"]
    subprocess.run(call, cwd=tmp_path, check=True, capture_output=True)
    assert run_import(tmp_path / "out") == 0
    assert "ROC10" in compleib.names()


def sized(name):
    nx, nu, ny, nw, nz = (int(_store.catalogue()[name][key]) for key in ("nx", "nu", "ny", "nw", "nz"))
    shapes = {"A": (nx, nx), "B1": (nx, nw), "B": (nx, nu), "C1": (nz, nx), "C": (ny, nx)}
    return {
        key: np.ones(shape) for key, shape in (shapes | {"D11": (nz, nw), "D12": (nz, nu), "D21": (ny, nw)}).items()
    }


def test_a_plant_unlike_the_catalogue_replaces_nothing(tmp_path, capsys):
    np.savez(exported(tmp_path / "good") / "AC1.npz", **sized("AC1"))
    assert run_import(tmp_path / "good") == 0
    assert run_import(exported(tmp_path / "bad", AC1=3)) == 2
    assert "nx is 1, not 5" in capsys.readouterr().err and compleib.load("AC1").nx == 5


def test_data_files_are_refused_even_with_the_catalogues_sizes(tmp_path, capsys):
    raw = {key: matrix for key, matrix in sized("AC10").items() if not key.startswith("D")}
    scipy.io.savemat(exported(tmp_path / "raw") / "ac10.mat", raw)
    assert run_import(tmp_path / "raw") == 2
    assert "without COMPleib.m" in capsys.readouterr().err and compleib.names() == ["HE1"]


def test_a_release_without_octave(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert run_import(release(tmp_path / "release")) == 2
    assert "needs Octave or MATLAB" in capsys.readouterr().err


def test_a_second_import_replaces_plants_and_loses_none(tmp_path, capsys):
    assert run_import(exported(tmp_path / "first", AC1=1, AC2=2)) == 0
    (exported(tmp_path / "second", AC1=3) / "AC2.npz").write_text("damaged")
    assert run_import(tmp_path / "second") == 0
    assert "Skipped AC2" in capsys.readouterr().err
    assert [compleib.load(name).A.item() for name in ("AC1", "AC2")] == [3, 2]
    assert len(list(_store.home().iterdir())) == 2


@pytest.mark.parametrize("step", [(_install, "_write"), (os, "replace")])
def test_an_interrupted_import_leaves_the_earlier_one_whole(tmp_path, monkeypatch, step):
    def interrupt(*_):
        raise KeyboardInterrupt

    run_import(exported(tmp_path / "first", AC1=1))
    before = sorted(_store.home().rglob("*"))
    with monkeypatch.context() as patch:
        patch.setattr(*step, interrupt)
        assert run_import(exported(tmp_path / "second", AC1=3, AC2=4)) == 130
    assert sorted(_store.home().rglob("*")) == before and compleib.load("AC1").A == 1


@pytest.mark.parametrize(
    ("member", "size", "message"),
    [
        ("../AC1.npz", 1, "points outside"),
        ("a\\..\\..\\AC1.npz", 1, "points outside"),
        ("C:AC1.npz", 1, "points outside"),
        ("AC1.npz", 2000, "above the limit"),
        ("AC1.npz", 1, "nothing was changed"),
        ("notes.txt", 1, "holds neither"),
    ],
)
def test_bad_archives(tmp_path, monkeypatch, capsys, member, size, message):
    monkeypatch.setattr(_archive, "MAX_UNPACKED_BYTES", 1000)
    with zipfile.ZipFile(tmp_path / "bad.zip", "w") as archive:
        archive.writestr(member, "x" * size)
    assert run_import(tmp_path / "bad.zip") == 2
    assert message in capsys.readouterr().err and compleib.names() == ["HE1"]


def test_bad_paths(tmp_path, capsys):
    (tmp_path / "text.zip").write_text("not a zip")
    assert run_import(tmp_path / "text.zip") == run_import(tmp_path / "absent") == 2
    err = capsys.readouterr().err
    assert "nor a zip file" in err and "does not exist" in err


def test_the_environments_folder_replaces_the_imported_copy(tmp_path, monkeypatch):
    run_import(exported(tmp_path / "first", AC1=1, AC2=2))
    monkeypatch.setenv("SOFDESIGN_COMPLEIB", str(exported(tmp_path / "own", AC1=5)))
    assert compleib.load("AC1").A == 5
    with pytest.raises(ValueError, match="unset SOFDESIGN_COMPLEIB"):
        compleib.load("AC2")


def test_the_listing_and_a_missing_plant_say_how_to_get_it(capsys):
    with pytest.raises(ValueError, match=r"AC1 is not installed.*sofdesign models import PATH"):
        compleib.load("AC1")
    assert main(["models"]) == 0
    out = capsys.readouterr().out
    assert "heat_flow" in out and "1 of 168" in out and "models import PATH" in out
    assert main(["models", "--json"]) == 0
    rows = {row["name"]: row for row in json.loads(capsys.readouterr().out)["plants"]}
    assert (rows["CM6"]["nx"], rows["CM6"]["installed"], rows["HE1"]["installed"]) == (960, False, True)
