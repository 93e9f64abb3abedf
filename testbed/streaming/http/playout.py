"""The buffer and playout clock of the HTTP player."""

import math
from collections import deque
from dataclasses import replace
from typing import NamedTuple

from testbed.results.events import LATENCY_PERIOD_S, Event, Latency, Segment, State

_ROUNDING_S = 1e-9
# Segments of sound are cut at its frames, and so are a little longer or shorter than those of the video.
SLACK_S = 0.1


class _Entry(NamedTuple):
    """What the buffer holds from `media_s` on: a segment, or a gap.

    Add `shift_s` for its place in a live stream, which is its time of capture if it `is_dated`.
    """

    media_s: float
    segment: Segment | None
    shift_s: float = 0.0
    is_dated: bool = False


class Playout:
    """It plays while it has both picture and sound, and starts or goes on once it has `start_s` of them.

    Events carry the times at which they were due, however late `advance` is called.
    """

    def __init__(self, now_s: float, start_s: float) -> None:
        self.events: list[Event] = []
        self.position_s = self.video_s = 0.0
        self.playing = False
        self.ended_s: float | None = None
        self._now_s, self._start_s = now_s, start_s
        self._ready_s, self._complete = 0.0, False
        self._entries: deque[_Entry] = deque()
        self._in_gap = False
        self._has_shown = False
        self._shift_s, self._sample_s, self._skips = math.nan, math.inf, False
        self._is_dated = False
        # When the last frame before a gap was captured.
        self._held_s: float | None = None

    @property
    def level_s(self) -> float:
        return self._ready_s - self.position_s

    def add(self, segment: Segment, captured_s: float = 0.0, is_dated: bool = False) -> None:
        """The next video segment. Its times are set here."""
        self._entries.append(_Entry(self.video_s, segment, captured_s - self.video_s, is_dated))
        self.video_s += segment.duration_s

    def add_gap(self, duration_s: float) -> None:
        """Media time without frames, for which the picture freezes."""
        self._entries.append(_Entry(self.video_s, None))
        self.video_s += duration_s

    def drain(self, now_s: float) -> None:
        """Nothing more will be loaded, so it plays what it has."""
        self.loaded(now_s, self._ready_s, complete=True, full=False)

    def jump(self, now_s: float) -> None:
        """To a place in a live stream, while it does not play. What it holds is dropped."""
        self.advance(now_s)
        self._entries.clear()
        self.video_s = self._ready_s = self.position_s
        self._sample_s, self._skips = (now_s // LATENCY_PERIOD_S + 1) * LATENCY_PERIOD_S, self.position_s > 0

    def loaded(self, now_s: float, ready_s: float, complete: bool, full: bool) -> None:
        """All up to media time `ready_s` is there. With `full`, no more will be fetched until some has played."""
        self.advance(now_s)
        self._ready_s, self._complete = ready_s, complete
        enough = self.level_s >= self._start_s - SLACK_S or complete or full
        if not self.playing and enough and self.level_s > _ROUNDING_S:
            self.playing = True
            if self._entries and self._entries[0].media_s <= self.position_s + _ROUNDING_S:
                self._in_gap |= self._entries[0].segment is None
            if not self._in_gap:
                self.events.append(State(round(now_s, 6), "playing", self._skips or None))
            self._skips = False
            self.advance(now_s)
        elif not self.playing and complete:
            self.ended_s = now_s

    def advance(self, now_s: float) -> None:
        while (time_s := self._sample_s) <= now_s:
            self._play_until(time_s)
            if not math.isnan(self._shift_s) and self.ended_s is None:
                self.events.append(self._latency(time_s))
            self._sample_s += LATENCY_PERIOD_S
        self._play_until(now_s)

    def _latency(self, time_s: float) -> Latency:
        captured_s = self.position_s + self._shift_s if self._held_s is None else self._held_s
        behind_ms = round((time_s - captured_s) * 1000, 1)
        if self._is_dated and behind_ms >= 0:
            return Latency(time_s, behind_ms, 1.0)
        return Latency(time_s, None, 1.0)

    def _play_until(self, now_s: float) -> None:
        zero_s, self._now_s = self._now_s - self.position_s, max(now_s, self._now_s)
        if not self.playing:
            return
        self.position_s = min(self._ready_s, self._now_s - zero_s)
        while self._entries and (media_s := self._entries[0].media_s) <= self.position_s:
            if media_s >= self._ready_s - _ROUNDING_S:
                break
            self._begin(round(zero_s + media_s, 6), self._entries.popleft())
        if self._now_s - zero_s > self._ready_s:
            self.playing = False
            if self._complete:
                self.ended_s = zero_s + self._ready_s
            elif not self._in_gap:
                self.events.append(State(round(zero_s + self._ready_s, 6), "rebuffering"))

    def _begin(self, time_s: float, entry: _Entry) -> None:
        if entry.segment is None:
            if not self._in_gap:
                self.events.append(State(time_s, "rebuffering", cause="gap"))
            if self._held_s is None:
                self._held_s = entry.media_s + self._shift_s
            self._in_gap = True
            return
        if self._in_gap:
            self.events.append(State(time_s, "playing", self._has_shown or None))
        self._in_gap = False
        self._has_shown = True
        self._shift_s = entry.shift_s
        self._is_dated = entry.is_dated
        self._held_s = None
        is_live = self._sample_s < math.inf
        media_s = entry.media_s + entry.shift_s if is_live else entry.media_s
        self.events.append(replace(entry.segment, time_s=time_s, media_s=round(media_s, 6)))
