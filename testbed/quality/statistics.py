"""Intervals and tests over repeats."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean, variance

from scipy import special


@dataclass(frozen=True, slots=True)
class Estimate:
    """A mean with the half-width of its 95 % Student interval, which one value alone does not have."""

    mean: float
    ci95: float | None
    n: int


@dataclass(frozen=True, slots=True)
class Difference:
    """The second sample's mean less the first's, with the two-sided p of there being none."""

    mean: float
    ci95: float | None
    p: float | None
    paired: bool


def estimate(values: Sequence[float]) -> Estimate:
    n = len(values)
    if n < 2:
        return Estimate(values[0], None, n)
    return Estimate(fmean(values), _half_width(math.sqrt(variance(values) / n), n - 1), n)


def paired_difference(first: Sequence[float], second: Sequence[float]) -> Difference:
    """Student's paired test."""
    steps = [b - a for a, b in zip(first, second, strict=True)]
    if len(steps) < 2:
        return Difference(steps[0], None, None, True)
    return _test(fmean(steps), math.sqrt(variance(steps) / len(steps)), len(steps) - 1, True)


def unpaired_difference(first: Sequence[float], second: Sequence[float]) -> Difference:
    """Welch's test."""
    mean = fmean(second) - fmean(first)
    if min(len(first), len(second)) < 2:
        return Difference(mean, None, None, False)
    a, b = variance(first) / len(first), variance(second) / len(second)
    freedom = (a + b) ** 2 / (a**2 / (len(first) - 1) + b**2 / (len(second) - 1)) if a + b > 1e-100 else 1.0
    return _test(mean, math.sqrt(a + b), freedom, False)


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjustment, which holds the chance of any false finding among these tests to the level."""
    adjusted = [1.0] * len(p_values)
    highest = 0.0
    for rank, index in enumerate(sorted(range(len(p_values)), key=p_values.__getitem__)):
        highest = max(highest, min(1.0, p_values[index] * (len(p_values) - rank)))
        adjusted[index] = highest
    return adjusted


def binomial_p(hits: int, trials: int, chance: float) -> float:
    """Two-sided p of this count: twice the smaller tail."""
    at_most = float(special.bdtr(hits, trials, chance))
    at_least = float(special.bdtrc(hits - 1, trials, chance)) if hits else 1.0
    return min(1.0, 2 * min(at_most, at_least))


def jain_index(shares: Sequence[float]) -> float | None:
    """Jain's fairness index: 1 when all get the same, 1/n when one gets everything."""
    squares = sum(share * share for share in shares)
    return sum(shares) ** 2 / (len(shares) * squares) if squares else None


def _half_width(error: float, freedom: float) -> float:
    return float(special.stdtrit(freedom, 0.975)) * error


def _test(mean: float, error: float, freedom: float, paired: bool) -> Difference:
    if error < 1e-12:
        return Difference(mean, 0.0, 1.0 if abs(mean) < 1e-12 else 0.0, paired)
    p = 2 * float(special.stdtr(freedom, -abs(mean) / error))
    return Difference(mean, _half_width(error, freedom), p, paired)
