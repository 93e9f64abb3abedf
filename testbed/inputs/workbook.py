"""Excel and OpenDocument workbooks as rows of text, like those of a CSV file."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.table import Row
from testbed.inputs.text import read_bytes

SUFFIXES = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# Of a ZIP archive, and of the compound file that an .xls is.
_SIGNATURES = (b"PK\3\4", b"\xd0\xcf\x11\xe0")
# A workbook's XML takes about ten times the space of the same table as CSV.
MAX_UNPACKED_FACTOR = 10
MAX_CELLS = 10_000_000
MAX_MEMORY_BYTES = 2 * 10**9
TIMEOUT_S = 120
_SCRIPT = Path(__file__).with_name("workbook_process.py")
_SHRINK = "delete any cells far outside the table, or save the sheet that you need as CSV"


def is_workbook(path: Path) -> bool:
    """Goes by the suffix or, since a lab host's copy of a file has none, by the first bytes. A pipe is not read."""
    if path.suffix.lower() in SUFFIXES:
        return True
    with suppress(OSError):
        if not path.suffix and path.is_file():
            with path.open("rb") as file:
                return file.read(4) in _SIGNATURES
    return False


def read_workbook(path: Path, limit_bytes: int) -> dict[str, list[Row]]:
    """Returns the non-empty rows of each visible, non-empty sheet, by the sheet's name. Cells start at column A.

    A number has a decimal point and never a thousands mark. Dates and times are ISO 8601, and durations are seconds.
    """
    data = read_bytes(path, limit_bytes)
    limits = (MAX_MEMORY_BYTES, limit_bytes * MAX_UNPACKED_FACTOR, MAX_CELLS)
    command = [sys.executable, "-P", str(_SCRIPT), *map(str, limits)]
    try:
        process = subprocess.run(command, input=data, capture_output=True, timeout=TIMEOUT_S, check=False)
    except subprocess.TimeoutExpired:
        raise InputError(f"the workbook takes over {TIMEOUT_S} s to read", _SHRINK, str(path)) from None
    if process.returncode:
        cause = f"the workbook is damaged, or its cells need over {MAX_MEMORY_BYTES // 10**9} GB of memory"
        raise InputError(cause, _SHRINK, str(path))
    answer = json.loads(process.stdout)
    if "too_large" in answer:
        raise InputError(answer["too_large"], _SHRINK, str(path))
    if "unreadable" in answer:
        cause = f"the workbook is damaged or encrypted, or is not a workbook: {answer['unreadable']}"
        fix = "open it in a spreadsheet program, and save it as .xlsx without a password, or as CSV"
        raise InputError(cause, fix, str(path))
    return {name: [(number, cells) for number, cells in rows] for name, rows in answer["sheets"].items()}
