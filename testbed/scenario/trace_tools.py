"""Traces in the output of other tools: iperf's reports, Chrome's throttling profiles, and Ghent's logs."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import Any

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet, listed
from testbed.inputs.table import column_name, to_number
from testbed.scenario.trace import RateTrace, TraceFile, option
from testbed.scenario.trace_cells import no_number
from testbed.scenario.trace_units import rate_unit

# A length in seconds, and a rate.
_Step = tuple[float, float]
_NUMBER = r"[0-9]{1,15}(?:\.[0-9]{1,9})?"
_SPAN = rf"(?P<start>{_NUMBER}) {{0,3}}- {{0,3}}(?P<end>{_NUMBER})"
_IPERF_LINE = re.compile(
    rf"\[ {{0,3}}(?P<id>[0-9]+|SUM)\](?:\[(?P<role>[TR]X-[CS])\])? +{_SPAN} +sec +\S+ \w?Bytes +"
    rf"(?P<rate>{_NUMBER}) (?P<unit>[KMG]?(?:bits|Bytes))/sec(?P<rest>.*)"
)
_IPERF_CSV = re.compile(
    rf"^[0-9.]{{14,18}},(?:[^,\n]*,){{4}}(?P<id>-?[0-9]+),{_SPAN},[0-9]+,(?P<rate>{_NUMBER})(?P<role>)(?P<unit>)(?P<rest>)",
    re.MULTILINE,
)
_GHENT_COLUMNS = 6


def from_iperf_json(values: Sequence[Any], source: str) -> TraceFile | None:
    """Of --json, perhaps several times over, or of --json-stream."""
    reports = [value for value in values if isinstance(value, dict)]
    intervals: list[Any] = [report.get("data") for report in reports if report.get("event") == "interval"]
    for report in reports:
        intervals += report["intervals"] if isinstance(report.get("intervals"), list) else []
    intervals = [interval for interval in intervals if isinstance(interval, dict) and "sum" in interval]
    if not intervals:
        if failed := next((report["error"] for report in reports if {"intervals", "error"} <= report.keys()), None):
            raise InputError(f"iperf3 measured nothing: {str(failed)[:200]}", "run it again", source)
        return None
    ways: defaultdict[str, list[_Step]] = defaultdict(list)
    senders = set()
    for number, interval in enumerate(intervals, 1):
        for key in interval.keys() & {"sum", "sum_bidir_reverse"}:
            total = interval[key] if isinstance(interval[key], dict) else {}
            start, end, bps = (to_number(str(total.get(name))) for name in ("start", "end", "bits_per_second"))
            if start is None or end is None or bps is None or end < start or bps < 0:
                raise InputError(f"interval {number} has no start, end or bits_per_second", "remove it", source)
            if str(total.get("omitted")).lower() != "true":
                ways[key].append((end - start, bps))
            if "packets" in total and "jitter_ms" not in total:
                senders.add(key)
    return _iperf(ways["sum"], ways["sum_bidir_reverse"], ("sum" in senders, "sum_bidir_reverse" in senders), source)


def from_iperf_text(text: str, source: str) -> TraceFile | None:
    """What iperf 2 or 3 prints, or iperf 2 with -y C."""
    form = next((form for form in (_IPERF_LINE, _IPERF_CSV) if form.search(text[:100_000])), None)
    if not form:
        return None
    lines = [line for line in form.finditer(text) if not re.search("omitted|sender|receiver", line["rest"])]
    lines = [line for line in lines if line["id"] in ("SUM", "-1")] or lines or list(form.finditer(text))[-1:]
    streams: defaultdict[tuple[bool, str], list[_Step]] = defaultdict(list)
    reached_s: dict[tuple[bool, str], float] = {}
    receivers = set()
    for line in lines:
        key = line["role"] in ("RX-C", "TX-S"), line["id"]
        start_s, end_s = float(line["start"]), float(line["end"])
        # The last line of iperf 2 sums up the test, and says nothing to mark it.
        if end_s > start_s and (start_s or end_s < 0.9 * reached_s.get(key, 0) or key not in reached_s):
            unit = rate_unit(re.sub(r"(?<=[KMG])Bytes", "iB", line["unit"] or "bits") + "/s")
            streams[key].append((end_s - start_s, float(line["rate"]) * (unit.size if unit else 1)))
            reached_s[key] = end_s
            # Of UDP, only a receiver's lines have a jitter.
            if " ms " in line["rest"]:
                receivers.add(key[0])
    forward, reverse = ([s for key in streams if key[0] == way for s in streams[key]] for way in (False, True))
    udp = "Total Datagrams" in text or "Sending 1470 byte datagrams" in text
    return _iperf(forward, reverse, (udp and False not in receivers, udp and True not in receivers), source)


def _iperf(forward: list[_Step], reverse: list[_Step], sent: tuple[bool, bool], source: str) -> TraceFile:
    """Only a test in both directions at once has a `reverse`, which is from the server.

    `sent` says of each direction whether a UDP sender reported it.
    """
    if sent[1] if reverse else sent[0]:
        cause = "a UDP sender reports what it sent, not what the link carried"
        raise InputError(cause, "use the receiver's report, or run iperf3 with -R", source)
    reading = "the sum of iperf's streams in each interval"
    if not reverse:
        trace = _trace_of(forward)
        return TraceFile("iperf", trace, trace, reading)
    up = _trace_of([] if sent[0] else forward)
    return TraceFile("iperf", _trace_of(reverse), up, f"{reading}; down is from its server")


def _trace_of(steps: list[_Step]) -> RateTrace:
    return RateTrace([length_s for length_s, _ in steps], [bps for _, bps in steps])


def from_chrome(sheet: Sheet) -> TraceFile | None:
    """A profile of the DevTools has a steady rate each way, in bytes a second, and a round trip in ms."""
    names = [re.sub("^(conditions|value)|throughput$", "", column_name(name)) for name in sheet.header]
    if not {"download", "latency"} <= set(names) or re.search("time|date|duration", " ".join(names)):
        return None
    if len(sheet.rows) > 1:
        title = next((names.index(name) for name in ("title", "name", "id") if name in names), None)
        if title is None:
            return None
        mend = f"pick one with {option('where')}, as in {sheet.header[title]}={sheet.cells(title)[0][:40]}"
        raise InputError(f"it holds several profiles: {listed(sheet.cells(title))[:300]}", mend, sheet.source)
    value = dict.fromkeys(("download", "upload", "latency", "packetloss"), 0.0)
    for column, name in enumerate(names):
        if name in value:
            number = to_number(sheet.cells(column)[0] or "0")
            if number is None:
                raise no_number(sheet, 0, column)
            # Chrome writes -1 for no limit.
            value[name] = max(value[name], number)
    if not value["download"]:
        fix = "give bytes a second; for a delay alone, set `delay` on the link"
        raise InputError("the profile's download is not a rate above 0", fix, sheet.source)
    down, up = (RateTrace([1.0], [8 * value[way]], [value["latency"] / 1000]) for way in ("download", "upload"))
    reading = "steady rates in bytes/s, and a round trip in ms"
    return TraceFile("chrome", down, up, reading, loss=value["packetloss"] / 100)


def is_ghent(sheet: Sheet) -> bool:
    """Returns whether these are the six columns of the Ghent and Oslo logs, in which column 2 advances by column 6."""
    if len(sheet.header) != _GHENT_COLUMNS:
        return False
    misses_ms = []
    lengths_ms = []
    for (_, before), (_, cells) in pairwise(sheet.rows[:200]):
        before_ms, time_ms, length_ms = map(to_number, (before[1], cells[1], cells[5]))
        if before_ms is not None and time_ms is not None and length_ms is not None:
            misses_ms.append(abs(time_ms - before_ms - length_ms))
            lengths_ms.append(length_ms)
    return bool(lengths_ms) and median(lengths_ms) >= 10 and median(misses_ms) <= median(lengths_ms) / 10
