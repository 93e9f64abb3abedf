"""RTP packets (RFC 3550 §5.1)."""

import struct
from typing import NamedTuple

from testbed.protocols import MalformedError

_HEADER = struct.Struct("!BBHII")
HEADER_BYTES = _HEADER.size
# RFC 3551 §6.
STATIC_CLOCKS_HZ = {
    **dict.fromkeys((0, 3, 4, 5, 7, 8, 9, 12, 13, 15, 18), 8000),
    **{6: 16_000, 10: 44_100, 11: 44_100, 16: 11_025, 17: 22_050},
    **dict.fromkeys((14, 25, 26, 28, 31, 32, 33, 34), 90_000),
}


class RtpPacket(NamedTuple):
    payload_type: int
    marker: bool
    sequence: int
    timestamp: int
    ssrc: int
    payload: bytes

    def pack(self) -> bytes:
        second = self.payload_type | self.marker << 7
        return _HEADER.pack(0x80, second, self.sequence, self.timestamp, self.ssrc) + self.payload


def parse(data: bytes) -> RtpPacket:
    """Read a packet, leaving out its contributing sources, header extension and padding."""
    if len(data) < HEADER_BYTES or data[0] >> 6 != 2:
        raise MalformedError("not an RTP version 2 packet")
    first, second, sequence, timestamp, ssrc = _HEADER.unpack_from(data)
    start, end = HEADER_BYTES + 4 * (first & 0x0F), len(data)
    if first & 0x10:
        start += 4 + 4 * int.from_bytes(data[start + 2 : start + 4])
    if first & 0x20:
        end -= data[-1]
    if start > end:
        raise MalformedError("the RTP header or padding is longer than the packet")
    return RtpPacket(second & 0x7F, second > 0x7F, sequence, timestamp, ssrc, data[start:end])


def unwrap(value: int, near: int, bits: int) -> int:
    """The number closest to `near` whose low bits are `value` (RFC 3611 §4.1)."""
    half = 1 << (bits - 1)
    return near + ((value - near + half) & ((1 << bits) - 1)) - half
