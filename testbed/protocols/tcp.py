"""TCP segments (RFC 9293), with timestamps (RFC 7323), SACK (RFC 2018) and ECN (RFC 3168)."""

import struct
from typing import NamedTuple

from testbed.protocols import udp

SYN, RST, ACK, ECE, CWR = 0x02, 0x04, 0x10, 0x40, 0x80
# Of a full frame, what the headers and the timestamps leave.
MSS = 1448
MAX_BLOCKS = 3
# The receiver reads at once, so its window never closes. This is the most that Linux lets a socket send ahead.
WINDOW_BYTES = 4 << 20
_SCALE = 7
_HEADER_BYTES = 14 + 20 + 20 + 12
_ECT = 2
Block = tuple[int, int]


class Segment(NamedTuple):
    """Numbers count from 0, the SYN, and never wrap. With `capable`, a router may mark it rather than drop it."""

    sequence: int
    payload: bytes
    flags: int
    ack: int
    blocks: tuple[Block, ...]
    stamp_s: float
    echo_s: float
    capable: bool = False

    @property
    def frame_bytes(self) -> int:
        options = 4 + 8 * len(self.blocks) if self.blocks else 8 if self.flags & SYN else 0
        return _HEADER_BYTES + options + len(self.payload)

    def frame(self, source: udp.Address, target: udp.Address) -> bytes:
        stamps = struct.pack("!BBII", 8, 10, round(self.stamp_s * 1000), round(self.echo_s * 1000))
        if self.flags & SYN:
            options, window = struct.pack("!BBHBB10s4B", 2, 4, MSS + 12, 4, 2, stamps, 1, 3, 3, _SCALE), 0xFFFF
        else:
            options, window = b"\1\1" + stamps, WINDOW_BYTES >> _SCALE
        if edges := [edge & 0xFFFFFFFF for block in self.blocks for edge in block]:
            options += struct.pack(f"!4B{len(edges)}I", 1, 1, 5, 2 + 4 * len(edges), *edges)
        numbers = self.sequence & 0xFFFFFFFF, self.ack & 0xFFFFFFFF
        header = struct.pack("!HHIIBBH", source[1], target[1], *numbers, 20 + len(options) << 2, self.flags, window)
        return udp.ip_frame(source, target, 6, header, bytes(2) + options + self.payload, _ECT * self.capable)
