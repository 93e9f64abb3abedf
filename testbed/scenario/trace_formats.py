"""Reads a trace: recognises its format from its content, and refuses a reading that is absurd.

A reading depends only on the file's content and the user's hints, so every command and every machine has the same.
"""

import threading
from dataclasses import replace
from pathlib import Path

from testbed.errors import InputError, unreadable
from testbed.inputs import units
from testbed.inputs.records import is_json, json_values, sheet_of_json
from testbed.inputs.sheet import read_rows
from testbed.inputs.text import read_text
from testbed.inputs.workbook import is_workbook
from testbed.scenario import trace_mahimahi, trace_tools
from testbed.scenario.trace import Hints, TraceFile, mean_bps, option
from testbed.scenario.trace_cells import Table
from testbed.scenario.trace_header import names_a_rate
from testbed.scenario.trace_rows import FORMS, table_of_rows, table_of_text
from testbed.scenario.trace_table import from_table

MAX_BYTES = 50_000_000
LOW_BPS = 10e3
_HIGHEST_BPS = 100e9
_LONGEST_S = 366 * 86_400
# A run asks for its own traces several times, and a set has thousands. Beyond the last few, only small ones are kept.
_ALWAYS_KEPT, _MOST_KEPT, _KEPT_BYTES = 4, 64, 1_000_000
# By path, time of change and hints, with the file's size. The one used last is last.
_kept: dict[tuple[Path, int, Hints], tuple[TraceFile, int]] = {}
_keeping = threading.Lock()


def read_trace(path: Path, hints: Hints | None = None) -> TraceFile:
    try:
        found = path.stat()
    except OSError as error:
        raise unreadable(error, path) from None
    key = path, found.st_mtime_ns, (hints := hints or Hints())
    with _keeping:
        trace, _ = _kept[key] = _kept.pop(key) if key in _kept else (_read(path, hints), found.st_size)
        while len(_kept) > _MOST_KEPT or (
            len(_kept) > _ALWAYS_KEPT and sum(size for _, size in _kept.values()) > _KEPT_BYTES
        ):
            del _kept[next(iter(_kept))]
    return trace


def _read(path: Path, hints: Hints) -> TraceFile:
    found = _parsed(path, hints)
    if found.down.duration_s <= 0 or found.down.total_bytes <= 0:
        raise InputError("the trace has no length or no capacity", "it needs some time at a rate above 0", str(path))
    if not found.down.duration_s < _LONGEST_S:
        cause = f"the trace lasts over a year, read so: {found.reading}"
        raise InputError(cause, f"set {option('time_unit')}", str(path))
    bps = mean_bps(found.down)
    mean = f"its mean is {units.show_rate(bps)}"
    fix = f"check {option('rate_unit')} and {option('rate_column')}"
    highest_bps = _HIGHEST_BPS * (10_000 if hints.scaled else 1)
    if not 1 <= bps <= highest_bps or not found.up.total_bytes * 8 <= highest_bps * found.down.duration_s:
        raise InputError(f"{mean}, which no link has, read so: {found.reading}", fix, str(path))
    if bps < LOW_BPS and not hints.rate_unit:
        return replace(found, warnings=(f"{mean}, too little for any video",))
    return found


def _parsed(path: Path, hints: Hints) -> TraceFile:
    source = str(path)
    if is_workbook(path) or hints.sheet is not None:
        table = table_of_rows(read_rows(path, MAX_BYTES, hints.sheet, option("sheet")), source)
        return _from_columns(table, hints)
    text = read_text(path, MAX_BYTES)
    # In a Markdown fence it is still meant as JSON, and the parser names that line.
    if is_json(text.removeprefix("```json")):
        return _from_json(text, source, hints)
    if found := trace_tools.from_iperf_text(text, source):
        return _without_columns(found, hints, source)
    return trace_mahimahi.from_text(text, path, hints) or _from_columns(table_of_text(text, path), hints)


def _from_json(text: str, source: str, hints: Hints) -> TraceFile:
    values = [value for _, value in json_values(text, source)]
    if found := trace_tools.from_iperf_json(values, source):
        return _without_columns(found, hints, source)
    sheet = sheet_of_json(values, source).only(hints.where)
    if not sheet.rows:
        raise InputError("the JSON holds no record", FORMS, source)
    # Any record can have a download and a latency, so another unit means that it is not Chrome's.
    may_be_chrome = not _asks_for_columns(hints) and hints.rate_unit in (None, "bytes/s")
    if may_be_chrome and (found := trace_tools.from_chrome(sheet)):
        return found
    return from_table(Table(sheet), hints)


def _from_columns(table: Table, hints: Hints) -> TraceFile:
    table = replace(table, sheet=table.sheet.only(hints.where))
    may_be_ghent = not _asks_for_columns(hints) and not names_a_rate(table.sheet)
    if may_be_ghent and trace_tools.is_ghent(table.sheet):
        sheet = replace(table.sheet, header=["", "", "", "", "bytes", "duration_ms"])
        found = from_table(replace(table, sheet=sheet), Hints(time_column="6", rate_unit="bytes per row"))
        return replace(found, format="ghent", reading="bytes from column 5, in the milliseconds of column 6")
    return from_table(table, hints)


def _asks_for_columns(hints: Hints) -> bool:
    """A unit alone does not: in a set of mixed formats it is meant for the files that name none."""
    return bool(hints.rate_column or hints.time_column or hints.interval_s)


def _without_columns(found: TraceFile, hints: Hints, source: str) -> TraceFile:
    if _asks_for_columns(hints) or hints.where:
        raise InputError(f"{found.format} names its own columns and intervals", "give the file alone", source)
    return found
