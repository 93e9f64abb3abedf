"""Opens a table of votes: from our database, JSON, a text table or a workbook."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path
from statistics import median_high

from testbed.errors import InputError
from testbed.inputs.records import is_json, json_values, sheet_of_json
from testbed.inputs.sheet import Sheet, read_rows
from testbed.inputs.table import GAPS, Row, column_name, rows_of
from testbed.inputs.text import read_text
from testbed.inputs.workbook import is_workbook
from testbed.results.files import cell_text
from testbed.study import export
from testbed.study.vote_names import ROLES, matches, to_vote

_MAX_BYTES = 200 * 10**6
_MAX_TITLE_ROWS = 50
_HEADER_NAMES = [ROLES[role] for role in ("subject", "stimulus", "vote", "condition")]


def sheet_of_database(place: str, study: str | None, synthetic: bool) -> Sheet:
    table = []
    for row in export.long_rows(export.stored_votes(place, study, synthetic)):
        table.append([cell if isinstance(cell, str) else cell_text(cell) for cell in row])
    return Sheet(table[0], list(enumerate(table[1:], 1)), "the database", "vote")


def sheet_of_file(path: Path, sheet_name: str | None, named: Sequence[str]) -> Sheet:
    """Returns the file's table. `named` are the columns that flags name, which identify the header too."""
    if is_workbook(path) or sheet_name is not None:
        rows = read_rows(path, _MAX_BYTES, sheet_name, "--sheet")
        return _with_header(rows, named, str(path))
    text = read_text(path, _MAX_BYTES)
    if text.startswith("```") and is_json(text.partition("\n")[2]):
        raise InputError("the JSON is inside a Markdown code fence", "delete the lines with ```", f"{path}:1")
    if is_json(text):
        return sheet_of_json([value for _, value in json_values(text, str(path))], str(path))
    return _with_header(rows_of(text, path), named, str(path))


def normalized(sheet: Sheet) -> Sheet:
    """Returns the sheet with one encoding for each accented letter. macOS stores accents as separate characters."""
    header = [unicodedata.normalize("NFC", name) for name in sheet.header]
    rows = [(line, [unicodedata.normalize("NFC", cell) for cell in cells]) for line, cells in sheet.rows]
    return Sheet(header, rows, sheet.source, sheet.numbering)


def _with_header(rows: list[Row], named: Sequence[str], source: str) -> Sheet:
    """Skips the title rows. The header is the row with the most known names, or else the one above the votes."""
    width = median_high([_filled(cells) for _, cells in rows] or [0])
    top = [n for n, (_, cells) in enumerate(rows[:_MAX_TITLE_ROWS]) if _filled(cells) > max(1, width // 2)]
    if not top:
        raise InputError("there is no table of votes", "see the forms in docs/studies.md", source)
    # The header is not below the first full row of votes.
    numeric = [n for n in top if not _has_words_above_votes(rows[n][1], rows[-1][1])]
    first_full = next((n for n in numeric if _filled(rows[n][1]) >= width), top[-1])
    top = [n for n in top if n <= first_full]
    if first_full in numeric and len(top) > 1 and _filled(rows[top[-2]][1]) >= width - 1:
        # Below a complete header, a stimulus may be called `video`.
        numbers = _numbers(rows[first_full][1])
        if numbers != list(range(1, len(numbers) + 1)):
            top.pop()
    wanted = {column_name(name) for name in named if not name.strip().isdigit()} - {""}
    known = {n: sum(matches(cell, *_HEADER_NAMES) or column_name(cell) in wanted for cell in rows[n][1]) for n in top}
    at = max(top, key=lambda n: (known[n], _filled(rows[n][1])))
    if not known[at]:
        first_numeric = numeric[0] if numeric else top[0] + 1
        if numeric and _numbers_the_columns(rows[first_numeric], source):
            at = first_numeric
        elif first_numeric > top[0]:
            at = max(n for n in top if n < first_numeric)
        else:
            return Sheet.padded([], rows[first_numeric:], source)
    header = rows[at][1]
    body = [row for row in rows[at + 1 :] if row[1] != header]
    if len(body) > 1 and body[1][1][0].startswith('{"ImportId"'):
        # Qualtrics writes two more header rows.
        body = body[2:]
    if len(body) > 1 and all(len(cells) == len(header) + 1 and cells[-1] for _, cells in body):
        # R gives the column of row names no header.
        header = ["", *header]
    for line, cells in body:
        if any(cells[len(header) :]):
            cause = "the row has more cells than the header"
            raise InputError(cause, "quote a cell that holds the separator", f"{source}:{line}")
    return Sheet.padded(header, body, source)


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _numbers(cells: list[str]) -> list[float]:
    return [number for cell in cells if (number := to_vote(cell)) is not None]


def _has_words_above_votes(cells: list[str], last_row: list[str]) -> bool:
    above_votes = [cell for cell, below in zip(cells, last_row, strict=False) if to_vote(below) is not None]
    words = [cell for cell in above_votes if to_vote(cell) is None and cell.lower() not in GAPS]
    return 2 * len(words) >= len(above_votes)


def _numbers_the_columns(row: Row, source: str) -> bool:
    line, cells = row
    numbers = _numbers(cells)
    if len(numbers) < 3 or numbers not in (list(range(len(numbers))), list(range(1, len(numbers) + 1))):
        return False
    if not cells[0] or numbers[0] == 0 or len(numbers) > 5:
        return True
    fix = "put a header with `stimulus` or `subject` first, or name one of its cells with --column stimulus=NAME"
    raise InputError("this row could number the columns, or hold votes", fix, f"{source}:{line}")
