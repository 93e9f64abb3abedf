"""A trace from any table of rates: with times, dates, lengths, or nothing else."""

from collections.abc import Callable
from dataclasses import replace
from itertools import accumulate, pairwise
from statistics import fmean, median

from testbed.errors import InputError
from testbed.inputs import moments
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import column_name
from testbed.scenario import trace_clock, trace_units
from testbed.scenario.trace import Hints, RateTrace, TraceFile, option
from testbed.scenario.trace_cells import no_number, numbers_of
from testbed.scenario.trace_header import layout_of, named_rate_unit
from testbed.scenario.trace_units import Unit, rate_unit, time_unit, time_unit_in

_NO_TIME = ("", "-")


def from_table(sheet: Sheet, hints: Hints, semicolons: bool) -> TraceFile:
    return _Reader(sheet, hints, semicolons).read()


class _Reader:
    """Notes what it takes each column for, and what it doubts."""

    def __init__(self, sheet: Sheet, hints: Hints, semicolons: bool) -> None:
        self._hints, self._semicolons = hints, semicolons
        self._said: list[str] = []
        self._doubts: list[str] = []
        self._layout = layout = layout_of(sheet, hints, self._doubts)
        self._sheet = sheet
        self._guessed_ms, self._time_unit = False, ""
        self._down_unit = Unit("Mbit/s", 1e6)
        if layout.time is not None and (blank := [line for line, row in sheet.rows if row[layout.time] in _NO_TIME]):
            self._doubts.append(f"left out for want of a time: {self._sheet.places(blank)}")
            self._sheet = replace(sheet, rows=[row for row in sheet.rows if row[1][layout.time] not in _NO_TIME])
        if not self._sheet.filled(layout.rate):
            raise InputError(f"{sheet.name(layout.rate)} holds no rate", f"see {option('rate_column')}", sheet.source)

    def read(self) -> TraceFile:
        layout, sheet = self._layout, self._sheet
        form, lengths_s = self._lengths_s()
        rtts_s = (
            []
            if layout.latency is None
            else [ms / 1000 for ms in self._held(layout.latency, time_unit, time_unit("ms"))[0]]
        )
        down = up = RateTrace(lengths_s, self._rates_bps(layout.rate, lengths_s, "rate"), rtts_s)
        if layout.up is not None:
            up = RateTrace(lengths_s, self._rates_bps(layout.up, lengths_s, "rate upwards"), rtts_s)
        elif form == "ucc":
            up = RateTrace(lengths_s, [0.0] * len(lengths_s))
        if layout.latency is not None:
            self._said.append(f"round trip from {sheet.name(layout.latency)}")
        used = layout.rate, layout.up, layout.time, layout.end, layout.latency
        if unused := [column for column in sheet.columns if column not in used]:
            self._said.append(f"not used: {sheet.names(unused)}")
        if layout.recording is not None:
            self._doubts.append(f"it seems to hold several recordings, which are played as one; {self._pick()}")
        if len(lengths_s) >= 10 and max(lengths_s) > max(60, 30 * median(lengths_s)):
            line = self._sheet.rows[lengths_s.index(max(lengths_s))][0]
            self._doubts.append(
                f"the rate of {sheet.places([line])} holds through a pause of {max(lengths_s):.0f} s in the log"
            )
        return TraceFile(form, down, up, "; ".join(self._said), tuple(self._doubts))

    def _lengths_s(self) -> tuple[str, list[float]]:
        """The format's name, and how long each row lasts. It puts the rows in order."""
        layout, sheet, column = self._layout, self._sheet, self._layout.time
        if column is None:
            interval_s = self._hints.interval_s or 1.0
            self._said.append(f"each row lasts {interval_s:g} s")
            if not self._hints.interval_s:
                self._doubts.append(
                    f"it has no times, so each row is taken to last 1 s; {option('interval')} sets that"
                )
            return "rates", [interval_s] * len(sheet.rows)
        dated = moments.is_moment(sheet.rows[0][1][column])
        if layout.lengths or layout.end is not None:
            return self._spans_s(column, dated)
        times_s = self._in_order(self._dates_s([column]) if dated else self._times_s([column]))
        if layout.starts and not dated:
            return "steps", trace_clock.held_lengths_s(times_s)
        if not dated and self._time_unit != "days":
            # As in Pensieve's traces. The first row so only marks the start.
            self._said[-1] += ", each the end of its row"
            return "two-column", [0.0, *(after - before for before, after in pairwise(times_s))]
        ucc = column_name(sheet.header[layout.rate]) == "dlbitrate"
        if all(time_s % 60 == 0 for time_s in times_s) and 1 < len(set(times_s)) < len(times_s):
            self._doubts.append("the times have no seconds, so the rows of a minute share it; save them with seconds")
        elif trace_clock.ticks_seconds(times_s) or (ucc and all(time_s % 1 == 0 for time_s in times_s)):
            return "ucc" if ucc else "dated", trace_clock.shared_lengths_s(times_s)
        return "ucc" if ucc else "dated", trace_clock.held_lengths_s(times_s)

    def _spans_s(self, column: int, dated: bool) -> tuple[str, list[float]]:
        columns = [column] if self._layout.end is None else [column, self._layout.end]
        found_s, count = self._dates_s(columns) if dated else self._times_s(columns), len(self._sheet.rows)
        if self._layout.end is not None:
            found_s = [end_s - start_s for start_s, end_s in zip(found_s, found_s[count:], strict=False)]
        if min(found_s) < 0:
            raise self._error(found_s.index(min(found_s)), "the row lasts less than no time", "mend or remove it")
        self._said[-1] += ", for how long each row lasts"
        return "sabre" if column_name(self._sheet.header[column]) == "durationms" else "steps", found_s

    def _dates_s(self, columns: list[int]) -> list[float]:
        cells = [cell for column in columns for cell in self._sheet.cells(column)]
        times_s = moments.seconds_of(cells)
        if None in times_s:
            cause = f"'{cells[times_s.index(None)][:40]}' is not a time like those above it"
            raise self._error(times_s.index(None), cause, "write it as 2018-01-27 13:58:29")
        scale = 1.0
        if all(map(moments.is_short_clock, cells)):
            scale = 60.0 if self._hints.time_unit in ("min", "h") else 1.0
            if not self._hints.time_unit:
                self._doubts.append(
                    f"{cells[-1]} is read as minutes and seconds; for hours, set {option('time_unit')} to h"
                )
        self._said.append(f"time from {self._sheet.names(columns)}, by the clock")
        return [scale * (time_s or 0.0) for time_s in times_s]

    def _times_s(self, columns: list[int]) -> list[float]:
        sheet, rate = self._sheet, self._layout.rate
        unit = time_unit(self._hints.time_unit or "") or time_unit_in(sheet.header[columns[0]])
        times: list[float] = []
        for column in columns:
            found, unit = numbers_of(self._sheet, self._semicolons, column, time_unit, unit)
            if None in found:
                raise no_number(sheet, found.index(None), column)
            times += [time or 0.0 for time in found]
        how = ""
        if not unit:
            rates, known = numbers_of(self._sheet, self._semicolons, rate, rate_unit, self._rate_unit(rate))
            typical = 0.0 if known else fmean(number for number in rates if number is not None)
            stamps = [0.0, *accumulate(times)] if self._layout.lengths else times[: len(sheet.rows)]
            unit, other = trace_units.guess_time_unit(stamps, typical)
            self._guessed_ms, how = unit.name == "ms" and bool(other), " (assumed)"
            self._doubt_unit("times", unit, other, "time_unit")
        self._said.append(f"time from {sheet.names(columns)}, in {unit.name}{how}")
        self._time_unit = unit.name
        zero = 0.0 if self._layout.lengths or unit.size == 1 else times[0]
        return [round((time - zero) * unit.size, 2 if unit.name == "days" else 12) for time in times]

    def _in_order(self, times_s: list[float]) -> list[float]:
        sheet = self._sheet
        back = [index for index in range(1, len(times_s)) if times_s[index] < times_s[index - 1]]
        if not back:
            return times_s
        if len(back) > 1 and times_s == sorted(times_s, reverse=True):
            self._doubts.append("the newest row is first, so it is read from the end")
            order = list(reversed(range(len(times_s))))
        elif (index := trace_clock.first_step_back(times_s, any(sheet.header))) is not None:
            cause = f"time goes back by {max(times_s[:index]) - times_s[index]:g} s"
            raise self._error(
                index, cause, f"if the file holds several recordings, {self._pick()}; or else sort the rows"
            )
        else:
            lines = sheet.places([sheet.rows[index][0] for index in back])
            self._doubts.append(f"time steps back a little at {lines}; the rows are sorted")
            order = sorted(range(len(times_s)), key=times_s.__getitem__)
        self._sheet = replace(sheet, rows=[sheet.rows[index] for index in order])
        return [times_s[index] for index in order]

    def _rate_unit(self, column: int) -> Unit | None:
        return rate_unit(self._hints.rate_unit or "") or named_rate_unit(self._sheet.header[column])

    def _rates_bps(self, column: int, lengths_s: list[float], what: str) -> list[float]:
        name, how = self._sheet.name(column), ""
        values, unit = self._held(column, rate_unit, self._rate_unit(column))
        if not unit and column == self._layout.up:
            unit = self._down_unit
        elif not unit:
            guess = trace_units.guess_rate_unit(fmean(values), max(values), self._guessed_ms)
            (unit, other), how = (Unit("Mbit/s", 1e6), None) if self._hints.scaled else guess, " (assumed)"
            self._doubt_unit("rates", unit, other, "rate_unit")
        elif unit.unsure and not self._hints.rate_unit:
            self._doubts.append(f"the B of {name} is read as bytes; if it means bits, set {option('rate_unit')}")
        self._down_unit = unit
        self._said.append(f"{what} from {name}, in {unit.name}{' a row' * unit.amount}{how}")
        if not unit.amount:
            return [value * unit.size for value in values]
        if len(set(values)) > max(3, len(values) / 2) and values == sorted(values):
            self._doubts.append(f"{name} only rises, so it is read as a counter")
            values = [0.0, *(after - before for before, after in pairwise(values))]
        rates, bits = [], 0.0
        for index, (value, length_s) in enumerate(zip(values, lengths_s, strict=True)):
            # What a row without a length carried goes to the next, but the first came before the start.
            bits += value * unit.size if index or length_s else 0.0
            rates.append(bits / length_s if length_s else 0.0)
            bits *= not length_s
        return rates

    def _held(
        self, column: int, parse: Callable[[str], Unit | None], unit: Unit | None
    ) -> tuple[list[float], Unit | None]:
        """A value that is missing is the one before it or, at the start, the first that there is."""
        found, unit = numbers_of(self._sheet, self._semicolons, column, parse, unit)
        if (index := next((n for n, value in enumerate(found) if value and value < 0), None)) is not None:
            raise self._error(index, f"{self._sheet.name(column)} is negative", "write 0, or empty the cell")
        if blank := [line for (line, _), value in zip(self._sheet.rows, found, strict=True) if value is None]:
            self._doubts.append(
                f"{self._sheet.name(column)} is empty at {self._sheet.places(blank)}, where the last value holds"
            )
        last = next((value for value in found if value is not None), 0.0)
        return [(last := last if value is None else value) for value in found], unit

    def _doubt_unit(self, what: str, unit: Unit, other: str | None, key: str) -> None:
        if other:
            self._doubts.append(
                f"its {what} have no unit, and are read as {unit.name}, not {other}; {option(key)} sets it"
            )

    def _pick(self) -> str:
        if (column := self._layout.recording) is None:
            return f"split it, or pick one with {option('where')}"
        return (
            f"pick one with {option('where')}, as in {self._sheet.header[column]}={self._sheet.cells(column)[0][:60]}"
        )

    def _error(self, index: int, cause: str, mend: str) -> InputError:
        return InputError(cause, mend, self._sheet.at(self._sheet.rows[index % len(self._sheet.rows)][0]))
