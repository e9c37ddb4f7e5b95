"""The manual's code, the examples and the notebook all run."""

import enum
import inspect
import re
import runpy
import shlex
from pathlib import Path

import nbclient
import nbformat
import pytest

import sofdesign as sof
from sofdesign.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
OTHER_PAGES = [ROOT / "benchmarks" / "compleib_results.md", ROOT / "models" / "compleib" / "README.md"]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def fresh_install(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SOFDESIGN_COMPLEIB", raising=False)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_python_on_a_page_runs(page):
    namespace = {}
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), namespace)
    assert all(value.status != "not_found" for value in namespace.values() if isinstance(value, sof.Design))


def test_commands_on_the_command_line_page_succeed():
    commands = [line for block in blocks(ROOT / "docs" / "reference" / "cli.md", "sh") for line in block.splitlines()]
    assert commands
    for command in commands:
        assert main(shlex.split(command, comments=True)[1:]) == 0, command


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE | re.DOTALL)
    headings = re.findall(r"^#+ (.+)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, *OTHER_PAGES], ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert [name for name in (*sof.__all__, *sof.solver.__all__) if f"`{name}" not in page] == []


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(example, capsys):
    namespace = runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out
    assert all(value.success for value in namespace.values() if isinstance(value, sof.Design))


def test_classroom_notebook_runs(monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbclient.execute(nbformat.read(ROOT / "examples" / "classroom.ipynb", 4), timeout=300)
    shown = [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]
    assert sum("image/png" in data for data in shown) == 7
    printed = "".join(output.get("text", "") for cell in notebook.cells for output in cell.get("outputs", []))
    for told in ("x = -0.500, gap 0.75", "[0, 0, 0]: not_found", "[0, 0.2, 0]: solved", "[1.067 1.692] [1.067 1.692]"):
        assert told in printed  # the lesson's text rests on these
    assert any("infeasible" in data.get("text/html", "") for data in shown)


@pytest.mark.parametrize("module", [sof, sof.solver, sof.compleib, sof.models], ids=lambda module: module.__name__)
def test_every_public_name_has_its_parameters_and_an_example(module):
    for name in module.__all__:
        if callable(thing := getattr(module, name)):
            plain = isinstance(thing, type) and issubclass(thing, Exception | enum.Enum)
            assert ">>> " in thing.__doc__, name
            assert (
                plain or not inspect.signature(thing).parameters or re.search("Parameters|Attributes", thing.__doc__)
            ), name
