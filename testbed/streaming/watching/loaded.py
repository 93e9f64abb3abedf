"""The segments that a browser holds, by their place in the media."""

import math
from bisect import bisect_left, bisect_right, insort
from dataclasses import replace

from testbed.results.events import Segment

_MOST = 5000
# The chunks of a low-latency stream are joined up to this length, since one picture's bytes tell no bit rate.
_SHORT_S = 0.9


class Loaded:
    """`zero_s` is the run's time at which media time 0 was captured, if the fragments tell."""

    def __init__(self) -> None:
        self._segments: list[Segment] = []
        self.zero_s: float | None = None
        self.shown_s = -math.inf

    def add(self, segment: Segment) -> None:
        """One that is fetched again, at another rung, takes the place of the first."""
        end_s = segment.media_s + segment.duration_s
        first, after = (bisect_left(self._segments, s, key=_middle_s) for s in (segment.media_s, end_s))
        del self._segments[first:after], self._segments[:-_MOST]
        insort(self._segments, segment, key=lambda other: other.media_s)

    def add_fragment(self, part: Segment, zero_s: float | None = None) -> None:
        """None is joined to what has begun to show, whose bytes are counted already."""
        self.zero_s = self.zero_s if zero_s is None else zero_s
        last = self.at(part.media_s - 0.01)
        follows = last and last.rung == part.rung and abs(last.media_s + last.duration_s - part.media_s) < 0.01
        if last and follows and last.duration_s < _SHORT_S and last.media_s > self.shown_s + 0.005:
            length_s = last.duration_s + part.duration_s
            kbps = (last.bitrate_kbps * last.duration_s + part.bitrate_kbps * part.duration_s) / length_s
            part = replace(last, duration_s=round(length_s, 6), bitrate_kbps=round(kbps, 3))
        self.add(part)

    def at(self, media_s: float) -> Segment | None:
        """The last that begins by this time, or else the first."""
        place = bisect_right(self._segments, media_s + 0.005, key=lambda other: other.media_s)
        return self._segments[max(0, place - 1)] if self._segments else None


def _middle_s(segment: Segment) -> float:
    return segment.media_s + segment.duration_s / 2
