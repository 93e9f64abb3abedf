"""Turns the notes of a shipped page, which plays one video and tells of its rungs, into events."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

from testbed.protocols.presentation import Content, Form, Representation, video_codec
from testbed.redaction import printable
from testbed.results.events import End, Event, Failure, Notice, Offer, Request, Segment, Start, Switch, Trouble
from testbed.streaming.http.claims import Claims
from testbed.streaming.session_states import SessionState
from testbed.streaming.watching import loaded
from testbed.streaming.watching.loaded import Loaded
from testbed.streaming.watching.screen_log import STALL_S, dropped_share
from testbed.streaming.watching.timeline import Action, Mark, Timeline
from testbed.streaming.watching.video_log import KINDS, NOTE_LAG_S, Note, VideoLog

# A gap is known for a stall only once it has lasted, so the events of a moment are whole this long after it.
SETTLED_AFTER_S = NOTE_LAG_S + STALL_S + 0.01
_MOST_ASKED = 2000


class PlayerLog:
    """`zero_s` is time 0 by the browser's clock. A note may be a stranger's, so no value's type is trusted.

    `remarks` are what the player's script may say, by the word that it uses. One that `tells_requests` has its
    segments known by those, unless the stream `is_live`, where one may play before it has all come. `epoch_s` is time 0
    by the stream's clock. `reported` are the events that the player itself gave.
    """

    def __init__(self, player: str, remarks: Mapping[str, str], start: Start, end_s: float, zero_s: float) -> None:
        self.zero_s = zero_s
        self.epoch_s = zero_s
        self.is_live = False
        self.is_endless = False
        self.tells_requests = False
        # Nobody works a shipped player, so each pause or seek is its own.
        self.inputs_s: list[float] = []
        self.reported: list[Event] = []
        self.rate_bps = 0.0
        self.rates_bps: list[float] = []
        self.ended_s = math.inf
        self._player = player
        self._remarks = remarks
        self._start = start
        self._end_s = end_s
        self._video = VideoLog("", self)
        self._loaded = Loaded()
        self._failure: Failure | None = None
        self._claims = defaultdict[Representation, Claims](Claims)
        self._said: set[str] = set()
        self._asked = deque[Segment](maxlen=_MOST_ASKED)

    def note(self, said: Note, content: Content | None = None) -> float:
        """Gives its time. `content` is that of the segment which it tells of, if that was looked into."""
        kind = said["kind"]
        time_s = self._time(said["at"])
        if time_s >= min(self._end_s, self.ended_s):
            return time_s
        rung = int(said.get("rung", 0))
        if kind in KINDS:
            self._video.note(time_s, said)
            if kind == "ended":
                self._video.settle()
                self.ended_s = time_s if self._video.element.has_ended else math.inf
        elif kind in loaded.KINDS and (self.is_live or not self.tells_requests):
            self._loaded.note(said, self.rung, self.epoch_s)
        elif kind == "remark":
            self.remark(time_s, self._remarks[said["about"]], "player_limitation")
        elif kind == "offer":
            self.reported.append(Offer(time_s, rung, abs(float(said["bps"])) / 1000, *_form(said)))
        elif kind == "asked":
            self._ask(time_s, rung, said)
        elif kind == "request":
            self._request(time_s, rung, said, content)
        elif kind == "error" and not self._failure:
            cause = f"{self._player}: {printable(str(said['cause']), 500)}"
            self._failure = Failure(time_s, "player_error", cause, bool(said["network"]))
        return time_s

    @property
    def note_count(self) -> int:
        """How much it holds, for a limit on a subject's notes."""
        video = self._video
        return len(self.reported) + len(video.samples) + len(video.screen.spans) + len(video.screen.wholes)

    def has_failed(self, time_s: float) -> bool:
        """Whether it has given up by this time, and has played what it had buffered."""
        return self._timeline(time_s).state is SessionState.FAILED

    def remark(self, time_s: float, text: str, kind: str) -> None:
        if text and text not in self._said:
            self._said.add(text)
            self.reported.append(Notice(time_s, text, kind))

    def merge_errors(self, fetched: Sequence[Request]) -> None:
        """Put the browser's record of each failed request in place of the player's, which leaves out its retries."""
        failed = [request for request in fetched if request.error or request.status >= 400]
        urls = {request.url for request in failed}
        self.reported = [
            event
            for event in self.reported
            if not (isinstance(event, Request) and event.status not in (200, 206) and event.url in urls)
        ]
        self.reported += failed

    def events(self, time_s: float) -> list[Event]:
        """The states and segments until this time."""
        return [self._start, *self._timeline(time_s).events]

    def finish(self, time_s: float) -> list[Event]:
        video = self._video
        video.settle()
        timeline = self._timeline(time_s)
        end_s = timeline.end_s
        for text in sorted(video.live.remarks):
            self.remark(end_s, text, "no_capture_time")
        events = list(timeline.events)
        events += [sample for sample in video.samples if sample.time_s <= end_s]
        if self._failure and timeline.state is not SessionState.FAILED:
            cause = f"{self._failure.cause}, but it played what it had buffered until the end"
            events.append(Trouble(min(end_s, self._failure.time_s), cause, False, "player_error"))
        for event in self.reported:
            if isinstance(event, Switch):
                event = replace(event, media_s=round(event.media_s + video.screen.zero_s, 6))
            events.append(event)
        events.sort(key=lambda event: event.time_s)
        share = dropped_share(video.dropped_in_play, video.shown)
        return [self._start, *events, End(end_s, 0, None, None, video.dropped, share)]

    def _timeline(self, time_s: float) -> Timeline:
        screen = self._video.screen
        marks = self._video.element.marks
        if self._failure:
            # The viewer sees the failure once the buffer has played. The player's words say more than the element's.
            failed_s = max(self._failure.time_s, screen.last_s)
            failed_s = min([failed_s, *(mark.time_s for mark in marks if mark.failure and mark.time_s > screen.last_s)])
            marks = [Mark(failed_s, Action.FAIL, failure=replace(self._failure, time_s=failed_s)), *marks]
        return Timeline(self._start.time_s, min(self._end_s, max(time_s, self._start.time_s)), screen.spans, marks)

    def loaded(self, source: str) -> Loaded:
        return self._loaded

    def rung(self, form: object, media_s: float) -> int:
        return asked.rung if (asked := self._asked_for(media_s)) else 0

    def codec(self, width: int, height: int, media_s: float) -> str:
        return asked.codec if (asked := self._asked_for(media_s)) else ""

    def video_number(self, element: str, source: str) -> None:
        return None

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
            self.reported.append(Switch(time_s, media_s, rung, bps / 1000))

    def _request(self, time_s: float, rung: int, said: Note, content: Content | None) -> None:
        size, span = max(0, int(said["bytes"])), (int(said["span"][0]), int(said["span"][1])) if said["span"] else None
        status = (206 if span else 200) if said["whole"] else 404 if said.get("missing") else 0
        times = self._time(said["began"] or said["at"]), self._time(said["firstByte"]) if said["firstByte"] else None
        url = str(said["url"])[:2000]
        self.reported.append(Request(time_s, *times, str(said["track"])[:20], url, span, status, size))
        if self.is_live or not (said["whole"] and (said.get("durationS") or 0) > 0):
            return
        if content and content.duration_s and all(content.form):
            told = Representation(str(rung), float(said["bps"]), *_form(said))
            for text in self._claims[told].check(told, content):
                self.remark(time_s, text, "misstated_rendition")
        else:
            content = Content(_form(said), said["durationS"], min(size, abs(int(said.get("sampleBytes", 0)))) or size)
        media_s, duration_s = round(said["mediaS"], 6), round(content.duration_s, 6)
        self._loaded.add(Segment(0.0, media_s, duration_s, rung, content.kbps, *content.form))


def _form(said: Note) -> Form:
    return Form(abs(int(said["width"])), abs(int(said["height"])), abs(float(said["fps"])), video_codec(said["codecs"]))
