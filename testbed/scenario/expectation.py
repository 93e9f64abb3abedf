"""Conditions over summary columns, such as `mos >= 4 when rate >= 800kbit`. They are parsed, never evaluated."""

import operator
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from testbed.inputs import units

_OPERATORS: dict[str, Callable[[float, float], bool]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    "=": operator.eq,
}
_COMPARISON = re.compile(r"\s*(?:mean\(\s*([\w-]+)\s*\)|([\w-]+))\s*(>=|<=|==|!=|>|<|=)\s*([^\s<>=!].*?)\s*")
_MEND = "write a column, an operator and a number, such as mos >= 4"


@dataclass(frozen=True, slots=True)
class Comparison:
    column: str
    operator: str
    limit: float
    of_mean: bool

    def holds(self, value: float | None) -> bool:
        """What was not measured meets no condition."""
        return value is not None and _OPERATORS[self.operator](value, self.limit)

    def margin(self, value: float) -> float:
        """Lower the nearer a value is to missing, or the further it misses."""
        over = value - self.limit
        return {">": over, "<": -over, "=": -abs(over), "!": abs(over)}[self.operator[0]]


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
        return self.operator in ("=", "==", "!=") and (written == self.value) != (self.operator == "!=")


@dataclass(frozen=True, slots=True)
class Expectation:
    text: str
    comparisons: tuple[Comparison, ...]
    selectors: tuple[Selector, ...]

    def applies(self, values: Mapping[str, str]) -> bool:
        return all(s.name in values and s.picks(values[s.name]) for s in self.selectors)


def parse_expectation(text: object) -> Expectation:
    """Raises ValueError(cause, mend)."""
    if not isinstance(text, str):
        raise ValueError("a condition is one line of text", _MEND)
    condition, *when = re.split(r"\s+when\s+", text, maxsplit=1)
    comparisons = []
    for mean_of, column, sign, limit in _parts(condition):
        try:
            comparisons.append(Comparison(mean_of or column, sign, units.number(limit), bool(mean_of)))
        except ValueError:
            mend = "write a plain number, in the column's own unit; join conditions with `and`"
            raise ValueError(f"'{limit}' is not a number", mend) from None
    if len({comparison.of_mean for comparison in comparisons}) > 1:
        raise ValueError("this mixes means with single runs", "write them as two conditions")
    selectors = [Selector(name, sign, value) for part in when for _, name, sign, value in _parts(part)]
    return Expectation(text.strip(), tuple(comparisons), tuple(selectors))


def _parts(text: str) -> list[tuple[str, ...]]:
    parts = []
    for part in re.split(r"\s+and\s+", text):
        match = _COMPARISON.fullmatch(part)
        if not match:
            raise ValueError(f"'{part}' is not a condition", _MEND)
        parts.append(match.groups(""))
    return parts
