"""AAC over RTP, mode AAC-hbr (RFC 3640 §3.3.6)."""

from testbed.protocols.nal import MAX_PAYLOAD_BYTES

FRAME_SAMPLES = 1024
HEADER_BYTES = 4


def packetize(frame: bytes, limit: int = MAX_PAYLOAD_BYTES) -> list[bytes]:
    """One frame to a packet. Each fragment of a longer frame carries the size of the whole."""
    header = b"\0\x10" + (len(frame) << 3).to_bytes(2)
    room = limit - HEADER_BYTES
    return [header + frame[start : start + room] for start in range(0, len(frame), room)]


def format_parameters(config: bytes) -> dict[str, str]:
    """The SDP fmtp parameters for this AudioSpecificConfig (§4.1)."""
    return {
        "streamtype": "5",
        "profile-level-id": "1",
        "mode": "AAC-hbr",
        "sizelength": "13",
        "indexlength": "3",
        "indexdeltalength": "3",
        "config": config.hex(),
    }
