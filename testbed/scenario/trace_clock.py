"""How long each row of a trace's table lasts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby, pairwise
from statistics import median

from testbed.errors import InputError
from testbed.inputs import moments
from testbed.inputs.table import column_name
from testbed.scenario.trace import Hints, option
from testbed.scenario.trace_cells import no_number, numbers_of, row_error
from testbed.scenario.trace_header import Layout, time_role
from testbed.scenario.trace_rows import Table
from testbed.scenario.trace_units import infer_time_unit, name_words, time_unit, time_unit_in

_UCC_PAUSE_S = 5
# As far as a late write, or a clock that was set right, explains.
_STEP_BACK_S = 2


@dataclass(frozen=True)
class Timing:
    """`order` has the rows' indexes by time, and `lengths_s` follows it. `overridden` is as in TraceFile."""

    format: str
    order: Sequence[int]
    lengths_s: list[float]
    reading: str
    columns: tuple[int, ...] = ()
    overridden: tuple[tuple[str, str], ...] = ()


def timing_of(table: Table, layout: Layout, hints: Hints) -> Timing:
    """Times the rows. Several columns of times must agree on the trace's length."""
    sheet = table.sheet
    clock = _Clock(table, layout, hints)
    if hints.interval_s:
        clock.check_one_recording()
        count = len(sheet.rows)
        return Timing("rates", range(count), [hints.interval_s] * count, f"each row lasts {hints.interval_s:g} s")
    if not layout.times:
        fix = f"say how long a row lasts with {option('interval')}"
        if len(sheet.header) > 1:
            fix = f"name one with {option('time_column')}, or {fix}"
        raise InputError("no column is known to hold the time", fix, sheet.source)
    timings = []
    errors = []
    for column in layout.times:
        try:
            timings.append(clock.read(column))
        except InputError as error:
            errors.append(error)
    if not timings:
        raise errors[0]
    totals_s = [sum(timing.lengths_s) for timing in timings]
    step_s = min(median(timing.lengths_s) for timing in timings)
    unread_lengths = errors and any(time_role(sheet.header[column]) == "length" for column in layout.times)
    if unread_lengths or max(totals_s) - min(totals_s) > 2 * step_s + 1:
        cause = f"any of {sheet.names(layout.times)} could time the rows"
        raise InputError(cause, f"name one with {option('time_column')}", sheet.source)
    # Stated lengths are exact, and a number is finer than a clock's whole seconds.
    preferred = ("sabre", "steps", "two-column", "ucc", "dated")
    return min(timings, key=lambda timing: preferred.index(timing.format))


@dataclass(frozen=True)
class _Times:
    seconds: list[float]
    dated: bool
    reading: str
    overridden: tuple[tuple[str, str], ...] = ()


class _Clock:
    def __init__(self, table: Table, layout: Layout, hints: Hints) -> None:
        self._table = table
        self._sheet = table.sheet
        self._layout = layout
        self._hints = hints

    def read(self, column: int) -> Timing:
        role = time_role(self._sheet.header[column])
        columns = [column]
        if role != "length" and self._layout.end is not None:
            columns.append(self._layout.end)
        times = self._times(columns, role == "length")
        if len(columns) == 2:
            timing = self._from_spans(times.seconds)
        elif role == "length" and self._are_lengths(column, times.seconds):
            timing = self._from_lengths(column, times.seconds)
        else:
            timing = self._from_timestamps(role, times)
        reading = f"time from {self._sheet.names(columns)}, {times.reading}{timing.reading}"
        return replace(timing, reading=reading, columns=tuple(columns), overridden=times.overridden)

    def check_one_recording(self) -> None:
        if self._layout.recording is not None:
            raise InputError("the file holds several recordings", self._pick(), self._sheet.source)

    def _from_spans(self, times_s: list[float]) -> Timing:
        starts_s = times_s[: len(self._sheet.rows)]
        ends_s = times_s[len(self._sheet.rows) :]
        lengths_s = [end_s - start_s for start_s, end_s in zip(starts_s, ends_s, strict=True)]
        self._check_lengths(lengths_s)
        order = sorted(range(len(starts_s)), key=starts_s.__getitem__)
        for before, index in pairwise(order):
            if ends_s[before] - starts_s[index] > lengths_s[before] / 10:
                fix = f"if the file holds several recordings, {self._pick()}"
                raise row_error(self._sheet, index, "the row starts before the previous one ends", fix)
        return Timing("steps", order, [lengths_s[index] for index in order], ", for how long each row lasts")

    def _from_lengths(self, column: int, lengths_s: list[float]) -> Timing:
        self.check_one_recording()
        self._check_lengths(lengths_s)
        form = "sabre" if column_name(self._sheet.header[column]) == "durationms" else "steps"
        return Timing(form, range(len(lengths_s)), lengths_s, ", for how long each row lasts")

    def _check_lengths(self, lengths_s: list[float]) -> None:
        if min(lengths_s) < 0:
            index = lengths_s.index(min(lengths_s))
            raise row_error(self._sheet, index, "the row lasts less than no time", "correct it, or remove it")

    def _are_lengths(self, column: int, times_s: list[float]) -> bool:
        """Some loggers call the time since the start a duration, but not Sabre."""
        name = self._sheet.header[column]
        rises = len(times_s) > 1 and all(before < after for before, after in pairwise(times_s))
        if not rises or "length" in name_words(name) or column_name(name) == "durationms":
            return True
        if times_s[0] == 0:
            return False
        if len(times_s) < 5:
            return True
        cause = f"{self._sheet.name(column)} only rises, so it could be each row's length or the time since the start"
        raise InputError(cause, "call the column `length` or `time`", self._sheet.source)

    def _from_timestamps(self, role: str | None, times: _Times) -> Timing:
        order = self._order(times.seconds)
        times_s = [times.seconds[index] for index in order]
        said = "" if times_s == times.seconds else ", sorted"
        if role == "start" and not times.dated:
            return Timing("steps", order, _held_lengths_s(times_s), said)
        if role == "end" or not times.dated:
            # As in Pensieve's traces. The first row so only marks the start.
            lengths_s = [0.0, *(after - before for before, after in pairwise(times_s))]
            return Timing("two-column", order, lengths_s, f"{said}, each the end of its row")
        form = "ucc" if column_name(self._sheet.header[self._layout.rate]) == "dlbitrate" else "dated"
        if all(time_s % 60 == 0 for time_s in times_s) and len(set(times_s)) < len(times_s):
            cause = "several rows have the same minute, and the times have no seconds"
            raise InputError(cause, f"save them with seconds, or set {option('interval')}", self._sheet.source)
        if all(time_s % 1 == 0 for time_s in times_s) and (form == "ucc" or _usual_step_s(times_s) < 2):
            return Timing(form, order, _shared_lengths_s(times_s), said)
        return Timing(form, order, _held_lengths_s(times_s), said)

    def _order(self, times_s: list[float]) -> Sequence[int]:
        order: Sequence[int] = range(len(times_s))
        if len(set(times_s)) > 2 and times_s == sorted(times_s, reverse=True):
            order = order[::-1]
        elif times_s != sorted(times_s):
            allowed_s = min(_STEP_BACK_S, 2 * _usual_step_s(times_s)) + 1e-6
            behind_s = [latest_s - time_s for latest_s, time_s in zip(accumulate(times_s, max), times_s, strict=True)]
            # A column that is often behind holds several recordings, or no times at all.
            if 4 * sum(map(bool, behind_s)) > len(times_s):
                allowed_s = 0
            for index, by_s in enumerate(behind_s):
                if by_s > allowed_s:
                    fix = f"if the file holds several recordings, {self._pick()}; or else sort the rows"
                    raise row_error(self._sheet, index, f"time goes back by {by_s:g} s", fix)
            order = sorted(order, key=times_s.__getitem__)
        if self._layout.recording is not None:
            names = self._sheet.cells(self._layout.recording)
            turns = [name for name, _ in groupby(names[index] for index in order)]
            if len(turns) > len(set(turns)):
                self.check_one_recording()
        return order

    def _times(self, columns: list[int], lengths: bool) -> _Times:
        sheet = self._sheet
        first = [cells[columns[0]] for _, cells in sheet.rows[:2]]
        if any(map(moments.is_moment, first)) or any(map(moments.is_day, first)):
            return self._dates(columns, lengths)
        given = time_unit(self._hints.time_unit or "")
        stated = time_unit_in(sheet.header[columns[0]]) or self._table.time_unit
        unit = given or stated
        times: list[float] = []
        for column in columns:
            found, unit = numbers_of(sheet, self._table.semicolons, column, time_unit, unit)
            if None in found:
                raise no_number(sheet, found.index(None), column)
            times += [time or 0.0 for time in found]
        if not unit:
            try:
                unit = infer_time_unit([0.0, *accumulate(times)] if lengths else times[: len(sheet.rows)])
            except ValueError as error:
                raise InputError(str(error), f"set {option('time_unit')}, such as s or ms", sheet.source) from None
        zero = 0.0 if lengths or unit.size == 1 else times[0]
        dated = unit.name == "days" and not lengths
        # A spreadsheet keeps a date to about a hundredth of a second.
        seconds = [round((time - zero) * unit.size, 2 if dated else 12) for time in times]
        overridden = (("time_unit", stated.name),) if stated and stated != unit else ()
        return _Times(seconds, dated, f"in {unit.name}", overridden)

    def _dates(self, columns: list[int], lengths: bool) -> _Times:
        sheet = self._sheet
        cells = [cell for column in columns for cell in sheet.cells(column)]
        short = list(filter(moments.is_short_clock, cells))
        if short and self._are_minutes(columns[0], short):
            cells = [_with_hours(cell) if moments.is_short_clock(cell) else cell for cell in cells]
        days = [column for column in sheet.columns if moments.is_day(sheet.rows[0][1][column])]
        if len(days) == 1 and not lengths and not moments.has_date(cells[0]):
            cells = [f"{day} {cell}" for day, cell in zip(sheet.cells(days[0]) * len(columns), cells, strict=True)]
        try:
            # A clock's zero is kept, since a length counts from it.
            found = moments.seconds_of(["0:00", *cells])[1:] if lengths else moments.seconds_of(cells)
        except moments.AmbiguousDateError as error:
            index = error.index - lengths
            cause = f"the order of day and month in '{cells[index][:40]}' is ambiguous, and changes the trace"
            raise row_error(sheet, index % len(sheet.rows), cause, "write the dates as 2018-01-27") from None
        if None in found:
            index = found.index(None)
            cause = f"'{cells[index][:40]}' is not a time like the others"
            raise row_error(sheet, index % len(sheet.rows), cause, "write it as 2018-01-27 13:58:29")
        return _Times([time_s or 0.0 for time_s in found], True, "by the clock")

    def _are_minutes(self, column: int, cells: list[str]) -> bool:
        """Returns whether 10:30 is minutes and seconds, and not hours and minutes."""
        if self._hints.time_unit:
            return self._hints.time_unit not in ("min", "h")
        name = self._sheet.header[column].lower()
        if "h:m" in name:
            return False
        if "m:s" in name or not all(cell.replace(":", "").isdigit() for cell in cells):
            return True
        cause = f"{cells[-1]} could be minutes and seconds, or hours and minutes"
        fix = f"set {option('time_unit')} to s for minutes and seconds, or to h"
        raise InputError(cause, fix, self._sheet.source)

    def _pick(self) -> str:
        column = self._layout.recording
        if column is None:
            return f"split it, or pick one with {option('where')}"
        example = f"{self._sheet.header[column]}={self._sheet.cells(column)[0][:60]}"
        return f"pick one with {option('where')}, as in {example}"


def _with_hours(clock: str) -> str:
    """Returns 75:30 as 1:15:30."""
    minutes, seconds = clock.split(":")
    hours, rest = divmod(int(minutes), 60)
    return f"{hours}:{rest:02}:{seconds}"


def _usual_step_s(times_s: Sequence[float]) -> float:
    return median([after - before for before, after in pairwise(times_s) if after > before] or [1.0])


def _held_lengths_s(times_s: Sequence[float]) -> list[float]:
    """A row holds until the next timestamp, and the last as long as is usual. Rows with one timestamp share it."""
    counts = [(time_s, len(list(same))) for time_s, same in groupby(times_s)]
    steps_s = [after - before for (before, _), (after, _) in pairwise(counts)]
    steps_s.append(median(steps_s or [1.0]))
    return [step_s / count for step_s, (_, count) in zip(steps_s, counts, strict=True) for _ in range(count)]


def _shared_lengths_s(seconds: Sequence[float]) -> list[float]:
    """For a logger that samples about once a second and stamps whole seconds, which so repeat and skip.

    Its rows therefore share their time equally. Across a real pause in the log, the last row holds.
    """
    lengths_s: list[float] = []
    for index, second in enumerate(seconds):
        following = seconds[index + 1] if index + 1 < len(seconds) else None
        if following is None or following - second > _UCC_PAUSE_S:
            count = index + 1 - len(lengths_s)
            lengths_s += [(second + 1 - seconds[len(lengths_s)]) / count] * count
            lengths_s[-1] += 0 if following is None else following - second - 1
    return lengths_s
