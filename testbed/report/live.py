"""A live stream's latency against its stalls: over the cases, and over time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group, as_numbers, label_of, name_of, spread
from testbed.results.store import Results, Row
from testbed.scenario.metrics import metric

_PANELS, _FIGURES, _SERIES, _LABELLED = 4, 3, 6, 16


def live_drawings(results: Results, groups: Sequence[Group]) -> Iterator[Drawing]:
    live = [group for group in groups if group.samples("live") and group.samples("latency_ms")]
    if len(live) > 1:
        yield _trade_off(live, results.manifest.swept)
    chosen = spread([group for group in live if group.rows[0].measures.get("live")], _PANELS * _FIGURES)
    caption = "How long ago the picture on screen was captured, and the speed of play, in the first repeat."
    caption += f" These are {len(chosen)} of {len(live)} cases." * (len(chosen) < len(live))
    for number, start in enumerate(range(0, len(chosen), _PANELS), 1):
        panels = [(name_of(group, groups), group.rows[0]) for group in chosen[start : start + _PANELS]]
        yield Drawing("latency" + f"-{number}" * (number > 1), caption, _over_time(results, panels))


def _trade_off(groups: Sequence[Group], swept: dict[str, list[str]]) -> Drawing:
    """A line follows the swept quantity that has the most values."""
    varied = [name for name in groups[0].values if len(swept[name]) > 1]
    along = max(varied, key=lambda name: (bool(as_numbers(swept[name])), len(swept[name])), default="")
    several, series = len({group.client for group in groups}) > 1, defaultdict[str, list[Group]](list)
    for group in groups:
        others = label_of({name: group.values[name] for name in varied if name != along})
        series[", ".join(filter(None, (others, group.client * several)))].append(group)
    figure, joined = drawing.new_figure(2.5), bool(along and as_numbers(swept[along]))
    axes = figure.subplots()
    for index, (label, line) in enumerate(list(series.items())[:_SERIES]):
        points = [(group.mean("latency_ms"), group.mean("frozen_s")) for group in line]
        style: dict[str, Any] = drawing.series_style(index) | ({} if joined else {"linestyle": "none"})
        axes.plot(*zip(*points, strict=True), marker=drawing.marker(index), label=drawing.short(label, 40), **style)
        for group, point in zip(line, points, strict=True) if along and len(groups) <= _LABELLED else ():
            text = drawing.short(group.values[along], 12)
            axes.annotate(
                text, point, (3, 3 + 7 * (index % 3)), textcoords="offset points", size=6.5, color=style["color"]
            )
    top = max(1.0, axes.get_ylim()[1] * 1.1)
    axes.set(xlabel=metric("latency_ms").title, xlim=(0, axes.get_xlim()[1] * 1.08))
    axes.set(ylabel=metric("frozen_s").title, ylim=(-0.03 * top, top))
    axes.grid(color=drawing.SHADE, lw=0.6)
    drawing.legend_above(figure)
    caption = "The latency that was reached against the time frozen, as means over repeats. Low and left is better."
    caption += f" Points are marked with their {along}." * bool(along and len(groups) <= _LABELLED)
    caption += f" The first {_SERIES} of {len(series)} series are drawn." * (len(series) > _SERIES)
    return Drawing("latency-against-stalls", caption, figure)


def _over_time(results: Results, panels: Sequence[tuple[str, Row]]) -> Figure:
    samples = [results.run(row.run).host(row.client).latency() for _, row in panels]
    heights = [0.7, 0.35] if any(s.speed not in (None, 1) for some in samples for s in some) else [0.7]
    figure = drawing.new_figure(0.75 + len(panels) * (sum(heights) + 0.25))
    grid = figure.subplots(len(panels) * len(heights), sharex=True, height_ratios=heights * len(panels), squeeze=False)
    top_s = max((s.latency_ms / 1000 for some in samples for s in some if s.latency_ms), default=1.0)
    end_s = 0.0
    for index, ((title, row), some) in enumerate(zip(panels, samples, strict=True)):
        axes, record = grid[index * len(heights) : (index + 1) * len(heights), 0], results.run(row.run).record()
        _plot(
            axes[0],
            [(s.time_s, s.latency_ms / 1000) for s in some if s.latency_ms is not None],
            "latency",
            drawing.PURPLE,
        )
        axes[0].set(ylabel="Latency (s)", ylim=(0, top_s * 1.1), title=drawing.short(title))
        for speed in axes[1:]:
            _plot(speed, [(s.time_s, s.speed) for s in some if s.speed], "speed", drawing.GREEN)
            low, high = speed.get_ylim()
            speed.set(ylabel="Speed", ylim=(min(0.87, low), max(1.13, high)))
        for one in axes:
            drawing.shade(one, record.impaired_s, "impaired")
            drawing.mark_freezes(one, record.freezes.get(row.client, []))
        end_s = max(end_s, record.duration_s)
    grid[-1, 0].set(xlabel="Time (s)", xlim=(0, end_s))
    figure.align_ylabels()
    drawing.legend_above(figure)
    return figure


def _plot(axes: Axes, points: list[tuple[float, float]], label: str, colour: str) -> None:
    if points:
        axes.plot(*zip(*drawing.thinned(points), strict=True), label=label, color=colour, lw=0.9)
