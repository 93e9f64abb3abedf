"""A call's rate against the link's capacity, with the queue, the latency and the freezes, on one time axis."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import fmean
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.assessment.call import Points, rate_of
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group, spread
from testbed.report.ladder import draw_capacity
from testbed.results.events import Presented, read_events
from testbed.results.rows import LinkStretch
from testbed.results.run import HostFolder
from testbed.results.store import Results, Row
from testbed.scenario.schema import BOTTLENECK

_PANELS, _FIGURES, _CLIENTS, _FLOWS = 3, 4, 5, 2
_GREY = "#777777"


def call_drawings(results: Results, groups: Sequence[Group]) -> Iterator[Drawing]:
    """A panel for each condition, of its first valid run, with all its calls."""
    conditions = defaultdict[str, list[Row]](list)
    for row in (group.rows[0] for group in groups if group.rows):
        if results.run(row.run).host(row.client).has_call:
            conditions[row.run].append(row)
    every = list(conditions.values())
    chosen = spread(every, _PANELS * _FIGURES)
    caption = (
        "The rate that the sender's congestion control gave its video encoder, against the link's capacity, in the "
        "first repeat. Where the sender is not a browser of the run, the rate is that received. Beneath it, the time "
        "that packets spent in the link's queue, and that from capture to screen."
    )
    caption += " Marks along the top are each call's freezes." * any(len(rows) > 1 for rows in chosen)
    caption += f" These are {len(chosen)} of {len(every)} conditions." * (len(chosen) < len(every))
    for number, start in enumerate(range(0, len(chosen), _PANELS), 1):
        yield Drawing("calls" + f"-{number}" * (number > 1), caption, _draw(results, chosen[start : start + _PANELS]))


def _draw(results: Results, panels: Sequence[Sequence[Row]]) -> Figure:
    heights = [0.85, 0.55]
    figure = drawing.new_figure(0.95 + len(panels) * (sum(heights) + 0.25))
    grid = figure.subplots(2 * len(panels), sharex=True, height_ratios=heights * len(panels), squeeze=False)[:, 0]
    end_s = max(_panel(results, rows[:_CLIENTS], *grid[2 * n : 2 * n + 2]) for n, rows in enumerate(panels))
    for alike in (grid[::2], grid[1::2]):
        top = max(1.0, *(axes.get_ylim()[1] for axes in alike))
        for axes in alike:
            axes.set_ylim(0, top)
    grid[-1].set(xlabel="Time (s)", xlim=(0, end_s))
    figure.align_ylabels()
    drawing.legend_above(figure)
    return figure


def _panel(results: Results, rows: Sequence[Row], rates: Axes, delays: Axes) -> float:
    """Gives the run's length."""
    run, alone = results.run(rows[0].run), len(rows) == 1
    record, link = run.record(), run.link()
    owner = rows[0].client if alone else BOTTLENECK
    draw_capacity(rates, link, owner)
    carried = defaultdict[str, Points](list)
    for entry in run.throughput():
        carried[entry.host].append((entry.time_s + 0.5, entry.down_kbps))
    others = [host for host in carried if host not in record.clients][:_FLOWS]
    for host, dashes in zip(others, ("-", ":"), strict=False):
        _plot(rates, carried[host], drawing.short(host, 16), color=_GREY, lw=0.7, linestyle=dashes)
    if queue := _queue(link, owner):
        times_s, queue_ms = zip(*drawing.thinned(queue), strict=True)
        delays.fill_between(times_s, queue_ms, color=drawing.ORANGE, alpha=0.7, lw=0, label="queue")
    for number, row in enumerate(rows):
        files, style = run.host(row.client), drawing.series_style(number)
        name, points = rate_of(files.call())
        if alone:
            _plot(rates, carried[row.client], "on the link", color=drawing.GREEN, lw=0.7)
        _plot(rates, points, f"{name} rate" if alone else drawing.short(row.client, 16), **style)
        _plot(
            delays,
            _latency(files) if row.measures.get("latency_ms") else [],
            "latency" if alone else None,
            lw=0.9,
            **({"color": drawing.PURPLE} if alone else style),
        )
        if bars := [(a, b - a) for a, b in record.freezes.get(row.client, [])]:
            colour, band = (
                drawing.VERMILION if alone else style["color"],
                (0, 1) if alone else (0.95 - number / 20, 0.05),
            )
            for axes in (rates, delays)[: 1 + alone]:
                look: dict[str, Any] = {
                    "color": colour,
                    "alpha": 0.45 if alone else 1,
                    "lw": 0,
                    "label": "frozen" if alone else None,
                }
                axes.broken_barh(bars, band, transform=axes.get_xaxis_transform(), **look)
    if not any(row.measures.get("startup_s") is not None for row in rows):
        rates.text(0.5, 0.5, "nothing played", transform=rates.transAxes, ha="center", va="center")
    title = ", ".join(f"{name} {value}" for name, value in rows[0].values.items()) or results.manifest.name
    rates.set(ylabel="kbit/s", title=drawing.short(title))
    delays.set(ylabel="ms")
    for axes in (rates, delays):
        drawing.shade(axes, record.impaired_s, "impaired")
    return record.duration_s


def _plot(axes: Axes, points: Points, label: str | None, **style: Any) -> None:
    if points:
        axes.plot(*zip(*drawing.thinned(points), strict=True), label=label, **style)


def _queue(link: Sequence[LinkStretch], client: str) -> Points:
    """What packets took beyond the delay that was asked, on the shared link and the client's own together."""
    found = defaultdict[tuple[int, str], list[tuple[float, int]]](list)
    for row in link:
        if row.direction == "down" and row.link in (BOTTLENECK, client) and row.transit_ms is not None and row.packets:
            found[int(row.time_s), row.link].append((max(0.0, row.transit_ms - row.asked_delay_ms), row.packets))
    sums = defaultdict[int, float](float)
    for (second, _), parts in found.items():
        sums[second] += fmean([ms for ms, _ in parts], [packets for _, packets in parts])
    return [(second + 0.5, sums.get(second, 0.0)) for second in range(max(sums, default=-1) + 1)]


def _latency(files: HostFolder) -> Points:
    """The mean of each second in which a picture came."""
    seconds = defaultdict[int, list[float]](list)
    for event in read_events(files.events):
        if isinstance(event, Presented) and event.latency_ms is not None:
            seconds[int(event.time_s)].append(event.latency_ms)
    return [(n + 0.5, fmean(seconds.get(n) or [float("nan")])) for n in range(max(seconds, default=-1) + 1)]
