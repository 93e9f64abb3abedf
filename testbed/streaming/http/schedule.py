"""What the HTTP player fetches next, and when."""

import math
import operator
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate

from testbed.errors import Error
from testbed.protocols.presentation import Period, Representation
from testbed.results.events import Offer, Segment, Switch
from testbed.scenario.endpoints import Client
from testbed.streaming.http.abr import Rule, Situation
from testbed.streaming.http.playout import SLACK_S, Playout


@dataclass(slots=True)
class _Cursor:
    """How much of a track is there: whole periods, and seconds of the next."""

    period: int = 0
    within_s: float = 0.0


class Schedule:
    """One request at a time, for whichever of picture and sound is behind. None is given up once it is made.

    `ask` names a representation. Fill in its pieces if it has none, `pick` one, fetch it, and report it as `arrived`.
    """

    def __init__(self, now_s: float, periods: Sequence[Period], client: Client, rule: Rule | None) -> None:
        self.playout = Playout(now_s, client.buffer_s)
        self.cap_bps = math.inf
        self.rate_bps = 0.0
        self.rates_bps: tuple[float, ...] = ()
        self._periods, self._client, self._rule = periods, client, rule
        self._video, self._audio_s = _Cursor(), 0.0
        self._period_began_s, self._period_s = 0.0, math.inf
        self._audio_complete = periods[0].audio is None
        self._rung: int | None = None
        self._segment_s = 0.0
        self._throughputs_bps: deque[float] = deque(maxlen=20)
        self._ends_by_pieces: dict[int, list[float]] = {}

    @property
    def complete(self) -> bool:
        return self._video.period == len(self._periods)

    @property
    def wait_s(self) -> float:
        """Until there is room for another video segment."""
        if self._wants_audio():
            return 0.0
        ahead_s = self.playout.video_s - self.playout.position_s
        return max(0.0, ahead_s - max(0.0, self._client.max_buffer_s - self._segment_s))

    def ask(self, now_s: float) -> tuple[str, Representation]:
        period = self._periods[self._video.period]
        if self._wants_audio() and period.audio:
            return "audio", period.audio
        if not self.rates_bps:
            best = period.video[-1]
            form = best.bandwidth_bps / 1000, best.width, best.height, best.fps, best.codec
            self.playout.events.append(Offer(round(now_s, 6), len(period.video) - 1, *form))
        self.rates_bps = rates = tuple(representation.bandwidth_bps for representation in period.video)
        rung = self._choose(now_s, period)
        while rung and rates[rung] > self.cap_bps:
            rung -= 1
        if (rung, rates[rung]) != (self._rung, self.rate_bps):
            self.playout.events.append(
                Switch(round(now_s, 6), round(self.playout.video_s, 6), rung, rates[rung] / 1000)
            )
        self._rung, self.rate_bps = rung, rates[rung]
        return "video", period.video[rung]

    def pick(self, track: str, representation: Representation) -> int:
        """The first piece that brings anything new. Rungs need not be cut at the same times."""
        ends_s = self._ends_s(representation)
        have_s = self._video.within_s if track == "video" else self._audio_s
        return min(len(ends_s) - 1, bisect_right(ends_s, have_s + 0.001))

    def arrived(self, now_s: float, track: str, source: Representation, number: int, size: int, took_s: float) -> None:
        ends_s, playout = self._ends_s(source), self.playout
        last, length_s = number == len(ends_s) - 1, source.pieces[number].duration_s
        playout.advance(now_s)
        if track == "audio":
            self._audio_s, self._audio_complete = ends_s[number], last
        else:
            self._segment_s = length_s
            self._throughputs_bps.append(max(1, size) * 8 / max(took_s, 1e-6))
            if (new_s := ends_s[number] - self._video.within_s) > 0:
                form = round(size * 8 / length_s / 1000, 3), source.width, source.height, source.fps, source.codec
                playout.add(Segment(0.0, 0.0, round(new_s, 6), self._rung or 0, *form))
                self._video.within_s = ends_s[number]
            self._period_s = self._video.within_s if last else math.inf
        if self._period_s < math.inf and not self._wants_audio():
            self._video, self._audio_s = _Cursor(self._video.period + 1), 0.0
            self._period_began_s, self._period_s = playout.video_s, math.inf
            self._audio_complete = self.complete or self._periods[self._video.period].audio is None
        ready_s = self._period_began_s + self._audio_s if self._wants_audio() else playout.video_s
        playout.loaded(now_s, min(ready_s, playout.video_s), self.complete, self.wait_s > 0)

    def _wants_audio(self) -> bool:
        return not self._audio_complete and self._audio_s < self._video.within_s - SLACK_S

    def _ends_s(self, representation: Representation) -> list[float]:
        key = id(representation.pieces)
        if key not in self._ends_by_pieces:
            self._ends_by_pieces[key] = list(accumulate(piece.duration_s for piece in representation.pieces))
        return self._ends_by_pieces[key]

    def _choose(self, now_s: float, period: Period) -> int:
        top = len(period.video) - 1
        if self._rule is None:
            return self._client.pinned.among([(rung.bandwidth_bps, rung.height) for rung in period.video])
        situation = Situation(
            now_s,
            self.rates_bps,
            period.audio.bandwidth_bps if period.audio else 0.0,
            self._rung and min(self._rung, top),
            self.playout.level_s,
            self._client.max_buffer_s,
            self._segment_s,
            tuple(self._throughputs_bps),
        )
        try:
            return min(top, max(0, operator.index(self._rule.choose(situation))))
        except Exception as error:
            raise Error(f"the ABR rule failed at {now_s:.1f} s: {type(error).__name__}: {error}") from None
