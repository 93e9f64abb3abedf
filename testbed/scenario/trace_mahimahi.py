"""Mahimahi's traces. They have millions of lines, so they are read piece by piece and never as one table."""

import re
from array import array
from collections.abc import MutableSequence, Sequence
from itertools import pairwise
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.table import Row, check_marks, rows_of, to_number
from testbed.scenario.trace import LOWEST_MEAN_BPS, Hints, PacketTrace, TraceFile, mean_bps, option
from testbed.scenario.trace_cells import Table
from testbed.scenario.trace_header import names_a_rate
from testbed.scenario.trace_rows import table_of_text
from testbed.scenario.trace_units import rate_unit

_AS_RATES = f"if these are rates, set {option('rate_unit')} and {option('interval')}"
_PIECE = re.compile(r"(?s:.{1,4096}).*\n?")
_PLAIN = re.compile(r"(?:[ \t]*+[0-9]{0,12}+[ \t]*+\n)*+")


def from_text(text: str, path: Path, hints: Hints) -> TraceFile | None:
    """Returns None unless the text is one column of whole numbers that rise."""
    source = str(path)
    pieces = (found[0] for found in _PIECE.finditer(text))
    first = next(pieces, "")
    try:
        table = table_of_text(first, path)
    except InputError:
        return None
    if hints.interval_s or hints.rate_column or hints.where or not _could_be_times(table, hints):
        return None
    check_marks(table.sheet.rows, [0], table.semicolons, source)
    times_ms = array("q")
    _extend(times_ms, table.sheet.rows, source)
    before = first.count("\n")
    for piece in pieces:
        found = [times_ms[-1], *map(int, piece.split())] if _PLAIN.fullmatch(piece) else []
        if found and found == sorted(found):
            times_ms.extend(found[1:])
        else:
            _extend(times_ms, [(before + line, cells) for line, cells in rows_of(piece, path)], source)
        before += piece.count("\n")
    trace = PacketTrace(times_ms)
    if times_ms[-1] and hints.time_unit != "ms" and not _is_certain(times_ms, trace, table.bare, hints):
        cause = "this one rising column could be rates, times whose rates are missing, or Mahimahi's milliseconds"
        raise InputError(cause, f"{_AS_RATES}; for Mahimahi's, set {option('time_unit')} to ms", source)
    return TraceFile("mahimahi", trace, trace, "each line is a millisecond at which 1500 bytes may leave")


def _could_be_times(table: Table, hints: Hints) -> bool:
    """A few faults do not make it a column of rates: they are refused by their lines."""
    sheet = table.sheet
    if len(sheet.header) != 1 or names_a_rate(sheet):
        return False
    numbers = [number for cell in sheet.cells(0) if (number := to_number(cell)) is not None]
    faults = sum(after < before or after % 1 != 0 for before, after in pairwise([0, *numbers]))
    noted_rate = any(unit and not unit.amount for unit in map(rate_unit, table.notes))
    return hints.time_unit == "ms" or (20 * faults < len(numbers) and not noted_rate)


def _extend(times_ms: MutableSequence[int], rows: Sequence[Row], source: str) -> None:
    for line, cells in rows:
        cell = " ".join(filter(None, cells))
        time_ms = to_number(cell)
        if time_ms is None or not 0 <= time_ms < 1e18 or time_ms % 1:
            cause = f"'{cell[:40]}' is not a whole number of milliseconds, as Mahimahi's lines are"
            raise InputError(cause, f"correct the line; {_AS_RATES}", f"{source}:{line}")
        if times_ms and time_ms < times_ms[-1]:
            cause = f"time goes back from {times_ms[-1]} to {time_ms:.0f}"
            raise InputError(cause, f"sort the lines; {_AS_RATES}", f"{source}:{line}")
        times_ms.append(int(time_ms))


def _is_certain(times_ms: Sequence[int], trace: PacketTrace, bare: bool, hints: Hints) -> bool:
    """Returns whether the numbers are like packets' times, and unlike a ramp of rates or a table's time column."""
    count = len(times_ms)
    if mean_bps(trace) < LOWEST_MEAN_BPS or (hints.rate_unit and count < 100):
        return False
    if count == 1:
        return bare
    repeats = any(before == after for before, after in pairwise(times_ms))
    if not bare and not repeats:
        return False
    if count >= 1000:
        return times_ms[0] < max(100, times_ms[-1] / 2)
    return times_ms[0] < 50 and (repeats or count >= 100)
