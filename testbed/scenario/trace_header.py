"""Which columns of a trace's table hold what, by their names and else by their content."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

from testbed.errors import InputError
from testbed.inputs.moments import is_day, is_moment
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import column_name, to_number, words_of
from testbed.scenario.trace import Hints, option
from testbed.scenario.trace_cells import is_value, split_unit
from testbed.scenario.trace_units import Unit, rate_unit, rate_unit_in, time_unit, time_unit_in, without_rate_unit

_CAPACITY = re.compile(r"throughput|bandwidth|capacity|goodput|durchsatz|bandbreite|debit|\b(bw|tput|thr?pu?t|thr)\b")
_RATE = re.compile(r"rate\b|\brate")
_DOWN = re.compile(r"\b(down(link|load|stream)?|dl|rx|received?|recv)\b|^(dl|download)")
_UP = re.compile(r"\b(up(link|load|stream)?|ul|tx|sent|send)\b|^(ulbit|upload)")
_OTHER_RATES = re.compile(r"loss|error|drop|frame|sampl|retr|code|coding|heart|packet|cwnd|window|buffer|warmup")
_TIME = re.compile(r"\b(d?time\w*|\w*stamp|date\w*|t|ts|elapsed|epoch|utc|clock|zeit\w*|temps|tiempo|tempo|start)\b")
_OTHER_TIMES = re.compile(r"rtt|latency|delay|jitter|ping|fetch|warmup|trip|buffer|stall|zone|video|download|response")
_LENGTH = re.compile(r"\b(duration\w*|dur|length|interval|dt|delta)\b")
_END = re.compile(r"^(interval )?(end|stop|to|until)\b")
_RECORDING = re.compile(r"(run|session|trace|unit|flow|client|user|device|trip|test|stream|iface)(id|num|no|name)?")
_COUNTER = re.compile(r"(index|id|no|nr|row|seq|seqnum|sample|unnamed0)")
# The units of columns whose names do not tell them: the UCC data sets', and Puffer's.
_KNOWN_UNITS = {"dlbitrate": "kbit/s", "ulbitrate": "kbit/s", "deliveryrate": "bytes/s"}
_SAMPLE = 50


@dataclass(frozen=True, slots=True)
class Layout:
    """`time` may hold each row's `lengths`, or its `starts`. `recording` tells several in one file apart."""

    rate: int
    up: int | None
    time: int | None
    end: int | None
    lengths: bool
    starts: bool
    latency: int | None
    recording: int | None


def names_a_rate(sheet: Sheet) -> bool:
    return any(_as_rate(sheet, column) > 1 for column in sheet.columns)


def named_rate_unit(name: str) -> Unit | None:
    unit = rate_unit_in(name) or rate_unit(_KNOWN_UNITS.get(column_name(name), ""))
    if unit and unit.amount and (_CAPACITY.search(_said(name)) or _RATE.search(_said(name))):
        return Unit(f"{unit.name}/s", unit.size)
    return unit


def layout_of(sheet: Sheet, hints: Hints, doubts: list[str]) -> Layout:
    usable = [column for column in sheet.columns if _holds_values(sheet, column)]
    time = sheet.find(hints.time_column)[0] if hints.time_column else None
    rate = sheet.find(hints.rate_column)[0] if hints.rate_column else None

    def best(score: Callable[[Sheet, int], int], key: str) -> int | None:
        scores = {column: score(sheet, column) for column in usable if column not in (time, rate)}
        top = max(scores.values(), default=0)
        found = [column for column in scores if scores[column] == top > 0]
        if len(found) > 1:
            rivals = f"{sheet.name(found[0])} is taken, and not {sheet.names(found[1:])}"
            doubts.append(f"{rivals}; {option(key)} names another")
        return found[0] if found else None

    rate = best(_as_rate, "rate_column") if rate is None else rate
    if time is None and not hints.interval_s:
        time = best(_as_time, "time_column")
    rest = [column for column in usable if column not in (time, rate)]
    if time is None and not hints.interval_s and len(rest) > (rate is None):
        time = _unnamed_time(sheet, rest, rate)
        if time is not None and len(usable) > 2:
            doubts.append(f"{sheet.name(time)} is taken for the time, since it rises; {option('time_column')} names it")
        rest = [column for column in rest if column != time]
    if rate is None:
        if len(rest) == 3 and len(places := [column for column in rest if _is_coordinate(sheet, column)]) == 2:
            doubts.append(f"{sheet.names(places)} are taken for a position; {option('rate_column')} names the rate")
            rest = [column for column in rest if column not in places]
        if len(rest) != 1:
            cause = f"any of {sheet.names(rest)} could be the rate" if rest else "no column holds rates"
            raise InputError(
                cause, f"name one with {option('rate_column')}, and its unit with {option('rate_unit')}", sheet.source
            )
        rate = rest[0]
        unread = [n for n in sheet.columns if n not in usable and re.match("[0-9]", "".join(_sample(sheet, n)[:1]))]
        if time is None and unread:
            cause = f"'{sheet.filled(unread[0])[0][:40]}' under {sheet.name(unread[0])} is no time or rate"
            mend = f"write such as 2.5 s or 400 kbit/s; or name the rates alone with {option('rate_column')}"
            raise InputError(cause, mend, sheet.source)
    return _completed(sheet, rate, time, [column for column in usable if column not in (time, rate)])


def _unnamed_time(sheet: Sheet, rest: list[int], rate: int | None) -> int | None:
    """The first of two columns, as in Pensieve's traces; or else one at the front that rises, and is no index."""
    if len(rest) == (2 if rate is None else 1) and (rate is None or not sheet.header[rest[0]]):
        return rest[0]
    names = {column: column_name(sheet.header[column]) for column in rest if column < 2}
    free = (n for n, name in names.items() if not _RECORDING.fullmatch(name) and not _COUNTER.fullmatch(name))
    return next((column for column in free if _rises(sheet, column)), None)


def _completed(sheet: Sheet, rate: int, time: int | None, rest: list[int]) -> Layout:
    said = [_said(name) for name in sheet.header]
    ups = [n for n in rest if _DOWN.search(said[rate]) and _UP.search(said[n]) and _as_rate(sheet, n)]
    starts = time is not None and bool(re.search(r"\b(start|from|begin)\b", said[time]))
    lengths = time is not None and not starts and bool(_LENGTH.search(said[time]))
    if time is not None and lengths and column_name(sheet.header[time]) != "durationms" and _rises(sheet, time):
        # Some call the time since the start a duration, but not Sabre.
        lengths = len(sheet.rows) < 5 and to_number(sheet.filled(time)[0]) != 0
        lengths |= len(set(sheet.filled(time))) * 2 <= len(sheet.rows)
    recordings = (
        n for n in sheet.columns if _RECORDING.fullmatch(column_name(sheet.header[n])) and n not in (time, rate)
    )
    return Layout(
        rate,
        max(ups, key=lambda column: _as_rate(sheet, column), default=None),
        time,
        next((n for n in rest if starts and _END.search(said[n])), None),
        lengths,
        starts,
        next((n for n in rest if lengths and column_name(sheet.header[n]) == "latencyms"), None),
        next((n for n in recordings if len(set(sheet.filled(n))) > 1), None),
    )


def _said(name: str) -> str:
    return " ".join(words_of(without_rate_unit(name)))


def _sample(sheet: Sheet, column: int) -> list[str]:
    return sheet.filled(column)[:_SAMPLE]


def _holds_values(sheet: Sheet, column: int) -> bool:
    cells = _sample(sheet, column)
    return 2 * sum(map(is_value, cells)) >= len(cells) > 0


def _rises(sheet: Sheet, column: int) -> bool:
    numbers = [number for cell in sheet.filled(column) if (number := to_number(split_unit(cell)[0])) is not None]
    return len(set(numbers)) > 1 and all(before <= after for before, after in pairwise(numbers))


def _is_coordinate(sheet: Sheet, column: int) -> bool:
    """Degrees, to about ten metres, that hardly move."""
    cells = _sample(sheet, column)
    degrees = [float(cell) for cell in cells if re.fullmatch(r"-?[0-9]{1,3}\.[0-9]{4,20}", cell)]
    return 2 * len(degrees) > len(cells) and max(degrees) - min(degrees) < 0.5


def _as_rate(sheet: Sheet, column: int) -> int:
    """How surely a column holds the rate: 0 for not at all, and 1 for an amount of bytes."""
    name, cells = sheet.header[column], _sample(sheet, column)
    said = _said(name)
    unit = named_rate_unit(name) or next(filter(None, (rate_unit(split_unit(cell)[1]) for cell in cells)), None)
    if _OTHER_RATES.search(said) or any(":" in cell for cell in cells) or (not unit and time_unit_in(name)):
        return 0
    if unit and unit.amount:
        return 1
    directed = bool(_DOWN.search(said) or _UP.search(said))
    bare = directed and all(_DOWN.search(word) or _UP.search(word) or word == "speed" for word in said.split())
    kind = 4 if _CAPACITY.search(said) else 3 if _RATE.search(said) else 2 if unit or bare else 0
    return kind and 2 * kind + bool(unit) + (20 if _DOWN.search(said) else 0 if directed else 10)


def _as_time(sheet: Sheet, column: int) -> int:
    name, cells = sheet.header[column], _sample(sheet, column)
    said = _said(name)
    if _OTHER_TIMES.search(said) or _END.search(said) or is_day(cells[0]):
        return 0
    if is_moment(cells[0]):
        return 4
    if _TIME.search(said) or said in ("from", "begin"):
        return 5 if _rises(sheet, column) else 3 if len(set(cells)) > 1 else 1
    return 2 if _LENGTH.search(said) else int(bool(time_unit_in(name) or time_unit(split_unit(cells[0])[1])))
