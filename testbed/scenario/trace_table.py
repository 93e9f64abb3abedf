"""A trace from any table of rates: with times, dates, lengths, or nothing else."""

import math
import re
from dataclasses import replace
from itertools import pairwise
from statistics import fmean, median

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet
from testbed.inputs.table import column_name
from testbed.scenario.trace import LOWEST_MEAN_BPS, Hints, RateTrace, TraceFile, option
from testbed.scenario.trace_cells import Table, no_number, numbers_of, row_error
from testbed.scenario.trace_clock import NewestFirstError, Timing, timing_of
from testbed.scenario.trace_header import layout_of
from testbed.scenario.trace_units import Unit, rate_unit, rate_unit_in, time_unit, time_unit_in

_MBIT_S = Unit("Mbit/s", 1e6)
_GAPS_FIX = f"set {option('gaps')}: hold keeps the last rate, zero is an outage, and skip cuts the time out"


def from_table(table: Table, hints: Hints) -> TraceFile:
    sheet = table.sheet
    layout = layout_of(sheet, hints)
    if not sheet.filled(layout.rate):
        fix = f"fill it in, or name another with {option('rate_column')}"
        raise InputError(f"{sheet.name(layout.rate)} holds no rate", fix, sheet.source)
    is_ucc = layout.format == "ucc"
    stated = rate_unit_in(sheet.header[layout.rate]) or rate_unit(layout.unit)
    values, unit = _rates(table, layout.rate, rate_unit(hints.rate_unit or "") or stated, hints, is_ucc)
    try:
        timing = timing_of(table, layout, hints)
    except NewestFirstError:
        return from_table(replace(table, sheet=replace(sheet, rows=sheet.rows[::-1])), hints)
    # A named format, such as Pensieve's two columns without a header, defines what a pause means.
    named = layout.format or (timing.format == "two-column" and not any(sheet.header))
    if not hints.gaps and not named and (pause_s := max(timing.lengths_s)) > _longest_s(timing):
        raise row_error(sheet, timing.lengths_s.index(pause_s), f"the log pauses for {pause_s:.0f} s", _GAPS_FIX)
    said = [timing.reading, f"rate from {sheet.name(layout.rate)}, in {unit.name}"]
    used = [layout.rate, layout.up, *layout.times]
    rtts_s = []
    names = [column_name(name) for name in sheet.header]
    if timing.format in ("sabre", "steps") and "latencyms" in names:
        used.append(names.index("latencyms"))
        rtts_s = _rtts_s(table, names.index("latencyms"))
        said.append("round trip from `latency_ms`")
    gaps = hints.gaps or ("hold" if is_ucc else None)
    down = up = RateTrace(*_steps(sheet, layout.rate, values, unit, timing, gaps), rtts_s)
    if layout.up is not None and sheet.filled(layout.up):
        # `rate_unit` is said of the downward column, so it applies here only if the header gives both the same unit.
        own = rate_unit_in(sheet.header[layout.up])
        values, up_unit = _rates(table, layout.up, unit if own in (None, stated) else own, hints, is_ucc)
        up = RateTrace(*_steps(sheet, layout.up, values, up_unit, timing, gaps), rtts_s)
        said.append(f"rate upwards from {sheet.name(layout.up)}, in {up_unit.name}")
    elif layout.up is not None or is_ucc:
        up = RateTrace([down.duration_s], [0.0])
    if unused := [column for column in sheet.columns if column not in used]:
        said.append(f"not used: {sheet.names(unused)}")
    overridden = []
    if stated and stated.size != unit.size:
        overridden.append(("rate_unit", stated.name))
    stated = time_unit_in(sheet.header[layout.times[0]]) if layout.times else None
    if stated and hints.time_unit not in (None, stated.name):
        overridden.append(("time_unit", stated.name))
    return TraceFile(timing.format, down, up, "; ".join(said), overridden=tuple(overridden))


def _rates(table: Table, column: int, unit: Unit | None, hints: Hints, is_ucc: bool) -> tuple[list[float | None], Unit]:
    """Returns a column's numbers in the file's order, with None for an empty cell, and their unit."""
    sheet = table.sheet
    values, unit = numbers_of(table, column, rate_unit, unit, whole=is_ucc or (unit is not None and unit.size <= 8))
    known = [value for value in values if value]
    if min(known, default=0) < 0:
        raise row_error(
            sheet, values.index(min(known)), f"{sheet.name(column)} is negative", "write 0, or empty the cell"
        )
    if not unit:
        return values, _MBIT_S if hints.scaled else _only_unit(table, fmean(known or [0.0]))
    fix = f"set {option('rate_unit')}, such as kbit/s, kB/s, 'bytes per row' or 'cumulative bytes'"
    # Only a key says `cumulative` or `per row`.
    unsettled = unit.amount and " " not in unit.name
    name = sheet.header[column].lower()
    if unit.ambiguous or (unsettled and re.search("rate|put|width|speed|capacity|bw", name)):
        raise InputError(f"{sheet.name(column)} could be bits or bytes, a second or a row", fix, sheet.source)
    rises = sum(after > before for before, after in pairwise(known))
    falls = sum(after < before for before, after in pairwise(known))
    # A counter falls only where it is reset.
    if unsettled and rises > max(4 * falls, 1 if re.search("total|cum|count|[rt]x", name) else 2):
        raise InputError(f"{sheet.name(column)} could be a counter or the amount in each row", fix, sheet.source)
    return values, unit


def _only_unit(table: Table, mean: float) -> Unit:
    """Returns Mbit/s if no other unit is plausible. So the files of one data set cannot be read in different units."""
    noted = [word for word in table.notes if (rate_unit_in(word) or _MBIT_S).size != _MBIT_S.size]
    if not noted and mean * 1e3 < LOWEST_MEAN_BPS:
        return _MBIT_S
    cause = f"the file mentions {noted[0][:40]}" if noted else f"a mean of {mean:.6g} fits more than one"
    fix = f"set {option('rate_unit')}, such as kbit/s or Mbit/s"
    raise InputError(f"the rates have no unit, and {cause}", fix, table.sheet.source)


def _longest_s(timing: Timing) -> float:
    """Returns the length from which a row is a pause in the log."""
    if timing.format not in ("two-column", "dated", "ucc") or len(timing.lengths_s) < 10:
        return math.inf
    return max(60, 30 * median(timing.lengths_s))


def _steps(
    sheet: Sheet, column: int, values: list[float | None], unit: Unit, timing: Timing, gaps: str | None
) -> tuple[list[float], list[float]]:
    """Returns the length of each step, and its rate in bit/s."""
    lengths_s = timing.lengths_s
    longest_s = _longest_s(timing)
    if unit.name.startswith("cumulative"):
        values = _gains(sheet, column, values)
        # A dated row's length follows its timestamp. In the other formats a counter is read at the end of its row.
        lengths_s = [0.0, *(lengths_s[:-1] if timing.format == "dated" else lengths_s[1:])]
    if unit.amount:
        values = _per_second(values, lengths_s)
    held = next((value for value in values if value is not None), 0.0)
    kept_s = []
    rates_bps = []
    for index, (value, length_s) in enumerate(zip(values, lengths_s, strict=True)):
        if value is not None:
            held = value
        elif length_s and not gaps:
            raise row_error(sheet, index, f"{sheet.name(column)} is empty", _GAPS_FIX)
        is_gap = value is None or length_s > longest_s
        kept_s.append(0.0 if is_gap and gaps == "skip" else length_s)
        rates_bps.append(0.0 if is_gap and gaps == "zero" else held * unit.size)
    return kept_s, rates_bps


def _per_second(amounts: list[float | None], lengths_s: list[float]) -> list[float | None]:
    """What a row without a length carried goes to the next, but the first came before the start."""
    rates: list[float | None] = []
    carried = 0.0
    for amount, length_s in zip(amounts, lengths_s, strict=True):
        if rates or length_s:
            carried += amount or 0.0
        if amount is None or not length_s:
            rates.append(None)
        else:
            rates.append(carried / length_s)
            carried = 0.0
    return rates


def _gains(sheet: Sheet, column: int, counts: list[float | None]) -> list[float | None]:
    gains: list[float | None] = [0.0]
    for before, after in pairwise(counts):
        if before is None or after is None or after < before:
            cause = f"the counter {sheet.name(column)} is empty here, or falls"
            raise row_error(sheet, len(gains), cause, "remove the row, or split the file where the counter was reset")
        gains.append(after - before)
    return gains


def _rtts_s(table: Table, column: int) -> list[float]:
    rtts_s = []
    for index, rtt_ms in enumerate(numbers_of(table, column, time_unit, time_unit("ms"))[0]):
        if rtt_ms is None or rtt_ms < 0:
            raise no_number(table.sheet, index, column)
        rtts_s.append(rtt_ms / 1000)
    return rtts_s
