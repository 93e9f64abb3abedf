"""Reads anyone's pcap or pcapng, a frame at a time."""

import struct
from collections.abc import Callable, Iterator

from testbed.protocols import MalformedError

# Gives the next so many bytes, or fewer at the end.
Read = Callable[[int], bytes]
# The Unix time, the link type, and as much of the frame as was kept.
Frame = tuple[float, int, bytes]
_PCAP = {0xA1B2C3D4: 1e-6, 0xA1B23C4D: 1e-9}
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
_RESOLUTION, _OFFSET = 9, 14
_MAX_RECORD_BYTES = 1 << 24
_MAX_INTERFACES = 1 << 16


class CutOffError(MalformedError):
    """All frames before this were sound."""


def frames(read: Read) -> Iterator[Frame]:
    magic = read(4)
    if int.from_bytes(magic) == _SECTION:
        return _pcapng(read, magic)
    for order, number in (("<", int.from_bytes(magic, "little")), (">", int.from_bytes(magic))):
        if number in _PCAP:
            return _pcap(read, order, _PCAP[number])
    raise MalformedError("this is neither a pcap nor a pcapng file")


def _whole(read: Read, count: int) -> bytes:
    if not 0 <= count <= _MAX_RECORD_BYTES:
        raise CutOffError("a record's length is impossible")
    if len(data := read(count)) < count:
        raise CutOffError("the file ends inside a record")
    return data


def _pcap(read: Read, order: str, tick_s: float) -> Iterator[Frame]:
    link = struct.unpack(f"{order}16xI", _whole(read, 20))[0] & 0xFFFF
    unpack = struct.Struct(f"{order}III4x").unpack
    while header := read(16):
        if len(header) < 16:
            raise CutOffError("the file ends inside a record")
        seconds, ticks, length = unpack(header)
        if length > _MAX_RECORD_BYTES or len(frame := read(length)) < length:
            raise CutOffError("the file ends inside a record")
        yield seconds + ticks * tick_s, link, frame


def _pcapng(read: Read, magic: bytes) -> Iterator[Frame]:
    order, time_s = "<", 0.0
    interfaces: list[tuple[int, int, int]] = []
    header = magic + read(8)
    while header:
        if len(header) < 12:
            raise CutOffError("the file ends inside a record")
        if header[:4] == magic:
            order, interfaces = ">" if header[8] == 0x1A else "<", []
        kind, length = struct.unpack_from(f"{order}II", header)
        body = header[8:] + _whole(read, length - 12)
        try:
            if kind in (_PACKET, _OLD_PACKET):
                number, high, low, kept = struct.unpack_from(order + ("IIII" if kind == _PACKET else "H2xIII"), body)
                link, per_second, offset_s = interfaces[number]
                time_s = (high << 32 | low) / per_second + offset_s
                yield time_s, link, body[20 : 20 + kept]
            elif kind == _SIMPLE_PACKET:
                yield time_s, interfaces[0][0], body[4:-4]
            elif kind == _INTERFACE and len(interfaces) < _MAX_INTERFACES:
                interfaces.append(_interface(order, body))
        except (struct.error, IndexError):
            raise CutOffError("a block is damaged") from None
        header = read(12)


def _interface(order: str, body: bytes) -> tuple[int, int, int]:
    """Its link type, its ticks per second, and the seconds to add."""
    per_second, offset_s, at = 10**6, 0, 8
    while at + 8 <= len(body):
        code, length = struct.unpack_from(f"{order}HH", body, at)
        if code == _RESOLUTION:
            per_second = (2 if body[at + 4] & 0x80 else 10) ** (body[at + 4] & 0x7F)
        elif code == _OFFSET:
            offset_s = struct.unpack_from(f"{order}q", body, at + 4)[0]
        at += 4 + -(-length // 4) * 4
    return struct.unpack_from(f"{order}H", body)[0], per_second, offset_s
