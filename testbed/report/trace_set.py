"""The numbers of a set of traces. The trace is the unit: its repeats are averaged before anything else."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise
from statistics import fmean
from typing import ClassVar

from testbed.quality.statistics import Difference, Estimate, holm, paired_difference
from testbed.report.groups import LEVEL, Group, along, measured, name_of, with_interval
from testbed.results.manifest import Manifest
from testbed.results.store import Row
from testbed.scenario.expectation import percentile
from testbed.scenario.metrics import Use, metric, names_for

# Of more values of one name, only neighbours are compared.
_ALL_PAIRS_UP_TO = 8
ENOUGH_STALLED = 30


def is_too_skewed(measure: str, values: Sequence[float]) -> bool:
    """Whether this is frozen time that few traces have, for which Student's interval would be far too narrow."""
    stalled = sum(value != 0 for value in values)
    return measure == "frozen_s" and stalled < min(ENOUGH_STALLED, len(values) / 2)


@dataclass(frozen=True)
class Contender(Group):
    """One client under one combination of the other swept values. `traces` are those on which it has a valid run."""

    traces: dict[str, Group]
    least_shared: ClassVar[float] = 0.0

    @property
    def size(self) -> int:
        return len(self.traces)

    def only(self, keeps: Callable[[Row], bool]) -> "Contender":
        kept = {trace: group.only(keeps) for trace, group in self.traces.items()}
        traces = {trace: group for trace, group in kept.items() if group.rows}
        return replace(self, rows=[row for row in self.rows if keeps(row)], traces=traces)

    def samples(self, measure: str) -> dict[Hashable, float]:
        """By trace, the mean of the repeats that have such a value."""
        found = ((trace, group.samples(measure)) for trace, group in self.traces.items())
        return {trace: fmean(repeats.values()) for trace, repeats in found if repeats}

    def estimate(self, measure: str) -> Estimate | None:
        estimate = super().estimate(measure)
        if estimate and is_too_skewed(measure, list(self.samples(measure).values())):
            return replace(estimate, ci95=None)
        return estimate

    def percentile(self, measure: str, percent: int) -> str:
        values = list(self.samples(measure).values())
        return metric(measure).format(percentile(values, percent)) if values else ""

    @cached_property
    def stalled(self) -> float:
        """The share of traces with a stall, each by the share of its repeats. Never to play counts as one."""
        return fmean(fmean(row.measures.get("freezes") != 0 for row in group.rows) for group in self.traces.values())

    @property
    def stalled_shown(self) -> str:
        return f"{100 * self.stalled:.{1 if len(self.rows) > 100 else 0}f} %"


@dataclass(frozen=True, slots=True)
class Gap:
    """In one measure. `steps` has the difference on each trace that both have, and `p` is adjusted."""

    measure: str
    steps: list[float]
    difference: Difference
    p: float | None

    @property
    def shown(self) -> str:
        ci95 = None if is_too_skewed(self.measure, self.steps) else self.difference.ci95
        return with_interval(self.difference.mean, ci95, metric(self.measure).decimals + 1, "+")

    @property
    def is_clear(self) -> bool:
        return self.p is not None and self.p < LEVEL

    @property
    def verdict(self) -> str:
        return "needs more traces" if self.p is None else "beyond noise" if self.is_clear else "within noise"

    @property
    def tally(self) -> tuple[int, int, int]:
        """The traces with more, with the same to the last decimal that is shown, and with less."""
        steps = [round(step, metric(self.measure).decimals) for step in self.steps]
        return sum(step > 0 for step in steps), steps.count(0), sum(step < 0 for step in steps)


@dataclass(frozen=True, slots=True)
class Pair:
    """Each gap is `ahead` less `behind`. The first of them decides which is ahead."""

    ahead: Contender
    behind: Contender
    gaps: list[Gap]


class TraceSet:
    """`name` is the swept name, and `labels` are its values."""

    def __init__(self, name: str, labels: Sequence[str], groups: Sequence[Group]) -> None:
        self.name, self.labels = name, labels
        self.contenders = _contenders(name, groups)
        scored = measured(self.contenders, names_for(Use.DISTRIBUTION))
        self.measures = scored or measured(self.contenders, names_for(Use.COMMAND))

    def name_of(self, contender: Group) -> str:
        return name_of(contender, self.contenders)

    @cached_property
    def rivals(self) -> list[Contender]:
        """Those that have the first measure."""
        return [one for one in self.contenders if self.measures and one.samples(self.measures[0])]

    @cached_property
    def pairs(self) -> list[Pair]:
        """Of those that differ in one thing alone. Holm's adjustment is over all their gaps."""
        found = [self._oriented(*two) for two in self._neighbours()]
        tests = {
            (number, measure): (steps, paired_difference([0.0] * len(steps), steps))
            for number, (ahead, behind) in enumerate(found)
            for measure in self.measures
            if (steps := _steps(ahead, behind, measure))
        }
        raw = {key: difference.p for key, (_, difference) in tests.items() if difference.p is not None}
        adjusted = dict(zip(raw, holm(list(raw.values())), strict=True))
        gaps: defaultdict[int, list[Gap]] = defaultdict(list)
        for (number, measure), test in tests.items():
            gaps[number].append(Gap(measure, *test, adjusted.get((number, measure))))
        return [Pair(*found[number], own) for number, own in gaps.items()]

    @cached_property
    def scores(self) -> dict[str, list[float | None]]:
        """By trace, the first measure of each rival. The trace with the worst mean comes first."""
        samples = [rival.samples(self.measures[0]) for rival in self.rivals]
        found = {label: [one.get(label) for one in samples] for label in self.labels}
        means = {label: fmean(known) for label, scores in found.items() if (known := _known(scores))}
        highest_first = bool(means) and metric(self.measures[0]).better == "lower"
        return {label: found[label] for label in sorted(means, key=means.__getitem__, reverse=highest_first)}

    def widest(self) -> str | None:
        """The trace on which the best and the worst rival are furthest apart, if they ever are."""
        ranges = {label: max(_known(scores)) - min(_known(scores)) for label, scores in self.scores.items()}
        return max(ranges, key=ranges.__getitem__) if any(ranges.values()) else None

    def on(self, label: str) -> list[Group]:
        return [rival.traces[label] for rival in self.rivals if label in rival.traces]

    def _neighbours(self) -> Iterator[tuple[Contender, Contender]]:
        conditions: defaultdict[str, list[Contender]] = defaultdict(list)
        for rival in self.rivals:
            conditions[rival.condition].append(rival)
        for line in (*along(self.rivals), *conditions.values()):
            yield from combinations(line, 2) if len(line) <= _ALL_PAIRS_UP_TO else pairwise(line)

    def _oriented(self, first: Contender, second: Contender) -> tuple[Contender, Contender]:
        lead = sum(_steps(first, second, self.measures[0]))
        return (second, first) if metric(self.measures[0]).is_worse(lead) else (first, second)


def trace_set_of(manifest: Manifest, groups: Sequence[Group]) -> TraceSet | None:
    """One trace alone has no distribution, and its repeats tell more."""
    name = manifest.trace_set
    return TraceSet(name, manifest.swept[name], groups) if name and len(manifest.swept[name]) > 1 else None


def _contenders(name: str, groups: Sequence[Group]) -> list[Contender]:
    members: defaultdict[tuple[tuple[tuple[str, str], ...], str], list[Group]] = defaultdict(list)
    for group in groups:
        members[tuple(item for item in group.values.items() if item[0] != name), group.client].append(group)
    return [
        Contender(
            dict(values),
            client,
            [row for group in found for row in group.rows],
            sum(group.runs for group in found),
            {group.values[name]: group for group in found if group.rows},
        )
        for (values, client), found in members.items()
    ]


def _steps(ahead: Contender, behind: Contender, measure: str) -> list[float]:
    others = behind.samples(measure)
    return [value - others[trace] for trace, value in ahead.samples(measure).items() if trace in others]


def _known(scores: Sequence[float | None]) -> list[float]:
    return [score for score in scores if score is not None]
