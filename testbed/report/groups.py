"""The summary's rows, gathered over repeats."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import ClassVar, TypeVar

from testbed.assessment.experience import BUFFER
from testbed.assessment.scored_results import COST
from testbed.inputs import units
from testbed.quality import statistics
from testbed.quality.qoe import CAUSES
from testbed.quality.statistics import Difference, Estimate
from testbed.results.store import Row
from testbed.scenario.models import MODELS

LEVEL = 0.05
_LISTED = 5
# Each measure's title with its unit, and the decimals that it is shown with.
MEASURES = {
    "mos": ("MOS", 2),
    "mos_ideal": ("Ideal MOS", 2),
    "latency_ms": ("Latency (ms)", 0),
    "frozen_s": ("Frozen (s)", 1),
    "freezes": ("Freezes", 1),
    "first_damage_s": ("First damage (s)", 1),
    "recovery_s": ("Score recovers (s)", 1),
    "startup_s": ("Start-up (s)", 2),
    "packets_lost": ("Packets lost", 0),
    "shown_kbps": ("Video shown (kbit/s)", 0),
    "switches": ("Switches", 1),
    "dropped_frames": ("Dropped frames", 0),
    "feedback_delay_s": ("Server told after (s)", 2),
    "throughput_kbps": ("Throughput (kbit/s)", 0),
    "link_used_pct": ("Link used (%)", 0),
    "rate_back_s": ("Rate back after (s)", 0),
    "fairness": ("Fairness", 2),
}
COSTS = {COST + cause: (f"Lost to {cause}", 2) for cause in (*CAUSES, BUFFER)}
# These follow the first of a scenario's `models`.
OF_FIRST_MODEL = {
    "mos_mean": ("Mean MOS", 2),
    "mos_session": ("MOS of the whole", 2),
    "window_mos_mean": ("Mean MOS, impaired window", 2),
    "mos_min": ("Lowest MOS", 2),
}
MODEL_MEANS = {f"{name}_mean": (row.title, row.decimals) for name, row in MODELS.items()}
MEASURES |= COSTS | OF_FIRST_MODEL | MODEL_MEANS
# Only the findings tell of the others.
_DECIMALS = defaultdict(lambda: 1, {name: decimals for name, (_, decimals) in MEASURES.items()})
_DECIMALS |= {"latency_p95_ms": 0, "rate_low_s": 0, "off_speed_pct": 0}


def title_of(measure: str, first_model: str) -> str:
    """With the model, if it is a MOS."""
    model = first_model if measure in OF_FIRST_MODEL else "qoe" * (measure in ("mos", "mos_ideal"))
    return MEASURES[measure][0] + f" ({model})" * bool(model)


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
    def blank(self) -> int:
        """How many runs of a player showed no picture."""
        return len(self.samples("mos_mean")) - len(self.samples("startup_s"))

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

    def shown(self, measure: str, unit: str = "") -> str:
        """The mean, its interval, and how many runs it rests on if that is not all."""
        estimate = self.estimate(measure)
        if estimate is None:
            return ""
        part = f" ({estimate.n} of {self.size})" if estimate.n < self.size else ""
        return with_interval(estimate.mean, estimate.ci95, _DECIMALS[measure]) + f" {unit}" * bool(unit) + part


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


def span_of(some: Sequence[Group], groups: Sequence[Group], measure: str, unit: str) -> str:
    """From the least to the most among `some`."""
    least, most = (pick(some, key=lambda group: group.mean(measure)) for pick in (min, max))
    if len(groups) == 1 or (least.shown(measure) == most.shown(measure) and len(some) == len(groups)):
        return least.shown(measure, unit)
    return " to ".join(
        dict.fromkeys(f"{group.shown(measure, unit)} ({name_of(group, groups)})" for group in (least, most))
    )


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
