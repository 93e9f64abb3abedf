"""The figures of a set of traces: distributions over them, and the timelines of the worst."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from statistics import fmean

from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group, spread
from testbed.report.ladder import rung_figure
from testbed.report.trace_set import TraceSet
from testbed.results.store import Results
from testbed.scenario.metrics import metric

_LINES, _FIGURES = 6, 3
_WORST, _PANELS = ("worst", "second worst", "third worst"), 6
# A line's values, by the title of each panel.
_Line = Mapping[str, Collection[float]]


def distributions(cases: Mapping[str, Group], measures: Sequence[str], name: str = "traces") -> Iterator[Drawing]:
    lines = [(label, {metric(m).title: case.samples(m).values() for m in measures}) for label, case in cases.items()]
    caption = "The share of traces at or below each value."
    if len(lines) > _LINES * _FIGURES:
        caption += f" The first {_LINES * _FIGURES} of {len(lines)} cases are drawn; the table has them all."
    for number, start in enumerate(range(0, min(len(lines), _LINES * _FIGURES), _LINES), 1):
        yield _cdfs(f"{name}-cdf" + f"-{number}" * (number > 1), caption, lines[start : start + _LINES])


def set_drawings(traces: TraceSet) -> Iterator[Drawing]:
    yield from distributions({traces.name_of(rival): rival for rival in traces.rivals}, traces.measures)
    if pairs := traces.pairs:
        caption = "The differences, trace by trace."
        if len(pairs) > _LINES:
            pairs = sorted(pairs, key=lambda pair: -pair.gaps[0].difference.mean)[:_LINES]
            caption += f" These are the {_LINES} of {len(traces.pairs)} pairs that differ the most."
        lines = [
            (
                " less ".join(traces.name_of(one) for one in (pair.ahead, pair.behind)),
                {f"Difference: {metric(gap.measure).title}": gap.steps for gap in pair.gaps},
            )
            for pair in pairs
        ]
        yield _cdfs("differences-cdf", caption, lines, around_zero=True)


def timelines(results: Results, traces: TraceSet) -> Iterator[Drawing]:
    """Of viewers: a command has no rung, buffer or stall."""
    if "mos" not in traces.measures:
        return
    mos = metric("mos")
    worst = list(traces.scores)[: len(_WORST)]
    chosen = {label: (f"worst-trace-{n}", f"The {_WORST[n - 1]} trace") for n, label in enumerate(worst, 1)}
    if widest := traces.widest():
        chosen.setdefault(widest, ("widest-trace", "Where the cases are furthest apart"))
    for label, (name, what) in chosen.items():
        rivals = [rival for rival in traces.rivals if label in rival.traces]
        rows = [(traces.name_of(rival), rival.traces[label].typical) for rival in spread(rivals, _PANELS)]
        panels = [
            (f"{drawing.short(case, 40)}: {mos.label} {mos.format(row.measures['mos'] or 0)}", row)
            for case, row in rows
        ]
        figure = rung_figure(results, panels)
        figure.axes[-1].set_xlabel(f"Time (s) on {drawing.short(label, 40)}")
        caption = f"{what}: {label}."
        caption += " Of the repeats, that with the median MOS." * any(len(g.rows) > 1 for g in traces.on(label))
        caption += f" These are {_PANELS} of {len(rivals)} cases." * (len(rivals) > _PANELS)
        yield Drawing(name, caption, figure)


def _cdfs(name: str, caption: str, lines: Sequence[tuple[str, _Line]], around_zero: bool = False) -> Drawing:
    titles = list(dict.fromkeys(title for _, line in lines for title, values in line.items() if values))
    figure = drawing.new_figure(0.25 + 1.45 * len(titles) + 0.13 * len(lines))
    for axes, title in zip(figure.subplots(len(titles), squeeze=False)[:, 0], titles, strict=True):
        for index, (label, line) in enumerate(lines):
            if values := list(line.get(title, ())):
                axes.ecdf(values, label=drawing.short(label, 60), **drawing.series_style(index))
        if around_zero:
            axes.axvline(0, color="#555555", lw=0.6, zorder=1)
        # Most traces have no stall, and lines differ only above the share of those.
        at_zero = min(fmean(value == 0 for value in line[title]) for _, line in lines if line.get(title))
        low = 0.0 if around_zero or at_zero == 1 else max(0.0, at_zero - 0.1)
        if at_zero == 1 and not around_zero:
            axes.set_xlim(-0.05, 1)
        axes.set(xlabel=title, ylabel="Share of traces", ylim=(low - 0.02 * (1 - low), 1 + 0.02 * (1 - low)))
        axes.grid(color=drawing.SHADE, lw=0.6)
    drawing.legend_above(figure)
    return Drawing(name, caption, figure)
