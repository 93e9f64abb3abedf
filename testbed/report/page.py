"""The HTML pages. Each is one file that needs nothing else."""

import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from testbed.assessment.gates import cause_of, checks_of
from testbed.assessment.scored_results import ScoredResults
from testbed.errors import writing
from testbed.quality import fluidity, qoe
from testbed.report import comparison, curves, drawing, http_errors, trace_set_figures
from testbed.report.background import meanwhile
from testbed.report.calls import call_drawings
from testbed.report.detail import details_of
from testbed.report.drawing import Drawing, Image
from testbed.report.filmstrip import filmstrips
from testbed.report.findings import findings_of, warnings_of
from testbed.report.groups import Group, groups_of, measured
from testbed.report.ladder import ladder_drawings
from testbed.report.likeness import caveats_of
from testbed.report.live import live_drawings
from testbed.report.moments import moments_of
from testbed.report.one_run import close_up, feedback_drawing
from testbed.report.players import Card, cards_of
from testbed.report.screens import screen_limits
from testbed.report.trace_set import TraceSet, trace_set_of
from testbed.report.traces import own_models, trace_drawings
from testbed.results.files import replace_file
from testbed.results.store import Results, Row
from testbed.scenario.metrics import Use, metric, names_for

_MAX_TABLE_ROWS = 1000
# In points of MOS. Less than this is rounded to 0.
_LEAST_COST = 0.005
# Of a set of traces: how many of the worst the page holds the detail of, and how many runs at most.
_DETAILED_TRACES, _DETAILED_ROWS = 10, 120


@dataclass(frozen=True)
class Section:
    """All that a page says about one result folder.

    `groups` are the rows of its table of means. `later_images` are those of each of the scenario's own models, by
    its name. With a `trace_set` they are those of the worst traces, under the set's name. `unplayed` are the valid rows
    whose outcome is not `played`.
    """

    results: Results
    trace_set: TraceSet | None
    findings: list[str]
    groups: list[Group]
    measures: list[str]
    filmstrips: list[Image]
    no_filmstrip: list[str]
    cards: list[Card]
    images: list[Image]
    later_images: dict[str, list[Image]]
    moments: list[dict[str, Any]]
    troubled: list[Row]
    unplayed: list[Row]
    retried: list[tuple[str, list[dict[str, Any]]]]
    details: list[dict[str, Any]]
    rows: int
    media: list[dict[str, Any]]
    congestion_control: list[str]
    screens: list[str]

    @property
    def command(self) -> str:
        manifest = self.results.manifest
        overrides = [word for override in manifest.overrides for word in ("--set", override)]
        words = "testbed", "run", manifest.source, "--engine", manifest.engine, *overrides
        return manifest.command or shlex.join(words)


def write_report(stored: Results, source: Path | None = None, both_cores: bool = True) -> Section:
    """Write the folder's figures and its report.html. `source` is for a video that has moved."""
    results = ScoredResults(stored, source)
    rows = results.rows()
    groups = groups_of(rows)
    retried, media, algorithms = [], dict[str, dict[str, Any]](), set()
    warnings = Counter[str]()
    screens: set[str] = set()
    for record in results.records():
        if len(record.attempts) > 1:
            retried.append((record.run, record.attempts))
        media |= {clip["sha256"]: clip for clip in record.clips}
        warnings.update(dict.fromkeys(record.warnings, 1))
        algorithms.add(record.congestion_control or "")
        screens.update(player["screen"] for player in record.players.values() if "screen" in player)
    folder = results.figures_folder
    traces = trace_set_of(results.manifest, groups)
    cases, pictured, detailed = _of_traces(traces, groups, rows) if traces else (groups, groups, rows)
    reading = meanwhile(partial(details_of, results, detailed), both_cores and len(detailed) > 100)
    with writing("report", folder), drawing.styled(), reading as read:
        leading, later = _drawings(results, rows, groups, traces)
        later_count = sum(len(drawings) for drawings in later.values())
        with meanwhile(partial(_save_each, later, folder), both_cores and later_count > 1) as saved:
            strips, no_filmstrip = filmstrips(results, pictured)
            strip_images, images = drawing.save_all(strips, folder), drawing.save_all(leading, folder)
            later_images = saved()
        details = read()
    # An expectation was written for the score that the runs were stored with.
    checks = checks_of(stored, stored.rows())
    section = Section(
        results,
        traces,
        [
            *findings_of(
                rows, groups, checks, traces, screen_limits(results.records()), http_errors.findings_of(results, rows)
            ),
            *results.notes(),
            *warnings_of(warnings, len({row.run for row in rows})),
        ],
        cases,
        _columns(groups, results.manifest.kept_columns),
        strip_images,
        no_filmstrip,
        cards_of(results, pictured, rows),
        images,
        later_images,
        moments_of(results, pictured),
        list({row.run: row for row in rows if not row.valid}.values()),
        sorted((row for row in rows if row.valid and row.failure), key=lambda row: not row.is_unexplained),
        retried,
        details,
        sum(row.status == "done" for row in rows),
        list(media.values()),
        sorted(algorithms - {""}),
        sorted(screens),
    )
    write_page(results.report_file, [section])
    return section


def _of_traces(
    traces: TraceSet, groups: Sequence[Group], rows: Sequence[Row]
) -> tuple[list[Group], list[Group], list[Row]]:
    """The cases to list, those to show pictures of, and the rows to give the detail of: the worst first."""
    worst = list(traces.scores)[:_DETAILED_TRACES]
    labels = dict.fromkeys([*worst, *filter(None, [traces.widest()])])
    typical = [group.typical for label in labels for group in traces.on(label)]
    invalid = [row for row in rows if not row.valid]
    pictured = [group for group in groups if group.values[traces.name] == (worst or traces.labels)[0]]
    return [*traces.contenders], pictured, [*typical[:_DETAILED_ROWS], *invalid[:_DETAILED_ROWS]]


def _drawings(
    results: ScoredResults, rows: Sequence[Row], groups: Sequence[Group], traces: TraceSet | None
) -> tuple[Iterable[Drawing], dict[str, list[Drawing]]]:
    """Those that lead, which are yet to be drawn, and the later ones, which another process may save meanwhile."""
    if traces:
        worst = list(trace_set_figures.timelines(results, traces))
        return trace_set_figures.set_drawings(traces), {traces.name: worst}
    over_time = (draw(results, groups) for draw in (call_drawings, live_drawings, trace_drawings, ladder_drawings))
    leading = chain(curves.curve_drawings(results.manifest.swept, groups), *over_time)
    if fluidity.NAME not in results.manifest.models:
        leading = chain(leading, close_up(results, rows, qoe.NAME))
    return leading, _model_drawings(results, rows, groups)


def _model_drawings(results: ScoredResults, rows: Sequence[Row], groups: Sequence[Group]) -> dict[str, list[Drawing]]:
    """The figures of each of the scenario's own models. Those of Henkes' experiment stand with `fluidity`."""
    swept = results.manifest.swept
    drawings: dict[str, list[Drawing]] = {}
    for model in own_models(results.manifest):
        drawings[model] = [*curves.model_curve(swept, groups, model), *feedback_drawing(results, rows, model)]
        if model == fluidity.NAME:
            drawings[model] += close_up(results, rows, model)
        drawings[model] += trace_drawings(results, groups, model)
    drawings.setdefault(fluidity.NAME, []).extend(curves.feedback_delays(swept, groups))
    return drawings


def _save_each(drawings: Mapping[str, Sequence[Drawing]], folder: Path) -> dict[str, list[Image]]:
    return {name: drawing.save_all(some, folder) for name, some in drawings.items()}


def _columns(groups: Sequence[Group], kept_columns: Sequence[str]) -> list[str]:
    """The metrics in the table of conditions. A cost or a rare event that is 0 everywhere has no column."""
    names = []
    for name in names_for(Use.TABLE):
        is_optional = metric(name).uses & (Use.COST | Use.UNLESS_ZERO)
        if not is_optional or any(group.having(name, _LEAST_COST) for group in groups):
            names.append(name)
    return measured(groups, dict.fromkeys([*names, *kept_columns]))


def write_page(path: Path, sections: Sequence[Section]) -> None:
    title = " and ".join(section.results.manifest.name for section in sections)
    render(
        "report.html.j2",
        path,
        title=title,
        sections=sections,
        metric=metric,
        cause_of=cause_of,
        card_metrics=names_for(Use.CARD),
    )


def write_comparison(path: Path, every: Sequence[Results]) -> list[tuple[str, list[str]]]:
    """Set each against the first, with all scored like the newest. Gives each pair's title and findings."""
    names = [chr(ord("A") + number) if len(every) <= 26 else str(number + 1) for number in range(len(every))]
    newest = max(reversed(every), key=lambda results: datetime.fromisoformat(results.manifest.created))
    scored = [ScoredResults(results, like=None if results is newest else newest) for results in every]
    groups = [groups_of(results.rows()) for results in scored]
    notes = [[f"{name}: {note}" for note in results.notes()] for name, results in zip(names, scored, strict=True)]
    sets, caveats = comparison.common_traces([results.manifest for results in every], groups)
    cases: Sequence[Sequence[Group]] = [traces.contenders for traces in sets] or groups
    pairs = []
    for name, results, other, own_notes in zip(names[1:], every[1:], cases[1:], notes[1:], strict=True):
        lines = comparison.compare(cases[0], other)
        findings = comparison.findings_of(lines, cases[0], other)
        findings += [*notes[0], *own_notes, *caveats, *caveats_of(every[0], results)]
        pairs.append({"first": names[0], "second": name, "lines": lines, "findings": findings})
    with writing("report", path.parent), drawing.styled():
        drawings = _compared_sets(path.stem, names, sets) if sets else _compared_curves(path.stem, names, every, groups)
        images = [drawing.save(one, path.parent / "figures") for one in drawings]
    sides = [
        {"name": name, "results": results, "left_out": sum(group.runs - len(group.rows) for group in found)}
        for name, results, found in zip(names, every, groups, strict=True)
    ]
    render("comparison.html.j2", path, title="Comparison", sides=sides, pairs=pairs, images=images, over_traces=sets)
    return [(f"{pair['second']} against {pair['first']}", pair["findings"]) for pair in pairs]  # type: ignore[misc]


def _compared_curves(
    stem: str, names: Sequence[str], every: Sequence[Results], groups: Sequence[Sequence[Group]]
) -> Iterator[Drawing]:
    varied = [name for name, values in every[0].manifest.swept.items() if len(values) > 1]
    if varied and all(set(varied) <= results.manifest.swept.keys() for results in every):
        values = list(dict.fromkeys(value for results in every for value in results.manifest.swept[varied[0]]))
        series = {
            ", ".join(filter(None, (name, label))): line
            for name, results, found in zip(names, every, groups, strict=True)
            for label, line in curves.series_of(found, varied[0], list(results.manifest.swept)).items()
        }
        if measures := curves.headline_measures(groups[0]):
            yield replace(curves.curves(varied[0], values, series, measures), name=stem)


def _compared_sets(stem: str, names: Sequence[str], sets: Sequence[TraceSet]) -> Iterator[Drawing]:
    """A case's lines stand together, so that they fall into one figure."""
    sides = zip(names, sets, strict=True)
    lines = [(n, f"{name}, {side.name_of(one)}", one) for name, side in sides for n, one in enumerate(side.rivals)]
    cases = {label: one for _, label, one in sorted(lines, key=lambda line: line[0])}
    return trace_set_figures.distributions(cases, max((side.measures for side in sets), key=len), stem)


def render(template: str, path: Path, **values: Any) -> None:
    loader = PackageLoader("testbed.report")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    with writing("report", path):
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, environment.get_template(template).render(most=_MAX_TABLE_ROWS, **values))
