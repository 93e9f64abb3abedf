"""Clips that loop without end, cut into segments and parts, and when each of those is due."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from testbed.protocols.fragments import Sample, codecs_of, fragment
from testbed.protocols.presentation import Form

_PART_S = 0.4
# A low-latency player is told to stay so many parts behind, and any other so many segments.
_PARTS_BEHIND, _SEGMENTS_BEHIND = 4, 3
# It makes up a lag by playing up to so much faster, and jumps one that is longer than this.
CATCH_UP, JUMP_AFTER_S = 1.1, 3.0
_WINDOW_S, _WINDOW_SEGMENTS = 30, 6


@dataclass(frozen=True, slots=True)
class Track:
    """Each sample lasts `ticks` of `timescale`. One without a `form` is sound."""

    name: str
    bitrate_bps: float
    timescale: int
    ticks: int
    initialization: bytes
    sample: Callable[[int], Sample]
    form: Form | None = None

    @property
    def spacing_s(self) -> Fraction:
        return Fraction(self.ticks, self.timescale)

    @property
    def codecs(self) -> str:
        return codecs_of(self.initialization)


class Programme:
    """Parts are counted through all segments. Without low latency, a segment is one part.

    It has been on for `head_s` at time 0, when a segment and the clip both begin. A picture that is captured at some
    time of the run therefore has that place in the clip. `behind_s` is the furthest that a player asks to stay.
    """

    def __init__(
        self, tracks: Sequence[Track], segment_s: Fraction, loop_s: Fraction, low_latency: bool, behind_s: float
    ) -> None:
        self.tracks, self.segment_s, self.low_latency = {track.name: track for track in tracks}, segment_s, low_latency
        self.video = [track for track in tracks if track.form]
        self.sound = next((track for track in tracks if not track.form), None)
        fewest = min(segment_s // track.spacing_s for track in tracks)
        self.parts = max(1, min(fewest, round(segment_s / _PART_S))) if low_latency else 1
        self.part_s = segment_s / self.parts
        self.latency_s = float(_PARTS_BEHIND * self.part_s if low_latency else _SEGMENTS_BEHIND * segment_s)
        self.window = max(_WINDOW_SEGMENTS, math.ceil(max(_WINDOW_S, 2 * behind_s) / segment_s))
        both_s = segment_s * (loop_s / segment_s).numerator
        self.head_s = both_s * math.ceil(self.window * segment_s / both_s)

    def due_s(self, part: int) -> float:
        """When its last picture has been captured."""
        return float((part + 1) * self.part_s - self.head_s)

    def made(self, now_s: float) -> int:
        """How many parts there are by then."""
        return math.floor((Fraction(now_s + 1e-9) + self.head_s) / self.part_s)

    def start_s(self, track: Track, part: int) -> float:
        """When its first sample was captured."""
        return float(self._first(track, part) * track.spacing_s - self.head_s)

    def longest_part_s(self) -> float:
        return float(max(math.ceil(self.part_s / t.spacing_s) * t.spacing_s for t in self.tracks.values()))

    def is_independent(self, track: Track, part: int) -> bool:
        return track.sample(self._first(track, part)).key

    def bytes_of(self, track: Track, part: int, epoch_s: float) -> bytes:
        numbers = range(self._first(track, part), self._first(track, part + 1))
        samples = list(map(track.sample, numbers))
        return fragment(part + 1, numbers.start, track.ticks, samples, epoch_s + self.start_s(track, part))

    def _first(self, track: Track, part: int) -> int:
        return part * self.part_s // track.spacing_s
