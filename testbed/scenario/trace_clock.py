"""How long each row of a trace's table lasts."""

from itertools import accumulate, groupby, pairwise
from typing import NamedTuple

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet
from testbed.scenario.trace import Hints, option
from testbed.scenario.trace_cells import Table, row_error
from testbed.scenario.trace_header import Layout, role_of
from testbed.scenario.trace_times import seconds_of, usual_step
from testbed.scenario.trace_units import time_unit

_UCC_PAUSE_S = 5
# UCC's logger writes some rows late.
_UCC_LATE_S = 2
_ONE_RECORDING = f"sort the rows, or pick one recording with {option('where')}"


class NewestFirstError(Exception):
    """The table is sorted from its end to its start, as exports of speed tests are."""


class Timing(NamedTuple):
    format: str
    lengths_s: list[float]
    reading: str


def timing_of(table: Table, layout: Layout, hints: Hints) -> Timing:
    sheet = table.sheet
    if not layout.times:
        if not hints.interval_s and layout.format != "lumos5g":
            fix = f"say how long a row lasts with {option('interval')}, or name a {option('time_column')}"
            raise InputError(f"no column is known to hold the time: {sheet.names(sheet.columns)}", fix, sheet.source)
        interval_s = hints.interval_s or 1.0
        return Timing("rates", [interval_s] * len(sheet.rows), f"each row lasts {interval_s:g} s")
    role = role_of(sheet.header[layout.times[0]])
    times_s, unit = seconds_of(table, layout.times, time_unit(hints.time_unit or ""), role == "length")
    reading = f"time from {sheet.names(layout.times)}, " + (f"in {unit.name}" if unit else "by the clock")
    if role == "length" or len(layout.times) == 2:
        form = "sabre" if layout.format == "sabre" else "steps"
        rises = len(times_s) > 2 and times_s == sorted(set(times_s))
        if rises and role == "length" and form == "steps" and not hints.time_column:
            fix = f"name it as {option('time_column')} if it holds lengths, or else call it `time`"
            raise InputError("the duration only rises, so it could be the time since the start", fix, sheet.source)
        return Timing(form, _stated_lengths_s(sheet, times_s), f"{reading}, for how long each row lasts")
    if len(set(times_s)) > 2 and times_s == sorted(times_s, reverse=True) and (role or not unit):
        raise NewestFirstError
    times_s = _rising(sheet, times_s, _UCC_LATE_S if layout.format == "ucc" else 0)
    if role == "start" and unit:
        return Timing("steps", _held_lengths_s(times_s), reading)
    if role == "end" or unit:
        # As in Pensieve's traces. The first row so only marks the start.
        lengths_s = [0.0, *(after - before for before, after in pairwise(times_s))]
        return Timing("two-column", lengths_s, f"{reading}, each the end of its row")
    if all(time_s % 60 == 0 for time_s in times_s) and len(set(times_s)) < len(times_s):
        cause = "several rows have the same minute, and the times have no seconds"
        raise InputError(cause, f"save them with seconds, or set {option('interval')}", sheet.source)
    form = "ucc" if layout.format == "ucc" else "dated"
    if all(time_s % 1 == 0 for time_s in times_s) and (form == "ucc" or usual_step(times_s) < 2):
        return Timing(form, _shared_lengths_s(times_s), reading)
    return Timing(form, _held_lengths_s(times_s), reading)


def _stated_lengths_s(sheet: Sheet, times_s: list[float]) -> list[float]:
    """`times_s` has each row's length; or the rows' starts, and then their ends."""
    lengths_s = times_s[: len(sheet.rows)]
    for index, end_s in enumerate(times_s[len(sheet.rows) :]):
        lengths_s[index] = end_s - times_s[index]
        if index and times_s[index] - times_s[index - 1] < 0.9 * lengths_s[index - 1]:
            raise row_error(sheet, index, "the row starts before the previous one ends", _ONE_RECORDING)
    for index, length_s in enumerate(lengths_s):
        if length_s < 0:
            raise row_error(sheet, index, "the row lasts less than no time", "correct it, or remove it")
    return lengths_s


def _rising(sheet: Sheet, times_s: list[float], late_s: float) -> list[float]:
    """Refuses a step back, unless the row is only late. It then has the time of the row before it."""
    rising_s = list(accumulate(times_s, max))
    for index, time_s in enumerate(times_s):
        if (back_s := rising_s[index] - time_s) > late_s:
            raise row_error(sheet, index, f"time goes back by {back_s:g} s", _ONE_RECORDING)
    return rising_s


def _held_lengths_s(times_s: list[float]) -> list[float]:
    """A row holds until the next timestamp, and the last as long as is usual. Rows with one timestamp share it."""
    edges_s = [*dict.fromkeys(times_s), times_s[-1] + usual_step(times_s)]
    lengths_s = []
    for (time_s, same), next_s in zip(groupby(times_s), edges_s[1:], strict=True):
        count = len(list(same))
        lengths_s += [(next_s - time_s) / count] * count
    return lengths_s


def _shared_lengths_s(seconds: list[float]) -> list[float]:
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
