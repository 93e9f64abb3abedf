"""Opens a table of votes: from our database, JSON, a text table or a workbook."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from itertools import dropwhile
from pathlib import Path
from statistics import median_high

from testbed.errors import InputError
from testbed.inputs.records import is_json, json_values, sheet_of_json
from testbed.inputs.sheet import Sheet, read_rows
from testbed.inputs.table import Row, column_name, rows_of
from testbed.inputs.text import read_text
from testbed.inputs.workbook import is_workbook
from testbed.results.files import cell_text
from testbed.study import export
from testbed.study.vote_names import MEAN, ROLES, SPREAD, TOTAL, matches, to_vote

_MAX_BYTES = 200 * 10**6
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
    """Skips the title rows: after the first cell, they are at most half as full as the table's usual row."""
    is_one_short = all(len(cells) == len(rows[0][1]) + 1 and cells[-1] for _, cells in rows[1:])
    if len(rows) > 2 and is_one_short and _numbers(rows[1][1]):
        # R gives the column of row names no header.
        rows[0][1].insert(0, "")
    filled = [sum(map(bool, cells[1:])) for _, cells in rows]
    if not any(filled):
        raise InputError("there is no table of votes", "see the forms in docs/studies.md", source)
    usual = median_high(filled)
    at = next(n for n, count in enumerate(filled) if 2 * count > usual)
    line, header = rows[at]
    if not _is_header(header, named, f"{source}:{line}"):
        return Sheet.padded([], list(dropwhile(lambda row: not _numbers(row[1]), rows)), source)
    body = [row for row in rows[at + 1 :] if row[1] != header]
    for line, cells in body:
        if any(cells[len(header) :]):
            cause = "the row has more cells than the header"
            raise InputError(cause, "quote a cell that holds the separator", f"{source}:{line}")
    return Sheet.padded(header, body, source)


def _is_header(cells: list[str], named: Sequence[str], place: str) -> bool:
    """Returns whether the row has no number, has a known name, or numbers the columns beside an empty corner."""
    wanted = [re.escape(column_name(name)) for name in named if re.search(r"[^\W\d_]", name)]
    numbers = _numbers(cells)
    if not numbers or any(matches(cell, *_HEADER_NAMES, *wanted) for cell in cells):
        return True
    counts_up = numbers in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
    if counts_up and cells[0] and len(numbers) > 2:
        fix = "put a header with `stimulus` or `subject` first, or name one of its cells with --column stimulus=NAME"
        raise InputError("this row could number the columns, or hold votes", fix, place)
    return counts_up and not cells[0] and len(numbers) > 1


def _numbers(cells: list[str]) -> list[float]:
    return [number for cell in cells if (number := to_vote(cell)) is not None]


def without_summary_rows(sheet: Sheet) -> Sheet:
    """Drops the last rows from one such as `Total` or `Mean` on. Above other rows, that word could be a name."""
    labels = [next(filter(None, cells), "") for _, cells in sheet.rows]
    if labels and matches(labels[0], *_HEADER_NAMES):
        fix = "delete the rows above it if it is the header, or add --exact-names"
        raise InputError(f"'{labels[0][:40]}' could begin the header, or be a name", fix, sheet.at(sheet.rows[0][0]))
    first = next((n for n, label in enumerate(labels) if matches(label, MEAN, "(grand)?total|sum")), len(labels))
    if not all(matches(label, MEAN, TOTAL, SPREAD, "min|max") for label in labels[first:]):
        fix = "delete the row if it is a summary, or add --exact-names"
        raise InputError(f"'{labels[first][:40]}' could be a summary, or a name", fix, sheet.at(sheet.rows[first][0]))
    return replace(sheet, rows=sheet.rows[:first])
