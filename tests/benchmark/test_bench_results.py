"""The saved format, the CSV table, comparisons and the report."""

import csv
import io
import math
from pathlib import Path

import pytest

from sofdesign.benchmark import profiles, records, report, scores, suite, tables
from sofdesign.benchmark.scores import Score

SAMPLES = Path(__file__).parents[1] / "samples"
SAMPLE = (SAMPLES / "format_1.jsonl").read_bytes()
FIRST, SECOND = records.read(SAMPLES / "format_1.jsonl")


@pytest.mark.parametrize("version", range(1, records.FORMAT + 1))
def test_every_format_is_still_read(version):
    run = records.read(SAMPLES / f"format_{version}.jsonl")[0]
    assert (run["plant"], run["status"], len(run["K"][0])) == ("ball_and_beam", "solved", 3)
    assert suite.select([run["plant"]], [], None, None)[0].digest == run["digest"]  # or it could not be resumed


def test_a_file_cut_anywhere_in_its_last_line_is_mended(tmp_path):
    path, start = tmp_path / "results.jsonl", SAMPLE.index(b"\n")
    for end in (start, start + 1, start + 4, start + 60, len(SAMPLE) - 2, len(SAMPLE) - 1):
        path.write_bytes(SAMPLE[:end])
        with records.journal(path) as journal:
            if records.key(SECOND) not in journal.records:
                journal.add(SECOND)
        assert path.read_bytes() == SAMPLE


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"my own notes", "line 1"),
        (b'{"format": 1, "pl\n' + SAMPLE, "line 1"),
        (SAMPLE + b'{"format": 99}\n', "line 3 .* upgrade"),
        (SAMPLE.replace(b'"seed": 0', b'"seed": []'), "no valid 'seed'"),
    ],
)
def test_other_damage_is_reported_and_left_as_it_is(tmp_path, data, message):
    (path := tmp_path / "results.jsonl").write_bytes(data)
    with pytest.raises(ValueError, match=message), records.journal(path):
        pass
    assert path.read_bytes() == data


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@SUM(A1)", " =a", "\t=a", "'a", "007", "1e5", "3-4"])
def test_names_stay_text_in_the_table(tmp_path, name):
    text = tables.as_csv([FIRST | {"plant": name}])
    (row,) = csv.DictReader(io.StringIO(text))
    assert row["plant"] == f"'{name}" and float(row["value"]) == FIRST["value"] < 0
    (tmp_path / "old.csv").write_text(text)
    assert list(scores.read(tmp_path / "old.csv")["stabilize", "old: auto"]) == [name]


def test_names_stay_text_in_the_report():
    name = "<script>alert(1)</script>"
    runs = [FIRST | {"plant": name, "status": "error", "message": name, "versions": {name: name}}, SECOND]
    page = report.as_html(runs, {("stabilize", name): {name: Score(-1, 1, name)}})
    assert "<script" not in page and "&lt;script&gt;" in page and "<svg" in page
    assert "src=" not in page and "href=" not in page


def test_comparison_with_reference_values(tmp_path):
    (path := tmp_path / "reference.csv").write_text(
        "objective,plant,nx,best,hifoo,hifoo_seconds,hifoo_hit_limit,published\n"
        "abscissa,a,2,-2,-1,20,1,\nabscissa,b,2,-1.005,,,,-1\nhinf,a,2,7,7,1,0,\n"
    )
    runs = [FIRST | {"objective": "abscissa", "plant": plant, "value": -1.0} for plant in "ab"]
    assert [line for _, line in report.comparisons(runs, scores.read(path))] == [
        "auto against best: better on 0, level on 1, worse on 1",
        "auto against hifoo: better on 1, level on 1, worse on 0",
        "auto against published: better on 0, level on 1, worse on 0",
    ]
    assert "hit its limit" in report.as_html(runs, scores.read(path))
    assert "in common" in report.as_html([FIRST], scores.read(path))


def test_a_reference_that_is_unstable_has_failed(tmp_path):
    (path := tmp_path / "reference.csv").write_text("objective,plant,other\nstabilize,ball_and_beam,0.2\n")
    assert "better on 1" in report.comparisons([FIRST], scores.read(path))[0][1]


def test_profiles_compare_solvers_on_the_same_plants():
    solved, failed = Score(1, 1), Score(math.inf, 1)
    contenders = {"x": {"a": solved, "b": failed, "c": solved}, "y": {"a": failed, "b": failed}}
    assert profiles.contested(contenders) == {"x": {"a": solved}, "y": {"a": failed}}


def test_comparison_with_another_run(tmp_path):
    (tmp_path / "before").mkdir()
    (tmp_path / "before" / "results.jsonl").write_bytes(SAMPLE)
    lines = report.comparisons([FIRST | {"status": "timeout"}, SECOND], scores.read(tmp_path / "before"))
    assert lines == [("stabilize", "auto against before: auto: better on 0, level on 1, worse on 1")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n", "needs the columns"),
        ("plant,objective\na,h2\n", "no reference"),
        ("plant,objective,x\na,h2,?\n", "under x"),
    ],
)
def test_bad_references(tmp_path, text, message):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        scores.read(tmp_path / "bad.csv")


def test_profiles_ignore_the_times_of_failures():
    contenders = {"x": {"a": Score(1, 2), "b": Score(math.inf, 0.1)}, "y": {"a": Score(2, 1), "b": Score(-3, 5)}}
    assert profiles.time_ratios(contenders) == {"x": [2, math.inf], "y": [1, 1]}
    assert profiles.value_gaps(contenders) == {"x": [0, math.inf], "y": [pytest.approx(1, rel=0.02), 0]}
