"""What a segment's own bytes say about its video, where the manifest does not."""

import io

import av

from testbed.media.opening import open_input

_NAMES = {"hevc": "h265"}


def probe(data: bytes, duration_s: float) -> tuple[int, int, float, str] | None:
    """Width, height, frame rate and codec."""
    try:
        with open_input(io.BytesIO(data)) as container:
            stream = container.streams.video[0]
            pictures = sum(packet.size > 0 for packet in container.demux(stream))
            coder = stream.codec_context
            name = coder.codec.canonical_name
            return coder.width, coder.height, round(pictures / duration_s, 3), _NAMES.get(name, name)
    except (av.FFmpegError, IndexError, AttributeError, ZeroDivisionError):
        return None
