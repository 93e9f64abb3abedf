"""The player's video decoder."""

from collections.abc import Callable

import av
from av.codec.context import Flags

from testbed.protocols.codecs import CODECS


def open_decoder(codec: str) -> av.VideoCodecContext:
    """It takes Annex B, and gives what it can of a damaged picture."""
    context = av.CodecContext.create(CODECS[codec].DECODER, "r")
    assert isinstance(context, av.VideoCodecContext)
    context.thread_count = 1
    context.flags |= Flags.output_corrupt
    return context


class Decoder:
    def __init__(self, codec: str = "h264", on_frame: Callable[[av.VideoFrame], None] | None = None) -> None:
        self._context, self._on_frame = open_decoder(codec), on_frame

    def __call__(self, access_unit: bytes) -> tuple[int, int] | None:
        """The picture's size, if it was decoded. With B-frames it comes out later, and having gone in must do."""
        context = self._context
        try:
            frames = context.decode(av.Packet(access_unit))
        except av.FFmpegError:
            return None
        if self._on_frame:
            for frame in frames:
                self._on_frame(frame)
        return (context.width, context.height) if frames or (context.has_b_frames and context.width) else None
