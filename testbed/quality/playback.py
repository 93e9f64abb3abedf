"""A playback: what was played and where it stalled, whatever the player or protocol."""

import math
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import accumulate
from statistics import fmean
from typing import Protocol

from testbed.quality.fluidity import NAME, Score, Scorer

DEVICES = ("pc", "tv", "phone")
FULL_SCREEN = (1920, 1080)
NOTHING_PLAYED_MOS = 1.0
# What counts as played at the very moment of the first picture.
_INSTANT_S = 1e-6


@dataclass(frozen=True, slots=True)
class Segment:
    """A stretch of media that was shown.

    `vmaf` sets the frames that were sent against the source, and `vmaf_vs_sent` the frames shown against those sent.
    `loss_pct` is of packets whose loss was concealed. Without one of its own, a segment has the playback's.
    `bars_pct` is the share of the frame that black bars take.
    """

    duration_s: float
    bitrate_kbps: float
    width: int
    height: int
    fps: float
    codec: str
    vmaf: float | None = None
    loss_pct: float | None = None
    vmaf_vs_sent: float | None = None
    bars_pct: float | None = None


@dataclass(frozen=True, slots=True)
class Stall:
    """`position_s` is the media time played before it. A stall at 0 is the initial loading.

    One that `skips` is a freeze: the media ran on unseen, and is not among the segments. A `seek` is the wait after
    one, which only `qoe` scores, and which no model's clock counts.
    """

    position_s: float
    duration_s: float
    skips: bool = False
    seek: bool = False


@dataclass(frozen=True, slots=True)
class Playback:
    """`screen` is the size, in pixels, of the viewer's screen or window."""

    id: str
    device: str
    segments: tuple[Segment, ...]
    stalls: tuple[Stall, ...]
    screen: tuple[int, int] = FULL_SCREEN
    loss_pct: float = 0.0

    @property
    def length_s(self) -> float:
        return math.fsum(segment.duration_s for segment in self.segments)

    @property
    def loading_s(self) -> float:
        return sum(stall.duration_s for stall in self.stalls if not stall.position_s and not stall.seek)

    @property
    def pauses(self) -> list[Stall]:
        """The stalls after the initial loading, in order."""
        stalls = (stall for stall in self.stalls if stall.position_s and stall.duration_s and not stall.seek)
        return sorted(stalls, key=lambda stall: stall.position_s)

    @property
    def seek_s(self) -> float:
        return sum(stall.duration_s for stall in self.stalls if stall.seek)


class PlaybackModel(Protocol):
    """One that can be fitted also has a dataclass of `weights` with defaults, and their `bounds`."""

    @property
    def name(self) -> str: ...

    def trace(self, playback: Playback) -> list[Score]:
        """On the viewer's clock, from the moment of pressing play."""

    def whole(self, playback: Playback) -> tuple[float | None, float]:
        """The score and the MOS. If nothing played there is no score, and the MOS is 1."""


def moments(playback: Playback, period_s: float) -> Iterator[tuple[float, float, tuple[Stall, ...]]]:
    """At each period of the viewer's clock, and at the end: the time, the position, and the pauses so far."""
    pauses, length_s, loading_s = playback.pauses, playback.length_s, playback.loading_s
    paused_s = [0.0, *accumulate(pause.duration_s for pause in pauses)]
    starts_s = [loading_s + pause.position_s + before_s for pause, before_s in zip(pauses, paused_s, strict=False)]
    end_s = loading_s + length_s + paused_s[-1]
    ticks = range(max(1, math.ceil(loading_s / period_s)), math.ceil((end_s - 1e-4) / period_s))
    for time_s in (*(tick * period_s for tick in ticks), end_s) if length_s else ():
        begun, so_far = bisect_left(starts_s, time_s), pauses[:0]
        position_s = time_s - loading_s
        if begun:
            last_s = min(pauses[begun - 1].duration_s, time_s - starts_s[begun - 1])
            so_far = [*pauses[: begun - 1], Stall(pauses[begun - 1].position_s, last_s)]
            position_s -= paused_s[begun - 1] + last_s
        yield round(time_s, 6), min(length_s, max(_INSTANT_S, position_s)), tuple(so_far)


@dataclass(frozen=True)
class Fluidity:
    """Reads each stall after the initial loading as a freeze."""

    threshold_s: float = 0.2
    window_s: float = 10.0
    period_s: float = 0.4
    name = NAME

    def trace(self, playback: Playback) -> list[Score]:
        stalled: dict[float, float] = {}
        for pause in playback.pauses:
            stalled[pause.position_s] = stalled.get(pause.position_s, 0.0) + pause.duration_s
        if not playback.length_s:
            return []
        scorer = Scorer(self.threshold_s, self.window_s, self.period_s)
        clock_s, played_s = playback.loading_s, 0.0
        for position_s, duration_s in [*stalled.items(), (playback.length_s, 0.0)]:
            # Smooth play is one picture that is meant to last until the stall.
            smooth_s = max(0.0, position_s - played_s)
            scorer.freezes.shown(clock_s, smooth_s)
            scorer.freezes.shown(clock_s + smooth_s, 0.0)
            clock_s += smooth_s + duration_s
            played_s = position_s
        return list(scorer.until(round(clock_s, 4)))

    def whole(self, playback: Playback) -> tuple[float | None, float]:
        if not (trace := self.trace(playback)):
            return None, NOTHING_PLAYED_MOS
        return fmean(point.score for point in trace), fmean(point.mos for point in trace)
