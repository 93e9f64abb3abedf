"""How far behind a live stream a screen is."""

import math

from testbed.protocols.presentation import MOST_BEHIND_S
from testbed.results.events import Latency, Segment
from testbed.streaming.watching.loaded import Loaded
from testbed.streaming.watching.screen_log import STALL_S, ScreenLog

_UNTIMED = "the stream does not tell when its pictures were captured, so there is no `latency_ms`"
_BY_THE_PLAYER = "the stream has no prft boxes to tell when pictures were captured, so `latency_ms` is the player's own"
# A live player may hold under a second all the time. Its decoder runs out with so many seconds, or pictures, left.
_DRY_S, _DRY_PICTURES = 0.5, 6


class LiveLog:
    """For a video element. It does nothing until it is told of a picture, which makes the `screen` a live one."""

    def __init__(self, screen: ScreenLog) -> None:
        self.remarks: set[str] = set()
        self._screen, self._media_s = screen, -math.inf
        # The run's time at which media time 0 was captured, by the stream and by the player.
        self._zero_s: float | None = None
        self._own_zero_s: float | None = None

    def frame(self, media_s: float, loaded: Loaded) -> None:
        self._screen.is_live, self._screen.zero_s = True, loaded.zero_s or 0.0
        self._media_s = media_s
        self._zero_s = loaded.zero_s

    def dry_s(self, segment: Segment | None) -> float:
        """With less media than this, a gap is the network's."""
        fps = segment.fps if segment and self._screen.is_live else 0.0
        return max(_DRY_S, _DRY_PICTURES / fps) if fps else math.inf

    def sample(self, time_s: float, speed: float, own_s: float) -> Latency | None:
        """`own_s` is the player's latency by its own word, or 0. Some players stop by a speed of 0."""
        if not (screen := self._screen).is_live:
            return None
        if not 0 < own_s < MOST_BEHIND_S:
            own_s = 0.0
        if self._zero_s is not None and abs(screen.last_s - self._zero_s - self._media_s) > MOST_BEHIND_S:
            self._zero_s = None
        # A player that gets no news of the stream may stop counting, so its word is taken only while it plays.
        if own_s and time_s < screen.last_s + STALL_S:
            self._own_zero_s = screen.last_s - own_s - self._media_s
        if self._zero_s is None:
            self.remarks.add(_BY_THE_PLAYER if own_s or self._own_zero_s is not None else _UNTIMED)
        if (zero_s := self._own_zero_s if self._zero_s is None else self._zero_s) is None:
            return Latency(round(time_s, 6), None, round(speed or 1.0, 3))
        return latency_at(time_s, screen.last_s, zero_s + self._media_s, speed or 1.0, own_s)


def latency_at(time_s: float, shown_s: float, captured_s: float, speed: float | None, own_s: float = 0.0) -> Latency:
    """From the latest picture, and when that was shown and captured. One that stays on screen goes on ageing."""
    behind_s = (time_s if time_s > shown_s + STALL_S else shown_s) - captured_s
    return Latency(
        round(time_s, 6), round(behind_s * 1000, 1), speed and round(speed, 3), round(own_s * 1000, 1) or None
    )
