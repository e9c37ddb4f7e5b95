"""Text as people type it, Octave saves it, and spreadsheets export it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sofdesign as sof
from sofdesign.files.matlab.script import read_matlab

MINUS = "\N{MINUS SIGN}"
A, B, C = [[0, 1], [-2, -3.5]], [[0], [1.5]], [[1, 0]]
CLEAN = {"A.csv": "0,1\n-2,-3.5\n", "B.csv": "0\n1.5\n", "C.csv": "1,0\n"}


def is_expected(plant):
    return (plant.A.tolist(), plant.B.tolist(), plant.C.tolist()) == (A, B, C)


@pytest.fixture
def load(tmp_path):
    def load(text, name="plant.m", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return sof.load_plant(tmp_path / name)

    return load


@pytest.fixture
def load_folder(tmp_path):
    def load_folder(files):
        for name, text in files.items():
            (tmp_path / name).write_bytes(text.encode())
        return sof.load_plant(tmp_path)

    return load_folder


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2, 1-2, 1- 2]", [[-1, -1, -1]]),
        ("[1 ... more\n-2 % note\n\n 3, 4;]", [[1, -2], [3, 4]]),
        ("[1/4 -2^2 2^-1 2^3^2 1.e1 1d-3 (1 -2)]", [[0.25, -4, 0.5, 64, 10, 0.001, -1]]),
        ("[k (1) -k/2 sqrt(k)]'", [[4], [1], [-2], [2]]),
        ("[zeros(1,2); -2*eye(2)]", [[0, 0], [-2, 0], [0, -2]]),
        ("[[1 2]' diag([3 4])*[1; 1].^2]", [[1, 3], [2, 4]]),
        ("1\n%{\nA = 2\n%{\n%}\nA = 3\n%}", [[1]]),
    ],
)
def test_expressions_have_matlabs_meaning(text, value):
    assert (
        np.atleast_2d(read_matlab(f"clear all; clc\nk = 4; B = 1; C = 1;\nA = {text}").variables["A"]).tolist() == value
    )


@pytest.mark.parametrize(
    "line",
    [
        *("A(0,2) = 5", "A = inv(0 * A)", "A = 2i", "A = [1 2; 3]", "A = 1/0", "A = [1.2.3]", "A = A^0.5", "A += 1"),
        *("A = [1 2", "if 0", "A = unknown", "A = eye(1e5)", "A = " + "(" * 500, "%{"),
    ],
)
def test_anything_else_is_an_error_with_its_line(load, line):
    with pytest.raises(ValueError, match=r"plant\.m could not be read: line 2: "):
        load(f"A = eye(2); B = A; C = A;\n{line}\n")


@settings(max_examples=300)
@given(st.lists(st.sampled_from([*"[]()',;+-*/^ \n02k=", "eye(", "diag(", "size(", "[]", ".*", "...", "1e999"])))
def test_token_soup_gives_only_our_error(tokens):
    try:
        read_matlab("k = [1 2]; B = 1; C = 1; A = " + "".join(tokens))
    except ValueError as error:
        assert str(error).startswith("line ")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(load, encoding):
    minus = "\N{EN DASH}" if encoding == "cp1252" else MINUS
    script = f"% Dämpfer\r\nd = 3.5; A = [0 1\r\n{minus}2 -d]; B = [0 1.5]; C = [1 0];\r\nsys = ss(A,B,C,0,0.1)"
    plant = load(script, encoding=encoding)
    assert is_expected(plant) and plant.dt == 0.1 and not plant.D.any()
    assert is_expected(load(f'{{"a": {A}, "B2": [0, 1.5], "C": {C}, "by": "Jürgen"}}', "p.JSON", encoding))


@pytest.mark.parametrize(
    ("text", "cause"),
    [('{"A": 1, "A": 2}', "twice"), ("[" * 10**5, "nests deeper"), ('{"A": [[1, true]]}', "true"), ("{\n,", "line 2")],
    ids=["twice", "deep", "boolean", "syntax"],
)
def test_bad_json(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text, "plant.json")


def test_octaves_types(load):
    text = """name: notes|type: cell|rows: 1|columns: 1|name: <cell-element>|type: scalar~7
name: sys|type: scalar struct|ndims: 2~ 1 1|length: 4
name: A|type: int8 matrix|ndims: 2~ 2 2~0~-4~2~-7
name: E|type: diagonal matrix|rows: 2|columns: 2~2~2
name: B|type: double_range|base, limit, increment~0 3 3
name: C|type: sparse matrix|nnz: 1|rows: 1|columns: 2~1 1 1
name: Ts|type: scalar~0.5"""
    plant = load("# " + text.replace("\n", "|").replace("|", "\n# ").replace("~", "\n"), "plant.mat")
    assert (plant.A.tolist(), plant.B.tolist(), plant.C.toarray().tolist(), plant.dt) == (A, B, C, 0.5)


@pytest.mark.parametrize(
    "files",
    [
        CLEAN,
        CLEAN | {"A.csv": "x1,x2,note\n-,m/s\n0,1,checked\n(2),3.5-,fine"},
        {"a.CSV": f"\ufeffRig 2, matrix A;\r\n\r\nx1;x2\r\n0;1\r\n{MINUS}2;-3,5\r\n;\r\n", "b.csv": "u\n0\n1,5"}
        | {"c.csv": "1;0"},
        CLEAN | {"A.csv": ",x1,x2\nx1,0,1\nx2,-2,-3.5", "B.csv": '"0"\n"1,5"', "C.csv": "1\t0"},
        {"A.csv": ",0,1\n0,0,1\n1,-2,-3.5", "B.csv": ",0\n0,0\n1,1.5", "C.csv": ",x1,x2\n0,1,0"},
        {"A.csv": "0,1\n0,1\n-2,-3.5", "B.csv": "0\n0\n1.5", "C.csv": "0,1\n1,0"},
    ],
)
def test_spreadsheets(load_folder, files):
    assert is_expected(load_folder(files))


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"C.csv": "1,\n0,1"}, r"C\.csv: line 1: a cell is empty"),
        ({"C.csv": "#REF!,#REF!\n0,1"}, "line 1: '#REF!' is not"),
        ({"C.csv": "NaN,NaN\n0,1"}, "line 1"),
        ({"C.csv": "1.234;0"}, "decimals or thousands"),
        ({"C.csv": "x2,x1\n0,1"}, "in one order"),
        ({"C.csv": '"1,234",0'}, "decimals or thousands"),
        ({"A.csv": "1", "B.csv": "0,5", "C.csv": "1"}, "two columns or one number"),
        ({"E.xlsx": ""}, "E.xlsx is not a CSV file"),
    ],
)
def test_doubtful_spreadsheets(load_folder, files, cause):
    with pytest.raises(ValueError, match=cause):
        load_folder(CLEAN | files)
