"""From measures against the source to scores and MOS."""

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise

import numpy as np

from testbed.quality import fluidity
from testbed.quality.freezes import Freeze
from testbed.quality.overall import motion_factor

# For two pictures that are the same.
MAX_PSNR_DB = 100.0
# The borders between the five classes of EvalVid (Klaue and others, 2003) and of Zinner and others (2010).
# Ours: the lines between them, and their ends.
_HALVES = (1, 1.5, 2.5, 3.5, 4.5, 5)
_BORDERS = {"psnr": (17.5, 20, 25, 31, 37, 40), "ssim": (0.3, 0.5, 0.88, 0.95, 0.99, 1)}


def psnr_db(mse: float) -> float:
    return min(MAX_PSNR_DB, 10 * math.log10(255**2 / mse)) if mse else MAX_PSNR_DB


def to_mos(model: str, score: float) -> float:
    return float(np.interp(score, _BORDERS[model], _HALVES)) if model in _BORDERS else fluidity.to_mos(score)


def combined(
    pictures: Sequence[tuple[float, float, float]], freezes: Sequence[Freeze], times_s: Sequence[float], window_s: float
) -> Iterator[float]:
    """The score, on 0–100, at each time. `pictures` are (when first shown, how long meant to last, VMAF).

    Over the window: the harmonic mean of VMAF, by a factor for the frame rate shown between freezes, by one for the
    time frozen.
    """
    starts_s, ends_s = [time_s for time_s, _, _ in pictures], [freeze.end_s for freeze in freezes]
    lengths_s = [length_s for _, length_s, _ in pictures]
    for number, (start_s, next_s) in enumerate(pairwise(starts_s)):
        after = bisect_right(ends_s, middle_s := (start_s + next_s) / 2)
        if next_s - start_s > 1.5 * lengths_s[number] and not (
            after < len(freezes) and freezes[after].start_s < middle_s
        ):
            lengths_s[number] = next_s - start_s
    shown_s = [0.0, *accumulate(lengths_s)]
    badness = [0.0, *accumulate(s / (1 + max(0.0, vmaf)) for s, (*_, vmaf) in zip(lengths_s, pictures, strict=True))]
    for time_s in times_s:
        since_s = max(time_s - window_s, starts_s[0])
        last = max(1, bisect_right(starts_s, time_s))
        first = max(0, min(last, bisect_right(starts_s, since_s)) - 1)
        length_s = shown_s[last] - shown_s[first]
        quality = (length_s / (badness[last] - badness[first]) - 1) * float(motion_factor((last - first) / length_s))
        near = freezes[bisect_right(ends_s, since_s) : bisect_right(ends_s, time_s) + 1]
        frozen_s = sum(
            min(f.end_s, time_s) - max(f.start_s, since_s) for f in near if time_s - f.start_s > f.noticed_after_s
        )
        # As one freeze, since the fluidity model may rate several medium ones under a single long one.
        smoothness = fluidity.score([frozen_s]) / fluidity.BEST * (1 - frozen_s / window_s) if frozen_s > 1e-6 else 1.0
        yield min(100.0, max(0.0, quality * smoothness))
