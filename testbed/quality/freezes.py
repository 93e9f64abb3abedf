"""Finds freezes in the times at which pictures were shown."""

from collections import deque
from dataclasses import dataclass

# Two ticks of the 90 kHz clock, so that rounding cannot turn a gap of exactly the threshold into a freeze.
_ROUNDING_S = 2 / 90_000


@dataclass(frozen=True, slots=True)
class Freeze:
    """The whole gap between two shown pictures. It counts as a freeze once it has lasted `noticed_after_s`."""

    start_s: float
    end_s: float
    noticed_after_s: float

    @property
    def length_s(self) -> float:
        return self.end_s - self.start_s


class FreezeDetector:
    """Fed with pictures in order; says what was frozen as of any recent moment."""

    def __init__(self, threshold_s: float) -> None:
        self._threshold_s = threshold_s
        self._ended: deque[Freeze] = deque()
        self._last_s = 0.0
        self._limit_s = 0.0
        self.first_picture_s: float | None = None

    def shown(self, time_s: float, duration_s: float) -> Freeze | None:
        """Note a picture that the stream meant to last `duration_s`. Returns the freeze that it ends, if any."""
        ended = self.ongoing(time_s)
        if ended:
            self._ended.append(ended)
        if self.first_picture_s is None:
            self.first_picture_s = time_s
        self._last_s = time_s
        self._limit_s = max(self._threshold_s, duration_s) + _ROUNDING_S
        return ended

    def ongoing(self, time_s: float) -> Freeze | None:
        """The freeze that has lasted from the latest picture until `time_s`."""
        if self.first_picture_s is None or time_s - self._last_s <= self._limit_s:
            return None
        return Freeze(self._last_s, time_s, self._limit_s)

    def lengths_s(self, time_s: float, window_s: float) -> list[float]:
        """Freezes that ended in the window before `time_s`, and the part so far of one going on then.

        Later pictures do not change the answer. `time_s` must not go back: older freezes are forgotten.
        """
        while self._ended and self._ended[0].end_s <= time_s - window_s:
            self._ended.popleft()
        ongoing = self.ongoing(time_s)
        freezes = [*self._ended, ongoing] if ongoing else self._ended
        return [min(f.end_s, time_s) - f.start_s for f in freezes if time_s - f.start_s > f.noticed_after_s]
