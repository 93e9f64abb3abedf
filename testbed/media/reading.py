"""Any video file's pictures, as they are."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import av

from testbed.errors import InputError
from testbed.media.source import open_video, video_of


class Timed(NamedTuple):
    """`time_s` counts from the first picture. `bytes` were read since the one before: only their sums are exact."""

    time_s: float
    frame: av.VideoFrame
    bytes: int


class VideoFile:
    def __init__(self, path: Path, options: dict[str, str] | None = None) -> None:
        if not path.is_file():
            raise InputError("there is no such file", "check the path", str(path))
        self._path, self._options = str(path.absolute()), options or {}
        self.damaged = False
        with open_video(self._path) as container:
            stream = video_of(container, self._path)
            self.spacing_s = 1 / float(stream.guessed_rate or stream.average_rate or 25)
            self.codec = stream.codec_context.codec.canonical_name.replace("hevc", "h265")

    def pictures(self) -> Iterator[Timed]:
        """Raises InputError if there is none."""
        time_s = offset_s = None
        for frame, size in self._frames():
            expected_s = 0.0 if time_s is None else time_s + self.spacing_s
            if frame.pts is not None and (offset_s is None or time_s is None or frame.time - offset_s <= time_s):
                offset_s = frame.time - expected_s
            time_s = expected_s if frame.pts is None or offset_s is None else frame.time - offset_s
            self.damaged |= frame.is_corrupt
            yield Timed(time_s, frame, size)
        if time_s is None:
            raise InputError("no picture of this video can be decoded", "check that it plays", self._path)

    def _frames(self) -> Iterator[tuple[av.VideoFrame, int]]:
        with open_video(self._path) as container:
            stream, size = video_of(container, self._path), 0
            stream.codec_context.thread_type, stream.codec_context.options = "AUTO", dict(self._options)
            try:
                for packet in container.demux(stream):
                    size += packet.size
                    try:
                        for frame in packet.decode():
                            yield frame, size
                            size = 0
                    except av.InvalidDataError:
                        self.damaged = True
            except (av.InvalidDataError, av.EOFError):
                self.damaged = True
