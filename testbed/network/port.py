"""One of the router's interfaces, read through a ring that the kernel fills and stamps (see packet(7)).

A ring's size is ours to choose, whereas a socket's buffer is capped by a setting that only the host's root can raise.
"""

import mmap
import socket
import struct

_SOL_PACKET, _RX_RING, _STATISTICS, _VERSION, _IGNORE_OUTGOING = 263, 5, 6, 10, 23
_TPACKET_V2 = 1
_ALL_PROTOCOLS = 3
_SLOT_BYTES = 2048
_BLOCK_BYTES = 65536
# tpacket2_hdr up to its timestamp, then the packet type from the address that follows it.
_HEADER = struct.Struct("=4xIIH2xII18xB")
_FREE = bytes(4)
_OUTGOING = 4


class Port:
    def __init__(self, name: str, slots: int, outgoing_too: bool) -> None:
        self.name = name
        self.largest_frame_bytes = 0
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
        self._socket.setsockopt(_SOL_PACKET, _VERSION, _TPACKET_V2)
        self._socket.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, int(not outgoing_too))
        self._size = slots * _SLOT_BYTES
        layout = struct.pack("=4I", _BLOCK_BYTES, self._size // _BLOCK_BYTES, _SLOT_BYTES, slots)
        self._socket.setsockopt(_SOL_PACKET, _RX_RING, layout)
        self._ring = mmap.mmap(self._socket.fileno(), self._size)
        self._at = 0
        self._socket.bind((name, _ALL_PROTOCOLS))
        self._socket.setblocking(False)
        self.send = self._socket.send
        self.fileno = self._socket.fileno

    def waiting(self) -> bool:
        return bool((self._ring[self._at] | self._ring[self._at + 3]) & 1)

    def read(self, most: int) -> list[tuple[float, bytes, bool]]:
        """Waiting frames, as (Unix time, frame, whether it was going out)."""
        ring, at = self._ring, self._at
        frames: list[tuple[float, bytes, bool]] = []
        while (ring[at] | ring[at + 3]) & 1 and len(frames) < most:
            length, kept, start, seconds, nanoseconds, kind = _HEADER.unpack_from(ring, at)
            frames.append((seconds + nanoseconds * 1e-9, ring[at + start : at + start + kept], kind == _OUTGOING))
            if length > self.largest_frame_bytes:
                self.largest_frame_bytes = length
            ring[at : at + 4] = _FREE
            at = (at + _SLOT_BYTES) % self._size
        self._at = at
        return frames

    def take_error(self) -> int:
        """The errno left by the interface going down, or 0. While it is pending, the port counts as readable."""
        return self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)

    def take_drops(self) -> int:
        """Frames that found the ring full since the last call."""
        return int(struct.unpack("=II", self._socket.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1])
