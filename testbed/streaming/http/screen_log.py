"""Turns the pictures that a browser presented into the events that every player writes."""

from bisect import bisect_right, insort
from dataclasses import replace

from testbed.results.events import Event, Segment, State

STALL_S = 0.2
_DRY_S = 1.0


class ScreenLog:
    """A stall is a gap between two pictures, of over 200 ms beyond their spacing, for want of media.

    The video element's own events come late: when only the video runs dry, Chromium plays on the sound for 3 s.
    A gap with media at hand is the host's doing, and goes to `held_up` as (when the picture was due, when it came).
    """

    def __init__(self) -> None:
        self.events: list[Event] = []
        self.held_up: list[tuple[float, float]] = []
        self._loaded: list[Segment] = []
        self._shown: Segment | None = None
        self._last_s: float | None = None
        self._dry = self._stalled = False

    def loaded(self, segment: Segment) -> None:
        """One that is fetched again, at another rung, takes the place of the first."""
        self._loaded = [other for other in self._loaded[-500:] if abs(other.media_s - segment.media_s) > 0.01]
        insort(self._loaded, segment, key=lambda other: other.media_s)

    def waiting(self) -> None:
        self._dry = True

    def picture(self, time_s: float, media_s: float, ahead_s: float) -> None:
        self.advance(time_s)
        if self._stalled or self._last_s is None:
            self.events.append(State(round(time_s, 6), "playing"))
        elif time_s > self._due_s() + STALL_S:
            self.held_up.append((self._due_s(), time_s))
        self._last_s, self._stalled, self._dry = time_s, False, ahead_s < _DRY_S
        at = bisect_right(self._loaded, media_s + 0.005, key=lambda other: other.media_s)
        if self._loaded and (segment := self._loaded[max(0, at - 1)]) != self._shown:
            self._shown = segment
            self.events.append(replace(segment, time_s=round(time_s, 6)))

    def advance(self, time_s: float) -> None:
        """No other picture was presented before this time."""
        if self._last_s is not None and self._dry and not self._stalled and time_s > self._due_s() + STALL_S:
            self._stalled = True
            self.events.append(State(round(self._due_s(), 6), "rebuffering"))

    def finish(self, time_s: float) -> None:
        self.advance(time_s)
        if self._last_s is not None and not self._stalled and time_s > self._due_s() + STALL_S:
            self.held_up.append((self._due_s(), time_s))

    def _due_s(self) -> float:
        return (self._last_s or 0.0) + (1 / self._shown.fps if self._shown and self._shown.fps else 0.0)
