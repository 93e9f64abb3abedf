"""Which columns of a trace's table hold what: by a key, a named format, an English name or a unit, or as one of two."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import column_name
from testbed.scenario.trace import Hints, option
from testbed.scenario.trace_cells import split_unit
from testbed.scenario.trace_units import name_words, rate_unit, rate_unit_in, time_unit, time_unit_in

_DOWN = r"\b(down(load|link|stream)?|dl|rx|received)\b"
_UP = r"\b(up(load|link|stream)?|ul|tx|sent)\b"
# Beside `rate` or a direction, any other word makes it something else, such as a loss rate.
_RATE = re.compile(
    rf".*(throughput|goodput|bandwidth|capacity|bit ?rate).*|((bw|(data |delivery )?rate|{_DOWN}|{_UP})( speed)? ?)+"
)
# Each matches a name without its unit and without `_FILLER`.
_TIME_ROLES = {
    "start": r"(\w+ )?(t?start|begin)( \w+)?|from",
    "end": r"(\w+ )?(t?end|stop|finish)( \w+)?|to|until",
    "length": "duration|dur|length|interval|dt|delta",
    "date": "date",
    "time": "|elapsed|epoch|unix",
}
_FILLER = re.compile("time(stamp)?|stamp|ts?|d|in|at|utc|gmt|local")
_OTHER_MEASURE = re.compile(
    r"\b(\w*rtt|latency|delay|jitter|ping|loss|error|frame|fps|rs[rs][pqi]|si?nr|cqi|signal|cwnd|window|buffer)"
)
_RECORDING = re.compile("(run|session|trace|unit|flow|client|user|device|trip|test|stream|iface)(id|num|no|name)?")
_INDEX = re.compile(f"|index|id|n|no|nr|row|seq|seqnum|sample|unnamed0|{_RECORDING.pattern}")


class NamedFormat(NamedTuple):
    """A data set that is known by its `columns`, of which the first is the rate."""

    name: str
    columns: list[str]
    unit: str


_FORMATS = (
    NamedFormat("ucc", ["dlbitrate"], "kbit/s"),
    NamedFormat("sabre", ["bandwidthkbps", "durationms"], "kbit/s"),
    NamedFormat("fcc", ["bytessec", "dtime"], "bytes/s"),
    NamedFormat("puffer", ["deliveryrate"], "bytes/s"),
    NamedFormat("lumos5g", ["throughput", "runnum", "seqnum"], "Mbit/s"),
)


@dataclass(frozen=True, slots=True)
class Layout:
    """`times` has the column that times the rows and that of their ends, as far as there are any."""

    rate: int
    up: int | None
    times: list[int]
    format: str = ""
    # The unit that the format gives the rate.
    unit: str = ""


def layout_of(sheet: Sheet, hints: Hints) -> Layout:
    names = [column_name(name) for name in sheet.header]
    roles = [
        role_of(f"{name} {_rate_unit_of(cell)}") for name, cell in zip(sheet.header, sheet.rows[0][1], strict=True)
    ]
    named = next((form for form in _FORMATS if set(form.columns) <= set(names)), NamedFormat("", [], ""))
    # Row numbers do not count among a table's two columns.
    plain = [column for column in sheet.columns if not any(names) or not _INDEX.fullmatch(names[column])]
    if hints.rate_column:
        rate = sheet.find(hints.rate_column)[0]
    elif named.name in ("fcc", "lumos5g"):
        rate = names.index(named.columns[0])
    else:
        rate = _rate(sheet, roles, plain)
    # Lumos5G has no times, and its runs follow one another.
    if named.name != "lumos5g":
        _check_one_recording(sheet, names)
    times = [] if hints.interval_s else _times(sheet, hints, roles, rate)
    is_second_of_two = plain[1:] == [rate] and not roles[plain[0]] and not named.name
    if not times and not hints.interval_s and is_second_of_two and re.search("[0-9]", "".join(sheet.cells(plain[0]))):
        times = plain[:1]
    ups = [column for column in sheet.columns if roles[column] == f"up {roles[rate]}"]
    if len(ups) > 1:
        # The one that belongs to the rate has otherwise the same name.
        rest = re.sub(_DOWN, "", _plain(sheet.header[rate]))
        ups = [column for column in ups if re.sub(_UP, "", _plain(sheet.header[column])) == rest]
    unit = named.unit if names[rate] in (*named.columns, "ulbitrate") else ""
    return Layout(rate, ups[0] if ups else None, times, named.name, unit)


def role_of(name: str) -> str | None:
    """Returns what a column of this name holds, if the name shows it.

    That is `rate` or `amount`, perhaps after `up`; one of _TIME_ROLES; `timed` for another time; or `other`.
    """
    unit = rate_unit_in(name)
    plain = _plain(name)
    if _OTHER_MEASURE.search(plain):
        return "other"
    if unit or (_RATE.fullmatch(plain) and not time_unit_in(name)):
        kind = "amount" if unit and unit.amount else "rate"
        return f"up {kind}" if re.search(_UP, plain) else kind
    rest = " ".join(word for word in plain.split() if not time_unit(word) and not _FILLER.fullmatch(word))
    for role, known in _TIME_ROLES.items():
        if plain and re.fullmatch(known, rest):
            return role
    return "timed" if time_unit_in(name) or "time" in plain else None


def names_a_rate(sheet: Sheet) -> bool:
    return any(role_of(name) in ("rate", "up rate") for name in sheet.header)


def _plain(name: str) -> str:
    return " ".join(name_words(name))


def _rate_unit_of(cell: str) -> str:
    name = split_unit(cell)[1]
    return name if rate_unit(name) else ""


def _having(roles: list[str | None], *choices: str) -> list[int]:
    """Returns the columns for the first choice that has any. A choice is a role, or several with | between them."""
    for choice in choices:
        if found := [column for column, role in enumerate(roles) if role in choice.split("|")]:
            return found
    return []


def _rate(sheet: Sheet, roles: list[str | None], plain: list[int]) -> int:
    found = _having(roles, "rate", "up rate", "amount", "up amount")
    if not found and len(plain) <= 2:
        found = [column for column in plain[-1:] if not roles[column]]
    if len(found) == 1:
        return found[0]
    cause = f"any of {sheet.names(found)} could be the rate" if found else "no column is known to hold the rate"
    raise InputError(cause, f"name one with {option('rate_column')}: {sheet.names(sheet.columns)}", sheet.source)


def _times(sheet: Sheet, hints: Hints, roles: list[str | None], rate: int) -> list[int]:
    starts = _having(roles, "start")
    ends = _having(roles, "end")
    if hints.time_column:
        found = sheet.find(hints.time_column)[:1]
    elif starts and ends:
        found = starts
    elif "time" in roles:
        found = _having(roles, "time|start|length")
    else:
        found = _having(roles, "length", "start", "end", "timed|date")
    if len(found) > 1:
        cause = f"any of {sheet.names(found)} could time the rows"
        raise InputError(cause, f"name one with {option('time_column')}", sheet.source)
    if not found or found == [rate]:
        return []
    # An end belongs to a start if there is one, and otherwise to the time.
    if roles[found[0]] in ("length", "end") or (starts and found[0] not in starts):
        return found
    if len(ends) > 1:
        raise InputError(f"any of {sheet.names(ends)} could be the end of a row", "remove all but one", sheet.source)
    return found + ends


def _check_one_recording(sheet: Sheet, names: list[str]) -> None:
    for column, name in enumerate(names):
        if _RECORDING.fullmatch(name) and 1 < len(set(sheet.filled(column))) < len(sheet.rows):
            fix = f"pick one with {option('where')}, as in {sheet.header[column]}={sheet.filled(column)[0][:60]}"
            raise InputError("the file holds several recordings", fix, sheet.source)
