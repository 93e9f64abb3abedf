"""Conditions over summary columns, such as `mos >= 4 when rate >= 800kbit`. They are parsed, never evaluated."""

import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

from testbed.errors import nearest
from testbed.inputs import units
from testbed.scenario.metrics import OUTCOMES

_OPERATORS: dict[str, Callable[[float, float], bool]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    "=": operator.eq,
}
_COMPARISON = re.compile(r"\s*(?:(\w+)\s*\(\s*([\w-]+)\s*\)|([\w-]+))\s*(>=|<=|==|!=|>|<|=)\s*([^\s<>=!].*?)\s*")
_PERCENTILE = re.compile(r"p([1-9][0-9]?)")
_AGGREGATES = ("mean", "min", "max", "median")
_EQUALITIES = ("=", "==", "!=")
_MEND = "write a column, an operator and a number, such as mos >= 4"
_OUTCOME_HINT = "write outcome == played, which every run must meet"


@dataclass(frozen=True, slots=True)
class Comparison:
    """Of a column with a number. `aggregate` is one such as `mean` or `p5`, or empty if each run is judged."""

    column: str
    operator: str
    limit: float
    aggregate: str = ""

    @property
    def subject(self) -> str:
        """What is compared, as it is written."""
        return f"{self.aggregate}({self.column})" if self.aggregate else self.column

    @property
    def percent(self) -> int | None:
        """Of a percentile or the median."""
        if self.aggregate == "median":
            return 50
        match = _PERCENTILE.fullmatch(self.aggregate)
        return int(match[1]) if match else None

    def value_of(self, samples: Sequence[float]) -> float:
        """The aggregate of these, or their mean if there is none. It is rounded, so that a tie stays one."""
        if (percent := self.percent) is not None:
            value = percentile(samples, percent)
        elif self.aggregate == "min":
            value = min(samples)
        elif self.aggregate == "max":
            value = max(samples)
        else:
            value = fmean(samples)
        return round(value, 9)

    def holds(self, value: float | None) -> bool:
        """What was not measured meets no condition."""
        return value is not None and _OPERATORS[self.operator](value, self.limit)

    def margin(self, value: float) -> float:
        """Lower the nearer a value is to missing, or the further it misses."""
        over = value - self.limit
        return {">": over, "<": -over, "=": -abs(over), "!": abs(over)}[self.operator[0]]


@dataclass(frozen=True, slots=True)
class OutcomeTest:
    """`outcome == name`, or `outcome != name`. Every run must meet it."""

    name: str
    is_equal: bool

    @property
    def text(self) -> str:
        return f"outcome {'==' if self.is_equal else '!='} {self.name}"

    def holds(self, outcome: str | None) -> bool:
        """A run without an outcome meets neither form."""
        return outcome is not None and (outcome == self.name) == self.is_equal


@dataclass(frozen=True, slots=True)
class Selector:
    """Picks runs by a swept value or by `client`. Quantities are compared by size, whatever their spelling."""

    name: str
    operator: str
    value: str

    def picks(self, written: str) -> bool:
        ours, theirs = units.quantity(written), units.quantity(self.value)
        if ours and theirs and (ours[1] == theirs[1] or not (ours[0] and theirs[0])):
            return _OPERATORS[self.operator](ours[0], theirs[0])
        return self.operator in _EQUALITIES and (written == self.value) != (self.operator == "!=")


@dataclass(frozen=True, slots=True)
class Expectation:
    text: str
    comparisons: tuple[Comparison, ...]
    selectors: tuple[Selector, ...]
    outcome_tests: tuple[OutcomeTest, ...]

    def applies(self, values: Mapping[str, str]) -> bool:
        return all(s.name in values and s.picks(values[s.name]) for s in self.selectors)


def percentile(samples: Sequence[float], percent: int) -> float:
    """Interpolated linearly between the two nearest samples, as by NumPy's default and a spreadsheet's PERCENTILE."""
    ordered = sorted(samples)
    below, hundredths = divmod((len(ordered) - 1) * percent, 100)
    if not hundredths:
        return ordered[below]
    return ordered[below] + (ordered[below + 1] - ordered[below]) * hundredths / 100


def parse_expectation(text: object) -> Expectation:
    """Raises ValueError(cause, mend)."""
    if not isinstance(text, str):
        raise ValueError("a condition is one line of text", _MEND)
    condition, *when = re.split(r"\s+when\s+", text, maxsplit=1)
    comparisons = []
    outcome_tests = []
    for part in _parts(condition):
        if part.name == "outcome":
            outcome_tests.append(_outcome_test(part))
        else:
            comparisons.append(_comparison(part))
    if len({bool(comparison.aggregate) for comparison in comparisons}) > 1:
        raise ValueError("this mixes means or other aggregates with single runs", "write them as two conditions")
    selectors = [_selector(part) for clause in when for part in _parts(clause)]
    return Expectation(text.strip(), tuple(comparisons), tuple(selectors), tuple(outcome_tests))


class _Part(NamedTuple):
    aggregate: str
    name: str
    operator: str
    value: str


def _parts(text: str) -> list[_Part]:
    parts = []
    for part in re.split(r"\s+and\s+", text):
        match = _COMPARISON.fullmatch(part)
        if not match:
            raise ValueError(f"'{part}' is not a condition", _MEND)
        aggregate, aggregated, plain, sign, value = match.groups("")
        parts.append(_Part(aggregate, aggregated or plain, sign, value))
    return parts


def _comparison(part: _Part) -> Comparison:
    if part.aggregate and part.aggregate not in _AGGREGATES and not _PERCENTILE.fullmatch(part.aggregate):
        hint = f"use {', '.join(_AGGREGATES)}, or a percentile from p1 to p99"
        raise ValueError(f"there is no aggregate '{part.aggregate}'", hint)
    try:
        return Comparison(part.name, part.operator, units.number(part.value), part.aggregate)
    except ValueError:
        hint = "write a plain number, in the column's own unit; join conditions with `and`"
        if part.value in OUTCOMES:
            hint = f"for how a session came out, write outcome == {part.value}"
        raise ValueError(f"'{part.value}' is not a number", hint) from None


def _outcome_test(part: _Part) -> OutcomeTest:
    if part.aggregate:
        raise ValueError(f"`outcome` is a word, so there is no {part.aggregate}(outcome)", _OUTCOME_HINT)
    if part.operator not in _EQUALITIES:
        raise ValueError(f"outcomes have no order, so `{part.operator}` cannot compare them", "use == or !=")
    name = part.value.strip("\"'")
    if name not in OUTCOMES:
        raise ValueError(f"there is no outcome '{name}'", nearest(name, OUTCOMES))
    return OutcomeTest(name, part.operator != "!=")


def _selector(part: _Part) -> Selector:
    if part.aggregate:
        hint = "after `when`, write a swept name or `client`"
        raise ValueError(f"{part.aggregate}({part.name}) cannot pick runs", hint)
    return Selector(part.name, part.operator, part.value)
