"""Traces in the output of other tools: iperf's reports, and Chrome's throttling profiles."""

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from testbed.errors import InputError
from testbed.inputs.sheet import Sheet, listed
from testbed.inputs.table import column_name, to_number
from testbed.scenario.trace import RateTrace, TraceFile, option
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
_SENT = "a UDP sender reports what it sent, not what the link carried; use the receiver's report"
_CHROME = {
    "down": ("download", "downloadthroughput", "conditionsdownload", "valuedownload"),
    "up": ("upload", "uploadthroughput", "conditionsupload", "valueupload"),
    "latency": ("latency", "conditionslatency", "valuelatency"),
    "loss": ("packetloss",),
    "title": ("title", "name", "id"),
}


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
    sent = False
    for number, interval in enumerate(intervals, 1):
        for key in interval.keys() & {"sum", "sum_bidir_reverse"}:
            total = interval[key] if isinstance(interval[key], dict) else {}
            start, end, bps = (to_number(str(total.get(name))) for name in ("start", "end", "bits_per_second"))
            if start is None or end is None or bps is None or end < start or bps < 0:
                raise InputError(f"interval {number} has no start, end or bits_per_second", "remove it", source)
            if str(total.get("omitted")).lower() != "true":
                ways[key].append((end - start, bps))
            sent |= "packets" in total and "jitter_ms" not in total
    return _iperf(ways["sum"], ways["sum_bidir_reverse"], sent)


def from_iperf_text(text: str) -> TraceFile | None:
    """What iperf 2 or 3 prints, or iperf 2 with -y C."""
    form = next((form for form in (_IPERF_LINE, _IPERF_CSV) if form.search(text[:100_000])), None)
    if not form:
        return None
    lines = [line for line in form.finditer(text) if not re.search("omitted|sender|receiver", line["rest"])]
    lines = [line for line in lines if line["id"] in ("SUM", "-1")] or lines or list(form.finditer(text))[-1:]
    streams: defaultdict[tuple[bool, str], list[_Step]] = defaultdict(list)
    reached_s: dict[tuple[bool, str], float] = {}
    for line in lines:
        key = line["role"] in ("RX-C", "TX-S"), line["id"]
        start_s, end_s = float(line["start"]), float(line["end"])
        # The last line of iperf 2 sums up the test, and says nothing to mark it.
        if end_s > start_s and (start_s or end_s < 0.9 * reached_s.get(key, 0) or key not in reached_s):
            unit = rate_unit(re.sub(r"(?<=[KMG])Bytes", "iB", line["unit"] or "bits") + "/s")
            streams[key].append((end_s - start_s, float(line["rate"]) * (unit.size if unit else 1)))
            reached_s[key] = end_s
    forward, reverse = ([s for key in streams if key[0] == way for s in streams[key]] for way in (False, True))
    return _iperf(forward, reverse, "Total Datagrams" in text and "Jitter" not in text.partition("- - -")[0])


def _iperf(forward: list[_Step], reverse: list[_Step], sent: bool) -> TraceFile:
    """Only a test in both directions at once has a `reverse`, which is from the server."""
    down, up = (RateTrace([s for s, _ in steps], [bps for _, bps in steps]) for steps in (reverse or forward, forward))
    reading = "the sum of iperf's streams in each interval" + "; down is from its server" * bool(reverse)
    return TraceFile("iperf", down, up if reverse else down, reading, (_SENT,) * sent)


def from_chrome(sheet: Sheet) -> TraceFile | None:
    """A profile of the DevTools has a steady rate each way, in bytes a second, and a round trip in ms."""
    names = [column_name(name) for name in sheet.header]
    found = {role: names.index(name) for role, known in _CHROME.items() for name in reversed(known) if name in names}
    timed = any(re.search("time|date|duration", name) for name in names)
    if timed or not {"down", "latency"} <= found.keys():
        return None
    if len(sheet.rows) > 1:
        if (title := found.get("title")) is None:
            return None
        mend = f"pick one with {option('where')}, as in {sheet.header[title]}={sheet.cells(title)[0][:40]}"
        raise InputError(f"it holds several profiles: {listed(sheet.cells(title))[:300]}", mend, sheet.source)
    value = defaultdict(float, {role: max(0.0, to_number(sheet.cells(n)[0]) or 0.0) for role, n in found.items()})
    if not value["down"]:
        cause = f"the profile's {sheet.name(found['down'])} is not a rate above 0"
        raise InputError(cause, "give bytes a second; for a delay alone, set `delay` on the link", sheet.source)
    down, up = (RateTrace([1.0], [8 * value[way]], [value["latency"] / 1000]) for way in ("down", "up"))
    doubts = (f"its packet loss is not replayed; set `loss: {value['loss']:g}%` beside it",) * bool(value["loss"])
    return TraceFile("chrome", down, up, "steady rates in bytes/s, and a round trip in ms", doubts)
