"""Reads the five trace formats, telling them apart by their content."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.table import Row, check_marks, column_name, rows_of, to_number
from testbed.inputs.text import read_text
from testbed.scenario.trace import PacketTrace, RateTrace, Trace
from testbed.scenario.trace_header import layout_of

MAX_BYTES = 50_000_000
_FORMS = "use one column (Mahimahi), two (seconds, Mbit/s), six (Ghent and Oslo logs), Sabre JSON or UCC CSV"
_TITLE_ROWS = 5
_UCC_PAUSE_S = 5
_UCC_RATES = ("dlbitrate", "ulbitrate")
_LONGEST_S = 366 * 86_400


@dataclass(frozen=True)
class TraceFile:
    """Only the UCC format records the two directions apart."""

    format: str
    down: Trace
    up: Trace


def read_trace(path: Path) -> TraceFile:
    return _read(path, path.stat().st_mtime_ns if path.exists() else 0)


@lru_cache(maxsize=64)
def _read(path: Path, _modified_ns: int) -> TraceFile:
    text = read_text(path, MAX_BYTES, has_words=False)
    trace = _sabre(text, path) if text.lstrip().startswith(("[", "{")) else _tabular(text, path)
    if trace.down.duration_s <= 0 or trace.down.total_bytes <= 0:
        raise InputError("the trace has no length or no capacity", "it needs some time at a rate above 0", str(path))
    if not (trace.down.duration_s < _LONGEST_S and trace.down.total_bytes + trace.up.total_bytes < math.inf):
        raise InputError("the trace lasts over a year, or has an impossible rate", "check its units", str(path))
    return trace


def _tabular(text: str, path: Path) -> TraceFile:
    rows = rows_of(text, path)
    semicolons = any(";" in line for line in text[-2000:].split("\n") if line.lstrip(' "')[:1].isdigit())
    for index, (_, cells) in enumerate(rows[:_TITLE_ROWS]):
        if {"timestamp", "dlbitrate"} <= set(names := list(map(column_name, cells))):
            check_marks(rows[index:], [n for n, name in enumerate(names) if name in _UCC_RATES], semicolons, path)
            return _ucc(rows[index:], path)
    titles = next((n for n, (_, cells) in enumerate(rows[:_TITLE_ROWS]) if _is_data(cells, rows[-1][1])), None)
    if titles is None:
        raise InputError("this is not a trace in a known format", _FORMS, str(path))
    header_line, header = rows[titles - 1] if titles else (0, [])
    rows, header = [(line, _trimmed(cells)) for line, cells in rows[titles:]], _trimmed(header)
    width = max(len(rows[0][1]), len(header) if len(header) == len(rows[-1][1]) else 0)
    layout = None if width in _BY_WIDTH else layout_of(header, width, f"{path}:{header_line}")
    if not layout and width not in _BY_WIDTH:
        raise InputError(f"no known trace format has {width} columns", _FORMS, f"{path}:{rows[0][0]}")
    columns = [layout.time_column, layout.rate_column] if layout else range(width)
    check_marks(rows, columns, semicolons, path)
    numbers = []
    for line, cells in rows:
        values = [value for n in columns if n < len(cells) and (value := to_number(cells[n])) is not None]
        if len(values) != len(columns) or len(cells) > width:
            cause = f"expected {len(columns)} number{'s' * (width > 1)}, not '{' '.join(cells)[:60]}'"
            raise InputError(cause, "mend or remove the line", f"{path}:{line}")
        numbers.append((f"{path}:{line}", [values[0] * layout.second, values[1] * layout.bps] if layout else values))
    name, build = ("two-column", _two_columns) if layout else _BY_WIDTH[width]
    trace = build(numbers)
    return TraceFile(name, trace, trace)


def _trimmed(cells: list[str]) -> list[str]:
    return [cell for cell in cells if cell]


def _is_data(cells: list[str], last: list[str]) -> bool:
    """One broken cell does not make the first row a title, where its others are numbers with decimals."""
    numbers = [cell for cell in cells if to_number(cell) is not None]
    first = next(iter(_trimmed(cells)), "")
    return first in numbers or (len(cells) == len(last) and any(not cell.isdigit() for cell in numbers))


_Numbers = list[tuple[str, list[float]]]


def _in_order(rows: _Numbers) -> None:
    for (_, before), (where, after) in pairwise(rows):
        if after[0] < before[0]:
            raise InputError(f"time goes back from {before[0]:g} to {after[0]:g}", "sort the rows by time", where)


def _not_negative(where: str, *values: float) -> None:
    if min(values) < 0:
        raise InputError("a time or rate is negative", "mend or remove the line", where)


def _mahimahi(rows: _Numbers) -> Trace:
    for where, (time_ms,) in rows:
        if time_ms < 0 or time_ms % 1:
            raise InputError(f"{time_ms:g} is not a whole number of milliseconds", _FORMS, where)
    _in_order(rows)
    return PacketTrace([int(time_ms) for _, (time_ms,) in rows])


def _two_columns(rows: _Numbers) -> Trace:
    _in_order(rows)
    for where, (_, bps) in rows:
        _not_negative(where, bps)
    # A rate covers the interval that ends at its row, so the first row only marks the start.
    return RateTrace([b[0] - a[0] for (_, a), (_, b) in pairwise(rows)], [bps for _, (_, bps) in rows[1:]])


def _six_columns(rows: _Numbers) -> Trace:
    for where, values in rows:
        _not_negative(where, *values[4:])
    timed = [(size, length_ms / 1000) for _, (*_, size, length_ms) in rows if length_ms]
    return RateTrace([length_s for _, length_s in timed], [size * 8 / length_s for size, length_s in timed])


_BY_WIDTH: dict[int, tuple[str, Callable[[_Numbers], Trace]]] = {1: ("mahimahi", _mahimahi), 6: ("ghent", _six_columns)}


def _sabre(text: str, path: Path) -> TraceFile:
    mend = "a Sabre trace is a list of {duration_ms, bandwidth_kbps, latency_ms}"
    try:
        entries = json.loads(text)
    except (ValueError, RecursionError) as error:
        where = f"{path}:{getattr(error, 'lineno', 1)}"
        raise InputError(f"not valid JSON: {getattr(error, 'msg', 'too large')}", mend, where) from None
    if not isinstance(entries, list):
        raise InputError("the JSON is not a list", mend, str(path))
    columns: dict[str, list[float]] = {"duration_ms": [], "bandwidth_kbps": [], "latency_ms": []}
    for number, entry in enumerate(entries, 1):
        cells = {column_name(key): str(value) for key, value in entry.items()} if isinstance(entry, dict) else {}
        for name, column in columns.items():
            value = to_number(cells.get(column_name(name), ""))
            if value is not None and value >= 0:
                column.append(value)
            elif name != "latency_ms" or "latencyms" in cells or column:
                raise InputError(f"entry {number} has no {name} of 0 or more", mend, str(path))
    lengths, rates, rtts = columns.values()
    if 0 < len(rtts) < len(lengths):
        raise InputError("only some entries have latency_ms", mend, str(path))
    trace = RateTrace([ms / 1000 for ms in lengths], [kbps * 1000 for kbps in rates], [ms / 1000 for ms in rtts])
    return TraceFile("sabre", trace, trace)


def _ucc(rows: list[Row], path: Path) -> TraceFile:
    header = [column_name(cell) for cell in rows[0][1]]
    seconds: list[float] = []
    columns: dict[str, list[float | None]] = {name: [] for name in _UCC_RATES}
    for line, cells in rows[1:]:
        where = f"{path}:{line}"
        row = dict(zip(header, cells, strict=False))
        try:
            second = (datetime.strptime(row.get("timestamp", ""), "%Y.%m.%d_%H.%M.%S") - datetime.min).total_seconds()
        except ValueError:
            raise InputError("the Timestamp cannot be read", "write it as 2018.01.27_13.58.29", where) from None
        if seconds and second < seconds[-1]:
            raise InputError("time goes back", "sort the rows by Timestamp", where)
        seconds.append(second)
        for name, column in columns.items():
            kbps = to_number(cell := row.get(name, ""))
            if cell not in ("", "-") and (kbps is None or kbps < 0):
                raise InputError(f"'{cell}' is not a bit rate", "write kbit/s, or - where it is missing", where)
            column.append(kbps)
    lengths_s = _ucc_lengths_s(seconds)
    down, up = (RateTrace(lengths_s, _filled_bps(column)) for column in columns.values())
    return TraceFile("ucc", down, up)


def _ucc_lengths_s(seconds: list[float]) -> list[float]:
    """The logger samples about once a second and stamps whole seconds, which so repeat and skip.

    Its rows therefore share their time equally. Across a real pause in the log, the last row holds.
    """
    lengths_s: list[float] = []
    for index, second in enumerate(seconds):
        following = seconds[index + 1] if index + 1 < len(seconds) else None
        if following is None or following - second > _UCC_PAUSE_S:
            count = index + 1 - len(lengths_s)
            lengths_s += [(second + 1 - seconds[len(lengths_s)]) / count] * count
            lengths_s[-1] += following - second - 1 if following else 0
    return lengths_s


def _filled_bps(column: list[float | None]) -> list[float]:
    """A missing rate is the one before it or, at the start, the first that there is."""
    last = next((kbps for kbps in column if kbps is not None), 0.0)
    return [(last := last if kbps is None else kbps) * 1000 for kbps in column]
