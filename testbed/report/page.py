"""The HTML pages. Each is one file that needs nothing else."""

import shlex
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from testbed.assessment.gates import checks_of
from testbed.assessment.scored_results import ScoredResults
from testbed.errors import writing
from testbed.hiding import hide
from testbed.report import comparison, curves, drawing
from testbed.report.background import meanwhile
from testbed.report.detail import details_of
from testbed.report.drawing import Image
from testbed.report.filmstrip import filmstrips
from testbed.report.findings import findings_of, warnings_of
from testbed.report.groups import COSTS, MEASURES, MODEL_MEANS, Group, groups_of, measured, title_of
from testbed.report.ladder import ladder_drawings
from testbed.report.likeness import likeness
from testbed.report.moments import moments_of
from testbed.report.one_run import run_drawings
from testbed.report.players import Card, cards_of
from testbed.report.traces import trace_drawings
from testbed.results.files import replace_file
from testbed.results.store import Results, Row

_MAX_TABLE_ROWS = 1000


@dataclass(frozen=True)
class Section:
    """All that a page says about one result folder."""

    results: Results
    findings: list[str]
    groups: list[Group]
    measures: list[str]
    filmstrips: list[Image]
    no_filmstrip: list[str]
    cards: list[Card]
    images: list[Image]
    model_images: list[Image]
    moments: list[dict[str, Any]]
    troubled: list[Row]
    retried: list[tuple[str, list[dict[str, Any]]]]
    details: list[dict[str, Any]]
    rows: int
    media: list[dict[str, Any]]
    congestion_control: list[str]

    @property
    def command(self) -> str:
        manifest = self.results.manifest
        overrides = [word for override in manifest.overrides for word in ("--set", override)]
        return shlex.join(["testbed", "run", manifest.source, "--engine", manifest.engine, *overrides])

    @property
    def scenario(self) -> str:
        """The first version stored it with its passwords."""
        path = self.results.scenario_file
        return hide(path.read_text(encoding="utf-8")) if path.exists() else ""


def write_report(stored: Results, source: Path | None = None, both_cores: bool = True) -> Section:
    """Write the folder's figures and its report.html. `source` is for a video that has moved."""
    results = ScoredResults(stored, source)
    rows = results.rows()
    groups = groups_of(rows)
    retried, media, algorithms = [], dict[str, dict[str, Any]](), set()
    warnings = Counter[str]()
    for record in results.records():
        if len(record.attempts) > 1:
            retried.append((record.run, record.attempts))
        media |= {clip["sha256"]: clip for clip in record.clips}
        warnings.update(dict.fromkeys(record.warnings, 1))
        algorithms.add(record.congestion_control or "")
    folder, swept, first_model = results.figures_folder, results.manifest.swept, results.manifest.models[0]
    reading = meanwhile(partial(details_of, results, rows), both_cores and len(rows) > 100)
    with writing("report", folder), drawing.styled(), reading as read:
        of_models = [
            *curves.model_curves(swept, groups, first_model),
            *run_drawings(results, rows),
            *(trace_drawings(results, groups, first_model) if first_model != "qoe" else ()),
        ]
        saving = partial(drawing.save_all, of_models, folder)
        with meanwhile(saving, both_cores and len(of_models) > 1) as saved:
            strips, no_filmstrip = filmstrips(results, groups)
            leading = chain(
                curves.curve_drawings(swept, groups),
                trace_drawings(results, groups),
                ladder_drawings(results, groups),
            )
            strip_images, images = drawing.save_all(strips, folder), drawing.save_all(leading, folder)
            model_images = saved()
        details = read()
    section = Section(
        results,
        [
            *findings_of(rows, groups, checks_of(results, rows), first_model),
            *warnings_of(warnings, len({row.run for row in rows})),
        ],
        groups,
        _columns(groups, len(results.manifest.models) > 1),
        strip_images,
        no_filmstrip,
        cards_of(results, groups, rows),
        images,
        model_images,
        moments_of(results, groups),
        list({row.run: row for row in rows if not row.valid}.values()),
        retried,
        details,
        sum(row.status == "done" for row in rows),
        list(media.values()),
        sorted(algorithms - {""}),
    )
    write_page(results.report_file, [section])
    return section


def _columns(groups: Sequence[Group], several_models: bool) -> list[str]:
    """A cause that cost nothing anywhere has none."""
    costs = [name for name in COSTS if any(cost >= 0.005 for g in groups for cost in g.samples(name).values())]
    rest = [name for name in MEASURES if name not in COSTS and (several_models or name not in MODEL_MEANS)]
    return measured(groups, [*rest[:2], *costs, *rest[2:]])


def write_page(path: Path, sections: Sequence[Section]) -> None:
    title = " and ".join(section.results.manifest.name for section in sections)
    render("report.html.j2", path, title=title, sections=sections, title_of=title_of)


def write_comparison(path: Path, every: Sequence[Results]) -> list[tuple[str, list[str]]]:
    """Set each against the first. Gives each pair's title and findings."""
    names = [chr(ord("A") + number) if len(every) <= 26 else str(number + 1) for number in range(len(every))]
    groups = [groups_of(ScoredResults(results).rows()) for results in every]
    pairs = []
    for name, results, other in zip(names[1:], every[1:], groups[1:], strict=True):
        alike = likeness(every[0], results)
        lines = comparison.compare(groups[0], other, alike)
        findings = [*comparison.findings_of(lines, groups[0], other), *alike.caveats]
        pairs.append({"first": names[0], "second": name, "lines": lines, "findings": findings})
    images = []
    varied = [name for name, values in every[0].manifest.swept.items() if len(values) > 1]
    if varied and all(set(varied) <= results.manifest.swept.keys() for results in every):
        values = list(dict.fromkeys(value for results in every for value in results.manifest.swept[varied[0]]))
        series = {
            ", ".join(filter(None, (name, label))): line
            for name, results, found in zip(names, every, groups, strict=True)
            for label, line in curves.series_of(found, varied[0], list(results.manifest.swept)).items()
        }
        if measures := curves.headline_measures(groups[0]):
            with writing("report", path.parent), drawing.styled():
                figure = curves.curves(varied[0], values, series, measures)
                images.append(
                    drawing.save(drawing.Drawing(path.stem, figure.caption, figure.figure), path.parent / "figures")
                )
    sides = [
        {"name": name, "results": results, "left_out": sum(group.runs - len(group.rows) for group in found)}
        for name, results, found in zip(names, every, groups, strict=True)
    ]
    render("comparison.html.j2", path, title="Comparison", sides=sides, pairs=pairs, images=images)
    return [(f"{pair['second']} against {pair['first']}", pair["findings"]) for pair in pairs]  # type: ignore[misc]


def render(template: str, path: Path, **values: Any) -> None:
    loader = PackageLoader("testbed.report")
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    with writing("report", path):
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, environment.get_template(template).render(most=_MAX_TABLE_ROWS, **values))
