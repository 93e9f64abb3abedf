"""Notices time stamps that do not keep time, and then times a track by its arrival."""

import math

from testbed.streaming.player.route import Leeway

_WINDOW_S, _FAST, _LEAD_S = 0.4, 1.5, 1.0
_LEAST_LAG_S, _LEAST_STEP_S = 0.25, 0.001
# The two fields of a picture share a stamp.
_MOST_STARTS = 2
_MOST_PLACES = 4096


class Pace:
    """`fault` says what is wrong with the stamps, if anything. A stream that is not `live` may come at any speed."""

    def __init__(self, leeway: Leeway, buffer_s: float, live: bool) -> None:
        self.fault = ""
        self.leeway, self._live = leeway, live
        self._most_lag_s = max(_LEAST_LAG_S, buffer_s / 2) + leeway.spread_s
        self._zero_s = self._arrived_s = self._media_s = math.nan
        self._top_s = self._placed_s = -math.inf
        self._window = (-math.inf, 0.0)
        self._starts = self._fast_windows = 0
        self._places_s: dict[float, float] = {}

    def place(self, now_s: float, media_s: float, starts: bool) -> float:
        """The media time to play a packet at. `starts` says that a picture's first slice begins in it."""
        if math.isnan(self._zero_s):
            self._zero_s = now_s - media_s
        self._starts = starts + self._starts * (media_s == self._media_s)
        if standing := starts and self._starts > _MOST_STARTS:
            self.fault = self.fault or "stand still"
        elif media_s > self._top_s and not self.fault and now_s - self._arrived_s >= self.leeway.idle_s:
            self._judge(now_s, media_s)
        self._arrived_s, self._media_s, self._top_s = now_s, media_s, max(self._top_s, media_s)
        if not self.fault:
            return media_s
        if standing or media_s not in self._places_s:
            self._places_s[media_s] = self._placed_s = max(now_s - self._zero_s, self._placed_s + _LEAST_STEP_S)
            if len(self._places_s) > _MOST_PLACES:
                del self._places_s[next(iter(self._places_s))]
        return self._places_s[media_s]

    def _judge(self, now_s: float, media_s: float) -> None:
        lag_s, (since_s, from_s) = now_s - self._zero_s - media_s, self._window
        if lag_s > self._most_lag_s:
            self.fault = "fall behind the time, by more than the link can delay them"
        elif now_s - since_s >= _WINDOW_S:
            # A server may open with a burst of what it had stored, so one fast window says nothing.
            self._fast_windows = (self._fast_windows + 1) * (media_s - from_s > _FAST * (now_s - since_s))
            self._window = now_s, media_s
            if self._live and self._fast_windows > 1 and lag_s < -_LEAD_S:
                self.fault = "run faster than the time"
