"""The rows of a trace's table, cleared of titles and totals, under the header that belongs to them."""

import re
from dataclasses import dataclass
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.moments import is_day, is_moment
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import GAPS, Row, column_name, has_semicolons, rows_of, to_number
from testbed.scenario.trace_cells import is_unit, is_value
from testbed.scenario.trace_units import Unit, rate_unit_in, time_unit

FORMS = "give a table of times and rates, or another of the forms in docs/link.md"
_TITLE_ROWS = 40
_TOTALS = {"total", "totals", "sum", "mean", "average", "avg", "median", "min", "max", "std", "grandtotal", "count"}
# What a title seldom holds: a decimal number, or what a program writes for a number that failed.
_MEASURED = re.compile(r"[0-9]+[.,][0-9]+|-?inf|#[A-Z/0]+[!?]", re.IGNORECASE)
_IN_BRACKETS = re.compile(r"[(\[].*[)\]]")


@dataclass(frozen=True)
class Table:
    """`rate_unit` and `time_unit` are those that a title or a comment names. `bare` means nothing but its columns."""

    sheet: Sheet
    semicolons: bool = False
    rate_unit: Unit | None = None
    time_unit: Unit | None = None
    bare: bool = False


def table_of_text(text: str, path: Path) -> Table:
    rows = rows_of(text, path)
    lines = [line.strip() for line in text[:10_000].split("\n")]
    comments = [(number, [line.lstrip("# ")]) for number, line in enumerate(lines, 1) if line.startswith("#")]
    return table_of_rows(rows, str(path), comments, has_semicolons(text))


def table_of_rows(rows: list[Row], source: str, comments: list[Row] | None = None, semicolons: bool = False) -> Table:
    while rows and _is_footer(_filled(rows[-1][1])):
        rows.pop()
    start = _first_data_row(rows, source)
    above = [cells for _, cells in rows[:start]]
    notes = [cells[0] for line, cells in comments or () if line < rows[start][0]]
    # Logs that were joined repeat their header.
    written = Sheet.padded([], _aligned([row for row in rows[start:] if row[1] not in above[-2:]]), source)
    groups = _groups(written)
    titles = [" ".join(cells) for cells in above]
    header: list[str] = []
    for names in _possible_headers(above, notes):
        if fitted := _fitted(names, groups, len(written.header)):
            header, groups = fitted
            titles = titles[:-1]
            break
    body = written.rows
    if groups != [[column] for column in written.columns]:
        body = [(line, [" ".join(cells[n] for n in group).strip() for group in groups]) for line, cells in body]
    bare = not above and len(groups) == len(written.header)
    return Table(Sheet.padded(header, body, source), semicolons, *_units_in([*notes, *titles]), bare)


def _filled(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _is_footer(cells: list[str]) -> bool:
    """Returns whether a row holds totals, or is a note without a digit."""
    return column_name(cells[0]) in _TOTALS or not re.search(r"\d", "".join(cells))


def _count_words(cells: list[str]) -> int:
    return sum(not is_value(cell) and cell.lower() not in GAPS and not is_unit(cell) for cell in cells)


def _first_data_row(rows: list[Row], source: str) -> int:
    """Returns the index of the first row that is like the last. One broken cell does not make a row a title."""
    last = next((cells for _, cells in reversed(rows[-_TITLE_ROWS:]) if any(map(is_value, cells))), [])
    usual_values = sum(map(is_value, last))
    under_header = False
    for index, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        values = sum(map(is_value, cells))
        words = _count_words(cells)
        measured = any(_MEASURED.fullmatch(cell) for cell in cells)
        if values and len(cells) == len(last) and (under_header or measured or is_value(_filled(cells)[0])):
            return index
        if values and (not words or (2 * values > usual_values and words <= _count_words(last))):
            return index
        under_header = not values and len(_filled(cells)) >= max(2, len(_filled(last)))
    raise InputError("this is not a trace in a known format: it has no row of numbers", FORMS, source)


def _aligned(rows: list[Row]) -> list[Row]:
    """Columns that were lined up by eye have as many tabs between them as it took."""
    if len({len(cells) for _, cells in rows}) > 1 and len({len(_filled(cells)) for _, cells in rows}) == 1:
        return [(line, _filled(cells)) for line, cells in rows]
    return rows


def _groups(sheet: Sheet) -> list[list[int]]:
    """Returns the columns that hold anything. A unit is joined to its number, and a time of day to its date."""
    groups: list[list[int]] = []
    before = ""
    for column in sheet.columns:
        first = next((cells[column] for _, cells in sheet.rows if cells[column]), "")
        if not first:
            continue
        if (
            (is_unit(first) and to_number(before) is not None and all(map(is_unit, set(sheet.filled(column)))))
            or (is_day(before) and is_moment(first) and is_moment(f"{before} {first}"))
            or (is_moment(before) and first.upper() in ("AM", "PM", "UTC", "GMT"))
        ):
            groups[-1].append(column)
        else:
            groups.append([column])
        before = first
    return groups


def _possible_headers(above: list[list[str]], comments: list[str]) -> list[list[str]]:
    """Returns the row above the data, with the names above it if it holds units; then a comment that names a unit."""
    headers = above[-1:]
    if len(above) > 1 and len(above[-1]) == len(above[-2]) and all(map(_may_be_unit, above[-1])):
        headers.insert(0, [f"{name} {unit}".strip() for name, unit in zip(*above[-2:], strict=True)])
    if comments and rate_unit_in(comments[-1]) and not re.search("[0-9:]", comments[-1]):
        headers += [re.split(r"\s*[,;\t|]\s*", comments[-1]), comments[-1].split()]
    return headers


def _may_be_unit(cell: str) -> bool:
    return cell.lower() in GAPS or is_unit(cell) or bool(_IN_BRACKETS.fullmatch(cell)) or cell in ("dB", "dBm", "%")


def _fitted(names: list[str], groups: list[list[int]], width: int) -> tuple[list[str], list[list[int]]] | None:
    """Returns a name for each group of columns, and the groups; or None if this row is not their header."""
    joined: list[str] = []
    for name in _filled(names):
        if joined and _IN_BRACKETS.fullmatch(name):
            joined[-1] += f" {name}"
        else:
            joined.append(name)
    if len(joined) == 1 < len(groups) and names[0]:
        return None
    if len(joined) == len(groups) and (len(names) != width or len(joined) < len(_filled(names))):
        return joined, groups
    # Cells at the end of the rows may be missing, but words between spaces are a title.
    if len(names) == width or (len(names) > width > 2 and len(joined) == len(names)):
        used = {column for group in groups for column in group}
        groups = sorted(groups + [[column] for column in range(width) if names[column] and column not in used])
        return [" ".join(names[column] for column in group).strip() for group in groups], groups
    # R gives its row numbers no name.
    if len(joined) == len(groups) - 1 > 1:
        return ["", *joined], groups
    return None


def _units_in(notes: list[str]) -> tuple[Unit | None, Unit | None]:
    """Returns the units of rate and of time that notes such as `time in ms, rate in kbit/s` agree on."""
    rates = set()
    times = set()
    for note in notes:
        # A unit after a number belongs to that number.
        for word in re.sub(r"[0-9] ?\S+", " ", note[:500]).split():
            rates.add(rate_unit_in(word))
        for word in re.findall(r"\btime(?:s|stamps?)?\W+(?:in )?(\w+)", note[:500].lower()):
            times.add(time_unit(word))
    rates.discard(None)
    times.discard(None)
    return rates.pop() if len(rates) == 1 else None, times.pop() if len(times) == 1 else None
