"""What the HTTP player fetches next, and when."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace

from testbed.protocols.presentation import Content, Period, Piece, Representation, UnsupportedError
from testbed.results.events import Event, Segment, Switch
from testbed.results.problems import Problem
from testbed.scenario.endpoints import Client
from testbed.streaming.http.abr import Rule, Situation
from testbed.streaming.http.cursor import Cursor
from testbed.streaming.http.playout import SLACK_S, Playout
from testbed.streaming.http.rungs import Rungs, unmet

_GAP = Problem("gap_in_video", "the stream has a gap without frames, which counts as a freeze")
_ONE_SEGMENT = Problem(
    "small_buffer", "`max_buffer` holds one segment at most, so each is fetched only once all has played"
)
_EARLY_START = Problem(
    "small_buffer", "play starts with less than `buffer`, since `max_buffer` has no room for another segment"
)


class Schedule:
    """One request at a time, for whichever of picture and sound is behind. None is given up once it is made.

    `ask` names a track and a representation, and the track's cursor picks a piece of it. Report that as `arrived`, or
    the track as `ended`, or the rung as `barred`. `remarks` gathers what the user should know. Set
    `playlist_end_s` where the video's playlist says how long it is, and `first_segment_s` once it
    `needs_segment_duration`.
    """

    def __init__(self, now_s: float, periods: Sequence[Period], client: Client, rule: Rule | None) -> None:
        self.playout = Playout(now_s, client.buffer_s)
        self.remarks: list[Problem] = []
        self.cap_bps = math.inf
        self.complete, self.latency_s = False, client.latency_s
        # A live stream cannot be loaded further ahead than it is played behind.
        self._room_s, self._is_live = client.max_buffer_s, False
        self._periods, self._client, self._rule = iter(periods), client, rule
        self._rungs, self._offered_s = Rungs(periods), round(now_s, 6)
        self._switches: list[Switch] = []
        self._rung: int | None = None
        self._sound: Representation | None = None
        self._segment_s = 0.0
        self.first_segment_s = 0.0
        self._longest_s = 0.0
        self.playlist_end_s = math.inf
        self._throughputs_bps: deque[float] = deque(maxlen=20)
        self._begin(next(self._periods))

    @property
    def events(self) -> list[Event]:
        events = self._rungs.offer(self._offered_s), *self._switches, *self.playout.events
        return list(map(self._rungs.renumbered, events))

    @property
    def rates_bps(self) -> tuple[float, ...]:
        return self._rungs.rates_bps(self.period)

    @property
    def rate_bps(self) -> float:
        return round(self._switches[-1].bitrate_kbps * 1000, 3) if self._switches else 0.0

    @property
    def wait_s(self) -> float:
        """Until there is room for another video segment."""
        if self.wants_audio():
            return 0.0
        ahead_s = self.playout.video_s - self.playout.position_s
        return max(0.0, ahead_s - max(0.0, self._client.max_buffer_s - self._segment_s))

    @property
    def needs_segment_duration(self) -> bool:
        """Whether the rule is about to be asked for the first time."""
        return self._rule is not None and self._rung is None and not self._is_audio_next

    @property
    def _is_audio_next(self) -> bool:
        # The first of the sound tells how much of each rung's rate is video.
        return bool(self._sound) and (self.wants_audio() or not self._rungs.sound_is_known)

    def ask(self, now_s: float) -> tuple[str, Representation]:
        if self._sound and self._is_audio_next:
            return "audio", self._sound
        rates, rung = self.rates_bps, self._choose(now_s)
        while rung and rates[rung] > self.cap_bps:
            rung -= 1
        rung = self._nearest(rung)
        number, kbps = self._rungs.number(self.period, rung), rates[rung] / 1000
        media_s = self.cursors["video"].stated_s if self._is_live else self.playout.video_s
        if not self._switches or (self._switches[-1].rung, self._switches[-1].bitrate_kbps) != (number, kbps):
            self._switches.append(Switch(round(now_s, 6), round(media_s, 6), number, kbps))
        self._rung, self._sound = rung, self.period.video[rung].sound
        return "video", self.period.video[rung]

    def join(self, now_s: float, at_s: float, behind_s: float) -> None:
        """Go on in a live stream from the media of this time."""
        self.playout.jump(now_s)
        self._began_s, self._room_s, self._is_live = self.playout.video_s, min(self._room_s, behind_s), True
        for cursor in self.cursors.values():
            cursor.join(at_s)
        if self._switches and not self.playout.video_s:
            self._switches[-1] = replace(self._switches[-1], media_s=round(at_s, 6))

    def caught_up(self, now_s: float, segment_s: float) -> None:
        """It has had to wait for a live segment, so its buffer is as full as it can be."""
        self.playout.advance(now_s)
        if self.playout.playing:
            self._room_s = min(self._client.max_buffer_s, self.playout.level_s + segment_s)

    def fetched(self, size: int, took_s: float) -> None:
        """So many bytes of a video request crossed the link."""
        self._throughputs_bps.append(max(1, size) * 8 / max(took_s, 1e-6))

    def arrived(
        self,
        now_s: float,
        track: str,
        pieces: Sequence[Piece],
        number: int,
        content: Content,
        missing_s: float = 0.0,
        captured_s: float | None = None,
    ) -> None:
        """`missing_s` is what the track's previous piece has turned out to lack at its end.

        `captured_s` is when a live piece began to be captured, if that is known.
        """
        self.playout.advance(now_s)
        if not self._rungs.sound_is_known and not self._heard(content.sound_bps):
            return
        rung, new_s = self._rung or 0, self.cursors[track].take(pieces, number, content, missing_s)
        if track == "video":
            self.remarks += self.cursors[track].remarks
            if gap_s := self.cursors[track].gap_s:
                self._add_gap(gap_s)
            if new_s > 1e-6 and content.video_bytes:
                self._segment_s, told = content.duration_s, self._rungs.number(self.period, rung)
                self._longest_s = max(self._longest_s, content.duration_s)
                segment = Segment(0.0, 0.0, round(new_s, 6), told, content.kbps, *content.form)
                piece = pieces[number]
                start_s = piece.start_s if captured_s is None else captured_s
                self.playout.add(segment, start_s + piece.duration_s - new_s, is_dated=captured_s is not None)
                self._rungs.see(self.period, rung, content)
            elif new_s > SLACK_S and not self.cursors[track].done:
                # It holds audio alone. In the last segment that is usual, since audio often outlasts the video.
                self._add_gap(new_s)
            if not self._sound:
                self.cursors["audio"].follow(self.cursors[track])
        self.cursors[track].remarks.clear()
        self._go_on(now_s)

    def ended(self, now_s: float, track: str) -> None:
        """It has nothing more in this period."""
        self.cursors[track].done = True
        if track == "audio" and not self._rungs.sound_is_known:
            self._rungs.hear(0.0)
        self._go_on(now_s)

    def barred(self) -> None:
        """The rung that was asked for has no video."""
        self._rungs.barred.add(self._switches.pop().rung)

    def _nearest(self, rung: int) -> int:
        if not (usable := self._rungs.usable(self.period)):
            raise UnsupportedError("a stream without video")
        return min(usable, key=lambda other: abs(other - rung))

    def _heard(self, sound_bps: float) -> bool:
        """Whether the piece that told of the sound is still the right one."""
        self._rungs.hear(sound_bps)
        if self._rung is None or not self._switches:
            return True
        first = self._switches.pop()
        if self._rule is None and self._nearest(self._choose(0.0)) != self._rung:
            return False
        self._switches.append(replace(first, bitrate_kbps=self.rates_bps[self._rung] / 1000))
        return True

    def _begin(self, period: Period) -> None:
        self.period, self._sound = period, period.video[0].sound
        self.cursors = {track: Cursor(period.length_s) for track in ("video", "audio")}
        self._began_s = self.playout.video_s

    def _go_on(self, now_s: float) -> None:
        playout, client, (video, audio) = self.playout, self._client, self.cursors.values()
        if video.done and not self.wants_audio():
            self._hold_to_the_end()
            if period := next(self._periods, None):
                self._begin(period)
            self.complete = period is None
        lag_s = min(video.true_s, self.period.length_s) - audio.true_s if self.wants_audio() else 0.0
        ready_s = max(self._began_s, playout.position_s + playout.level_s, playout.video_s - lag_s)
        waited = not playout.playing
        playout.loaded(now_s, ready_s, self.complete, self.wait_s > 0)
        if self._segment_s >= client.max_buffer_s:
            self.remarks.append(_ONE_SEGMENT)
        elif waited and playout.playing and playout.level_s < client.buffer_s - SLACK_S and not self.complete:
            self.remarks.append(_EARLY_START)

    def _add_gap(self, duration_s: float) -> None:
        self.playout.add_gap(duration_s)
        self.remarks.append(_GAP)

    def _hold_to_the_end(self) -> None:
        """Video that ends a whole segment or more before its period does leaves a gap. Less is rounding."""
        video = self.cursors["video"]
        lacking_s = min(self.period.length_s, self.playlist_end_s) - max(video.stated_s, video.true_s)
        if not self._is_live and max(SLACK_S, self._longest_s - SLACK_S) < lacking_s < math.inf:
            self._add_gap(lacking_s)

    def wants_audio(self) -> bool:
        video, audio = self.cursors.values()
        return bool(self._sound) and not audio.done and audio.true_s < video.true_s - SLACK_S

    def _choose(self, now_s: float) -> int:
        rates, top = self.rates_bps, len(self.period.video) - 1
        if self._rule is None:
            rungs = [(rate, rung.height) for rate, rung in zip(rates, self.period.video, strict=True)]
            if self._rungs.sound_is_known and (remark := unmet(self._client.pinned, rungs)):
                self.remarks.append(Problem("unmet_rung", remark))
            return self._client.pinned.among(rungs)
        situation = Situation(
            now_s,
            rates,
            self._rungs.sound_bps(self.period),
            self._rung and min(self._rung, top),
            self.playout.level_s,
            self._room_s,
            self._segment_s or self.first_segment_s,
            tuple(self._throughputs_bps),
        )
        return self._rule.choose(situation)
