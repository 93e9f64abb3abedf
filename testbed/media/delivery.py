"""Writes a film in a form that every browser plays, and too finely for the eye to see any further loss."""

from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path
from types import TracebackType
from typing import Self

import av
import numpy as np
from av.video.frame import PictureType
from numpy.typing import NDArray

from testbed.media.colours import Colours, is_rgb, tag_like
from testbed.media.converting import Converter, Form

Sound = NDArray[np.float32]
_VIDEO = {"crf": "12", "preset": "veryfast", "profile": "high", "x264-params": "threads=1:cpu-independent=1"}
_AUDIO_BPS = 192_000


class Samples:
    """Endless stereo, read from front to back."""

    def __init__(self, blocks: Iterator[Sound]) -> None:
        self._blocks, self._held, self._start = blocks, np.zeros((2, 0), np.float32), 0

    def read(self, start: int, count: int) -> Sound:
        start = max(self._start, start)
        while self._start + self._held.shape[1] < start + count:
            self._held = np.hstack([self._held, next(self._blocks)])
        self._held, self._start = self._held[:, start - self._start :], start
        return self._held[:, :count]


class Delivery:
    """H.264 and AAC in MP4, which appears whole or not at all. With a `sound_hz` of 0 it has no sound.

    It has the colours of its first picture, and is tagged with them.
    """

    def __init__(self, path: Path, width: int, height: int, rate: Fraction, sound_hz: int) -> None:
        self.pictures = 0
        self._path, self._unfinished = path, path.with_name(f".{path.name}.part")
        self._rate, self._hz = rate, sound_hz
        self._film = av.open(f"file:{self._unfinished}", "w", "mp4", container_options={"movflags": "+faststart"})
        self._video = self._film.add_stream("libx264", rate, options=dict(_VIDEO))
        self._convert: Converter | None = None
        coder = self._video.codec_context
        coder.width, coder.height, coder.pix_fmt = width, height, "yuv420p"
        self._audio = self._film.add_stream("aac", sound_hz, layout="stereo", bit_rate=_AUDIO_BPS) if sound_hz else None

    def add(self, picture: av.VideoFrame, sound: Callable[[int], Sound] | None) -> None:
        """`sound` gives so many samples to go with it. Without it, there is silence."""
        number, self.pictures = self.pictures, self.pictures + 1
        self._convert = self._convert or self._take_colours(picture)
        frame = self._convert(picture)
        frame.pts, frame.time_base, frame.duration, frame.pict_type = number, 1 / self._rate, 1, PictureType.NONE
        self._film.mux(self._video.encode(frame))
        if self._audio:
            first, last = (round(n / self._rate * self._hz) for n in (number, number + 1))
            samples = sound(last - first) if sound else np.zeros((2, last - first), np.float32)
            block = av.AudioFrame.from_ndarray(np.ascontiguousarray(samples), "fltp", "stereo")
            block.sample_rate, block.pts, block.time_base = self._hz, first, Fraction(1, self._hz)
            self._film.mux(self._audio.encode(block))

    def _take_colours(self, first: av.VideoFrame) -> Converter:
        coder = self._video.codec_context
        if is_rgb(first):
            Colours.usual(coder.width, coder.height).tag(coder)
        else:
            tag_like(coder, first)
        return Converter(Form(coder.width, coder.height, matrix=coder.colorspace))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            with self._film:
                if not kind:
                    self._film.mux([*self._video.encode(None), *(self._audio.encode(None) if self._audio else [])])
            if not kind:
                self._unfinished.replace(self._path)
        finally:
            self._unfinished.unlink(missing_ok=True)
