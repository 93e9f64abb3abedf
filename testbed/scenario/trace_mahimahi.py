"""Mahimahi's traces. They have millions of lines, so they are read piece by piece and never as one table."""

import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import check_marks, rows_of, to_number
from testbed.scenario.trace import PacketTrace, TraceFile, option

AS_RATES = f"if these are rates, give {option('rate_unit')}"
_PIECE_CHARACTERS = 1 << 16
_READING = "each line is a millisecond at which 1500 bytes may leave"
_PLAIN = re.compile(r"(?:[ \t]*+[0-9]{0,12}+[ \t]*+\n)*+")


def is_mahimahi(sheet: Sheet) -> bool:
    """Of a table with one column. Rates go up and down."""
    times = [to_number(cell) for _, (cell,) in sheet.rows]
    numbers = [time_ms for time_ms in times if time_ms is not None]
    back = sum(b < a for a, b in pairwise(numbers))
    broken = not all(map(_is_whole, times))
    return not ((len(numbers) > 2 and 20 * back > len(numbers)) or (broken and len(set(numbers)) < 20))


def is_plainly_mahimahi(piece: str) -> bool:
    """As Mahimahi writes it, with nothing to be guessed: whole numbers that never fall, one to a line."""
    times_ms = list(map(int, piece.split())) if _is_plain(piece) else []
    return bool(times_ms) and times_ms == sorted(times_ms)


def from_mahimahi(text: str, path: Path, rows: Sheet | None = None, semicolons: bool = False) -> TraceFile:
    """`rows` are those of the text's first piece, unless that is plain."""
    if rows:
        check_marks(rows.rows, [0], semicolons, rows.source)
    times_ms = array("I")
    for lines, found in _pieces(text, path, rows):
        if (ordered := [*times_ms[-1:], *found]) != sorted(ordered):
            at = next(n for n, (a, b) in enumerate(pairwise(ordered), 1) if b < a)
            cause = f"time goes back from {ordered[at - 1]} to {ordered[at]}"
            raise InputError(cause, f"sort the lines; {AS_RATES}", f"{path}:{list(lines)[at - len(ordered)]}")
        if found and found[-1] >> 32 and times_ms.typecode == "I":
            times_ms = array("q", times_ms)
        times_ms.extend(found)
    trace = PacketTrace(times_ms)
    late = len(times_ms) > 1 and times_ms[0] >= max(100, times_ms[-1] / 2)
    doubts = (f"it is read as Mahimahi's, and nothing leaves for {times_ms[0]} ms; {AS_RATES}",) * late
    return TraceFile("mahimahi", trace, trace, _READING, doubts)


def first_piece(text: str) -> str:
    return _piece(text, 0)


def _is_plain(piece: str) -> bool:
    return bool(_PLAIN.fullmatch(piece + "\n"))


def _piece(text: str, start: int) -> str:
    return text[start : text.find("\n", start + _PIECE_CHARACTERS) + 1 or len(text)]


def _pieces(text: str, path: Path, first: Sheet | None) -> Iterator[tuple[Iterator[int], list[int]]]:
    """The times in each, and their lines."""
    start = before = 0
    if first:
        yield _of_rows(first.rows, path)
        start, before = len(piece := first_piece(text)), piece.count("\n")
    while piece := _piece(text, start):
        if _is_plain(piece):
            lines = (n for n, line in enumerate(piece.split("\n"), before + 1) if line.strip())
            yield lines, list(map(int, piece.split()))
        else:
            yield _of_rows([(before + line, cells) for line, cells in rows_of(piece, path)], path)
        start, before = start + len(piece), before + piece.count("\n")


def _of_rows(rows: Sequence[tuple[int, list[str]]], path: Path) -> tuple[Iterator[int], list[int]]:
    times_ms = []
    for line, cells in rows:
        if not _is_whole(time_ms := to_number(cell := " ".join(filter(None, cells)))):
            cause = f"'{cell[:40]}' is not a whole number of milliseconds, as Mahimahi's lines are"
            raise InputError(cause, f"mend the line; {AS_RATES}", f"{path}:{line}")
        times_ms.append(int(time_ms or 0))
    return (line for line, _ in rows), times_ms


def _is_whole(time_ms: float | None) -> bool:
    return time_ms is not None and 0 <= time_ms < 1e18 and not time_ms % 1
