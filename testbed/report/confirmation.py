"""Virtual runs beside the live runs of the same seeds."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from testbed.assessment.pictures.stored import settings_of
from testbed.assessment.scored_results import ScoredResults
from testbed.errors import writing
from testbed.report import comparison, drawing, outcomes
from testbed.report.comparison import Line
from testbed.report.groups import Group, groups_of, label_of, listing, name_of
from testbed.report.page import render, write_report
from testbed.report.two_timelines import timelines_of
from testbed.results.counterparts import Counterparts
from testbed.results.store import Results
from testbed.scenario.metrics import Use, metric, names_for

_COMPARED = names_for(Use.CONFIRMATION)


@dataclass(frozen=True, slots=True)
class Case:
    """One client under one condition. Both sides hold only the seeds that are valid on both; `whole` has them all.

    `unlike` names the player and the swept values of the live side, where they are others.
    """

    name: str
    unlike: str
    virtual: Group
    live: Group
    whole: Group


@dataclass(frozen=True, slots=True)
class ConfirmationPage:
    """`table` has a header, and then three rows for each case. It is `complete` if every case could be compared."""

    page: Path
    complete: bool
    table: list[list[str]]
    findings: list[str]


def write_confirmation(
    virtual: Results, live: Results, pairs: Sequence[Counterparts], notes: Sequence[str]
) -> ConfirmationPage:
    """Into the live folder, beside its own report. `notes` say how the live runs were made."""
    section = write_report(live)
    virtual = ScoredResults(virtual, like=live)
    live = ScoredResults(live)
    cases = list(_cases(virtual, live, pairs))
    lines = comparison.adjusted([line for case in cases for line in _lines(case)])
    page = live.path / "confirmation.html"
    complete = all(case.live.rows and not comparison.lacks_mos(case.virtual, case.live) for case in cases)
    findings = [*_findings(cases, lines), *(f"Virtual: {note}" for note in virtual.notes())]
    outcome = ConfirmationPage(page, complete, list(_table(cases, lines)), findings)
    with writing("report", live.figures_folder):
        drawn = (
            timelines_of(f"confirmation-{number}", case.name, case.unlike, (virtual, case.virtual), (live, case.live))
            for number, case in enumerate(cases, 1)
            if case.live.samples("mos") and case.live.samples("mos").keys() == case.virtual.samples("mos").keys()
        )
        images = drawing.save_all(drawn, live.figures_folder)
    sides = {"Virtual": virtual, "Live": live}
    title = f"{virtual.manifest.name}, virtual and live"
    render(
        "confirmation.html.j2",
        page,
        title=title,
        outcome=outcome,
        images=images,
        notes=notes,
        sides=sides,
        section=section,
    )
    return outcome


def _cases(virtual: Results, live: Results, pairs: Sequence[Counterparts]) -> Iterator[Case]:
    groups, live_groups = groups_of(virtual.rows()), groups_of(live.rows())
    for ours, theirs, replaced in pairs:
        others = {group.client: group for group in live_groups if group.values == theirs}
        for whole in (group for group in groups if group.values == ours):
            other = others.get(whole.client, Group(theirs, whole.client, [], 0))
            seeds = {row.seed for row in whole.rows} & {row.seed for row in other.rows}
            first, second = (replace(g, rows=[row for row in g.rows if row.seed in seeds]) for g in (whole, other))
            players = _player(virtual, first), _player(live, second)
            unlike = ", ".join(filter(None, (players[1] * (players[0] != players[1]), label_of(replaced))))
            yield Case(name_of(whole, groups), unlike, first, second, whole)


def _player(results: Results, group: Group) -> str:
    if not group.rows:
        return ""
    run = results.run(group.rows[0].run)
    [client] = (client for client in settings_of(run.record(), run).clients if client.name == group.client)
    return "a command" if client.command else client.player


def _lines(case: Case) -> list[Line]:
    return comparison.lines_of(case.name, case.virtual, case.live, Use.CONFIRMATION)


def _table(cases: Sequence[Case], lines: Sequence[Line]) -> Iterator[list[str]]:
    changes = {(line.case, line.measure): line.change + " *" * (line.verdict == "beyond noise") for line in lines}
    yield ["Case", "", "Seeds", *(metric(measure).title for measure in _COMPARED)]
    for case in cases:
        seeds = f"{len(case.live.rows)}/{case.live.runs}"
        yield [case.name, "virtual", seeds, *(case.virtual.shown(measure) or "-" for measure in _COMPARED)]
        yield [
            f"  with {case.unlike}" * bool(case.unlike),
            "live",
            "",
            *(case.live.shown(measure) or "-" for measure in _COMPARED),
        ]
        yield ["", "difference", "", *(changes.get((case.name, measure), "-") for measure in _COMPARED)]


def _findings(cases: Sequence[Case], lines: Sequence[Line]) -> Iterator[str]:
    yield from outcomes.comparison_findings(
        [(f"{case.name}, virtual → live", case.virtual, case.live) for case in cases]
    )
    if lost := [case.name for case in cases if not case.live.rows]:
        yield f"No seed has a valid run on both sides, so nothing is confirmed, for: {listing(lost)}."
    if unscored := [case.name for case in cases if comparison.lacks_mos(case.virtual, case.live)]:
        yield f"`mos` could not be compared, since one side or both have none: {listing(unscored)}."
    if scores := [line for line in lines if line.measure == "mos"]:
        most = max(scores, key=lambda line: abs(line.difference.mean))
        where = f"The two differ most with {most.case}: " * (len(scores) > 1)
        yield f"{where}MOS is {most.first} virtual and {most.second} live ({most.change})."
    if tested := [line for line in lines if line.p is not None]:
        clear = sum(line.verdict == "beyond noise" for line in tested)
        yield f"Beyond noise, and marked *: {clear or 'none'} of the {len(tested)} differences."
    if any(len(case.live.rows) == 1 for case in cases):
        yield "A difference that rests on one seed has no interval, and cannot be told from noise."
    for side, groups in (("virtual", [c.virtual for c in cases]), ("live", [c.live for c in cases])):
        if blank := [case.name for case, group in zip(cases, groups, strict=True) if group.blank]:
            yield f"A {side} run never played, so startup delay and freezes are not compared, with: {listing(blank)}."
    if fewer := [f"{c.whole.shown('mos')} ({c.name})" for c in cases if len(c.virtual.rows) < len(c.whole.rows)]:
        yield f"Over all its valid repeats, the virtual MOS is {listing(fewer)}."
