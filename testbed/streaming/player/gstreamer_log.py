"""Turns what GStreamer's sink showed into the events that every player writes."""

import math
from collections import deque
from dataclasses import replace
from typing import Any

from testbed.protocols import nal
from testbed.protocols.codecs import BY_ENCODING
from testbed.protocols.rtp import unwrap
from testbed.quality.fluidity import Scorer
from testbed.results.events import End, Event, Failure, Format, Gap, Notice, Picture, Start, Trouble
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Fluidity
from testbed.streaming.player.closing import EARLY_END_S, ended_early, remarks_on_unseen
from testbed.streaming.player.parameters import MosParameter

# A sink's times are measured, not planned, so a picture may outstay its time by this much without a freeze.
_WOBBLE_S = 0.02
_NEAR_S = 1.0


class SinkLog:
    """A picture is held back until the next, since only that tells how long the stream meant it to last.

    From `ended_s` on, there is nothing more to see.
    """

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
        self._length_s: float | None = None
        self._failure: Failure | None = None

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
            self._length_s = said["length_s"]
            if (fps := said["fps"] or "").replace(".", "", 1).isdecimal() and float(fps):
                self._spacings_s.append(1 / float(fps))
        elif said["kind"] == "gap":
            self._gap_s = time_s
            self._after.append(Gap(time_s, "video", said["sequence"], said["count"]))
        elif said["kind"] == "error":
            # Its own time-outs are off, so what stops it before there is a stream is not the network.
            by_network = None if self._codec else False
            self._failure = self._failure or Failure(time_s, "player_error", f"GStreamer: {said['cause']}", by_network)
            self.ended_s = math.inf if self._codec else time_s
        elif said["kind"] == "ended":
            self._end_of_stream(time_s)
        return scores[-1] if scores and self._teller and self._teller.message(time_s, scores[-1]) else None

    def crashed(self, time_s: float, status: int) -> None:
        cause = f"GStreamer ended with status {status}; see stderr.log"
        self._failure = Failure(round(time_s, 6), "player_crashed", cause, False)
        self.ended_s = time_s

    def finish(self, run_end_s: float, pushed: int, given_up: int, late: int, unseen: int = 0) -> None:
        """`unseen` packets were lost after the last that came."""
        end_s = round(min(run_end_s, self.ended_s), 6)
        if failure := self._failure:
            shown_until_s = self._held.time_s + self._held.duration_s if self._held else 0.0
            if self.ended_s == math.inf and shown_until_s > run_end_s - _NEAR_S and shown_until_s > failure.time_s:
                self._after.append(Trouble(failure.time_s, failure.cause, False, failure.kind))
            else:
                time_s = min(run_end_s, max(failure.time_s, shown_until_s))
                self._after.append(replace(failure, time_s=round(time_s, 6)))
                end_s = run_end_s
        counts = (max(0, given_up - late) + unseen, late) if pushed else (None, None)
        self._after += [Notice(end_s, text, kind) for kind, text in remarks_on_unseen(unseen)]
        self._events += [*filter(None, [self._held]), *self._after, End(end_s, pushed + late, *counts)]

    def _end_of_stream(self, time_s: float) -> None:
        """GStreamer says the same at the real end, when the server closes the connection, and when it falls silent."""
        self.ended_s = time_s
        held = self._held
        if not held:
            self._failure = self._failure or Failure(time_s, "ended_early", "the stream ended before any frame", None)
            return
        shown_until_s = held.time_s + held.duration_s
        lacking_s = self._length_s - held.media_s - held.duration_s if self._length_s else 0.0
        if self._length_s and lacking_s > EARLY_END_S:
            # If it ends on time, the last frames were lost, and that is a freeze.
            if time_s < shown_until_s + lacking_s - self._client.buffer_s - EARLY_END_S:
                self._failure = self._failure or ended_early(time_s, held.media_s, self._length_s)
            self.ended_s = shown_until_s + lacking_s
        elif not self._length_s and time_s > shown_until_s + EARLY_END_S:
            cause = f"GStreamer ended the stream {time_s - shown_until_s:.1f} s after its last frame"
            self._failure = self._failure or Failure(time_s, "ended_early", cause, None)
        else:
            self.ended_s = min(time_s, shown_until_s)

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
