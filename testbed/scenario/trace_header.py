"""Which columns of a trace's table hold what. A column is taken only if no other could have its role."""

import re
from dataclasses import dataclass

from testbed.errors import InputError
from testbed.inputs.moments import is_day, is_moment
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import column_name, to_number
from testbed.scenario.trace import Hints, option
from testbed.scenario.trace_cells import is_value, split_unit
from testbed.scenario.trace_units import Unit, name_words, rate_unit, rate_unit_in, time_unit, time_unit_in

_DOWN = {"down", "download", "downlink", "downstream", "dl", "rx", "received"}
_UP = {"up", "upload", "uplink", "upstream", "ul", "tx", "sent"}
_RATE = re.compile(r"throughput|bandwidth|capacity|goodput|bitrate|datarate|^(bw|tput|thr?pu?t)$")
# Words that may stand beside `rate` or a direction. Any other makes it something else, such as a loss rate.
_BESIDE_RATE = {"bit", "data", "link", "delivery", "transfer", "speed", "mean", "avg", "average", "in"}
_NOT_THE_LINK = {"warmup", "cwnd", "window", "buffer"}
_OTHER_MEASURE = re.compile(r"rtt|latency|delay|jitter|ping|loss|error|frame|fps|rs[rs][pqi]|si?nr|cqi|signal")
_START = {"start", "starttime", "timestart", "tstart", "begin", "from"}
_END = {"end", "endtime", "timeend", "tend", "stop", "finish", "to", "until"}
_LENGTH = {"duration", "dur", "length", "interval", "dt", "delta"}
_TIME = {"time", "timestamp", "stamp", "datetime", "dtime", "date", "t", "ts", "elapsed", "epoch", "unix", "unixtime"}
_BESIDE_TIME = {"in", "at", "of", "utc", "gmt", "local", "relative", "rel", "sample", "step", "since", "clock"}
_RECORDING = re.compile(r"(run|session|trace|unit|flow|client|user|device|trip|test|stream|iface)(id|num|no|name)?")
_INDEX = re.compile(r"index|id|n|no|nr|row|seq|seqnum|sample|unnamed0")
# The units of columns whose names do not state them: the UCC data sets', and Puffer's.
_KNOWN_UNITS = {"dlbitrate": "kbit/s", "ulbitrate": "kbit/s", "deliveryrate": "bytes/s"}
_SAMPLE_ROWS = 50


@dataclass(frozen=True, slots=True)
class Layout:
    """Columns by role. Each of `times` could time the rows. `recording` names the recordings in one file."""

    rate: int
    up: int | None
    times: tuple[int, ...]
    end: int | None
    recording: int | None


def layout_of(sheet: Sheet, hints: Hints) -> Layout:
    values = [column for column in sheet.columns if _holds_values(sheet, column)]
    times = _times(sheet, hints, values)
    rate = sheet.find(hints.rate_column)[0] if hints.rate_column else _rate(sheet, hints, values, times)
    times = [column for column in times if column != rate]
    ends = [column for column in values if column != rate and time_role(sheet.header[column]) == "end"]
    span = _named_span(sheet, values)
    if span and not ends and (not times or span[0] in times or (not hints.time_column and _is_timed(sheet, span[0]))):
        times = [span[0]]
        ends = [span[1]]
    if not times and not hints.interval_s:
        times = ends or _rising_times(sheet, values, rate) or _unnamed_time(sheet, values, rate)
    ends = [column for column in ends if column not in times]
    if len(ends) > 1 and not hints.interval_s:
        raise InputError(f"any of {sheet.names(ends)} could be the end of a row", "remove all but one", sheet.source)
    recordings = [
        column
        for column in sheet.columns
        if _RECORDING.fullmatch(column_name(sheet.header[column])) and len(set(sheet.filled(column))) > 1
    ]
    return Layout(rate, _up(sheet, rate), tuple(times), next(iter(ends), None), next(iter(recordings), None))


def names_a_rate(sheet: Sheet) -> bool:
    return any(_is_rate(sheet, column) for column in sheet.columns)


def named_rate_unit(name: str) -> Unit | None:
    unit = rate_unit_in(name) or rate_unit(_KNOWN_UNITS.get(column_name(name), ""))
    if unit and unit.amount and _has_rate_name(name):
        return Unit(f"{unit.name}/s", unit.size)
    if unit and unit.bare_bits and not _has_rate_name(name):
        # As for tc, kbit or Mbit alone is a rate.
        like_tc = re.search(r"[kmg]bit(?!s)", name.lower()) and set(name_words(name)) <= _DOWN | _UP | _BESIDE_RATE
        return unit if like_tc else Unit(unit.name, unit.size, amount=True, ambiguous=True)
    return unit


def time_role(name: str) -> str | None:
    """Returns what a column of this name holds: each row's start, end, length or time; or None."""
    words = {word for word in name_words(name) if not time_unit(word)}
    if rate_unit_in(name) or words - _START - _END - _LENGTH - _TIME - _BESIDE_TIME:
        return None
    if "since" in words:
        return "time"
    for role, known in (("start", _START), ("end", _END), ("length", _LENGTH), ("time", _TIME)):
        if words & known:
            return role
    return "time" if time_unit_in(name) else None


def _times(sheet: Sheet, hints: Hints, values: list[int]) -> list[int]:
    if hints.time_column:
        return sheet.find(hints.time_column)[:1]
    roles = {}
    for column in values:
        sample = _sample(sheet, column)
        role = time_role(sheet.header[column])
        if not role and (any(map(is_moment, sample[:2])) or _has_unnamed_times(sheet, column)):
            role = "time"
        roles[column] = role
    lengths = [column for column in values if roles[column] == "length"]
    starts = [column for column in values if roles[column] == "start"]
    if starts and "end" in roles.values():
        return starts
    clocks = [column for column in values if roles[column] == "time"]
    clocks = [column for column in clocks if not all(map(is_day, _sample(sheet, column)))] or clocks
    if lengths and not clocks:
        return lengths
    varying = [column for column in starts + clocks if len(set(sheet.cells(column))) > 1]
    return (varying + lengths) or (starts + clocks)


def _named_span(sheet: Sheet, values: list[int]) -> tuple[int, int] | None:
    """Returns the one pair of columns, such as chunk_start and chunk_end, whose names differ only in that."""
    starts = {}
    ends = {}
    for column in values:
        words = frozenset(name_words(sheet.header[column]))
        if words & _START:
            starts[words - _START] = column
        elif words & _END:
            ends[words - _END] = column
    pairs = [(starts[words], ends[words]) for words in starts if words in ends]
    timed = [pair for pair in pairs if _is_timed(sheet, pair[0])]
    found = timed or pairs
    return found[0] if len(found) == 1 else None


def _is_timed(sheet: Sheet, column: int) -> bool:
    name = sheet.header[column]
    return bool(_TIME & set(name_words(name)) or time_unit_in(name) or is_moment(_sample(sheet, column)[0]))


def _has_unnamed_times(sheet: Sheet, column: int) -> bool:
    return not sheet.header[column] and bool(time_unit(split_unit(_sample(sheet, column)[0])[1]))


def _rate(sheet: Sheet, hints: Hints, values: list[int], times: list[int]) -> int:
    rest = [column for column in sheet.columns if column not in times]
    found = [column for column in rest if _is_rate(sheet, column)]
    if not found:
        found = [column for column in rest if _is_amount(sheet.header[column])]
    found = [column for column in found if column in values] or found
    if any(_direction(sheet.header[column]) != "up" for column in found):
        found = [column for column in found if _direction(sheet.header[column]) != "up"]
    if not found:
        found = _unnamed_rates(sheet, hints, values, times)
    if len(found) == 1:
        return found[0]
    cause = f"any of {sheet.names(found)} could be the rate" if found else "no column is known to hold the rate"
    fix = f"name one with {option('rate_column')}, and its unit with {option('rate_unit')}"
    raise InputError(cause, fix, sheet.source)


def _unnamed_rates(sheet: Sheet, hints: Hints, values: list[int], times: list[int]) -> list[int]:
    """Returns the columns that could be the rate where no name says so. Of two, the first is the time."""
    found = []
    for column in sheet.columns:
        name = sheet.header[column]
        if column in times or _is_index(sheet, column) or time_role(name):
            continue
        # An empty or unreadable column may be the very one that was meant.
        if column in values or not _sample(sheet, column) or re.match("[0-9]", _sample(sheet, column)[0]):
            found.append(column)
    if not times and not hints.interval_s and len(found) > 1 and found[0] in values:
        found = found[1:] if len(found) == 2 or _is_sorted(sheet, found[0]) else found
    if len(found) == 1:
        name = sheet.header[found[0]]
        if len(sheet.header) > 3 or time_unit_in(name) or _OTHER_MEASURE.search(name.lower()):
            return []
    return found


def _rising_times(sheet: Sheet, values: list[int], rate: int) -> list[int]:
    """Returns the columns, such as sim_time or offset_s, whose names only suggest a time but which keep rising."""
    found = []
    for column in values:
        other = column == rate or _OTHER_MEASURE.search(sheet.header[column].lower())
        if not other and _is_timed(sheet, column) and _is_sorted(sheet, column):
            found.append(column)
    return found


def _unnamed_time(sheet: Sheet, values: list[int], rate: int) -> list[int]:
    """Returns the one other column of numbers, as in Pensieve's traces; or without a header, the first column."""
    rest = [column for column in values if column != rate and not _is_index(sheet, column)]
    if len(rest) == 1 and not _is_rate(sheet, rest[0]) and _is_sorted(sheet, rest[0]):
        return rest if rest[0] < rate or not any(sheet.header) else []
    if any(sheet.header) or rate == 0 or 0 not in values:
        return []
    # Behind row numbers, the time would be second.
    if 1 in rest and _is_sorted(sheet, 1, strictly=True):
        return []
    return [0]


def _is_sorted(sheet: Sheet, column: int, strictly: bool = False) -> bool:
    numbers = [number for cell in sheet.filled(column) if (number := to_number(split_unit(cell)[0])) is not None]
    return numbers == sorted(numbers) and len(set(numbers)) >= (len(numbers) if strictly else 2)


def _is_index(sheet: Sheet, column: int) -> bool:
    name = column_name(sheet.header[column])
    # pandas and R give their row numbers no name.
    unnamed = column == 0 and not name and all(sheet.header[1:]) and len(sheet.header) > 1
    return unnamed or bool(_INDEX.fullmatch(name) or _RECORDING.fullmatch(name))


def _up(sheet: Sheet, rate: int) -> int | None:
    """Returns the upward rate beside a downward one. Of several, it is the one whose name is otherwise the same."""
    if _direction(sheet.header[rate]) == "up":
        return None
    found = [
        column
        for column in sheet.columns
        if _direction(sheet.header[column]) == "up" and (_is_rate(sheet, column) or _is_amount(sheet.header[column]))
    ]
    own = set(name_words(sheet.header[rate])) - _DOWN
    alike = [column for column in found if set(name_words(sheet.header[column])) - _UP == own]
    if alike:
        return alike[0]
    if len(found) == 1 and _direction(sheet.header[rate]) == "down":
        return found[0]
    return None


def _direction(name: str) -> str | None:
    words = set(name_words(name))
    if words & _DOWN or column_name(name).startswith(("dlbitrate", "download")):
        return "down"
    if words & _UP or column_name(name).startswith(("ulbitrate", "upload")):
        return "up"
    return None


def _has_rate_name(name: str) -> bool:
    words = set(name_words(name))
    return any(map(_RATE.search, words)) or words - _BESIDE_RATE - _DOWN - _UP == {"rate"}


def _is_rate(sheet: Sheet, column: int) -> bool:
    name = sheet.header[column]
    words = set(name_words(name))
    unit = named_rate_unit(name)
    if not unit:
        cell_units = (rate_unit(split_unit(cell)[1]) for cell in _sample(sheet, column))
        unit = next(filter(None, cell_units), None)
    if unit:
        return not unit.amount and not words & _NOT_THE_LINK
    if time_unit_in(name):
        return False
    return _has_rate_name(name) or (bool(_direction(name)) and not words - _BESIDE_RATE - _DOWN - _UP)


def _is_amount(name: str) -> bool:
    unit = named_rate_unit(name)
    return bool(unit and unit.amount) and not set(name_words(name)) & _NOT_THE_LINK


def _sample(sheet: Sheet, column: int) -> list[str]:
    head = Sheet(sheet.header, sheet.rows[:_SAMPLE_ROWS], sheet.source)
    return head.filled(column) or sheet.filled(column)[:_SAMPLE_ROWS]


def _holds_values(sheet: Sheet, column: int) -> bool:
    cells = _sample(sheet, column)
    return 2 * sum(map(is_value, cells)) >= len(cells) > 0
