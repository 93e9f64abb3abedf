"""Excel and OpenDocument workbooks as rows of text, like those of a CSV file."""

import io
import zipfile
from collections.abc import Sequence
from datetime import date, time, timedelta
from pathlib import Path

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, CellError, PasswordError, SheetVisibleEnum

from testbed.errors import InputError
from testbed.inputs.table import Row
from testbed.inputs.text import read_bytes

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# A workbook's XML takes about ten times the space of the same table as CSV.
MAX_UNPACKED_FACTOR = 10
MAX_CELLS = 20_000_000


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def read_workbook(path: Path, limit_bytes: int) -> dict[str, list[Row]]:
    """Returns the non-empty rows of each visible, non-empty sheet, by the sheet's name. Cells start at column A.

    A number has a decimal point and never a thousands mark. Dates and times are ISO 8601, and durations are seconds.
    """
    data = read_bytes(path, limit_bytes)
    try:
        _check_unpacked_size(data, limit_bytes * MAX_UNPACKED_FACTOR, path)
        return _visible_sheets(data, path)
    except PasswordError:
        raise InputError("the workbook is encrypted", "save a copy without a password", str(path)) from None
    except (CalamineError, zipfile.BadZipFile) as error:
        fix = "open it in a spreadsheet program, and save it again as .xlsx or CSV"
        raise InputError(f"the workbook is damaged, or is not a workbook: {error}", fix, str(path)) from None


def _check_unpacked_size(data: bytes, limit_bytes: int, path: Path) -> None:
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limit_bytes:
        cause = f"the workbook unpacks to over {limit_bytes // 10**6} MB"
        raise InputError(cause, "save the sheet that you need as CSV", str(path))


def _visible_sheets(data: bytes, path: Path) -> dict[str, list[Row]]:
    workbook = CalamineWorkbook.from_filelike(io.BytesIO(data))
    sheets = {}
    cells = 0
    for entry in workbook.sheets_metadata:
        if entry.visible != SheetVisibleEnum.Visible:
            continue
        sheet = workbook.get_sheet_by_name(entry.name, load_merged_cells=False)
        if sheet.end is None:
            continue
        last_row, last_column = sheet.end
        cells += (last_row + 1) * (last_column + 1)
        if cells > MAX_CELLS:
            cause = f"the workbook spans over {MAX_CELLS} cells: sheet '{entry.name}' reaches row {last_row + 1}"
            raise InputError(f"{cause} and column {last_column + 1}", "delete the cells outside the table", str(path))
        if rows := _rows(sheet):
            sheets[entry.name] = rows
    return sheets


def _rows(sheet: CalamineSheet) -> list[Row]:
    rows = []
    grid: Sequence[Sequence[object]] = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    for number, values in enumerate(grid, 1):
        cells = [_as_text(value) for value in values]
        if any(cells):
            rows.append((number, cells))
    return rows


def _as_text(value: object) -> str:
    if isinstance(value, str):
        return value.replace("\xa0", " ").strip()
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, CellError):
        return value.value
    if isinstance(value, timedelta):
        value = value.total_seconds()
    return repr(value).removesuffix(".0")
