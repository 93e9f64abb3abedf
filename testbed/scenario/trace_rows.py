"""The rows of a trace's table, cleared of titles and totals, under the header that belongs to them."""

import re
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.moments import is_day, is_moment
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import GAPS, Row, column_name, rows_of, to_number
from testbed.scenario.trace_cells import is_unit, is_value
from testbed.scenario.trace_units import rate_unit_in, time_unit_in

_TITLE_ROWS = 40
_TOTALS = {"total", "totals", "sum", "mean", "average", "avg", "median", "min", "max", "std", "grandtotal", "count"}
_IN_BRACKETS = re.compile(r"[(\[].*[)\]]")
FORMS = "give a table of times and rates, or another of the forms in docs/link.md"


def sheet_of_text(text: str, path: Path) -> Sheet:
    rows = rows_of(text, path)
    while rows and _is_total(rows[-1][1]):
        rows.pop()
    last = next((cells for _, cells in reversed(rows[-_TITLE_ROWS:]) if any(map(is_value, cells))), [])
    start = next((n for n, (_, cells) in enumerate(rows[:_TITLE_ROWS]) if _is_data(cells, last)), None)
    if start is None:
        raise InputError("this is not a trace in a known format: it has no row of numbers", FORMS, str(path))
    above = [cells for _, cells in rows[:start]]
    body = _aligned([row for row in rows[start:] if row[1] not in above[-2:]])
    written = Sheet.padded([], body, str(path))
    groups = _groups(written)
    if len(groups) < len(written.header):
        body = [(line, [" ".join(cells[n] for n in group).strip() for group in groups]) for line, cells in written.rows]
    headers = _headers(above, text[:10_000].split("\n")[: body[0][0] - 1])
    header = next(filter(None, (_fitted(names, groups, len(written.header)) for names in headers)), [])
    if not header and above and len(groups) <= 2:
        header = _from_sentence(" ".join(above[-1]))[-len(groups) :]
    return Sheet.padded(header, body, str(path))


def _is_total(cells: list[str]) -> bool:
    return column_name(_trimmed(cells)[0]) in _TOTALS


def _trimmed(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _is_data(cells: list[str], last: list[str]) -> bool:
    """Whether a row is like the last. One broken cell does not make it a title."""

    def count(row: list[str]) -> tuple[int, int]:
        words = [cell for cell in row if not is_value(cell) and cell.lower() not in GAPS and not is_unit(cell)]
        return sum(map(is_value, row)), len(words)

    (values, words), (usual_values, usual_words) = count(cells), count(last)
    if not values or (not words and 2 * values >= usual_values):
        return bool(values)
    decimals = any(to_number(cell) is not None and not cell.isdigit() for cell in cells)
    if len(cells) == len(last) and (is_value(_trimmed(cells)[0]) or decimals):
        return True
    return 2 * values > usual_values and words <= usual_words


def _aligned(rows: list[Row]) -> list[Row]:
    """Columns that were lined up by eye have as many tabs between them as it took."""
    if len({len(cells) for _, cells in rows}) > 1 and len({len(_trimmed(cells)) for _, cells in rows}) == 1:
        return [(line, _trimmed(cells)) for line, cells in rows]
    return rows


def _groups(sheet: Sheet) -> list[list[int]]:
    """The columns that hold anything. A unit is joined to its number, and a time of day to its date."""
    groups: list[list[int]] = []
    before = ""
    for column in sheet.columns:
        if not (first := next((cells[column] for _, cells in sheet.rows if cells[column]), "")):
            continue
        if (
            (is_unit(first) and to_number(before) is not None and all(map(is_unit, set(sheet.filled(column)))))
            or (is_day(before) and is_moment(f"{before} {first}"))
            or (is_moment(before) and first.upper() in ("AM", "PM", "UTC", "GMT"))
        ):
            groups[-1].append(column)
        else:
            groups.append([column])
        before = first
    return groups


def _headers(above: list[list[str]], lines: list[str]) -> list[list[str]]:
    """What could be the header, the likeliest first: the row above the data, or a comment there."""
    if len(above) > 1 and len(above[-1]) == len(above[-2]) and _gives_units(above[-1]):
        return [[f"{name} {unit}".strip() for name, unit in zip(*above[-2:], strict=True)], above[-1]]
    found = above[-1:]
    if comment := next((line.strip().lstrip("# ") for line in reversed(lines) if line.strip().startswith("#")), ""):
        said = [re.split(r"\s*[,;\t|]\s*", comment), comment.split()]
        found += [names for names in said if any(map(rate_unit_in, names)) and not re.search("[0-9]", comment)]
    return found


def _gives_units(cells: list[str]) -> bool:
    return all(len(cell) < 5 or _IN_BRACKETS.fullmatch(cell) or is_unit(cell) for cell in cells)


def _fitted(names: list[str], groups: list[list[int]], written: int) -> list[str]:
    """A name for each group of columns, or nothing if these names are not theirs."""
    joined: list[str] = []
    for name in _trimmed(names):
        joined.append(f"{joined.pop()} {name}" if joined and _IN_BRACKETS.fullmatch(name) else name)
    if len(joined) == len(groups) and (len(names) != written or len(joined) < len(_trimmed(names))):
        return joined
    # Cells at the end of the rows may be empty, but words between spaces are a title.
    if len(names) == written or (len(names) > written > 2 and len(joined) == len(names)):
        return [" ".join(names[n] for n in group).strip() for group in groups]
    # R gives its row numbers no name.
    return ["", *joined] if len(joined) == len(groups) - 1 > 1 else []


def _from_sentence(title: str) -> list[str]:
    """Such as `time in ms and rate in kbit/s`."""
    units = (None, None) if re.search("[0-9]", title) else (time_unit_in(title), rate_unit_in(title))
    return [f"{what} ({unit.name})" if unit else "" for what, unit in zip(("time", "rate"), units, strict=True)]
