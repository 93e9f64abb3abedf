"""How long each row of a log lasts, from its time stamps."""

from collections.abc import Sequence
from itertools import accumulate, groupby, pairwise
from statistics import median

_PAUSE_S = 5
_STEP_BACK_S = 2


def first_step_back(times_s: Sequence[float], named: bool) -> int | None:
    """The first row that is further behind than a clock that was set right, or a late write, explains.

    A column that is not `named`, and is often behind, may hold no times at all.
    """
    usual_s = median([after - before for before, after in pairwise(times_s) if after > before] or [0.0])
    behind_s = [latest_s - time_s for latest_s, time_s in zip(accumulate(times_s, max), times_s, strict=True)]
    allowed_s = min(_STEP_BACK_S, 2 * usual_s) + 1e-6 if named or 4 * sum(map(bool, behind_s)) <= len(times_s) else 0
    return next((index for index, by_s in enumerate(behind_s) if by_s > allowed_s), None)


def held_lengths_s(times_s: Sequence[float]) -> list[float]:
    """A row holds until the next stamp, and the last as long as is usual. Rows with one stamp share its time."""
    counts = [(time_s, len(list(same))) for time_s, same in groupby(times_s)]
    steps_s = [after - before for (before, _), (after, _) in pairwise(counts)]
    steps_s.append(median(steps_s or [1.0]))
    return [step_s / count for step_s, (_, count) in zip(steps_s, counts, strict=True) for _ in range(count)]


def ticks_seconds(times_s: Sequence[float]) -> bool:
    steps_s = [after - before for before, after in pairwise(times_s) if after > before]
    return all(time_s % 1 == 0 for time_s in times_s) and median(steps_s or [1]) < 2


def shared_lengths_s(seconds: Sequence[float]) -> list[float]:
    """For a logger that samples about once a second and stamps whole seconds, which so repeat and skip.

    Its rows therefore share their time equally. Across a real pause in the log, the last row holds.
    """
    lengths_s: list[float] = []
    for index, second in enumerate(seconds):
        following = seconds[index + 1] if index + 1 < len(seconds) else None
        if following is None or following - second > _PAUSE_S:
            count = index + 1 - len(lengths_s)
            lengths_s += [(second + 1 - seconds[len(lengths_s)]) / count] * count
            lengths_s[-1] += 0 if following is None else following - second - 1
    return lengths_s
