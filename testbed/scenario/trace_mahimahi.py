"""Mahimahi's traces. They have millions of lines, so they are read piece by piece and never as one table."""

import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.table import Row, check_marks, rows_of, to_number
from testbed.scenario.trace import Hints, PacketTrace, TraceFile, mean_bps, option
from testbed.scenario.trace_header import names_a_rate
from testbed.scenario.trace_rows import Table, table_of_text
from testbed.scenario.trace_units import LOWEST_MEAN_BPS

_AS_RATES = f"if these are rates, set {option('rate_unit')} and {option('interval')}"
_PIECE_CHARACTERS = 1 << 16
_PLAIN = re.compile(r"(?:[ \t]*+[0-9]{0,12}+[ \t]*+\n)*+")
# The lines of some times, and the times in ms.
_Piece = tuple[Iterable[int], list[int]]


def from_text(text: str, path: Path, hints: Hints) -> TraceFile | None:
    """Returns None unless the text is one column of whole numbers that rise."""
    if _asks_for_rates(hints):
        return None
    first = _piece(text, 0)
    rest = _pieces(text, len(first), path)
    if _is_plain(first):
        piece = _of_plain(first, 0)
        return _read(chain([piece], rest), True, str(path), hints) if _could_be_times(piece[1], hints) else None
    try:
        table = table_of_text(first, path)
    except InputError:
        return None
    return from_table(table, hints, rest)


def from_table(table: Table, hints: Hints, rest: Iterable[_Piece] = ()) -> TraceFile | None:
    """As `from_text`. `rest` follows the table's rows."""
    sheet = table.sheet
    if _asks_for_rates(hints) or len(sheet.header) != 1 or table.rate_unit or names_a_rate(sheet):
        return None
    numbers = [number for cell in sheet.cells(0) if (number := to_number(cell)) is not None]
    if not _could_be_times(numbers, hints):
        return None
    check_marks(sheet.rows, [0], table.semicolons, sheet.source)
    return _read(chain([_of_rows(sheet.rows, sheet.source)], rest), table.bare, sheet.source, hints)


def _asks_for_rates(hints: Hints) -> bool:
    return bool(hints.interval_s or hints.rate_column or hints.where)


def _could_be_times(numbers: Sequence[float], hints: Hints) -> bool:
    """A few faults do not make it a column of rates: they are refused by their lines."""
    faults = sum(after < before or after % 1 != 0 for before, after in pairwise([0, *numbers]))
    return bool(numbers) and (hints.time_unit == "ms" or 20 * faults <= len(numbers))


def _read(pieces: Iterable[_Piece], bare: bool, source: str, hints: Hints) -> TraceFile:
    times_ms = array("I")
    for lines, found in pieces:
        joined = [*times_ms[-1:], *found]
        if joined != sorted(joined):
            at = next(n for n, (before, after) in enumerate(pairwise(joined), 1) if after < before)
            cause = f"time goes back from {joined[at - 1]} to {joined[at]}"
            raise InputError(cause, f"sort the lines; {_AS_RATES}", f"{source}:{list(lines)[at - len(joined)]}")
        if found and found[-1] >> 32 and times_ms.typecode == "I":
            times_ms = array("q", times_ms)
        times_ms.extend(found)
    trace = PacketTrace(times_ms)
    if times_ms[-1] and hints.time_unit != "ms" and not _is_certain(times_ms, trace, bare, hints):
        cause = "this one rising column could be rates, times whose rates are missing, or Mahimahi's milliseconds"
        raise InputError(cause, f"{_AS_RATES}; for Mahimahi's, set {option('time_unit')} to ms", source)
    return TraceFile("mahimahi", trace, trace, "each line is a millisecond at which 1500 bytes may leave")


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


def _is_plain(piece: str) -> bool:
    return bool(_PLAIN.fullmatch(piece + "\n"))


def _piece(text: str, start: int) -> str:
    return text[start : text.find("\n", start + _PIECE_CHARACTERS) + 1 or len(text)]


def _pieces(text: str, start: int, path: Path) -> Iterator[_Piece]:
    before = text.count("\n", 0, start)
    while piece := _piece(text, start):
        if _is_plain(piece):
            yield _of_plain(piece, before)
        else:
            yield _of_rows([(before + line, cells) for line, cells in rows_of(piece, path)], str(path))
        start += len(piece)
        before += piece.count("\n")


def _of_plain(piece: str, before: int) -> _Piece:
    def lines() -> Iterator[int]:
        for number, line in enumerate(piece.split("\n"), before + 1):
            if line.strip():
                yield number

    return lines(), list(map(int, piece.split()))


def _of_rows(rows: Sequence[Row], source: str) -> _Piece:
    times_ms = []
    for line, cells in rows:
        cell = " ".join(filter(None, cells))
        time_ms = to_number(cell)
        if time_ms is None or not 0 <= time_ms < 1e18 or time_ms % 1:
            cause = f"'{cell[:40]}' is not a whole number of milliseconds, as Mahimahi's lines are"
            raise InputError(cause, f"correct the line; {_AS_RATES}", f"{source}:{line}")
        times_ms.append(int(time_ms))
    return (line for line, _ in rows), times_ms
