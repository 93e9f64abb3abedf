"""Workbooks, written by openpyxl or by hand, as rows of text."""

import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path

import openpyxl
import pytest

from testbed.errors import InputError
from testbed.inputs.workbook import is_workbook, read_workbook
from tests.fuzz.workbooks import ODS_CONTENT, ODS_PARTS, zipped

LIMIT = 10**6


def saved(folder, cells):
    book = openpyxl.Workbook()
    for place, value in cells.items():
        book.active[place] = value
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_workbook_is_known_by_its_suffix_in_any_case():
    assert all(is_workbook(Path(name)) for name in ("a.xlsx", "a.XLS", "a.xlsm", "a.xlsb", "a.ods"))
    assert not is_workbook(Path("a.xlsx.csv"))


def test_each_kind_of_cell_becomes_text(tmp_path):
    texts = {
        "3": 3.0,
        "0.1": 0.1,
        "1250000": 1250000,
        "café": " café\xa0",
        "TRUE": True,
        "#DIV/0!": "#DIV/0!",
        "2024-05-01": date(2024, 5, 1),
        "2024-05-01T13:00:01.500000": datetime(2024, 5, 1, 13, 0, 1, 500_000),
        "13:00:01": time(13, 0, 1),
        "90000.5": timedelta(hours=25, seconds=0.5),
    }
    path = saved(tmp_path, {f"A{row}": value for row, value in enumerate(texts.values(), 1)})
    assert [cells[0] for _, cells in read_workbook(path, LIMIT)["Sheet"]] == list(texts)


def test_rows_and_columns_keep_their_places(tmp_path):
    path = saved(tmp_path, {"B3": "a", "C5": 1})
    assert read_workbook(path, LIMIT) == {"Sheet": [(3, ["", "a", ""]), (5, ["", "", "1"])]}


def test_hidden_and_empty_sheets_and_charts_are_left_out(tmp_path):
    book = openpyxl.Workbook()
    book.create_sheet("votes").append([1])
    book.create_sheet("old").append([2])
    book["old"].sheet_state = "hidden"
    book.create_chartsheet("chart").add_chart(openpyxl.chart.BarChart())
    book.save(tmp_path / "book.xlsx")
    assert read_workbook(tmp_path / "book.xlsx", LIMIT) == {"votes": [(1, ["1"])]}


@pytest.mark.parametrize("cells", [{"XFD1048576": 1}, {"A1": 1, "XFD1048576": 1}, {"A1": 1, "CQ1048576": 1}])
def test_a_far_away_cell_is_refused(tmp_path, cells):
    with pytest.raises(InputError, match="cells"):
        read_workbook(saved(tmp_path, cells), LIMIT)


def test_a_small_file_that_unpacks_to_a_huge_one_is_refused(tmp_path):
    path = saved(tmp_path, {"A1": 1})
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/filler.xml", b" " * 11 * LIMIT)
    with pytest.raises(InputError, match="unpacks to over 10 MB"):
        read_workbook(path, LIMIT)


def test_an_open_document_spreadsheet_is_read(tmp_path):
    (path := tmp_path / "book.ods").write_bytes(zipped(ODS_PARTS | {"content.xml": ODS_CONTENT}))
    cells = ["2.5", "2.5", "2024-05-01T01:02:03", "01:00:01", "a"]
    assert read_workbook(path, LIMIT) == {"t": [(1, cells), (2, cells)]}


def test_a_damaged_workbook_is_refused(tmp_path):
    path = saved(tmp_path, {"A1": 1})
    path.write_bytes(path.read_bytes()[:2000])
    with pytest.raises(InputError, match=r"book\.xlsx: the workbook is damaged"):
        read_workbook(path, LIMIT)
