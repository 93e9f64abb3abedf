"""The pcap records that a run writes: Ethernet frames with microsecond times."""

import struct

_MAGIC = 0xA1B2C3D4
_RECORD = struct.Struct("<IIII")


def header(snap_bytes: int) -> bytes:
    return struct.pack("<IHHiIII", _MAGIC, 2, 4, 0, 0, snap_bytes, 1)


def record(unix_s: float, frame: bytes, snap_bytes: int) -> bytes:
    seconds, microseconds = divmod(round(unix_s * 1e6), 1_000_000)
    kept = frame[:snap_bytes]
    return _RECORD.pack(seconds, microseconds, len(kept), len(frame)) + kept
