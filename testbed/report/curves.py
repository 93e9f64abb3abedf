"""Measures against the swept values: curves with intervals, and a heat map for two values."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from textwrap import fill
from typing import get_args

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group, as_numbers, label_of, measured
from testbed.scenario.endpoints import Channel
from testbed.scenario.metrics import Use, mean_column, metric, names_for

_SERIES = 8
_HEAT_MAPS = 4
_TICKS = 8


def headline_measures(groups: Sequence[Group]) -> list[str]:
    """The metrics to draw against the swept value."""
    names = names_for(Use.CURVE)
    if any(group.having("overdue_s") for group in groups):
        names.append("startup_s")
    if measured(groups, ["switches", "call"]):
        names += names_for(Use.ADAPTIVE_CURVE)
    return measured(groups, names) or measured(groups, names_for(Use.COMMAND))


def _across(swept: Mapping[str, Sequence[str]]) -> tuple[list[str], str]:
    """The names whose values vary, and the one to draw against."""
    varied = [name for name, values in swept.items() if len(values) > 1]
    return varied, max(varied, key=lambda name: (as_numbers(swept[name]) is not None, len(swept[name])), default="")


def model_curve(swept: Mapping[str, Sequence[str]], groups: Sequence[Group], model: str) -> Iterator[Drawing]:
    """The mean of one of the scenario's `models` against the swept value, if any varies."""
    varied, across = _across(swept)
    column = mean_column(model)
    if varied and measured(groups, [column]):
        means = curves(across, swept[across], series_of(groups, across, varied), [column])
        caption = f"The mean of the {model} series, on the model's own scale. {means.caption}"
        yield Drawing(f"{model}-curves", caption, means.figure)


def feedback_delays(swept: Mapping[str, Sequence[str]], groups: Sequence[Group]) -> Iterator[Drawing]:
    """The feedback's delay by channel, if the channel is swept."""
    varied, _ = _across(swept)
    channels = [name for name in varied if set(swept[name]) <= set(get_args(Channel))]
    if channels and measured(groups, ["feedback_delay_s"]):
        delays = curves(channels[0], swept[channels[0]], series_of(groups, channels[0], varied), ["feedback_delay_s"])
        caption = "From a drop of the fluidity score until the server has a lowered one, by channel."
        yield Drawing("feedback-delay", caption + delays.caption.partition(".")[2], delays.figure)


def curve_drawings(swept: Mapping[str, Sequence[str]], groups: Sequence[Group]) -> Iterator[Drawing]:
    (varied, across), measures = _across(swept), headline_measures(groups)
    if measures and not varied and 1 < len(groups) <= 12:
        clients = [replace(group, values={"client": group.client}) for group in groups]
        yield curves("client", [group.client for group in groups], {"": clients}, measures)
    if not varied or not measures:
        return
    yield curves(across, swept[across], series_of(groups, across, varied), measures)
    if len(varied) > 1:
        down = max((name for name in varied if name != across), key=lambda name: len(swept[name]))
        sheets = series_of(groups, across, [name for name in varied if name != down])
        for number, (title, sheet) in enumerate(list(sheets.items())[:_HEAT_MAPS], 1):
            if shown := [name for name in headline_measures(sheet) if Use.HEAT_MAP in metric(name).uses]:
                yield _heat_map("heat-map" + f"-{number}" * (number > 1), title, sheet, (across, down), swept, shown)


def series_of(groups: Sequence[Group], across: str, varied: Sequence[str]) -> dict[str, list[Group]]:
    several = len({group.client for group in groups}) > 1
    series: defaultdict[str, list[Group]] = defaultdict(list)
    for group in groups:
        others = label_of({name: group.values[name] for name in varied if name != across})
        series[", ".join(filter(None, (others, group.client * several)))].append(group)
    return series


def curves(
    across: str, values: Sequence[str], series: Mapping[str, Sequence[Group]], measures: Sequence[str]
) -> Drawing:
    numbers = as_numbers(values)
    places = dict(zip(values, numbers[0] if numbers else range(len(values)), strict=True))
    drawn = list(series.items())[:_SERIES]
    figure = drawing.new_figure(0.55 + 1.15 * len(measures) + 0.08 * len(drawn) * (len(drawn) > 1))
    grid = figure.subplots(len(measures), sharex=True, squeeze=False)[:, 0]
    for axes, measure in zip(grid, measures, strict=True):
        for index, (label, groups) in enumerate(drawn):
            aside = 0.0 if numbers else (index - (len(drawn) - 1) / 2) * 0.5 / len(drawn)
            found = [(places[g.values[across]] + aside, e) for g in groups if (e := g.estimate(measure))]
            found.sort(key=lambda pair: pair[0])
            style = drawing.series_style(index) | ({} if numbers else {"linestyle": "none"})
            widths = [float("nan") if e.ci95 is None else e.ci95 for _, e in found]
            axes.errorbar(
                [place for place, _ in found],
                [e.mean for _, e in found],
                widths if any(e.ci95 for _, e in found) else None,
                marker=drawing.marker(index),
                elinewidth=0.7,
                label=drawing.short(label, 40) if label else None,
                **style,
            )
        if measure == "mos":
            _ideals(axes, [[(places[g.values[across]], g) for g in groups] for _, groups in drawn])
        axes.set_ylabel(fill(metric(measure).title, 18))
        drawing.fit_scale(axes, metric(measure).scale)
        axes.grid(axis="y", color=drawing.SHADE, lw=0.6)
    swept_axis(grid[-1], across, values, numbers)
    figure.align_ylabels()
    drawing.legend_above(figure)
    caption = f"Against {across}."
    if any(len(group.rows) > 1 for _, groups in drawn for group in groups):
        caption += " Bars are 95 % intervals of the mean over repeats."
    if len(series) > _SERIES:
        caption += f" The first {_SERIES} of {len(series)} series are drawn; the table has them all."
    return Drawing("curves", caption, figure)


def _ideals(axes: Axes, series: Sequence[Sequence[tuple[float, Group]]]) -> None:
    lines = {
        tuple(sorted((place, round(e.mean, 2)) for place, group in line if (e := group.estimate("mos_ideal"))))
        for line in series
    }
    for line in sorted(filter(None, lines)):
        axes.plot(*zip(*line, strict=True), marker="_" * (len(line) == 1), **drawing.IDEAL)


def swept_axis(axes: Axes, name: str, values: Sequence[str], numbers: tuple[list[float], str] | None) -> None:
    if not numbers:
        labels = [drawing.short(value, 18) for value in values]
        crowded = sum(map(len, labels)) > 36
        axes.set_xticks(range(len(values)), labels, rotation=35 * crowded, ha="right" if crowded else "center")
        axes.set(xlabel=name, xlim=(-0.5, len(values) - 0.5))
        return
    places, unit = numbers
    if min(places) > 0 and max(places) >= 20 * min(places):
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        rounds = [digit * 10.0**power for power in range(-6, 10) for digit in (1, 2, 5)]
        ticks = sorted(places) if len(places) <= 6 else [tick for tick in rounds if min(places) <= tick <= max(places)]
        ticks = ticks[:: -(-len(ticks) // _TICKS)]
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_xlabel(f"{name} ({unit})" if unit else name)


def _heat_map(
    name: str,
    title: str,
    groups: Sequence[Group],
    axes_names: tuple[str, str],
    swept: Mapping[str, Sequence[str]],
    measures: Sequence[str],
) -> Drawing:
    (columns, x_labels, x_title), (rows, y_labels, y_title) = (_ordered(axis, swept[axis]) for axis in axes_names)
    figure = drawing.new_figure(0.4 + len(measures) * (0.35 + min(2.2, max(0.8, 0.24 * len(rows)))))
    grid = figure.subplots(len(measures), sharex=True, squeeze=False)[:, 0]
    for axes, measure in zip(grid, measures, strict=True):
        cells = np.full((len(rows), len(columns)), np.nan)
        for group in groups:
            if estimate := group.estimate(measure):
                cells[rows.index(group.values[axes_names[1]]), columns.index(group.values[axes_names[0]])] = (
                    estimate.mean
                )
        low, high = metric(measure).scale or (0, max(1.0, float(np.nanmax(cells))))
        # Light is good in every panel.
        colours = "viridis_r" if metric(measure).better == "lower" else "viridis"
        mesh = axes.imshow(
            cells, cmap=colours, vmin=low, vmax=high, origin="lower", aspect="auto", interpolation="none"
        )
        figure.colorbar(mesh, ax=axes, label=metric(measure).title, aspect=12)
        for labels, put in ((x_labels, axes.set_xticks), (y_labels, axes.set_yticks)):
            step = -(-len(labels) // _TICKS)
            put(range(0, len(labels), step), labels[::step])
        axes.set_ylabel(y_title)
        if len(columns) <= _TICKS and len(rows) <= 10:
            for (row, column), value in np.ndenumerate(cells):
                if not np.isnan(value):
                    light = mesh.to_rgba(np.asarray(value))[1] > 0.6
                    text = f"{value:.{min(1, metric(measure).decimals)}f}"
                    axes.text(
                        column, row, text, ha="center", va="center", size=6.5, color="black" if light else "white"
                    )
    grid[0].set_title(drawing.short(title))
    grid[-1].set_xlabel(x_title)
    return Drawing(name, f"Means over repeats, against {axes_names[0]} and {axes_names[1]}.", figure)


def _ordered(name: str, values: Sequence[str]) -> tuple[list[str], list[str], str]:
    """An axis's values in order, their labels, and its title."""
    numbers = as_numbers(values)
    if not numbers:
        return list(values), [drawing.short(value, 12) for value in values], name
    pairs = sorted(zip(numbers[0], values, strict=True))
    return [value for _, value in pairs], [f"{n:g}" for n, _ in pairs], f"{name} ({numbers[1]})" if numbers[1] else name
