"""Turns the notes that dashjs_watch.js takes of dash.js into the events that every player writes."""

import math
from collections import defaultdict
from typing import Any

from testbed.protocols.presentation import Content, Form, Representation, video_codec
from testbed.results.events import Buffer, End, Event, Notice, Offer, Request, Segment, Start, Switch, Trouble
from testbed.streaming.http.claims import Claims
from testbed.streaming.http.screen_log import STALL_S, ScreenLog

# A picture's note can come this long after its time.
NOTE_LAG_S = 0.1
# A gap is known for a stall only once it has lasted, so the events of a moment are whole this long after it.
SETTLED_AFTER_S = NOTE_LAG_S + STALL_S + 0.01
_REMARKS = {
    "sets": "dash.js plays only one of the manifest's adaptation sets of video; put all rungs into one set",
    "short": "the manifest promises a last segment that the server does not have",
    "room": "dash.js loads more than `max_buffer` at the start, since whole segments must fill `buffer`",
    "unpinned": "the manifest is not well-formed XML, so dash.js cannot be held to `rung`",
}


class BrowserLog:
    """`zero_s` is time 0 by the browser's clock. A note may be a stranger's, so no value's type is trusted."""

    def __init__(self, start_s: float, url: str, end_s: float, zero_s: float) -> None:
        self._screen, self._end_s, self.zero_s = ScreenLog(), end_s, zero_s
        self.events, self.held_up = self._screen.events, self._screen.held_up
        self.events.append(Start(start_s, url))
        self.ended_s = math.inf
        self.rate_bps, self.rates_bps = 0.0, list[float]()
        self._claims, self._said = defaultdict[Representation, Claims](Claims), set[str]()
        self._dropped, self._has_shown = 0, False

    def note(self, said: dict[str, Any], content: Content | None = None) -> float:
        """Gives its time. `content` is that of the segment which it tells of, if that was looked into."""
        kind, time_s = said["kind"], self._time(said["at"])
        if time_s >= min(self._end_s, self.ended_s):
            return time_s
        rung = int(said.get("rung", 0))
        if kind == "picture":
            # Sound that goes on after the last picture is no stall.
            ahead_s = math.inf if said.get("allThere") else float(said["aheadS"])
            self._screen.picture(time_s, float(said["mediaS"]), ahead_s)
            self._has_shown = True
        elif kind == "waiting":
            self._screen.waiting()
        elif kind == "poll":
            self._screen.advance(time_s - NOTE_LAG_S)
            self._dropped = int(said["dropped"])
            self.events.append(Buffer(time_s, round(said["levelS"], 3)))
        elif kind == "remark":
            self.remark(time_s, _REMARKS[said["about"]])
        elif kind == "offer":
            self.events.append(Offer(time_s, int(said["rung"]), abs(float(said["bps"])) / 1000, *_form(said)))
        elif kind == "asked" and said["bps"] != self.rate_bps:
            self.rate_bps, self.rates_bps = float(said["bps"]), list(map(float, said["rates"]))
            self.events.append(Switch(time_s, round(said["mediaS"], 6), rung, self.rate_bps / 1000))
        elif kind == "request":
            self._request(time_s, rung, said, content)
        elif kind == "error":
            # Without a status, it gave up because of the network. The viewer is then left with a still picture.
            cause = str(said["cause"])[:500]
            refused = bool(said["status"]) or not any(word in cause for word in ("not available", "imeout"))
            self.events.append(Trouble(time_s, f"dash.js: {cause}", refused))
            self.ended_s = time_s if refused else self.ended_s
        elif kind == "ended":
            self.ended_s, self._dropped = time_s, int(said.get("dropped", self._dropped))
            if not self._has_shown:
                self.events.append(Trouble(time_s, "dash.js came to the film's end without showing a picture", True))
        return time_s

    def remark(self, time_s: float, text: str) -> None:
        if text and text not in self._said:
            self._said.add(text)
            self.events.append(Notice(time_s, text))

    def finish(self, time_s: float) -> list[Event]:
        end_s = min(time_s, self._end_s, self.ended_s)
        if self.ended_s == math.inf:
            self._screen.finish(end_s)
        return [*sorted(self.events, key=lambda event: event.time_s), End(end_s, 0, None, None, self._dropped)]

    def _time(self, unix_s: float) -> float:
        return max(0.0, round(unix_s - self.zero_s, 6))

    def _request(self, time_s: float, rung: int, said: dict[str, Any], content: Content | None) -> None:
        size, span = max(0, int(said["bytes"])), (int(said["span"][0]), int(said["span"][1])) if said["span"] else None
        status = (206 if span else 200) if said["whole"] else 404 if said.get("missing") else 0
        times = self._time(said["began"] or said["at"]), self._time(said["firstByte"]) if said["firstByte"] else None
        self.events.append(
            Request(time_s, *times, str(said["track"])[:20], str(said["url"])[:2000], span, status, size)
        )
        if not (said["whole"] and (said.get("durationS") or 0) > 0):
            return
        if content and content.duration_s and all(content.form):
            told = Representation(str(rung), float(said["bps"]), *_form(said))
            for text in self._claims[told].check(told, content):
                self.remark(time_s, text)
        else:
            content = Content(_form(said), said["durationS"], min(size, abs(int(said.get("sampleBytes", 0)))) or size)
        media_s, duration_s = round(said["mediaS"], 6), round(content.duration_s, 6)
        self._screen.loaded(Segment(0.0, media_s, duration_s, rung, content.kbps, *content.form))


def _form(said: dict[str, Any]) -> Form:
    return Form(abs(int(said["width"])), abs(int(said["height"])), abs(float(said["fps"])), video_codec(said["codecs"]))
