"""What a segment's own bytes say about its video, where the manifest does not."""

import io

import av

_NAMES = {"hevc": "h265"}


def probe(data: bytes, duration_s: float) -> tuple[int, int, float, str] | None:
    """Width, height, frame rate and codec."""
    try:
        with av.open(
            io.BytesIO(data), "r", options={"protocol_whitelist": "none"}, metadata_errors="ignore"
        ) as container:
            stream = container.streams.video[0]
            pictures = sum(packet.size > 0 for packet in container.demux(stream))
            name = stream.codec_context.codec.canonical_name
            return stream.width, stream.height, round(pictures / duration_s, 3), _NAMES.get(name, name)
    except (av.FFmpegError, IndexError, AttributeError, ZeroDivisionError):
        return None
