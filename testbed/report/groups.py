"""The summary's rows, gathered over repeats."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import ClassVar, TypeVar

from testbed.inputs import units
from testbed.quality import statistics
from testbed.quality.statistics import Difference, Estimate
from testbed.results.outcomes import PLAYED, Outcome
from testbed.results.store import Row
from testbed.scenario.metrics import metric

LEVEL = 0.05
_LISTED = 5


@dataclass(frozen=True)
class Group:
    """One client under one condition. `rows` are its valid repeats: no other run enters an average."""

    values: dict[str, str]
    client: str
    rows: list[Row]
    runs: int
    # Two groups are compared in pairs if they have this share of their samples in common.
    least_shared: ClassVar[float] = 0.8

    @property
    def size(self) -> int:
        """How many samples a measure can have."""
        return len(self.rows)

    @property
    def typical(self) -> Row:
        """The repeat with the median MOS."""
        return sorted(self.rows, key=lambda row: row.measures.get("mos") or 0)[(len(self.rows) - 1) // 2]

    @property
    def condition(self) -> str:
        return label_of(self.values)

    @property
    def is_viewer(self) -> bool:
        """Whether the client played or tried to. Runs that could not be rescored have no `mos`, and still count."""
        return bool(self.samples("mos") or self.samples("startup_s"))

    @property
    def blank(self) -> int:
        """How many runs of a viewer showed no frame."""
        if not self.is_viewer:
            return 0
        return self.size - len(self.samples("startup_s"))

    @property
    def failures(self) -> list[Outcome]:
        """The outcomes of its runs, other than `played`."""
        return [row.failure for row in self.rows if row.failure]

    @property
    def outcomes_shown(self) -> str:
        """For a table: `played`, or else each other outcome with its share of the runs. Empty if none is known."""
        if not any(row.outcome for row in self.rows):
            return ""
        counts = Counter(failure.name for failure in self.failures)
        if len(self.rows) == 1:
            return next(iter(counts), PLAYED)
        return ", ".join(f"{name} {count}/{len(self.rows)}" for name, count in counts.most_common()) or PLAYED

    def only(self, keeps: Callable[[Row], bool]) -> "Group":
        """The same case with some of its runs."""
        return replace(self, rows=[row for row in self.rows if keeps(row)])

    def samples(self, measure: str) -> dict[Hashable, float]:
        """By seed and repeat."""
        return {(r.seed, r.repeat): value for r in self.rows if (value := r.measures.get(measure)) is not None}

    def estimate(self, measure: str) -> Estimate | None:
        values = list(self.samples(measure).values())
        return statistics.estimate(values) if values else None

    def mean(self, measure: str) -> float:
        """0 if it was never measured."""
        return fmean(self.samples(measure).values() or [0.0])

    def having(self, measure: str, above: float = 0.0) -> int:
        return sum(value > above for value in self.samples(measure).values())

    def shown(self, measure: str, with_unit: bool = False) -> str:
        """The mean, its interval, and how many runs it rests on if that is not all."""
        estimate = self.estimate(measure)
        if estimate is None:
            return ""
        row = metric(measure)
        text = with_interval(estimate.mean, estimate.ci95, row.decimals)
        if with_unit:
            text = row.with_unit(text)
        if estimate.n < self.size:
            text += f" ({estimate.n} of {self.size})"
        return text

    def quoted(self, measure: str) -> str:
        """As `shown`, with the unit, for a sentence."""
        return self.shown(measure, with_unit=True)


G = TypeVar("G", bound=Group)
T = TypeVar("T")


def groups_of(rows: Iterable[Row]) -> list[Group]:
    members: defaultdict[tuple[tuple[tuple[str, str], ...], str], list[Row]] = defaultdict(list)
    for row in rows:
        members[tuple(row.values.items()), row.client].append(row)
    return [Group(dict(v), client, [r for r in found if r.valid], len(found)) for (v, client), found in members.items()]


def label_of(values: dict[str, str]) -> str:
    return ", ".join(f"{name} {value}" for name, value in values.items())


def name_of(group: Group, among: Sequence[Group]) -> str:
    """As little as tells it from the others."""
    several = any(other.client != group.client for other in among)
    return ", ".join(filter(None, (group.condition, group.client * several))) or group.client


def span_of(some: Sequence[Group], groups: Sequence[Group], measure: str) -> str:
    """From the least to the most among `some`."""
    least, most = (pick(some, key=lambda group: group.mean(measure)) for pick in (min, max))
    if len(groups) == 1 or (least.shown(measure) == most.shown(measure) and len(some) == len(groups)):
        return least.quoted(measure)
    return " to ".join(dict.fromkeys(f"{group.quoted(measure)} ({name_of(group, groups)})" for group in (least, most)))


def listing(names: Sequence[str]) -> str:
    more = f"; and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return "; ".join(names[:_LISTED]) + more


def measured(groups: Sequence[Group], measures: Iterable[str]) -> list[str]:
    return [name for name in measures if any(group.samples(name) for group in groups)]


def along(groups: Sequence[G]) -> Iterator[list[G]]:
    """Each line of groups that differ in one swept value alone, in the order of its size if it has one."""
    for name in groups[0].values if groups else ():
        lines: defaultdict[tuple[str, ...], list[G]] = defaultdict(list)
        for group in groups:
            lines[group.client, *(value for other, value in group.values.items() if other != name)].append(group)
        for line in lines.values():
            numbers = as_numbers([group.values[name] for group in line])
            yield [line[n] for n in sorted(range(len(line)), key=numbers[0].__getitem__)] if numbers else line


def spread(groups: Sequence[T], most: int) -> list[T]:
    """Evenly from the first to the last."""
    steps = max(1, min(most, len(groups)) - 1)
    return [groups[round(n * (len(groups) - 1) / steps)] for n in range(min(most, len(groups)))]


def with_interval(mean: float, ci95: float | None, decimals: int, sign: str = "") -> str:
    return f"{mean:{sign}z.{decimals}f}" + ("" if ci95 is None else f" ± {ci95:.{decimals}f}")


def difference(first: Group, second: Group, measure: str) -> Difference | None:
    """Paired by seed where both have the same seeds, or all but a few; otherwise Welch's test."""
    a, b = first.samples(measure), second.samples(measure)
    if not a or not b:
        return None
    common = [key for key in a if key in b]
    if len(common) >= first.least_shared * max(len(a), len(b)):
        return statistics.paired_difference([a[k] for k in common], [b[k] for k in common]) if common else None
    return statistics.unpaired_difference(list(a.values()), list(b.values()))


def as_numbers(values: Sequence[str]) -> tuple[list[float], str] | None:
    """Swept values on one scale with its unit, if they are all quantities of one kind."""
    found = [quantity for value in values if (quantity := units.quantity(value))]
    kinds = {unit for number, unit in found if number}
    return (
        ([number for number, _ in found], max(kinds, default=""))
        if len(found) == len(values) and len(kinds) < 2
        else None
    )
