"""The one reader of other people's video: a file's pictures as FFmpeg shows them, each with its time."""

import re
import shlex
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from enum import Flag
from fractions import Fraction
from itertools import islice
from pathlib import Path
from typing import Any

import av
from av.codec.context import Flags as CodecFlags
from av.container import Flags, InputContainer
from av.format import Flags as FormatFlags
from av.stream import Disposition, Stream

from testbed.errors import InputError
from testbed.media import timing
from testbed.media.colours import mend_matrix
from testbed.media.framing import Framing, margins_of
from testbed.media.opening import open_input
from testbed.media.timing import TICKS_PER_S, Clock
from testbed.processes import cores

_RAW = {".yuv", ".raw", ".rgb", ".cif", ".qcif", ".sif", ".i420", ".nv12", ".yv12", ".y"}
_STILLS = Disposition.attached_pic | Disposition.timed_thumbnails
_SAMPLED_PACKETS, _SAMPLED_PICTURES = 300, 30
_AHEAD, _MOST_THREADS = 6, 16
_GUESSED_RATE = 25
_GENERATE_STAMPS: Any = Flags.gen_pts.value


@dataclass(frozen=True, slots=True)
class Timed:
    """`start` and `end` are in ticks from the first picture. `frame` is cut and upright, and `coded` as it was decoded.

    `shape` is the frame's width over its height on a screen. `bytes` were read since the picture before: only their
    sums are exact.
    """

    start: int
    end: int
    frame: av.VideoFrame
    coded: av.VideoFrame
    shape: float
    bytes: int

    @property
    def time_s(self) -> float:
        return self.start / TICKS_PER_S

    @property
    def end_s(self) -> float:
        return self.end / TICKS_PER_S


class VideoFile:
    """`options` go to the decoder. Without `threads`, even a damaged file gives the same pictures every time.

    `spacing` is the usual time between pictures, in ticks: a guess, unless the file `has_rate`. `origin`, the stamp of
    time 0, and `doubts` fill in as the pictures are read.
    """

    def __init__(self, path: Path, options: dict[str, str] | None = None, threads: bool = True) -> None:
        if not path.is_file():
            raise InputError("there is no such file", "check the path", str(path))
        self.path, self.options, self._threads = path.absolute(), options or {}, threads
        self.damaged, self.origin = False, 0
        self.doubts: dict[str, None] = {}
        with self.opened() as container:
            stream, stamps = self._choose(container)
            self._index, self._margins = stream.index, margins_of(container, stream.index)
            self.codec = stream.codec_context.codec.canonical_name.replace("hevc", "h265")
            self.stated_s = container.duration / av.time_base if container.duration else None
            self.has_sound = sound_of(container) is not None
            if container.streams.audio and not self.has_sound:
                self.doubts["its sound cannot be decoded, and is left out"] = None
            bare = _has(container.format.flags, FormatFlags.no_timestamps) or container.format.name.endswith("_pipe")
            rate = stream.codec_context.framerate if bare else stream.guessed_rate or stream.average_rate
            self.has_rate = bool(rate or not bare)
            stated = max(1, timing.ticks(1, 1 / Fraction(rate or _GUESSED_RATE)))
            self.spacing = stated if bare else timing.usual_spacing(stated, stamps)
            suspect = not bare and stream.codec_context.has_b_frames and stamps == sorted(stamps)
        self._misstamped = bool(suspect) and self._is_misstamped()

    @property
    def spacing_s(self) -> float:
        return self.spacing / TICKS_PER_S

    @contextmanager
    def opened(self) -> Iterator[InputContainer]:
        """Whatever FFmpeg raises meanwhile becomes an InputError."""
        try:
            container = open_input(str(self.path))
        except av.FFmpegError as error:
            raise _unopened(self.path, error) from None
        with container:
            # PyAV has FFmpeg make up missing stamps, which with B-frames come out in the wrong order.
            container.flags &= ~_GENERATE_STAMPS
            try:
                yield container
            except av.FFmpegError as error:
                raise InputError(
                    f"cannot read the video: {error.strerror}", "check that it plays", str(self.path)
                ) from None

    def pictures(self) -> Iterator[Timed]:
        """Raises InputError if there is none."""
        return _ahead(self._pictures()) if self._threads else self._pictures()

    def _pictures(self) -> Generator[Timed, None, None]:
        timed = None
        with self.opened() as container:
            stream = container.streams[self._index]
            assert isinstance(stream, av.VideoStream)
            coder, clock, framing = stream.codec_context, clock_of(container), Framing(self._margins)
            coder.thread_type, coder.options = "AUTO" if self._threads else "SLICE", dict(self.options)
            if self._threads:
                # A comparison reads two files at once, and more threads than cores only add work.
                coder.thread_count = min(_MOST_THREADS, max(1, cores() // 2))
            # Or the decoder would leave on a left margin that the stream asks to have cut.
            coder.flags |= CodecFlags.unaligned
            stated, first = stream.sample_aspect_ratio, coder.sample_aspect_ratio
            if not self.has_rate:
                self.doubts[f"it does not tell its frame rate, which is taken as {1 / self.spacing_s:.5g}"] = None
            for coded, size in self.decoded(container, stream):
                self.damaged |= coded.is_corrupt
                if mend_matrix(coded):
                    self.doubts["FFmpeg cannot convert its colour matrix, so its colours may be wrong"] = None
                stamp, length = stamp_of(coded, stream, self._misstamped) if self.has_rate else (None, 0)
                length = length if length > 1.5 * self.spacing else self.spacing
                coded.pts = start = timing.steadied(clock.time_of(stamp, length), self.spacing)
                coded.time_base, self.origin = timing.TICK, clock.origin or 0
                if clock.joints:
                    self.doubts["its time stamps jump, and its parts are played one after the other"] = None
                frame = framing.apply(coded)
                # The container's word holds until the stream changes its own.
                pixel = float((stated if coder.sample_aspect_ratio == first else coder.sample_aspect_ratio) or 1)
                shape = frame.width / frame.height * (1 / pixel if framing.sideways else pixel)
                yield (timed := Timed(start, start + length, frame, coded, shape, size))
        if not timed:
            raise InputError("no picture of this video can be decoded", "check that it plays", str(self.path))

    def counted_s(self) -> float:
        """Its length by its packets, since what a file states may be that of one of its parts."""
        with self.opened() as container:
            packets = self._packets(container, container.streams[self._index])
            return sum(bool(packet.size) and not packet.is_discard for packet in packets) * self.spacing_s

    def decoded(self, container: InputContainer, stream: Stream) -> Iterator[tuple[Any, int]]:
        """Frames, and the bytes read for each. As a player would, it passes over what is damaged."""
        size = 0
        for packet in self._packets(container, stream):
            size += packet.size * (not packet.is_discard)
            try:
                frames = packet.decode()
            except av.FFmpegError:
                self.damaged, frames = True, []
            for frame in frames:
                yield frame, size
                size = 0

    def _is_misstamped(self) -> bool:
        """Whether B-frames are stamped in the order of decoding, as when an AVI was copied into another container."""
        with self.opened() as container:
            frames = islice(self.decoded(container, container.streams[self._index]), _SAMPLED_PICTURES)
            stamps = [frame.pts for frame, _ in frames if frame.pts is not None]
        return stamps != sorted(stamps)

    def _packets(self, container: InputContainer, stream: Stream) -> Iterator["av.Packet[Any]"]:
        """To where the file breaks off. The last is empty, and draws out what the decoder holds."""
        held: list[av.Packet[Any]] = []
        try:
            # An empty packet in mid-stream stands for a repeated picture, and would end the decoding.
            for packet in (packet for packet in container.demux(stream) if packet.size):
                yield from held
                # One that is cut off by the file's end would fail a decoder with threads, and lose all that it holds.
                held = [packet] if packet.is_corrupt else []
                if not held:
                    yield packet
            self.damaged |= bool(held)
        except av.FFmpegError:
            self.damaged = True
        last: av.Packet[Any] = av.Packet()
        last.stream = stream
        yield last

    def _choose(self, container: InputContainer) -> tuple[av.VideoStream, list[int]]:
        """The default stream or else the largest, as in `ffmpeg`; but a film before a still. With its first stamps."""
        streams = [s for s in container.streams.video if s.codec_context and not s.disposition & _STILLS]
        if not streams:
            raise InputError("the file holds no video that can be decoded", "give a video file", str(self.path))
        stamps: dict[int, list[int | None]] = {stream.index: [] for stream in streams}
        with suppress(av.FFmpegError):
            for packet in islice((packet for packet in container.demux(streams) if packet.size), _SAMPLED_PACKETS):
                stamps[packet.stream.index].append(packet.dts if packet.pts is None else packet.pts)

        def merit(stream: av.VideoStream) -> tuple[int, bool, int]:
            pixels = stream.codec_context.width * stream.codec_context.height
            return min(2, len(stamps[stream.index])), bool(stream.disposition & Disposition.default), pixels

        best = max(streams, key=merit)
        if len(streams) > 1:
            size = f"{best.codec_context.width}x{best.codec_context.height}"
            self.doubts[f"of its {len(streams)} video streams, stream {best.index} is read, of {size}"] = None
        unit = best.time_base or Fraction(0)
        return best, [timing.ticks(stamp, unit) for stamp in stamps[best.index] if stamp is not None]


def _ahead(pictures: Generator[Timed, None, None]) -> Iterator[Timed]:
    """Decoded in another thread, while the caller works on those before."""
    with closing(pictures), ThreadPoolExecutor(1) as thread:
        coming = deque(thread.submit(next, pictures, None) for _ in range(_AHEAD))
        while picture := coming.popleft().result():
            coming.append(thread.submit(next, pictures, None))
            yield picture


def sound_of(container: InputContainer) -> Stream | None:
    streams = filter(None, [container.streams.best("audio"), *container.streams.audio])
    return next((stream for stream in streams if stream.codec_context), None)


def clock_of(container: InputContainer, origin: int | None = None) -> Clock:
    return Clock(_has(container.format.flags, FormatFlags.ts_discont), origin)


def stamp_of(frame: av.VideoFrame | av.AudioFrame, stream: Stream, by_decoding: bool = False) -> tuple[int | None, int]:
    """And the frame's length, both in ticks."""
    stamp, unit = frame.dts if by_decoding else frame.best_effort_timestamp, stream.time_base or Fraction(0)
    return None if stamp is None else timing.ticks(stamp, unit), timing.ticks(frame.duration or 0, unit)


def _has(flags: int, flag: Flag) -> bool:
    return bool(flags & flag.value)


def _unopened(path: Path, error: av.FFmpegError) -> InputError:
    if path.suffix.lower() not in _RAW:
        return InputError(f"cannot open the video: {error.strerror}", "check that it plays", str(path))
    size = found[0] if (found := re.search(r"\d{2,4}x\d{2,4}", path.name)) else "WIDTHxHEIGHT"
    given, made = (shlex.quote(str(name)) for name in (path, path.with_suffix(".y4m")))
    words = f"ffmpeg -f rawvideo -video_size {size} -pixel_format yuv420p -framerate RATE -i {given} -strict -1 {made}"
    cause = "raw video does not tell its size, pixel format or frame rate"
    return InputError(cause, f"give it those, as a .y4m file: {words}", str(path))
