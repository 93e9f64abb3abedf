"""The segments that a browser holds, and which of them each presented frame came from."""

import math
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from testbed.protocols.presentation import Form, video_codec
from testbed.results.events import Segment

# The notes of fragments.js. Each names the `source` that it is about.
KINDS = ("fragment", "removed")
RungOf = Callable[[object, float], int]

_MOST_HELD = 5000
_MOST_REPLACED = 100
_MOST_KEYFRAMES = 1000
# The chunks of a low-latency stream are joined up to this length, since one frame's bytes tell no bit rate.
_SHORT_S = 0.9
# Containers and browsers round timestamps.
_ROUNDING_S = 0.005
# Reordered frames can lie this far outside the span of their fragment.
_REORDERING_S = 0.2
# Chromium's decoder has read 4 to 9 frames beyond the one on screen.
_READ_AHEAD_FRAMES = 7


@dataclass(frozen=True, slots=True)
class _Span:
    """The part of a segment that the buffer holds. A frame up to `slack_s` outside it may still be its own.

    `rung_at` gives the rung of its frames if they turn out to have another size than the init segment states.
    `zero_s` is the run's time at which media time 0 would have been captured, by this span's time of capture.
    """

    start_s: float
    end_s: float
    segment: Segment
    keyframes_s: tuple[float, ...]
    slack_s: float
    rung_at: Callable[[tuple[int, int]], int]
    zero_s: float | None = None

    def distance_s(self, media_s: float) -> float:
        return max(0.0, self.start_s - media_s, media_s - self.end_s)

    def has_size(self, size: tuple[int, int]) -> bool:
        return (self.segment.width, self.segment.height) == size


@dataclass(frozen=True, slots=True)
class _Replaced:
    """A span that left the buffer when the decoder had read up to `read_s`. None of it shows after `until_s`."""

    span: _Span
    read_s: float
    until_s: float


class Loaded:
    """A model of one source's video buffer.

    `shown_s` is the media time of the latest frame. Add `zero_s` to get the run's time of its capture, if the fragments
    give that.
    """

    def __init__(self) -> None:
        self.zero_s: float | None = None
        self.shown_s = -math.inf
        # A fragment without a time of capture follows the one that was appended before it.
        self._appended_zero_s: float | None = None
        self._held: list[_Span] = []
        self._replaced = deque[_Replaced](maxlen=_MOST_REPLACED)
        # How far the decoder has read, or None if it is empty.
        self._read_s: float | None = None
        self._latest: tuple[_Span, tuple[int, int], Segment] | None = None

    def note(self, said: Mapping[str, Any], rung_of: RungOf, epoch_s: float) -> None:
        """Takes a note of fragments.js. `epoch_s` is time 0 by the stream's clock.

        `rung_of((form, size), media_s)` gives the rung of an encoding at a media time.
        """
        if said["kind"] == "removed":
            end_s = math.inf if said.get("endS") is None else float(said["endS"])
            self._remove(float(said["startS"]), end_s)
            return
        if said.get("zeroAt"):
            self._appended_zero_s = float(said["zeroAt"]) - epoch_s
        span = replace(_span_of(said, rung_of), zero_s=self._appended_zero_s)
        if span.start_s < span.end_s:
            self._hold(self._joined(span))

    def add(self, segment: Segment) -> None:
        """Takes a segment that a player reported. Its time is the manifest's, so it may be off by half its length."""
        end_s = segment.media_s + segment.duration_s
        slack_s = max(_REORDERING_S, segment.duration_s / 2)
        self._hold(_Span(segment.media_s, end_s, segment, (segment.media_s,), slack_s, lambda _: segment.rung))

    def presented(self, media_s: float, size: tuple[int, int]) -> Segment | None:
        """Returns the segment of this frame, with the frame's size, or None if no known segment covers it.

        Call it for every frame, in order. A size of 0x0 is unknown.
        """
        if media_s < self.shown_s - _ROUNDING_S:
            self.flush()
        self.shown_s = media_s
        span = self._source_of(media_s, size)
        if span is None:
            self._read_s = media_s
            if self.zero_s is None:
                self.zero_s = self._appended_zero_s
            return None
        self.zero_s = self._appended_zero_s if span.zero_s is None else span.zero_s
        self._read_s = media_s + _READ_AHEAD_FRAMES / max(1.0, span.segment.fps)
        if span.has_size(size) or not all(size):
            return span.segment
        if not (self._latest and self._latest[0].segment is span.segment and self._latest[1] == size):
            resized = replace(span.segment, width=size[0], height=size[1], rung=span.rung_at(size))
            self._latest = span, size, resized
        return self._latest[2]

    def flush(self) -> None:
        """The element seeks, so its decoder starts again from what the buffer holds."""
        self._replaced.clear()
        self._read_s = None

    def _source_of(self, media_s: float, size: tuple[int, int]) -> _Span | None:
        """Media that was replaced goes on playing until the decoder reaches a keyframe of the new media."""
        held = self._held_at(media_s, size)
        for old in self._replaced:
            if not old.span.start_s <= media_s + _ROUNDING_S < min(old.span.end_s, old.until_s):
                continue
            if held and held.has_size(size) != old.span.has_size(size):
                still_shows = old.span.has_size(size)
            else:
                still_shows = not self._has_keyframe(old.read_s, media_s)
            if still_shows:
                return old.span
        while self._replaced and self._replaced[0].span.end_s < media_s:
            self._replaced.popleft()
        return held

    def _held_at(self, media_s: float, size: tuple[int, int]) -> _Span | None:
        """Near a boundary, the frame's size tells on which side it is."""
        place = bisect_right(self._held, media_s + _ROUNDING_S, key=_start_s)
        around = self._held[max(0, place - 2) : place + 1]
        near = [span for span in around if span.distance_s(media_s) <= span.slack_s]
        fitting = [span for span in near if span.has_size(size)]
        covering = [span for span in near if span.start_s <= media_s + _ROUNDING_S < span.end_s]
        if covering and (covering[0].has_size(size) or covering[0].slack_s <= _REORDERING_S):
            return covering[0]
        return min(fitting or near, key=lambda span: span.distance_s(media_s + _ROUNDING_S), default=None)

    def _has_keyframe(self, after_s: float, until_s: float) -> bool:
        until_s += _ROUNDING_S
        for span in self._held[self._overlapping(after_s, until_s)]:
            if any(max(after_s, span.start_s - _ROUNDING_S) < key_s <= until_s for key_s in span.keyframes_s):
                return True
        return False

    def _overlapping(self, start_s: float, end_s: float) -> slice:
        first = bisect_right(self._held, start_s, key=lambda span: span.end_s)
        return slice(first, max(first, bisect_left(self._held, end_s, key=_start_s)))

    def _joined(self, part: _Span) -> _Span:
        """Joins a chunk to the short one before it, unless that has begun to show and its bytes are counted."""
        place = bisect_left(self._held, part.start_s - _ROUNDING_S, key=_start_s)
        if not place:
            return part
        last = self._held[place - 1]
        before, added = last.segment, part.segment
        follows = abs(last.end_s - part.start_s) < 2 * _ROUNDING_S and before.rung == added.rung
        is_whole = last.start_s == before.media_s and last.end_s - last.start_s > before.duration_s - _ROUNDING_S
        if abs((last.zero_s or 0.0) - (part.zero_s or 0.0)) > _REORDERING_S:
            return part
        if not (follows and is_whole and before.duration_s < _SHORT_S and last.start_s > self.shown_s + _ROUNDING_S):
            return part
        length_s = before.duration_s + added.duration_s
        kbps = (before.bitrate_kbps * before.duration_s + added.bitrate_kbps * added.duration_s) / length_s
        segment = replace(before, duration_s=round(length_s, 6), bitrate_kbps=round(kbps, 3))
        keyframes_s = (*last.keyframes_s, *part.keyframes_s)[:_MOST_KEYFRAMES]
        del self._held[place - 1]
        return replace(last, end_s=part.end_s, segment=segment, keyframes_s=keyframes_s)

    def _hold(self, span: _Span) -> None:
        self._cut(span.start_s, span.end_s, math.inf)
        self._held.insert(bisect_left(self._held, span.start_s, key=_start_s), span)
        if len(self._held) > _MOST_HELD:
            is_first_played = self._held[0].end_s < self.shown_s
            del self._held[0 if is_first_played else -1]

    def _remove(self, start_s: float, end_s: float) -> None:
        """A removal goes on to the next keyframe (Media Source Extensions, coded frame removal)."""
        for span in self._held[self._overlapping(end_s, end_s + _ROUNDING_S)]:
            end_s = min((key_s for key_s in span.keyframes_s if key_s > end_s - _ROUNDING_S), default=span.end_s)
        # What the decoder has read still shows.
        self._cut(start_s, end_s, (self._read_s or 0.0) + _SHORT_S)

    def _cut(self, start_s: float, end_s: float, shows_until_s: float) -> None:
        places = self._overlapping(start_s, end_s)
        kept = []
        for span in self._held[places]:
            if start_s - span.start_s > _ROUNDING_S:
                kept.append(replace(span, end_s=start_s))
            if span.end_s - end_s > _ROUNDING_S:
                kept.append(replace(span, start_s=end_s))
            lost = replace(span, start_s=max(span.start_s, start_s), end_s=min(span.end_s, end_s))
            is_ahead = lost.end_s > max(self.shown_s, lost.start_s + _ROUNDING_S)
            if self._read_s is not None and is_ahead and len(self._replaced) < _MOST_REPLACED:
                self._replaced.append(_Replaced(lost, self._read_s, shows_until_s))
        self._held[places] = kept


def _span_of(said: Mapping[str, Any], rung_of: RungOf) -> _Span:
    media_s = round(float(said["mediaS"]), 6)
    length_s = max(1e-6, float(said["durationS"]))
    if not math.isfinite(media_s + length_s):
        raise ValueError("a fragment's time is not finite")
    size = abs(int(said.get("width", 0))), abs(int(said.get("height", 0)))
    encoding = int(said["form"])

    def rung_at(shown: tuple[int, int]) -> int:
        return rung_of((encoding, shown), media_s + length_s / 2)

    form = Form(*size, round(abs(int(said["pictures"])) / length_s, 2), video_codec(str(said["codecs"])))
    kbps = abs(int(said["bytes"])) / 125 / length_s
    segment = Segment(0.0, media_s, round(length_s, 6), rung_at(size), round(kbps, 3), *form)
    keyframes_s = tuple(map(float, said.get("keyframesS", [media_s])[:_MOST_KEYFRAMES]))
    # The browser drops what lies outside the append window.
    from_s, until_s = said.get("windowS", (-math.inf, None))
    start_s = max(media_s, float(from_s))
    end_s = min(media_s + length_s, math.inf if until_s is None else float(until_s))
    return _Span(start_s, end_s, segment, keyframes_s, _REORDERING_S, rung_at)


def _start_s(span: _Span) -> float:
    return span.start_s
