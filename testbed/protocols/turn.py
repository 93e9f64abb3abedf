"""What a TURN relay carries (RFC 8656)."""

_COOKIE = b"\x21\x12\xa4\x42"
_INDICATIONS = b"\0\x16", b"\0\x17"
_DATA = 0x13


def channel_of(data: bytes) -> int:
    """The channel number of a message that is `relayed`, or 0 if it is an indication."""
    return 0 if data[:2] in _INDICATIONS else int.from_bytes(data[:2])


def relayed(data: bytes, size: int) -> tuple[bytes, int] | None:
    """The payload of a ChannelData message or a Send or Data indication, and its size before the capture cut it."""
    length = int.from_bytes(data[2:4])
    if b"\x40" <= data[:1] < b"\x80":
        return (data[4 : 4 + length], length) if 0 <= size - 4 - length < 4 else None
    if data[:2] in _INDICATIONS and data[4:8] == _COOKIE:
        at = 20
        while at + 4 <= len(data):
            length = int.from_bytes(data[at + 2 : at + 4])
            if int.from_bytes(data[at : at + 2]) == _DATA:
                return data[at + 4 : at + 4 + length], length
            at += 4 + (length + 3 & ~3)
    return None
