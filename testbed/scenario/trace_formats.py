"""Reads a trace, telling its format from its content, and refuses a reading that is absurd."""

import threading
from dataclasses import replace
from pathlib import Path

from testbed.errors import InputError, unreadable
from testbed.inputs import units
from testbed.inputs.records import is_json, json_values, sheet_of_json
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import check_marks, has_semicolons, to_number
from testbed.inputs.text import read_text
from testbed.scenario import trace_tools
from testbed.scenario.trace import Hints, RateTrace, TraceFile, mean_bps, option
from testbed.scenario.trace_header import names_a_rate
from testbed.scenario.trace_mahimahi import AS_RATES, first_piece, from_mahimahi, is_mahimahi, is_plainly_mahimahi
from testbed.scenario.trace_rows import FORMS, sheet_of_text
from testbed.scenario.trace_table import from_table

MAX_BYTES = 50_000_000
LOW_BPS = 10e3
_HIGHEST_BPS = 100e9
_LONGEST_S = 366 * 86_400
_GHENT_COLUMNS = 6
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
    found = _parsed(read_text(path, MAX_BYTES), path, hints)
    if found.down.duration_s <= 0 or found.down.total_bytes <= 0:
        raise InputError("the trace has no length or no capacity", "it needs some time at a rate above 0", str(path))
    if not found.down.duration_s < _LONGEST_S:
        mend = AS_RATES if found.format == "mahimahi" else f"set {option('time_unit')}"
        raise InputError(f"the trace lasts over a year, read so: {found.reading}", mend, str(path))
    bps = mean_bps(found.down)
    mean = f"its mean is {units.show_rate(bps)}"
    mend = AS_RATES if found.format == "mahimahi" else f"check {option('rate_unit')} and {option('rate_column')}"
    highest_bps = _HIGHEST_BPS * (10_000 if hints.scaled else 1)
    if not 1 <= bps <= highest_bps or not found.up.total_bytes * 8 <= highest_bps * found.down.duration_s:
        raise InputError(f"{mean}, which no link has, read so: {found.reading}", mend, str(path))
    if bps < LOW_BPS and not hints.rate_unit:
        return replace(found, doubts=(*found.doubts, f"{mean}, too little for any video; {mend}"))
    return found


def _parsed(text: str, path: Path, hints: Hints) -> TraceFile:
    source = str(path)
    # These ask for a plain table, whatever else the file looks like.
    as_table = bool(hints.rate_column or hints.rate_unit or hints.time_column or hints.time_unit or hints.interval_s)
    if is_json(text):
        values = [value for _, value in json_values(text, source)]
        if found := trace_tools.from_iperf_json(values, source):
            return _unhinted(found, hints, source)
        sheet = sheet_of_json(values, source).only(hints.where)
        if not sheet.rows:
            raise InputError("the JSON holds no record", FORMS, source)
        return (None if as_table else trace_tools.from_chrome(sheet)) or from_table(sheet, hints, False)
    if found := trace_tools.from_iperf_text(text):
        return _unhinted(found, hints, source)
    if not as_table and (found := _mahimahi(text, path, hints)):
        return found
    sheet, semicolons = sheet_of_text(text, path).only(hints.where), has_semicolons(text)
    is_log = len(sheet.header) == _GHENT_COLUMNS and not as_table and not names_a_rate(sheet)
    return (_ghent(sheet, semicolons) if is_log else None) or from_table(sheet, hints, semicolons)


def _mahimahi(text: str, path: Path, hints: Hints) -> TraceFile | None:
    if is_plainly_mahimahi(piece := first_piece(text)) and not hints.where:
        return from_mahimahi(text, path)
    try:
        sheet = sheet_of_text(piece, path).only(hints.where)
    except InputError:
        return None
    fits = len(sheet.header) == 1 and not names_a_rate(sheet) and is_mahimahi(sheet)
    return from_mahimahi(text, path, sheet, has_semicolons(piece)) if fits else None


def _unhinted(found: TraceFile, hints: Hints, source: str) -> TraceFile:
    if replace(hints, scaled=False) != Hints():
        raise InputError(f"{found.format} names its own columns and units", "give the file alone", source)
    return found


def _ghent(sheet: Sheet, semicolons: bool) -> TraceFile | None:
    """None unless the last two columns can be bytes and milliseconds. Under a header, the clock must agree."""
    if not all(to_number(cell) is not None for cell in (*sheet.rows[0][1][:2], *sheet.rows[0][1][4:])):
        return None
    check_marks(sheet.rows, [4, 5], semicolons, sheet.source)
    timed = []
    for line, cells in sheet.rows:
        size, length_ms = map(to_number, cells[4:])
        if size is None or length_ms is None or min(size, length_ms) < 0:
            cause = f"expected bytes and milliseconds at the end of '{' '.join(cells)[:80]}'"
            raise InputError(
                cause, f"mend or remove the line, or give {option('rate_column')}", f"{sheet.source}:{line}"
            )
        timed += [(size, length_ms / 1000)] * bool(length_ms / 1000)
    trace = RateTrace([length_s for _, length_s in timed], [size * 8 / length_s for size, length_s in timed])
    first_ms, last_ms = (to_number(sheet.rows[n][1][1]) or 0.0 for n in (0, -1))
    odd = len(timed) > 1 and not 0.1 * trace.duration_s < (last_ms - first_ms) / 1000 < 3 * trace.duration_s
    if odd and any(sheet.header) and "byte" not in sheet.header[4].lower():
        return None
    doubts = (f"it has six columns, but not the clock of a Ghent log; {option('rate_column')} names the rate",) * odd
    return TraceFile("ghent", trace, trace, "bytes from column 5, in the milliseconds of column 6", doubts)
