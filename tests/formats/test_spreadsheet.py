import io
import zipfile
from datetime import date

import numpy as np
import pandas
import pytest

from lowrank_cli.errors import InputError
from lowrank_cli.formats.frames import spreadsheet
from lowrank_cli.formats.load import load

pytestmark = pytest.mark.slow

pytest.importorskip("python_calamine")
openpyxl = pytest.importorskip("openpyxl")

MATRIX = [[0.1234567890123456, 0], [-1e-300, 4], [7, 3.5]]
NAMED = [["name", "x", "y"], *([name, *row] for name, row in zip("abc", MATRIX, strict=True))]


def workbook(rows=(), corner=(1, 1), far=None, **sheets):
    book = openpyxl.Workbook()
    for sheet, table in [(book.active, rows), *((book.create_sheet(name), sheets[name]) for name in sheets)]:
        for row, cells in enumerate(table, corner[0]):
            for column, cell in enumerate(cells, corner[1]):
                sheet.cell(row, column, cell)
    if far:
        book.active[far] = 1
    book.save(file := io.BytesIO())
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


@pytest.mark.parametrize("corner", [(1, 1), (4, 3)])
def test_a_sheet_is_laid_out_as_its_csv(read_both_ways, dense, corner):
    found = read_both_ways(workbook([["Harvest"], [], *NAMED], corner))
    assert dense(found.matrix).tolist() == MATRIX
    assert (found.row_labels, found.column_labels, found.log.warnings) == (list("abc"), ["x", "y"], [])
    assert dense(read_both_ways(workbook(MATRIX, corner)).matrix).tolist() == MATRIX


def test_a_workbook_may_come_through_a_pipe(pipe):
    assert load(pipe(workbook(NAMED))).matrix.tolist() == MATRIX


def test_dates_are_labels_and_numbers_stored_as_text_are_numbers(read):
    found = read(workbook([[date(2024, 1, 2), "2.5", 1], [date(2024, 1, 3), 4, 5]]))
    assert (found.matrix.tolist(), found.row_labels) == ([[2.5, 1], [4, 5]], ["2024-01-02", "2024-01-03"])


def test_the_key_names_a_sheet(read):
    assert read(workbook(data=NAMED, spare=[])).matrix.tolist() == MATRIX
    content = workbook(first=[[1, 2]], second=NAMED)
    found = read(content, key="second")
    assert (found.matrix.tolist(), found.log.warnings) == (MATRIX, [])
    for key, message in (None, r"first \(1×2\), second \(4×3\)"), ("x", "no sheet 'x'"), ("Sheet", "empty"):
        with pytest.raises(InputError, match=message):
            read(content, key=key)


@pytest.mark.parametrize("cell", ["#DIV/0!", None, "=1+1", date(2024, 1, 2), True])
def test_a_cell_that_is_no_number_is_refused_with_its_place(read, monkeypatch, cell):
    monkeypatch.setattr(spreadsheet, "_BLOCK_CELLS", 30)
    with pytest.raises(InputError, match="line 252: in column 2"):
        read(workbook([[5, 2, 3]] * 250 + [[5, cell, 3]], corner=(2, 1)))


def test_a_column_of_errors_is_missing(read):
    found = read(workbook([["x", "y", "z"], [1, "#N/A", 2], [3, "#REF!", 4]]))
    np.testing.assert_array_equal(found.matrix, [[1, np.nan, 2], [3, np.nan, 4]])


def test_drop_and_triplets_work_as_in_text(read, dense):
    assert read(workbook(NAMED), drop="x").matrix.tolist() == [[0], [4], [3.5]]
    found = read(workbook([["u", "i", "r"], [10, "007", 1.5], [9, "b", 2]]), triplets=True)
    assert dense(found.matrix).tolist() == [[0, 2], [1.5, 0]]
    assert (found.row_labels, found.column_labels) == (["9", "10"], ["007", "b"])


def test_opendocument_is_read(read):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in MATRIX)
    members = {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<table:table table:name="A">{rows}</table:table>',
    }
    assert read(zipped(members)).matrix.tolist() == MATRIX


@pytest.mark.parametrize("far", ["XFD1048576", "ZZ100000"])
def test_a_stray_cell_far_away_is_refused(read, far):
    with pytest.raises(InputError, match=r"too large.*stray cell"):
        read(workbook(MATRIX, far=far))


def test_other_documents_and_damage_are_named(read):
    with zipfile.ZipFile(io.BytesIO(workbook([[1234, 2]]))) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    old = b"\xd0\xcf\x11\xe0" + bytes(600)
    for content, message in [
        (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "Word"),
        (old + "WordDocument".encode("utf-16-le"), "Word"),
        (old + "EncryptedPackage".encode("utf-16-le"), "password"),
        (old + "Workbook\0".encode("utf-16-le"), "damaged"),
        (zipped(members).replace(b">1234<", b">1235<"), "checksum"),
        (zipped(members | {"xl/worksheets/sheet1.xml": "<worksheet><sheetData><row"}), "damaged"),
    ]:
        with pytest.raises(InputError, match=message):
            read(content)


def test_the_inner_level_of_an_index_beside_merged_cells_is_pointed_out(tmp_path):
    index = pandas.MultiIndex.from_product([["x", "y"], range(3)], names=["group", "repeat"])
    pandas.DataFrame({"a": np.cos(range(6)), "b": np.sin(range(6))}, index).to_excel(tmp_path / "a.xlsx")
    assert "--drop repeat" in load(tmp_path / "a.xlsx").log.warnings[0]
