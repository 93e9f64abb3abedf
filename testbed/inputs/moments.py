"""Dates and times of day: ISO 8601 by the standard library, and other forms by dateutil."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

from dateutil import parser

_DAY_S = 86_400
_NO_DATE = datetime(2000, 1, 1)
# dateutil would take a plain number or a month's name for a date too.
_DATE_OR_CLOCK = re.compile(r"(?=.{4,70}$).*?([0-9]:[0-9]|[0-9]T[0-9]|\w[-/. ]\w+[-/. ][0-9])", re.ASCII)
_DAY_OR_MONTH = re.compile(r"[A-Za-z, ]*([0-9]{1,2})([-/.])[0-9]{1,2}\2")
# A date that is fit for a file's name, as UCC's 2018.01.27_13.58.29.
_WITHOUT_COLONS = re.compile(r"^(20\d\d)[-._]?(\d\d)[-._]?(\d\d)[ T_-]?(\d\d)[-._]?(\d\d)[-._]?(\d\d)(?!\d)")


class DateError(ValueError):
    """`index` is that of the cell at fault."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(cause)
        self.index = index


def is_moment(cell: str) -> bool:
    """Returns whether the cell is a date, a time of day, or both."""
    return _unix_s(cell, "month") is not None or _unix_s(cell, "day") is not None


def seconds_from_first(cells: Sequence[str]) -> list[float]:
    """Raises DateError if a cell is unreadable, or if day first and month first give different results."""
    orders = ["month", "day"] if _DAY_OR_MONTH.match(cells[0]) else ["month"]
    readings = [_readable_s(cells, first) for first in orders]
    index = max(map(len, readings))
    if index < len(cells):
        raise DateError(index, f"'{cells[index][:40]}' is not a time like the others")
    readings = [times_s for times_s in readings if len(times_s) == len(cells)]
    # A log that runs through midnight does so in one order only.
    readings = [times_s for times_s in readings if abs(times_s[-1]) < _DAY_S / 2] or readings
    for index, cell in enumerate(cells):
        if readings[0][index] != readings[-1][index]:
            raise DateError(index, f"the order of day and month in '{cell[:40]}' is ambiguous, and changes the trace")
    return readings[0]


def _readable_s(cells: Sequence[str], first: str) -> list[float]:
    """Returns the times up to the first cell that cannot be read in this order."""
    times_s = []
    for cell in cells:
        if (time_s := _unix_s(cell, first)) is None:
            break
        times_s.append(time_s)
    return [round(time_s - times_s[0], 6) for time_s in times_s]


def _unix_s(cell: str, first: str) -> float | None:
    cell = _WITHOUT_COLONS.sub(r"\1-\2-\3T\4:\5:\6", cell)
    if not _DATE_OR_CLOCK.match(cell):
        return None
    try:
        moment = _parse(cell, first)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, ArithmeticError):
        return None


def _parse(cell: str, first: str) -> datetime:
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        leading = _DAY_OR_MONTH.match(cell)
    # A zone that is only named must not depend on the zone of this machine.
    moment = parser.parse(
        cell, default=_NO_DATE, dayfirst=bool(leading) and first == "day", tzinfos=lambda _, offset_s: offset_s or 0
    )
    # dateutil takes the other order where the one that is asked for does not fit.
    if leading and getattr(moment, first) != int(leading[1]):
        raise ValueError(cell)
    return moment
