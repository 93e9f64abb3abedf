"""The figure of a packet capture."""

import math
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

from testbed.report import drawing
from testbed.results.captures import CaptureSummary, StreamSecond

_STREAMS = 6
_Lines = dict[str, list[tuple[float, float]]]


def draw_capture(summary: CaptureSummary, folder: Path) -> None:
    """Of the streams with the most packets. Nothing is drawn if nothing was found."""
    panels: defaultdict[str, _Lines] = defaultdict(lambda: defaultdict(list))
    for stream, seconds in sorted(summary.streams, key=lambda pair: -pair[0].packets)[:_STREAMS]:
        name = f"{stream.ssrc:08X}"
        for detail in (f" to {stream.dst.rpartition(':')[2]}", f", type {stream.payload_type}", f", {stream.dst}"):
            if name in panels["RTP (kbit/s)"]:
                name += detail
        for second in _with_silences(seconds):
            for title, value in (
                ("RTP (kbit/s)", second.kbps),
                ("Lost per s", second.lost),
                ("Jitter (ms)", second.jitter_ms),
            ):
                if stream.clock_hz or title != "Jitter (ms)":
                    panels[title][name].append((second.time_s + 0.5, math.nan if value is None else value))
    for report in summary.reports:
        panels["Reported\nloss (%)"][f"{report.source:08X}"].append((report.time_s, report.fraction_lost * 100))
        if report.rtt_ms is not None:
            panels["Round\ntrip (ms)"][f"{report.source:08X}"].append((report.time_s, report.rtt_ms))
    for entry in summary.mos:
        panels["Score"][entry.channel].append((entry.time_s, entry.score))
    if not panels:
        return
    names = list(dict.fromkeys(name for lines in panels.values() for name in list(lines)[:_STREAMS]))
    with drawing.styled():
        figure = drawing.new_figure(0.8 + 0.85 * len(panels))
        grid = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (title, lines) in zip(grid, panels.items(), strict=True):
            for name, points in list(lines.items())[:_STREAMS]:
                index = names.index(name)
                style = drawing.series_style(index) | {"marker": drawing.marker(index) * (len(points) < 60), "ms": 2.5}
                axes.plot(*zip(*drawing.thinned(points), strict=True), label=name, **style)
            axes.set(ylabel=title, ylim=(min(0, axes.get_ylim()[0]), max(1, axes.get_ylim()[1] * 1.05)))
        grid[-1].set_xlabel("Time (s)")
        figure.align_ylabels()
        drawing.legend_above(figure)
        drawing.save(drawing.Drawing("capture", "", figure), folder)


def _with_silences(seconds: list[StreamSecond]) -> list[StreamSecond]:
    edges = {t for a, b in pairwise(seconds) if b.time_s > a.time_s + 1 for t in (a.time_s + 1, b.time_s - 1)}
    return sorted([*seconds, *(StreamSecond(t, 0.0, 0, None) for t in edges)], key=lambda second: second.time_s)
