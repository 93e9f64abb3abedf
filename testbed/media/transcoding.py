"""Encodes a clip's pictures again, one at a time, at whatever rate is asked for."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import av
from av.video.frame import PictureType

from testbed.media.clip import Clip
from testbed.media.colours import tag_like
from testbed.media.decoding import open_decoder
from testbed.media.encoding import ENCODERS, encoder_options
from testbed.media.source import frame_rate
from testbed.protocols import nal


class Transcoder:
    """With `ahead`, a thread does the work between the request and the call for its result. The bytes are the same."""

    def __init__(self, clip: Clip, ahead: bool) -> None:
        self._clip = clip
        self._thread = ThreadPoolExecutor(1) if ahead else None
        self._frames: Iterator[av.VideoFrame] = iter(())
        self._next = -1
        self._encoder: av.VideoCodecContext | None = None
        self._rate_bps, self._count = 0.0, 0

    def request(self, number: int, rate_bps: float, key: bool) -> Callable[[], list[bytes]]:
        """For the NAL units of the picture that is shown in this place. A new rate begins with a key picture."""
        work = partial(self._encode, number, rate_bps, key)
        return self._thread.submit(work).result if self._thread else work

    def _encode(self, number: int, rate_bps: float, key: bool) -> list[bytes]:
        clip, codec = self._clip, self._clip.codec
        if number != self._next:
            self._frames = frames_of(clip, number)
        frame, self._next = next(self._frames), number + 1
        if rate_bps != self._rate_bps or not self._encoder:
            self._encoder, self._rate_bps = self._open(rate_bps), rate_bps
            tag_like(self._encoder, frame)
        frame.pts, frame.time_base, self._count = self._count, 1 / frame_rate(clip.recipe), self._count + 1
        frame.pict_type = PictureType.I if key else PictureType.NONE
        [packet] = self._encoder.encode(frame)
        return [u for u in nal.split_annex_b(bytes(packet)) if codec.is_slice(u) or codec.is_parameter_set(u)]

    def _open(self, rate_bps: float) -> av.VideoCodecContext:
        recipe = replace(self._clip.recipe, bitrate_bps=rate_bps, b_frames=0)
        encoder = av.CodecContext.create(ENCODERS[recipe.codec], "w")
        assert isinstance(encoder, av.VideoCodecContext)
        encoder.width, encoder.height, encoder.pix_fmt = recipe.width, recipe.height, "yuv420p"
        encoder.framerate, encoder.time_base = frame_rate(recipe), 1 / frame_rate(recipe)
        encoder.bit_rate, encoder.options = round(rate_bps), encoder_options(recipe, live=True)
        return encoder


def frames_of(clip: Clip, first: int, options: dict[str, str] | None = None) -> Iterator[av.VideoFrame]:
    """In the order of display, from this place to the clip's end."""
    decoder, place = open_decoder(clip.recipe.codec), first - first % clip.recipe.keyframe_pictures
    decoder.options = dict(options or {})
    for number in range(place, len(clip.index.video) + 1):
        for frame in decoder.decode(
            av.Packet(nal.annex_b(clip.picture(number))) if number < len(clip.index.video) else None
        ):
            place += 1
            if place > first:
                yield frame
