"""Finds repeated pictures and cuts, from each picture's block means."""

from collections import deque
from statistics import median

import numpy as np
from numpy.typing import NDArray

from testbed.quality.noreference import Tally

Thumbnail = NDArray[np.float32]
# In grey levels. A coder goes on refining a still picture, and codes it afresh at each key picture.
_SAME_MEAN, _SAME_MOST = 0.3, 5.0
_RECODED_MEAN, _RECODED_MOST = 2.0, 16.0
_BLANK = 1.0
_FREEZE_S = 0.2
_CUT_LEAST, _CUT_RATIO = 12.0, 2.0
_LONGEST_SHOT_S = 10.0


class Repeats:
    """Each picture is set against the last new one, so that slow motion adds up. A blank opening is start-up."""

    def __init__(self, spacing_s: float) -> None:
        self.first_s: float | None = None
        self._limit_s = max(_FREEZE_S, 1.5 * spacing_s) + 0.002
        self._held: Thumbnail | None = None
        self._since_s, self._repeating = 0.0, False
        self._gaps: list[tuple[float, float]] = []

    def see(self, time_s: float, picture: Thumbnail, key: bool) -> bool:
        """Whether it is a repeat."""
        if self.first_s is None:
            if picture.std() < _BLANK:
                return False
            self.first_s = self._since_s = time_s
        held, was_repeating, self._repeating = self._held, self._repeating, False
        if held is not None and held.shape == picture.shape:
            difference = np.abs(picture - held)
            mean, most = (_RECODED_MEAN, _RECODED_MOST) if key and was_repeating else (_SAME_MEAN, _SAME_MOST)
            self._repeating = bool(difference.mean() < mean and difference.max() < most)
        if key or not self._repeating:
            self._held = picture
        if not self._repeating:
            self._gaps += self._gap(time_s)
            self._since_s = time_s
        return self._repeating

    def gaps(self, end_s: float) -> list[tuple[float, float]]:
        """The freezes: each from one new picture to the next, or to the end."""
        return [*self._gaps, *self._gap(end_s)]

    def _gap(self, time_s: float) -> list[tuple[float, float]]:
        return [(self._since_s, time_s)] if self.first_s is not None and time_s - self._since_s > self._limit_s else []


class Shots:
    """Ours: a cut is a change of over 12 grey levels, and twice that of the last few pictures. No shot is over 10 s."""

    def __init__(self) -> None:
        self.whole = Tally()
        self.starts_s: list[float] = []
        self.tallies: list[Tally] = []
        self._last: Thumbnail | None = None
        self._recent: deque[float] = deque([0.0], maxlen=5)

    def see(self, time_s: float, picture: Thumbnail, tally: Tally) -> None:
        last, self._last = self._last, picture
        change = float(np.abs(picture - last).mean()) if last is not None and last.shape == picture.shape else np.inf
        if change > max(_CUT_LEAST, _CUT_RATIO * median(self._recent)) or time_s - self.starts_s[-1] >= _LONGEST_SHOT_S:
            self.starts_s.append(time_s)
            self.tallies.append(Tally())
        self._recent.append(min(255.0, change))
        self.tallies[-1].add(tally)
        self.whole.add(tally)
