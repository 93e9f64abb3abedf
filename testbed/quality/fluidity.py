"""Pastrana-Vidal and Gicquel's fluidity model, in Henkes' sliding form."""

import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from testbed.quality.freezes import FreezeDetector

NAME = "fluidity"
BEST = 95.0
WORST = 10.0
_CLASS_EDGES_MS = (70.46, 532.0, 3495.0)


def score(freezes_s: Sequence[float]) -> float:
    """The score, from 10 to 95, of one window that holds freezes of these lengths."""
    lengths_ms = [length * 1000 for length in freezes_s]
    classes = [bisect_right(_CLASS_EDGES_MS, length) for length in lengths_ms]
    sizes = Counter(classes)
    damage = 0.0
    for length, length_class in zip(lengths_ms, classes, strict=True):
        quality = 85.8 - (85.8 - 32.77) / (1 + (562 / length) ** 1.01)
        exponent = 2.017 - (2.017 - 1.1131) / (1 + (27 / sizes[length_class]) ** 1.5)
        damage += (BEST - quality) ** exponent
    return max(WORST, BEST - min(90.0, math.sqrt(damage)))


def to_mos(value: float) -> float:
    """Map the 0–100 scale linearly onto 1–5."""
    return 1 + value / 25


@dataclass(frozen=True, slots=True)
class Score:
    """One point of a trace: `score` on the model's own scale, `mos` on 1–5."""

    time_s: float
    model: str
    score: float
    mos: float


class Scorer:
    """Scores at every multiple of the period. The player runs it live, and the runner again on the stored events."""

    def __init__(self, threshold_s: float = 0.2, window_s: float = 10.0, period_s: float = 0.4) -> None:
        self.freezes = FreezeDetector(threshold_s)
        self._window_s = window_s
        self._period_s = period_s
        self._tick = 1
        self.deadline_s = period_s

    def until(self, time_s: float) -> Iterator[Score]:
        """The scores that fall due up to `time_s`. There is none before the first picture."""
        while self.deadline_s <= time_s:
            due_s = self.deadline_s
            self._tick += 1
            self.deadline_s = round(self._tick * self._period_s, 6)
            first_s = self.freezes.first_picture_s
            if first_s is not None and first_s <= due_s:
                value = score(self.freezes.lengths_s(due_s, self._window_s))
                yield Score(due_s, NAME, value, to_mos(value))
