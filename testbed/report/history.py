"""A campaign's index page: each measure over the nights, and what got worse."""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from testbed.assessment.scored_results import ScoredResults
from testbed.errors import writing
from testbed.report import drawing
from testbed.report.drawing import Drawing
from testbed.report.groups import Group, groups_of, listing, measured, name_of
from testbed.report.page import render
from testbed.results.nights import CampaignFolder, Night
from testbed.results.store import Results
from testbed.scenario.metrics import Use, metric, names_for

_MAX_NIGHTS = 60
_SERIES = 8
_TICKS = 6


def write_index(folder: CampaignFolder) -> None:
    nights = folder.nights()
    recent = [(night, folder.results(night)) for night in nights[-_MAX_NIGHTS:]]
    sections = {}
    notes = {}
    for number, name in enumerate(dict.fromkeys(name for _, found in reversed(recent) for name in found), 1):
        series, notes[name] = _scored_alike([(night, found[name]) for night, found in recent if name in found])
        measures = measured([group for _, groups in series for group in groups], names_for(Use.HISTORY))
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
        notes=notes,
        reports=reports,
    )


def _scored_alike(nights: Sequence[tuple[Night, Results]]) -> tuple[list[tuple[Night, list[Group]]], list[str]]:
    """One scenario's cases in each campaign run, all scored like the latest; and what was rescored or could not be."""
    _, latest = nights[-1]
    series = []
    noted_in: defaultdict[str, list[str]] = defaultdict(list)
    for night, stored in nights:
        results = ScoredResults(stored, like=None if stored is latest else latest)
        series.append((night, groups_of(results.rows())))
        for note in results.notes():
            noted_in[note].append(night.name)
    return series, [f"{listing(names)}: {note}" for note, names in noted_in.items()]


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
    title = metric(measure).title
    for place, (night, _) in enumerate(nights):
        if measure in night.regressed.get(scenario, ()):
            axes.axvspan(place - 0.3, place + 0.3, color=drawing.VERMILION, alpha=0.2, lw=0, label="regression")
    starts = [datetime.fromisoformat(night.started) for night, _ in nights]
    form = "%m-%d" if len({start.date() for start in starts}) == len(starts) else "%m-%d\n%H:%M"
    ticks = range(len(nights) - 1, -1, -len(nights) // _TICKS)
    axes.set_xticks(ticks, [f"{starts[tick]:{form}}" for tick in ticks])
    axes.set(xlabel="Night (UTC)", xlim=(-0.5, len(nights) - 0.5), ylabel=title)
    drawing.fit_scale(axes, metric(measure).scale)
    drawing.legend_above(figure)
    more = f" The first {_SERIES} of {len(lines)} cases are drawn." * (len(lines) > _SERIES)
    if metric(measure).only_if_played and any(group.blank for _, groups in nights for group in groups):
        more += " Runs in which nothing played have no such value, so a broken player can look better here."
    return Drawing(file, f"{title} over the nights, with 95 % intervals.{more}", figure)
