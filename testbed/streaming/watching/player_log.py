"""Turns the notes of a shipped page, which plays one video and tells of its rungs, into events."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import replace

from testbed.protocols.presentation import Content, Form, Representation, video_codec
from testbed.results.events import End, Event, Notice, Offer, Request, Segment, Start, Switch, Trouble
from testbed.streaming.http.claims import Claims
from testbed.streaming.watching.loaded import Loaded
from testbed.streaming.watching.screen_log import STALL_S, dropping
from testbed.streaming.watching.video_log import KINDS, NOTE_LAG_S, Note, VideoLog

# A gap is known for a stall only once it has lasted, so the events of a moment are whole this long after it.
SETTLED_AFTER_S = NOTE_LAG_S + STALL_S + 0.01
_MOST_ASKED = 2000


class PlayerLog:
    """`zero_s` is time 0 by the browser's clock. A note may be a stranger's, so no value's type is trusted.

    `remarks` are what the player's script may say, by the word that it uses. One that `tells_requests` has its
    segments known by those, unless the stream `is_live`, where one may play before it has all come. `epoch_s` is time 0
    by the stream's clock.
    """

    def __init__(self, player: str, remarks: Mapping[str, str], start: Start, end_s: float, zero_s: float) -> None:
        self._player, self._remarks, self._end_s, self.zero_s = player, remarks, end_s, zero_s
        self.is_live, self.tells_requests, self.epoch_s = False, False, zero_s
        self._video, self._loaded = VideoLog(self), Loaded()
        self.events, self.held_up = self._video.screen.events, self._video.screen.held_up
        self.events.append(start)
        self.ended_s = math.inf
        self.rate_bps, self.rates_bps = 0.0, list[float]()
        self._claims, self._said = defaultdict[Representation, Claims](Claims), set[str]()
        self._asked = deque[Segment](maxlen=_MOST_ASKED)

    def note(self, said: Note, content: Content | None = None) -> float:
        """Gives its time. `content` is that of the segment which it tells of, if that was looked into."""
        kind, time_s = said["kind"], self._time(said["at"])
        if time_s >= min(self._end_s, self.ended_s):
            return time_s
        rung = int(said.get("rung", 0))
        if kind in KINDS:
            self._video.note(time_s, said)
            self.ended_s = self._video.ended_s
        elif kind == "fragment" and (self.is_live or not self.tells_requests):
            self._loaded.note(said, self.rung, self.epoch_s)
        elif kind == "remark":
            self.remark(time_s, self._remarks[said["about"]])
        elif kind == "offer":
            self.events.append(Offer(time_s, rung, abs(float(said["bps"])) / 1000, *_form(said)))
        elif kind == "asked":
            self._ask(time_s, rung, said)
        elif kind == "request":
            self._request(time_s, rung, said, content)
        elif kind == "error":
            # If it gave up because of the network, the viewer is left with a still picture.
            self.events.append(Trouble(time_s, f"{self._player}: {str(said['cause'])[:500]}", not said["network"]))
            self.ended_s = self.ended_s if said["network"] else time_s
        return time_s

    @property
    def has_shown(self) -> bool:
        return bool(self._video.shown)

    def remark(self, time_s: float, text: str) -> None:
        if text and text not in self._said:
            self._said.add(text)
            self.events.append(Notice(time_s, text))

    def finish(self, time_s: float) -> list[Event]:
        end_s, video = min(time_s, self._end_s, self.ended_s), self._video
        video.finish(end_s)
        if video.ended_s < math.inf and not video.shown:
            cause = f"{self._player} came to the film's end without showing a picture"
            self.events.append(Trouble(end_s, cause, True))
        for text in (*dropping(video.dropped_in_play, video.shown), *sorted(video.live.remarks)):
            self.remark(end_s, text)
        shift_s = video.screen.zero_s
        events = (
            replace(e, media_s=round(e.media_s + shift_s, 6)) if isinstance(e, Switch) else e for e in self.events
        )
        return [*sorted(events, key=lambda event: event.time_s), End(end_s, 0, None, None, video.dropped)]

    def loaded(self, source: str) -> Loaded:
        return self._loaded

    def rung(self, form: object, media_s: float) -> int:
        return asked.rung if (asked := self._asked_for(media_s)) else 0

    def codec(self, width: int, height: int, media_s: float) -> str:
        return asked.codec if (asked := self._asked_for(media_s)) else ""

    def _asked_for(self, media_s: float) -> Segment | None:
        covering = (s for s in reversed(self._asked) if s.media_s <= media_s + 0.01 < s.media_s + s.duration_s)
        return next(covering, self._asked[-1] if self._asked else None)

    def _time(self, unix_s: float) -> float:
        return max(0.0, round(unix_s - self.zero_s, 6))

    def _ask(self, time_s: float, rung: int, said: Note) -> None:
        media_s, bps = round(said["mediaS"], 6), max(0.0, float(said["bps"]))
        self._asked.append(Segment(time_s, media_s, float(said["durationS"]), rung, bps / 1000, *_form(said)))
        if bps != self.rate_bps:
            self.rate_bps, self.rates_bps = bps, list(map(float, said["rates"]))
            self.events.append(Switch(time_s, media_s, rung, bps / 1000))

    def _request(self, time_s: float, rung: int, said: Note, content: Content | None) -> None:
        size, span = max(0, int(said["bytes"])), (int(said["span"][0]), int(said["span"][1])) if said["span"] else None
        status = (206 if span else 200) if said["whole"] else 404 if said.get("missing") else 0
        times = self._time(said["began"] or said["at"]), self._time(said["firstByte"]) if said["firstByte"] else None
        self.events.append(
            Request(time_s, *times, str(said["track"])[:20], str(said["url"])[:2000], span, status, size)
        )
        if self.is_live or not (said["whole"] and (said.get("durationS") or 0) > 0):
            return
        if content and content.duration_s and all(content.form):
            told = Representation(str(rung), float(said["bps"]), *_form(said))
            for text in self._claims[told].check(told, content):
                self.remark(time_s, text)
        else:
            content = Content(_form(said), said["durationS"], min(size, abs(int(said.get("sampleBytes", 0)))) or size)
        media_s, duration_s = round(said["mediaS"], 6), round(content.duration_s, 6)
        self._loaded.add(Segment(0.0, media_s, duration_s, rung, content.kbps, *content.form))


def _form(said: Note) -> Form:
    return Form(abs(int(said["width"])), abs(int(said["height"])), abs(float(said["fps"])), video_codec(said["codecs"]))
