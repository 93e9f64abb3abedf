"""Two results side by side, and which of their differences are beyond noise."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from testbed.inputs import units
from testbed.quality.statistics import Difference, holm
from testbed.report.groups import LEVEL, MEASURES, Group, difference, listing, name_of, title_of, with_interval
from testbed.report.likeness import Likeness
from testbed.report.trace_set import Contender, TraceSet
from testbed.results.manifest import Manifest

_COMPARED = ("mos", "mos_ideal", "frozen_s", "startup_s", "shown_kbps", "latency_ms")
_IF_PLAYED = ("frozen_s", "startup_s", "latency_ms")
_LISTED = 8


@dataclass(frozen=True, slots=True)
class Line:
    """`p` is adjusted for the number of lines."""

    case: str
    measure: str
    title: str
    first: str
    second: str
    difference: Difference
    p: float | None = None

    @property
    def change(self) -> str:
        return with_interval(self.difference.mean, self.difference.ci95, MEASURES[self.measure][1] + 1, "+")

    @property
    def visible(self) -> bool:
        """Whether it is as large as the last decimal with which the measure is shown."""
        return abs(self.difference.mean) * 10.0 ** MEASURES[self.measure][1] >= 1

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


def compare(first: Sequence[Group], second: Sequence[Group], alike: Likeness) -> list[Line]:
    return adjusted([line for a, b in matched(first, second) for line in lines_of(name_of(a, first), a, b, alike)])


def lines_of(case: str, first: Group, second: Group, alike: Likeness) -> list[Line]:
    return [
        Line(case, measure, title_of(measure, alike.model), first.shown(measure), second.shown(measure), found)
        for measure in _comparable(first, second, alike)
        if (found := difference(first, second, measure))
    ]


def adjusted(lines: Sequence[Line]) -> list[Line]:
    values = iter(holm([line.difference.p for line in lines if line.difference.p is not None]))
    return [line if line.difference.p is None else replace(line, p=next(values)) for line in lines]


def _comparable(first: Group, second: Group, alike: Likeness) -> tuple[str, ...]:
    if not first.samples("mos") and not first.samples("mos_mean"):
        return ("throughput_kbps",)
    # A run that never started would better the mean by dropping out of it.
    measures = [name for name in _COMPARED if name not in _IF_PLAYED or not (first.blank or second.blank)]
    if alike.model and alike.same_pooling:
        return (*measures, "mos_mean", "window_mos_mean")
    prompt = not first.having("overdue_s") and not second.having("overdue_s")
    return (*measures, *["mos_mean"] * bool(alike.model and prompt))


def findings_of(lines: Sequence[Line], first: Sequence[Group], second: Sequence[Group]) -> list[str]:
    pairs = matched(first, second)
    if not lines:
        return ["The two have no condition in common with valid runs in both, so nothing can be compared."]
    by_verdict: defaultdict[str, list[Line]] = defaultdict(list)
    for line in lines:
        by_verdict[line.verdict].append(line)
    clear, untested = by_verdict["beyond noise"], len(by_verdict["needs repeats"])
    findings = []
    if tested := len(lines) - untested:
        findings.append(
            f"{len(clear) or 'None'} of the {tested} differences {'is' if len(clear) < 2 else 'are'} beyond noise."
        )
    clear.sort(key=lambda line: (line.measure not in _COMPARED[:1], line.measure, -abs(line.difference.mean)))
    findings += [
        f"{line.title}, {line.case}: {line.first} → {line.second} ({line.change})." for line in clear[:_LISTED]
    ]
    if untested and isinstance(first[0], Contender):
        findings.append(f"{untested} differences rest on a single trace, and cannot be told from noise.")
    elif untested:
        findings.append(f"{untested} differences rest on single runs, and cannot be told from noise. Set `repeat`.")
    if blank := [name_of(a, first) for a, b in pairs if a.blank or b.blank]:
        findings.append(f"Start-up and frozen time are not compared where a run never played: {listing(blank)}.")
    if alone := len(first) + len(second) - 2 * len(pairs):
        findings.append(f"{alone} cases are in only one of the two, and are left out.")
    return findings
