"""What one session sends next: a clip's sound and pictures without end, and three ways to lower the rate."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, Protocol

from testbed.media.clip import Clip
from testbed.media.recipe import AUDIO_HZ
from testbed.protocols import aac, rtp, udp
from testbed.protocols.nal import MAX_PAYLOAD_BYTES
from testbed.results.rows import Adaptation

OVERHEAD_BYTES = udp.HEADER_BYTES + rtp.HEADER_BYTES
_AUDIO_SPACING_S = aac.FRAME_SAMPLES / AUDIO_HZ
# Thinning keeps the B-frames whose place in their group of pictures is a multiple of these.
_ALL, _HALF, _NONE = 1, 2, 1 << 30
_LEAST_SHARE = 0.02


class Feed(Protocol):
    """`position_s` is the media time at which the next unit is to leave. `wire_bps` counts every header."""

    position_s: float
    wire_bps: float

    def take(self, now_s: float) -> tuple[float, list[bytes]]:
        """The next unit's own media time, and its payloads."""


class Transcoder(Protocol):
    def request(self, number: int, rate_bps: float, key: bool) -> Callable[[], list[bytes]]: ...


class Source(NamedTuple):
    """`clips` and `rates_bps` are from the top down. Only switching has a clip for each rate."""

    clips: Sequence[Clip]
    adaptation: str = "none"
    rates_bps: Sequence[float] = ()
    transcoder: Callable[[Clip], Transcoder] | None = None


class AudioFeed:
    def __init__(self, clip: Clip) -> None:
        self.position_s = 0.0
        frames = clip.index.audio
        overhead = len(frames) * (OVERHEAD_BYTES + aac.HEADER_BYTES)
        self.wire_bps = _wire_bps(clip.recipe.audio_bps, frames, overhead, len(frames) * _AUDIO_SPACING_S)
        self._clip, self._number = clip, 0

    def take(self, now_s: float) -> tuple[float, list[bytes]]:
        # Picked by time, so that sound and picture stay together however often the clip loops.
        media_s, length_s = self.position_s, self._clip.length_s
        loop_s = (media_s + _AUDIO_SPACING_S / 2) // length_s * length_s
        frame = self._clip.sound(max(0, self._number - round(loop_s / _AUDIO_SPACING_S)))
        self._number += 1
        self.position_s = self._number * _AUDIO_SPACING_S
        return media_s, aac.packetize(frame)


class VideoFeed:
    """Set `wanted_bps` or `key_wanted` at any time. `rate_bps` is being sent; `rates_bps` are the steps, upwards.

    Each picture is chosen as the one before it is taken, which gives a transcoder a picture's time for its work.
    Setting the two as `log` has it, each time that `position_s` is a row's `media_s`, gives the same stream again.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._clip = source, source.clips[0]
        self._wires = {clip: video_wire_bps(clip) for clip in source.clips}
        self._top_bps = self._clip.recipe.bitrate_bps
        self._thinnings = _thinnings(self._clip) if source.adaptation == "thin" else {self._top_bps: _ALL}
        self.rates_bps = sorted(self._thinnings if source.adaptation == "thin" else source.rates_bps or [self._top_bps])
        self.wanted_bps = self.rate_bps = self._top_bps
        self.key_wanted = False
        self.position_s, self.wire_bps = 0.0, self._wires[self._clip]
        self.log: list[Adaptation] = []
        self._loop_s, self._number = 0.0, 0
        self._transcoder: Transcoder | None = None
        self._live = False
        self._next: tuple[float, Callable[[], list[bytes]]] = 0.0, partial(self._clip.picture, 0)

    def take(self, now_s: float) -> tuple[float, list[bytes]]:
        media_s, units = self.take_units(now_s)
        return media_s, self._clip.codec.PACKING.packetize(units)

    def take_units(self, now_s: float) -> tuple[float, list[bytes]]:
        if not self.log:
            self._note(now_s, 0.0, "start")
        (media_s, result), taken_s = self._next, self.position_s
        units = result()
        before_bps = self.rate_bps
        while not (chosen := self._choose()):
            pass
        self._next, forced = chosen
        if forced or self.rate_bps != before_bps:
            self._note(now_s, taken_s, "key" if self.rate_bps == before_bps else "rate+key" if forced else "rate")
        return media_s, units

    def _note(self, now_s: float, media_s: float, change: str) -> None:
        recipe = self._clip.recipe
        self.log.append(Adaptation(now_s, media_s, change, self.rate_bps / 1000, recipe.width, recipe.height))

    def _choose(self) -> tuple[tuple[float, Callable[[], list[bytes]]], bool] | None:
        """The next picture, and whether it is a key picture on request. None if it is left out."""
        self._number += 1
        if self._number >= len(self._clip.index.video):
            self._loop_s, self._number = self._loop_s + self._source.clips[0].length_s, 0
        place = self._number % self._clip.recipe.keyframe_pictures
        # A live encoder has no B-frames, so it can take over only where none is still to come.
        settled = self._live or not self._clip.is_reordered(self._number)
        new_rate = self._adapt(not place, settled)
        forced = self.key_wanted and settled and bool(place) and self._source.transcoder is not None
        self.key_wanted &= bool(place) and not forced
        coded = self._source.adaptation == "transcode" and self.rate_bps < self._top_bps
        self._live = coded or forced or (self._live and bool(place))
        clip, number = self._clip, self._number
        self.position_s = self._loop_s + number / clip.recipe.fps
        if self._live:
            assert self._source.transcoder
            self._transcoder = self._transcoder or self._source.transcoder(clip)
            key = forced or not place or (new_rate and coded)
            return (self.position_s, self._transcoder.request(number, self.rate_bps, key)), forced
        shown = clip.index.shown[number]
        if shown < number and shown % clip.recipe.keyframe_pictures % self._thinnings.get(self.rate_bps, _ALL):
            return None
        return (self._loop_s + shown / clip.recipe.fps, partial(clip.picture, number)), False

    def _adapt(self, at_key: bool, settled: bool) -> bool:
        """Whether the rate changes here."""
        kind, wanted_bps = self._source.adaptation, self.wanted_bps
        if wanted_bps == self.rate_bps or kind == "none":
            return False
        if kind == "transcode":
            rate_bps = min(self._top_bps, max(1000.0, self._top_bps * _LEAST_SHARE, float(round(wanted_bps))))
            allowed = at_key if rate_bps == self._top_bps else settled
        else:
            rate_bps = max((rate for rate in self.rates_bps if rate <= wanted_bps + 0.5), default=self.rates_bps[0])
            allowed = at_key or kind == "thin"
        if not allowed or rate_bps == self.rate_bps:
            return False
        if kind == "switch":
            clip = next(clip for clip in self._source.clips if clip.recipe.bitrate_bps == rate_bps)
            number = self._number // self._clip.recipe.keyframe_pictures * clip.recipe.keyframe_pictures
            if number >= len(clip.index.video):
                return False
            self._clip, self._number, self._transcoder = clip, number, None
        self.rate_bps = rate_bps
        self.wire_bps = self._wires[self._clip]
        if kind == "transcode" and rate_bps < self._top_bps:
            self.wire_bps = (
                rate_bps * (1 + OVERHEAD_BYTES / MAX_PAYLOAD_BYTES) + self._clip.recipe.fps * OVERHEAD_BYTES * 8
            )
        return True


def video_wire_bps(clip: Clip) -> float:
    packets = sum(-(-length // MAX_PAYLOAD_BYTES) for _, length in clip.index.video)
    return _wire_bps(clip.recipe.bitrate_bps, clip.index.video, packets * OVERHEAD_BYTES, clip.length_s)


def _wire_bps(nominal_bps: float, samples: list[tuple[int, int]], overhead_bytes: int, length_s: float) -> float:
    """Easy content stays below its bit rate on the whole, yet reaches it at times, so the nominal one counts."""
    return max(nominal_bps, sum(length for _, length in samples) * 8 / length_s) + overhead_bytes * 8 / length_s


def _thinnings(clip: Clip) -> dict[float, int]:
    """Each degree of thinning, by the share of the bit rate that it leaves."""
    index, found = clip.index, dict[float, int]()
    lengths = [length for _, length in index.video]
    for step in (_ALL, _HALF, _NONE):
        places = (shown % clip.recipe.keyframe_pictures * clip.is_reordered(n) for n, shown in enumerate(index.shown))
        kept = sum(length for length, place in zip(lengths, places, strict=True) if not place % step)
        found.setdefault(float(round(clip.recipe.bitrate_bps * kept / sum(lengths))), step)
    return found
