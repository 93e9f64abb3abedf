"""The numbers in a trace's cells, each of which may name its own unit."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import GAPS, check_marks, could_be_thousands, to_number, ungrouped
from testbed.scenario.trace_units import Unit, rate_unit, time_unit

_WITH_UNIT = re.compile(r"([-+−]?[0-9.,][0-9.,' ]{0,30}?(?:[eE][-+]?[0-9]+)?) ?([A-Za-zµμ][A-Za-z/ ]{0,20})")
_LARGEST = 1e30


@dataclass(frozen=True)
class Table:
    """`notes` has the words of the titles, the comments and the first row. `bare` means nothing but its columns."""

    sheet: Sheet
    semicolons: bool = False
    notes: tuple[str, ...] = ()
    bare: bool = False


def is_unit(cell: str) -> bool:
    return bool(rate_unit(cell) or time_unit(cell))


def split_unit(cell: str) -> tuple[str, str]:
    """Returns the number of a cell such as `4.5 Mbit/s`, and its unit, which may be empty."""
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1].strip(), found[2]) if found and is_unit(found[2]) else (cell, "")


def numbers_of(
    table: Table, column: int, parse: Callable[[str], Unit | None], unit: Unit | None, whole: bool = False
) -> tuple[list[float | None], Unit | None]:
    """Returns a column's numbers, with None for a gap, and their unit: `unit`, or else the first that a cell names.

    `whole` says that the column holds no fractions.
    """
    sheet = table.sheet
    cells = [split_unit(cell) for cell in sheet.cells(column)]
    units = {name: parse(name) for _, name in cells if name}
    mixed = not unit and len(set(units.values())) > 1
    unit = unit or next(iter(units.values()), None)
    numbers: list[float | None] = []
    for index, text in enumerate(_without_thousands(table, [text for text, _ in cells], whole)):
        number = to_number(text)
        name = cells[index][1]
        own = units.get(name)
        if text.lower() in GAPS:
            numbers.append(None)
        elif number is None or abs(number) > _LARGEST or (name and not own):
            raise no_number(sheet, index, column)
        elif mixed and number and not own:
            raise row_error(sheet, index, f"{text} has no unit, and the cells around it have several", "add its unit")
        elif own and unit and not own.ambiguous:
            numbers.append(number * (own.size / unit.size))
        else:
            numbers.append(number)
    return numbers, unit


def _without_thousands(table: Table, texts: list[str], whole: bool) -> list[str]:
    texts = ungrouped(texts)
    rows = [(line, [text, *cells]) for (line, cells), text in zip(table.sheet.rows, texts, strict=True)]
    try:
        check_marks(rows, [0], table.semicolons, table.sheet.source)
    except InputError:
        texts = [re.sub("[.,]", "", text) if could_be_thousands(text) else text for text in texts]
        if not whole or re.search("[.,][0-9]", " ".join(texts)):
            raise
    return texts


def no_number(sheet: Sheet, index: int, column: int) -> InputError:
    cause = f"expected a number, but {sheet.name(column)} has '{sheet.rows[index][1][column][:40]}'"
    return row_error(sheet, index, cause, "correct it, or remove the row")


def row_error(sheet: Sheet, index: int, cause: str, fix: str) -> InputError:
    return InputError(cause, fix, sheet.at(sheet.rows[index][0]))
