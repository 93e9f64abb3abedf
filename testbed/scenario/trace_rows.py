"""The rows of a trace's table, cleared of titles and totals, under their header."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.moments import is_moment
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import GAPS, Row, column_name, has_semicolons, rows_of, to_number
from testbed.scenario.trace_cells import Table, is_unit, split_unit
from testbed.scenario.trace_header import role_of

FORMS = "give a table of times and rates, or another of the forms in docs/link.md"
_TITLE_ROWS = 40
_TOTALS = re.compile("(grand)?totals?|sum|mean|average|avg|median|min|max|std|count")
_OTHER_UNIT = re.compile(r"[(\[].*[)\]]|dBm?|%")


def table_of_text(text: str, path: Path) -> Table:
    comments = re.findall(r"(?m)^[ \t]*#(.*)", text[:10_000])
    return table_of_rows(rows_of(text, path), str(path), comments, has_semicolons(text))


def table_of_rows(rows: list[Row], source: str, comments: Sequence[str] = (), semicolons: bool = False) -> Table:
    while rows and _is_footer("\t".join(rows[-1][1]).strip()):
        rows.pop()
    start = _first_data_row(rows)
    above = [cells for _, cells in rows[:start]]
    # Logs that were joined repeat their header.
    rows = [row for row in rows[start:] if row[1] not in above[-2:]]
    if rows and _joined(first := rows[0][1]) != first and (not above or len(above[-1]) < len(first)):
        rows = [(line, _joined(cells)) for line, cells in rows]
    sheet = Sheet.padded([], rows, source)
    if not sheet.rows:
        raise InputError("this is not a trace in a known format: it has no row of numbers", FORMS, source)
    filled = [column for column in sheet.columns if any(sheet.cells(column))]
    header = _pop_header(above, filled[-1] + 1) if above else []
    # NumPy and gnuplot have the header in a comment.
    names = re.findall(r"[^\s,;]+", comments[-1]) if comments else []
    if not header and len(names) == len(sheet.header) and all(map(role_of, names)):
        header = names
    for line, cells in sheet.rows:
        if header and any(cells[len(header) :]):
            fix = "give each column a name, and put commas between the cells"
            raise InputError("the row has more cells than the header", fix, sheet.at(line))
    # In a title, a unit after a number belongs to that number.
    titles = re.sub(r"[0-9] ?[^\W\d]\S*", "", "; ".join([*comments, *map(" ".join, above)]))
    notes = re.findall(r"[\w/]+", " ".join([titles, *sheet.rows[0][1]]))
    sheet = Sheet.padded(header, sheet.rows, source)
    used = [column for column in sheet.columns if column in filled or sheet.header[column]]
    body = [(line, [cells[column] for column in used]) for line, cells in sheet.rows]
    bare = not start and len(used) == len(sheet.header)
    return Table(Sheet([sheet.header[column] for column in used], body, source), semicolons, tuple(notes), bare)


def _first_data_row(rows: list[Row]) -> int:
    """Returns the index of the first row that begins with a value, or has one and stands under a header."""
    start = 0
    under_header = False
    for count, (_, cells) in enumerate(rows[:_TITLE_ROWS], 1):
        values = [_is_value(cell) for cell in cells if cell]
        if not any(values):
            start = count
            under_header = any(map(role_of, cells[1:])) and not re.search("[0-9]", "".join(cells))
        elif values[0] or under_header:
            break
    return start


def _joined(cells: list[str]) -> list[str]:
    """Joins what spaces between the cells have split: `4 Mbit/s`, `time (ms)`, and a date and its time."""
    joined = cells[:1]
    for before, cell in pairwise(cells):
        is_its_unit = is_unit(cell) and to_number(before) is not None
        if is_its_unit or cell.startswith(("(", "[")) or (":" in cell and is_moment(before)):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined


def _is_value(cell: str) -> bool:
    return to_number(split_unit(cell)[0]) is not None or is_moment(cell)


def _is_footer(row: str) -> bool:
    """Returns whether a row holds totals, or is a note without a digit."""
    return bool(_TOTALS.fullmatch(column_name(row.split("\t")[0]))) or not re.search(r"\d", row)


def _pop_header(above: list[list[str]], width: int) -> list[str]:
    """Takes the header, with any row of units under it, from the rows above the data. Titles stay."""
    names = above[-1]
    if len(above) > 1 and len(above[-2]) == len(names) and all(map(_may_be_unit, names)):
        units = above.pop()
        names = [f"{name} {unit}".strip() for name, unit in zip(above[-1], units, strict=True)]
    if len(names) > width:
        names = _joined(names)
    is_title = width > 1 and not any(names[1:])
    if is_title or (len(names) != width and not any(map(role_of, names))):
        return []
    above.pop()
    return names


def _may_be_unit(cell: str) -> bool:
    return cell.lower() in GAPS or is_unit(cell) or bool(_OTHER_UNIT.fullmatch(cell))
