"""What got worse in a night, and what could not be told."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from testbed.assessment.scored_results import ScoredResults
from testbed.report import comparison, outcomes
from testbed.report.comparison import Line
from testbed.report.groups import Group, groups_of, listing, name_of
from testbed.report.likeness import caveats_of
from testbed.results.store import Results

# Too few repeats can leave even such a fall of the MOS within noise.
_LARGE_FALL = 0.3


@dataclass
class Regressions:
    """`found` describes each regression, and `metrics` names those that they are in.

    `compared` counts the figures that were tested, and `untested` the worse ones that had too few repeats for it.
    """

    found: list[str] = field(default_factory=list)
    metrics: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    baselines: list[str] = field(default_factory=list)
    compared: int = 0
    untested: int = 0


def regressions_of(results: Results, baselines: Iterable[tuple[str, Results]]) -> Regressions:
    """Each case is set against the first of the named `baselines` that has valid runs of it.

    A baseline is scored as `results` are: by the same version of the score, on the same screen, with the same weights.
    """
    scored = ScoredResults(results)
    tonight = groups_of(scored.rows())
    said = Regressions()
    rescored = ((name, ScoredResults(baseline, like=results)) for name, baseline in baselines)
    names = {id(group): name_of(group, tonight) for group in tonight}
    partners = _partners([group for group in tonight if group.rows], tonight, rescored)
    used = {name: baseline for name, baseline, _ in partners.values()}
    lines = comparison.adjusted(
        [
            line
            for group in tonight
            if (partner := partners.get(id(group)))
            for line in comparison.lines_of(names[id(group)], partner[2], group)
        ]
    )
    worse = [line for line in lines if line.is_worse]
    untested = [line for line in worse if line.verdict == "needs repeats"]
    beyond_noise = [line for line in worse if line.verdict == "beyond noise"]
    sides = [(names[id(group)], partners[id(group)][2], group) for group in tonight if id(group) in partners]
    changes = [change for case in sides if (change := outcomes.change_between(*case)) and change.is_worse]
    said.found = [f"Outcome, {change.text}" for change in changes if change.is_clear]
    said.found += [_told(line) for line in beyond_noise]
    said.metrics = list(dict.fromkeys(line.measure for line in beyond_noise))
    said.baselines, said.compared, said.untested = list(used), sum(n.p is not None for n in lines), len(untested)
    fallen = (n for n in worse if n.verdict == "within noise" and n.measure == "mos")
    single = {line.case: None for line in lines if line.p is None}
    unscored = [g for g in tonight if id(g) in partners and comparison.lacks_mos(partners[id(g)][2], g)]
    for what, cases in (
        ("worse outcomes, which chance on the link could explain", (one.text for one in changes if not one.is_clear)),
        (
            "startup delay, frozen time and latency are not compared, since a run never played",
            (name for name, before, after in sides if before.blank or after.blank),
        ),
        ("worse, but not tested for want of repeats", map(_told, sorted(untested, key=lambda n: n.measure != "mos"))),
        (
            "worse, but the repeats scatter too much to tell",
            (_told(n) for n in fallen if -n.difference.mean >= _LARGE_FALL),
        ),
        ("`mos` could not be compared, since one side or both have none", (names[id(g)] for g in unscored)),
        ("not compared, having no valid run", (names[id(g)] for g in tonight if not g.rows)),
        ("not compared, having no baseline", (names[id(g)] for g in tonight if g.rows and id(g) not in partners)),
        ("not tested, having a single valid run on one side", single if not untested else ()),
    ):
        said.doubts += [f"{what}: {listing(listed)}"] if (listed := list(cases)) else []
    if missing := results.manifest.runs - len(results.run_names()):
        said.doubts.append(f"not compared: {missing} of its {results.manifest.runs} runs were not made")
    said.doubts += scored.notes()
    for name, baseline in used.items():
        said.doubts += [f"since {name}, {change}" for change in _changes(baseline, results)]
        said.doubts += [f"against {name}: {text}" for text in (*baseline.notes(), *caveats_of(baseline, results))]
    return said


def _partners(
    wanted: list[Group], tonight: list[Group], baselines: Iterable[tuple[str, ScoredResults]]
) -> dict[int, tuple[str, ScoredResults, Group]]:
    """By the id of tonight's group. One with repeats passes over a single valid run, which would allow no test."""
    partners: dict[int, tuple[str, ScoredResults, Group]] = {}
    needs = {id(group): min(2, len(group.rows)) for group in wanted}
    for name, baseline in baselines:
        for earlier, group in comparison.matched(groups_of(baseline.rows()), tonight):
            enough = len(earlier.rows) >= needs.get(id(group), 0)
            if id(group) in needs and earlier.rows and (enough or id(group) not in partners):
                partners[id(group)] = name, baseline, earlier
                if enough:
                    del needs[id(group)]
        if not needs:
            break
    return partners


def _changes(baseline: Results, results: Results) -> Iterable[str]:
    before, after = baseline.manifest, results.manifest
    if before.fingerprint != after.fingerprint:
        yield "the scenario has changed: its settings, a file that it reads, or the encoder"
    elif name := after.changed_file(before):
        yield f"{name} has changed"
    if (before.engine, before.site) != (after.engine, after.site):
        yield f"the engine has changed from {before.engine} ({before.site}) to {after.engine} ({after.site})"


def _told(line: Line) -> str:
    return f"{line.metric.title}, {line.case}: {line.first} → {line.second}"
