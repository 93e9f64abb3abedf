"""What was on screen, at each of the source's picture times."""

import math
from bisect import bisect_right
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from typing import Any

import av

from testbed.errors import Error
from testbed.media import packaging
from testbed.media.clip import Clip
from testbed.media.decoding import open_decoder
from testbed.media.encoding import master_pictures
from testbed.media.examining import EXPORTS
from testbed.media.grades import graded_size
from testbed.media.reference import reference_frames
from testbed.media.transcoding import Transcoder, frames_of
from testbed.protocols import nal
from testbed.results.events import End, Event, Picture, Segment, State
from testbed.results.rows import Adaptation
from testbed.scenario.endpoints import Client
from testbed.scenario.schema import Settings
from testbed.streaming.server.feeds import Source, VideoFeed

_ROUNDING = 1e-3
# No frame is sent longer than this after its place in the order of display.
_REORDERING_S = 10


@dataclass(frozen=True, slots=True)
class Shown:
    """A picture that went on screen."""

    time_s: float
    media_s: float
    duration_s: float
    bytes: int
    frame: av.VideoFrame


@dataclass(frozen=True, slots=True)
class Beat:
    """`media_s` is where the playout clock stood. A picture is `fresh` once."""

    time_s: float
    media_s: float
    shown: Shown
    fresh: bool


@dataclass(frozen=True, slots=True)
class Tick(Beat):
    """`source` is what belongs on screen."""

    source: av.VideoFrame


class Screen:
    """Over UDP the playout clock runs on through a freeze, and the source moves away from the frozen picture.

    Over TCP it stands still in a stall, and so does the source. `size` is that at which the client sees the pictures.
    """

    def __init__(
        self,
        settings: Settings,
        client: Client,
        clips: Sequence[Clip],
        events: list[Event],
        changes: Sequence[Adaptation],
    ) -> None:
        self.clips, self.events, self.fps = clips, events, clips[0].recipe.master[2]
        self.loop_s = packaging.repeats_after_s(clips, bool(settings.server.row.manifest))
        self.size = graded_size(clips[0].recipe, client.screen)
        self._settings, self._client, self._changes = settings, client, changes

    def ticks(self) -> Iterator[Tick]:
        source = _Looped(lambda _: master_pictures(self.clips[0].recipe), restarts=True)
        for beat in self.beats():
            yield Tick(
                beat.time_s, beat.media_s, beat.shown, beat.fresh, source.at(self._place(beat.media_s, self.fps))
            )

    def against_reference(self) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        """At each beat: the frame on screen, and VMAF's reference for it."""
        reference = _Looped(lambda _: reference_frames(self.clips[0].recipe, self.size), restarts=True)
        for beat in self.beats():
            yield beat.shown.frame, reference.at(self._place(beat.media_s, self.fps))

    def beats(self) -> Iterator[Beat]:
        shown = self._of_segments() if self._client.over_http else self._of_pictures()
        end_s = next(event.time_s for event in reversed(self.events) if isinstance(event, End))
        runs_on = self._client.carrier == "udp"
        count, first_s = 0, None
        for picture, following in pairwise(chain(shown, [None])):
            assert picture
            first_s = picture.time_s if first_s is None else first_s
            limit_s = following.media_s if following else math.inf if runs_on else picture.media_s + picture.duration_s
            until = max(count + 1, round(((following.time_s if following else end_s) - first_s) * self.fps))
            for step in range(until - count):
                media_s = max(picture.media_s, min(picture.media_s + step / self.fps, limit_s - 1 / self.fps))
                yield Beat(picture.time_s + step / self.fps, media_s, picture, not step)
            count = until

    def stills(self, times_s: Sequence[float]) -> list[Shown | None]:
        """What was on screen at each of these times, if anything was yet. Only what they need is decoded."""
        shown = self._of_segments(times_s) if self._client.over_http else self._of_pictures(times_s)
        found: list[Shown | None] = [None] * len(times_s)
        for picture in shown:
            found = [picture if picture.time_s <= time_s else old for time_s, old in zip(times_s, found, strict=True)]
        return found

    def as_shown(self, pictures: Sequence[Picture]) -> Iterator[av.VideoFrame]:
        """What was on screen for each of these frames of an RTP player, which must be in order."""
        decoded = self._of_pictures([picture.time_s for picture in pictures])
        latest = following = next(decoded, None)
        for picture in pictures:
            while following and following.time_s <= picture.time_s:
                latest, following = following, next(decoded, None)
            if not latest:
                raise Error(f"the frame at {picture.media_s:.2f} s cannot be decoded again")
            yield latest.frame

    def as_sent(self, pictures: Sequence[Picture]) -> Iterator[tuple[av.VideoFrame, av.VideoFrame]]:
        """For each of these frames of an RTP player, in order: the one before it and itself, had nothing been lost."""
        wanted = [round(picture.media_s * nal.CLOCK_HZ) for picture in pictures]
        shown = (event for event in self.events if isinstance(event, Picture))
        keys = [0, *(round(picture.media_s * nal.CLOCK_HZ) for picture in shown if picture.key and picture.intact)]
        # From each whole keyframe, only as much is decoded as the last frame wanted after it can refer to.
        reach = (self._settings.b_frames + 1) / min(clip.recipe.fps for clip in self.clips) * nal.CLOCK_HZ
        ends = {bisect_right(keys, stamp): stamp + reach for stamp in wanted}
        sent = self._sent_units(max(wanted, default=0))
        packets = (_packet(stamp, units) for stamp, units in sent if stamp <= ends.get(bisect_right(keys, stamp), -1))

        decoder = open_decoder(self.clips[0].recipe.codec)
        frames = (frame for packet in chain(packets, [None]) for frame in decoder.decode(packet))
        previous = None
        for stamp in wanted:
            for frame in frames:
                if frame.pts == stamp:
                    break
                previous = frame
            else:
                raise Error(f"the frame at {stamp / nal.CLOCK_HZ:.2f} s is not in the stream that was made again")
            yield previous or frame, frame
            previous = frame

    def _place(self, media_s: float, fps: float) -> int:
        return int((media_s + _ROUNDING / self.fps) % self.loop_s * fps)

    def _of_pictures(self, only_s: Sequence[float] | None = None) -> Iterator[Shown]:
        """The server's stream is made again, and the decoder is given of it what the player's was."""
        pictures = {round(e.media_s * nal.CLOCK_HZ): e for e in self.events if isinstance(e, Picture)}
        decoder, last_s = open_decoder(self.clips[0].recipe.codec), -math.inf
        decoder.options = dict(EXPORTS)
        needed = pictures.keys() if only_s is None else _leading_to(pictures, only_s, self._settings.b_frames)
        for packet in chain(self._packets(pictures, needed), [None]):
            try:
                frames = decoder.decode(packet)
            except av.InvalidDataError:
                continue
            for frame in frames:
                if (seen := pictures.get(frame.pts or 0)) and seen.time_s > last_s:
                    last_s = seen.time_s
                    yield Shown(seen.time_s, seen.media_s, seen.duration_s, seen.bytes, frame)

    def _packets(self, pictures: dict[int, Picture], needed: Container[int]) -> Iterator["av.Packet[Any]"]:
        codec = self.clips[0].codec
        left, first = set(pictures), self.clips[0].sets
        for stamp, units in self._sent_units(max(pictures, default=0)):
            if not left:
                return
            if stamp not in left:
                continue
            left.remove(stamp)
            seen = pictures[stamp]
            slices = [
                u for u in units if codec.is_slice(u) and (seen.slices is None or codec.slice_start(u) in seen.slices)
            ]
            with_sets = [*filter(codec.is_parameter_set, units), *slices]
            units = next((found for found in (with_sets, slices) if sum(map(len, found)) == seen.bytes), [])
            if not units:
                raise Error(f"the picture at {seen.media_s:.2f} s cannot be made again as it was sent")
            if stamp in needed:
                yield _packet(stamp, [*first, *units])
                first = []
            else:
                first = list(filter(codec.is_parameter_set, units)) or first
        if left:
            raise Error(f"the picture at {min(left) / nal.CLOCK_HZ:.2f} s is not in the stream that was made again")

    def _sent_units(self, last_stamp: int) -> Iterator[tuple[int, list[bytes]]]:
        """The timestamp and NAL units of each frame that the server sent, until well after `last_stamp`."""
        settings = self._settings
        transcoder = partial(Transcoder, ahead=False)
        feed = VideoFeed(Source(self.clips, settings.server.adaptation, settings.rates_bps, transcoder))
        changes = list(self._changes[:0:-1])
        while feed.position_s < last_stamp / nal.CLOCK_HZ + _REORDERING_S:
            if changes and (changes[-1].media_s or 0.0) <= feed.position_s + 1e-5:
                change = changes.pop()
                feed.wanted_bps, feed.key_wanted = round(change.bitrate_kbps * 1000), "key" in change.change
            media_s, units = feed.take_units(0.0)
            yield round(media_s * nal.CLOCK_HZ), units

    def _of_segments(self, only_s: Sequence[float] | None = None) -> Iterator[Shown]:
        readers = [_Looped(lambda n, clip=clip: frames_of(clip, n, EXPORTS)) for clip in self.clips]  # type: ignore[misc]
        due = []
        for time_s, media_s, until_s, segment in _spells(self.events):
            rung = len(self.clips) - 1 - segment.rung
            fps = self.clips[rung].recipe.fps
            for number in range(math.ceil(media_s * fps - _ROUNDING), math.ceil(until_s * fps - _ROUNDING)):
                due.append((time_s + number / fps - media_s, number / fps, fps, segment.bitrate_kbps, readers[rung]))
        if only_s is not None:
            due = [due[place] for place in _latest([time_s for time_s, *_ in due], only_s)]
        for time_s, media_s, fps, kbps, reader in due:
            yield Shown(time_s, media_s, 1 / fps, round(kbps * 125 / fps), reader.at(self._place(media_s, fps)))


def _packet(stamp: int, units: Sequence[bytes]) -> "av.Packet[Any]":
    packet = av.Packet(nal.annex_b(units))
    packet.pts = stamp
    return packet


def _latest(shown_s: Sequence[float], times_s: Iterable[float]) -> list[int]:
    """The places of the pictures that were on screen at these times."""
    return sorted({bisect_right(shown_s, time_s) - 1 for time_s in times_s} - {-1})


def _leading_to(pictures: dict[int, Picture], times_s: Iterable[float], b_frames: int) -> set[int]:
    """For the picture at each time, all from the last whole key picture to the last that it can refer to."""
    stamps, needed = list(pictures), set()
    keys = [0, *(place for place, picture in enumerate(pictures.values()) if picture.key and picture.intact)]
    for place in _latest([picture.time_s for picture in pictures.values()], times_s):
        needed.update(stamps[keys[bisect_right(keys, place) - 1] : place + b_frames + 1])
    return needed


def _spells(events: Iterable[Event]) -> Iterator[tuple[float, float, float, Segment]]:
    """Each stretch of unbroken play within one segment: when it began, and from which media time to which."""
    since_s, media_s, segment = None, 0.0, None
    for event in events:
        if isinstance(event, Segment | State | End):
            if since_s is not None and segment:
                yield since_s, media_s, (media_s := media_s + event.time_s - since_s), segment
            if isinstance(event, Segment):
                segment, media_s = event, event.media_s
            since_s = None if isinstance(event, State) and event.state != "playing" else event.time_s


class _Looped:
    """Pictures by their place. `open_at` gives them from a place on or, with `restarts`, always from the first."""

    def __init__(self, open_at: Callable[[int], Iterator[av.VideoFrame]], restarts: bool = False) -> None:
        self._open_at, self._restarts = open_at, restarts
        self._frames: Iterator[av.VideoFrame] = iter(())
        self._place = -1
        self._frame: av.VideoFrame | None = None

    def at(self, place: int) -> av.VideoFrame:
        if self._frame is None or place < self._place or (place > self._place + 1 and not self._restarts):
            self._place = -1 if self._restarts else place - 1
            self._frames = self._open_at(self._place + 1)
        while self._place < place:
            self._frame, self._place = next(self._frames, self._frame), self._place + 1
        assert self._frame
        return self._frame
