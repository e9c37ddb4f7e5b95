import contextlib
import json
import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st
from scripts import DISCRETE, PLANT, REFUSED, SCRIPTS, STAND_INS

import sofdesign as sof
from sofdesign.cli import main
from sofdesign.files.matlab.script import read_matlab

A, B, C = np.array([[0.0, 1], [-2, -3]]), [[0.0], [1]], [[1.0, 0]]
STEPPED = [
    "for k = 1:9\n  x(:, k+1) = A*x(:, k) + B*u(k);\nend",
    "while 1, next = B*u + A*x; x = next; end",
    "for k = 1:9, rules = [rules, x{k+1} == A*x{k} + B*u{k}]; end",
    "G = ss(A, B, C, D, 1/rate());",
]
HINTED = ["for k = 1:9, x = (A - B*K)*x; end", "loop = ss(A - B*K, B, C, D, 0.5);", "K = dlqr([A B; 0 0 1], B, Q, R);"]


@pytest.fixture(scope="module")
def octave(tmp_path_factory):
    """What Octave leaves in A, B and C after each script."""
    if not shutil.which("octave-cli"):
        pytest.skip("Octave is not installed")
    folder = tmp_path_factory.mktemp("octave")
    for name, body in STAND_INS.items():
        (folder / f"{name}.m").write_text(f"function varargout = {name}(varargin)\n{body}\nend\n")
    for i, text in enumerate(SCRIPTS.values()):
        (folder / f"script{i}.m").write_text(text + "\n")
    calls = "".join(f"clear; script{i}; save -v7 {i}.mat A B C\n" for i in range(len(SCRIPTS)))
    (folder / "every.m").write_text(calls)
    subprocess.run(
        ["octave-cli", "--norc", "--quiet", "--no-history", "every.m"], cwd=folder, capture_output=True, check=True
    )
    return {name: scipy.io.loadmat(folder / f"{i}.mat") for i, name in enumerate(SCRIPTS)}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SCRIPTS)
def test_a_whole_script_is_read_as_octave_runs_it_or_is_refused(name, load, octave):
    if name in REFUSED:
        with pytest.raises(ValueError, match=r"line \d+: .*the plant's A depends on that.*save plant.mat"):
            load(SCRIPTS[name])
        return
    plant = load(SCRIPTS[name])
    for key in "ABC":
        assert getattr(plant, key) == pytest.approx(octave[name][key], rel=1e-12, abs=1e-14)
    assert (plant.dt, plant.nw, plant.nz) == (DISCRETE.get(name, 0), 0, 0)


@pytest.mark.parametrize(
    "rest",
    [
        *("load data.mat", "eval('A = 1')", "my_parameters", "run('other.m')", "syms A", "global B", "x = evalc('q');"),
        *(
            "if x, A(1) = 2; end",
            "for A = 1:2, end",
            "[A, B] = d2c(A, B, 1);",
            "A{1} = 2;",
            "x = A = 2;",
            "A++;",
            "++A",
        ),
        *("if x, return, end, B = 2*B;", "if x, clear A, end", "clear -regexp ^A", "D = foo(B);", "A(A > 0) = 1;"),
        *("A = inv(A);\nfunction y = inv(x)\ny = x;\nend", "A = inv(zeros(2));", "A(1e9, 1e9) = 1;", "A = 0:1e-12:1;"),
        *("A = kron(ones(3000), ones(3000));", "A = repmat(A, 1e6);", "if x A = 1; end", "try, load x, end"),
    ],
)
def test_whatever_might_change_the_plant_is_refused_with_its_line(load, rest):
    with pytest.raises(ValueError, match="line 5: "):
        load(PLANT + rest)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "load data.mat\nsetup\n" + PLANT,
        PLANT + "S = load('x.mat'); huge = zeros(1e6); !ls (\n[V, D] = eig(A);",
        PLANT + "x = f(A);\nfunction A = f(B)\n  if B, A = 1; return, end\n  load x\nend",
        "function [A, B, C] = model()\n" + PLANT + "end\nfunction other\nA = 1;\nend",
        PLANT + "pkg load control\nsisotool",
        *(PLANT + f"C = {other};" for other in ("[B A*B]", "[B, A*B]", "ctrb(A, B)", "pid(1, 2)", "tf(1, [1 0])")),
        PLANT + "s = tf('s'); C = 2 + 1/s;",
        PLANT + "D = [0 0; 0 0];",
        PLANT + "E = [1; 1];",
        PLANT + "A1 = 2*A; B1 = 2*B;",
        PLANT + "a1 = A'; b1 = C'; c1 = B'; a2 = -A; b2 = -B; c2 = -C;",
        PLANT + "Gd = c2d(ss(A, B, C, D), 0.1); [a, b1, c1, d] = ssdata(Gd);",
        PLANT + "[F, H, C, D] = ssdata(c2d(ss(A, B, C, D), 0.1));",
        PLANT + "[A, B] = c2d(A, B, 0.1);" + PLANT,
        "G = ss([0 1; -2 -3], [0; 1], [1 0], 0); Gd = c2d(G, 0.1); Gd.InputName = 'u';",
        "G = ss([0 1; -2 -3], [0; 1], [1 0], 0); G.InputDelay = 0; n = G.Name; y = step(G);",
        "P.A = [0 1; -2 -3]; P.B = [0; 1]; P.C = [1 0]; P.Ts = 0.1; Pd = c2d(ss(P.A, P.B, P.C, 0), P.Ts)",
        "function model\n" + PLANT + "function other\nA = 1;",
        "G = ss([0 1; -2 -3], [0; 1], [1 0], 0); G.InputName = {'u'}; T = feedback(G, 1); Ts = 1;",
        "G = ss([0 1; -2 -1], [0; 1], [1 0], 0); G.a(2, 2) = -3; [A, B, C, D] = ssdata(G);",
        "Ag = [0 1; -2 -3]; p = struct('A', Ag, 'B', [0; 1], 'C', [1 0]);",
        "A = zeros(2);\n" + "A(1, 2) = 1; A(2, :) = [-2 -3];\n" * 2000 + "B = [0; 1]; C = [1 0];",
    ],
    ids=lambda text: text[:40],
)
def test_what_cannot_change_it_is_passed_over(load, text):
    plant = load(text)
    assert (plant.A.tolist(), plant.B.tolist(), plant.C.tolist(), plant.D.item(), plant.dt) == (A.tolist(), B, C, 0, 0)


def test_a_transfer_function_keeps_its_exact_coefficients(load):
    plant = load("num = 1; den = conv([3 1], [1 2 1]); G = tf(num, den); step(G)")
    assert sof.stabilizing_intervals(plant) == [(pytest.approx(-32 / 3), 1.0)]
    assert load("G = tf(1, [1 -0.5], 0.1);").dt == 0.1
    for delayed in ("G = tf(1, [1 1], 'InputDelay', 2);", "G = tf(1, [1 1]);\nG.ioDelay = 2;"):
        with pytest.raises(ValueError, match="--delay"):
            load(delayed)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rest", "dt"),
    [
        ("Ts = 0.1; sys = ss(A, B, C, D, Ts);", 0.1),
        ("step(ss(A, B, C, D, 0.2))", 0.2),
        ("Ts = 0.1; K = dlqr(A, B, Q, R);", 0.1),
        ("Ts = 0.1; sysd = c2d(ss(A, B, C, 0), Ts);", 0),
        ("Ts = 0.1; Ad = expm(A*Ts);", 0),
        ("dt = 0.1; Ad = eye(2) + dt*A;", 0),
        ("G = ss(A, [B B], C, 0, 0.3);", 0.3),
        ("if ready, G = ss(A, B, C, D, 'Ts', 0.3); end", 0.3),
        ("G = ss(A, B, C, D, 0.3); [A, B, C, D] = ssdata(G);", 0.3),
        ("P.A = 0*A; P.B = B; P.C = C; lqr(P.A, B, Q, R); P.A = A; P.Ts = 0.3; clear A B C D", 0.3),
        ("dt = 0.1; [t, x] = ode45(@(t, x) A*x + B, 0:dt:1, [0; 0]);", 0),
        ("dt = 0.1; rate = @(t, x) (A - B*K)*x; ode23(rate, 0:dt:1, [1; 0])", 0),
        ("dt = 0.1; y = lsim(A, B, C, D, u, 0:dt:1);", 0),
        ("Ts = 2; K = place(A, B, [-4 -5]/Ts); step(ss(A - B*K, B, C, D))", 0),
        ("dt = 0.1; F = A - B*K; initial(ss(F, B, C, D), [1; 0], 0:dt:1)", 0),
        ("Ts = 0.1; K = dlqr(A, B, Q, R); step(A, B, C, D)", 0.1),
        ("E = eye(2) * 2; Ts = 0; sys = ss(A, B, C, D);", 0),
    ],
)
def test_the_sample_time_comes_from_its_use(load, rest, dt):
    plant = load(PLANT + rest)
    assert (plant.dt, plant.A.tolist()) == (dt, A.tolist())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("rest", "names"),
    [
        ("[A, B] = c2d(A, B, 0.25);", None),
        ("Ts = 7; h = 0.25; G = c2d(ss(A, B, C, D), h, 'zoh'); A = G.A; B = G.b; dlqr(A, B, Q, R)", None),
        ("G = ss(A, B, C, D); clear D; [A, B, C] = ssdata(c2d(G, 0.25));", None),
        ("G = c2d(ss(A, B, C, D), 0.25);", "G"),
    ],
)
def test_c2d_may_give_the_plant(load, rest, names):
    plant = load(PLANT + "D = 3;" + rest, names=names)
    *expected, dt = scipy.signal.cont2discrete((A, np.array(B), np.array(C), np.array([[3]])), 0.25)
    for key, matrix in zip("ABCD", expected, strict=True):
        assert getattr(plant, key) == pytest.approx(matrix)
    assert plant.dt == dt


@pytest.mark.parametrize(
    ("content", "words", "options"),
    [
        (PLANT + "Ts = 0.1;", "taken to be in discrete time.*dt=0", {"dt": 0}),
        (PLANT + "Ts = 0.1; ode45(@rig, 0:Ts:1, A*x);", "taken to be in discrete time.*dt=0", {"dt": 0}),
        ("h = 1; F = [0 1; 9 0]; A = eye(2) + h*F; B = [0; h]; C = [1 0];", "as line 1 suggests", {"dt": 1}),
        (PLANT + "K = dlqr(A, B, Q, R);", "taken to be in discrete time", {"dt": 0.5}),
        *((PLANT + rest, "taken to be in discrete time, as line", {"dt": 0.5}) for rest in STEPPED),
        *((PLANT + rest, "continuous time; if it is sampled, as line", {"dt": 0.5}) for rest in HINTED),
        (PLANT + "lqr(A, B, Q, R);" + STEPPED[0], "but line 6 uses it in discrete time", {"dt": 0}),
        ("h = 1; A = [1 h; 0 1]; B = [0; h]; C = [1 0];", "its eigenvalues suggest", {"dt": 1}),
        (
            PLANT + "G = ss(A, B, C, D);\nC = [3 4];",
            "G of line 5 was taken as the plant, and not C of line 6",
            {"names": "G"},
        ),
        (PLANT + "D = 0.2; area = pi*D^2/4;", "D of line 5 was taken as the feedthrough", {"names": "A, B, C"}),
        (PLANT + "E = 2 * eye(2);", "taken as a descriptor", {"descriptor": False}),
        ({"A": A, "B": B, "C": C, "Ts": 0.1}, "taken to be in discrete time", {"dt": 0.1}),
        ({"A": A, "B": B, "C": C, "E": 2 * np.eye(2)}, "taken as a descriptor", {"descriptor": True}),
    ],
)
def test_doubt_gets_a_warning_until_an_option_settles_it(load, content, words, options):
    with pytest.warns(UserWarning, match=words):
        load(content)
    with warnings.catch_warnings(action="error"):
        plant = load(content, **options)
    assert (plant.dt, plant.A[0, 1]) == (options.get("dt", 0), 0.5 if options.get("descriptor") else 1)


@pytest.mark.parametrize(
    ("content", "words", "options"),
    [
        ({"A": A, "B": B, "C": C, "E": np.diag([-1.0, -2])}, "E holds A's eigenvalues", {"descriptor": False}),
        ({"A": A, "B": B, "C": C, "Ts": 0.1, "Ad": scipy.linalg.expm(A / 10)}, "Ad is A sampled at 0.1", {"dt": 0}),
        ({"A": A, "B": np.eye(2), "C": np.eye(2), "D": np.diag([-2.0, -1])}, "D holds the eig", {"names": "A,B,C"}),
        (PLANT + "lqr(A, B, Q, R); dlqr(A, B, Q, R);", "line 5 uses A in continuous time", {"dt": 0}),
        ({"Ag": A, "Bg": B, "Cg": C}, "give names=", {"names": "Ag, Bg, Cg"}),
        ("Ag = [0 1; -2 -3]; Bg = [0; 1]; Cg = [1 0];", "give names=", {"names": {"A": "Ag", "B": "Bg", "C": "Cg"}}),
        ("G1 = ss([0 1; -2 -3], [0; 1], [1 0], 0);\nG2 = tf(1, [1 1]);", "G1 of line 1, G2 of line 2", {"names": "G1"}),
    ],
)
def test_a_contradiction_is_refused_and_an_option_settles_it(load, content, words, options):
    with pytest.raises(ValueError, match=words):
        load(content)
    plant = load(content, **options)
    assert (plant.A.tolist(), plant.dt, plant.D.any()) == (A.tolist(), 0, False)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (PLANT + "G = ss(A, B, C, D);\nG.InputDelay = 2;", "line 6 has a delay"),
        (PLANT + "G = ss(A, B, C, D);\nset(G, 'OutputDelay', 2);", "line 6 has a delay"),
        (PLANT + "G = ss(A, B, C, D, 'InputDelay', 2);", "line 5 has a delay"),
        (PLANT + "s = tf('s');\nG = ss(A, B, C, D)*exp(-2*s);", "line 6 has a delay"),
        (PLANT + "M = expm([-A B; 0 0 0]/2);\nA = M(1:2, 1:2); B = M(1:2, 3);", "if it is sampled, as line 6"),
        (PLANT + "[F, H] = c2d(A, B, 1);\nA = [F H; 0 0 1]; B = [H; 1]; C = [C 0];", "in discrete time, as line 6"),
        ("A = eye(2); B = [0; 1];\nW = tf(1, [1 1]);", "W of line 2 was taken as the plant, and not A of line 1"),
    ],
)
def test_what_may_belong_to_the_plant_and_is_not_read_gets_a_warning(load, text, words):
    with pytest.warns(UserWarning, match=words):
        load(text)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("A = eye(2); B = [0; 1];\nC = [B A*B];", "line 2 makes C the controllability matrix"),
        (PLANT + "for k = 1:3, E(k) = k; end", "If E is no part of the plant, give names="),
        ("s = tf('s');\nG = exp(-s)/(s + 1);", "line 2: a delay is not read"),
        ("s = tf('s'); G1 = 1/(s + 1); G2 = 1/s;", "several plants"),
        ("s = tf('s');\nG = 1/(s + 1)^1e9;", "line 2: "),
        ("s = tf('s');\nG = tf(1, [1 1], 0.1)/s;", "line 2: "),
        (PLANT + "[A, H] = c2d(A, B, 1);", "line 5 takes only one of A and B from c2d"),
        (PLANT + "[F, B] = c2d(A, B, 1);", "line 5 takes only one of A and B from c2d"),
        (PLANT + "[A, B] = c2d(A, B, 1); lqr(A, B, Q, R)", "line 5 uses A in continuous time"),
        (PLANT + "[A, B] = ssdata(c2d(ss(A, B, C, D), 1, 'tustin'));", "line 5: .*zero-order hold"),
        (PLANT + "[A, B] = ssdata(c2d(ss(A, B, C, D, 1), 1));", "line 5: c2d needs a system in continuous time"),
        ("G = ss(1, 1, 1, 0, 'Ts', tf('s'));", "line 1: a sample time must be a number"),
        ("G = zpk([], zeros(1, 2000), 1);", "limit of 500 poles"),
    ],
)
def test_a_refusal_gives_its_cause(load, text, words):
    with pytest.raises(ValueError, match=words):
        load(text)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "s = tf('s'); top = 2*s + 6; G = top/(s^2 + 3*s + 2); C = pid(1, 1); T = feedback(C*G, 1);",
        "s = tf('s'); G = 4*(s + 1)^-1 - 2/(s + 2);",
        "G = zpk(-3, [-1 -2], 2);",
        "G = tf(2, [1 1]); G = G*tf([1 3], [1 2]);",
        "G = tf([2 6], [1 3 2]); [top, bottom] = tfdata(G, 'v'); [A, B, C, D] = tf2ss(top, bottom);",
        "G = ss(2*[-3 -2; 1 0], [2; 0], [2 6], 0, 'E', 2*eye(2)); A = G.A; B = G.B; C = G.C;",
    ],
)
def test_a_system_may_be_written_in_several_ways(load, text):
    plant = load(text)
    for s in (0, 1j, 5):
        assert (plant.C @ np.linalg.solve(s * np.eye(2) - plant.A, plant.B)).item() == pytest.approx(
            2 * (s + 3) / (s + 1) / (s + 2)
        )


def test_the_command_line_says_what_it_read_and_assumed(tmp_path, capsys):
    (path := tmp_path / "plant.m").write_text(PLANT + "Ts = 0.1; E = 2 * eye(2);")
    main(["design", str(path)])
    out, err = capsys.readouterr()
    assert "2 states, 1 control, 1 measurement; discrete time, dt 0.1; descriptor matrix E applied" in " ".join(
        out.split()
    )
    assert err.count("sofdesign: warning: ") == 2
    assert main(["design", str(path), "--dt", "0", "--descriptor", "no", "--names", "A,B,C", "--json"]) == 0
    out, err = capsys.readouterr()
    assert (json.loads(out)["abscissa"] < 0, err) == (True, "")


WORDS = [
    *"[](){}',;:+-*/\\^ \n02k=~A",
    "end",
    "if ",
    "for ",
    "inv(",
    "kron(",
    "repmat(",
    "ss(",
    "tf(",
    "reshape(",
    "diag(",
    "poly(",
    "zpk(",
    "c2d(",
    "tf('s')",
]


@settings(max_examples=600)
@given(
    st.lists(
        st.sampled_from([*WORDS, "k(", "[]", "1e999", "'Ts'", "return", "function ", "clear ", ".a", "size("]),
        max_size=25,
    )
)
def test_any_script_is_read_or_gets_our_error(words):
    for text in (
        "k = tf('s'); G = ",
        "k = [1 2; 3 4]; B = 1; C = 1; A = ",
        "k = [1 2]; A = k; B = 1; C = 1; A(",
        "A = 1; B = 1; C = 1; ",
    ):
        try:
            assert read_matlab(text + "".join(words)).variables is not None
        except ValueError as error:
            assert str(error).startswith(("line ", "it holds several"))


WELL_FORMED = [
    "s = tf('s'); G = (2*s + 6)/(s^2 + 3*s + 2)*zpk(-3, [-1 -2], 2) - tf(1, [1 2]);",
    "G = tf(poly(-3), [1 3 2]); [n, d] = tfdata(G, 'v'); [A, B, C, D] = tf2ss(n, d);",
    "G = ss(-1, 2, 3, 4); G.B = 5; [A, B, C, D] = ssdata(c2d(G, 1, 'zoh')); [A, B] = c2d(A, B, 2);",
    PLANT + "s = tf('s'); G = dss(A, B, C, D, eye(2), 'Ts', 1); G.InputDelay = 2; set(G, 'Ts', 2); exp(-2*s)",
    PLANT + "f = @(t, x) A*x; ode45(f, 0:1); ss(A - B*K, B, C, D); for k = 1:3, x = A*x + B*u; end",
]
ODD = [
    "",
    "[]",
    "0",
    "-1",
    "1e999",
    "s",
    "G",
    "A",
    "'v'",
    "[1 2; 3 4]",
    "tf('s')",
    "zeros(0, 3)",
    "{}",
    "struct('A', 1)",
]


@pytest.mark.parametrize("text", WELL_FORMED, ids=range(len(WELL_FORMED)))
def test_a_script_with_one_odd_value_is_read_or_gets_our_error(text):
    for word in re.finditer(r"'\w*'|[\w.]+", text):
        for odd in ODD:
            with contextlib.suppress(ValueError):
                read_matlab(text[: word.start()] + odd + text[word.end() :])


def test_a_system_that_is_not_followed_gets_a_warning(tmp_path):
    (tmp_path / "plant.m").write_text("A = [0 1; -2 -3]; B = [0; 1]; C = [1 0]; D = 0;\nG = uss(A, 2*B, C, D);")
    with pytest.warns(UserWarning, match="line 2 gives uss other matrices than A, B, C"):
        sof.load_plant(tmp_path / "plant.m")
