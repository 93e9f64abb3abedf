"""A trace from any table of rates: with times, dates, lengths, or nothing else."""

from dataclasses import dataclass, replace
from itertools import pairwise
from statistics import median

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import GAPS, column_name
from testbed.scenario.trace import Hints, RateTrace, TraceFile, option
from testbed.scenario.trace_cells import numbers_of, row_error
from testbed.scenario.trace_clock import Timing, timing_of
from testbed.scenario.trace_header import Layout, layout_of, named_rate_unit
from testbed.scenario.trace_rows import Table
from testbed.scenario.trace_units import MBIT_S, Unit, infer_rate_unit, name_words, rate_unit, time_unit

_COUNTER_WORDS = {"total", "cumulative", "cum", "counter", "rx", "tx"}
_GAPS_FIX = f"set {option('gaps')}: hold keeps the last rate, zero is an outage, and skip cuts the time out"


@dataclass(frozen=True)
class _Rates:
    """A column's numbers in the file's order, with None for an empty cell. `stated` is the header's unit."""

    column: int
    values: list[float | None]
    unit: Unit
    stated: Unit | None


def from_table(table: Table, hints: Hints) -> TraceFile:
    layout = layout_of(table.sheet, hints)
    table = replace(table, sheet=_timed_rows(table.sheet, layout, hints))
    sheet = table.sheet
    if not sheet.filled(layout.rate):
        fix = f"fill it in, or name another with {option('rate_column')}"
        raise InputError(f"{sheet.name(layout.rate)} holds no rate", fix, sheet.source)
    rates = _rates_of(table, layout, hints)
    timing = timing_of(table, layout, hints)
    # These formats define what a gap means: UCC's last rate holds, and Pensieve's rate covers its whole interval.
    gaps = hints.gaps or ("hold" if timing.format == "ucc" else None)
    pauses = _pauses(timing)
    warnings = []
    if pauses and not hints.gaps:
        pause = f"the log pauses for {timing.lengths_s[pauses[0]]:.0f} s"
        if not gaps and (timing.format == "dated" or any(sheet.header)):
            raise row_error(sheet, timing.order[pauses[0]], pause, _GAPS_FIX)
        line = sheet.rows[timing.order[pauses[0]]][0]
        warnings.append(f"{pause} at {sheet.places([line])}, and one rate lasts through that")
    said = [timing.reading]
    used = [layout.rate, layout.up, *timing.columns]
    rtts_s = []
    names = [column_name(name) for name in sheet.header]
    if timing.format in ("sabre", "steps") and "latencyms" in names:
        used.append(names.index("latencyms"))
        rtts_s = _rtts_s(table, names.index("latencyms"), timing)

    def replayed(rates: _Rates, what: str) -> RateTrace:
        unit = _settled(sheet, rates, timing)
        said.append(f"{what} from {sheet.name(rates.column)}, in {unit.name}")
        return _trace_of(sheet, replace(rates, unit=unit), timing, gaps, pauses, rtts_s)

    down = up = replayed(rates, "rate")
    if layout.up is not None and sheet.filled(layout.up):
        up = replayed(_upward_rates(table, layout.up, rates, hints), "rate upwards")
    elif layout.up is not None or timing.format == "ucc":
        up = RateTrace([down.duration_s], [0.0])
    if rtts_s:
        said.append("round trip from `latency_ms`")
    if unused := [column for column in sheet.columns if column not in used]:
        said.append(f"not used: {sheet.names(unused)}")
    overridden = timing.overridden
    if rates.stated and rates.stated.size != rates.unit.size:
        overridden += (("rate_unit", rates.stated.name),)
    return TraceFile(timing.format, down, up, "; ".join(said), tuple(warnings), overridden)


def _timed_rows(sheet: Sheet, layout: Layout, hints: Hints) -> Sheet:
    """Leaves out the rows that have neither a time nor a rate. With `gaps`, it leaves out all that have no time."""
    if not layout.times or hints.interval_s:
        return sheet
    rows = []
    for row in sheet.rows:
        cells = row[1]
        if cells[layout.times[0]] not in ("", "-") or (cells[layout.rate].lower() not in GAPS and not hints.gaps):
            rows.append(row)
    return replace(sheet, rows=rows)


def _rates_of(table: Table, layout: Layout, hints: Hints) -> _Rates:
    sheet = table.sheet
    stated = named_rate_unit(sheet.header[layout.rate]) or table.rate_unit
    values, unit = _numbers(table, layout.rate, rate_unit(hints.rate_unit or "") or stated)
    if not unit:
        try:
            unit = MBIT_S if hints.scaled else infer_rate_unit([value or 0.0 for value in values])
        except ValueError as error:
            fix = f"set {option('rate_unit')}, such as kbit/s or Mbit/s"
            raise _with_timing_error(str(error), fix, table, layout, hints) from None
    return _Rates(layout.rate, values, unit, stated)


def _with_timing_error(cause: str, fix: str, table: Table, layout: Layout, hints: Hints) -> InputError:
    """Returns one error for the rates and the times, since a file that names no unit often lacks both."""
    try:
        timing_of(table, layout, hints)
    except InputError as error:
        return InputError(f"{cause}. Also, {error.cause}", f"{fix}. Also, {error.mend}", error.where)
    return InputError(cause, fix, table.sheet.source)


def _upward_rates(table: Table, column: int, down: _Rates, hints: Hints) -> _Rates:
    stated = named_rate_unit(table.sheet.header[column])
    # `rate_unit` is said of the downward column, so it applies here only if the header gives both the same unit.
    values, unit = _numbers(table, column, down.unit if hints.rate_unit and stated == down.stated else stated)
    return _Rates(column, values, unit or down.unit, stated)


def _numbers(table: Table, column: int, unit: Unit | None) -> tuple[list[float | None], Unit | None]:
    sheet = table.sheet
    values, unit = numbers_of(sheet, table.semicolons, column, rate_unit, unit)
    for index, value in enumerate(values):
        if value and value < 0:
            raise row_error(sheet, index, f"{sheet.name(column)} is negative", "write 0, or empty the cell")
    if unit and unit.ambiguous and unit.amount:
        fix = f"set {option('rate_unit')}, such as {unit.name}, 'kbit per row', 'kB per row' or 'cumulative MB'"
        raise InputError(f"{sheet.name(column)} could be a rate, or an amount of bits or bytes", fix, sheet.source)
    if unit and unit.ambiguous:
        fix = f"set {option('rate_unit')} to {unit.name} or {unit.name.replace('B/', 'bit/').replace('bytes', 'bit')}"
        raise InputError(f"the B in the unit of {sheet.name(column)} could mean bytes or bits", fix, sheet.source)
    return values, unit


def _settled(sheet: Sheet, rates: _Rates, timing: Timing) -> Unit:
    """Returns the unit, which for amounts then says whether they are a counter."""
    unit = rates.unit
    if not unit.amount or unit.cumulative is not None:
        return unit
    values = [value for index in timing.order if (value := rates.values[index]) is not None]
    rises = sum(after > before for before, after in pairwise(values))
    falls = sum(after < before for before, after in pairwise(values))
    if rises > 1 and not falls and _COUNTER_WORDS & set(name_words(sheet.header[rates.column])):
        return replace(unit, name=f"cumulative {unit.name}", cumulative=True)
    # A counter falls only where it is reset.
    if rises > 2 and rises > 4 * falls:
        cause = f"{sheet.name(rates.column)} keeps rising, so it could be a counter or the amount in each row"
        fix = f"set {option('rate_unit')} to 'cumulative {unit.name}' or '{unit.name} per row'"
        raise InputError(cause, fix, sheet.source)
    return replace(unit, name=f"{unit.name} per row", cumulative=False)


def _pauses(timing: Timing) -> list[int]:
    """Returns the places of the rows that last far longer than the log's usual step."""
    if timing.format not in ("two-column", "dated", "ucc") or len(timing.lengths_s) < 10:
        return []
    longest_s = max(60, 30 * median(timing.lengths_s))
    return [place for place, length_s in enumerate(timing.lengths_s) if length_s > longest_s]


def _trace_of(
    sheet: Sheet, rates: _Rates, timing: Timing, gaps: str | None, pauses: list[int], rtts_s: list[float]
) -> RateTrace:
    values = [rates.values[index] for index in timing.order]
    lengths_s = list(timing.lengths_s)
    if rates.unit.cumulative:
        values, lengths_s = _increments(sheet, rates, timing)
    for place, value in enumerate(values):
        if value is None and lengths_s[place] and not gaps:
            raise row_error(sheet, timing.order[place], f"{sheet.name(rates.column)} is empty", _GAPS_FIX)
    if rates.unit.amount:
        values = _per_second(values, lengths_s)
    if gaps in ("zero", "skip") and not rates.unit.cumulative:
        usual_s = median(lengths_s)
        for place in reversed(pauses):
            # The row keeps its usual length at its timestamp, and the rest of the pause is a gap.
            gap = place if timing.format == "two-column" else place + 1
            rest_s = lengths_s[place] - usual_s
            if rates.unit.amount and (value := values[place]):
                values[place] = value * lengths_s[place] / (usual_s or lengths_s[place])
            lengths_s[place] = usual_s
            lengths_s.insert(gap, rest_s)
            values.insert(gap, None)
    if gaps == "skip":
        lengths_s = [0.0 if value is None else length_s for value, length_s in zip(values, lengths_s, strict=True)]
    filled = [value or 0.0 for value in values] if gaps == "zero" else _held(values)
    return RateTrace(lengths_s, [value * rates.unit.size for value in filled], rtts_s)


def _increments(sheet: Sheet, rates: _Rates, timing: Timing) -> tuple[list[float | None], list[float]]:
    """Returns what a counter gained in each interval between two readings, and how long each is."""
    counts: list[float] = []
    for index in timing.order:
        count = rates.values[index]
        if count is None or (counts and count < counts[-1]):
            cause = f"the counter {sheet.name(rates.column)} is empty here, or falls"
            raise row_error(sheet, index, cause, "remove the row, or split the file where the counter was reset")
        counts.append(count)
    gains: list[float | None] = [after - before for before, after in pairwise(counts)]
    # A dated row's length follows its timestamp. In the other formats a counter is read at the end of its row.
    lengths_s = timing.lengths_s[:-1] if timing.format in ("dated", "ucc") else timing.lengths_s[1:]
    return [0.0, *gains], [0.0, *lengths_s]


def _per_second(amounts: list[float | None], lengths_s: list[float]) -> list[float | None]:
    """What a row without a length carried goes to the next, but the first came before the start."""
    rates: list[float | None] = []
    carried = 0.0
    for place, (amount, length_s) in enumerate(zip(amounts, lengths_s, strict=True)):
        if amount is not None and length_s:
            rates.append((carried + amount) / length_s)
            carried = 0.0
        else:
            rates.append(None)
            if place and amount:
                carried += amount
    return rates


def _held(values: list[float | None]) -> list[float]:
    """Fills each gap with the value before it or, at the start, with the first that there is."""
    last = next((value for value in values if value is not None), 0.0)
    held = []
    for value in values:
        if value is not None:
            last = value
        held.append(last)
    return held


def _rtts_s(table: Table, column: int, timing: Timing) -> list[float]:
    sheet = table.sheet
    found, _ = numbers_of(sheet, table.semicolons, column, time_unit, time_unit("ms"))
    for index, rtt_ms in enumerate(found):
        if rtt_ms is None or rtt_ms < 0:
            raise row_error(sheet, index, f"{sheet.name(column)} is empty or negative", "write the round trip in ms")
    return [(found[index] or 0.0) / 1000 for index in timing.order]
