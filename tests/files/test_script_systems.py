"""A script's plant is the system that it builds. The right responses are written by hand, as functions of s."""

import contextlib
import re
import warnings

import numpy as np
import pytest
import scipy.io

from sofdesign.files.matlab.script import read_matlab

MATRICES = "A = [0 1; -2 -3]; B = [0; 1]; C = [1 0]; D = 0;\n"
SYSTEM = MATRICES + "sys = ss(A, B, C, D);\n"
LAG = "G = tf(1, [1 1]);\n"
TWO = "A = [0 1; -2 -3]; B = [0 1; 1 0]; C = eye(2); D = zeros(2);\n"
CHANNEL = "A = [0 1; -2 -3]; B1 = [1; 0]; B2 = [0; 1]; C1 = [0 1]; C2 = [1 0];\n"
WHOLE = CHANNEL + "D11 = 0; D12 = 2; D21 = 3; D22 = 0;\n"


def g(s):
    return 1 / (s + 1) / (s + 2)


def lag(s):
    return 1 / (s + 1)


def held(z):
    return (1 - np.exp(-0.1)) / (z - np.exp(-0.1))


def check(plant, response, dt=0):
    assert (plant.dt, plant.dt is True) == (dt, dt is True)
    for s in (0.3, 2 + 1j):
        found = plant.D + plant.C @ np.linalg.solve(s * np.eye(plant.nx) - plant.A, plant.B)
        assert found == pytest.approx(np.atleast_2d(response(s)))


def last_line(value):
    return value.strip().rpartition("\n")[2][:60] if isinstance(value, str) else ""


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "response"),
    [
        (MATRICES + "sys = ss(A, B, -C, D);", lambda s: -g(s)),
        (MATRICES + "sys = -ss(A, B, C, D)/4;", lambda s: -g(s) / 4),
        (MATRICES + "motor = 5*ss(A, B, C, D); step(motor)", lambda s: 5 * g(s)),
        (MATRICES + "sys = ss(A, B, C, 2);", lambda s: g(s) + 2),
        (MATRICES + "sys = ss(A, B, eye(2), 0);", lambda s: [[g(s)], [s * g(s)]]),
        (MATRICES + "F = [1; 0]; sys = ss(A, [B F], C, []);", lambda s: [g(s), (s + 3) * g(s)]),
        (MATRICES + "K = ss(A, 2*B, C, D);", lambda s: 2 * g(s)),
        (MATRICES + "K = [3 4]; L = ss(A, B, K, 0); F = lqr(A, B, eye(2), 1); margin(ss(A, B, F, 0))", g),
        (MATRICES + "return\nstep(ss(A, B, -C, D))", g),
        (SYSTEM + "sys = ss2ss(sys, [1 1; 0 2]); sys.C = [0 1];", lambda s: 2 * s * g(s)),
        (MATRICES + "model.sys = 2*ss(A, B, C, D); model.note = 'x';", lambda s: 2 * g(s)),
        (MATRICES + "G = minreal(tf(ss(A, B, C, D)));", g),
        (MATRICES + "[n, d] = ss2tf(A, B, C, D); G = tf(n, d);", g),
        (MATRICES + "[z, p, k] = ss2zp(A, B, C, D); G = zpk(z, p, k);", g),
        (MATRICES + "K = [1 2]; sys = ss(A - B*K, B, C, D); step(sys)", g),
        (MATRICES + "K = place(A, B, [-4 -5]); Ac = A - B*K; sys_lqr = ss(Ac, B, C, D); N = 1/dcgain(sys_lqr);", g),
        (MATRICES + "L = [1; 2]; observer = ss(A - L*C, [B L], eye(2), 0);", g),
        (MATRICES + "if rank(ctrb(A, B)) == 2\n  sys = ss(A, B, C, D);\nend", g),
        (MATRICES + "for h = [1 2]\n  Gd = c2d(ss(A, B, C, D), h);\nend", g),
        (MATRICES + "K = lqr(ss(A, B, [], []), eye(2), 1);", g),
        (MATRICES + "Gc = tf([1 1], [1 0]); T = feedback(Gc*ss(A, B, C, D), 1);", g),
        (SYSTEM + "sys = 5*sys;", lambda s: 5 * g(s)),
        (SYSTEM + "sys = sys*tf(3, [0.1 1]);", lambda s: 3 * g(s) / (0.1 * s + 1)),
        (SYSTEM + "s = tf('s'); sys = sys/s + 1;", lambda s: g(s) / s + 1),
        (SYSTEM + "sys = parallel(sys, tf(1, [1 5])) - sys*2;", lambda s: 1 / (s + 5) - g(s)),
        (SYSTEM + "sys = [1; 2]*sys;", lambda s: [[g(s)], [2 * g(s)]]),
        (SYSTEM + "sys.A = [0 1; -1 -2];", lambda s: lag(s) ** 2),
        (SYSTEM + "sys.b(2) = 4; sys.D = 1;", lambda s: 4 * g(s) + 1),
        (SYSTEM + "set(sys, 'c', [0 1], 'InputName', {'force'});", lambda s: s * g(s)),
        (SYSTEM + "sys.InputName{1} = 'u'; sys.StateName = names; sys.InputGroup.all = 1; sys.y = \"y\";", g),
        (SYSTEM + "sys.TimeUnit = 'seconds'; sys = ss(sys.A, sys.B, -sys.C, sys.D);", lambda s: -g(s)),
        (SYSTEM + "G = tf(sys); Gd = c2d(G, 0.1, 'tustin'); Gd.u = 'u'; [y, t] = step(G); P = pole(sys);", g),
        (SYSTEM + "K = lqr(A, B, eye(2), 1); sys = ss(A - B*K, B, C, D); step(sys)", g),
        (SYSTEM + "C = pid(1, 2); L = C*sys; T = feedback(L, 1); S = 1 - T; margin(L)", g),
        (SYSTEM + "D = tf([1 1], [1 9]); closed = feedback(D*sys, 1);", g),
        (SYSTEM + "for k = 1:3\n  T = feedback(k*sys, 1); step(T)\nend", g),
        (SYSTEM + "C1 = [0 1]; C2 = [1 1]; c2 = [1 0.5 0]; E = 2*eye(2);", g),
        (SYSTEM + "plant = series(tf(1, [1 5]), sys);", lambda s: g(s) / (s + 5)),
        (SYSTEM + "clear all\nA = -1; B = 1; C = 1;", lag),
        (TWO + "sys = ss(A, B(:, 1), C(1, :), 0);", g),
        (TWO + "sys = 1 - ss(A, B(:, 1), C, 0);", lambda s: [[1 - g(s)], [1 - s * g(s)]]),
        (TWO + "sys = ss(A, B, C, D); sys = sys(end, 1);", lambda s: s * g(s)),
        (TWO + "sys = ss(A, B, C, D); sys = 2*sys(:, [true false]);", lambda s: [[2 * g(s)], [2 * s * g(s)]]),
        (TWO + "sys = ss(A, B(:, 1), C, 0); sys = series(sys, [1 1]);", lambda s: 1 / (s + 2)),
        (TWO + "keep = true(1, 2); B = B(:, 1); C = C(keep, :);", lambda s: [[g(s)], [s * g(s)]]),
        (TWO + "B(:, logical([0 1])) = []; C = C([true true], :);", lambda s: [[g(s)], [s * g(s)]]),
        ("A = [0 1; -2 -3]; B1 = [0; 1]; B2 = [1; 0]; C = [1 0]; sys = ss(A, B1, C, 0);", g),
        ("A = [0 1; -2 -3]; B = [0; 1]; C1 = [1 0]; C2 = [0 1]; sys = ss(A, B, C1, 0);", g),
        ("A = 0.5; B = 0.1; C = 2; R = 0.5; G = tf(1, [R*C 1]);", lag),
        ("A = 0.5; B = 0.25; C = 2; tank = tf(1, [1 A + B*C]);", lag),
        ("A = -1; B = 1; C = 1; K = 2; sys = ss(A - B*K, B, C, 0);", lag),
        ("A = 1; B = 3; C = 2; H = tf(1, [A B C]);", g),
        ("A = [1 3 2]; B = 1; C = [1 0.5]; H = tf(B, A);", g),
        ("C = 1; R = 1; D = 0.3; sys = ss(-1/R/C, 1/C, 1, 0);", lag),
        (LAG + "G.num{1} = [0 4];", lambda s: 4 * lag(s)),
        (LAG + "G.Numerator = {[1 0]}; G.Denominator = [1 3 2];", lambda s: s * g(s)),
        (LAG + "G.den{1, 1}(end) = 5; set(G, 'num', 2*G.num{1});", lambda s: 2 / (s + 5)),
        (LAG + "C = tf([1 1], [1 0]); T = C*G/(1 + C*G); step(T, tf(1, [1 2]))", lag),
        (LAG + "sys = feedback(G, 1); S = 1/(1 + G);", lag),
        (LAG + "G = tf(1, [1 3 2]);", g),
        ("T = feedback(tf(1, [1 1]), 2);", lag),
        ("bode(tf(1, [1 1]))", lag),
        ("s = zpk('s'); K = tf(1, [1 0]); G = minreal((s + 4)/(s + 4)/(s + 1));", lag),
        ("sys = minreal(ss([-1 0; 0 2], [1; 0], [1 1], 0));", lag),
        ("G = tf(1, [1 3 2]); [A, B, C, D] = ssdata(G); sys = ss(A, B, C, D);", g),
        ("G0 = tf(1, [1 1]); G = 5*G0; [A, B, C, D] = ssdata(G);", lambda s: 5 * lag(s)),
        ("[A, B, C, D] = tf2ss([2 1], [1 10]);", lambda s: (2 * s + 1) / (s + 10)),
        ("P.A = -1; P.B = 1; P.C = 1; sys = ss(P.A, P.B, 3*P.C, 0);", lambda s: 3 * lag(s)),
    ],
    ids=last_line,
)
def test_the_system_decides(load, text, response):
    check(plant := load(text), response)
    assert (plant.nw, plant.nz) == (0, 0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "response", "dt"),
    [
        (MATRICES + "sys = ss(A, B, C, D, []);", g, True),
        (MATRICES + "sys = 2*ss(A, B, C, D, -1);", lambda z: 2 * g(z), True),
        (SYSTEM + "sys.Ts = 0.5;", g, 0.5),
        (SYSTEM + "set(sys, 'Ts', []);", g, True),
        ("G = tf(1, [1 1], []);", lag, True),
        ("G = zpk([], -1, 1, -1)*tf(1, [1 2], 0.5);", g, 0.5),
        ("z = tf('z', 0.5); G = 1/(z + 1);", lag, 0.5),
        ("n = 1; d = [1 1]; G = tf(n, d, 0.5); [A, B, C, D] = tf2ss(n, d);", lag, 0.5),
        (LAG + "G = c2d(G, 0.1);", held, 0.1),
        ("A = -1; B = 1; C = 1; sys = ss(A, B, C, 0); sys = c2d(sys, 0.1);", held, 0.1),
    ],
    ids=last_line,
)
def test_the_system_gives_the_sample_time(load, text, response, dt):
    check(load(text), response, dt)


@pytest.mark.parametrize(
    ("text", "response", "words"),
    [
        (SYSTEM + "scaled = 5*sys;", g, "not scaled of line 3"),
        (SYSTEM + "other = sys; other.B = 2*B;", g, "not other of line 3"),
        (SYSTEM + "G = rescale(sys);", g, "not G of line 3"),
        (SYSTEM + "Gd = c2d(2*sys, 0.1);", g, "not Gd of line 3"),
        (SYSTEM + "W = tf(1, [1 1]);", g, "not W of line 3"),
        (SYSTEM + "A(2, 1) = 5;", g, "not A of line 3"),
        (SYSTEM + "act = tf(1, [1 5]); G = sys*act;", lambda s: g(s) / (s + 5), "not sys of line 2"),
        (SYSTEM + "sys = feedback(sys, tf(2, [1 1]));", lambda s: g(s) / (1 + 2 * g(s) * lag(s)), "line 3 closes"),
        (MATRICES + "sys = ss(A, B, C, 1); sys = feedback(sys, 3, +1);", lambda s: (g(s) + 1) / (-2 - 3 * g(s)), "clo"),
        (SYSTEM + "K = [-1 -1]; sys.A = A - B*K;", lambda s: lag(s) ** 2, "line 3 closes"),
        (SYSTEM + "sys.TimeUnit = 'minutes';", g, "line 3 sets a TimeUnit"),
        ("G = tf(1, [1 1], 'TimeUnit', 'hours');", lag, "line 1 sets a TimeUnit"),
        (MATRICES + "W = tf(1, [1 1]);", g, "not W of line 2"),
        (MATRICES + "step(ss(A, 2*B, C, D))", lambda s: 2 * g(s), "not A of line 1"),
        (MATRICES + "Gd = c2d(3*ss(A, B, C, D), 0.1);", lambda s: 3 * g(s), "not A of line 1"),
        (MATRICES + "T = feedback(ss(A, B, -C, D), 1);", lambda s: -g(s), "not A of line 1"),
        (MATRICES + "b = 1; F = [0 0; 1 1]; sys = ss(A + b*F, B, C, D);", lambda s: lag(s) ** 2, "not A of line 1"),
        (MATRICES + "sys = c2d(ss(A, B, C, D), 0.1);", g, "not sys of line 2"),
        (MATRICES + "s = tf('s'); G = C*inv(s*eye(2) - A)*B + D;", g, "not G of line 2"),
        (MATRICES + "for k = 1:3, step(ss(A, k*B, C, D)), end", g, "not the system of line 2"),
        (MATRICES + "sys = made(A);\nfunction y = made(A)\ny = ss(A, 1, 1, 0);\nend", g, "not sys of line 2"),
        (LAG + "s = tf('s'); Gp = G*exp(-2*s);", lag, "line 2 has a delay"),
        (LAG + "s = tf('s'); M = G/(1 + 2*s);", lag, "not M of line 2"),
        (LAG + "first = G;\nG = tf(1, [1 3 2]);", g, "not first of line 2"),
        (MATRICES + LAG, lag, "not A of line 1"),
        (MATRICES + "sys = ss(A', B, C, D);", lambda s: -2 * g(s), "not A of line 1"),
        (MATRICES + "step(5*ss(A, B, C, D))", g, "not the system of line 2"),
        ("G1 = tf(1, [1 1]);\nG = series(G1, 2);", lambda s: 2 * lag(s), "not G1 of line 1"),
        ("coil = tf(1, [1 1]);\nmotor = feedback(coil, 2);", lag, "not motor of line 2"),
        ("a = tf(1, [1 1]); b = tf(1, [1 2]);\nwhole = a*b;", g, "not b of line 1 or a"),
        (LAG + "G = identified(2);", lag, "line 2 gives that name"),
    ],
    ids=last_line,
)
def test_another_likely_plant_gets_a_warning_with_its_line(load, text, response, words):
    with pytest.warns(UserWarning, match=words):
        check(load(text), response)


@pytest.mark.parametrize(
    "change",
    [
        *("sys = balred(sys, 1);", "sys = gain*sys;", "sys = sys';", "sys = [sys; sys];", "sys = append(sys, sys);"),
        *("if big, sys = 2*sys; end", "for k = 1:2, sys.A(k, k) = 0; end", "if big, sys = ss(A, B, -C, D); end"),
        *("sys.A = measured;", "sys.Offsets = 1;", "sys.num{1} = 2;", "set(sys, name, 2);", "sys(1, 1) = 2;"),
        *("sys = c2d(sys, 0.1, 'tustin');", "sys = chgTimeUnit(sys, 'minutes');", "[sys, g] = balreal(sys);"),
        *("sys = tf(sys); sys.C = [0 1];", "sys = ss(A, [B noise], C, 0);", "sys = dss(A, B, C, D, mass());"),
        *("sys = sys*tf(1, [1 1], 0.1);", "sys.B = [1; 2; 3];", "load other", "sys = ss(A, B, C, D)*tf([1 0], 1);"),
        *("s = tf('s'); sys = sys*exp(-s) + sys;", "sys.('B') = 2*B;", "sys.set('B', 2*B);"),
    ],
)
def test_a_change_that_is_not_understood_is_refused_with_its_line(load, change):
    with pytest.raises(ValueError, match="line 3: ") as caught:
        load(SYSTEM + change)
    assert "save plant.mat A" not in str(caught.value)  # the loose matrices are not the plant


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        CHANNEL,
        WHOLE,
        CHANNEL + "G = ss(A, B2, C2, 0);",
        CHANNEL + "P = ss(A, [B1 B2], [C1; C2], 0); K = hinfsyn(P, 1, 1);",
        WHOLE + "P = ss(A, [B1 B2], [C1; C2], [D11 D12; D21 D22]);",
        WHOLE + "B = [B1 B2]; C = [C1; C2]; D = [D11 D12; D21 D22]; P = ss(A, B, C, D);",
        MATRICES + "B1 = [1; 0]; C1 = [0 1];",
        SYSTEM + "B1 = B; C1 = C; D12 = 1;",
        "G = ss([0 1; -2 -3], [0; 1], [1 0], 0); B1 = [1; 0]; C1 = [0 1]; D12 = 1;",
    ],
    ids=last_line,
)
def test_a_generalised_plant_has_its_channel(load, text):
    check(plant := load(text), g)
    assert (plant.nw, plant.nz) == (1, 1)


@pytest.mark.parametrize(
    "content",
    [
        MATRICES + "C1 = [0 1];",
        MATRICES + "C1 = [0 1]; C2 = [1 1];",
        MATRICES + "T = [1 1; 0 1]; B1 = T*B; C1 = C/T;",
        SYSTEM + "B1 = [1; 0]; C1 = [0 1];",
        CHANNEL + "sys = ss(A, [B1 B2], [C1; C2], 0);",
        WHOLE + "P = 2*ss(A, [B1 B2], [C1; C2], [D11 D12; D21 D22]);",
        {"A": -np.eye(2), "B": [[0], [1]], "C": [[1, 0]], "C1": [[0, 1]], "t": 1},
    ],
    ids=last_line,
)
def test_other_loose_matrices_make_no_channel(load, content):
    with pytest.warns(UserWarning, match="no performance channel"):
        plant = load(content)
    assert (plant.nw, plant.nz) == (0, 0)


@pytest.mark.parametrize("rest", ["for k = 1:3, E(k) = k; end", "W = tf(1, [1 1]);", LAG])
def test_advice_keeps_the_feedthrough(load, rest):
    with warnings.catch_warnings(action="error"):
        with pytest.raises((ValueError, UserWarning)) as caught:
            load(text := MATRICES + "D = 2;" + rest)
        check(load(text, names=re.search('names="(.*?)"', str(caught.value))[1]), lambda s: g(s) + 2)


@pytest.mark.parametrize(
    ("content", "names", "words"),
    [
        (MATRICES + "D = 2;", "A, B, C", 'D was left out.*names="A, B, C, D"'),
        ("Ag = -1; Bg = 1; Cg = 1; Dg = 2;", "Ag, Bg, Cg", "Dg was left out"),
        ({"Ag": -1, "Bg": 1, "Cg": 1, "Dg": 2}, "Ag, Bg, Cg", "Dg was left out"),
        (MATRICES + "E = 2*eye(2);", "A, B, C, D", "E was left out"),
        ("P.A = 0.5; P.B = 1; P.C = 1; Ts = 0.1;", "P", "Ts was left out"),
    ],
)
def test_names_leave_out_nothing_in_silence(load, content, names, words):
    with pytest.warns(UserWarning, match=words):
        load(content, names=names)


def test_a_saved_system_beside_matrices_gets_a_warning(load):
    saved = scipy.io.matlab.MatlabObject(np.array([(1.0,)], dtype=[("a", object)]), "ss")
    with pytest.warns(UserWarning, match=r"ssdata\(G\)"):
        load({"A": -1, "B": 1, "C": 1, "G": saved})


ODD = ["", "[]", "0", "true", "1e999", "s", "G", "'Ts'", "[1 2; 3 4]", "{1}", "struct('A', 1)", "(", "\n"]


@pytest.mark.parametrize(
    "text",
    [
        "s = tf('s'); G = ss(-1, 2, 3, 4); G = minreal(feedback(2*G(1, :)/s, tf({1}, [1 2]), 1) + 1); step(G)",
        "G = zpk(1, 2, 3, []); G.num{1}(1) = 2; set(G, 'Ts', 0); G = c2d(minreal(G^2), 1); p.G = G; T = 1/(1 + G);",
        "A = -1; B = 1; C = 1; [n, d] = ss2tf(A, B, C, 0, 1); G = series(tf(n, d), ss(A, B(true), C, 0)); B1 = 1;",
    ],
    ids=range(3),
)
def test_one_odd_word_gets_only_our_error(text):
    for word in re.finditer(r"'\w*'|[\w.]+", text):
        for odd in ODD:
            with contextlib.suppress(ValueError):
                read_matlab(text[: word.start()] + odd + text[word.end() :])
