"""Dates and times of day, as loggers and spreadsheets write them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from itertools import pairwise

_DAY_S = 86_400
_ZONE = r"(?:Z|(?:UTC|GMT)?\s?(?P<sign>[+-])(?P<zone_h>\d\d):?(?P<zone_min>\d\d)?|[A-Z]{3,4})?"
_REST = rf"(?P<part>[.,:]\d+)?\s*(?P<half>[ap]\.?m\.?)?\s*{_ZONE}"
_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        rf"(?:(?P<day>.{{6,30}}?)[ T_,@-]+)?(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d))?{_REST}(?P<year> \d{{4}})?",
        rf"(?P<day>.{{6,30}}?)[ T_-]+(?P<h>\d\d?)[._-](?P<min>\d\d)[._-](?P<s>\d\d){_REST}",
        rf"(?P<day>20\d{{6}})[ T_-]?(?P<h>[0-2]\d)(?P<min>[0-5]\d)(?P<s>[0-5]\d){_REST}",
    )
]
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_ORDERS = (
    *("%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%b %d %Y", "%d %b %y", "%d %B %Y", "%B %d %Y", "%Y %b %d"),
)


def is_day(cell: str) -> bool:
    return 6 <= len(cell) <= 30 and not cell.isdigit() and bool(_days(cell))


def is_moment(cell: str) -> bool:
    return _split(cell) is not None


def is_short_clock(cell: str) -> bool:
    """Such as 10:30, which is read as minutes and seconds, and could be hours and minutes."""
    return bool(re.fullmatch(r"\d\d?:\d\d", cell))


def seconds_of(cells: Sequence[str]) -> list[float | None]:
    """From any zero, with None for what is no moment.

    01/02 is read in the order that keeps the days closest together. A clock without a day may pass midnight.
    """
    parts = [_split(cell) for cell in cells]
    days = [_days(day) for day in {part[0] for part in parts if part and part[0]}]
    orders = [order for order in _ORDERS if all(order in day for day in days)]
    if not days:
        return _past_midnight([part and part[1] for part in parts])
    order = min(orders or _ORDERS, key=lambda o: max(n := [day.get(o, 0) for day in days]) - min(n))
    first = min(day.get(order, 0) for day in days)
    return [
        (_days(part[0])[order] - first) * _DAY_S + part[1] if part and order in _days(part[0]) else None
        for part in parts
    ]


def _past_midnight(times_s: list[float | None]) -> list[float | None]:
    known = [(n, time_s) for n, time_s in enumerate(times_s) if time_s is not None]
    turns = 0
    for (_, before_s), (n, time_s) in pairwise(known):
        turns += round((before_s - time_s) / _DAY_S) if abs(before_s - time_s) > 0.9 * _DAY_S else 0
        times_s[n] = time_s + turns * _DAY_S
    return times_s


def _split(cell: str) -> tuple[str, float] | None:
    """The day as written, and the seconds into it."""
    found = next(filter(None, (form.fullmatch(cell) for form in _FORMS)), None) if 4 <= len(cell) < 70 else None
    if not found:
        return None
    day = (found["day"] or "") + (found.groupdict().get("year") or "")
    if day and not _days(day):
        return None
    hours, minutes, seconds = int(found["h"]), int(found["min"]), int(found["s"] or 0)
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"][0] in "pP")
    elif not day and not found["s"]:
        hours, minutes, seconds = 0, hours, minutes
    if found["sign"]:
        minutes -= int(found["sign"] + "1") * (int(found["zone_h"]) * 60 + int(found["zone_min"] or 0))
    return day, hours * 3600 + minutes * 60 + seconds + float("0." + (found["part"] or ".0")[1:])


@lru_cache(maxsize=4096)
def _days(text: str) -> dict[str, int]:
    """The day's number, in each order of writing that can read it."""
    plain, found = " ".join(re.findall(r"[^\W_]+", _WEEKDAY.sub("", text))), {}
    if plain.count(" ") == 2 or (len(text) == 8 and text.isdigit()):
        for order in _ORDERS:
            with suppress(ValueError):
                found[order] = datetime.strptime(plain, order).toordinal()
    return found
