"""The scale of a table's votes, and the numbers in it that stand for no vote."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from testbed.errors import InputError
from testbed.quality.scales import FIVE, HUNDRED, Scale

# What statistics programs write for a missing value.
_GAP_CODES = frozenset((-9999, -999, -99, -9, -1, 99, 999, 9999))
_COMPARISON = Scale(-3, 3)
_GRADED = Scale(-11, 11)
# If this share of the votes is within the range, the others may be typing errors.
_MAJORITIES = ((FIVE, 0.9), (_COMPARISON, 0.9), (_GRADED, 0.7), (Scale(-100, 100), 0.0))
_FIX = "give the scale, as in --scale 1-5 or --scale 0-100"


@dataclass(frozen=True, slots=True)
class FoundScale:
    """Unless `is_known`, no figure depends on the scale, and `scale` is only a range that holds the votes."""

    scale: Scale
    is_known: bool
    gap_codes: frozenset[float]


def find_scale(
    counts: Counter[float], given: Scale | None, needed_for: str, where: Callable[[float], str]
) -> FoundScale:
    """Returns the scale of the votes in `counts`, or refuses them.

    `needed_for` names the figures that depend on the scale, if any do. `where` gives the first line with a vote.
    """
    codes = _gap_codes(counts, given)
    votes = Counter({vote: count for vote, count in counts.items() if vote not in codes})
    if given:
        for vote in votes:
            if vote not in given:
                fix = "correct or empty the cell, or give another --scale"
                raise InputError(f"the vote {vote:g} is off the scale {given}", fix, where(vote))
        return FoundScale(given, True, codes)
    _check_outliers(votes, where)
    low = min(votes)
    high = max(votes)
    if 0 <= low < 1 and high <= 1:
        cause = f"votes from {low:g} to {high:g} could be on 0–1, or at the bottom of a longer scale"
        raise InputError(cause, "give the scale, as in --scale 0-1", where(high))
    if low == 0 and _zero_may_be_a_gap(votes):
        top = 100 if high > 11 else max(5, high)
        fix = f"give the scale: --scale 0-{top:g} counts it, and --scale 1-{top:g} leaves it out"
        raise InputError("0 could be a vote, or stand for no vote", fix, where(0))
    if scale := _settled(low, high):
        return FoundScale(scale, True, codes)
    for code in codes:
        if abs(code) <= 100:
            raise InputError(f"{code:g} could be a vote, or stand for no vote", _FIX, where(code))
    if needed_for:
        cause = f"votes from {low:g} to {high:g} fit several scales, and {needed_for} depends on which"
        raise InputError(cause, _FIX, where(high))
    return FoundScale(FIVE if low in FIVE and high in FIVE else Scale(low, high), False, codes)


def _gap_codes(counts: Counter[float], given: Scale | None) -> frozenset[float]:
    """Returns the usual codes for a missing vote that lie off the scale, or apart from all other votes."""
    if given:
        codes = {vote for vote in counts if (vote == 0 or vote in _GAP_CODES) and vote not in given}
    else:
        others = counts.keys() - _GAP_CODES
        codes = {vote for vote in counts.keys() & _GAP_CODES if abs(vote) > 100}
        if all(vote >= 0 for vote in others):
            codes |= counts.keys() & {-1, -9, -99}
        if all(vote in _GRADED for vote in others):
            codes |= counts.keys() & {-99, 99}
    return frozenset() if codes == counts.keys() else frozenset(codes)


def _check_outliers(votes: Counter[float], where: Callable[[float], str]) -> None:
    for scale, share in _MAJORITIES:
        outliers = [vote for vote in votes if vote not in scale]
        inside = votes.total() - sum(votes[vote] for vote in outliers)
        if inside < share * votes.total() or (scale == _COMPARISON and min(votes) >= 0):
            continue
        if outliers and outliers != [0]:
            fix = f"correct or empty the cell, leave out its column with --column ignore=NAME, or {_FIX}"
            raise InputError(f"the vote {outliers[0]:g} is off the scale of the others", fix, where(outliers[0]))


def _zero_may_be_a_gap(votes: Counter[float]) -> bool:
    """Returns whether the other votes fit a scale that starts at 1, or zeros far outnumber the low votes."""
    high = max(votes)
    if high < 10 and not any(0 < vote < 1 for vote in votes):
        return True
    low_votes = sum(count for vote, count in votes.items() if 0 < vote <= high / 5)
    return votes[0] > max(1, 0.1 * votes.total(), 2 * low_votes)


def _settled(low: float, high: float) -> Scale | None:
    """Returns the scale, if only one in common use is plausible. Votes from 1 to 9 could be on 1–10 or 0–10 too."""
    if low >= 1 and 4 < high <= 5:
        return FIVE
    if low >= 0 and 60 < high <= 100:
        return HUNDRED
    if 0 <= low < 1 and 9 < high <= 10:
        return Scale(0, 10)
    if (low, high) in ((-3, 3), (1, 11), (-100, 100)):
        return Scale(low, high)
    return None
