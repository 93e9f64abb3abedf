"""Reads a workbook from standard input with python-calamine, and prints its sheets, or a refusal, as JSON.

It has a process of its own because calamine allocates a sheet's whole grid before its size can be asked, and can
panic on a damaged file. It is run as a script, and imports nothing of the testbed.
"""

import io
import json
import sys
import zipfile
from collections.abc import Sequence
from datetime import date, time, timedelta

from python_calamine import CalamineError, CalamineSheet, CalamineWorkbook, CellError, SheetVisibleEnum

_Rows = list[tuple[int, list[str]]]


class _TooLargeError(Exception):
    """With the cause."""


def main(max_memory_bytes: int, max_unpacked_bytes: int, max_cells: int) -> None:
    _limit_memory(max_memory_bytes)
    data = sys.stdin.buffer.read()
    try:
        _check_unpacked_size(data, max_unpacked_bytes)
        print(json.dumps({"sheets": _visible_sheets(data, max_cells)}))
    except _TooLargeError as error:
        print(json.dumps({"too_large": str(error)}))
    except (CalamineError, zipfile.BadZipFile, OverflowError) as error:
        print(json.dumps({"unreadable": str(error)}))


def _limit_memory(limit_bytes: int) -> None:
    """Caps the address space, which only Linux enforces. Past the cap calamine aborts, and must leave no core file."""
    if sys.platform != "linux":
        return
    import resource

    allowed_bytes, _ = resource.getrlimit(resource.RLIMIT_AS)
    if allowed_bytes == resource.RLIM_INFINITY or allowed_bytes > limit_bytes:
        resource.setrlimit(resource.RLIMIT_AS, (limit_bytes, limit_bytes))
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))


def _check_unpacked_size(data: bytes, limit_bytes: int) -> None:
    if not zipfile.is_zipfile(io.BytesIO(data)):
        return
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    if size > limit_bytes:
        raise _TooLargeError(f"the workbook unpacks to over {limit_bytes // 10**6} MB")


def _visible_sheets(data: bytes, max_cells: int) -> dict[str, _Rows]:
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
        if cells > max_cells:
            corner = f"sheet '{entry.name}' reaches row {last_row + 1} and column {last_column + 1}"
            raise _TooLargeError(f"the workbook spans over {max_cells} cells: {corner}")
        if rows := _rows(sheet):
            sheets[entry.name] = rows
    return sheets


def _rows(sheet: CalamineSheet) -> _Rows:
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


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
