"""A score against time, a panel for each condition, over what the link was asked to do and what it did."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.assessment.scored_results import ScoredResults
from testbed.quality import qoe
from testbed.quality.fluidity import Score
from testbed.quality.statistics import estimate
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group
from testbed.results.manifest import Manifest
from testbed.results.rows import LinkStretch
from testbed.scenario.metrics import mean_column, metric
from testbed.scenario.models import MODELS
from testbed.scenario.schema import BOTTLENECK

_PANELS = 5
_FIGURES = 4
_CLIENTS = 6
_STRIPS = 2
# A model with a long period may give a single point, which a line alone would not show.
_FEW_POINTS = 4
# What a strip can show: its title, the asked column and the measured one.
_QUANTITIES = (
    ("kbit/s", "asked_kbps", "delivered_kbps"),
    ("loss (%)", "asked_loss_pct", "loss_pct"),
    ("delay (ms)", "asked_delay_ms", "delay_ms"),
)


@dataclass(frozen=True, slots=True)
class _Strip:
    link: str
    direction: str
    title: str
    asked: str
    measured: str


def trace_drawings(results: ScoredResults, groups: Sequence[Group], model: str = qoe.NAME) -> Iterator[Drawing]:
    """The MOS over the link or, for another model than `qoe`, its series alone."""
    conditions: defaultdict[str, list[Group]] = defaultdict(list)
    for group in groups:
        if group.rows and (model == qoe.NAME or group.samples(mean_column(model))):
            conditions[group.condition].append(group)
    panels = list(conditions.values())
    size, most = (_PANELS, _FIGURES) if model == qoe.NAME else (2 * _PANELS, _FIGURES // 2)
    for number, start in enumerate(range(0, min(len(panels), size * most), size), 1):
        chosen, link = (
            panels[start : start + size],
            "Beneath each panel, what the link was asked to do and what it did.",
        )
        if model != qoe.NAME:
            caption = f"The {model} series against time, on the model's own scale."
        elif any(group.samples("mos") for groups in chosen for group in groups):
            caption = f"The MOS of each second. Waiting and skipped video cost a session more. {link}"
        else:
            caption = f"Throughput against time. {link}"
        if any(len(group.rows) > 1 for groups in chosen for group in groups):
            caption += " The score is the mean over repeats, with its 95 % interval; all else is from the first repeat."
        if number == most and len(panels) > start + size:
            caption += f" {len(panels) - start - size} more conditions are under “Each run”."
        name = f"{'mos' if model == 'qoe' else model}-traces" + f"-{number}" * (number > 1)
        yield Drawing(name, caption, _draw(results, chosen, model))


def _draw(results: ScoredResults, panels: Sequence[Sequence[Group]], model: str) -> Figure:
    runs = [results.run(groups[0].rows[0].run) for groups in panels]
    links = [run.link() for run in runs]
    strips = _strips([row for rows in links for row in rows]) if model == qoe.NAME else []
    heights = [0.78 if strips else 0.55, *[0.42] * len(strips)]
    figure = drawing.new_figure(0.75 + len(panels) * (sum(heights) + 0.22))
    grid = figure.subplots(len(panels) * len(heights), sharex=True, height_ratios=heights * len(panels), squeeze=False)
    figure.get_layout_engine().set(h_pad=0.02, hspace=0)  # type: ignore[union-attr,call-arg]
    end_s = 0.0
    score_panels: list[Axes] = []
    for index, (groups, run, link) in enumerate(zip(panels, runs, links, strict=True)):
        top, *below = grid[index * len(heights) : (index + 1) * len(heights), 0]
        record = run.record()
        end_s = max(end_s, record.duration_s)
        top.set_title(drawing.short(groups[0].condition or results.manifest.name))
        column = "mos" if model == qoe.NAME else mean_column(model)
        if scored := [group for group in groups if group.samples(column)][:_CLIENTS]:
            score_panels.append(top)
            for number, group in enumerate(scored):
                _series(top, results, group, model, number, len(scored))
                mark_freezes(top, record.freezes.get(group.client, []), number, len(scored))
        else:
            _throughput(top, results, record.run)
        for place, (axes, strip) in enumerate(zip(below, strips, strict=True), 1):
            if index:
                axes.sharey(grid[place, 0])
            _link(axes, strip, link)
        for axes in (top, *below):
            drawing.shade(axes, record.impaired_s, "impaired")
    highest = max((axes.dataLim.ymax for axes in score_panels), default=0.0)
    for axes in score_panels:
        score_axis(axes, model, highest)
    for axes in grid[1 : len(heights), 0]:
        axes.set_ylim(0, max(axes.get_ylim()[1], 0.1) * 1.05)
    grid[-1, 0].set(xlabel="Time (s)", xlim=(0, end_s))
    figure.align_ylabels()
    drawing.legend_above(figure)
    return figure


def own_models(manifest: Manifest) -> list[str]:
    """The scenario's `models` that are shown under their own names. The series of `qoe` is shown as the MOS."""
    return [model for model in manifest.models if model != qoe.NAME]


def series_title(model: str) -> str:
    if model == qoe.NAME:
        return metric("mos").title
    return MODELS[model].title if model in MODELS else model


def series_value(point: Score) -> float:
    """The series of `qoe` is shown as MOS, and every other on its model's own scale."""
    return point.mos if point.model == qoe.NAME else point.score


def _series_scale(model: str) -> tuple[float, float] | None:
    return metric("mos").scale if model == qoe.NAME else None


def _two_lines(title: str) -> str:
    return title.replace(" (", "\n(")


def score_axis(axes: Axes, model: str, highest: float = 0.0) -> None:
    """Label and scale the y axis, with room at its foot for `mark_freezes`.

    An axis without a fixed scale reaches from 0 to what was drawn, or to `highest` if that is more.
    """
    low, high = _series_scale(model) or (0.0, 1.06 * max(1.0, highest, axes.dataLim.ymax))
    span = high - low
    ticks = MaxNLocator(4, steps=(1, 2, 5, 10)).tick_values(low, high)
    axes.set_yticks([tick for tick in ticks if low <= tick <= high])
    axes.set(ylabel=_two_lines(series_title(model)), ylim=(low - 0.15 * span, high + 0.025 * span))


def mark_freezes(axes: Axes, freezes: Sequence[tuple[float, float]], number: int = 0, among: int = 1) -> None:
    """Bars at the foot of a `score_axis`, in the row `number` of `among`."""
    if not freezes:
        return
    colour = drawing.VERMILION if among == 1 else drawing.series_style(number)["color"]
    height = 0.095 / among
    axes.broken_barh(
        [(start_s, end_s - start_s) for start_s, end_s in freezes],
        (0.02 + number * height, height),
        transform=axes.get_xaxis_transform(),
        color=colour,
        lw=0,
        label="frozen" if among == 1 else None,
    )


def _series(axes: Axes, results: ScoredResults, group: Group, model: str, number: int, among: int) -> None:
    by_time: defaultdict[float, list[float]] = defaultdict(list)
    for row in group.rows:
        for point in results.trace(row.run, group.client, model):
            by_time[point.time_s].append(series_value(point))
    means = drawing.thinned([(time_s, sum(found) / len(found)) for time_s, found in sorted(by_time.items())])
    # A point of the qoe series describes the second that ends with it.
    step: Literal["pre"] | None = "pre" if model == qoe.NAME else None
    style: dict[str, Any] = drawing.series_style(number) | {"drawstyle": f"steps-{step}" if step else "default"}
    if len(means) < _FEW_POINTS:
        style["marker"] = drawing.marker(number)
    times_s = [time_s for time_s, _ in means]
    label = drawing.short(group.client, 24) if among > 1 else series_title(model)
    axes.plot(times_s, [mean for _, mean in means], label=label, **style)
    if len(group.rows) > 1 and means:
        lowest, highest = _series_scale(model) or (0.0, max(max(found) for found in by_time.values()))
        widths = [(mean, estimate(by_time[time_s]).ci95 or 0.0) for time_s, mean in means]
        low = [max(lowest, mean - width) for mean, width in widths]
        high = [min(highest, mean + width) for mean, width in widths]
        axes.fill_between(times_s, low, high, color=style["color"], alpha=0.25, lw=0, step=step)
    if not means and among == 1:
        axes.text(0.5, 0.5, "nothing played", transform=axes.transAxes, ha="center", va="center")


def _throughput(axes: Axes, results: ScoredResults, run: str) -> None:
    hosts: defaultdict[str, list[tuple[float, float]]] = defaultdict(list)
    for row in results.run(run).throughput():
        hosts[row.host].append((row.time_s + 0.5, max(row.down_kbps, row.up_kbps)))
    for number, (host, points) in enumerate(list(hosts.items())[:_CLIENTS]):
        axes.plot(
            *zip(*drawing.thinned(points), strict=True), label=drawing.short(host, 24), **drawing.series_style(number)
        )
    axes.set_ylabel(_two_lines(metric("throughput_kbps").title))
    axes.set_ylim(0, axes.get_ylim()[1] * 1.1)


def _strips(rows: Sequence[LinkStretch]) -> list[_Strip]:
    """Those in which the most happens: what changes, then limits and losses that stand, and downwards first."""
    ranked = []
    for link, direction in dict.fromkeys((row.link, row.direction) for row in rows):
        for order, (title, asked, measured) in enumerate(_QUANTITIES):
            levels = {getattr(row, asked) for row in rows if (row.link, row.direction) == (link, direction)}
            changes = len({level and round(level, 3) for level in levels}) > 1
            if changes or (any(levels) and asked != "asked_delay_ms" and direction == "down"):
                ranked.append(
                    ((not changes, direction != "down", order), _Strip(link, direction, title, asked, measured))
                )
    strips = [strip for _, strip in sorted(ranked, key=lambda pair: pair[0])]
    return strips[:_STRIPS] or [_Strip(BOTTLENECK, "down", *_QUANTITIES[2])]


def _link(axes: Axes, strip: _Strip, link: Sequence[LinkStretch]) -> None:
    rows = [row for row in link if (row.link, row.direction) == (strip.link, strip.direction)]
    if rows:
        edges = [*(row.time_s for row in rows), rows[-1].end_s]
        lines: tuple[tuple[str, dict[str, Any]], ...] = (
            (strip.measured, {"color": drawing.GREEN, "lw": 0.9, "label": "measured"}),
            (strip.asked, {"color": "black", "lw": 0.8, "linestyle": (0, (3, 2)), "label": "asked"}),
        )
        for column, style in lines:
            values = [float("nan") if (value := getattr(row, column)) is None else value for row in rows]
            axes.plot(edges, [*values, values[-1]], drawstyle="steps-post", **style)
    place = [drawing.short(strip.link, 10)] * (strip.link != BOTTLENECK) + ["up"] * (strip.direction == "up")
    axes.set_ylabel("\n".join([*filter(None, [" ".join(place)]), strip.title]), fontsize=7)
    axes.locator_params(axis="y", nbins=2, min_n_ticks=2)
