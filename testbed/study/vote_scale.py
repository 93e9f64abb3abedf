"""The scale of a table's votes, and the numbers in it that stand for no vote."""

from collections.abc import Callable

from testbed.errors import InputError
from testbed.quality.scales import FIVE, HUNDRED, Scale

# What statistics programs write for a missing value.
_GAP_CODES = frozenset((-9999, -999, -99, -9, -1, 99, 999, 9999))
# If this share of the votes is within the range, the others may be typing errors.
_MAJORITIES = ((FIVE, 0.9), (Scale(-11, 11), 0.5), (Scale(-100, 100), 0.0))
_SIGNED_MAJORITIES = ((Scale(-3, 3), 0.9), *_MAJORITIES)
_FIX = "give the scale, as in --scale 1-5 or --scale 0-100"


def find_scale(
    numbers: list[float], given: Scale | None, needed_for: str, where: Callable[[float], str]
) -> tuple[Scale, bool]:
    """Returns a range that holds the votes, and whether it is known to be their scale. A number outside is no vote.

    `needed_for` names the figures that depend on the scale, if any do. `where` gives the first line with a vote.
    """
    votes = [vote for vote in numbers if vote not in _GAP_CODES] or numbers
    if given:
        for vote in votes:
            if vote not in given and (vote != 0 or not any(votes)):
                fix = "correct or empty the cell, or give another --scale"
                raise InputError(f"the vote {vote:g} is off the scale {given}", fix, where(vote))
        return given, True
    low = min(votes)
    high = max(votes)
    if 0 <= low < 1 and high <= 1:
        cause = f"votes from {low:g} to {high:g} could be on 0–1, or at the bottom of a longer scale"
        raise InputError(cause, "give the scale, as in --scale 0-1", where(high))
    if low == 0 and (high < 10 or votes.count(0) > max(1, sum(0 < vote <= high / 5 for vote in votes))):
        top = 100 if high > 11 else max(5, high)
        fix = f"give the scale: --scale 0-{top:g} counts it, and --scale 1-{top:g} leaves it out"
        raise InputError("0 could be a vote, or stand for no vote", fix, where(0))
    for usual, share in _MAJORITIES if low >= 0 else _SIGNED_MAJORITIES:
        outliers = [vote for vote in votes if vote not in usual]
        if outliers and len(votes) - len(outliers) >= share * len(votes):
            fix = f"correct or empty the cell, leave out its column with --column ignore=NAME, or {_FIX}"
            raise InputError(f"the vote {outliers[0]:g} is off the scale of the others", fix, where(outliers[0]))
    if scale := _settled(low, high):
        return scale, True
    for code in numbers:
        if not low <= code <= high:
            raise InputError(f"{code:g} could be a vote, or stand for no vote", _FIX, where(code))
    if needed_for:
        cause = f"votes from {low:g} to {high:g} fit several scales, and {needed_for} depends on which"
        raise InputError(cause, _FIX, where(high))
    return FIVE if low in FIVE and high in FIVE else Scale(low, high), False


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
