"""Dates and times of day, as loggers and spreadsheets write them. dateutil reads them."""

import re
from collections.abc import Sequence
from datetime import datetime
from functools import lru_cache
from itertools import pairwise

from dateutil import parser

_DAY_S = 86_400
_LONGEST_TEXT = 70
_NO_DATE = datetime(2000, 1, 1)
# The orders in which a date can be written, each named by the field that comes first.
_ORDERS = ("month", "day", "year")
_DATE = re.compile(r"\w+([-/. ])\w+(\1|, )\w+")
_MINUTES = re.compile(r"(?<=[0-9]):([0-5][0-9])(?::([0-5][0-9](?:[.,:][0-9]+)?))?")
_SHORT_CLOCK = re.compile(r"[0-9]{1,6}:[0-5][0-9]([.,][0-9]+)?")
# A clock that is fit for a file's name, as in 2018.01.27_13.58.29 or 20180127135829.
_WITHOUT_COLONS = re.compile(r"(20[0-9]{6}|.{6,30}(?=[ T_-]))[ T_-]?([0-2][0-9])([._-]?)([0-5][0-9])\3([0-5][0-9])")


class AmbiguousDateError(ValueError):
    """The order of day and month changes the result. `index` is that of a cell on which it does."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index


def is_day(cell: str) -> bool:
    """Returns whether the cell is a date without a time."""
    return ":" not in _with_colons(cell) and _is_readable(cell)


def is_moment(cell: str) -> bool:
    """Returns whether the cell is a time of day, with or without a date."""
    return ":" in _with_colons(cell) and _is_readable(cell)


def is_short_clock(cell: str) -> bool:
    """Returns whether the cell is like 10:30, which could be hours and minutes, or minutes and seconds."""
    return bool(_SHORT_CLOCK.fullmatch(cell))


def has_date(cell: str) -> bool:
    return bool(_DATE.search(cell) or _WITHOUT_COLONS.match(cell))


def seconds_of(cells: Sequence[str]) -> list[float | None]:
    """Returns each cell's time from any zero, or None where it is unreadable. 10:30 is hours and minutes.

    Raises AmbiguousDateError unless one order of day and month alone reads all cells, or makes the log continuous.
    """
    parts = list(map(_split, cells))
    if not any(has_date(hour) for hour in {hour for hour, _ in parts}):
        return _past_midnight(_read(parts, _ORDERS[0]))
    readings: list[list[float | None]] = []
    for order in _ORDERS:
        if (times_s := _read(parts, order)) not in readings:
            readings.append(times_s)
    complete = [times_s for times_s in readings if None not in times_s]
    if not complete:
        return min(readings, key=lambda times_s: times_s.count(None))
    plausible = list(filter(_is_continuous, complete)) if len(complete) > 1 else complete
    if len(plausible) == 1:
        return plausible[0]
    differs = [one != other for one, other in zip(*complete[:2], strict=True)]
    raise AmbiguousDateError(differs.index(True))


def _read(parts: Sequence[tuple[str, float]], order: str) -> list[float | None]:
    hours_s = {hour: _hour_s(hour, order) for hour in dict.fromkeys(hour for hour, _ in parts)}
    zero_s = next((hour_s for hour_s in hours_s.values() if hour_s is not None), 0.0)
    times_s: list[float | None] = []
    for hour, rest_s in parts:
        hour_s = hours_s[hour]
        times_s.append(None if hour_s is None else hour_s - zero_s + rest_s)
    return times_s


def _is_continuous(times_s: Sequence[float | None]) -> bool:
    known_s = (time_s for time_s in times_s if time_s is not None)
    return all(abs(after - before) <= _DAY_S / 2 for before, after in pairwise(known_s))


def _past_midnight(times_s: list[float | None]) -> list[float | None]:
    known = [(index, time_s) for index, time_s in enumerate(times_s) if time_s is not None]
    days = 0
    for (_, before_s), (index, time_s) in pairwise(known):
        if abs(before_s - time_s) > 0.9 * _DAY_S:
            days += round((before_s - time_s) / _DAY_S)
        times_s[index] = time_s + days * _DAY_S
    return times_s


def _is_readable(cell: str) -> bool:
    hour, _ = _split(cell)
    return any(_hour_s(hour, order) is not None for order in _ORDERS)


def _with_colons(cell: str) -> str:
    if ":" not in cell and (found := _WITHOUT_COLONS.match(cell)):
        return f"{found[1]} {found[2]}:{found[4]}:{found[5]}{cell[found.end() :]}"
    return cell


def _split(cell: str) -> tuple[str, float]:
    """Returns the cell at its full hour, and the seconds after that. dateutil is too slow to be called for each row."""
    cell = _with_colons(cell)
    found = _MINUTES.search(cell)
    if not found:
        return cell, 0.0
    rest_s = int(found[1]) * 60 + float((found[2] or "0").replace(",", ".").replace(":", "."))
    return f"{cell[: found.start()]}:00{cell[found.end() :]}", rest_s


@lru_cache(maxsize=4096)
def _hour_s(text: str, order: str) -> float | None:
    """Returns a full hour as Unix time, or None if it cannot be read in this order."""
    if len(text) > _LONGEST_TEXT or not text.isascii() or not (":00" in text or _DATE.fullmatch(text)):
        return None
    # A stopwatch passes 24 hours.
    if elapsed := re.fullmatch(r"([0-9]+):00(?:[.,][0-9]+)?", text):
        return int(elapsed[1]) * 3600
    # Only a date that is all numbers, and does not begin with a full year, has several orders.
    leading = re.match(r"[A-Za-z, ]*?([0-9]{1,2})([-/.])[0-9]{1,2}\2[0-9]", text)
    if not leading and order != _ORDERS[0]:
        return _hour_s(text, _ORDERS[0])
    try:
        moment = parser.parse(
            re.sub("[_@]", " ", text),
            default=_NO_DATE,
            dayfirst=order == "day",
            yearfirst=order == "year",
            # A zone that is only named must not depend on the zone of this machine.
            tzinfos=lambda _, offset_s: offset_s or 0,
        )
        # dateutil takes another order where the one that is asked for does not fit.
        if leading and getattr(moment, order) % 100 != int(leading[1]):
            return None
        return moment.timestamp()
    except (ValueError, ArithmeticError):
        return None
