"""The rung against the link's capacity, with the buffer level and the stalls, on one time axis."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group, name_of
from testbed.results.events import Buffer, Switch, read_events
from testbed.results.rows import LinkStretch
from testbed.results.run import HostFolder, RunRecord
from testbed.results.store import Results, Row
from testbed.scenario.protocols import PROTOCOLS
from testbed.scenario.schema import BOTTLENECK

_PANELS, _FIGURES = 4, 3
Points = list[tuple[float, float]]


def rung_and_buffer(record: RunRecord, files: HostFolder, client: str) -> tuple[Points, Points]:
    """The bit rate that was chosen, as steps; and the buffer level, where the player logs it."""
    changes = [(change.time_s, change.bitrate_kbps) for change in files.adaptations() if change.change != "cap"]
    levels: Points = []
    told = record.players.get(client, {})
    # A page that plays a stream of its own has no protocol.
    if ((row := PROTOCOLS.get(told.get("protocol") or "")) and row.manifest) or told.get("protocol", "") is None:
        for event in read_events(files.events):
            if isinstance(event, Switch):
                changes.append((event.time_s, event.bitrate_kbps))
            elif isinstance(event, Buffer):
                levels.append((event.time_s, event.level_s))
        emptied = [(start_s, 0.0) for start_s, _ in record.freezes.get(client, []) if levels]
        levels = sorted([*levels, *emptied], key=lambda point: point[0])
    ends_s = [*(time_s for time_s, _ in changes[1:]), record.duration_s]
    return [(t, kbps) for (time_s, kbps), end_s in zip(changes, ends_s, strict=False) for t in (time_s, end_s)], levels


def ladder_drawings(results: Results, groups: Sequence[Group]) -> Iterator[Drawing]:
    """Of each case's first repeat. Where not all fit, those that switch the most."""
    adapting = [group for group in groups if group.samples("switches")]
    most = sorted(adapting, key=lambda group: -max(group.samples("switches").values()))[: _PANELS * _FIGURES]
    chosen = [group for group in adapting if any(group is other for other in most)]
    for number, start in enumerate(range(0, len(chosen), _PANELS), 1):
        figure = rung_figure(results, [(name_of(g, groups), g.rows[0]) for g in chosen[start : start + _PANELS]])
        caption = "The video's rung against the link's capacity, in the first repeat."
        yield Drawing("rungs" + f"-{number}" * (number > 1), caption, figure)


def rung_figure(results: Results, panels: Sequence[tuple[str, Row]]) -> Figure:
    """A panel for each row, under its title."""
    runs = [results.run(row.run) for _, row in panels]
    records = [run.record() for run in runs]
    series = []
    for (_, row), run, record in zip(panels, runs, records, strict=True):
        rungs, levels = rung_and_buffer(record, run.host(row.client), row.client)
        series.append((rungs or _only_rung(record), levels))
    heights = [0.7, 0.42] if any(levels for _, levels in series) else [0.7]
    figure = drawing.new_figure(0.75 + len(panels) * (sum(heights) + 0.25))
    grid = figure.subplots(len(panels) * len(heights), sharex=True, height_ratios=heights * len(panels), squeeze=False)
    top_kbps = max((kbps for rungs, _ in series for _, kbps in rungs), default=0.0)
    top_s = max((level_s for _, levels in series for _, level_s in levels), default=0.0)
    for index, ((title, row), run, record, (rungs, levels)) in enumerate(
        zip(panels, runs, records, series, strict=True)
    ):
        axes = grid[index * len(heights) : (index + 1) * len(heights), 0]
        draw_capacity(axes[0], run.link(), row.client)
        if rungs:
            axes[0].plot(*zip(*rungs, strict=True), color=drawing.BLUE, label="rung chosen")
        axes[0].set(ylabel="kbit/s", ylim=(0, top_kbps * 1.8 or None), title=drawing.short(title))
        if len(axes) > 1:
            axes[1].set(ylabel="Buffer (s)", ylim=(0, max(1.0, top_s * 1.1)))
            if levels:
                axes[1].plot(*zip(*drawing.thinned(levels), strict=True), color=drawing.GREEN, lw=0.9, label="buffer")
        for one in axes:
            drawing.shade(one, record.impaired_s, "impaired")
            drawing.mark_freezes(one, record.freezes.get(row.client, []))
    grid[-1, 0].set(xlabel="Time (s)", xlim=(0, max(record.duration_s for record in records)))
    figure.align_ylabels()
    drawing.legend_above(figure)
    return figure


def draw_capacity(axes: Axes, link: Sequence[LinkStretch], client: str) -> None:
    steps = capacity_of(link, client, "down", 1500)
    limits = [point for a, b, kbps in steps for point in ((a, kbps), (b, kbps))]
    gaps = [(b, float("nan")) for (_, b, _), (a, _, _) in pairwise(steps) if a > b + 1.5]
    if limits:
        line = zip(*sorted([*limits, *gaps], key=lambda point: point[0]), strict=True)
        axes.plot(*line, color="black", lw=0.7, linestyle=(0, (3, 2)), label="capacity")


def _only_rung(record: RunRecord) -> Points:
    """Of a stream that has no other."""
    rates_kbps = [clip["recipe"]["bitrate_bps"] / 1000 for clip in record.clips]
    return [(0.0, rates_kbps[0]), (record.duration_s, rates_kbps[0])] if len(rates_kbps) == 1 else []


def capacity_of(link: Sequence[LinkStretch], client: str, way: str, most: int) -> list[tuple[float, float, float]]:
    """(start, end, kbit/s) of the client's own link if that has a limit, or else of the shared one."""
    limited = [row for row in link if row.direction == way and row.asked_kbps is not None]
    rows = [row for row in limited if row.link == client] or [row for row in limited if row.link == BOTTLENECK]
    steps: list[tuple[float, float, float]] = []
    for row in rows:
        level = round(row.asked_kbps or 0.0)
        joined = steps and steps[-1][1:] == (row.time_s, level)
        steps.append((steps.pop()[0] if joined else row.time_s, row.end_s, level))
    return steps[:: -(-len(steps) // most) or 1]
