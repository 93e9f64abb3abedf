"""Turns the stamps that were read from a screen into the events that every player writes."""

import math
from dataclasses import replace

from testbed.results.events import LATENCY_PERIOD_S, End, Event, Notice, Start, Switch
from testbed.streaming.watching.live_log import latency_at
from testbed.streaming.watching.own_media import OwnMedia
from testbed.streaming.watching.screen_log import ScreenLog, dropped_share
from testbed.streaming.watching.timeline import Timeline

# Players join a live stream three or four segments behind.
_MOST_SEGMENTS_BEHIND = 5
_UNKNOWN_LOOP = "the screen may be a whole loop of the clip behind, so there is no `latency_ms`; use a longer clip"


class StampLog:
    """Nothing tells what a desktop player holds, so each gap is a stall. Stamps count pictures up to `numbers`.

    A stamp tells a picture's place in the clip, so that of a live stream is from the latest loop, unless the
    player may have been further behind than that at its first frame. The latency is then unknown.
    """

    def __init__(self, start: Start, media: OwnMedia, numbers: int, screen: ScreenLog) -> None:
        self.screen, self._media, self._numbers = screen, media, numbers
        self._start_s = start.time_s
        self._events: list[Event] = [start]
        self._media_s, self._rung = 0.0, -1
        self._shown = self._skipped = self._dropped = 0
        self._sample_s = math.inf
        self._knows_loop = True
        self._first: tuple[float, int, int] | None = None

    @property
    def has_shown(self) -> bool:
        return self._first is not None

    @property
    def media_s(self) -> float:
        """Of the last frame that was shown."""
        return self._media_s

    def seen(self, since_s: float, time_s: float, number: int, rung: int) -> None:
        """It came on screen between these times. The first may be put up while the player buffers, and is not play."""
        if rung >= len(self._media.recipes):
            return
        if not self._first:
            self._first = time_s, number, rung
            return
        if not self._shown:
            first_s = max(self._first[0], time_s - 1 / self._media.recipes[rung].fps)
            self._show(first_s, first_s, *self._first[1:])
        self._show(since_s, time_s, number, rung)

    def _show(self, since_s: float, time_s: float, number: int, rung: int) -> None:
        recipe, least_s = self._media.recipes[rung], -math.inf if self.screen.is_live else 0.0
        self._sample_until(time_s)
        if self.screen.is_live and not self._shown:
            span_s = min(self._media.loop_s, self._numbers / recipe.fps)
            self._media_s, self._sample_s = time_s - span_s + min(0.5, span_s / 4), time_s
            if time_s - self._start_s + _MOST_SEGMENTS_BEHIND * self._media.segment_s > span_s:
                self._knows_loop = False
                self._events.append(Notice(round(time_s, 6), _UNKNOWN_LOOP, "no_capture_time"))
        media_s = self._media.media_s(rung, number, self._numbers, self._media_s, least_s)
        if rung != self._rung:
            self._events.append(Switch(round(time_s, 6), round(media_s, 6), rung, recipe.bitrate_bps / 1000))
        elif self._shown:
            # Those that may have come and gone between two looks are not held against the player.
            unshown = max(0, round((media_s - self._media_s) * recipe.fps) - 1 - int((time_s - since_s) * recipe.fps))
            self._skipped += unshown
            self._dropped += unshown * (unshown <= recipe.fps / 4)
        self._media_s, self._rung, self._shown = media_s, rung, self._shown + 1
        self.screen.frame(time_s, media_s, self._media.segment(rung, media_s))

    def _sample_until(self, time_s: float) -> None:
        while self._sample_s < time_s:
            sample = latency_at(self._sample_s, self.screen.last_s, self._media_s, None)
            self._events.append(sample if self._knows_loop else replace(sample, latency_ms=None))
            self._sample_s += LATENCY_PERIOD_S

    def finish(self, end_s: float) -> list[Event]:
        if self._first and not self._shown:
            self._show(self._first[0], *self._first)
        self._sample_until(end_s)
        timeline = Timeline(self._start_s, end_s, self.screen.spans, stall_s=self.screen.stall_s)
        events = [*self._events, *timeline.events]
        end = End(end_s, 0, None, None, self._skipped, dropped_share(self._dropped, self._shown))
        return [*sorted(events, key=lambda event: event.time_s), end]
