"""A campaign's index page: each measure over the nights, and what got worse."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from testbed.assessment.scored_results import ScoredResults
from testbed.errors import writing
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group, groups_of, measured, name_of, title_of
from testbed.report.page import render
from testbed.results.nights import CampaignFolder, Night

_MAX_NIGHTS = 60
_SERIES = 8
_TICKS = 6
_DRAWN = ("mos", "mos_ideal", "frozen_s", "startup_s", "packets_lost", "shown_kbps", "throughput_kbps")


def write_index(folder: CampaignFolder) -> None:
    nights = folder.nights()
    recent = [(night, folder.results(night)) for night in nights[-_MAX_NIGHTS:]]
    sections = {}
    for number, name in enumerate(dict.fromkeys(name for _, found in reversed(recent) for name in found), 1):
        series = [(night, groups_of(ScoredResults(found[name]).rows())) for night, found in recent if name in found]
        measures = measured([group for _, groups in series for group in groups], _DRAWN)
        with writing("report", folder.path), drawing.styled():
            drawings = (_draw(f"history-{number}-{measure}", name, measure, series) for measure in measures)
            sections[name] = [drawing.save(figure, folder.path / "figures") for figure in drawings]
    reports = {
        night.name: [n for n in night.scenarios if (folder.path / night.name / n / "report.html").exists()]
        for night in nights
    }
    render(
        "history.html.j2",
        folder.index_file,
        title=nights[-1].campaign,
        nights=nights[::-1],
        sections=sections,
        reports=reports,
    )


def _draw(file: str, scenario: str, measure: str, nights: Sequence[tuple[Night, list[Group]]]) -> Drawing:
    lines: defaultdict[str, list[tuple[int, float, float]]] = defaultdict(list)
    for place, (_, groups) in enumerate(nights):
        for group in groups:
            if estimate := group.estimate(measure):
                lines[name_of(group, groups)].append((place, estimate.mean, estimate.ci95 or 0.0))
    figure = drawing.new_figure(2.3)
    axes = figure.subplots()
    for index, (label, points) in enumerate(list(lines.items())[:_SERIES]):
        places, means, halves = zip(*points, strict=True)
        style: dict[str, Any] = {**drawing.series_style(index), "marker": drawing.marker(index)}
        axes.errorbar(places, means, halves, label=drawing.short(label, 40), elinewidth=0.6, **style)
    title = title_of(measure, "")
    for place, (night, _) in enumerate(nights):
        if any(text.startswith(f"{scenario}: {title}, ") for text in night.regressions):
            axes.axvspan(place - 0.3, place + 0.3, color=drawing.VERMILION, alpha=0.2, lw=0, label="regression")
    starts = [datetime.fromisoformat(night.started) for night, _ in nights]
    form = "%m-%d" if len({start.date() for start in starts}) == len(starts) else "%m-%d\n%H:%M"
    ticks = range(len(nights) - 1, -1, -len(nights) // _TICKS)
    axes.set_xticks(ticks, [f"{starts[tick]:{form}}" for tick in ticks])
    axes.set(xlabel="Night (UTC)", xlim=(-0.5, len(nights) - 0.5), ylabel=title)
    axes.set_ylim((0.9, 5.1) if measure.startswith("mos") else (0, max(1.0, axes.get_ylim()[1] * 1.05)))
    drawing.legend_above(figure)
    more = f" The first {_SERIES} of {len(lines)} cases are drawn." * (len(lines) > _SERIES)
    return Drawing(file, f"{title} over the nights, with 95 % intervals.{more}", figure)
