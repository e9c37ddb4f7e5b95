"""Round trips through every plant format, the rules they share, their limits, and damaged bytes."""

import contextlib
import json
import struct
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import sofdesign as sof
from sofdesign.cli import main
from sofdesign.plant.plant import dense
from sofdesign.plant.records import plant_record

PLANT = {"A": np.array([[0, 1], [-2, -3.5]]), "B": np.array([[0], [1.5]]), "C": np.array([[1.0, 0]])}


def rows(matrix, between, end="\n", mark="."):
    return end.join(between.join(repr(float(x)).replace(".", mark) for x in row) for row in matrix)


def save_hdf5(path, variables, edit=lambda file: None):
    h5py = pytest.importorskip("h5py")

    def put(group, name, value):
        if isinstance(value, dict):
            group.create_group(name).attrs["MATLAB_class"] = np.bytes_("struct")
            for field, item in value.items():
                put(group[name], field, item)
            return
        if scipy.sparse.issparse(value):
            group.create_group(name).update({"data": value.data, "ir": value.indices, "jc": value.indptr})
            group[name].attrs["MATLAB_sparse"] = value.shape[0]
        else:
            group[name] = value.T
        group[name].attrs["MATLAB_class"] = np.bytes_("double")

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
        edit(file)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_folder(path, matrices, between=",", mark="."):
    path.mkdir()
    for key, matrix in matrices.items():
        (path / f"{key}.csv").write_text(f"sep={between}\n" + rows(matrix, between, mark=mark))


def octave_block(key, m):
    return f"# name: {key}\n# type: matrix\n# rows: {len(m)}\n# columns: {m.shape[1]}\n{rows(m, ' ')}\n"


def sparse(matrices):
    return {key: scipy.sparse.csc_array(matrix) for key, matrix in matrices.items()}


WRITERS = {
    "v4.mat": lambda path, m: scipy.io.savemat(path, m, format="4"),
    "v6.mat": lambda path, m: scipy.io.savemat(path, m | {"note": "text", "t": np.arange(9)}),
    "struct.mat": lambda path, m: scipy.io.savemat(path, {"sys": sparse(m)}),
    "v7.MAT": lambda path, m: scipy.io.savemat(path, m, do_compression=True),
    "v73.mat": save_hdf5,
    "v73struct.mat": lambda path, m: save_hdf5(path, {"sys": sparse(m)}),
    "plant.npz": lambda path, m: np.savez_compressed(path, **{key: np.asfortranarray(m[key]) for key in m}),
    "plant.json": lambda path, m: path.write_text(json.dumps({key: m[key].tolist() for key in m})),
    "sparse.json": lambda path, m: path.write_text(json.dumps(plant_record(sof.Plant(**sparse(m))))),
    "plant.m": lambda path, m: path.write_text("".join(f"{key} = [{rows(m[key], ' ', '; ')}];\n" for key in m)),
    "octave.txt": lambda path, m: path.write_text("".join(octave_block(key, m[key]) for key in m)),
    "commas": save_folder,
    "semicolons": lambda path, m: save_folder(path, m, ";", ","),
}


@st.composite
def plants(draw):
    x, u, y = (draw(st.integers(1, 3)) for _ in "xuy")
    shapes = {"A": (x, x), "B": (x, u), "C": (y, x), "D": (y, u)}
    numbers = st.floats(allow_nan=False, allow_infinity=False)
    return {key: draw(arrays(float, shape, elements=numbers)) for key, shape in shapes.items()}


@pytest.mark.parametrize("name", WRITERS)
@given(matrices=plants())
def test_round_trips_are_exact(tmp_path_factory, name, matrices):
    WRITERS[name](path := tmp_path_factory.mktemp("trip") / name, matrices)
    plant = sof.load_plant(path)
    assert plant.name == path.stem
    for key, matrix in matrices.items():
        assert np.array_equal(dense(getattr(plant, key)), matrix)


@pytest.mark.parametrize("name", [name for name in WRITERS if "73" not in name])  # h5py's parser is not ours
def test_damaged_bytes_give_only_our_error(tmp_path, name):
    WRITERS[name](path := tmp_path / name, PLANT)
    target = path / "A.csv" if path.is_dir() else path
    original = target.read_bytes()
    insertions = st.binary(max_size=4) | st.text("[](){}'\",;=-+*/^.%#\n 019eA", max_size=4).map(str.encode)

    @settings(max_examples=80)
    @given(st.integers(0, len(original)), insertions, st.sampled_from([None, 0, 1, len(original)]))
    def check(at, new, removed):
        target.write_bytes(original[:at] + new + original[at + (len(new) if removed is None else removed) :])
        try:
            sof.load_plant(path)
        except ValueError as error:
            assert str(error).startswith(f"{path} could not be read")

    check()


@pytest.fixture
def load(tmp_path):
    def load(**variables):
        scipy.io.savemat(tmp_path / "plant.mat", variables)
        return sof.load_plant(tmp_path / "plant.mat")

    return load


def test_aliases_case_flat_vectors_and_integers(load):
    plant = load(a=PLANT["A"], b2=[0, 1], c2=[[1], [0]], d22=np.uint8(200), TS=-1)
    assert plant.dt is True and plant.B.tolist() == [[0], [1]] and plant.C.tolist() == [[1, 0]] and -plant.D == -200


def test_descriptor_matrix_is_applied(load):
    E = np.array([[2, 1], [0, 1e-12]])
    plant = load(sys=PLANT | {"B1": np.eye(2)}, E=E)
    assert np.allclose(plant.A, np.linalg.solve(E, PLANT["A"])) and np.allclose(plant.B1, np.linalg.inv(E))
    plant = load(**sparse(PLANT), E=np.diag([2, 4]))
    assert scipy.sparse.issparse(plant.A) and plant.A.toarray().tolist() == [[0, 0.5], [-0.5, -0.875]]


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        (PLANT | {"E": np.ones((2, 2))}, "singular"),
        (PLANT | {"E": np.eye(3)}, "E has shape"),
        (sparse(PLANT) | {"E": [[1, 1], [0, 1]]}, "not diagonal"),
        (PLANT | {"B2": [[1], [1]]}, "B and B2 both give B"),
        (PLANT | {"dt": 1, "Ts": 2}, "both give dt"),
        (PLANT | {"d": 0.5}, "or a parameter"),
        (PLANT | {"D": 1j}, "complex"),
        (PLANT | {"D": "text"}, "not text"),
        ({"one": PLANT, "two": PLANT}, r"several plants \(one, two\)"),
        ({"A": 1, "B": 1}, "no matrix named C"),
        ({"sys": scipy.io.matlab.MatlabObject(np.zeros((1, 1), [("a", object)]), "ss")}, "ssdata"),
    ],
)
def test_refusals_name_the_cause(load, variables, cause):
    with pytest.raises(ValueError, match=cause):
        load(**variables)


def test_compressed_files_are_refused_by_their_stated_size(tmp_path):
    scipy.io.savemat(path := tmp_path / "huge.mat", {"A": np.eye(2)})
    data = path.read_bytes()
    packed = zlib.compress(struct.pack("=II", 14, 2**31) + data[136:])
    path.write_bytes(data[:128] + struct.pack("=II", 15, len(packed)) + packed)
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("A.npy", "w") as member:
        np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 2})
    for name in ("huge.mat", "huge.npz"):
        with pytest.raises(ValueError, match="limit"):
            sof.load_plant(tmp_path / name)


def test_pickles_and_links_are_refused(tmp_path, monkeypatch):
    np.savez(tmp_path / "plant.npz", **PLANT, D=np.array([None]))
    with pytest.raises(ValueError, match="pickled"):
        sof.load_plant(tmp_path / "plant.npz")
    link = pytest.importorskip("h5py").ExternalLink(str(tmp_path / "other.mat"), "A")
    save_hdf5(tmp_path / "plant.mat", PLANT, lambda file: file.update(D=link))
    with pytest.raises(ValueError, match="links are not followed"):
        sof.load_plant(tmp_path / "plant.mat")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ValueError, match=r"sofdesign\[hdf5\]"):
        sof.load_plant(tmp_path / "plant.mat")


def test_a_saved_design_gives_its_plant():
    path = Path(__file__).parents[1] / "samples" / "design-v1.json"
    assert plant_record(sof.load_plant(path)) | {"name": ""} == plant_record(sof.load_design(path).plants[0]) | {
        "name": ""
    }


def test_command_line_takes_files_and_names(tmp_path, capsys):
    with contextlib.chdir(tmp_path):
        save_folder(Path("rig"), PLANT)
        assert main(["verify", "rig", "--gain", "0"]) == 0
        for name, message in (("absent.mat", "no such file"), ("HE11", "Did you mean HE1")):
            assert main(["verify", name, "--gain", "0"]) == 2
            assert message in capsys.readouterr().err
