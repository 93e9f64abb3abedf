"""The frames of a run: UDP, and for captures TCP, over IPv4 over Ethernet."""

import struct
from ipaddress import IPv4Address

HEADER_BYTES = 14 + 20 + 8
Address = tuple[str, int]


def mac_of(host: str) -> bytes:
    """The locally administered MAC address that goes with an IPv4 address in a run."""
    return b"\x02\0" + IPv4Address(host).packed


def frame(source: Address, target: Address, payload: bytes) -> bytes:
    """A frame with correct checksums."""
    return ip_frame(source, target, 17, struct.pack("!HHH", source[1], target[1], 8 + len(payload)), payload)


def is_data_for(data: bytes, port: int) -> bool:
    """Whether a frame is a TCP segment to this port that is more than an acknowledgement."""
    if data[12:15] != b"\x08\0\x45" or data[23:24] != b"\x06" or len(data) < 54:
        return False
    return int.from_bytes(data[36:38]) == port and int.from_bytes(data[16:18]) > 20 + 4 * (data[46] >> 4)


def payload_of(data: bytes) -> bytes:
    """A frame's UDP payload, or nothing if it is not UDP over IPv4 without options."""
    if data[12:15] != b"\x08\0\x45" or data[23:24] != b"\x11":
        return b""
    return data[HEADER_BYTES : 34 + int.from_bytes(data[38:40])]


def ip_frame(source: Address, target: Address, protocol: int, before: bytes, after: bytes, ecn: int = 0) -> bytes:
    """The transport's checksum goes between `before` and `after`."""
    hosts = IPv4Address(source[0]).packed + IPv4Address(target[0]).packed
    length = len(before) + 2 + len(after)
    ip = struct.pack("!BBHHHBB", 0x45, ecn, 20 + length, 0, 0x4000, 64, protocol)
    inner = _checksum(hosts + struct.pack("!HH", protocol, length) + before + after)
    ethernet = mac_of(target[0]) + mac_of(source[0]) + b"\x08\0"
    return ethernet + ip + _checksum(ip + hosts) + hosts + before + inner + after


def _checksum(data: bytes) -> bytes:
    # The ones' complement sum of 16-bit words is the whole number modulo 65535 (RFC 1071).
    return (0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF).to_bytes(2)
