import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sofdesign as sof
from sofdesign.files.formula import is_formula, read_formula

W = np.geomspace(0.01, 10, 20)
G = np.exp(-1j * W) / (2j * W + 1)
POLAR, PARTS = (W / 2 / np.pi, 20 * np.log10(abs(G)), np.angle(G, deg=True)), (W, G.real, G.imag)


def load(tmp_path, header, columns, separator=",", mark=".", encoding="utf-8"):
    rows = [separator.join(repr(float(x)).replace(".", mark) for x in row) for row in zip(*columns, strict=True)]
    (path := tmp_path / "oven.csv").write_bytes("\r\n".join([header, *rows]).encode(encoding))
    return sof.load_plant(path)


@pytest.mark.parametrize(
    ("header", "columns", "options"),
    [
        ("Frequency (Hz),Magnitude (dB),Phase (deg)", POLAR, {}),
        (
            "ClosedLoop 3\nFreq;Gain;Phase\nHz;dB;\N{DEGREE SIGN}",
            POLAR,
            {"separator": ";", "mark": ",", "encoding": "cp1252"},
        ),
        ("f_Hz\tmag_dB\tphase_deg", POLAR, {"separator": "\t", "encoding": "utf-16"}),
        ("# omega,re,im", PARTS, {}),
        ("Im,Re,w [rad/s],Coherence", (*PARTS[::-1], W**0), {"encoding": "utf-8-sig"}),
        ("f (kHz),|G|,angle (rad)", (POLAR[0] / 1e3, abs(G), np.angle(G)), {}),
        (",omega,real,imag", (range(20), *PARTS), None),
    ],
)
def test_a_response_reads_the_same_however_it_was_saved(tmp_path, header, columns, options):
    if options is None:  # pandas numbers its rows
        (tmp_path / "oven.csv").write_text(
            "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])
        )
    process = sof.load_plant(tmp_path / "oven.csv") if options is None else load(tmp_path, header, columns, **options)
    assert process.name == "oven"
    assert process._model.data.frequencies == pytest.approx(W)
    assert process._model.data.response.ravel() == pytest.approx(G)


LEVELS = "V Vpp Vp-p Vrms V_rms mV mVpp \N{MICRO SIGN}V volts dBV dBm dBu dBFS dB(V) mA m/s^2 V/sqrt(Hz) %"


@pytest.mark.parametrize(
    "heading",
    [*(f"Amplitude ({unit})" for unit in LEVELS.split()), "mag_V", "magV", "magdBV", "mag [dB re 1 V]", "|V|"],
)
def test_a_signals_level_is_no_gain(tmp_path, heading):
    with pytest.raises(ValueError, match="is not a gain"):
        load(tmp_path, f"omega,{heading},phase (rad)", (W, abs(G), np.angle(G)))
    beside = load(tmp_path, f"omega,{heading},gain,phase (rad)", (W, W, abs(G), np.angle(G)))
    assert beside._model.data.response.ravel() == pytest.approx(G)


@pytest.mark.parametrize(
    "heading", ["gain (V/V)", "mag (mm/V)", "Voltage gain", "feedback gain", "gain A", "mag(G)", "magdB", "gain_dB_1"]
)
def test_a_ratio_is_a_gain(tmp_path, heading):
    process = load(tmp_path, f"omega,{heading},phase (rad)", (W, POLAR[1] if "dB" in heading else abs(G), np.angle(G)))
    assert process._model.data.response.ravel() == pytest.approx(G)


def test_entries_are_numbered_by_output_and_then_input(tmp_path):
    process = load(tmp_path, "omega,re11,im11,re21,im21", (*PARTS, 2 * G.real, 2 * G.imag))
    assert process._model.data.response[:, :, 0] == pytest.approx(np.c_[G, 2 * G])


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        ("frequency,re,im", PARTS, r"hertz or in radians; add \(Hz\)"),
        ("f (Hz),gain (dB),phase", POLAR, r"degrees or in radians"),
        ("f (Hz),gain,phase (deg)", POLAR, r"add \(dB\)"),
        ("omega,re", PARTS[:2], "not only real"),
        ("omega,re,size", PARTS, "'size' is not known"),
        ("omega,re (V),im (V)", PARTS, "is not a gain"),
        ("omega,re,im,re,im", (*PARTS, *PARTS[1:]), "name each entry"),
        ("omega,re11,im11,re22,im22", (*PARTS, *PARTS[1:]), "every entry"),
        ("omega,re,im", [column[::-1] for column in PARTS], "sort the data"),
        ("1,2,3", PARTS, "under a header such as"),
    ],
)
def test_a_doubtful_response_gets_a_message(tmp_path, header, columns, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, header, columns)


@pytest.mark.parametrize(
    ("text", "function", "delay"),
    [
        ("2/(10s+1)(s+1)", lambda s: 2 / (10 * s + 1) / (s + 1), 0),
        ("1/s(s+1)^2", lambda s: 1 / s / (s + 1) ** 2, 0),
        ("1/(s+1)*(s+2)", lambda s: (s + 2) / (s + 1), 0),
        ("\N{MINUS SIGN}1.5e-1 * exp(-2*s) / (s**2 + .5 s + 1)", lambda s: -0.15 / (s * s + s / 2 + 1), 2),
        ("3 e^-2s / (s + 1)", lambda s: 3 / (s + 1), 2),
        ("(1 - s/2) e^(-s/4) (s + 1)^-2", lambda s: (1 - s / 2) / (s + 1) ** 2, 0.25),
        ("1/(s+1) - 2/(s+3)", lambda s: 1 / (s + 1) - 2 / (s + 3), 0),
        ("1/(-s^2+1)", lambda s: 1 / (1 - s * s), 0),
    ],
)
def test_a_transfer_function_reads_as_it_is_typed(text, function, delay):
    top, bottom, found = read_formula(text, "s")
    assert is_formula(text)
    assert (np.polyval(top, 1j * W) / np.polyval(bottom, 1j * W), found) == (pytest.approx(function(1j * W)), delay)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1/(s+1", "not closed"),
        ("1/(K*s+1)", "it has 'k'"),
        ("1/(z-0.5)", "--dt"),
        ("1/(s-s)", "divides by zero"),
        ("1/s^0.5", "whole number"),
        ("1/(1/2s+1)", "could mean"),
        ("1/s+exp(-s)", "different delays"),
        ("1/((s+1)^60)^60", "limit of 60"),
        ("(" * 500 + "s", "nest"),
    ],
)
def test_a_mistyped_transfer_function_gets_a_message(text, message):
    with pytest.raises(ValueError, match=message):
        read_formula(text, "s")


def test_names_of_files_and_models_are_no_transfer_functions():
    assert not any(map(is_formula, ["HE1", "data/s.mat", "./plants/z", "heat_flow:2500", "s"]))


@given(st.lists(st.sampled_from([*"s+-*/^()", "exp", "e", "2", "0", "1e308", ".5", " "]), max_size=14).map("".join))
def test_any_text_is_read_or_refused(text):
    try:
        top, bottom, _ = read_formula(text, "s")
    except ValueError as error:
        assert "could not be read" in str(error)
    else:
        assert np.isfinite(np.r_[top, bottom]).all()
