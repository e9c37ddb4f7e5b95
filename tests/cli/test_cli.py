import json
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import truth

import sofdesign as sof
from sofdesign.cli import main


def python(*arguments, cwd=None):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True, check=True)


def test_demo_job_from_another_folder_without_slycot(tmp_path):
    script = "import sys; sys.modules['slycot'] = None; from sofdesign.cli import main; sys.exit(main())"
    result = python("-c", script, "design", "HE1", "--json", "--plot", "poles.png", cwd=tmp_path)
    assert truth.is_stable(truth.HE1, np.array(json.loads(result.stdout)["K"]))
    assert (tmp_path / "poles.png").read_bytes().startswith(b"\x89PNG")
    assert not result.stderr.replace("Matplotlib is building the font cache; this may take a moment.\n", "")


def test_help_loads_no_numerics():
    script = "import sys; sys.modules['numpy'] = None; from sofdesign.cli import main; main(['design', '--help'])"
    assert "--gain-margin" in subprocess.check_output([sys.executable, "-c", script], text=True)


def test_import_loads_no_heavy_library():
    script = (
        "import sys, sofdesign as s; s.stabilize, s.solver; print({'control', 'cvxpy', 'matplotlib'} & {*sys.modules})"
    )
    assert python("-c", script).stdout.strip() == "set()"


def test_every_exported_name_resolves():
    assert all(getattr(sof, name).__doc__ for name in sof.__all__)


def test_flags_reach_the_design(capsys):
    flags = ["--objective", "abscissa", "--structure", "0; *", "--gain-bound", "3", "--damping", "0.01", "--json"]
    assert main(["design", "he1", *flags]) == 0
    K = json.loads(capsys.readouterr().out)["K"]
    assert K[0] == [0]
    assert 0 < K[1][0] <= 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["HE11"], "Did you mean HE1"),
        (["HE1", "--structure", "a b"], "--structure must be rows"),
        (["HE1", "--decay", "-1"], "decay must be"),
        (["HE1", "--plot", "missing/poles.png"], "folder that exists"),
    ],
)
def test_bad_input_exits_with_2(capsys, arguments, message):
    assert main(["design", *arguments]) == 2
    assert message in capsys.readouterr().err


def test_not_found_exits_with_1(capsys):
    assert main(["design", "HE1", "--objective", "lq", "--order", "1", "--decay", "50", "--starts", "1"]) == 1
    assert "not_found" in capsys.readouterr().out


def test_a_users_compleib_folder(tmp_path, monkeypatch):
    (tmp_path / "large").mkdir()
    np.savez(tmp_path / "ZZ2.npz", A=[[1]], B=[[2]], C=np.array([[3]], dtype=np.uint8))
    scipy.io.savemat(tmp_path / "large" / "ZZ10.mat", {key: scipy.sparse.eye(3) for key in "ABC"})
    monkeypatch.setenv("SOFDESIGN_COMPLEIB", str(tmp_path))
    assert sof.compleib.names() == ["HE1", "ZZ2", "ZZ10"]
    assert sof.compleib.load("zz2").C.dtype == float
    assert scipy.sparse.issparse(sof.compleib.load("ZZ10").A)


def test_the_shipped_plant_says_that_it_has_no_channel_and_where_to_get_one(capsys, monkeypatch):
    monkeypatch.delenv("SOFDESIGN_COMPLEIB", raising=False)
    assert main(["design", "HE1", "--objective", "hinf"]) == 2
    error = capsys.readouterr().err
    assert "the HE1 that comes with sofdesign has none" in error and "sofdesign models import PATH" in error
