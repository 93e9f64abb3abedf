"""The times in a trace's table as seconds, from numbers, clocks or dates."""

import re
from itertools import accumulate, pairwise
from statistics import median

from testbed.errors import InputError
from testbed.inputs.moments import DateError, is_moment, seconds_from_first
from testbed.inputs.sheet import Sheet
from testbed.scenario.trace import option
from testbed.scenario.trace_cells import Table, no_number, numbers_of, row_error
from testbed.scenario.trace_units import Unit, time_unit, time_unit_in

_DAY_S = 86_400
_SECONDS = Unit("s", 1.0)
_DAYS = Unit("days", _DAY_S)


def seconds_of(table: Table, columns: list[int], given: Unit | None, lengths: bool) -> tuple[list[float], Unit | None]:
    """Returns the times of these columns one after another, and their unit, which dates and clocks lack."""
    sheet = table.sheet
    if not lengths and any(map(is_moment, sheet.cells(columns[0])[:2])):
        return _dates_s(sheet, columns), None
    unit = given or time_unit_in(sheet.header[columns[0]])
    times: list[float] = []
    for column in columns:
        found, unit = numbers_of(table, column, time_unit, unit)
        if None in found:
            raise no_number(sheet, found.index(None), column)
        times += [time or 0.0 for time in found]
    unit = unit or _only_unit(table, [0.0, *accumulate(times)] if lengths else times[: len(sheet.rows)])
    if unit == _DAYS and not lengths:
        # A spreadsheet keeps a date to about a hundredth of a second.
        return [round((time - times[0]) * _DAY_S, 2) for time in times], None
    zero = 0.0 if lengths or unit.size == 1 else times[0]
    return [round((time - zero) * unit.size, 12) for time in times], unit


def usual_step(times: list[float]) -> float:
    return median([abs(after - before) for before, after in pairwise(times) if after != before] or [1.0])


def _only_unit(table: Table, times: list[float]) -> Unit:
    """Returns the unit of times that name none: that of a Unix time or a spreadsheet's date, or else seconds."""
    step = usual_step(times)
    span = max(times) - min(times)
    for unit in filter(None, map(time_unit, ("s", "ms", "us", "ns"))):
        # A clock that has run for weeks in milliseconds is as large as Unix time in seconds, but has longer steps.
        if 6e8 < times[0] * unit.size < 4.1e9 and (unit.size < 1 or step < 100 or step % 60 == 0):
            return unit
    noted = [
        word
        for word in table.notes
        if not re.search("^(H|US)$|[0-9]", word) and time_unit_in(word) not in (None, _SECONDS)
    ]
    if noted:
        cause = f"the file mentions {noted[0][:40]}"
    elif 36_000 < times[0] < 73_000 and step < 0.05:
        if step < 1e-3:
            return _DAYS
        cause = f"{times[0]:.10g} could be seconds or a spreadsheet's days"
    elif (step >= 100 and span >= 1000) or (step >= 10 and span >= 10_000):
        cause = f"steps of {step:.6g} could be seconds, or ms or less"
    else:
        return _SECONDS
    fix = f"set {option('time_unit')}, such as s, ms or days"
    raise InputError(f"the times have no unit, and {cause}", fix, table.sheet.source)


def _dates_s(sheet: Sheet, columns: list[int]) -> list[float]:
    cells = [cell for column in columns for cell in sheet.cells(column)]
    if not re.match("[0-9]+:", cells[0]):
        return _only_reading(sheet, cells)
    if re.fullmatch("[0-9]+:[0-9.,]+", cells[0]):
        cause = f"{cells[0]} could be minutes and seconds, or hours and minutes"
        raise row_error(sheet, 0, cause, f"write the times as 00:10:30, or set {option('interval')}")
    # A time of day takes its date from the column that has one. Without one, it starts again at midnight.
    for column, first in enumerate(sheet.rows[0][1]):
        if ":" not in first and is_moment(first):
            days = sheet.cells(column) * len(columns)
            return _only_reading(sheet, [f"{day} {cell}" for day, cell in zip(days, cells, strict=True)])
    return [time_s + _DAY_S if time_s < -_DAY_S / 2 else time_s for time_s in _only_reading(sheet, cells)]


def _only_reading(sheet: Sheet, cells: list[str]) -> list[float]:
    try:
        return seconds_from_first(cells)
    except DateError as error:
        raise row_error(
            sheet, error.index % len(sheet.rows), str(error), "write dates as 2018-01-27 13:58:29"
        ) from None
