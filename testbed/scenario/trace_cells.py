"""The numbers in a trace's cells, each of which may name its own unit."""

import re
from collections.abc import Callable

from testbed.errors import InputError
from testbed.inputs.moments import is_day, is_moment
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import GAPS, check_marks, to_number, ungrouped
from testbed.scenario.trace_units import Unit, rate_unit, time_unit

_WITH_UNIT = re.compile(r"([-+−]?[0-9.,][0-9.,' ]{0,30}?(?:[eE][-+]?[0-9]+)?) ?([A-Za-zµμ][A-Za-z/ ]{0,20})")
_LARGEST = 1e30


def is_unit(cell: str) -> bool:
    return bool(rate_unit(cell) or time_unit(cell))


def split_unit(cell: str) -> tuple[str, str]:
    """The number of a cell such as `4.5 Mbit/s`, and its unit, which may be empty."""
    found = _WITH_UNIT.fullmatch(cell) if cell[-1:].isalpha() else None
    return (found[1].strip(), found[2]) if found and is_unit(found[2]) else (cell, "")


def is_value(cell: str) -> bool:
    return to_number(split_unit(cell)[0]) is not None or is_moment(cell) or is_day(cell)


def numbers_of(
    sheet: Sheet, semicolons: bool, column: int, parse: Callable[[str], Unit | None], unit: Unit | None
) -> tuple[list[float | None], Unit | None]:
    """Returns a column's numbers, with None for a gap, and their unit: `unit`, or else the first that a cell names."""
    cells = [split_unit(cell) for cell in sheet.cells(column)]
    units = {name: parse(name) for name in dict.fromkeys(name for _, name in cells) if name}
    texts = ungrouped([text for text, _ in cells])
    rows = sheet.rows
    if texts != sheet.cells(column):
        rows = [
            (line, [*row[:column], text, *row[column + 1 :]]) for (line, row), text in zip(rows, texts, strict=True)
        ]
    check_marks(rows, [column], semicolons, sheet.source)
    named = list(filter(None, units.values()))
    mixed = not unit and len({found.size for found in named}) > 1
    if named and not unit:
        unit = named[0]
    numbers: list[float | None] = []
    for index, (text, (_, name)) in enumerate(zip(texts, cells, strict=True)):
        number = to_number(text)
        own = units.get(name)
        if number is None and text.lower() in GAPS:
            numbers.append(None)
        elif number is None or abs(number) > _LARGEST or (name and not own):
            raise no_number(sheet, index, column)
        elif mixed and number and not own:
            cause = f"{text} has no unit, and the cells around it have several"
            raise row_error(sheet, index, cause, "add its unit")
        elif own and unit and not own.ambiguous:
            numbers.append(number * (own.size / unit.size))
        else:
            numbers.append(number)
    return numbers, unit


def no_number(sheet: Sheet, index: int, column: int) -> InputError:
    cause = f"expected a number, but {sheet.name(column)} has '{sheet.rows[index][1][column][:40]}'"
    return row_error(sheet, index, cause, "correct it, or remove the row")


def row_error(sheet: Sheet, index: int, cause: str, fix: str) -> InputError:
    return InputError(cause, fix, sheet.at(sheet.rows[index][0]))
