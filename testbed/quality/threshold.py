"""Where a condition stops holding along a scale, judged from noisy repeats that need not be monotonic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from random import Random

_RESAMPLES = 1000

# Given a place on the scale and which repeats to count, whether the condition holds there.
Judge = Callable[[int, Sequence[int]], bool]


@dataclass(frozen=True, slots=True)
class Threshold:
    """Places count from the easy end. The condition holds at every place before `first_miss`.

    With 95 % confidence, the first miss is from `earliest` to `latest`. The number of places means "nowhere".
    """

    first_miss: int
    earliest: int
    latest: int
    holds_again: tuple[int, ...]


def find_threshold(places: int, repeats: int, holds: Judge) -> Threshold:
    """The interval is a bootstrap over whole repeats, since one seed runs through every place."""

    def first_miss(chosen: Sequence[int]) -> int:
        return next((place for place in range(places) if not holds(place, chosen)), places)

    every = range(repeats)
    miss, random = first_miss(every), Random(1)
    resampled = sorted(first_miss(random.choices(every, k=repeats)) for _ in range(_RESAMPLES))
    earliest, latest = resampled[_RESAMPLES // 40], resampled[-1 - _RESAMPLES // 40]
    again = tuple(place for place in range(miss + 1, places) if holds(place, every))
    return Threshold(miss, min(earliest, miss), max(latest, miss), again)
