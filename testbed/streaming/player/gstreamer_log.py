"""Turns what GStreamer's sink showed into the events that every player writes."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

from testbed.protocols import nal
from testbed.protocols.codecs import BY_ENCODING
from testbed.protocols.rtp import unwrap
from testbed.quality.fluidity import Scorer
from testbed.results.events import End, Event, Format, Gap, Notice, Picture, Start, Trouble
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Fluidity
from testbed.streaming.player.closing import remarks_on_unseen
from testbed.streaming.player.parameters import MosParameter

# A sink's times are measured, not planned, so a picture may outstay its time by this much without a freeze.
_WOBBLE_S = 0.02
_NEAR_S = 1.0


class SinkLog:
    """A picture is held back until the next, since only that tells how long the stream meant it to last."""

    def __init__(self, model: Fluidity, client: Client, url: str) -> None:
        self.ended_s = math.inf
        self._client, self._events = client, list[Event]([Start(client.start_s, url)])
        self._scorer = Scorer(model.threshold_s, model.window_s, model.period_s)
        self._teller = MosParameter() if client.channel == "rtsp" else None
        self._codec, self._size = "", [0, 0]
        self._first: int | None = None
        self._ticks = 0
        self._held: Picture | None = None
        self._after: list[Event] = []
        self._spacings_s: deque[float] = deque(maxlen=5)
        self._gap_s = -math.inf

    def take(self) -> list[Event]:
        events, self._events = self._events, []
        return events

    def note(self, time_s: float, said: dict[str, Any]) -> float | None:
        """Gives a score, if one is to go to the server."""
        time_s = round(time_s, 6)
        scores = [point.score for point in self._scorer.until(time_s)]
        if said["kind"] == "picture":
            self._picture(time_s, said)
        elif said["kind"] == "stream":
            self._codec, self._first = BY_ENCODING[said["encoding"]].NAME, said["first"]
            self._ticks = self._first or 0
            if (fps := said["fps"] or "").replace(".", "", 1).isdecimal() and float(fps):
                self._spacings_s.append(1 / float(fps))
        elif said["kind"] == "gap":
            self._gap_s = time_s
            self._after.append(Gap(time_s, "video", said["sequence"], said["count"]))
        elif said["kind"] == "error":
            # Its own time-outs are off, so what stops it before there is a stream is not the network.
            self._after.append(Trouble(time_s, f"GStreamer: {said['cause']}", not self._codec))
            self.ended_s = math.inf if self._codec else time_s
        elif said["kind"] == "ended":
            self.ended_s = min(time_s, self._held.time_s + self._held.duration_s) if self._held else time_s
        return scores[-1] if scores and self._teller and self._teller.message(time_s, scores[-1]) else None

    def finish(self, time_s: float, pushed: int, given_up: int, late: int, unseen: int = 0) -> None:
        """`unseen` packets were lost after the last that came."""
        counts = (max(0, given_up - late) + unseen, late) if pushed else (None, None)
        self._after += [Notice(round(time_s, 6), remark) for remark in remarks_on_unseen(unseen)]
        self._events += [*filter(None, [self._held]), *self._after, End(round(time_s, 6), pushed + late, *counts)]

    def _picture(self, time_s: float, said: dict[str, Any]) -> None:
        held, spacing_s = self._held, max(self._spacings_s, default=0.0)
        if said["stamp"] is None:
            media_s = held.media_s + spacing_s if held else 0.0
        else:
            if self._first is None:
                self._first = self._ticks = said["stamp"]
            self._ticks = unwrap(said["stamp"], self._ticks, 32)
            media_s = (self._ticks - self._first) / nal.CLOCK_HZ
        if held:
            step_s = media_s - held.media_s
            if step_s > 0 and (step_s <= spacing_s or self._gap_s < held.time_s - _NEAR_S):
                self._spacings_s.append(step_s)
                on_time = abs(time_s - held.time_s - step_s) <= _WOBBLE_S
                held = replace(
                    held, duration_s=round(max(step_s, (time_s - held.time_s) * on_time * (step_s > 0.1)), 6)
                )
            self._events.append(held)
        self._events += self._after
        self._after.clear()
        if said["size"] != self._size:
            self._size = said["size"]
            self._events.append(Format(time_s, self._client.transport, self._codec, *said["size"]))
        spacing_s = round(max(self._spacings_s, default=0.0), 6)
        self._held = Picture(time_s, round(media_s, 6), spacing_s, said["bytes"], said["key"], said["intact"])
        self._scorer.freezes.shown(time_s, spacing_s + _WOBBLE_S)
