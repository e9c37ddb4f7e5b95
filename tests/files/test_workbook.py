import pytest

import sofdesign as sof

B = [[0.0], [1]]


def workbook(path, **sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Notes on the plant"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_has_a_sheet_for_each_matrix(tmp_path):
    titled = [["State matrix"], [], [None, "x1", "x2"], ["x1", 0, 1.234], ["x2", "-2", -3]]
    plant = sof.load_plant(workbook(tmp_path / "rig.xlsx", A=titled, b=[[0, 1]], C=[[1, 0]], D=[], Ts=[[0.5]]))
    assert (plant.A.tolist(), plant.B.tolist(), plant.dt, plant.name) == ([[0, 1.234], [-2, -3]], B, 0.5, "rig")


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ([[0, None], [1, 2]], "sheet A: .*empty"),
        ([[1, "=A1+1"]], "no stored value"),
        ([[0, "#DIV/0!"]], "#DIV"),
        ([], "no sheet"),
    ],
)
def test_a_doubtful_workbook_gets_a_message(tmp_path, rows, words):
    with pytest.raises(ValueError, match=words):
        sof.load_plant(workbook(tmp_path / "rig.xlsx", A=rows, B=[[1]], C=[[1]]))
    (tmp_path / "rig.xlsx").write_bytes((tmp_path / "rig.xlsx").read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        sof.load_plant(tmp_path / "rig.xlsx")
