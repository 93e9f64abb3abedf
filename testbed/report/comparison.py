"""Two results side by side, and which of their differences are beyond noise."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from testbed.inputs import units
from testbed.quality.statistics import Difference, holm
from testbed.report import outcomes
from testbed.report.groups import LEVEL, Group, difference, listing, name_of, with_interval
from testbed.report.trace_set import Contender, TraceSet
from testbed.results.manifest import Manifest
from testbed.scenario.metrics import Metric, Use, metric, names_for

_LISTED = 8


@dataclass(frozen=True, slots=True)
class Line:
    """`p` is adjusted for the number of lines."""

    case: str
    measure: str
    first: str
    second: str
    difference: Difference
    p: float | None = None

    @property
    def metric(self) -> Metric:
        return metric(self.measure)

    @property
    def is_worse(self) -> bool:
        """Whether the second side is worse than the first, by enough to show."""
        return self.visible and self.metric.is_worse(self.difference.mean)

    @property
    def change(self) -> str:
        return with_interval(self.difference.mean, self.difference.ci95, self.metric.decimals + 1, "+")

    @property
    def visible(self) -> bool:
        """Whether it is as large as the last decimal with which the measure is shown."""
        return abs(self.difference.mean) * 10.0**self.metric.decimals >= 1

    @property
    def verdict(self) -> Literal["beyond noise", "within noise", "needs repeats"]:
        return "needs repeats" if self.p is None else "beyond noise" if self.p < LEVEL else "within noise"


def common_traces(manifests: Sequence[Manifest], groups: Sequence[Sequence[Group]]) -> tuple[list[TraceSet], list[str]]:
    """Each result over the traces that all have by one name and with one content, and what that leaves out.

    There are none unless all sweep a set of traces, and one of them has several.
    """
    names = [manifest.trace_set for manifest in manifests if manifest.trace_set]
    if len(names) < len(manifests):
        return [], []
    hashes = [manifest.sets[name] for manifest, name in zip(manifests, names, strict=True)]
    if len(every := dict.fromkeys(label for side in hashes for label in side)) < 2:
        return [], []
    labels = dict.fromkeys(label for label in every if len({side.get(label) for side in hashes}) == 1)
    sets = [
        TraceSet(name, list(labels), [group for group in side if group.values[name] in labels])
        for name, side in zip(names, groups, strict=True)
    ]
    odd = [label for label in every if label not in labels]
    left_out = f" Left out, since not all have them or their content differs: {listing(odd)}." * bool(odd)
    return sets, [f"Means and differences are over the traces that all have in common: {len(labels)}.{left_out}"]


def matched(first: Sequence[Group], second: Sequence[Group]) -> list[tuple[Group, Group]]:
    """Values match by size, whatever the spelling. Clients match by name, unless each side has only one."""
    alone = all(len({group.client for group in groups}) == 1 for groups in (first, second))

    def key(group: Group) -> object:
        values = frozenset((name, units.quantity(value) or value) for name, value in group.values.items())
        return values, None if alone else group.client

    others = {key(group): group for group in second}
    return [(group, others[key(group)]) for group in first if key(group) in others]


def compare(first: Sequence[Group], second: Sequence[Group]) -> list[Line]:
    return adjusted([line for a, b in matched(first, second) for line in lines_of(name_of(a, first), a, b)])


def lines_of(case: str, first: Group, second: Group, use: Use = Use.COMPARISON) -> list[Line]:
    """A line for each metric of this use that both sides have, and that is fair to compare."""
    if use is Use.COMPARISON and not first.is_viewer and not second.is_viewer:
        use = Use.COMMAND
    some_never_played = first.blank or second.blank
    lines = []
    for name in names_for(use):
        row = metric(name)
        # A run that never started would better the mean by dropping out of it.
        if row.only_if_played and some_never_played:
            continue
        found = difference(first, second, name)
        if found is None:
            continue
        if not row.testable:
            found = replace(found, ci95=None, p=None)
        lines.append(Line(case, name, first.shown(name), second.shown(name), found))
    return lines


def lacks_mos(first: Group, second: Group) -> bool:
    """Whether a viewer's case has valid runs on both sides, but a `mos` on one at most."""
    if not first.rows or not second.rows:
        return False
    if first.samples("mos") and second.samples("mos"):
        return False
    return first.is_viewer or second.is_viewer


def adjusted(lines: Sequence[Line]) -> list[Line]:
    values = iter(holm([line.difference.p for line in lines if line.difference.p is not None]))
    return [line if line.difference.p is None else replace(line, p=next(values)) for line in lines]


def findings_of(lines: Sequence[Line], first: Sequence[Group], second: Sequence[Group]) -> list[str]:
    pairs = matched(first, second)
    findings = outcomes.comparison_findings([(name_of(a, first), a, b) for a, b in pairs])
    if unscored := [name_of(a, first) for a, b in pairs if lacks_mos(a, b)]:
        findings.append(f"`mos` could not be compared, since one side or both have none: {listing(unscored)}.")
    if not lines:
        return findings or ["The two have no condition in common with valid runs in both, so nothing can be compared."]
    by_verdict: defaultdict[str, list[Line]] = defaultdict(list)
    for line in lines:
        by_verdict[line.verdict].append(line)
    clear, untested = by_verdict["beyond noise"], len(by_verdict["needs repeats"])
    if tested := len(lines) - untested:
        findings.append(
            f"{len(clear) or 'None'} of the {tested} differences {'is' if len(clear) < 2 else 'are'} beyond noise."
        )
    clear.sort(key=lambda line: (line.measure != "mos", line.measure, -abs(line.difference.mean)))
    findings += [
        f"{line.metric.title}, {line.case}: {line.first} → {line.second} ({line.change})." for line in clear[:_LISTED]
    ]
    if untested and isinstance(first[0], Contender):
        findings.append(f"{untested} differences rest on a single trace, and cannot be told from noise.")
    elif untested:
        findings.append(f"{untested} differences rest on single runs, and cannot be told from noise. Set `repeat`.")
    if blank := [name_of(a, first) for a, b in pairs if a.blank or b.blank]:
        findings.append(f"Startup delay and frozen time are not compared where a run never played: {listing(blank)}.")
    if alone := len(first) + len(second) - 2 * len(pairs):
        findings.append(f"{alone} cases are in only one of the two, and are left out.")
    return findings
