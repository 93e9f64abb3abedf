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
    """None for a gap. All are in one unit: that which is given, or else that of the first cell that names its own."""
    cells = [split_unit(cell) for cell in sheet.cells(column)]
    units = {text: parse(text) for text in dict.fromkeys(text for _, text in cells) if text}
    texts = ungrouped(typed := [text for text, _ in cells])
    rows = sheet.rows
    if units or texts != typed:
        rows = [
            (line, [text if n == column else split_unit(cell)[0] for n, cell in enumerate(row)])
            for (line, row), text in zip(rows, texts, strict=True)
        ]
    check_marks(rows, [column], semicolons, sheet.source)
    mixed = not unit and len({found.size for found in units.values() if found}) > 1
    unit = unit or next(filter(None, units.values()), None)
    numbers: list[float | None] = []
    for index, (text, (_, own)) in enumerate(zip(texts, cells, strict=True)):
        if (number := to_number(text)) is None and text.lower() in GAPS:
            numbers.append(None)
            continue
        if number is None or abs(number) > _LARGEST or (own and not units[own]):
            raise no_number(sheet, index, column)
        if mixed and number and not own:
            cause = f"{text} has no unit, and the cells around it have several"
            raise InputError(cause, "add its unit", sheet.at(sheet.rows[index][0]))
        numbers.append(number * (found.size / unit.size) if unit and (found := units.get(own)) else number)
    return numbers, unit


def no_number(sheet: Sheet, index: int, column: int) -> InputError:
    line, cells = sheet.rows[index]
    wanted = "a number" if len(cells) == 1 else "2 numbers" if len(cells) == 2 else "numbers"
    cause = f"expected {wanted}, but {sheet.name(column)} has '{cells[column][:40]}'"
    return InputError(cause, "mend it, or remove the row", sheet.at(line))
